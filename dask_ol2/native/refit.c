/* The refits of a path's fits on their tie clusters, as in solvers/relaxing.py.
 *
 * Each starts from the last one's scores where that is nearer, and they share one square.
 */

#include "fits.h"

enum { MOST_STEPS = 60 };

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
    bool has_last;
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
    const Newton *s = &f->s;
    ptrdiff_t m = f->clusters, *places = f->ends;
    if (!reserve(&f->system, m * m))
        return NO_MEMORY;
    memset(f->system, 0, m * m * sizeof *f->system);
    for (ptrdiff_t t = 0; t < f->count; t++)
        places[t] = s->set.place_of[entries[t]] - 1;
    for (ptrdiff_t t = 0; t < f->count; t++) {
        const double *row = s->square.gram + places[t] * s->set.count;
        double *sums = f->system + f->cluster[t] * m;
        for (ptrdiff_t u = 0; u < (f->r->by_rank ? f->count : t + 1); u++)
            sums[f->cluster[u]] += f->sign[t] * f->sign[u] * row[places[u]];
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
    double last = INFINITY, cost = step_cost(s);
    for (int steps = 0, result; steps < MOST_STEPS; steps++) {
        double work = 0, gain = s->square.gain;
        if ((result = ready_square(s, &work)))
            return result;
        if ((!steps || work || gain != s->square.gain) && (result = factor_system(f, entries)))
            return result;
        find_correlations(s);
        for (ptrdiff_t k = 0; k < m; k++)
            f->side[k] = f->ridge[k] * (f->first[k] - f->level[k]);
        for (ptrdiff_t t = 0; t < f->count; t++)
            f->side[f->cluster[t]] += f->sign[t] * s->correlation[s->set.place_of[entries[t]] - 1];
        solve_lower(f->system, m, memcpy(f->move, f->side, m * sizeof *f->move));
        double promised = dot(f->move, f->move, m) + s->chi, before = drawn(f, f->level);
        bool is_exact = !rows || rows->loss == SQUARED;
        /* A stale square may promise too little. */
        double enough = f->r->tol * (s->local.loss + before) * (s->drift > tuning.FRESH ? 0.3 : 1);
        if (!isfinite(promised) || (promised <= enough + s->noise && (steps || !is_exact)))
            return isfinite(promised) ? 0 : UNSOUND;
        if (steps)
            note_progress(s, cost, sqrt(promised / last));
        last = promised;
        solve_upper(f->system, m, f->move);
        add_scaled(f->move, 1, f->level, m);
        spread(f, entries, f->move, s->z);
        if ((result = take_step(s, s->square.lower, s->square.downdate, drawn(f, f->move) - before)))
            return result;
        for (ptrdiff_t t = 0; t < f->count; t++)
            f->level[f->cluster[t]] = f->sign[t] * s->x[s->set.place_of[entries[t]] - 1];
    }
    return UNSOUND;
}

/* Go to the last refit, as far as the clusters allow, if the objective is lower there. */
static int try_the_last(Refitter *f, const ptrdiff_t *entries, const double *c, ptrdiff_t n_free)
{
    Newton *s = &f->s;
    double own = s->local.loss, *sizes = memset(f->side, 0, f->clusters * sizeof *sizes);
    memset(f->move, 0, f->clusters * sizeof *f->move);
    for (ptrdiff_t t = 0; t < f->count; t++) {
        double last = f->last[entries[t]];
        f->move[f->cluster[t]] += f->sign[t] * last, sizes[f->cluster[t]] += last != 0;
    }
    for (ptrdiff_t k = 0; k < f->clusters; k++)
        f->move[k] = sizes[k] ? f->move[k] / sizes[k] : f->first[k];
    spread(f, entries, f->move, s->x);
    memcpy(s->c, f->last_c, n_free * sizeof *c);
    int result = settle(s);
    if (result < 0 || (!result && s->local.loss + drawn(f, f->move) < own))
        return memcpy(f->level, f->move, f->clusters * sizeof *f->move), result;
    spread(f, entries, f->first, s->x);
    memcpy(s->c, c, n_free * sizeof *c);
    s->drift = INFINITY;
    return settle(s);
}

static int refit(Refitter *f, ptrdiff_t k)
{
    Newton *s = &f->s;
    Refits *r = f->r;
    const Data *data = s->data;
    const Rows *rows = data->rows;
    const ptrdiff_t *entries = r->entries + r->starts[k];
    ptrdiff_t n_free = rows ? rows->outputs * rows->n_free : 0, idle = s->set.count;
    ptrdiff_t scores = rows ? rows->outputs * rows->count : 0;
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
    spread(f, entries, memcpy(f->level, f->first, f->clusters * sizeof *f->level), s->x);
    memcpy(s->c, c, n_free * sizeof *c);
    if ((result = settle(s)))
        return result;
    memcpy(f->plain, s->scores, scores * sizeof *f->plain);
    if (f->has_last && rows && rows->loss != SQUARED && (result = try_the_last(f, entries, c, n_free)))
        return result;
    f->has_last = false;
    if ((result = minimise_levels(f, entries)))
        return result;
    for (ptrdiff_t t = 0; t < r->n_shares && rows; t++) {
        Local local = local_in(rows, f->mixed + scores);
        for (ptrdiff_t i = 0; i < scores; i++)
            f->mixed[i] = f->plain[i] + r->shares[t] * (s->scores[i] - f->plain[i]);
        evaluate(rows, f->mixed, &local, s->spare);
        double error = test_error(rows, f->mixed, &local, s->spare, s->tried);
        if (isinf(r->errors[k * r->n_shares + t] = error) || !isfinite(local.loss))
            return UNSOUND;
    }
    memset(f->last, 0, data->size * sizeof *f->last);
    for (ptrdiff_t t = 0; t < f->count; t++)
        f->last[entries[t]] = values[t] = f->sign[t] * f->level[f->cluster[t]];
    memcpy(f->last_c, memcpy(c, s->c, n_free * sizeof *c), n_free * sizeof *c);
    f->has_last = true, r->is_done[k] = 1;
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
    return used;
}

WIDE_REGISTERS int refit_all(const Data *data, Refits *refits)
{
    Refitter f = {.r = refits};
    char *memory = malloc(plan_memory(&f, data, NULL));
    int result = open_newton(&f.s, data);
    plan_memory(&f, data, memory);
    /* Those that are unsound are left to Python. */
    for (ptrdiff_t k = 0; memory && k < refits->count && (!result || result == UNSOUND); k++)
        result = refit(&f, k);
    close_newton(&f.s);
    free(f.system), free(memory);
    return !memory ? NO_MEMORY : result < 0 ? result : 0;
}
