/* Whole fits of a matrix in memory: what the files that are named below share.
 *
 * A row has K scores, where K is 1 but for the multinomial loss. An entry is a place in x, which
 * has a run of the matrix's width for each score. Vectors by row have a run of its height for each.
 */

#pragma once

#include "rows.h"

/* Results that leave the work to Python: the data needs its safeguards, or the set is too large. */
enum { UNSOUND = WANTS_GRAM + 1, NO_ROOM };

/* SciPy's BLAS and LAPACK, which module.c finds. They see our arrays transposed. */
typedef struct {
    void (*syrk)(const char *, const char *, const int *, const int *, const double *,
                 const double *, const int *, const double *, double *, const int *);
    void (*gemm)(const char *, const char *, const int *, const int *, const int *, const double *,
                 const double *, const int *, const double *, const int *, const double *, double *,
                 const int *);
    void (*potrf)(const char *, const int *, double *, const int *, int *);
} Blas;
extern Blas blas;

/* dense.c. Matrices are stored by rows. */

/* Adds sign·BBᵀ to the lower triangle of `square`, for B of shape (size, width). */
void add_square(double *square, double sign, const double *rows, ptrdiff_t size, ptrdiff_t width);
/* Overwrites the lower triangle with L, for which LLᵀ is the square. False if there is none. */
bool factor(double *square, ptrdiff_t size);
/* Overwrite v with L⁻¹v, and with L⁻ᵀv. */
void solve_lower(const double *lower, ptrdiff_t size, double *v);
void solve_upper(const double *lower, ptrdiff_t size, double *v);
/* Makes room for so many doubles, and keeps those that it has. False if there is no memory. */
bool reserve(double **array, ptrdiff_t count);

/* Of some numbers, none of which is NaN. Four are compared at a time. */
static inline double greatest(const double *values, ptrdiff_t n)
{
    double a = -INFINITY, b = a, c = a, d = a;
    for (; n >= 4; values += 4, n -= 4) {
        a = values[0] > a ? values[0] : a, b = values[1] > b ? values[1] : b;
        c = values[2] > c ? values[2] : c, d = values[3] > d ? values[3] : d;
    }
    while (n--)
        a = values[n] > a ? values[n] : a;
    return fmax(fmax(a, b), fmax(c, d));
}

/* losses.c */

enum Loss { SQUARED, LOGISTIC, POISSON, COX, MULTINOMIAL };

typedef struct {
    enum Loss loss;
    ptrdiff_t count, outputs, n_free;
    /* `tests` are the test rows' weights, or NULL. `free` is Zᵀ, orthonormal under `weights`. */
    const double *y, *weights, *tests, *offset, *free;
    /* For the Cox loss, as in objective/losses/risk_sets.py. */
    const ptrdiff_t *order, *starts, *last;
} Rows;

/* The loss around some scores. Its sums are those of `Totals`, in objective/losses/base.py. */
typedef struct {
    /* The weighted residuals. And the weighted curvatures H, but for the multinomial loss the
     * probabilities, and for Cox's the expected events. */
    double *r, *h;
    /* Of the Cox loss, by place, as in `RiskCurvature`. */
    double *kept, *own, *roots, *ending;
    double loss, pearson, residuals, trace;
    /* The sizes of the loss's terms, where they cancel. */
    double terms;
} Local;

static inline ptrdiff_t local_size(const Rows *rows)
{
    return rows->count * (2 * rows->outputs + 4 * (rows->loss == COX));
}

/* Lays its vectors out in so much memory. */
Local local_in(const Rows *rows, double *memory);
/* `spare` has three entries for each row. The first run of them ends as each row's loss. */
void evaluate(const Rows *rows, const double *scores, Local *local, double *spare);
/* The mean deviance on the test rows, or NaN. `local` and `spare` are as `evaluate` has just left
 * them. `other` is scratch, with `local_size` entries and one more for each row. */
double test_error(const Rows *rows, const double *scores, const Local *local, double *spare,
                  double *other);
/* out = H·move. `spare` has an entry for each row. */
void curve(const Rows *rows, const Local *local, const double *move, double *out, double *spare);
/* For the Cox loss: sets `out` to Lv for each of the problem's features v, where H = LᵀL. `spare`
 * has four entries for each row, if they are sparse. */
void root_of_risks(const Problem *problem, const Rows *rows, const Local *local, double *spare,
                   double *out);

/* set.c */

/* Least squares as its moments: G, and Aᵀb and ‖b‖². `size` is ‖b‖ as it was summed. */
typedef struct {
    const double *gram, *correlation;
    double squares, size;
} Moments;

/* What is fitted: a matrix with its rows, or else moments. */
typedef struct {
    const Stored *matrix;
    const Rows *rows;
    const Moments *moments;
    ptrdiff_t width, size;
    /* By column: what it is multiplied by, and then its norm as it is summed. */
    const double *scales, *norms;
    /* The rounding of a sum, over its vectors' norms; and how much Z magnifies that. */
    double unit, gain;
    /* The most doubles that the set's columns may take, and the same for its square. */
    double room;
} Data;

/* Some entries, with copies of their columns. With one score, each has the slot of its place. */
typedef struct {
    const Data *data;
    ptrdiff_t count;
    /* By place. */
    ptrdiff_t *entries, *slots;
    /* By entry and by column: its place and its slot, plus one, or 0 if it has none. */
    ptrdiff_t *place_of, *slot_of;
    /* By slot. `copies` has them as its features. */
    ptrdiff_t *columns;
    double *scales;
    Problem copies;
    Gathered gathered;
} Set;

/* G: the Hessian on a set's entries at some scores, with the free columns projected out. */
typedef struct {
    ptrdiff_t count, *entries;
    double *gram;
    /* L, for which LLᵀ = ZᵀHZ; and U = AᵀHZL⁻ᵀ, with a row for each entry. */
    double *lower, *downdate;
    /* The loss where it was formed, for the entries that come later. */
    Local at;
    /* What G has been multiplied by since. */
    double gain;
} Square;

/* Makes the set the entries for which `wanted` is not zero. NO_ROOM if that is too many. */
int choose_entries(Set *set, const double *wanted);
/* Adds Ax to the scores, and sets `out` to Aᵀr. Both x and `out` go by place. */
void add_scores(const Set *set, const double *x, double *scores);
void correlate(const Set *set, const double *r, double *out);
/* Sets `out` to Aᵀr for so many vectors r; and for those of all the scores, times the scales. */
int multiply_all(const Stored *matrix, int count, const double *r, double *out);
int correlate_all(const Data *data, const double *r, double *out);
/* Sets `lower` to L. UNSOUND if Z is nearly dependent under H. */
int factor_free(const Rows *rows, const Local *local, double *lower);
/* The work of one product with the set, and of forming its square. */
double product_cost(const Set *set);
double square_cost(const Set *set);
/* Forms it anew at `local` or, if that is NULL, only for the entries that it lacks. */
int update_square(Square *square, const Set *set, const Local *local);

/* newton.c */

/* A point, the loss there, and a model of it. */
typedef struct {
    const Data *data;
    Set set;
    Square square;
    /* By place in the set: x, its correlations, and the end of the next step. */
    double *x, *correlation, *z;
    double *c, *scores;
    Local local;
    /* The Newton step of c alone is δ, and would gain ½χ. The residuals that it leaves are r′, so
     * that Aᵀr′ is minus the gradient in x. It moves no score by more than `move`. */
    double *delta, *rest, *lower, chi, move;
    /* How far rounding may have moved the loss; and a correlation, over its column's norm. */
    double noise, error;
    /* What entries outside the set add to the squared size of the scores' terms. */
    double reach;
    /* The work that a stale square has wasted, and how far the scores have moved from it. */
    double waste, drift;
    /* Where the step would take c and the scores; and scratch, by row. */
    double *next_c, *next_scores, *tried, *spare;
    char *memory;
} Newton;

/* A point's objective, and the gap that is proved. `apparent` allows for no rounding. */
typedef struct {
    double objective, penalty, gap, apparent;
} Verdict;

int open_newton(Newton *s, const Data *data);
void close_newton(Newton *s);
/* Sets the scores to Zc, and to the offset too if there is one. */
void free_scores(const Rows *rows, const double *offset, const double *c, double *out);
/* Sets the scores from x and c, and evaluates the loss there. */
int settle(Newton *s);
/* The same for scores that are known already. It sets all but the correlations. */
int project(Newton *s);
void find_correlations(Newton *s);
/* Forms the square, if it is stale or lacks entries, and adds what that cost to `work`. */
int ready_square(Newton *s, double *work);
/* The work of a step, apart from its model. */
double step_cost(const Newton *s);
/* Takes note of a step that cost so much, and left this share of what there was to gain. */
void note_progress(Newton *s, double cost, double left);
/* Moves x towards z, and c with it, backtracking by Armijo's rule. `lower` and `downdate` are the
 * model's. The penalty changes by `rise` over the whole way. UNSOUND if no step gains. */
int take_step(Newton *s, const double *lower, const double *downdate, double rise);

/* ridge.c */

/* Orthonormal directions of x, with their scores, which follow those of the free columns. */
typedef struct {
    ptrdiff_t count, most;
    double *basis, *images, *levels;
    /* The Hessian's first `known` rows are for the loss at `square.at`. The scores have since moved
     * by `drift`. */
    double *hessian, drift;
    ptrdiff_t known;
    double *spare, *curved, *factor, *move;
} Subspace;

/* The caller frees `basis`. These use no set, and add their products with A to `passes`. */
int open_subspace(Subspace *u, const Newton *s);
/* Leaves x as its only direction, and evaluates the loss there. */
int restart_subspace(Subspace *u, Newton *s, double *x, double *passes);
/* `correlation` is that of x, for all the entries. */
int subspace_step(Subspace *u, Newton *s, double ridge, double *x, const double *correlation,
                  double *passes);

/* path.c */

/* For each fit of a path, a row of these. */
enum Figure { OBJECTIVE, GAP, ERROR, NONZEROS, STEPS, ACTIVE_SET_STEPS, NEWTON_STEPS, FIGURES };

typedef struct {
    ptrdiff_t count;
    const double *alphas;
    /* The penalty at an alpha of 1, and the tolerance. */
    Problem penalty;
    /* The start, and then the last point. `correlation` is scratch, or holds the start's. */
    double *x, *c, *correlation;
    bool is_correlated;
    /* How many fits are certified. The next row of the figures is that of the last point. */
    ptrdiff_t done;
    double *figures, *cs, passes;
    /* Their non-zeros, end to end, for the caller to free. The entries are whole numbers. */
    double *entries, *values;
    ptrdiff_t stored;
} Path;

/* `most_steps` is for each fit, and `most_work` for all. */
int fit_path(const Data *data, Path *path, Effort *effort);

/* refit.c */

typedef struct {
    ptrdiff_t count, n_shares;
    /* Fit k has the entries from starts[k] on. `values` and `cs` end as those of the refits. */
    const ptrdiff_t *starts, *entries;
    double *values, *cs;
    bool by_rank;
    /* Each level is drawn towards its start by the sum of its columns' `ridges`. */
    const double *ridges, *shares;
    double tol;
    /* For each fit, the test error at each share. */
    double *errors;
    /* 1 for each that is done. */
    double *is_done;
} Refits;

int refit_all(const Data *data, Refits *refits);
