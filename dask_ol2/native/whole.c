/* One fit of a whole matrix in memory: solve on a set of columns, check on all, and go round.
 *
 * These are the rounds of admm/working_set.py, which cost more in Python than a small fit does.
 */

#include <math.h>
#include <string.h>

#include "rows.h"

/* However small the model, a round may add one column in this many: the wider the matrix, the
 * dearer is each further round. */
enum { COLUMNS_PER_ADDED = 40 };
/* After this many rounds the fit is handed back as slow. */
enum { MOST_ROUNDS = 60 };

typedef struct {
    const Stored *matrix;
    const Rows *rows;
    Problem *whole, set;
    Answer *answer;
    /* By row: the weights and then w(y − μ), side by side; Ax; and the intercept's Q. */
    double *vectors, *fitted, *basis;
    /* By column: its sums; and 1 if it is wanted in the set, or 2 once it is there. */
    double *sums, *wanted;
    /* By place in the set. */
    ptrdiff_t *columns;
    double *x, *y, *l1, *l2, *scales, *less;
    Gathered gathered;
    Slope slope;
    double weight;
} Whole;

/* The columns' spreads, and their first pulls. 1 if a column needs more care than it gets here. */
static int survey(Whole *w, bool standardize)
{
    Answer *a = w->answer;
    ptrdiff_t n = w->matrix->height, p = w->matrix->width;
    for (ptrdiff_t i = 0; i < n; i++)
        w->weight += w->vectors[i] = w->rows->weights ? w->rows->weights[i] : 1;
    for (ptrdiff_t i = 0; i < n; i++)
        w->basis[i] = 1 / sqrt(w->weight);
    memset(w->sums, 0, 2 * p * sizeof(double));
    memset(a->squares, 0, p * sizeof(double));
    int result = column_sums(w->matrix, &(Sums){w->vectors, w->sums, a->squares});
    const double shift_below = tuning.SHIFT_BELOW;
    for (ptrdiff_t j = 0; j < p && !result; j++) {
        a->mean[j] = w->sums[j] / w->weight;
        double scatter = a->squares[j] - w->sums[j] * a->mean[j];
        a->deviation[j] = sqrt(scatter / w->weight);
        a->scale[j] = standardize && scatter > 0 ? a->deviation[j] : 1;
        a->pull[j] = w->sums[p + j] / a->scale[j];
        result = !(scatter >= shift_below * a->squares[j] && a->squares[j] < INFINITY);
    }
    return result;
}

static int find_pulls(Whole *w)
{
    Answer *a = w->answer;
    memset(a->pull, 0, w->matrix->width * sizeof(double));
    int result = column_sums(w->matrix, &(Sums){w->slope.r, a->pull, NULL});
    for (ptrdiff_t j = 0; j < w->matrix->width; j++)
        a->pull[j] /= a->scale[j];
    return result;
}

/* Make the set the wanted columns. Dense ones that it has already are not fetched again. */
static int refill(Whole *w)
{
    const Stored *m = w->matrix;
    Problem *set = &w->set;
    ptrdiff_t kept = m->starts ? 0 : set->size, n = m->height;
    for (ptrdiff_t i = kept; i--;) {
        if (w->wanted[w->columns[i]] != 0) {
            w->wanted[w->columns[i]] = 2;
        } else if (i < --kept) {
            w->columns[i] = w->columns[kept];
            memcpy(w->gathered.values + i * n, w->gathered.values + kept * n, n * sizeof(double));
        }
    }
    set->size = kept;
    for (ptrdiff_t j = 0; j < m->width; j++)
        if (w->wanted[j] == 1)
            w->columns[set->size++] = j;
    for (ptrdiff_t i = 0; i < set->size; i++) {
        ptrdiff_t j = w->columns[i], place = set->by_rank ? i : j;
        w->x[i] = w->answer->x[j], w->y[i] = w->answer->pull[j];
        w->l1[i] = w->whole->l1[place], w->l2[i] = w->whole->l2[place];
        w->scales[i] = 1 / w->answer->scale[j];
        w->less[i] = sqrt(w->weight) * w->answer->mean[j] * w->scales[i];
    }
    int result = gather(m, w->columns, kept, set->size, NULL, &w->gathered);
    set->rows = w->gathered.values, set->places = w->gathered.places;
    set->starts = w->gathered.starts;
    return result;
}

/* Least squares needs no Newton step, since the set's pulls and its U are known. */
static int solve_set(Whole *w, Effort *effort)
{
    Answer *a = w->answer;
    if (w->rows->loss != SQUARED)
        return fit_set(&w->set, w->rows, w->x, a->c, w->fitted, effort);
    Point point = {w->x, w->y, 2 * w->slope.loss - w->slope.chi};
    double *square = NULL;
    int result = minimise(&w->set, &point, effort, &square);
    free(square);
    find_fitted(&w->set, w->x, w->fitted);
    for (ptrdiff_t i = 0; w->set.rank && i < w->set.size; i++)
        a->c[0] -= (w->x[i] - a->x[w->columns[i]]) * w->scales[i] * a->mean[w->columns[i]];
    return result;
}

static int find_slope(Whole *w)
{
    return slope_at(w->rows, w->matrix->height, w->set.rank, w->fitted, w->answer->c, &w->slope);
}

WIDE_REGISTERS static int go_round(Whole *w, bool standardize, Effort *effort)
{
    Answer *a = w->answer;
    ptrdiff_t n = w->matrix->height, p = w->matrix->width;
    double tol = w->whole->tol, last = INFINITY, reach = 1;
    int result;
    if ((result = find_slope(w)) || (result = survey(w, standardize)))
        return result;
    for (a->passes = 1;; a->passes++) {
        Point point = {a->x, a->pull};
        Standing now;
        double least = fmax(tuning.COMPILED_LEAST_ADDED, p / COLUMNS_PER_ADDED);
        Choice choice = {tuning.COMPILED_NEARLY, reach, least};
        if (stand(w->whole, w->rows->loss, w->slope, &point, &now) < 0)
            return NO_MEMORY;
        if (!((effort->gap = now.gap) > tol) || effort->is_slow || is_spent(effort))
            return 0;
        if (choose(w->whole, &point, &choice, w->wanted) < 0)
            return NO_MEMORY;
        bool is_idle = now.gap >= last && !choice.violators;
        bool is_tall = !w->matrix->starts && suits_blas(w->rows->loss, n, choice.count);
        if (!choice.count || is_idle || is_tall || a->passes > MOST_ROUNDS)
            return effort->is_slow = true, 0;
        reach *= now.gap > 0.9 * last ? 2 : 1, last = now.gap;
        /* A round is rough if its set is likely to be wrong, unless a pass costs far more. */
        bool is_rough = choice.left_out || choice.violators > tuning.ROUGH_SHARE * choice.count;
        is_rough = is_rough && choice.count < p && (choice.left_out || 16 * choice.count > p);
        w->set.tol = fmax(tuning.SET_SHARE * tol, is_rough ? tuning.ROUND_GAP * fmin(now.gap, 1) : 0);
        if ((result = refill(w)))
            return result;
        double length = w->set.starts ? (double)w->set.starts[w->set.size] / w->set.size : n;
        effort->price = factor_price(w->set.size, n, length * length / n);
        if ((result = solve_set(w, effort)))
            return result;
        for (ptrdiff_t i = 0; i < w->set.size; i++)
            a->x[w->columns[i]] = w->x[i];
        if ((result = find_slope(w)) || (result = find_pulls(w)))
            return result;
        effort->work += w->matrix->starts ? SPARSE_COST * w->matrix->stored : DENSE_COST * n * p;
    }
}

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Whole *w, char *memory)
{
    size_t n = w->matrix->height, p = w->matrix->width, used = 0;
    TAKE(w->vectors, 2 * n), TAKE(w->sums, 2 * p), TAKE(w->wanted, p), TAKE(w->columns, p);
    TAKE(w->x, p), TAKE(w->y, p), TAKE(w->l1, p), TAKE(w->l2, p), TAKE(w->scales, p);
    TAKE(w->less, p), TAKE(w->basis, n);
    return used;
}

int fit_whole(const Stored *matrix, const Rows *rows, Problem *whole, bool has_intercept,
              bool standardize, Answer *answer, Effort *effort)
{
    Whole w = {.matrix = matrix, .rows = rows, .whole = whole, .answer = answer};
    char *memory = malloc(plan_memory(&w, NULL));
    if (!memory)
        return NO_MEMORY;
    plan_memory(&w, memory);
    w.set = (Problem){.width = matrix->height, .scales = w.scales, .weights = rows->weights,
                      .less = w.less, .basis = w.basis, .rank = has_intercept, .l1 = w.l1,
                      .l2 = w.l2, .by_rank = whole->by_rank};
    w.slope.r = w.vectors + matrix->height, w.fitted = answer->fitted;
    effort->last_tol = rows->loss == SQUARED ? whole->tol : 0;
    int result = go_round(&w, standardize, effort);
    release(&w.gathered);
    free(memory);
    return result;
}
