/* Compile the inner loops twice, for any processor and for those with AVX2 and FMA, and choose at run time. */

#if defined(__x86_64__)
#include <immintrin.h>
#endif
#pragma GCC diagnostic ignored "-Wpsabi" /* vectors are passed only to functions that are inlined */

#include "loop_table.h"

/* For float_loops.h. A `Four` is one register with AVX2, and two elsewhere. */

typedef double Four __attribute__((vector_size(32)));
typedef double LooseFour __attribute__((vector_size(32), aligned(1), may_alias));
typedef uint64_t FourWords __attribute__((vector_size(32)));

#define FOUR(address) (*(LooseFour *)(address))
#define MAGNITUDE(four) ((Four)((FourWords)(four) & UINT64_MAX >> 1))
#define TOTAL(four) (((four)[0] + (four)[2]) + ((four)[1] + (four)[3]))
#define SWAP_BITS(                                                        \
    low, high, shift, mask                                                \
) /* those of `mask` in `high`, with those `shift` above them in `low` */ \
    {                                                                     \
        FourWords differing = (low >> shift ^ high) & mask;               \
        low ^= differing << shift;                                        \
        high ^= differing;                                                \
    }
#define EACH(name, count) _Pragma("GCC unroll 16") for (int name = 0; name < (count); name++)
#define SURVEY(first, second, product, value, origin, weight, along)                                 \
    (first += (weight) * (value - origin), second += (weight) * (value - origin) * (value - origin), \
     product += (along) * (value))
#define BY_KIND(function, lines, ...)                               \
    switch (lines->kind) {                                          \
        case FLOAT64: function(FLOAT64, lines, __VA_ARGS__); break; \
        case FLOAT32: function(FLOAT32, lines, __VA_ARGS__); break; \
        case INT8: function(INT8, lines, __VA_ARGS__); break;       \
        case UINT8: function(UINT8, lines, __VA_ARGS__); break;     \
        case PACKED: function(PACKED, lines, __VA_ARGS__); break;   \
    }

typedef struct {
    const char *data; /* at the first entry that is wanted */
    double centre;
    double fill; /* if PACKED */
} Line;

INLINE void find_line(int kind, const Lines *lines, ptrdiff_t j, Line *line) {
    static const int BITS[] = {64, 32, 8, 8, 2, 16, 16, 32, 32, 64, 64};
    int64_t index = index_of(lines, j);
    line->data = lines->data + index * lines->step + (size_t)lines->first * BITS[kind] / 8;
    line->centre = lines->centre ? lines->centre[j] : 0.0;
    line->fill = kind == PACKED ? lines->fills[index] : 0.0;
}

INLINE double one_at(int kind, const Line *line, ptrdiff_t i) {
    if (kind != PACKED) return number_at(kind, line->data, i) - line->centre;
    double by_code[] = {2, line->fill, 1, 0};
    return by_code[code_at(line->data, i)] - line->centre;
}

INLINE int32_t word_at(const char *data) {
    int32_t word;
    memcpy(&word, data, 4);
    return word;
}

/* For each byte of four codes: their copies, with 0 for a missing call, and a mask of the missing ones. */
static Four COPIES_OF[256];
static FourWords GAPS_OF[256];

static void fill_tables(void) {
    static const double COPIES[] = {2, 0, 1, 0};
    for (int i = 0; i < 4 * 256; i++) {
        int code = i / 4 >> 2 * (i % 4) & 3;
        COPIES_OF[i / 4][i % 4] = COPIES[code];
        GAPS_OF[i / 4][i % 4] = -(code == MISSING);
    }
}

/* For integer_loops.h. */

typedef int16_t Shorts __attribute__((vector_size(32)));
typedef int8_t Sixteen __attribute__((vector_size(16)));

#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define WHOLE_STEPS(rows) (((rows) + STEP - 1) & -STEP)
#define LOAD(address) _mm256_loadu_si256((const __m256i *)(address))
#define IN_A_REGISTER(vector) __asm__("" : "+x"(vector)) /* or GCC reloads and moves it */
#define CODE_OF(copies) (MISSING + 2 * ((copies) == 0) + ((copies) == 1) - ((copies) == 2))
#define EVEN_BITS 0x5555555555555555u
#define IS_BIG_ENDIAN (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__)
/* A coding, reordered to be looked up by the number of copies. */
#define BY_COPIES(coding) ((coding) >> 24 | ((coding) >> 8 & 0xFF00) | ((coding) & 0xFF) << 16)
/* Eight bytes of each from k on, in turn. */
#define IN_TURN(k)                                                                                       \
    k, k + 16, k + 1, k + 17, k + 2, k + 18, k + 3, k + 19, k + 4, k + 20, k + 5, k + 21, k + 6, k + 22, \
        k + 7, k + 23
#if defined(__clang__)
#define INTERLEAVED(a, b, k) __builtin_shufflevector(a, b, IN_TURN(k))
#else
#define INTERLEAVED(a, b, k) __builtin_shuffle(a, b, (Sixteen){IN_TURN(k)})
#endif

INLINE uint64_t long_word_at(const char *data) {
    uint64_t word;
    memcpy(&word, data, 8);
    return IS_BIG_ENDIAN ? __builtin_bswap64(word) : word;
}

#define NAME(name) name##_plain
#define TARGET
#define WITH_AVX2 0
#include "float_loops.h"
#include "integer_loops.h"
#undef NAME
#undef TARGET
#undef WITH_AVX2

#if defined(__x86_64__)
#define NAME(name) name##_avx2
#define TARGET AVX2
#define WITH_AVX2 1
#include "float_loops.h"
#include "integer_loops.h"

static const FloatLoops *FLOAT_LOOPS[] = {&float_loops_plain, &float_loops_avx2};
static const IntegerLoops *INTEGER_LOOPS[] = {&integer_loops_plain, &integer_loops_avx2};
#else
static const FloatLoops *FLOAT_LOOPS[] = {&float_loops_plain, NULL};
static const IntegerLoops *INTEGER_LOOPS[] = {&integer_loops_plain, NULL};
#endif
