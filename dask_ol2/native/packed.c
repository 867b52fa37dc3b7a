/* Arithmetic on genotypes at two bits a call, in PLINK's code, which data/packed.py describes. */

#include <stdint.h>
#include <string.h>

#include "native.h"

/* The values of the four calls in a byte. */
#ifdef __GNUC__
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
#define ADD_PRODUCT(sum, a, b) ((sum) += (a) * (b))
#define COUNT_ONES(word) __builtin_popcountll(word)
#else
typedef struct { double at[4]; } Quad;
#define ADD_PRODUCT(sum, a, b) for (int l = 0; l < 4; l++) (sum).at[l] += (a).at[l] * (b).at[l]
static int COUNT_ONES(uint64_t word) { return word ? 1 + COUNT_ONES(word & (word - 1)) : 0; }
#endif
#define LANE(quad, lane) (((double *)&(quad))[lane])

#define LOW_BITS 0x5555555555555555u
enum { MISSING = 1, TOGETHER = 4, MOST_VECTORS = 3 };

static void tabulate(Quad table[256], const double values[4])
{
    for (int byte = 0; byte < 256; byte++)
        for (int l = 0; l < 4; l++)
            LANE(table[byte], l) = values[byte >> 2 * l & 3];
}

/* Up to eight bytes, the first lowest. Any beyond the end hold calls of zero. */
static inline uint64_t word_at(const uint8_t *bytes, ptrdiff_t left)
{
    uint64_t word = UINT64_MAX;
    if (left >= 8)
        memcpy(&word, bytes, 8);
    else
        memcpy(&word, bytes, (size_t)left);
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

/* Runs `action` with `i` as the sample of each missing call. They are few, so it looks by words. */
#define FOR_MISSING(row, width, action)                                                            \
    for (ptrdiff_t first = 0; first < (width); first += 8) {                                       \
        uint64_t word = word_at((row) + first, (width) - first);                                   \
        for (uint64_t bits = word & ~(word >> 1) & LOW_BITS; bits; bits &= bits - 1) {             \
            ptrdiff_t i = 4 * first + COUNT_ONES(~bits & (bits - 1)) / 2;                          \
            action;                                                                                \
        }                                                                                          \
    }

WIDE_REGISTERS void calls_means(const Calls *calls, ptrdiff_t samples, double *means)
{
    ptrdiff_t whole = samples / 4;
    for (ptrdiff_t j = 0; j < calls->count; j++) {
        const uint8_t *row = calls->codes + j * calls->width;
        ptrdiff_t alleles = 0, gaps = 0;
        for (ptrdiff_t b = 0; b < whole; b += 8) {
            uint64_t word = word_at(row + b, whole - b), some = ~word & LOW_BITS;
            alleles += COUNT_ONES(some | (some & ~(word >> 1)) << 1);
            gaps += COUNT_ONES(word & ~(word >> 1) & LOW_BITS);
        }
        for (int l = 0; l < samples % 4; l++) {
            int code = row[whole] >> 2 * l & 3;
            alleles += 2 * (code == 0) + (code == 2);
            gaps += code == MISSING;
        }
        means[j] = gaps < samples ? (double)alleles / (double)(samples - gaps) : 0.0;
    }
}

/* `many` vectors with `together` variants at a time, so that all their sums stay in registers. */
static inline void backward(const Calls *calls, const Quad *table, const double *fills,
                            const double *vectors, double *out, int many, int together)
{
    const Quad *quads = (const Quad *)vectors;
    ptrdiff_t count = calls->count, width = calls->width;
    for (ptrdiff_t j = 0; j < count; j += together) {
        const uint8_t *rows[TOGETHER];
        Quad sums[TOGETHER][MOST_VECTORS] = {0};
        for (int t = 0; t < together; t++)
            rows[t] = calls->codes + (j + t < count ? j + t : j) * width;
        for (ptrdiff_t b = 0; b < width; b++)
            for (int t = 0; t < together; t++)
                for (int v = 0; v < many; v++)
                    ADD_PRODUCT(sums[t][v], table[rows[t][b]], quads[v * width + b]);
        Quad totals[TOGETHER][MOST_VECTORS];
        for (int t = 0; t < together; t++)
            for (int v = 0; v < many; v++)
                totals[t][v] = sums[t][v];
        for (int t = 0; t < together && j + t < count; t++) {
            double gaps[MOST_VECTORS] = {0};
            FOR_MISSING(rows[t], width,
                        for (int v = 0; v < many; v++) gaps[v] += vectors[4 * v * width + i])
            for (int v = 0; v < many; v++) {
                const double *own = &LANE(totals[t][v], 0);
                out[v * count + j + t] = (own[0] + own[1]) + (own[2] + own[3])
                                         + fills[j + t] * gaps[v];
            }
        }
    }
}

WIDE_REGISTERS void calls_backward(const Calls *calls, const double values[4], const double *fills,
                                   const double *vectors, ptrdiff_t count, double *out)
{
    _Alignas(32) Quad table[256];
    tabulate(table, values);
    for (ptrdiff_t v = 0; v < count; v += MOST_VECTORS) {
        const double *some = vectors + 4 * v * calls->width;
        if (count - v == 1)
            backward(calls, table, fills, some, out + v * calls->count, 1, TOGETHER);
        else if (count - v == 2)
            backward(calls, table, fills, some, out + v * calls->count, 2, TOGETHER);
        else
            backward(calls, table, fills, some, out + v * calls->count, MOST_VECTORS, 3);
    }
}

WIDE_REGISTERS void calls_forward(const Calls *calls, const double values[4], const double *fills,
                                  const double *coefs, double *out)
{
    _Alignas(32) Quad table[256];
    Quad *quads = (Quad *)out;
    tabulate(table, values);
    ptrdiff_t j = 0, width = calls->width;
    while (j < calls->count) {
        const uint8_t *rows[TOGETHER];
        Quad factors[TOGETHER] = {0};
        int found = 0;
        for (; j < calls->count && found < TOGETHER; j++) {
            if (coefs[j] == 0.0)
                continue;
            rows[found] = calls->codes + j * width;
            for (int l = 0; l < 4; l++)
                LANE(factors[found], l) = coefs[j];
            FOR_MISSING(rows[found], width, out[i] += fills[j] * coefs[j])
            found++;
        }
        if (!found)
            return;
        for (; found < TOGETHER; found++)
            rows[found] = rows[0];
        for (ptrdiff_t b = 0; b < width; b++) {
            Quad sum = quads[b];
            for (int t = 0; t < TOGETHER; t++)
                ADD_PRODUCT(sum, table[rows[t][b]], factors[t]);
            quads[b] = sum;
        }
    }
}

/* Each half of a byte is looked up as a pair of values. */
#define DECODE(Real)                                                                               \
    for (ptrdiff_t j = 0; j < calls->count; j++) {                                                 \
        const uint8_t *row = calls->codes + j * calls->width + first;                              \
        Real pairs[16][2], *line = (Real *)out + 4 * j * bytes;                                    \
        for (int half = 0; half < 16; half++) {                                                    \
            pairs[half][0] = (Real)tables[4 * j + (half & 3)];                                     \
            pairs[half][1] = (Real)tables[4 * j + (half >> 2)];                                    \
        }                                                                                          \
        for (ptrdiff_t b = 0; b < bytes; b++) {                                                    \
            unsigned byte = row[b];                                                                \
            memcpy(line + 4 * b, pairs[byte & 15], sizeof pairs[0]);                               \
            memcpy(line + 4 * b + 2, pairs[byte >> 4], sizeof pairs[0]);                           \
        }                                                                                          \
    }

void calls_decode(const Calls *calls, const double *tables, ptrdiff_t first, ptrdiff_t bytes,
                  void *out, bool single)
{
    if (has_avx2())
        decode_avx2(calls, tables, first, bytes, out, single);
    else if (single)
        DECODE(float)
    else
        DECODE(double)
}

void calls_select(const Calls *calls, const uint8_t *kept, uint8_t *out, ptrdiff_t out_width)
{
    uint8_t squeezed[16][256];
    for (int mask = 0; mask < 16; mask++)
        for (int byte = 0; byte < 256; byte++) {
            int found = 0;
            for (int l = 3; l >= 0; l--)
                if (mask >> l & 1)
                    found = found << 2 | (byte >> 2 * l & 3);
            squeezed[mask][byte] = (uint8_t)found;
        }
    static const uint8_t sizes[16] = {0, 2, 2, 4, 2, 4, 4, 6, 2, 4, 4, 6, 4, 6, 6, 8};
    for (ptrdiff_t j = 0; j < calls->count; j++) {
        const uint8_t *row = calls->codes + j * calls->width;
        uint8_t *next = out + j * out_width, *end = next + out_width;
        unsigned waiting = 0, bits = 0;
        for (ptrdiff_t b = 0; b < calls->width && next < end; b++) {
            waiting |= (unsigned)squeezed[kept[b] & 15][row[b]] << bits;
            bits += sizes[kept[b] & 15];
            *next = (uint8_t)waiting;
            next += bits >> 3;
            waiting >>= bits & 8;
            bits &= 7;
        }
        if (next < end)
            *next = (uint8_t)waiting;
    }
}
