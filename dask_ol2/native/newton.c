/* Damped Newton steps on a working set, as in solvers/newton/. Least squares needs only one.
 *
 * The caller minimises the loss's quadratic model, and this backtracks along the way there. The
 * model's square serves many steps and many fits, until it has wasted what a new one would cost.
 */

#include <float.h>

#include "fits.h"

/* With a new square, a step leaves about this share of what there was to gain. */
#define FRESH_RATE 5e-3
/* A square is new again once the scores have moved this far, as tuning.py's FRESH measures. */
#define STALE 0.5
/* The work of evaluating the loss on one score, with all else that a step does by row. */
#define LOSS_COST 400.0

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Newton *s, char *memory)
{
    const Rows *rows = s->data->rows;
    size_t size = s->data->size, width = s->data->width, used = 0;
    size_t n = rows ? rows->count : 0, outputs = rows ? rows->outputs : 0;
    size_t n_free = rows ? outputs * rows->n_free : 0, local = rows ? local_size(rows) : 0;
    double *now, *then;
    TAKE(s->set.place_of, size), TAKE(s->set.slot_of, width);
    if (memory)
        memset(memory, 0, used);
    TAKE(s->set.entries, size), TAKE(s->set.slots, size), TAKE(s->set.columns, width);
    TAKE(s->set.scales, width), TAKE(s->square.entries, size);
    TAKE(s->x, size), TAKE(s->correlation, size), TAKE(s->z, size);
    TAKE(s->c, n_free), TAKE(s->next_c, n_free), TAKE(s->delta, n_free);
    TAKE(s->lower, n_free * n_free), TAKE(s->square.lower, n_free * n_free);
    TAKE(s->scores, outputs * n), TAKE(s->next_scores, outputs * n), TAKE(s->rest, outputs * n);
    TAKE(s->tried, local + n), TAKE(s->spare, 4 * n), TAKE(now, local), TAKE(then, local);
    if (memory && rows)
        s->local = local_in(rows, now), s->square.at = local_in(rows, then);
    return used;
}

int open_newton(Newton *s, const Data *data)
{
    *s = (Newton){.data = data, .set.data = data};
    if (!(s->memory = malloc(plan_memory(s, NULL))))
        return NO_MEMORY;
    plan_memory(s, s->memory);
    s->set.copies = (Problem){.width = data->rows ? data->rows->count : 0, .scales = s->set.scales};
    return 0;
}

void close_newton(Newton *s)
{
    release(&s->set.gathered);
    free(s->square.gram), free(s->square.downdate), free(s->memory);
}

WIDE_REGISTERS void free_scores(const Rows *rows, const double *offset, const double *c,
                                double *out)
{
    ptrdiff_t n = rows->count;
    for (ptrdiff_t k = 0; k < rows->outputs; k++) {
        if (offset)
            memcpy(out + k * n, offset, n * sizeof *out);
        else
            memset(out + k * n, 0, n * sizeof *out);
        for (ptrdiff_t a = 0; a < rows->n_free; a++)
            add_scaled(out + k * n, c[k * rows->n_free + a], rows->free + a * n, n);
    }
}

/* The rounding is that of `certify`, in objective/likelihood/certificate.py. */
WIDE_REGISTERS int project(Newton *s)
{
    const Data *data = s->data;
    const Rows *rows = data->rows;
    ptrdiff_t n = rows->count, scores = rows->outputs * n, n_free = rows->outputs * rows->n_free;
    double reach = s->reach + dot(s->c, s->c, n_free) + s->local.terms * (rows->loss == COX);
    double *moves = s->tried, *spare = s->spare + n;
    int result = s->local.loss < INFINITY ? factor_free(rows, &s->local, s->lower) : UNSOUND;
    if (result)
        return result;
    for (ptrdiff_t a = 0; a < n_free; a++)
        s->delta[a] = dot(rows->free + a % rows->n_free * n, s->local.r + a / rows->n_free * n, n);
    solve_lower(s->lower, n_free, s->delta);
    s->chi = dot(s->delta, s->delta, n_free), s->move = 0;
    solve_upper(s->lower, n_free, s->delta);
    free_scores(rows, NULL, s->delta, moves);
    if (n_free)
        curve(rows, &s->local, moves, s->rest, spare);
    for (ptrdiff_t i = 0; i < scores; i++)
        s->rest[i] = s->local.r[i] - (n_free ? s->rest[i] : 0);
    for (ptrdiff_t k = 0; k < scores; k += n) {
        ptrdiff_t looked = rows->n_free && rows->loss != SQUARED ? n : 0;
        for (ptrdiff_t i = 0; i < looked; i++)
            spare[i] = (rows->weights[i] > 0) * fabs(moves[k + i]);
        s->move = fmax(s->move, greatest(spare, looked));
        for (ptrdiff_t i = 0; i < n; i++)
            spare[i] = rows->weights[i] * s->scores[k + i];
        reach += dot(spare, s->scores + k, n);
    }
    for (ptrdiff_t j = 0; j < s->set.count; j++) {
        double term = s->x[j] * data->norms[s->set.columns[s->set.slots[j]]];
        reach += term * term;
    }
    double size = sqrt(s->local.residuals);
    s->noise = data->unit * (s->local.loss + 2 * sqrt(reach) * size);
    s->noise += 8 * DBL_EPSILON * s->local.terms, s->error = data->unit * size * (1 + data->gain);
    return 0;
}

/* From moments, the loss and its rounding come with the correlations. */
WIDE_REGISTERS void find_correlations(Newton *s)
{
    const Data *data = s->data;
    const Moments *m = data->moments;
    if (!m) {
        correlate(&s->set, s->rest, s->correlation);
        return;
    }
    double squares = m->squares, reach = m->size;
    for (ptrdiff_t j = 0, k = s->set.count; j < k; j++) {
        double first = m->correlation[s->set.entries[j]];
        s->correlation[j] = first - dot(s->square.gram + j * k, s->x, k);
        squares -= s->x[j] * (first + s->correlation[j]);
        reach += fabs(s->x[j]) * data->norms[s->set.entries[j]];
    }
    s->local.loss = 0.5 * (s->local.pearson = fmax(squares, 0));
    s->error = data->unit * reach, s->noise = s->error * reach;
}

int settle(Newton *s)
{
    const Rows *rows = s->data->rows;
    if (!rows)
        return update_square(&s->square, &s->set, NULL);
    free_scores(rows, rows->offset, s->c, s->scores);
    add_scores(&s->set, s->x, s->scores);
    evaluate(rows, s->scores, &s->local, s->spare);
    return project(s);
}

WIDE_REGISTERS int ready_square(Newton *s, double *work)
{
    Square *q = &s->square;
    ptrdiff_t k = s->set.count, kept = 0;
    if (!s->data->rows)
        return update_square(q, &s->set, NULL);
    for (ptrdiff_t j = 0; j < q->count; j++)
        kept += s->set.place_of[q->entries[j]] > 0;
    double whole = square_cost(&s->set), products = (k - kept) * product_cost(&s->set);
    bool is_batched = !s->set.copies.starts && s->data->rows->outputs == 1;
    double rest = is_batched ? fmin(products, 3 * whole * (k - kept) / k) : products;
    if (!kept || s->waste + rest > whole || s->drift > STALE) {
        *work += whole, s->waste = s->drift = 0;
        return update_square(q, &s->set, &s->local);
    }
    /* The curvature changes mostly in size. */
    double gain = s->local.trace / q->at.trace;
    if (fabs(gain / q->gain - 1) > FRESH_RATE) {
        for (ptrdiff_t i = 0; i < q->count * q->count; i++)
            q->gram[i] *= gain / q->gain;
        q->gain = gain;
    }
    *work += rest;
    return update_square(q, &s->set, NULL);
}

double step_cost(const Newton *s)
{
    const Rows *rows = s->data->rows;
    return 2 * product_cost(&s->set) + (rows ? LOSS_COST * rows->outputs * rows->count : 0);
}

void note_progress(Newton *s, double cost, double left)
{
    if (s->drift > 0)
        s->waste += cost * fmax(0, 1 - log(fmin(left, 1)) / log(FRESH_RATE));
    if (s->drift > 0 && !(left < 0.7))
        s->waste *= 2;
}

/* How far the scores move, in the root mean square that the rows' curvatures weight. */
static inline double distance_of(Newton *s, const double *change)
{
    const Rows *rows = s->data->rows;
    curve(rows, &s->local, change, s->rest, s->spare);
    return sqrt(fmax(0, dot(change, s->rest, rows->outputs * rows->count)) / s->local.trace);
}

WIDE_REGISTERS int take_step(Newton *s, const double *lower, const double *downdate, double rise)
{
    const Rows *rows = s->data->rows;
    ptrdiff_t k = s->set.count;
    if (!rows)
        return memcpy(s->x, s->z, k * sizeof *s->x), 0;
    ptrdiff_t scores = rows->outputs * rows->count, n_free = rows->outputs * rows->n_free;
    double *change = s->tried, *c = memset(s->next_c, 0, n_free * sizeof *c), *end = s->next_scores;
    for (ptrdiff_t j = 0; j < k; j++)
        add_scaled(c, s->x[j] - s->z[j], downdate + j * n_free, n_free);
    solve_upper(lower, n_free, c);
    for (ptrdiff_t a = 0; a < n_free; a++)
        c[a] += s->c[a] + s->delta[a];
    free_scores(rows, rows->offset, c, end);
    add_scores(&s->set, s->z, end);
    for (ptrdiff_t i = 0; i < scores; i++)
        change[i] = end[i] - s->scores[i];
    double predicted = fmax(0, dot(change, s->local.r, scores) - rise), before = s->local.loss;
    double distance = rows->loss == SQUARED ? 0 : distance_of(s, change);
    double length = fmin(1, tuning.LONGEST / distance), noise = 2 * s->noise;
    for (int tries = 0;; tries++, length *= tuning.SHORTER) {
        if (tries == tuning.MOST_TRIES)
            return UNSOUND;
        for (ptrdiff_t i = 0; length < 1 && i < scores; i++)
            end[i] = s->scores[i] + length * change[i];
        evaluate(rows, end, &s->local, s->spare);
        /* The penalty is convex, so over a share of the way it rises by at most that share. */
        if (s->local.loss + length * rise <= before - tuning.ENOUGH * length * predicted + noise)
            break;
    }
    for (ptrdiff_t j = 0; j < k; j++)
        s->x[j] = length == 1 ? s->z[j] : s->x[j] + length * (s->z[j] - s->x[j]);
    for (ptrdiff_t a = 0; a < n_free; a++)
        s->c[a] = length == 1 ? c[a] : s->c[a] + length * (c[a] - s->c[a]);
    s->next_scores = s->scores, s->scores = end;
    s->drift += length < 1 ? INFINITY : distance;
    return project(s);
}
