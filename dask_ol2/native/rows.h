/* Products with the rows of a `Problem`'s B, one for each feature, and what they cost. */

#pragma once

#include <math.h>
#include <string.h>

#include "native.h"

/* The work for one entry of B. A dense one costs more where B has over NEAR entries, which a core's
 * own cache holds, and more again where it has over CACHED, which the shared one does. */
#define DENSE_COST 6.0
#define CACHED_COST 14.0
#define DISTANT_COST 22.0
#define NEAR 1e5
#define CACHED 1.5e6
#define SPARSE_COST 30.0
/* With more columns than this for each row, steps on a Gram matrix would be no cheaper. */
#define WIDE 1.5

static inline double row_cost(const Problem *p, ptrdiff_t j)
{
    if (p->starts)
        return SPARSE_COST * (p->starts[j + 1] - p->starts[j] + 6);
    double entries = p->size * p->width;
    return (entries > CACHED ? DISTANT_COST : entries > NEAR ? CACHED_COST : DENSE_COST) * p->width;
}

static inline double scale_of(const Problem *p, ptrdiff_t j)
{
    return p->scales ? p->scales[j] : 1;
}

/* to += move × the scaled row j, times `h` if that is given. */
static inline void add_row(const Problem *p, ptrdiff_t j, double move, const double *h,
                           double *restrict to)
{
    move *= scale_of(p, j);
    if (p->starts) {
        for (ptrdiff_t k = p->starts[j], end = p->starts[j + 1]; k < end; k++)
            to[p->indices[k]] += move * p->rows[k] * (h ? h[p->indices[k]] : 1);
    } else if (h) {
        const double *row = p->rows + j * p->width;
        for (ptrdiff_t i = 0; i < p->width; i++)
            to[i] += move * row[i] * h[i];
    } else {
        add_scaled(to, move, p->rows + j * p->width, p->width);
    }
}

static inline double dot_row(const Problem *p, ptrdiff_t j, const double *vector)
{
    if (!p->starts)
        return scale_of(p, j) * dot(p->rows + j * p->width, vector, p->width);
    ptrdiff_t k = p->starts[j], end = p->starts[j + 1];
    double even = 0, odd = 0;
    for (; k + 1 < end; k += 2) {
        even += p->rows[k] * vector[p->indices[k]];
        odd += p->rows[k + 1] * vector[p->indices[k + 1]];
    }
    return scale_of(p, j) * (even + odd + (k < end ? p->rows[k] * vector[p->indices[k]] : 0));
}

/* The image of a move d in x is what gives any entry of Gd cheaply. With a Gram matrix it is Gd
 * itself, and otherwise HBᵀSd followed by Uᵀd. This adds a move of feature j to it. */
static inline void add_image(const Problem *p, ptrdiff_t j, double move, double *restrict image)
{
    add_row(p, j, move, p->weights, image);
    for (ptrdiff_t k = 0; k < p->n_free; k++)
        image[p->width + k] += move * p->downdate[j * p->n_free + k];
}

/* Entry j of Gd. */
static inline double image_at(const Problem *p, ptrdiff_t j, const double *image)
{
    if (p->is_gram)
        return image[j];
    double total = dot_row(p, j, image);
    for (ptrdiff_t k = 0; k < p->n_free; k++)
        total -= p->downdate[j * p->n_free + k] * image[p->width + k];
    return total;
}

/* singles.c */

/* A dense problem's rows in single precision, each copied when it is first needed. Of G they are
 * its own rows, and otherwise those of a root of G. */
typedef struct {
    const Problem *p;
    ptrdiff_t length;
    float *rows, *image;
    /* What each row has been divided by, or −1. If `is_gram`, that is G's `greatest` entry. */
    double *norms, greatest;
    /* By entry of a row: the root of its weight, and scratch. */
    double *roots, *spare;
    /* For the caller to free. */
    char *memory;
} Singles;

/* False if the problem is sparse, small or too large. */
bool open_singles(Singles *singles, const Problem *problem);
/* Overwrites the moves d of some features with those features' entries of Gd. */
void multiply_singles(Singles *singles, const ptrdiff_t *features, double *moves, ptrdiff_t count);
