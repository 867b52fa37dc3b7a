/* The refits of a path's fits on their tie clusters, as in solvers/relaxing.py.
 *
 * Each starts from the last one's scores where that is nearer, and they share one square.
 */

#include "fits.h"

enum { MOST_STEPS = 60 };
/* The last refit is a good start if the new clusters raise its loss by less than this factor. */
#define LIKE_THE_LAST 1.05

typedef struct {
    Newton s;
    Refits *r;
    /* The fit under way: its non-zeros, largest first, as places in the set. */
    Entry *sorted, *spare;
    ptrdiff_t *ends, count, clusters;
    /* By non-zero: its cluster and its sign. */
    ptrdiff_t *cluster;
    double *sign;
    /* By cluster: its level at the start and now, its ridge, and scratch. */
    double *first, *level, *ridge, *side, *move;
    /* By entry: 1 if it is wanted in the set, and the last refit. */
    double *wanted, *last;
    /* The clusters' Hessian, factored; and the scores of the fit itself and of a mix. */
    double *system, *plain, *mixed, *last_c;
    /* The last refit's loss, or 0 if there is none to start from. */
    double last_loss;
    /* The test rows alone, with their places, unless the loss is Cox's. */
    Rows tested;
    ptrdiff_t *test_places;
    double *test_y, *test_weights;
} Refitter;

static void find_clusters(Refitter *f, const ptrdiff_t *entries, const double *values)
{
    const Data *data = f->s.data;
    for (ptrdiff_t t = 0; t < f->count; t++)
        f->sorted[t] = (Entry){fabs(values[t]), t};
    if (f->r->by_rank)
        sort_magnitudes(f->sorted, f->count, f->spare, f->ends);
    f->clusters = 0;
    for (ptrdiff_t t = 0; t < f->count; t++) {
        ptrdiff_t own = f->sorted[t].index, k = f->clusters;
        if (!t || !f->r->by_rank || f->sorted[t].key != f->sorted[t - 1].key)
            f->first[k] = f->sorted[t].key, f->ridge[k] = 0, f->clusters++;
        k = f->cluster[own] = f->clusters - 1, f->sign[own] = values[own] < 0 ? -1 : 1;
        f->ridge[k] += f->r->ridges[entries[own] % data->width];
    }
}

/* Sets a vector by place from the clusters' levels. */
static void spread(const Refitter *f, const ptrdiff_t *entries, const double *levels, double *out)
{
    memset(out, 0, f->s.set.count * sizeof *out);
    for (ptrdiff_t t = 0; t < f->count; t++)
        out[f->s.set.place_of[entries[t]] - 1] = f->sign[t] * levels[f->cluster[t]];
}

static double drawn(const Refitter *f, const double *levels)
{
    double total = 0;
    for (ptrdiff_t k = 0; k < f->clusters; k++)
        total += 0.5 * f->ridge[k] * (levels[k] - f->first[k]) * (levels[k] - f->first[k]);
    return total;
}

static int factor_system(Refitter *f, const ptrdiff_t *entries)
{
    Newton *s = &f->s;
    ptrdiff_t m = f->clusters, *places = f->ends;
    if (!reserve(&f->system, m * m))
        return NO_MEMORY;
    memset(f->system, 0, m * m * sizeof *f->system);
    for (ptrdiff_t t = 0; t < f->count; t++)
        places[t] = s->set.place_of[entries[t]] - 1;
    /* The members of a cluster stand together in `sorted`, so their rows are summed first. */
    for (ptrdiff_t t = 0, k = s->set.count, end; t < f->count; t = end) {
        ptrdiff_t first = f->sorted[t].index, cluster = f->cluster[first];
        const double *row = s->square.gram + places[first] * k;
        for (end = t + 1; end < f->count && f->cluster[f->sorted[end].index] == cluster; end++) {
            ptrdiff_t own = f->sorted[end].index;
            row = row == s->z ? row : memcpy(s->z, row, k * sizeof *row);
            add_scaled(s->z, f->sign[first] * f->sign[own], s->square.gram + places[own] * k, k);
        }
        for (ptrdiff_t u = 0; u < end; u++) {
            ptrdiff_t own = f->sorted[u].index;
            f->system[cluster * m + f->cluster[own]] +=
                f->sign[first] * f->sign[own] * row[places[own]];
        }
    }
    for (ptrdiff_t k = 0; k < m; k++)
        f->system[k * m + k] += f->ridge[k];
    return factor(f->system, m) ? 0 : UNSOUND;
}

static int minimise_levels(Refitter *f, const ptrdiff_t *entries)
{
    Newton *s = &f->s;
    const Rows *rows = s->data->rows;
    ptrdiff_t m = f->clusters;
    double last = INFINITY, cost = step_cost(s), factored_gain = 1;
    for (int steps = 0, result; steps < MOST_STEPS; steps++) {
        double work = 0;
        if ((result = ready_square(s, &work)))
            return result;
        if ((!steps || work) && (result = factor_system(f, entries)))
            return result;
        /* Where the square has only changed in size, its factor serves on. */
        factored_gain = !steps || work ? s->square.gain : factored_gain;
        double scale = rows ? factored_gain / s->square.gain : 1;
        find_correlations(s);
        for (ptrdiff_t k = 0; k < m; k++)
            f->side[k] = f->ridge[k] * (f->first[k] - f->level[k]);
        for (ptrdiff_t t = 0; t < f->count; t++)
            f->side[f->cluster[t]] += f->sign[t] * s->correlation[s->set.place_of[entries[t]] - 1];
        solve_lower(f->system, m, memcpy(f->move, f->side, m * sizeof *f->move));
        double promised = scale * dot(f->move, f->move, m) + s->chi, before = drawn(f, f->level);
        bool is_exact = !rows || rows->loss == SQUARED;
        /* A stale square may promise too little. */
        double enough = f->r->tol * (s->local.loss + before) * (s->drift > tuning.FRESH ? 0.3 : 1);
        if (!isfinite(promised) || (promised <= enough + s->noise && (steps || !is_exact)))
            return isfinite(promised) ? 0 : UNSOUND;
        if (steps)
            note_progress(s, cost, sqrt(promised / last));
        last = promised;
        solve_upper(f->system, m, f->move);
        for (ptrdiff_t k = 0; k < m; k++)
            f->move[k] = f->level[k] + scale * f->move[k];
        spread(f, entries, f->move, s->z);
        double rise = drawn(f, f->move) - before;
        if ((result = take_step(s, s->square.lower, s->square.downdate, rise)))
            return result;
        for (ptrdiff_t t = 0; t < f->count; t++)
            f->level[f->cluster[t]] = f->sign[t] * s->x[s->set.place_of[entries[t]] - 1];
    }
    return UNSOUND;
}

static int settle_at(Refitter *f, const ptrdiff_t *entries, const double *levels, const double *c)
{
    const Rows *rows = f->s.data->rows;
    spread(f, entries, memcpy(f->level, levels, f->clusters * sizeof *levels), f->s.x);
    memcpy(f->s.c, c, rows ? rows->outputs * rows->n_free * sizeof *c : 0);
    return settle(&f->s);
}

/* At the last refit, as far as the clusters allow; or at the fit itself, if that is lower. */
static int set_out(Refitter *f, const ptrdiff_t *entries, const double *c)
{
    Newton *s = &f->s;
    const Rows *rows = s->data->rows;
    if (!f->last_loss || !rows || rows->loss == SQUARED)
        return settle_at(f, entries, f->first, c);
    double *sizes = memset(f->side, 0, f->clusters * sizeof *sizes);
    memset(f->move, 0, f->clusters * sizeof *f->move);
    for (ptrdiff_t t = 0; t < f->count; t++) {
        double last = f->last[entries[t]];
        f->move[f->cluster[t]] += f->sign[t] * last, sizes[f->cluster[t]] += last != 0;
    }
    for (ptrdiff_t k = 0; k < f->clusters; k++)
        f->move[k] = sizes[k] ? f->move[k] / sizes[k] : f->first[k];
    int result = settle_at(f, entries, f->move, f->last_c);
    double there = result ? INFINITY : s->local.loss + drawn(f, f->move);
    if (result < 0 || there < LIKE_THE_LAST * f->last_loss)
        return result;
    if ((result = settle_at(f, entries, f->first, c)) || s->local.loss <= there)
        return s->drift = INFINITY, result;
    return settle_at(f, entries, f->move, f->last_c);
}

/* The test error at this share of the way from the fit to the present point. */
static double error_at(Refitter *f, double share)
{
    Newton *s = &f->s;
    const Rows *rows = s->data->rows, *own = rows->loss == COX ? rows : &f->tested;
    Local local = local_in(own, f->mixed + rows->outputs * rows->count);
    if (!rows->tests)
        return NAN;
    for (ptrdiff_t k = 0; k < rows->outputs; k++)
        for (ptrdiff_t t = 0; t < own->count; t++) {
            ptrdiff_t i = k * rows->count + (own == rows ? t : f->test_places[t]);
            f->mixed[k * own->count + t] = f->plain[i] + share * (s->scores[i] - f->plain[i]);
        }
    evaluate(own, f->mixed, &local, s->spare);
    return isfinite(local.loss) ? test_error(own, f->mixed, &local, s->spare, s->tried) : INFINITY;
}

static int refit(Refitter *f, ptrdiff_t k)
{
    Newton *s = &f->s;
    Refits *r = f->r;
    const Data *data = s->data;
    const Rows *rows = data->rows;
    const ptrdiff_t *entries = r->entries + r->starts[k];
    ptrdiff_t n_free = rows ? rows->outputs * rows->n_free : 0, idle = s->set.count;
    double *values = r->values + r->starts[k], *c = r->cs + k * n_free;
    f->count = r->starts[k + 1] - r->starts[k];
    find_clusters(f, entries, values);
    if (!f->count || (double)f->count * f->count > data->room)
        return UNSOUND;
    memset(f->wanted, 0, data->size * sizeof *f->wanted);
    for (ptrdiff_t t = 0; t < f->count; t++)
        f->wanted[entries[t]] = 1, idle -= s->set.place_of[entries[t]] > 0;
    for (ptrdiff_t j = 0; 8 * idle <= f->count && j < s->set.count; j++)
        f->wanted[s->set.entries[j]] = 1;
    int result = choose_entries(&s->set, f->wanted);
    if (result)
        return result;
    if (rows) {
        spread(f, entries, f->first, s->x);
        free_scores(rows, rows->offset, c, f->plain);
        add_scores(&s->set, s->x, f->plain);
    }
    result = set_out(f, entries, c), f->last_loss = 0;
    if (result || (result = minimise_levels(f, entries)))
        return result;
    for (ptrdiff_t t = 0; t < r->n_shares && rows; t++)
        if (isinf(r->errors[k * r->n_shares + t] = error_at(f, r->shares[t])))
            return UNSOUND;
    memset(f->last, 0, data->size * sizeof *f->last);
    for (ptrdiff_t t = 0; t < f->count; t++)
        f->last[entries[t]] = values[t] = f->sign[t] * f->level[f->cluster[t]];
    memcpy(f->last_c, memcpy(c, s->c, n_free * sizeof *c), n_free * sizeof *c);
    f->last_loss = s->local.loss, r->is_done[k] = 1;
    return 0;
}

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Refitter *f, const Data *data, char *memory)
{
    const Rows *rows = data->rows;
    size_t size = data->size, scores = rows ? rows->outputs * rows->count : 0, used = 0;
    TAKE(f->sorted, size), TAKE(f->spare, size), TAKE(f->ends, size + 1), TAKE(f->cluster, size);
    TAKE(f->sign, size), TAKE(f->first, size), TAKE(f->level, size), TAKE(f->ridge, size);
    TAKE(f->side, size), TAKE(f->move, size), TAKE(f->wanted, size), TAKE(f->last, size);
    TAKE(f->plain, scores), TAKE(f->mixed, rows ? scores + local_size(rows) : 0);
    TAKE(f->last_c, rows ? rows->outputs * rows->n_free : 0);
    TAKE(f->test_places, scores), TAKE(f->test_y, scores), TAKE(f->test_weights, scores);
    return used;
}

static void find_test_rows(Refitter *f, const Rows *rows)
{
    Rows *own = &f->tested;
    *own = (Rows){rows->loss, 0, rows->outputs, 0, f->test_y, f->test_weights, f->test_weights};
    for (ptrdiff_t i = 0; i < rows->count; i++)
        if (rows->tests[i] > 0) {
            f->test_y[own->count] = rows->y[i], f->test_weights[own->count] = rows->tests[i];
            f->test_places[own->count++] = i;
        }
}

WIDE_REGISTERS int refit_all(const Data *data, Refits *refits)
{
    Refitter f = {.r = refits};
    char *memory = malloc(plan_memory(&f, data, NULL));
    int result = open_newton(&f.s, data);
    plan_memory(&f, data, memory);
    if (memory && data->rows && data->rows->tests)
        find_test_rows(&f, data->rows);
    /* Those that are unsound are left to Python. */
    for (ptrdiff_t k = 0; memory && k < refits->count && (!result || result == UNSOUND); k++)
        result = refit(&f, k);
    close_newton(&f.s);
    free(f.system), free(memory);
    return !memory ? NO_MEMORY : result < 0 ? result : 0;
}
