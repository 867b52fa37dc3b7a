/* A path of certified fits: solve on a working set of entries, check on all, and go on.
 *
 * These are the rounds of driver/rounds/, with rules like those of driver/working_set.py. In Python
 * their bookkeeping costs more than a small fit does. A fit that is slow or unusual ends the call.
 */

#include <float.h>

#include "fits.h"

/* However small the model, a round may add one entry in this many: the wider the matrix, the dearer
 * is each further round. */
enum { ENTRIES_PER_ADDED = 40 };
/* A set is small if it has at most one entry in this many. */
enum { SMALL_SET = 16 };
/* After this many rounds, or Newton steps in one, the fit is handed back as slow. */
enum { MOST_ROUNDS = 60, MOST_STEPS = 50 };
/* A fit that follows another starts with the entries whose correlation, if it goes on as it did,
 * will be this share of their l1 weight. */
#define FORESEEN 0.97
/* Unwanted entries stay, until the set is this many times as large as it need be. */
#define SLACK 1.2
/* A model is solved to a share of the gap. That share is the gap itself, for quadratic convergence,
 * but at most tuning.py's COMPILED_FORCING and at least this. */
#define LEAST_FORCING 3e-3
/* A square is formed at once if it costs less than this, or is of so few dense columns. */
#define SLIGHT_COST 3e6
enum { FEW_COLUMNS = 32 };
/* It is also formed at once for a set up to this many times as large as one that needed it. */
#define ALIKE 1.5
/* A ridge of up to this many entries is solved by a factor of their square. */
enum { FEW_ENTRIES = 100 };
/* As in objective/likelihood/certificate.py. */
#define SAFE 0.5

typedef struct {
    Newton s;
    Path *path;
    Effort *effort;
    /* The present penalty: on all the entries, and on the set. */
    Problem whole, part;
    double *l1, *l2, *part_l1, *part_l2;
    /* By entry: the correlations of the fit before the last; and scratch. */
    double *earlier, *wanted, *worst;
    /* For a model on the columns themselves: Q, U and, for the Cox loss, their roots. Or a
     * ridge's factor. */
    double *on_columns;
    /* The work that such models have cost, and the size of the last set on which one was slow. */
    double rent;
    ptrdiff_t hard_size;
    /* A plain ridge has every entry in its set or, if they are many, a subspace and no set. */
    bool is_ridge;
    Subspace subspace;
    Verdict verdict;
    /* Whether the path's correlations and the verdict are those of the present point. */
    bool is_checked;
} Fitter;

static inline enum Loss loss_of(const Fitter *f)
{
    return f->s.data->rows ? f->s.data->rows->loss : SQUARED;
}

/* The gap of `certify`, in objective/likelihood/certificate.py. It is 1 if nothing is proved. */
static inline int certify(Fitter *f, const Problem *p, const double *x, const double *correlation,
                          Verdict *verdict)
{
    const Newton *s = &f->s;
    const double *norms = s->data->norms, loss = s->local.loss, chi = s->chi;
    ptrdiff_t width = s->data->width;
    double scale, conjugate, value, lost = 0;
    for (ptrdiff_t first = 0; p == &f->whole && first < p->size; first += width)
        for (ptrdiff_t j = 0; j < width; j++)
            f->worst[first + j] = s->error * norms[j];
    for (ptrdiff_t j = 0; p != &f->whole && j < p->size; j++)
        f->worst[j] = s->error * norms[s->set.columns[s->set.slots[j]]];
    bool is_in_set = !f->subspace.basis;
    for (ptrdiff_t j = 0; j < (is_in_set ? s->set.count : p->size); j++) {
        ptrdiff_t own = is_in_set && p == &f->whole ? s->set.entries[j] : j;
        lost += fabs(x[own]) * f->worst[own];
    }
    for (ptrdiff_t j = 0; j < p->size; j++)
        f->worst[j] += fabs(correlation[j]);
    if (bound_penalty(is_in_set ? &f->part : p, is_in_set ? s->x : x, NULL, &value, NULL, NULL) < 0
        || bound_penalty(p, NULL, f->worst, NULL, &scale, &conjugate) < 0)
        return NO_MEMORY;
    double aligned = dot(x, correlation, p->size) - lost;
    double objective = loss + value, t = 1 - 1 / scale;
    double share = loss_of(f) == SQUARED ? 0.5 : 1, room = loss_of(f) >= COX ? 0.5 : 1;
    double by_pearson = share * (t * t * s->local.pearson + (1 - t * t) * chi);
    double scaled = fmin((1 - t) * chi + t * loss, by_pearson) - aligned / scale;
    double bound = fmax(0, value + fmin(loss, fmin(scaled, share * chi + conjugate - aligned)));
    double noise = s->noise + 8 * DBL_EPSILON * objective;
    bool is_proved = noise < objective && objective < INFINITY && s->move < SAFE * room;
    *verdict = (Verdict){objective, value, 1, 1};
    if (is_proved && isfinite(aligned + scaled))
        verdict->gap = fmin(1, (bound + noise) / (objective - noise));
    verdict->apparent = is_proved ? fmax(0, bound - 2 * lost) / objective : 1;
    return 0;
}

/* The correlations of all the entries, and the verdict on them. */
static inline int check(Fitter *f)
{
    Newton *s = &f->s;
    const Data *data = s->data;
    const Set *set = &s->set;
    double *all = f->path->correlation;
    if (!f->subspace.basis)
        memset(f->path->x, 0, data->size * sizeof(double));
    for (ptrdiff_t j = 0; j < set->count; j++)
        f->path->x[set->entries[j]] = s->x[j];
    if (data->moments) {
        memcpy(all, data->moments->correlation, data->size * sizeof *all);
        for (ptrdiff_t j = 0; j < set->count; j++)
            if (s->x[j] != 0)
                add_scaled(all, -s->x[j], data->moments->gram + set->entries[j] * data->size,
                           data->size);
        find_correlations(s);
        f->effort->work += DENSE_COST * set->count * data->size;
    } else if (!f->path->is_correlated) {
        const Stored *m = data->matrix;
        int result = correlate_all(data, s->rest, all);
        if (result)
            return result;
        double cost = m->starts ? SPARSE_COST * m->stored : DENSE_COST * m->height * m->width;
        f->effort->work += cost * data->rows->outputs, f->path->passes++;
    }
    for (ptrdiff_t j = 0; j < set->count; j++)
        s->correlation[j] = all[set->entries[j]];
    f->path->is_correlated = false, f->is_checked = true;
    return certify(f, &f->whole, f->path->x, all, &f->verdict);
}

static inline void restrict_penalty(Fitter *f)
{
    const Set *set = &f->s.set;
    for (ptrdiff_t j = 0; j < (f->part.size = set->count); j++) {
        ptrdiff_t place = f->whole.by_rank ? j : set->entries[j];
        f->part_l1[j] = f->l1[place], f->part_l2[j] = f->l2[place];
    }
}

/* Make the set the wanted entries. */
static inline int refill(Fitter *f, ptrdiff_t count)
{
    Newton *s = &f->s;
    Set *set = &s->set;
    ptrdiff_t idle = 0;
    for (ptrdiff_t j = 0; j < set->count; j++)
        idle += !f->wanted[set->entries[j]];
    for (ptrdiff_t j = 0; count + idle <= SLACK * count + 2 && j < set->count; j++)
        f->wanted[set->entries[j]] = 1;
    int result = choose_entries(set, f->wanted);
    for (ptrdiff_t j = 0; j < set->count; j++) {
        s->x[j] = f->path->x[set->entries[j]];
        s->correlation[j] = f->path->correlation[set->entries[j]];
    }
    restrict_penalty(f);
    return result;
}

/* Describe the model by the set's columns, at the present scores. There is one score. */
static inline int model_on_columns(Fitter *f, Problem *p)
{
    Newton *s = &f->s;
    const Rows *rows = s->data->rows;
    ptrdiff_t n = rows->count, n_free = rows->n_free, k = s->set.count;
    bool is_cox = rows->loss == COX;
    if (is_cox && (double)k * n > s->data->room)
        return UNSOUND;
    if (!reserve(&f->on_columns, n_free * (n + k) + is_cox * k * n))
        return NO_MEMORY;
    double *basis = f->on_columns, *downdate = basis + n_free * n, *roots = downdate + n_free * k;
    const Problem *copies = &s->set.copies;
    p->width = n, p->n_free = n_free, p->basis = basis, p->downdate = downdate;
    if (is_cox) {
        root_of_risks(&(Problem){n_free, n, rows->free}, rows, &s->local, s->spare, basis);
        root_of_risks(copies, rows, &s->local, s->spare, roots);
        p->rows = roots, f->effort->work += SPARSE_COST * k * n;
    } else {
        memcpy(basis, rows->free, n_free * n * sizeof *basis);
        p->rows = copies->rows, p->indices = copies->indices, p->starts = copies->starts;
        p->scales = copies->scales, p->weights = s->local.h;
    }
    for (ptrdiff_t a = 0; a < n_free; a++) {
        double *own = basis + a * n, *weighted = s->spare;
        for (ptrdiff_t b = 0; b < a; b++)
            add_scaled(own, -s->lower[a * n_free + b], basis + b * n, n);
        for (ptrdiff_t i = 0; i < n; i++)
            own[i] /= s->lower[a * n_free + a], weighted[i] = own[i] * (is_cox ? 1 : s->local.h[i]);
        for (ptrdiff_t j = 0; j < k; j++)
            downdate[j * n_free + a] = dot_row(p, j, weighted);
    }
    return 0;
}

/* The minimum of a ridge's model, from a factor. */
static inline int solve_ridge(Fitter *f)
{
    Newton *s = &f->s;
    ptrdiff_t k = s->set.count;
    if (!reserve(&f->on_columns, k * k))
        return NO_MEMORY;
    double *lower = memcpy(f->on_columns, s->square.gram, k * k * sizeof *lower);
    for (ptrdiff_t j = 0; j < k; j++)
        lower[j * k + j] += f->part_l2[j], s->z[j] = s->correlation[j] - f->part_l2[j] * s->x[j];
    if (!factor(lower, k))
        return UNSOUND;
    solve_lower(lower, k, s->z), solve_upper(lower, k, s->z), add_scaled(s->z, 1, s->x, k);
    f->effort->steps++, f->effort->active_set_steps++, f->effort->work += k * k * (k / 3. + 30);
    return 0;
}

/* One Newton step, whose model is solved to this share of the objective. */
static inline int step(Fitter *f, const Verdict *now, double tol)
{
    Newton *s = &f->s;
    Effort *effort = f->effort;
    const Rows *rows = s->data->rows;
    Problem model = f->part;
    ptrdiff_t k = s->set.count, n = rows ? rows->count : k;
    double later, cost = square_cost(&s->set), product = product_cost(&s->set);
    /* The model is posed as least squares. */
    memcpy(s->z, s->x, k * sizeof *s->x);
    Point point = {s->z, s->correlation, 2 * s->local.loss - s->chi};
    if (loss_of(f) != SQUARED)
        point.squares = 2 * fmax(tuning.HEADROOM * s->local.loss, s->local.pearson);
    model.tol = tol * now->objective / (0.5 * point.squares + now->penalty);
    bool is_sparse = s->set.copies.starts, has_room = (double)k * k <= s->data->room;
    bool must = !rows || rows->outputs > 1 || f->is_ridge, may = has_room && k <= WIDE * n;
    bool is_cheap = is_sparse ? cost < SLIGHT_COST / 5 : cost < SLIGHT_COST || k <= FEW_COLUMNS;
    bool pays = f->rent > cost && DENSE_COST * k * k < 4 * product;
    int result = must || (may && (is_cheap || pays || k <= ALIKE * f->hard_size)) ? WANTS_GRAM : 0;
    if (must && !has_room)
        return UNSOUND;
    double length = is_sparse ? product / (SPARSE_COST * k) : n;
    effort->price = factor_price(k, n, rows ? length * length / n : 0);
    const double *lower = s->lower, *downdate = NULL;
    if (k && !result) {
        double before = effort->work;
        if ((result = model_on_columns(f, &model)))
            return result;
        result = minimise(&model, &point, effort, may ? cost : 0);
        f->rent += effort->work - before, downdate = model.downdate;
        f->hard_size = result == WANTS_GRAM ? k : f->hard_size;
    }
    if (k && result == WANTS_GRAM && !(result = ready_square(s, &effort->work))) {
        Problem on_gram = f->part;
        on_gram.width = k, on_gram.rows = s->square.gram, on_gram.is_gram = true;
        on_gram.tol = model.tol, lower = s->square.lower, downdate = s->square.downdate;
        result = f->is_ridge ? solve_ridge(f) : minimise(&on_gram, &point, effort, 0);
    }
    if (k && result)
        return result;
    if (bound_penalty(&f->part, s->z, NULL, &later, NULL, NULL) < 0)
        return NO_MEMORY;
    effort->newton_steps += loss_of(f) != SQUARED;
    effort->work += step_cost(s);
    f->is_checked = false;
    return take_step(s, lower, downdate, later - now->penalty);
}

/* Whether to correlate all the entries costs hardly more than the set does. */
static inline bool is_most(const Fitter *f)
{
    return 3 * f->s.set.copies.size > 2 * f->s.data->width;
}

static inline int solve_set(Fitter *f, double tol)
{
    Newton *s = &f->s;
    Effort *effort = f->effort;
    Verdict now = f->verdict;
    int result = 0;
    if (loss_of(f) == SQUARED)
        return step(f, &now, tol);
    double last = INFINITY, work = 0;
    for (int steps = 0; steps < MOST_STEPS; steps++) {
        if ((result = certify(f, &f->part, s->x, s->correlation, &now)))
            return result;
        if (steps)
            note_progress(s, effort->work - work, now.apparent / last);
        if ((steps && !(now.apparent > tol)) || effort->is_slow || is_spent(effort))
            return 0;
        double forcing = fmin(tuning.COMPILED_FORCING, fmax(now.apparent, LEAST_FORCING));
        last = now.apparent, work = effort->work;
        if ((result = step(f, &now, fmax(0.5 * tol, forcing * last))))
            return result;
        if (is_most(f) && (result = check(f)))
            return result;
        if (!f->is_checked)
            find_correlations(s);
    }
    return UNSOUND;
}

/* Whether rounding takes so much of the tolerance that Python's sharper certificate is needed. */
static inline bool is_lost_in_rounding(const Fitter *f)
{
    return f->verdict.gap - f->verdict.apparent > 0.4 * f->whole.tol;
}

/* On moments a round is cheap and often exact, so there is one in any case. */
static inline bool goes_on(const Fitter *f, int round)
{
    return f->verdict.gap > f->whole.tol || (!round && f->s.data->moments);
}

/* From a point that has been checked. Returns 0 once the fit is certified. */
static inline int fit_ridge(Fitter *f)
{
    Effort *effort = f->effort;
    Subspace *u = &f->subspace;
    Path *path = f->path;
    double tol = f->whole.tol;
    for (int round = 0, result; goes_on(f, round); round++) {
        if (is_spent(effort))
            return UNSOUND;
        if (round > (u->basis ? 2 * u->most : 2) || is_lost_in_rounding(f))
            return effort->is_slow = true, UNSOUND;
        if (u->basis) {
            result = subspace_step(u, &f->s, f->l2[0], path->x, path->correlation, &path->passes);
            effort->steps++, effort->newton_steps += loss_of(f) != SQUARED, f->is_checked = false;
            double length = f->whole.size + local_size(f->s.data->rows);
            effort->work += 4 * DENSE_COST * u->count * length;
        } else {
            result = solve_set(f, tuning.SET_SHARE * tol);
        }
        if (result || (!f->is_checked && (result = check(f))))
            return effort->is_slow = true, result;
    }
    return 0;
}

/* The same with l1 weights. `ahead` says how far its correlations are likely to go on,
 * as a share of their last change, or is 0. */
static inline int fit(Fitter *f, double ahead)
{
    Effort *effort = f->effort;
    Path *path = f->path;
    ptrdiff_t size = f->whole.size;
    double tol = f->whole.tol, last = INFINITY, growth = 1;
    double least = fmax(tuning.COMPILED_LEAST_ADDED, size / ENTRIES_PER_ADDED);
    for (ptrdiff_t j = 0; j < size; j++) {
        double now = path->correlation[j];
        f->worst[j] = now + (ahead ? ahead * (now - f->earlier[j]) : 0), f->earlier[j] = now;
    }
    for (int round = 0, result; goes_on(f, round); round++) {
        bool foresees = ahead && !round;
        Screening screening = {path->done ? FORESEEN : tuning.COMPILED_NEARLY, growth, least};
        Point point = {path->x, foresees ? f->worst : path->correlation};
        if (effort->is_slow || is_spent(effort))
            return UNSOUND;
        if (screen(&f->whole, &point, &screening, f->wanted) < 0)
            return NO_MEMORY;
        double gap = f->verdict.apparent;
        /* A large tie can enter where none of its members could, so a full set must grow. */
        bool is_stalled = gap >= last && !screening.violators && !screening.left_out;
        if (is_stalled || round == MOST_ROUNDS || is_lost_in_rounding(f))
            return effort->is_slow = true, UNSOUND;
        growth *= gap > 0.9 * last ? 2 : 1, last = gap;
        /* A round stops early if its set is likely to be wrong. But a small set that has room for
         * every candidate is solved to the end, since another pass would cost far more. */
        bool are_many = screening.violators > tuning.ROUGH_SHARE * screening.count;
        bool is_changing = are_many && !path->done;
        bool is_large = SMALL_SET * screening.count > size;
        bool is_rough = screening.count < size && (screening.left_out || (is_changing && is_large));
        double own = fmax(tuning.SET_SHARE * tol, is_rough ? tuning.ROUND_GAP * gap : 0);
        if ((result = refill(f, screening.count)) || (result = solve_set(f, own))
            || (!f->is_checked && (result = check(f))))
            return effort->is_slow = true, result;
    }
    return 0;
}

/* Write down the figures of the present point and, if it is certified, the point itself. */
static inline int record(Fitter *f, bool is_done)
{
    Newton *s = &f->s;
    Path *path = f->path;
    const Rows *rows = s->data->rows;
    ptrdiff_t first = path->stored, n_free = rows ? rows->outputs * rows->n_free : 0;
    double *figures = path->figures + path->done * FIGURES;
    figures[OBJECTIVE] = f->verdict.objective, figures[GAP] = f->verdict.gap;
    figures[STEPS] = f->effort->steps, figures[NEWTON_STEPS] = f->effort->newton_steps;
    figures[ACTIVE_SET_STEPS] = f->effort->active_set_steps;
    memcpy(path->c, s->c, n_free * sizeof *s->c);
    for (ptrdiff_t j = 0; j < s->set.count; j++)
        path->x[s->set.entries[j]] = s->x[j];
    if (!is_done)
        return 0;
    figures[ERROR] = rows ? test_error(rows, s->scores, &s->local, s->spare, s->tried) : NAN;
    if (isinf(figures[ERROR]))
        return f->effort->is_slow = true, UNSOUND;
    ptrdiff_t most = first + (f->is_ridge ? f->whole.size : s->set.count);
    if (!reserve(&path->entries, most) || !reserve(&path->values, most))
        return NO_MEMORY;
    for (ptrdiff_t j = 0; j < f->whole.size; j++)
        if (path->x[j] != 0)
            path->entries[path->stored] = j, path->values[path->stored++] = path->x[j];
    figures[NONZEROS] = path->stored - first;
    memcpy(path->cs + path->done++ * n_free, s->c, n_free * sizeof *s->c);
    return 0;
}

/* Evaluate the loss at the path's start. */
static inline int set_out(Fitter *f)
{
    Path *path = f->path;
    int result;
    if (f->is_ridge && f->s.data->rows && f->whole.size > FEW_ENTRIES) {
        result = open_subspace(&f->subspace, &f->s);
        return result ? result : restart_subspace(&f->subspace, &f->s, path->x, &path->passes);
    }
    for (ptrdiff_t j = 0; j < f->whole.size; j++)
        f->wanted[j] = f->is_ridge || path->x[j] != 0;
    return (result = refill(f, 0)) ? result : settle(&f->s);
}

WIDE_REGISTERS static int run(Fitter *f)
{
    Path *path = f->path;
    Effort *effort = f->effort;
    const double *alphas = path->alphas;
    int result = 0;
    for (ptrdiff_t k = 0; k < path->count && !result; k++) {
        for (ptrdiff_t j = 0; j < f->whole.size; j++)
            f->l1[j] = alphas[k] * path->penalty.l1[j], f->l2[j] = alphas[k] * path->penalty.l2[j];
        effort->steps = effort->active_set_steps = effort->newton_steps = 0;
        if (k) {
            restrict_penalty(f);
            result = certify(f, &f->whole, path->x, path->correlation, &f->verdict);
        } else if ((result = set_out(f)) || (result = check(f))) {
            return effort->is_slow = true, result;
        }
        double ahead = k > 1 ? (alphas[k] - alphas[k - 1]) / (alphas[k - 1] - alphas[k - 2]) : 0;
        if (!result)
            result = f->is_ridge ? fit_ridge(f) : fit(f, ahead > 0 && ahead < 2 ? ahead : 0);
        int recorded = record(f, !result);
        result = result ? result : recorded;
        effort->is_slow &= result != 0;
    }
    return result;
}

int fit_path(const Data *data, Path *path, Effort *effort)
{
    Fitter f = {.path = path, .effort = effort, .whole = path->penalty, .part = path->penalty};
    ptrdiff_t size = data->size;
    double *memory = malloc(7 * size * sizeof *memory);
    int result = open_newton(&f.s, data);
    if (memory && !result) {
        f.whole.l1 = f.l1 = memory, f.whole.l2 = f.l2 = f.l1 + size;
        f.part.l1 = f.part_l1 = f.l2 + size, f.part.l2 = f.part_l2 = f.part_l1 + size;
        f.earlier = f.part_l2 + size, f.wanted = f.earlier + size, f.worst = f.wanted + size;
        if (data->rows)
            memcpy(f.s.c, path->c, data->rows->outputs * data->rows->n_free * sizeof *path->c);
        f.is_ridge = !path->penalty.by_rank;
        for (ptrdiff_t j = 0; j < size; j++)
            f.is_ridge &= path->penalty.l1[j] == 0 && path->penalty.l2[j] == path->penalty.l2[0];
        effort->last_tol = loss_of(&f) == SQUARED ? path->penalty.tol : 0;
        result = run(&f);
    }
    close_newton(&f.s);
    free(f.subspace.basis), free(f.on_columns), free(memory);
    return !memory ? NO_MEMORY : result < 0 ? result : 0;
}
