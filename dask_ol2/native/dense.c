/* Small dense algebra, by SciPy's BLAS where that pays. */

#include "fits.h"

Blas blas;

/* Up to so many rows, plain products beat a call. */
enum { FEW_ROWS = 4 };

WIDE_REGISTERS void add_square(double *square, double sign, const double *rows, ptrdiff_t size,
                               ptrdiff_t width)
{
    int n = size, k = width;
    if (size > FEW_ROWS && width)
        blas.syrk("U", "T", &n, &k, &sign, rows, &k, &(double){1}, square, &n);
    for (ptrdiff_t i = 0; size <= FEW_ROWS && i < size; i++)
        for (ptrdiff_t j = 0; j <= i; j++)
            square[i * size + j] += sign * dot(rows + i * width, rows + j * width, width);
}

bool factor(double *square, ptrdiff_t size)
{
    int n = size, info = 0;
    if (size == 1)
        *square = sqrt(*square);
    else if (size)
        blas.potrf("U", &n, square, &n, &info);
    for (ptrdiff_t i = 0; i < size; i++)
        info |= !(square[i * size + i] > 0 && square[i * size + i] < INFINITY);
    return !info;
}

WIDE_REGISTERS void solve_lower(const double *lower, ptrdiff_t size, double *v)
{
    for (ptrdiff_t i = 0; i < size; i++)
        v[i] = (v[i] - dot(lower + i * size, v, i)) / lower[i * size + i];
}

WIDE_REGISTERS void solve_upper(const double *lower, ptrdiff_t size, double *v)
{
    for (ptrdiff_t i = size; i--;)
        add_scaled(v, -(v[i] /= lower[i * size + i]), lower + i * size, i);
}

bool reserve(double **array, ptrdiff_t count)
{
    double *more = realloc(*array, (count + 1) * sizeof *more);
    *array = more ? more : *array;
    return more;
}
