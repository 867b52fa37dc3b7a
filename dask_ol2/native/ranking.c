/* Sorting by magnitude, and the isotonic fit that an ordered penalty's prox and conjugate share. */

#include <string.h>

#include "native.h"

enum { SHORT_RUN = 24 };

static uint64_t bits_of(double key)
{
    uint64_t bits;
    memcpy(&bits, &key, sizeof bits);
    return bits;
}

/* Spread the entries over about n buckets by their keys' bits, and likewise each long bucket. That
 * leaves little for an insertion sort to do. */
static void nearly_sort(Entry *entries, ptrdiff_t n, Entry *spare, ptrdiff_t *ends)
{
    uint64_t least = UINT64_MAX, most = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        uint64_t bits = bits_of(entries[i].key);
        least = bits < least ? bits : least;
        most = bits > most ? bits : most;
    }
    int shift = 0;
    while ((most - least) >> shift >= (uint64_t)n)
        shift++;
#define BUCKET(entry) ((most - bits_of((entry).key)) >> shift)
    memset(ends, 0, (n + 1) * sizeof *ends);
    for (ptrdiff_t i = 0; i < n; i++)
        ends[BUCKET(entries[i]) + 1]++;
    for (ptrdiff_t i = 1; i < n; i++)
        ends[i] += ends[i - 1];
    for (ptrdiff_t i = 0; i < n; i++)
        spare[ends[BUCKET(entries[i])]++] = entries[i];
    memcpy(entries, spare, n * sizeof *entries);
    for (ptrdiff_t start = 0, end; shift && start + SHORT_RUN < n; start = end) {
        uint64_t bucket = BUCKET(entries[start]);
        end = start + 1;
        if (BUCKET(entries[start + SHORT_RUN]) != bucket)
            continue;
        while (end < n && BUCKET(entries[end]) == bucket)
            end++;
        nearly_sort(entries + start, end - start, spare, ends);
    }
#undef BUCKET
}

void sort_magnitudes(Entry *entries, ptrdiff_t n, Entry *spare, ptrdiff_t *ends)
{
    if (n > SHORT_RUN)
        nearly_sort(entries, n, spare, ends);
    for (ptrdiff_t i = 1, j; i < n; i++) {
        Entry entry = entries[i];
        for (j = i; j && entries[j - 1].key < entry.key; j--)
            entries[j] = entries[j - 1];
        entries[j] = entry;
    }
}

ptrdiff_t pool_ranks(const Entry *sorted, ptrdiff_t n, const double *l1, const double *l2,
                     double rho, Pool *pools)
{
    ptrdiff_t count = 0;
    for (ptrdiff_t t = 0; t < n; t++) {
        Pool pool = {sorted[t].key - l1[t], rho + l2[t], t + 1};
        for (; count && pool.sum * pools[count - 1].weight >= pools[count - 1].sum * pool.weight;
             count--) {
            pool.sum += pools[count - 1].sum;
            pool.weight += pools[count - 1].weight;
        }
        pools[count++] = pool;
    }
    while (count && !(pools[count - 1].sum > 0))
        count--;
    return count;
}
