/* The compiled routines. They know nothing of Python; module.c checks their arguments.
 *
 * Throughout, A is the matrix, x the coefficients, r the residual, and Aᵀr the features'
 * correlations. Z is the free columns, which have no penalty, and c their coefficients. The l1 and
 * l2 weights go by feature or by rank, where the largest |x| gets the first weight. A tie cluster
 * is the features that share one magnitude. A gap is a relative duality gap.
 */

#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h> /* defines __GLIBC__ */

#include "tuning.h"

/* Where the dynamic loader can choose by processor, a routine is also compiled for AVX2. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDE_REGISTERS __attribute__((flatten, target_clones("avx2", "default")))
#else
#define WIDE_REGISTERS
#endif

enum { NO_MEMORY = -1, BAD_INDEX = -2, UNSUPPORTED = -3 };

/* Gives the array `a` the next n entries of one allocation. It is for use in a `plan_memory`, which
 * has the variables `memory` and `used`. */
#define TAKE(a, n) (a = memory ? (void *)(memory + used) : NULL, used += (n) * sizeof *a)

static inline int64_t index_at(const void *indices, ptrdiff_t at, bool is_long)
{
    return is_long ? ((const int64_t *)indices)[at] : ((const int32_t *)indices)[at];
}

static inline void add_scaled(double *restrict to, double scale, const double *from, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        to[i] += scale * from[i];
}

#ifdef __GNUC__
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
#endif

/* Four separate sums of products, which can share a register. */
static inline void add_four(double *restrict sums, const double *a, const double *b)
{
#ifdef __GNUC__
    *(Four *)sums += *(const Four *)a * *(const Four *)b;
#else
    for (int lane = 0; lane < 4; lane++)
        sums[lane] += a[lane] * b[lane];
#endif
}

static inline double dot(const double *a, const double *b, ptrdiff_t n)
{
    double lanes[4][4] = {{0}}, total = 0;
    ptrdiff_t i = 0;
    for (; i + 16 <= n; i += 16)
        for (int k = 0; k < 4; k++)
            add_four(lanes[k], a + i + 4 * k, b + i + 4 * k);
    for (; i + 4 <= n; i += 4)
        add_four(lanes[0], a + i, b + i);
    for (; i < n; i++)
        total += a[i] * b[i];
    for (int k = 0; k < 4; k++)
        lanes[0][k] = (lanes[0][k] + lanes[1][k]) + (lanes[2][k] + lanes[3][k]);
    return total + ((lanes[0][0] + lanes[0][1]) + (lanes[0][2] + lanes[0][3]));
}

/* ranking.c */

typedef struct {
    double key;
    ptrdiff_t index;
} Entry;

/* A run of ranks, ending before `end`, that share the magnitude sum / weight. */
typedef struct {
    double sum, weight;
    ptrdiff_t end;
} Pool;

/* Largest first. No key may be negative or NaN. `spare` has n entries, and `ends` n + 1. */
void sort_magnitudes(Entry *entries, ptrdiff_t n, Entry *spare, ptrdiff_t *ends);
/* The non-increasing least-squares fit to (key − l1) / (rho + l2), by pooling adjacent violators.
 * Returns how many pools are above zero. */
ptrdiff_t pool_ranks(const Entry *sorted, ptrdiff_t n, const double *l1, const double *l2,
                     double rho, Pool *pools);

/* stored.c */

enum Type { FLOAT64, FLOAT32, INT8, UINT8, INT32, INT64 };

/* A matrix in the caller's own dtype and layout. A line is a column if `by_columns`, else a row. */
typedef struct {
    ptrdiff_t height, width;
    enum Type type;
    const void *values;
    bool by_columns;
    /* If it is dense: the entries from one line to the next. */
    ptrdiff_t stride;
    /* If it is sparse: the entries stored, and SciPy's `indices` and `indptr`. */
    ptrdiff_t stored;
    const void *indices, *starts;
    bool long_indices;
} Stored;

/* Without `squares`, `products` gets Aᵀu for the one vector u. With it, there are two vectors:
 * `products` gets Aᵀu and then Aᵀv, and `squares` gets Σᵢ uᵢaᵢⱼ². All must be zero on entry. */
typedef struct {
    const double *vectors;
    double *products, *squares;
} Sums;

/* Copies of some columns, one after another. They are sparse, as in CSC, if `starts` is given. */
typedef struct {
    double *values;
    int32_t *indices;
    ptrdiff_t *starts;
} Gathered;

/* These return 0, BAD_INDEX or NO_MEMORY. */
int column_sums(const Stored *matrix, const Sums *sums);
/* Copies `count` columns. `gathered` is zeroed or holds an earlier result, and must be released
 * even after an error. Of dense columns, the first `kept` are taken to be there already. */
int gather(const Stored *matrix, const ptrdiff_t *columns, ptrdiff_t kept, ptrdiff_t count,
           Gathered *gathered);
void release(Gathered *gathered);

/* active_set.c, descent.c and choice.c */

/* Minimise a quadratic with Hessian G, plus a penalty, over `size` features. */
typedef struct {
    ptrdiff_t size, width;
    /* B, of shape (size, width). It is G itself if `is_gram`, and otherwise the features' columns
     * of A, each as a row. */
    const double *rows;
    bool is_gram;
    /* Unless `is_gram`, G = SBHBᵀS − UUᵀ. B is sparse if `starts` is given. S and H are diagonal:
     * the features' `scales` and the rows' `weights`, or 1 for NULL. U, the `downdate`, has shape
     * (size, n_free), and projects out the free columns. */
    const int32_t *indices;
    const ptrdiff_t *starts;
    const double *scales, *weights, *downdate;
    /* Q, a basis of the free columns of shape (n_free, width), with U = SBHQᵀ and QHQᵀ = I. */
    const double *basis;
    ptrdiff_t n_free;
    /* Weights by rank if `by_rank`, and otherwise by feature. */
    const double *l1, *l2;
    bool by_rank;
    /* The relative gap to be reached. */
    double tol;
} Problem;

/* Coefficients, with Aᵀr and ‖r‖² for r = b − Ax. */
typedef struct {
    double *x, *correlation, squares;
} Point;

/* A call's budget, and what it spent and learnt. Work is counted in floating-point operations at
 * the speed of a large factorization, as in Python's cost model, and never read from a clock. */
typedef struct {
    /* The limits, and the work that the caller would do if it took over with ADMM. */
    ptrdiff_t most_steps;
    double most_work, price;
    /* The tighter tolerance that later calls will go on to, or 0. */
    double last_tol;
    /* What has been spent, the gap reached, and descent's estimate of G's largest eigenvalue. */
    ptrdiff_t steps;
    double work, gap, lipschitz;
    /* Whether it gave up, because the caller's methods are likely to do better. */
    bool is_slow;
    /* How many of `steps` were the active-set method's, the rest being descent's; and how many
     * Newton steps they served. Least squares counts none. */
    ptrdiff_t active_set_steps, newton_steps;
    /* The size of the last set on which descent was slow without a Gram matrix. */
    ptrdiff_t hard_size;
    /* How many features are in the model or near to entering it, and the problem's `width`, which
     * bounds how many of them can be independent. */
    ptrdiff_t candidates, rows;
} Effort;

/* What descent would hand over to. That costs `setup_cost`, and then either the active-set method's
 * work or `caller_cost`. */
typedef struct {
    double setup_cost;
    /* What the active-set method would work on, or NULL if it is not an option. */
    const Problem *active_set_problem;
    double caller_cost;
} Fallback;

/* Whether the active-set method is likely to have room for the model. */
static inline bool suits_active_set(const Effort *effort)
{
    return effort->candidates <= 2 * tuning.MOST_CLUSTERS || effort->rows <= tuning.MOST_CLUSTERS;
}

/* An estimate of its work, which takes the model to end with 0.7 clusters for each candidate. */
static inline double active_set_cost(const Problem *p, const Effort *effort)
{
    double clusters = 0.7 * (effort->candidates < effort->rows ? effort->candidates : effort->rows);
    double products = p->is_gram ? 0 : p->width * (6 * clusters + 2 * p->size);
    return clusters * (5 * clusters * clusters + 150 * p->size + products);
}

/* The work of a fit by ADMM on `size` columns, where each entry of their Gram matrix sums `pairs`
 * products: that matrix, three factors, and 60 iterations of 120 NumPy calls. */
static inline double factor_price(double size, double rows, double pairs)
{
    double side = size < rows ? size : rows;
    return size * side * (pairs + side) + 60 * (120 * tuning.CALL_COST + 16 * size * side);
}

static inline bool is_spent(const Effort *effort)
{
    return effort->steps >= effort->most_steps || effort->work >= effort->most_work;
}

/* A diagonal entry of G. It is kept positive, since the subtraction may leave only rounding. */
static inline double downdated_diagonal(double whole, double downdate)
{
    return whole - downdate > 1e-12 * whole ? whole - downdate : 1e-12 * whole;
}

/* Which features to work on: those in the model, and the strongest of the others whose correlation
 * is above `threshold` times their l1 weight. Of those it takes at most `growth` times the model's
 * size, or `growth` times `least` if that is more. */
typedef struct {
    double threshold, growth, least;
    /* The results: how many it took in all, how many of those it added violate the optimality
     * conditions, and how many it had no room for. */
    ptrdiff_t count, violators, left_out;
} Screening;

/* Improves x, and uses up its correlations. Returns the rounds taken, or NO_MEMORY. */
ptrdiff_t solve_active_set(const Problem *problem, ptrdiff_t most_rounds, double *x,
                           double *correlation);
/* The rest return 0 or NO_MEMORY. Given x, this sets the penalty's value. Given correlations, it
 * sets what they must be divided by for the penalty's conjugate to be zero, and that conjugate. */
int bound_penalty(const Problem *problem, const double *x, const double *correlation, double *value,
                  double *scale, double *conjugate);
/* Sets `chosen` to 1 or 0 for each feature. */
int screen(const Problem *problem, const Point *point, Screening *screening, double *chosen);
int descend(const Problem *problem, Point *point, Fallback fallback, Effort *effort);
/* Improves the point by whichever methods suit. If the caller offers a Gram matrix, at a cost that
 * is not zero, it may return WANTS_GRAM, to be called again on that. */
enum { WANTS_GRAM = 1 };
int minimise(const Problem *problem, Point *point, Effort *effort, double gram_cost);

/* sparse_gram.c */

/* A CSR matrix. Its two index arrays have 64 bits if `long_indices`, and otherwise 32. */
typedef struct {
    ptrdiff_t height, width, stored;
    const double *values;
    const void *columns, *starts;
    bool long_indices;
} SparseRows;

/* Sets `gram`, of shape (width, width) and zero on entry, to AᵀA. Returns 0 or BAD_INDEX. */
int sparse_gram(const SparseRows *matrix, double *gram);

/* Adds left·right[:, first:] to `total`. The columns in each row of `right` must be in order, and
 * both need indices of one size. Returns 0 or BAD_INDEX. */
int sparse_product(const SparseRows *left, const SparseRows *right, ptrdiff_t first, double *total);

/* packed.c and packed_avx2.c */

/* Genotype calls, at two bits each. There are `count` variants of `width` bytes, and a byte's first
 * call is in its lowest two bits. */
typedef struct {
    ptrdiff_t count, width;
    const uint8_t *codes;
} Calls;

/* Each variant's mean over its first `samples` calls, but for the missing ones; 0 if all are. */
void calls_means(const Calls *calls, ptrdiff_t samples, double *means);

/* The first sets `out` to Aᵀv for each of `count` vectors of 4 × width entries. The second adds
 * A·coefs to `out`. A code stands for its entry of `values`, to which a missing call adds its
 * variant's fill. */
void calls_backward(const Calls *calls, const double values[4], const double *fills,
                    const double *vectors, ptrdiff_t count, double *out);
void calls_forward(const Calls *calls, const double values[4], const double *fills,
                   const double *coefs, double *out);

/* Decodes `bytes` bytes of each variant, from `first` on, through that variant's table of four
 * values. `out` is float32 if `single`, and otherwise float64. */
void calls_decode(const Calls *calls, const double *tables, ptrdiff_t first, ptrdiff_t bytes,
                  void *out, bool single);

/* Packs the calls that are kept. Each byte of `kept` has a bit for each of four samples. */
void calls_select(const Calls *calls, const uint8_t *kept, uint8_t *out, ptrdiff_t out_width);

enum { STRIP_BYTES = 32 };

/* Calls of shape (strips, count, STRIP_BYTES), with four values for each variant. */
typedef struct {
    ptrdiff_t strips, count;
    const uint8_t *codes;
    const float *tables;
    /* Of shape (strips, 16, 8): a strip's sample 16·lane + t is at [t, lane]. */
    const float *weights;
} Strips;

/* Whether the processor can run the two that follow. */
bool has_avx2(void);
void decode_avx2(const Calls *calls, const double *tables, ptrdiff_t first, ptrdiff_t bytes,
                        void *out, bool single);
/* out = AᵀWA·vector, in single precision. Returns 0 or NO_MEMORY. */
int normal_product(const Strips *matrix, const double *vector, double *out);
