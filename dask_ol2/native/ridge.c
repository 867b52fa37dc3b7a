/* Newton steps for a plain ridge of many entries, in a subspace that grows by one gradient a step.
 *
 * For least squares those are conjugate gradients. The fits of a path lie near one subspace of few
 * dimensions, so each needs only a few more, and all share one small Hessian.
 */

#include "fits.h"

/* A subspace of this many dimensions is given up for one that has only x. */
enum { MOST_DIMENSIONS = 200, LEAST_DIMENSIONS = 20 };
/* The gradient's part outside it is added, unless that is under this share of its squared norm. */
#define NEGLIGIBLE 1e-3
/* Its Hessian is formed anew once the scores have moved this far, as tuning.py's FRESH measures. */
#define STALE 0.1

int open_subspace(Subspace *u, const Newton *s)
{
    const Data *data = s->data;
    ptrdiff_t scores = data->rows->outputs * data->rows->count;
    ptrdiff_t n_free = data->rows->outputs * data->rows->n_free;
    ptrdiff_t most = fmin(MOST_DIMENSIONS, data->room / (data->size + 2 * scores) - n_free);
    if (most < LEAST_DIMENSIONS)
        return NO_ROOM;
    ptrdiff_t side = n_free + most;
    *u = (Subspace){.most = most, .drift = INFINITY};
    u->basis = malloc(((most + 2) * data->size + 2 * side * (scores + side + 1)) * sizeof(double));
    if (!u->basis)
        return NO_MEMORY;
    u->spare = u->basis + (most + 1) * data->size, u->images = u->spare + data->size;
    u->curved = u->images + side * scores, u->hessian = u->curved + side * scores;
    u->factor = u->hessian + side * side, u->levels = u->factor + side * side;
    u->move = u->levels + side;
    memset(u->images, 0, n_free * scores * sizeof *u->images);
    for (ptrdiff_t a = 0, n = data->rows->count, each = data->rows->n_free; a < n_free; a++)
        memcpy(u->images + a * scores + a / each * n, data->rows->free + a % each * n, 8 * n);
    return 0;
}

/* Sets the scores of a vector of all the entries. */
static int image_of(const Data *data, const double *v, double *scaled, double *out)
{
    const Stored *m = data->matrix;
    Stored turned = *m;
    turned.height = m->width, turned.width = m->height, turned.by_columns = !m->by_columns;
    for (ptrdiff_t first = 0; first < data->size; first += data->width)
        for (ptrdiff_t j = 0; j < data->width; j++)
            scaled[first + j] = v[first + j] * data->scales[j];
    return multiply_all(&turned, data->rows->outputs, scaled, out);
}

/* Makes a direction of what the subspace lacks of v, if that is not negligible. */
static inline int add_direction(Subspace *u, Newton *s, const double *v, double *passes)
{
    const Rows *rows = s->data->rows;
    ptrdiff_t size = s->data->size, scores = rows->outputs * rows->count;
    ptrdiff_t place = rows->outputs * rows->n_free + u->count;
    double *own = memmove(u->basis + u->count * size, v, size * sizeof *v);
    double whole = dot(own, own, size), left = whole;
    for (double before = INFINITY; left < 0.1 * before; left = dot(own, own, size)) {
        for (ptrdiff_t k = 0; k < u->count; k++) /* and again, if most of it has cancelled */
            add_scaled(own, -dot(own, u->basis + k * size, size), u->basis + k * size, size);
        if (!((before = left) > NEGLIGIBLE * whole))
            return 0;
    }
    if (!(left > NEGLIGIBLE * whole))
        return 0;
    for (ptrdiff_t j = 0; j < size; j++)
        own[j] *= 1 / sqrt(left);
    u->levels[u->count++] = 0, ++*passes;
    return image_of(s->data, own, u->spare, u->images + place * scores);
}

/* Sets the scores from the levels and c, and evaluates the loss there. */
static inline void move_scores(const Subspace *u, Newton *s, const double *c, const double *levels,
                               double *out)
{
    const Rows *rows = s->data->rows;
    ptrdiff_t scores = rows->outputs * rows->count, n_free = rows->outputs * rows->n_free;
    free_scores(rows, rows->offset, c, out);
    for (ptrdiff_t k = 0; k < u->count; k++)
        add_scaled(out, levels[k], u->images + (n_free + k) * scores, scores);
    evaluate(rows, out, &s->local, s->spare);
}

/* Sets x from the levels, and then all that `project` does. */
static inline int arrive(const Subspace *u, Newton *s, double *x)
{
    const Data *data = s->data;
    memset(x, 0, data->size * sizeof *x);
    s->reach = 0;
    for (ptrdiff_t k = 0; k < u->count; k++)
        add_scaled(x, u->levels[k], u->basis + k * data->size, data->size);
    for (ptrdiff_t first = 0; first < data->size; first += data->width)
        for (ptrdiff_t j = 0; j < data->width; j++)
            s->reach += data->norms[j] * data->norms[j] * x[first + j] * x[first + j];
    s->reach *= 1 + u->count; /* since each direction's scores bring their own rounding */
    return project(s);
}

WIDE_REGISTERS int restart_subspace(Subspace *u, Newton *s, double *x, double *passes)
{
    u->count = u->known = 0;
    int result = add_direction(u, s, x, passes);
    u->levels[0] = sqrt(dot(x, x, s->data->size));
    if (!result)
        move_scores(u, s, s->c, u->levels, s->scores);
    return result ? result : arrive(u, s, x);
}

/* Brings the Hessian's lower triangle up to date, and factors it with the ridge. */
static inline bool factor_hessian(Subspace *u, Newton *s, double ridge)
{
    const Rows *rows = s->data->rows;
    int scores = rows->outputs * rows->count, n_free = rows->outputs * rows->n_free;
    int side = n_free + u->count, stride = n_free + u->most;
    if (u->drift > STALE) {
        memcpy(s->square.at.r, s->local.r, local_size(rows) * sizeof(double));
        u->known = u->drift = 0;
    }
    int added = side - u->known;
    for (ptrdiff_t k = 0; k < added; k++)
        curve(rows, &s->square.at, u->images + (u->known + k) * scores, u->curved + k * scores,
              s->spare);
    double *last = u->hessian + u->known * stride;
    for (ptrdiff_t k = 0; added == 1 && k < side; k++)
        last[k] = dot(u->images + k * scores, u->curved, scores);
    if (added > 1)
        blas.gemm("T", "N", &side, &added, &scores, &(double){1}, u->images, &scores, u->curved,
                  &scores, &(double){0}, last, &stride);
    for (ptrdiff_t a = 0; a < (u->known = side); a++) {
        double *row = memcpy(u->factor + a * side, u->hessian + a * stride, (a + 1) * sizeof *row);
        /* A shift of every class's score has no curvature, and nothing pulls along it. */
        row[a] += a < n_free ? 1e-8 * row[a] * (rows->outputs > 1) : ridge;
    }
    return factor(u->factor, side);
}

WIDE_REGISTERS int subspace_step(Subspace *u, Newton *s, double ridge, double *x,
                                 const double *correlation, double *passes)
{
    const Rows *rows = s->data->rows;
    ptrdiff_t size = s->data->size, scores = rows->outputs * rows->count;
    ptrdiff_t n_free = rows->outputs * rows->n_free;
    int result = u->count == u->most ? restart_subspace(u, s, x, passes) : 0;
    add_scaled(memcpy(s->z, correlation, size * sizeof *x), -ridge, x, size);
    if (result || (result = add_direction(u, s, s->z, passes)))
        return result;
    ptrdiff_t m = u->count, side = n_free + m;
    double *move = u->move, *levels = s->z;
    if (!factor_hessian(u, s, ridge))
        return UNSOUND;
    for (ptrdiff_t a = 0; a < side; a++)
        move[a] = dot(u->images + a * scores, s->local.r, scores);
    add_scaled(move + n_free, -ridge, u->levels, m);
    solve_lower(u->factor, side, move);
    double predicted = dot(move, move, side), noise = 2 * s->noise;
    solve_upper(u->factor, side, move);
    double before = s->local.loss + 0.5 * ridge * dot(u->levels, u->levels, m);
    double curvature = fmax(0, predicted - ridge * dot(move + n_free, move + n_free, m));
    double distance = rows->loss == SQUARED ? 0 : sqrt(curvature / s->local.trace);
    double length = fmin(1, tuning.LONGEST / distance);
    for (int tries = 0;; tries++, length *= tuning.SHORTER) {
        if (tries == tuning.MOST_TRIES)
            return UNSOUND;
        add_scaled(memcpy(s->next_c, s->c, n_free * sizeof *x), length, move, n_free);
        add_scaled(memcpy(levels, u->levels, m * sizeof *x), length, move + n_free, m);
        move_scores(u, s, s->next_c, levels, s->scores);
        double after = s->local.loss + 0.5 * ridge * dot(levels, levels, m);
        if (after <= before - tuning.ENOUGH * length * predicted + noise)
            break;
    }
    memcpy(s->c, s->next_c, n_free * sizeof *x), memcpy(u->levels, levels, m * sizeof *x);
    u->drift += length < 1 ? INFINITY : distance;
    return arrive(u, s, x);
}
