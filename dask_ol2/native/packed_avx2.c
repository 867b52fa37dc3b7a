/* Work on packed genotypes that needs AVX2, where one permute instruction decodes eight calls. */

#include <stdint.h>
#include <string.h>

#include "native.h"

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

bool has_avx2(void)
{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

__attribute__((target("avx2"))) void decode_avx2(const Calls *calls, const double *tables,
                                                        ptrdiff_t first, ptrdiff_t bytes, void *out,
                                                        bool single)
{
    const __m256i steps = _mm256_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14);
    __m256i halves[256]; /* a double is permuted as two floats */
    for (int byte = 0; byte < 256 && !single; byte++) {
        __m256i codes = _mm256_set1_epi64x(2 * byte);
        codes = _mm256_srlv_epi64(codes, _mm256_setr_epi64x(0, 2, 4, 6));
        codes &= _mm256_set1_epi64x(6);
        halves[byte] = codes | _mm256_slli_epi64(codes | _mm256_set1_epi64x(1), 32);
    }
    for (ptrdiff_t j = 0; j < calls->count; j++) {
        const uint8_t *row = calls->codes + j * calls->width + first;
        for (ptrdiff_t b = 0; b < bytes && j + 4 < calls->count; b += 64)
            __builtin_prefetch(row + 4 * calls->width + b);
        __m256d table = _mm256_loadu_pd(tables + 4 * j);
        if (!single) {
            float *line = (float *)out + 8 * j * bytes;
            for (ptrdiff_t b = 0; b < bytes; b++)
                _mm256_storeu_ps(line + 8 * b,
                                 _mm256_permutevar8x32_ps((__m256)table, halves[row[b]]));
            continue;
        }
        __m128 four = _mm256_cvtpd_ps(table);
        __m256 eight = _mm256_set_m128(four, four);
        float *line = (float *)out + 4 * j * bytes;
        ptrdiff_t b = 0;
        for (int32_t word; b + 4 <= bytes; b += 4) {
            memcpy(&word, row + b, 4);
            __m256i codes = _mm256_srlv_epi32(_mm256_set1_epi32(word), steps);
            _mm256_storeu_ps(line + 4 * b, _mm256_permutevar_ps(eight, codes));
            codes = _mm256_srli_epi32(codes, 16);
            _mm256_storeu_ps(line + 4 * b + 8, _mm256_permutevar_ps(eight, codes));
        }
        for (; b < bytes; b++) {
            __m128i codes = _mm_srlv_epi32(_mm_set1_epi32(row[b]), _mm256_castsi256_si128(steps));
            _mm_storeu_ps(line + 4 * b, _mm_permutevar_ps(four, codes));
        }
    }
}

/* A strip of a variant is eight lanes of sixteen calls. A permute reads a lane's lowest two
 * bits. */
__attribute__((target("avx2,fma"))) int normal_product(const Strips *matrix, const double *vector,
                                                       double *out)
{
    ptrdiff_t count = matrix->count, used = 0;
    float *sums = calloc((size_t)count + 1, 12 * sizeof(float)), *scaled = sums + 8 * count;
    ptrdiff_t *places = malloc(((size_t)count + 1) * sizeof *places);
    if (!sums || !places) {
        free(sums), free(places);
        return NO_MEMORY;
    }
    for (ptrdiff_t j = 0; j < count; j++) {
        for (int code = 0; code < 4; code++)
            scaled[4 * used + code] = (float)vector[j] * matrix->tables[4 * j + code];
        places[used] = STRIP_BYTES * j;
        used += vector[j] != 0.0;
    }
    for (ptrdiff_t s = 0; s < matrix->strips; s++) {
        const uint8_t *strip = matrix->codes + s * count * STRIP_BYTES;
        __m256 scores[16];
        for (int half = 0; half < 2; half++) {
            __m256 parts[8] = {0};
            __m256i skip = _mm256_set1_epi32(16 * half);
            for (ptrdiff_t k = 0; k < used; k++) {
                __m256i word = _mm256_loadu_si256((const __m256i *)(strip + places[k]));
                __m256 table = _mm256_broadcast_ps((const __m128 *)(scaled + 4 * k));
                word = _mm256_srlv_epi32(word, skip);
#pragma GCC unroll 8
                for (int t = 0; t < 8; t++)
                    parts[t] += _mm256_permutevar_ps(table, _mm256_srli_epi32(word, 2 * t));
            }
            for (int t = 0; t < 8; t++) {
                const float *weights = matrix->weights + 8 * (16 * s + 8 * half + t);
                scores[8 * half + t] = parts[t] * _mm256_loadu_ps(weights);
            }
        }
        for (ptrdiff_t j = 0; j < count; j++) {
            __m256i word = _mm256_loadu_si256((const __m256i *)(strip + STRIP_BYTES * j));
            __m256 table = _mm256_broadcast_ps((const __m128 *)(matrix->tables + 4 * j));
            __m256 parts[2] = {_mm256_loadu_ps(sums + 8 * j), _mm256_setzero_ps()};
#pragma GCC unroll 16
            for (int t = 0; t < 16; t++) {
                __m256 values = _mm256_permutevar_ps(table, _mm256_srli_epi32(word, 2 * t));
                parts[t & 1] = _mm256_fmadd_ps(values, scores[t], parts[t & 1]);
            }
            _mm256_storeu_ps(sums + 8 * j, parts[0] + parts[1]);
        }
    }
    for (ptrdiff_t j = 0; j < count; j++) {
        const float *own = sums + 8 * j;
        out[j] = ((own[0] + own[1]) + (own[2] + own[3])) + ((own[4] + own[5]) + (own[6] + own[7]));
    }
    free(sums), free(places);
    return 0;
}

#else

bool has_avx2(void)
{
    return false;
}

void decode_avx2(const Calls *calls, const double *tables, ptrdiff_t first, ptrdiff_t bytes,
                        void *out, bool single)
{
    abort();
}

int normal_product(const Strips *matrix, const double *vector, double *out)
{
    return UNSUPPORTED;
}

#endif
