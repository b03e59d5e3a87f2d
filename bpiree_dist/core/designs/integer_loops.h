/* Exact products of genotypes with signed bytes, of which AVX2 multiplies 32 pairs in one instruction.

   loops.h includes this file once for each kind of processor. Genotypes are first decoded into a strip of
   SPAN bytes. A `coding` says what each of PLINK's codes counts for there, a byte each, lowest first.
   Packed calls are quickest to decode out of order: of each STEP of rows, first those whose number is 0
   modulo 4, then 1, and so on. The signed lines that they meet must be dealt into the same order. */

/* Decode `length` rows of column j from `row` on, up to a whole STEP, of which the rest is junk below 3.
   Returns whether they were all genotypes. */
INLINE TARGET int NAME(decode)(
    const Lines *lines, ptrdiff_t j, ptrdiff_t row, ptrdiff_t length, uint32_t coding, uint8_t *restrict strip
) {
    int is_packed = lines->kind == PACKED;
    const uint8_t *source = (const uint8_t *)lines->data + index_of(lines, j) * lines->step;
    ptrdiff_t size = is_packed ? (length + 3) / 4 : length;
    ptrdiff_t whole = is_packed ? STEP / 4 : STEP;
    uint8_t padded[SPAN];
    source += is_packed ? (lines->first + row) / 4 : lines->first + row;
    if (size % whole) { /* a mapped file may end here */
        source = memcpy(padded, source, size);
        memset(padded + size, 0, whole - size % whole);
        size += whole - size % whole;
    }
#if WITH_AVX2
    if (is_packed) {
        __m256i table = _mm256_set1_epi32(coding);
        for (ptrdiff_t i = 0; i < size; i += 32) {
            EACH(place, 4) {
                __m256i codes = _mm256_srli_epi16(LOAD(source + i), 2 * place) & _mm256_set1_epi8(3);
                _mm256_store_si256((__m256i *)(strip + 4 * i) + place, _mm256_shuffle_epi8(table, codes));
            }
        }
        return 1;
    }
    __m256i table = _mm256_set1_epi32(BY_COPIES(coding)), most = _mm256_setzero_si256();
    for (ptrdiff_t i = 0; i < size; i += 32) {
        most = _mm256_max_epu8(most, LOAD(source + i));
        _mm256_store_si256((__m256i *)(strip + i), _mm256_shuffle_epi8(table, LOAD(source + i)));
    }
    __m256i excess = _mm256_subs_epu8(most, _mm256_set1_epi8(2));
    return _mm256_testz_si256(excess, excess);
#else
    uint8_t two = coding, gap = coding >> 8, one = coding >> 16, none = coding >> 24, most = 0;
    for (ptrdiff_t i = 0; i < size && is_packed; i += 32) {
        EACH(place, 4)
            for (int k = 0; k < 32; k++) {
                uint8_t code = source[i + k] >> 2 * place & 3;
                strip[4 * i + 32 * place + k] = code & 2 ? (code & 1 ? none : one) : (code & 1 ? gap : two);
            }
    }
    for (ptrdiff_t i = 0; i < size && !is_packed; i++) {
        most = source[i] > most ? source[i] : most;
        strip[i] = source[i] == 0 ? none : source[i] == 1 ? one : two;
    }
    return most <= 2;
#endif
}

/* out (4, 2) += the products of four strips with two signed lines. */
INLINE TARGET void NAME(add_tile)(
    const uint8_t *strips, const int8_t *line, ptrdiff_t step, ptrdiff_t length, double *out,
    ptrdiff_t out_step
) {
#if WITH_AVX2
    Shorts sums[4][2] = {0};
    for (ptrdiff_t i = 0; i < length; i += 64) {
        EACH(half, 2) {
            __m256i signs[2] = {LOAD(line + i + 32 * half), LOAD(line + step + i + 32 * half)};
            EACH(b, 2) IN_A_REGISTER(signs[b]);
            EACH(a, 4) {
                __m256i calls = LOAD(strips + a * SPAN + i + 32 * half);
                EACH(b, 2) sums[a][b] += (Shorts)_mm256_maddubs_epi16(calls, signs[b]);
                EACH(b, 2) IN_A_REGISTER(sums[a][b]);
            }
        }
    }
    __m256i pairs[4];
    EACH(a, 4) {
        __m256i wide[2];
        EACH(b, 2) wide[b] = _mm256_madd_epi16((__m256i)sums[a][b], _mm256_set1_epi16(1));
        pairs[a] = _mm256_hadd_epi32(wide[0], wide[1]);
    }
    EACH(half, 2) {
        __m256i four = _mm256_hadd_epi32(pairs[2 * half], pairs[2 * half + 1]);
        __m128i totals = _mm_add_epi32(_mm256_castsi256_si128(four), _mm256_extracti128_si256(four, 1));
        __m256d numbers = _mm256_cvtepi32_pd(totals);
        EACH(a, 2)
            EACH(b, 2) out[(2 * half + a) * out_step + b] += numbers[2 * a + b];
    }
#else
    EACH(a, 4) {
        int32_t sums[2] = {0};
        for (ptrdiff_t i = 0; i < length; i++) {
            EACH(b, 2) sums[b] += (int8_t)strips[a * SPAN + i] * line[b * step + i];
        }
        EACH(b, 2) out[a * out_step + b] += sums[b];
    }
#endif
}

/* out (columns, lines) += the columns' coded calls times the signed lines, which end in zeros up to a whole
   STEP. `out` has room for a multiple of 4 columns, and both for an even number of lines. Column j needs only
   the first reach + j lines. Returns 0, leaving `out` spoilt, at a byte that is no genotype. */
static TARGET int NAME(add_call_products)(
    const Lines *lines, uint32_t coding, Bytes panel, ptrdiff_t reach, Table out
) {
    uint8_t strips[4 * SPAN] __attribute__((aligned(64)));
    int shift = lines->kind == PACKED ? 2 : 0;
    for (ptrdiff_t j = 0; j < lines->count; j += 4) {
        ptrdiff_t wanted = LESSER(panel.rows, reach + j + 3);
        ptrdiff_t burst = 64 * (((SPAN >> shift) / 64 - 1) / ((wanted + 1) / 2) + 1);
        for (ptrdiff_t row = 0; row < lines->length; row += SPAN) {
            ptrdiff_t length = LESSER(SPAN, lines->length - row), fetched = 0;
            int is_last = row + SPAN >= lines->length;
            const char *next[4];
            for (int a = 0; a < 4; a++) {
                if (!NAME(decode)(
                        lines, LESSER(j + a, lines->count - 1), row, length, coding, strips + a * SPAN
                    ))
                    return 0;
                next[a] = lines->data +
                          index_of(lines, LESSER(j + a + 4 * is_last, lines->count - 1)) * lines->step;
                next[a] += (lines->first + (is_last ? 0 : row + SPAN)) >> shift;
            }
            for (ptrdiff_t t = 0; t < wanted; t += 2) {
                /* The next calls arrive, a burst at a time, while these are multiplied. */
                for (ptrdiff_t stop = LESSER(fetched + burst, SPAN >> shift); fetched < stop; fetched += 64) {
                    EACH(a, 4) __builtin_prefetch(next[a] + fetched);
                }
                const int8_t *line = panel.data + t * panel.step + row;
                NAME(add_tile)(
                    strips, line, panel.step, WHOLE_STEPS(length), out.data + j * out.step + t, out.step
                );
            }
        }
    }
    return 1;
}

/* out (columns, length) = (the coded calls − 1) times `levels`, which are dealt and end in zeros.
   Returns whether they were all genotypes. */
static TARGET int NAME(weigh_calls)(const Lines *lines, uint32_t coding, const int8_t *levels, Bytes out) {
    uint8_t strip[SPAN] __attribute__((aligned(64)));
    for (ptrdiff_t j = 0; j < lines->count; j++) {
        for (ptrdiff_t row = 0; row < lines->length; row += SPAN) {
            ptrdiff_t length = LESSER(SPAN, lines->length - row);
            int8_t *restrict target = out.data + j * out.step + row;
            if (!NAME(decode)(lines, j, row, length, coding, strip)) return 0;
            for (ptrdiff_t i = 0; i < WHOLE_STEPS(length); i++) {
                target[i] = (levels[row + i] & -(strip[i] == 2)) - (levels[row + i] & -(strip[i] == 0));
            }
        }
    }
    return 1;
}

/* Line d of `out` = digit d of vector × scale, rounded, in base 256 with digits from −128 to 127.
   The lines are dealt if need be, and end in zeros up to a whole STEP. */
static TARGET void NAME(split_digits)(
    const double *vector, ptrdiff_t length, double scale, int is_dealt, Bytes out
) {
    /* Adding this leaves a number's whole part in the low bytes of the sum, each of them 128 too high. */
    const double rounder = 0x1.8p52 + 0x808080808080;
    for (ptrdiff_t row = 0; row < length; row += STEP) {
        union {
            double number[STEP];
            uint32_t half[STEP][2];
        } sums;
        uint32_t halves[2][STEP];
        ptrdiff_t count = LESSER(STEP, length - row);
        for (ptrdiff_t i = 0; i < count; i++) sums.number[i] = vector[row + i] * scale + rounder;
        for (ptrdiff_t i = count; i < STEP; i++) sums.number[i] = rounder;
        for (int i = 0; i < STEP; i++)
            EACH(h, 2) halves[h ^ IS_BIG_ENDIAN][i] = sums.half[i][h];
        for (int d = 0; d < out.rows; d++) {
            int8_t digits[STEP], *restrict target = out.data + d * out.step + row;
            for (int i = 0; i < STEP; i++) digits[i] = (halves[d / 4][i] >> 8 * (d % 4)) ^ 128;
            if (!is_dealt)
                memcpy(target, digits, STEP);
            else
                for (int k = 0; k < 32; k++)
                    EACH(place, 4) target[32 * place + k] = digits[4 * k + place];
        }
    }
}

/* The greatest magnitude, or NaN if there is one. Magnitudes are ordered as their bits are. */
static TARGET double NAME(largest)(const double *vector, ptrdiff_t length) {
    int64_t most = 0, bits;
    double magnitude;
    for (ptrdiff_t i = 0; i < length; i++) {
        memcpy(&bits, vector + i, 8);
        most = (bits & INT64_MAX) > most ? bits & INT64_MAX : most;
    }
    return *(double *)memcpy(&magnitude, &most, 8);
}

/* totals += the sum of each line, which is shorter than 2²⁴. */
static TARGET void NAME(add_totals)(Bytes panel, double *totals) {
    for (ptrdiff_t t = 0; t < panel.rows; t++) {
        int32_t total = 0;
        for (ptrdiff_t i = 0; i < panel.columns; i++) total += panel.data[t * panel.step + i];
        totals[t] += total;
    }
}

/* out = the transpose. Interleaving the two halves of a 16 × 16 square four times transposes it. */
static TARGET void NAME(turn_bytes)(Bytes given, Bytes out) {
    ptrdiff_t rows = given.rows & -16, columns = given.columns & -16;
    for (ptrdiff_t band = 0; band < rows; band += 64) {
        for (ptrdiff_t j = 0; j < columns; j += 16) {
            for (ptrdiff_t i = band; i < LESSER(band + 64, rows); i += 16) {
                Sixteen square[16], mixed[16];
                EACH(k, 16) memcpy(&square[k], given.data + (i + k) * given.step + j, 16);
                EACH(round, 4) {
                    EACH(k, 8) {
                        mixed[2 * k] = INTERLEAVED(square[k], square[k + 8], 0);
                        mixed[2 * k + 1] = INTERLEAVED(square[k], square[k + 8], 8);
                    }
                    EACH(k, 16) square[k] = mixed[k];
                }
                EACH(k, 16) memcpy(out.data + (j + k) * out.step + i, &square[k], 16);
            }
        }
    }
    for (ptrdiff_t i = 0; i < given.rows; i++) {
        for (ptrdiff_t j = i < rows ? columns : 0; j < given.columns; j++) {
            out.data[j * out.step + i] = given.data[i * given.step + j];
        }
    }
}

/* The places, as dealt, of the missing calls among at most SPAN packed ones. Returns how many there are.
   No branch depends on the calls, since no processor could predict it. */
INLINE TARGET ptrdiff_t NAME(find_gaps)(const char *calls, ptrdiff_t length, int32_t *places) {
    uint64_t queue[SPAN + 1];
    char padded[SPAN / 4];
    ptrdiff_t count = 0;
    if (length % 64) calls = memcpy(memset(padded, 0, sizeof padded), calls, (length + 3) / 4);
    for (ptrdiff_t row = 0; row < length; row += 64) { /* the second 32 calls take the odd bits */
        uint64_t first = long_word_at(calls + row / 4), second = long_word_at(calls + row / 4 + 8);
        queue[count] = (first & ~(first >> 1) & EVEN_BITS) | (second & ~(second >> 1) & EVEN_BITS) << 1;
        places[count] = row / STEP * STEP + row % STEP / 4;
        count += queue[count] != 0;
    }
    for (ptrdiff_t k = 0; k < count; k++) { /* a word with more gaps goes to the back of the queue */
        uint64_t gaps = queue[k];
        int bit = __builtin_ctzll(gaps);
        queue[count] = gaps & (gaps - 1);
        places[count] = places[k];
        count += queue[count] != 0;
        places[k] += 16 * (bit & 6) + 8 * (bit & 1) + bit / 8;
    }
    return count;
}

/* out (columns, lines) += each signed line's sum over each column's missing calls, in at most SPAN rows.
   `by_row` is the transpose of the dealt lines. It and `out` have room for a multiple of 32 lines. */
static TARGET void NAME(add_at_gaps)(const Lines *lines, Bytes by_row, Table out) {
    int32_t places[SPAN + 1];
    for (ptrdiff_t j = 0; j < lines->count; j++) {
        const char *next = lines->data + index_of(lines, LESSER(j + 2, lines->count - 1)) * lines->step;
        for (int i = 0; i < SPAN / 4; i += 64) __builtin_prefetch(next + lines->first / 4 + i);
        const char *calls = lines->data + index_of(lines, j) * lines->step + lines->first / 4;
        ptrdiff_t count = NAME(find_gaps)(calls, lines->length, places);
        for (ptrdiff_t start = 0; start < count; start += 256) { /* so many bytes cannot overflow 16 bits */
            for (ptrdiff_t t = 0; t < by_row.columns; t += 32) {
                int16_t sums[32] __attribute__((aligned(32))) = {0};
                double *target = out.data + j * out.step + t;
#if WITH_AVX2
                __m256i held[2] = {0};
                for (ptrdiff_t k = start; k < LESSER(start + 256, count); k++) {
                    const __m128i *row = (const __m128i *)(by_row.data + places[k] * by_row.step + t);
                    EACH(h, 2)
                        held[h] = _mm256_add_epi16(held[h], _mm256_cvtepi8_epi16(_mm_loadu_si128(row + h)));
                }
                memcpy(sums, held, sizeof sums);
#else
                for (ptrdiff_t k = start; k < LESSER(start + 256, count); k++) {
                    for (int i = 0; i < 32; i++) sums[i] += by_row.data[places[k] * by_row.step + t + i];
                }
#endif
                for (int i = 0; i < 32; i++) target[i] += sums[i];
            }
        }
    }
}

/* counts[code] = how many of so many packed calls have that code. */
static TARGET void NAME(count_codes)(const char *calls, ptrdiff_t length, int64_t *counts) {
    int64_t low = 0, high = 0, both = 0, whole = length & -32;
    for (ptrdiff_t i = 0; i < whole / 4; i += 8) {
        uint64_t word = long_word_at(calls + i);
        low += __builtin_popcountll(word & EVEN_BITS);
        high += __builtin_popcountll(word & ~EVEN_BITS);
        both += __builtin_popcountll(word & word >> 1 & EVEN_BITS);
    }
    counts[TWO_COPIES] = whole - low - high + both;
    counts[MISSING] = low - both;
    counts[ONE_COPY] = high - both;
    counts[NO_COPY] = both;
    for (ptrdiff_t i = whole; i < length; i++) counts[code_at(calls, i)]++;
}

INLINE TARGET void NAME(pack_as)(int kind, const char *copies, ptrdiff_t length, uint8_t *restrict out) {
    for (ptrdiff_t row = 0; row < length; row += SPAN) {
        uint8_t codes[SPAN + 3];
        ptrdiff_t count = LESSER(SPAN, length - row);
        for (ptrdiff_t i = 0; i < count; i++) {
            float value = number_at(kind, copies, row + i);
            int8_t byte = copies[row + i];
            codes[i] = kind == INT8 ? CODE_OF(byte) : CODE_OF(value);
        }
        memset(codes + count, 0, 3);
        for (ptrdiff_t k = 0; k < (count + 3) / 4; k++) {
            out[row / 4 + k] =
                codes[4 * k] | codes[4 * k + 1] << 2 | codes[4 * k + 2] << 4 | codes[4 * k + 3] << 6;
        }
    }
}

/* Pack so many INT8 or FLOAT32, each a number of copies or anything else for a missing call. */
static TARGET void NAME(pack_calls)(int kind, const char *copies, ptrdiff_t length, uint8_t *out) {
    if (kind == INT8)
        NAME(pack_as)(INT8, copies, length, out);
    else
        NAME(pack_as)(FLOAT32, copies, length, out);
}

static const IntegerLoops NAME(integer_loops) = {
    NAME(add_call_products), NAME(weigh_calls), NAME(split_digits), NAME(largest),    NAME(add_totals),
    NAME(turn_bytes),        NAME(add_at_gaps), NAME(count_codes),  NAME(pack_calls),
};
