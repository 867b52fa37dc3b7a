/* Products with a dense problem's G, from a copy of its rows in single precision.
 *
 * The copy has half the bytes, and twice as many entries fit a register. The error is a share of
 * the move that is multiplied, not of the point, so it shrinks as descent converges.
 */

#include "rows.h"

/* A smaller copy saves no time, and a larger one would take memory that no plan allows for. */
#define LEAST_ENTRIES 1e4
#define MOST_ENTRIES 8e6
/* A row's length is a multiple of LANES, and GROUP rows share each load of the image. */
enum { LANES = 8, GROUP = 4 };

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Singles *s, char *memory)
{
    size_t size = s->p->size, used = 0;
    TAKE(s->norms, size), TAKE(s->spare, s->p->width), TAKE(s->roots, s->p->width);
    TAKE(s->image, s->length), TAKE(s->rows, size * s->length);
    return used;
}

bool open_singles(Singles *s, const Problem *p)
{
    *s = (Singles){.p = p, .length = (p->width + LANES - 1) / LANES * LANES};
    double entries = (double)p->size * p->width;
    if (p->starts || entries < LEAST_ENTRIES || entries > MOST_ENTRIES
        || !(s->memory = malloc(plan_memory(s, NULL))))
        return false;
    plan_memory(s, s->memory);
    for (ptrdiff_t j = 0; j < p->size; j++)
        s->norms[j] = -1;
    for (ptrdiff_t j = 0; p->is_gram && j < p->size; j++)
        s->greatest = fmax(s->greatest, p->rows[j * p->width + j]);
    for (ptrdiff_t i = 0; i < p->width; i++)
        s->roots[i] = p->weights ? sqrt(p->weights[i]) : 1;
    return true;
}

/* The free columns are projected out before rounding, so that nothing cancels after it. */
static inline void copy_row(Singles *s, ptrdiff_t j)
{
    const Problem *p = s->p;
    const double *row = p->rows + j * p->width;
    float *restrict out = s->rows + j * s->length;
    if (p->scales || p->weights || p->n_free) {
        double *restrict own = s->spare, scale = scale_of(p, j);
        for (ptrdiff_t i = 0; i < p->width; i++)
            own[i] = scale * row[i];
        for (ptrdiff_t k = 0; k < p->n_free; k++)
            add_scaled(own, -p->downdate[j * p->n_free + k], p->basis + k * p->width, p->width);
        for (ptrdiff_t i = 0; i < p->width; i++)
            own[i] *= s->roots[i];
        row = own;
    }
    s->norms[j] = p->is_gram ? s->greatest : sqrt(dot(row, row, p->width));
    double inverse = s->norms[j] > 0 ? 1 / s->norms[j] : 0;
    for (ptrdiff_t i = 0; i < p->width; i++)
        out[i] = (float)(inverse * row[i]);
    memset(out + p->width, 0, (s->length - p->width) * sizeof *out);
}

/* Sets the image of the moves over the number that it returns, which keeps it in range. */
static inline double find_image(Singles *s, const ptrdiff_t *features, const double *moves,
                                ptrdiff_t count)
{
    const float *a[GROUP];
    float by[GROUP], *restrict image = memset(s->image, 0, s->length * sizeof *s->image);
    double unit = 0;
    int waiting = 0;
    for (ptrdiff_t t = 0; t < count; t++) {
        if (s->norms[features[t]] < 0)
            copy_row(s, features[t]);
        double size = fabs(moves[t]) * s->norms[features[t]];
        unit = size > unit ? size : unit;
    }
    for (ptrdiff_t t = 0; unit > 0 && (t < count || waiting); t++) {
        if (t < count && moves[t] == 0)
            continue;
        ptrdiff_t j = features[t < count ? t : 0]; /* the last group is filled up with no move */
        a[waiting] = s->rows + j * s->length;
        by[waiting] = t < count ? (float)(moves[t] * s->norms[j] / unit) : 0;
        if (++waiting < GROUP)
            continue;
        for (ptrdiff_t i = waiting = 0; i < s->length; i++)
            image[i] += (by[0] * a[0][i] + by[1] * a[1][i]) + (by[2] * a[2][i] + by[3] * a[3][i]);
    }
    return unit;
}

static inline void add_eight(float *restrict sums, const float *a, const float *b)
{
#ifdef __GNUC__
    typedef float Eight __attribute__((vector_size(32), aligned(4), may_alias));
    *(Eight *)sums += *(const Eight *)a * *(const Eight *)b;
#else
    for (int lane = 0; lane < LANES; lane++)
        sums[lane] += a[lane] * b[lane];
#endif
}

WIDE_REGISTERS static void multiply(Singles *s, const ptrdiff_t *features, double *moves,
                                    ptrdiff_t count)
{
    double unit = find_image(s, features, moves, count);
    for (ptrdiff_t t = 0; s->p->is_gram && t < count; t++)
        moves[t] = unit * s->image[features[t]];
    /* Backwards, since the last rows are still in the cache. */
    for (ptrdiff_t end = s->p->is_gram ? 0 : count; end > 0; end -= GROUP) {
        const float *a[GROUP];
        float sums[GROUP][LANES] = {{0}};
        for (int k = 0; k < GROUP; k++)
            a[k] = s->rows + features[end > k ? end - 1 - k : 0] * s->length;
        for (ptrdiff_t i = 0; i < s->length; i += LANES)
            for (int k = 0; k < GROUP; k++)
                add_eight(sums[k], a[k] + i, s->image + i);
        for (int k = 0; k < GROUP && k < end; k++) {
            const float *v = sums[k];
            float total = ((v[0] + v[4]) + (v[1] + v[5])) + ((v[2] + v[6]) + (v[3] + v[7]));
            moves[end - 1 - k] = unit * s->norms[features[end - 1 - k]] * total;
        }
    }
}

void multiply_singles(Singles *s, const ptrdiff_t *features, double *moves, ptrdiff_t count)
{
    multiply(s, features, moves, count);
}
