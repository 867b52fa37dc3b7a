/* The choice among the compiled methods, by the progress that each has made for its work.
 *
 * Descent on the columns goes first. If that is slow they are squared, and descent goes on with
 * cheaper steps. If that is slow too, the active set takes over or, for a large model, the caller.
 * Descent breaks ties, so from a start with large ones the active set goes first, on the columns.
 */

#include <math.h>
#include <string.h>

#include "rows.h"

/* A dense square's cost for each of size² × width. The caller's BLAS does a larger one better. */
#define SQUARE_COST 1.4
enum { MOST_SQUARED = 700 };
/* With this many columns for each row, a set is not squared. */
#define WIDE 1.5
/* So few dense columns, or so cheap a square, are squared at once. */
#define SLIGHT_COST 3e6
enum { FEW_COLUMNS = 24 };
/* So is a set up to this many times as large as one that needed it. */
#define ALIKE 1.2
/* At a tight tolerance the active-set method, which is exact, finishes a model with this few
 * features. With weights by feature it also goes first from such a start. */
enum { FEW_ACTIVE = 48 };
/* With so many features to a cluster, the columns are too alike for descent, which breaks ties. */
enum { LARGE_TIE = 8 };
/* After this many rounds the active set is gaining too slowly. */
enum { MOST_ROUNDS = 250 };

/* Three rows by three, in stretches that stay in the cache. The last rows may be repeated. */
static inline void add_tile(const Problem *p, const double *weighted, ptrdiff_t i, ptrdiff_t j,
                            ptrdiff_t top, ptrdiff_t n, double *gram)
{
    const double *b[3];
    double lanes[3][3][4] = {{{0}}};
    ptrdiff_t t = 0;
    for (int v = 0; v < 3; v++)
        b[v] = p->rows + (j + v < p->size ? j + v : j) * p->width + top;
    for (; t + 4 <= n; t += 4)
        for (int u = 0; u < 3; u++)
            for (int v = 0; v < 3; v++)
                add_four(lanes[u][v], weighted + u * n + t, b[v] + t);
    for (int u = 0; u < 3 && i + u < p->size; u++)
        for (int v = 0; v < 3 && j + v < p->size; v++) {
            double total = (lanes[u][v][0] + lanes[u][v][1]) + (lanes[u][v][2] + lanes[u][v][3]);
            for (ptrdiff_t rest = t; rest < n; rest++)
                total += weighted[u * n + rest] * b[v][rest];
            gram[(i + u) * p->size + j + v] += total;
        }
}

/* The lower triangle of BHBᵀ. */
WIDE_REGISTERS static void square_dense(const Problem *p, double *gram)
{
    enum { STRETCH = 384 };
    double weighted[3 * STRETCH];
    for (ptrdiff_t top = 0; top < p->width; top += STRETCH)
        for (ptrdiff_t i = 0; i < p->size; i += 3) {
            ptrdiff_t n = p->width - top < STRETCH ? p->width - top : STRETCH;
            for (int u = 0; u < 3; u++) {
                const double *row = p->rows + (i + u < p->size ? i + u : i) * p->width + top;
                for (ptrdiff_t t = 0; t < n; t++)
                    weighted[u * n + t] = row[t] * (p->weights ? p->weights[top + t] : 1);
            }
            for (ptrdiff_t j = 0; j <= i; j += 3)
                add_tile(p, weighted, i, j, top, n, gram);
        }
}

/* From √H·Bᵀ, by rows. */
static int square_sparse(const Problem *p, double *gram)
{
    ptrdiff_t stored = p->starts[p->size];
    int64_t *starts = calloc(p->width + 2 + stored, sizeof *starts);
    double *values = malloc((stored + 1) * sizeof *values);
    int result = NO_MEMORY;
    if (starts && values) {
        int64_t *columns = starts + p->width + 2;
        for (ptrdiff_t k = 0; k < stored; k++)
            starts[p->places[k] + 2]++;
        for (ptrdiff_t i = 2; i <= p->width; i++)
            starts[i] += starts[i - 1];
        for (ptrdiff_t j = 0; j < p->size; j++)
            for (ptrdiff_t k = p->starts[j]; k < p->starts[j + 1]; k++) {
                ptrdiff_t row = p->places[k], to = starts[row + 1]++;
                values[to] = p->rows[k] * (p->weights ? sqrt(p->weights[row]) : 1);
                columns[to] = j;
            }
        SparseRows turned = {p->width, p->size, stored, values, columns, starts, true};
        result = sparse_gram(&turned, gram);
    }
    free(starts), free(values);
    return result;
}

/* G, to be freed. NULL if there is no memory. */
static double *square(const Problem *p)
{
    double *gram = calloc(p->size * p->size, sizeof *gram);
    if (!gram || (p->starts && square_sparse(p, gram))) {
        free(gram);
        return NULL;
    }
    if (!p->starts)
        square_dense(p, gram);
    for (ptrdiff_t i = 0; i < p->size; i++)
        for (ptrdiff_t j = 0; j <= i; j++) {
            double *entry = gram + i * p->size + j, less = 0;
            double whole = *entry * scale_of(p, i) * scale_of(p, j);
            for (ptrdiff_t k = 0; k < p->rank; k++)
                less += p->less[i * p->rank + k] * p->less[j * p->rank + k];
            *entry = gram[j * p->size + i] = j < i ? whole - less : diagonal_less(whole, less);
        }
    return gram;
}

static double square_cost(const Problem *p)
{
    double size = p->size, stored = p->starts ? p->starts[p->size] : 0;
    if (p->starts)
        return SPARSE_COST * (stored * (8 + 0.6 * stored / p->width) + 4 * size * size + p->width);
    return SQUARE_COST * size * size * (p->width + 60);
}

/* Whether it has so few rows that the active set has room for any model without l2 weights. */
static bool is_short(const Problem *p)
{
    return p->size > WIDE * p->width && p->width <= tuning.MOST_CLUSTERS;
}

typedef struct {
    ptrdiff_t active, clusters;
} Model;

/* It stops once there are too many for the active set. */
static ptrdiff_t count_magnitudes(const double *x, ptrdiff_t size)
{
    uint64_t seen[CLUSTER_SLOTS] = {0}, key;
    ptrdiff_t count = 0, most = tuning.MOST_CLUSTERS;
    for (ptrdiff_t j = 0; j < size && count <= most; j++) {
        if (x[j] == 0)
            continue;
        memcpy(&key, &(double){fabs(x[j])}, sizeof key);
        uint64_t slot = key * 0x9E3779B97F4A7C15u >> (64 - CLUSTER_BITS);
        while (seen[slot] && seen[slot] != key)
            slot = (slot + 1) % CLUSTER_SLOTS;
        count += !seen[slot], seen[slot] = key;
    }
    return count;
}

static Model count_ties(const Problem *p, const double *x)
{
    ptrdiff_t active = 0;
    for (ptrdiff_t j = 0; j < p->size; j++)
        active += x[j] != 0;
    return (Model){active, p->by_rank && active ? count_magnitudes(x, p->size) : active};
}

/* Each atom is dense, so on long sparse columns it would cost more than they do. */
static bool is_tied(const Problem *p, Model model)
{
    bool are_large = model.clusters <= tuning.FEW_CLUSTERS && LARGE_TIE * model.clusters <= model.active;
    return model.active && are_large && (!p->starts || is_short(p));
}

static void move_to(const Problem *p, Point *point, const double *z, double *image)
{
    memset(image, 0, (p->width + p->rank) * sizeof *image);
    for (ptrdiff_t j = 0; j < p->size; j++)
        if (z[j] != point->x[j])
            add_image(p, j, z[j] - point->x[j], image);
    for (ptrdiff_t j = 0; j < p->size; j++) {
        double change = image_at(p, j, image);
        point->squares -= (z[j] - point->x[j]) * (2 * point->y[j] - change);
        point->x[j] = z[j], point->y[j] -= change;
    }
}

/* Mend the ties that descent has broken, by rounding x to three bits and to 16 octaves. */
static int coarsen(const Problem *p, Point *point)
{
    double *z = malloc((p->size + p->width + p->rank) * sizeof *z), largest = 0;
    if (!z)
        return NO_MEMORY;
    for (ptrdiff_t j = 0; j < p->size; j++)
        largest = fmax(largest, fabs(point->x[j]));
    for (ptrdiff_t j = 0; j < p->size; j++) {
        int exponent;
        double leading = round(8 * frexp(point->x[j], &exponent));
        z[j] = fabs(point->x[j]) > ldexp(largest, -16) ? ldexp(leading, exponent - 3) : 0;
    }
    move_to(p, point, z, z + p->size);
    free(z);
    return 0;
}

/* The active set's turn. Descent then measures where it ended, and goes on if need be. */
static int walk(const Problem *p, Point *point, Effort *effort)
{
    ptrdiff_t size = p->size, left = effort->most_steps - effort->steps;
    double *z = malloc((2 * size + p->width + p->rank) * sizeof *z), *y = z + size;
    if (!z)
        return NO_MEMORY;
    memcpy(z, point->x, size * sizeof *z);
    memcpy(y, point->y, size * sizeof *y);
    ptrdiff_t rounds = walk_active_set(p, left < MOST_ROUNDS ? left : MOST_ROUNDS, z, y);
    move_to(p, point, z, y + size);
    free(z);
    if (rounds < 0)
        return NO_MEMORY;
    effort->steps += rounds, effort->active_set_steps += rounds;
    effort->work += walk_cost(p, effort);
    for (ptrdiff_t j = 0; !p->is_gram && j < size; j++)
        effort->work += (rounds + 3) * row_cost(p, j);
    return descend(p, point, (Price){.otherwise = effort->price}, effort);
}

static bool walks_first(const Problem *p, Model start, ptrdiff_t few)
{
    bool is_near = p->tol < tuning.TIGHT && start.active && start.clusters <= few && !p->starts;
    return is_near || is_tied(p, start);
}

/* After descent has had its turn. */
static bool walks_next(const Problem *p, const Effort *effort)
{
    bool is_small = effort->near <= FEW_ACTIVE && p->tol < tuning.TIGHT;
    return (effort->is_slow ? suits_walk(effort) : is_small) && effort->steps < effort->most_steps;
}

/* For what is squared already, or never will be. */
static int descend_or_walk(const Problem *p, Point *point, Model start, Effort *effort)
{
    if (!walks_first(p, start, p->by_rank ? tuning.FEW_CLUSTERS : FEW_ACTIVE)) {
        if (descend(p, point, (Price){.walked = p, .otherwise = effort->price}, effort) < 0)
            return NO_MEMORY;
        if (!walks_next(p, effort))
            return 0;
    }
    return walk(p, point, effort);
}

static bool was_hard(const Problem *p, const Effort *effort)
{
    return p->size <= ALIKE * effort->hard_size;
}

static int minimise_short(const Problem *p, Point *point, Model start, Effort *effort)
{
    if (was_hard(p, effort)) { /* more columns make no short set easier */
        effort->hard_size = p->size;
    } else if (!walks_first(p, start, tuning.MOST_CLUSTERS)) {
        if (descend(p, point, (Price){.walked = p, .otherwise = effort->price}, effort) < 0)
            return NO_MEMORY;
        if (effort->is_slow)
            effort->hard_size = p->size;
        if (!walks_next(p, effort))
            return 0;
        bool is_broken = p->by_rank && count_ties(p, point->x).clusters > tuning.MOST_CLUSTERS;
        if (is_broken && coarsen(p, point) < 0)
            return NO_MEMORY;
    }
    return walk(p, point, effort);
}

int minimise(const Problem *p, Point *point, Effort *effort, double **kept)
{
    Model start = count_ties(p, point->x);
    effort->rows = p->width, effort->near = start.clusters;
    if (is_short(p))
        return minimise_short(p, point, start, effort);
    if (!kept)
        return descend_or_walk(p, point, start, effort);
    double cost = square_cost(p);
    bool may_square = p->size <= WIDE * p->width && p->size <= MOST_SQUARED;
    bool is_few = p->size <= FEW_COLUMNS && !p->starts;
    bool is_cheap = is_few || cost < (p->starts ? SLIGHT_COST / 5 : SLIGHT_COST);
    Problem plain = {.size = p->size, .width = p->size, .is_gram = true, .l1 = p->l1, .l2 = p->l2,
                     .by_rank = p->by_rank, .tol = p->tol};
    if (!*kept && !(may_square && is_cheap) && is_tied(p, start))
        return walk(p, point, effort);
    if (!*kept && !(may_square && (is_cheap || was_hard(p, effort)))) {
        Price price = {may_square ? cost : 0, may_square ? &plain : NULL, effort->price};
        if (descend(p, point, price, effort) < 0)
            return NO_MEMORY;
        if (!effort->is_slow)
            return 0;
        start = count_ties(p, point->x);
        if (is_tied(p, start))
            return effort->near = start.clusters, walk(p, point, effort);
        if (!may_square)
            return 0;
        effort->hard_size = p->size;
    }
    if (!*kept) {
        if (!(*kept = square(p)))
            return NO_MEMORY;
        effort->work += cost;
    }
    plain.rows = *kept;
    return descend_or_walk(&plain, point, start, effort);
}
