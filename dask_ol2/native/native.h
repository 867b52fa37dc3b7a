/* The compiled routines. They know nothing of Python; module.c checks their arguments. */

#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h> /* defines __GLIBC__ */

#include "tuning.h"

/* Where the loader can choose, a routine is also compiled for wider registers. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDE_REGISTERS __attribute__((flatten, target_clones("avx2", "default")))
#else
#define WIDE_REGISTERS
#endif

enum { NO_MEMORY = -1, BAD_INDEX = -2, UNSUPPORTED = -3 };

/* In a `plan_memory`, which has `memory` and `used`. */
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

/* Four separate sums of products, which can share a register. */
static inline void add_four(double *restrict sums, const double *a, const double *b)
{
#ifdef __GNUC__
    typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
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

/* The ranks before `end` that share the level sum / weight. */
typedef struct {
    double sum, weight;
    ptrdiff_t end;
} Pool;

/* Largest first. No key is negative or NaN. The scratch has n and n + 1 entries. */
void sort_magnitudes(Entry *entries, ptrdiff_t n, Entry *spare, ptrdiff_t *ends);
/* The falling fit to (key − l1) / (rho + l2). Returns how many pools are above zero. */
ptrdiff_t pool_ranks(const Entry *sorted, ptrdiff_t n, const double *l1, const double *l2,
                     double rho, Pool *pools);

/* stored.c */

enum Type { FLOAT64, FLOAT32, INT8, UINT8, INT32, INT64 };

/* A matrix as its owner has it, in lines that are its rows or its columns. */
typedef struct {
    ptrdiff_t height, width;
    enum Type type;
    const void *values;
    bool by_columns;
    /* If it is dense: the entries from one line to the next. */
    ptrdiff_t stride;
    /* If it is sparse: the entries stored, and SciPy's `indices` and `indptr`. */
    ptrdiff_t stored;
    const void *places, *starts;
    bool long_indices;
} Stored;

/* One vector times A. Or, if `squares` is given, two, and the first times A's squares. The results
 * start at zero. */
typedef struct {
    const double *vectors;
    double *products, *squares;
} Sums;

/* Some columns as rows: dense, or else sparse if `starts` is given. */
typedef struct {
    double *values;
    int32_t *places;
    ptrdiff_t *starts;
} Gathered;

/* These return 0, BAD_INDEX or NO_MEMORY. */
int column_sums(const Stored *matrix, const Sums *sums);
/* Into what is zero or was gathered before, and is to be released whatever the result. Dense
 * columns may be shifted, and the first `kept` of them are there already. */
int gather(const Stored *matrix, const ptrdiff_t *columns, ptrdiff_t kept, ptrdiff_t count,
           const double *shift, Gathered *gathered);
void release(Gathered *gathered);

/* active_set.c, descent.c, choice.c, newton.c and whole.c */

/* Minimise a quadratic with curvature G, plus a penalty, over `size` features. */
typedef struct {
    ptrdiff_t size, width;
    /* B, of shape (size, width), which is G itself if `is_gram`. */
    const double *rows;
    bool is_gram;
    /* Otherwise G = SBHBᵀS − UUᵀ. B may be sparse, S and H are diagonal, and U has `rank` columns.
     * Each may be NULL. */
    const int32_t *places;
    const ptrdiff_t *starts;
    const double *scales, *weights, *less;
    /* Q, of shape (rank, width), for which U = SBHQᵀ and QHQᵀ = I. */
    const double *basis;
    ptrdiff_t rank;
    /* Weights by rank if `by_rank`, and otherwise by feature. */
    const double *l1, *l2;
    bool by_rank;
    /* The relative gap to be reached. */
    double tol;
} Problem;

/* With y = Aᵀ(b − Ax), and ‖b − Ax‖². */
typedef struct {
    double *x, *y, squares;
} Point;

/* Work is counted in the operations of admm/quadratic.py. */
typedef struct {
    /* The limits, and what the caller's factor would cost. */
    ptrdiff_t most_steps;
    double most_work, price;
    /* The gap that later calls will go on to, or 0. */
    double last_tol;
    /* What has been spent and reached, and what that taught. */
    ptrdiff_t steps;
    double work, gap, steepness;
    bool is_slow;
    /* How many of `steps` were the active-set method's, the rest being descent's; and how many
     * Newton steps they served. Least squares counts none. */
    ptrdiff_t active_set_steps, newton_steps;
    /* The size of the last set on whose columns descent was slow. */
    ptrdiff_t hard_size;
    /* How many features are in the model or near to it, and the most that can be independent. */
    ptrdiff_t near, rows;
} Effort;

/* What it would cost to stop descending: `first`, and then the active set or `otherwise`. */
typedef struct {
    double first;
    /* What the active set would work on, or NULL. */
    const Problem *walked;
    double otherwise;
} Price;

static inline bool suits_walk(const Effort *effort)
{
    return effort->near <= 2 * tuning.MOST_CLUSTERS || effort->rows <= tuning.MOST_CLUSTERS;
}

static inline double walk_cost(const Problem *p, const Effort *effort)
{
    double atoms = 0.7 * (effort->near < effort->rows ? effort->near : effort->rows);
    double products = p->is_gram ? 0 : p->width * (6 * atoms + 2 * p->size);
    return atoms * (5 * atoms * atoms + 150 * p->size + products);
}

/* Of a fit by ADMM on so many columns, where each entry of their square sums `pairs` products:
 * three factors, and 60 iterations of 120 NumPy calls. */
static inline double factor_price(double size, double rows, double pairs)
{
    double side = size < rows ? size : rows;
    return size * side * (pairs + side) + 60 * (120 * tuning.CALL_COST + 16 * size * side);
}

static inline bool is_spent(const Effort *effort)
{
    return effort->steps >= effort->most_steps || effort->work >= effort->most_work;
}

/* The subtraction may leave only rounding, of either sign. */
static inline double diagonal_less(double whole, double less)
{
    return whole - less > 1e-12 * whole ? whole - less : 1e-12 * whole;
}

enum Loss { SQUARED, LOGISTIC, POISSON };

/* A loss on `width` rows. The weights and the offset may be NULL. `free` is Zᵀ, of `rank` rows. */
typedef struct {
    enum Loss loss;
    const double *y, *weights, *offset, *free;
} Rows;

/* Whether dense columns are so tall, and so far beyond the cache, that BLAS should square them. */
static inline bool suits_blas(enum Loss loss, double rows, double size)
{
    bool samples_pay = loss != SQUARED && rows * size > 1e6 && rows > 100 * size;
    return samples_pay || (rows * size > 3e6 && rows > 6 * size);
}

/* A loss at some scores, once the free coefficients have had a Newton step that gains ½χ. */
typedef struct {
    double *r, loss, chi;
} Slope;

/* The penalty, the relative gap, and what turns such a gap into that of the loss's model. */
typedef struct {
    double value, gap, share;
} Standing;

/* The model's features, and the others whose pull is `nearness` of their weight. Of those, it takes
 * `reach` times as many as the model has, or as `least` if that is more. */
typedef struct {
    double nearness, reach, least;
    /* How many it took, how many of those violate, and how many it had no room for. */
    ptrdiff_t count, violators, left_out;
} Choice;

/* By column but for the last two, and zero on entry but for c. */
typedef struct {
    double *x, *pull, *squares, *mean, *deviation, *scale, *c, *fitted;
    int passes;
} Answer;

/* Improves x, and spoils y. Returns the rounds taken, or NO_MEMORY. */
ptrdiff_t walk_active_set(const Problem *problem, ptrdiff_t most_rounds, double *x, double *y);
/* These return 0 or NO_MEMORY. The first gives the penalty and, if it is wanted, the gap. */
int measure(const Problem *problem, const Point *point, double *value, double *gap);
/* Sets `chosen` to 1 or 0 for each feature. */
int choose(const Problem *problem, const Point *point, Choice *choice, double *chosen);
int descend(const Problem *problem, Point *point, Price price, Effort *effort);
/* `kept` is where it may keep G, which the caller frees. Without it, nothing is squared. */
int minimise(const Problem *problem, Point *point, Effort *effort, double **kept);
/* Improves x and c, and sets `fitted` to Ax. The problem's weights and U are its own to set. */
int fit_set(const Problem *problem, const Rows *rows, double *x, double *c, double *fitted,
            Effort *effort);
/* This sets the point's `squares` to the model's. */
int stand(const Problem *problem, enum Loss loss, Slope slope, Point *point, Standing *standing);
/* These may also return 1, where the data needs more care than they take. */
int slope_at(const Rows *rows, ptrdiff_t count, ptrdiff_t rank, const double *fitted,
             const double *c, Slope *slope);
/* The only free column may be the intercept's. The problem gives the size, penalty and gap. */
int fit_whole(const Stored *matrix, const Rows *rows, Problem *problem, bool has_intercept,
              bool standardize, Answer *answer, Effort *effort);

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

/* calls.c and shuffles.c */

/* Variants, each `width` bytes of four calls, of which the first has the lowest two bits. */
typedef struct {
    ptrdiff_t count, width;
    const uint8_t *codes;
} Calls;

/* Of each variant's first `samples` calls, less the missing ones. Zero if all are missing. */
void calls_means(const Calls *calls, ptrdiff_t samples, double *means);

/* out = Aᵀ·each vector, and out += A·coefs. A vector has 4 × width entries. A code stands for its
 * entry of `values`, to which a missing call adds its variant's fill. */
void calls_backward(const Calls *calls, const double values[4], const double *fills,
                    const double *vectors, ptrdiff_t count, double *out);
void calls_forward(const Calls *calls, const double values[4], const double *fills,
                   const double *coefs, double *out);

/* So many `bytes` of each variant from `first` on, through its own table of four values. */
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
bool has_shuffles(void);
void decode_by_shuffles(const Calls *calls, const double *tables, ptrdiff_t first, ptrdiff_t bytes,
                        void *out, bool single);
/* out = AᵀWA·vector, in single precision. Returns 0 or NO_MEMORY. */
int normal_product(const Strips *matrix, const double *vector, double *out);
