/* One fit of a whole matrix in memory: solve on a working set of columns, check on all, repeat.
 *
 * These are the rounds of driver/rounds/least_squares.py, with rules like those of
 * driver/working_set.py. In Python their bookkeeping costs more than a small fit does.
 */

#include <math.h>
#include <string.h>

#include "rows.h"

/* However small the model, a round may add one column in this many: the wider the matrix, the
 * dearer is each further round. */
enum { COLUMNS_PER_ADDED = 40 };
/* A set is small if it has at most one column in this many. */
enum { SMALL_SET = 16 };
/* After this many rounds the fit is handed back as slow. */
enum { MOST_ROUNDS = 60 };

typedef struct {
    const Stored *matrix;
    const Rows *rows;
    Problem *whole, set;
    Answer *answer;
    /* By row: the weights followed by the weighted residuals; Ax; and Q, for the intercept. */
    double *vectors, *fitted, *basis;
    /* By column: its products with those two vectors; and 1 if it is wanted in the set, or 2 once
     * it is there. */
    double *sums, *wanted;
    /* By place in the set. */
    ptrdiff_t *columns;
    double *x, *correlation, *l1, *l2, *scales, *downdate;
    Gathered gathered;
    Gradient gradient;
    double weight;
} Whole;

/* One pass for the columns' means and scales, and their first correlations. Returns 1 if a column
 * overflows, or must be shifted before it can be summed accurately. */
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
        a->correlation[j] = w->sums[p + j] / a->scale[j];
        result = !(scatter >= shift_below * a->squares[j] && a->squares[j] < INFINITY);
    }
    return result;
}

static int find_correlations(Whole *w)
{
    Answer *a = w->answer;
    memset(a->correlation, 0, w->matrix->width * sizeof(double));
    int result = column_sums(w->matrix, &(Sums){w->gradient.r, a->correlation, NULL});
    for (ptrdiff_t j = 0; j < w->matrix->width; j++)
        a->correlation[j] /= a->scale[j];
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
        w->x[i] = w->answer->x[j], w->correlation[i] = w->answer->correlation[j];
        w->l1[i] = w->whole->l1[place], w->l2[i] = w->whole->l2[place];
        w->scales[i] = 1 / w->answer->scale[j];
        w->downdate[i] = sqrt(w->weight) * w->answer->mean[j] * w->scales[i];
    }
    int result = gather(m, w->columns, kept, set->size, NULL, &w->gathered);
    set->rows = w->gathered.values, set->indices = w->gathered.indices;
    set->starts = w->gathered.starts;
    return result;
}

/* Least squares needs no Newton step, since the set's correlations and its U are known. */
static int solve_set(Whole *w, Effort *effort)
{
    Answer *a = w->answer;
    if (w->rows->loss != SQUARED)
        return fit_set(&w->set, w->rows, w->x, a->c, w->fitted, effort);
    Point point = {w->x, w->correlation, 2 * w->gradient.loss - w->gradient.chi};
    double *gram = NULL;
    int result = minimise(&w->set, &point, effort, &gram);
    free(gram);
    find_fitted(&w->set, w->x, w->fitted);
    for (ptrdiff_t i = 0; w->set.n_free && i < w->set.size; i++)
        a->c[0] -= (w->x[i] - a->x[w->columns[i]]) * w->scales[i] * a->mean[w->columns[i]];
    return result;
}

static int find_gradient(Whole *w)
{
    ptrdiff_t n = w->matrix->height;
    return gradient_at(w->rows, n, w->set.n_free, w->fitted, w->answer->c, &w->gradient);
}

WIDE_REGISTERS static int run_rounds(Whole *w, bool standardize, Effort *effort)
{
    Answer *a = w->answer;
    ptrdiff_t n = w->matrix->height, p = w->matrix->width;
    double tol = w->whole->tol, last = INFINITY, growth = 1;
    int result;
    if ((result = find_gradient(w)) || (result = survey(w, standardize)))
        return result;
    for (a->passes = 1;; a->passes++) {
        Point point = {a->x, a->correlation};
        Assessment now;
        double least = fmax(tuning.COMPILED_LEAST_ADDED, p / COLUMNS_PER_ADDED);
        Screening screening = {tuning.COMPILED_NEARLY, growth, least};
        if (assess(w->whole, w->rows->loss, w->gradient, &point, &now) < 0)
            return NO_MEMORY;
        if (!((effort->gap = now.gap) > tol) || effort->is_slow || is_spent(effort))
            return 0;
        if (screen(w->whole, &point, &screening, w->wanted) < 0)
            return NO_MEMORY;
        bool is_stalled = now.gap >= last && !screening.violators;
        bool is_tall = !w->matrix->starts && suits_blas(w->rows->loss, n, screening.count);
        if (!screening.count || is_stalled || is_tall || a->passes > MOST_ROUNDS)
            return effort->is_slow = true, 0;
        growth *= now.gap > 0.9 * last ? 2 : 1, last = now.gap;
        /* A round stops early if its set is likely to be wrong. But a small set that has room for
         * every candidate is solved to the end, since another pass would cost far more. */
        bool is_changing = screening.violators > tuning.ROUGH_SHARE * screening.count;
        bool is_large = SMALL_SET * screening.count > p;
        bool is_rough = screening.count < p && (screening.left_out || (is_changing && is_large));
        double rough_tol = is_rough ? tuning.ROUND_GAP * fmin(now.gap, 1) : 0;
        w->set.tol = fmax(tuning.SET_SHARE * tol, rough_tol);
        if ((result = refill(w)))
            return result;
        double length = w->set.starts ? (double)w->set.starts[w->set.size] / w->set.size : n;
        effort->price = factor_price(w->set.size, n, length * length / n);
        if ((result = solve_set(w, effort)))
            return result;
        for (ptrdiff_t i = 0; i < w->set.size; i++)
            a->x[w->columns[i]] = w->x[i];
        if ((result = find_gradient(w)) || (result = find_correlations(w)))
            return result;
        effort->work += w->matrix->starts ? SPARSE_COST * w->matrix->stored : DENSE_COST * n * p;
    }
}

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Whole *w, char *memory)
{
    size_t n = w->matrix->height, p = w->matrix->width, used = 0;
    TAKE(w->vectors, 2 * n), TAKE(w->sums, 2 * p), TAKE(w->wanted, p), TAKE(w->columns, p);
    TAKE(w->x, p), TAKE(w->correlation, p), TAKE(w->l1, p), TAKE(w->l2, p), TAKE(w->scales, p);
    TAKE(w->downdate, p), TAKE(w->basis, n);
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
                      .downdate = w.downdate, .basis = w.basis, .n_free = has_intercept, .l1 = w.l1,
                      .l2 = w.l2, .by_rank = whole->by_rank};
    w.gradient.r = w.vectors + matrix->height, w.fitted = answer->fitted;
    effort->last_tol = rows->loss == SQUARED ? whole->tol : 0;
    int result = run_rounds(&w, standardize, effort);
    release(&w.gathered);
    free(memory);
    return result;
}
