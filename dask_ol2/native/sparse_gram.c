/* AᵀA of a sparse matrix as a dense square: one product for each pair of entries in a row. */

#include <stdint.h>

#include "native.h"

/* Entries that share the loads of their partners. */
enum { BATCH = 4 };

/* Add the products of `count` entries from `first` on with each other, and with those before. */
static inline void add_pairs(const SparseRows *matrix, double *restrict gram, int64_t start,
                             int64_t first, int count, bool is_long)
{
    double *lines[BATCH], values[BATCH];
    for (int i = 0; i < count; i++) {
        int64_t column = index_at(matrix->columns, first + i, is_long);
        lines[i] = gram + column * matrix->width;
        values[i] = matrix->values[first + i];
        lines[i][column] += 0.5 * values[i] * values[i];
        for (int j = 0; j < i; j++)
            lines[i][index_at(matrix->columns, first + j, is_long)] += values[i] * values[j];
    }
    for (int64_t j = start; j < first; j++) {
        int64_t column = index_at(matrix->columns, j, is_long);
        double value = matrix->values[j];
        for (int i = 0; i < count; i++)
            lines[i][column] += values[i] * value;
    }
}

/* Each pair goes to one triangle or the other, so a row's entries may be in any order. */
static inline int add_rows(const SparseRows *matrix, double *restrict gram, bool is_long)
{
    for (ptrdiff_t row = 0; row < matrix->height; row++) {
        int64_t start = index_at(matrix->starts, row, is_long), next = start;
        int64_t end = index_at(matrix->starts, row + 1, is_long);
        if (start < 0 || end > matrix->stored)
            return BAD_INDEX;
        for (int64_t i = start; i < end; i++)
            if ((uint64_t)index_at(matrix->columns, i, is_long) >= (uint64_t)matrix->width)
                return BAD_INDEX;
        for (; next < end && (end - next) % BATCH; next++)
            add_pairs(matrix, gram, start, next, 1, is_long);
        for (; next < end; next += BATCH)
            add_pairs(matrix, gram, start, next, BATCH, is_long);
    }
    return 0;
}

int sparse_gram(const SparseRows *matrix, double *gram)
{
    enum { TILE = 32 }; /* so that the columns being read stay in the cache */
    ptrdiff_t width = matrix->width;
    if (matrix->long_indices ? add_rows(matrix, gram, true) : add_rows(matrix, gram, false))
        return BAD_INDEX;
    for (ptrdiff_t left = 0; left < width; left += TILE)
        for (ptrdiff_t i = left; i < width; i++)
            for (ptrdiff_t j = left; j < left + TILE && j <= i; j++)
                gram[i * width + j] = gram[j * width + i] += gram[i * width + j];
    return 0;
}

/* The place of a row's first entry at column `first` or beyond. */
static inline int64_t first_from(const SparseRows *matrix, int64_t start, int64_t end,
                                 ptrdiff_t first, bool is_long)
{
    while (start < end) {
        int64_t middle = start + (end - start) / 2;
        if (index_at(matrix->columns, middle, is_long) < first)
            start = middle + 1;
        else
            end = middle;
    }
    return start;
}

/* One line of the total at a time, so that it stays in the cache. */
static inline int add_lines(const SparseRows *left, const SparseRows *right, ptrdiff_t first,
                            double *restrict total, bool is_long)
{
    uint64_t width = right->width - first;
    for (ptrdiff_t line = 0; line < left->height; line++, total += width) {
        int64_t i = index_at(left->starts, line, is_long);
        int64_t last = index_at(left->starts, line + 1, is_long);
        if (i < 0 || last > left->stored)
            return BAD_INDEX;
        for (; i < last; i++) {
            int64_t row = index_at(left->columns, i, is_long);
            if ((uint64_t)row >= (uint64_t)right->height)
                return BAD_INDEX;
            int64_t start = index_at(right->starts, row, is_long);
            int64_t end = index_at(right->starts, row + 1, is_long);
            if (start < 0 || end > right->stored)
                return BAD_INDEX;
            double value = left->values[i];
            for (int64_t j = first_from(right, start, end, first, is_long); j < end; j++) {
                uint64_t column = index_at(right->columns, j, is_long) - first;
                if (column >= width)
                    return BAD_INDEX;
                total[column] += value * right->values[j];
            }
        }
    }
    return 0;
}

int sparse_product(const SparseRows *left, const SparseRows *right, ptrdiff_t first, double *total)
{
    return left->long_indices ? add_lines(left, right, first, total, true)
                              : add_lines(left, right, first, total, false);
}
