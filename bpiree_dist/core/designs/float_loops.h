/* The loops in float64, which read each value once, in its own type, and centre it on the fly.

   loops.h includes this file once for each kind of processor. A function marked INLINE is a template: its
   `kind` and its sizes are constants wherever it is used, so its switches and short loops vanish. */

#if !defined(__clang__) /* they are vectors already, and GCC would take 20 s to find nothing more */
#pragma GCC push_options
#pragma GCC optimize("O2", "no-tree-vectorize")
#endif

/* Four centred values from i on, which is a multiple of 4 if they are packed. */
INLINE TARGET Four NAME(four_at)(int kind, const Line *line, size_t i) {
    const char *data = line->data;
    Four values;
    if (kind == FLOAT64) {
        values = FOUR(data + 8 * i);
    } else if (kind == PACKED) {
        uint8_t byte = data[i / 4];
        Four fills = {line->fill, line->fill, line->fill, line->fill};
        values = (Four)((FourWords)COPIES_OF[byte] | (GAPS_OF[byte] & (FourWords)fills));
#if WITH_AVX2 /* GCC would convert these one by one */
    } else if (kind == FLOAT32) {
        values = _mm256_cvtps_pd(_mm_loadu_ps((const float *)data + i));
    } else if (kind == INT8) {
        values = _mm256_cvtepi32_pd(_mm_cvtepi8_epi32(_mm_cvtsi32_si128(word_at(data + i))));
    } else if (kind == UINT8) {
        values = _mm256_cvtepi32_pd(_mm_cvtepu8_epi32(_mm_cvtsi32_si128(word_at(data + i))));
#endif
    } else {
        values = (Four){
            number_at(kind, data, i),
            number_at(kind, data, i + 1),
            number_at(kind, data, i + 2),
            number_at(kind, data, i + 3),
        };
    }
    return values - line->centre;
}

INLINE TARGET void NAME(widen_as)(int kind, const Lines *lines, Table out) {
    for (ptrdiff_t j = 0; j < lines->count; j++) {
        Line line;
        find_line(kind, lines, j, &line);
        double *target = out.data + j * out.step;
        ptrdiff_t i = 0, length = lines->length;
        for (; i + 4 <= length; i += 4) FOUR(target + i) = NAME(four_at)(kind, &line, i);
        for (; i < length; i++) target[i] = one_at(kind, &line, i);
    }
}

/* out (lines, length) = the lines, of any kind. */
static TARGET void NAME(widen)(const Lines *lines, Table out) {
    switch (lines->kind) {
        case INT16: NAME(widen_as)(INT16, lines, out); break;
        case UINT16: NAME(widen_as)(UINT16, lines, out); break;
        case INT32: NAME(widen_as)(INT32, lines, out); break;
        case UINT32: NAME(widen_as)(UINT32, lines, out); break;
        case INT64: NAME(widen_as)(INT64, lines, out); break;
        case UINT64: NAME(widen_as)(UINT64, lines, out); break;
        default: BY_KIND(NAME(widen_as), lines, out);
    }
}

/* The sums of `wide` lines from j on with `tall` vectors from t on, which all stay in registers. Where the
   lines run out, the last is read again and its sums are dropped. */
INLINE TARGET void NAME(sum_tile)(
    int kind, int powers, int wide, int tall, const Lines *lines, ptrdiff_t j, Table vectors, ptrdiff_t t,
    const Table *out
) {
    Line line[4];
    Four sums[3][3][4] = {0};
    const double *vector = vectors.data + t * vectors.step;
    ptrdiff_t whole = lines->length & -4;
    EACH(a, wide) find_line(kind, lines, j + a < lines->count ? j + a : j, &line[a]);
    for (ptrdiff_t i = 0; i < whole; i += 4) {
        EACH(a, wide) {
            Four d = NAME(four_at)(kind, &line[a], i);
            Four raised[3] = {d, d * d, d * d * MAGNITUDE(d)};
            EACH(b, tall)
                EACH(p, powers) sums[p][b][a] += FOUR(vector + b * vectors.step + i) * raised[p];
        }
    }
    double totals[3][3][4];
    EACH(a, wide)
        EACH(b, tall)
            EACH(p, powers) totals[p][b][a] = TOTAL(sums[p][b][a]);
    for (ptrdiff_t i = whole; i < lines->length; i++) {
        EACH(a, wide) {
            double d = one_at(kind, &line[a], i);
            double raised[3] = {d, d * d, d * d * __builtin_fabs(d)};
            EACH(b, tall)
                EACH(p, powers) totals[p][b][a] += vector[b * vectors.step + i] * raised[p];
        }
    }
    EACH(a, wide)
        EACH(b, tall)
            EACH(p, powers) {
                if (j + a < lines->count && out[p].data)
                    out[p].data[(t + b) * out[p].step + j + a] += totals[p][b][a];
            }
}

INLINE TARGET void NAME(add_products_as)(int kind, const Lines *lines, Table vectors, Table out) {
    for (ptrdiff_t j = 0; j < lines->count; j += 4) {
        ptrdiff_t t = 0;
        for (; kind <= FLOAT32 && t + 3 <= vectors.rows; t += 3)
            NAME(sum_tile)(kind, 1, 4, 3, lines, j, vectors, t, &out);
        for (; t < vectors.rows; t++) NAME(sum_tile)(kind, 1, 4, 1, lines, j, vectors, t, &out);
    }
}

/* out (vectors, lines) += Σ v·d, for each vector v and line d. */
static TARGET void NAME(add_products)(const Lines *lines, Table vectors, Table out) {
    BY_KIND(NAME(add_products_as), lines, vectors, out);
}

INLINE TARGET void NAME(add_powers_as)(int kind, const Lines *lines, Table vectors, const Table *out) {
    for (ptrdiff_t j = 0; j < lines->count; j += 2) {
        ptrdiff_t t = 0;
        for (; kind <= FLOAT32 && t + 3 <= vectors.rows; t += 3) {
            for (ptrdiff_t k = j; k < j + 2 && k < lines->count; k++)
                NAME(sum_tile)(kind, 3, 1, 3, lines, k, vectors, t, out);
        }
        for (; t < vectors.rows; t++) NAME(sum_tile)(kind, 3, 2, 1, lines, j, vectors, t, out);
    }
}

/* The three tables `out` += Σ v·d, Σ v·d² and Σ v·|d|³. One whose data is NULL is left out. */
static TARGET void NAME(add_powers)(const Lines *lines, Table vectors, const Table *out) {
    BY_KIND(NAME(add_powers_as), lines, vectors, out);
}

/* Four packed lines at once: their codes in a row make one byte, by which that row's sum is looked up.
   Returns how many rows it has done. */
static TARGET ptrdiff_t
NAME(add_packed_lines)(const Line *line, const double *factor, ptrdiff_t length, double *out) {
    Four terms[4], sums[64];
    FourWords codes[4];
    ptrdiff_t row = 0;
    if (length < 512) return 0; /* too few to repay the table */
    EACH(a, 4) terms[a] = factor[a] * ((Four){2, line[a].fill, 1, 0} - line[a].centre);
    for (int k = 0; k < 64; k++)
        sums[k] = terms[0] + (terms[1][k % 4] + terms[2][k / 4 % 4] + terms[3][k / 16]);
    for (; row + 128 <= length; row += 128) {
        /* Transpose each 4 × 4 square of codes. Byte k of codes[place] is then for row 4k + place. */
        EACH(a, 4) memcpy(&codes[a], line[a].data + row / 4, 32);
        EACH(a, 2) SWAP_BITS(codes[2 * a], codes[2 * a + 1], 2, 0x3333333333333333);
        EACH(a, 2) SWAP_BITS(codes[a], codes[a + 2], 4, 0x0F0F0F0F0F0F0F0F);
        const uint8_t *bytes = (const uint8_t *)codes;
        const double *sum = (const double *)sums;
        for (int k = 0; k < 32; k++) {
            FOUR(out + row + 4 * k) +=
                (Four){sum[bytes[k]], sum[bytes[32 + k]], sum[bytes[64 + k]], sum[bytes[96 + k]]};
        }
    }
    return row;
}

INLINE TARGET void NAME(add_lines)(
    int kind, int wide, const Lines *lines, const ptrdiff_t *used, const double *coefficients, double *out
) {
    Line line[4];
    double factor[4];
    ptrdiff_t i = 0, length = lines->length;
    EACH(a, wide) find_line(kind, lines, used[a], &line[a]);
    EACH(a, wide) factor[a] = coefficients[used[a]];
    if (kind == PACKED && wide == 4) i = NAME(add_packed_lines)(line, factor, length, out);
    for (; i + 4 <= length; i += 4) {
        Four sum = FOUR(out + i);
        EACH(a, wide) sum += factor[a] * NAME(four_at)(kind, &line[a], i);
        FOUR(out + i) = sum;
    }
    for (; i < length; i++)
        EACH(a, wide) out[i] += factor[a] * one_at(kind, &line[a], i);
}

INLINE TARGET void NAME(add_combination_as)(
    int kind, const Lines *lines, const double *coefficients, double *out
) {
    ptrdiff_t used[4], count = 0;
    for (ptrdiff_t j = 0; j < lines->count; j++) {
        used[count] = j;
        count += coefficients[j] != 0;
        if (count == 4) {
            NAME(add_lines)(kind, 4, lines, used, coefficients, out);
            count = 0;
        }
    }
    for (ptrdiff_t k = 0; k < count; k++) NAME(add_lines)(kind, 1, lines, used + k, coefficients, out);
}

/* out (length) += Σ coefficient·line. A line whose coefficient is 0 is not read. */
static TARGET void NAME(add_combination)(const Lines *lines, const double *coefficients, double *out) {
    BY_KIND(NAME(add_combination_as), lines, coefficients, out);
}

INLINE TARGET void NAME(survey_columns_as)(
    int kind, const Lines *lines, const double *origins, const double *weights, const double *vector,
    Table out
) {
    ptrdiff_t whole = lines->length & -4;
    for (ptrdiff_t j = 0; j < lines->count; j += 3) {
        Line line[3];
        double origin[3];
        Four sums[3][3] = {0};
        EACH(a, 3) find_line(kind, lines, j + a < lines->count ? j + a : j, &line[a]);
        EACH(a, 3) origin[a] = origins[j + a < lines->count ? j + a : j];
        for (ptrdiff_t i = 0; i < whole; i += 4) {
            EACH(a, 3) {
                line[a].centre = 0;
                Four value = NAME(four_at)(kind, &line[a], i);
                SURVEY(
                    sums[a][0], sums[a][1], sums[a][2], value, origin[a], FOUR(weights + i), FOUR(vector + i)
                );
            }
        }
        EACH(a, 3) {
            if (j + a >= lines->count) break;
            double *sum = out.data + j + a;
            EACH(p, 3) sum[p * out.step] += TOTAL(sums[a][p]);
            for (ptrdiff_t i = whole; i < lines->length; i++) {
                double value = one_at(kind, &line[a], i);
                SURVEY(sum[0], sum[out.step], sum[2 * out.step], value, origin[a], weights[i], vector[i]);
            }
        }
    }
}

/* out (3, lines) += Σ weights·(a − origin), Σ weights·(a − origin)² and Σ vector·a.
   The lines have no centre. */
static TARGET void NAME(survey_columns)(
    const Lines *lines, const double *origins, const double *weights, const double *vector, Table out
) {
    BY_KIND(NAME(survey_columns_as), lines, origins, weights, vector, out);
}

INLINE TARGET void NAME(survey_band)(
    int kind, int tall, const Lines *lines, ptrdiff_t i, const double *origins, const double *weights,
    const double *vector, Table out
) {
    Line line[4];
    double weight[4], along[4];
    double *first = out.data, *second = first + out.step, *product = second + out.step;
    ptrdiff_t j = 0, length = lines->length;
    EACH(b, tall) {
        find_line(kind, lines, i + b, &line[b]);
        line[b].centre = 0;
        weight[b] = weights[i + b];
        along[b] = vector[i + b];
    }
    for (; j + 4 <= length; j += 4) {
        Four sums[3] = {FOUR(first + j), FOUR(second + j), FOUR(product + j)};
        EACH(b, tall) {
            Four value = NAME(four_at)(kind, &line[b], j);
            SURVEY(sums[0], sums[1], sums[2], value, FOUR(origins + j), weight[b], along[b]);
        }
        EACH(p, 3) FOUR(first + p * out.step + j) = sums[p];
    }
    for (; j < length; j++) {
        EACH(b, tall)
            SURVEY(
                first[j], second[j], product[j], one_at(kind, &line[b], j), origins[j], weight[b], along[b]
            );
    }
}

INLINE TARGET void NAME(survey_rows_as)(
    int kind, const Lines *lines, const double *origins, const double *weights, const double *vector,
    Table out
) {
    ptrdiff_t i = 0;
    for (; i + 4 <= lines->count; i += 4) NAME(survey_band)(kind, 4, lines, i, origins, weights, vector, out);
    for (; i < lines->count; i++) NAME(survey_band)(kind, 1, lines, i, origins, weights, vector, out);
}

/* The same sums where the lines are rows, into out (3, length). */
static TARGET void NAME(survey_rows)(
    const Lines *lines, const double *origins, const double *weights, const double *vector, Table out
) {
    BY_KIND(NAME(survey_rows_as), lines, origins, weights, vector, out);
}

static const FloatLoops NAME(float_loops) = {
    NAME(widen),           NAME(add_products),   NAME(add_powers),
    NAME(add_combination), NAME(survey_columns), NAME(survey_rows),
};

#if !defined(__clang__)
#pragma GCC pop_options
#endif
