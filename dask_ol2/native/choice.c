/* The choice among the compiled methods, by the progress that each has made for its work.
 *
 * Descent on the columns goes first. If that is slow they are squared, and descent goes on with
 * cheaper steps. If that is slow too, the active set takes over or, for a large model, the caller.
 * Descent breaks ties, so from a start with large ones the active set goes first.
 */

#include <math.h>
#include <string.h>

#include "rows.h"

/* A dense square's cost for each of size² × width. The caller's BLAS does a larger one better. */
#define SQUARE_COST 1.4
enum { MOST_SQUARED = 700 };
/* With this many columns for each row, a root serves in its place, at this cost for each entry. */
#define WIDE 1.5
#define ROOT_COST 40.0
/* So few dense columns, or so cheap a square, are squared at once. */
#define SLIGHT_COST 3e6
enum { FEW_COLUMNS = 24 };
/* So is a set up to this many times as large as one that needed it. */
#define ALIKE 1.2
/* Below this gap, the active set, which is exact, finishes a model with so few features. From a
 * start with so few it goes first, and from one with more if their steps would need sorting. */
#define TIGHT 1e-4
enum { FEW_ACTIVE = 48, FEW_RANKED = 160 };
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

/* The active set's turn. Descent then measures where it ended, and goes on if need be. */
static int walk(const Problem *p, Point *point, Effort *effort)
{
    ptrdiff_t size = p->size, left = effort->most_steps - effort->steps;
    double *z = calloc(2 * size + p->width, sizeof *z), *y = z + size, *image = y + size;
    if (!z)
        return NO_MEMORY;
    memcpy(z, point->x, size * sizeof *z);
    memcpy(y, point->y, size * sizeof *y);
    ptrdiff_t rounds = walk_active_set(p, left < MOST_ROUNDS ? left : MOST_ROUNDS, z, y);
    for (ptrdiff_t j = 0; j < size; j++)
        if (z[j] != point->x[j])
            add_image(p, j, z[j] - point->x[j], image);
    for (ptrdiff_t j = 0; j < size; j++) {
        double change = image_at(p, j, image);
        point->squares -= (z[j] - point->x[j]) * (2 * point->y[j] - change);
        point->x[j] = z[j], point->y[j] -= change;
    }
    free(z);
    effort->steps += rounds > 0 ? rounds : 0, effort->work += walk_cost(p, effort);
    return rounds < 0 ? NO_MEMORY : descend(p, point, (Price){.otherwise = effort->price}, effort);
}

static int descend_or_walk(const Problem *p, Point *point, Effort *effort)
{
    Price price = {.walked = p, .otherwise = effort->price};
    effort->near = 0;
    for (ptrdiff_t j = 0; j < p->size; j++)
        effort->near += point->x[j] != 0;
    if (p->tol < TIGHT && effort->near && effort->near <= (p->by_rank ? FEW_RANKED : FEW_ACTIVE))
        return walk(p, point, effort);
    if (descend(p, point, price, effort) < 0)
        return NO_MEMORY;
    bool is_small = effort->near <= FEW_ACTIVE && p->tol < TIGHT;
    bool wanted = effort->is_slow ? suits_walk(effort) : is_small;
    return wanted && effort->steps < effort->most_steps ? walk(p, point, effort) : 0;
}

/* Whether x has few tie clusters, and large ones. */
static bool is_tied(const Problem *p, const double *x)
{
    double levels[FEW_RANKED];
    ptrdiff_t clusters = 0, active = 0;
    for (ptrdiff_t j = 0; j < p->size; j++)
        active += x[j] != 0;
    ptrdiff_t most = active / LARGE_TIE < FEW_RANKED ? active / LARGE_TIE : FEW_RANKED;
    for (ptrdiff_t j = 0; j < p->size; j++) {
        ptrdiff_t k = 0;
        while (x[j] != 0 && k < clusters && levels[k] != fabs(x[j]))
            k++;
        if (x[j] == 0 || k < clusters)
            continue;
        if (clusters == most)
            return false;
        levels[clusters++] = fabs(x[j]);
    }
    return active > 0;
}

/* √H times the scaled rows, with Z taken out. Its own square is G. To be freed. */
WIDE_REGISTERS static double *root(const Problem *p)
{
    double *rows = calloc((p->size + 1) * p->width, sizeof *rows), *roots;
    if (!rows)
        return NULL;
    roots = rows + p->size * p->width;
    for (ptrdiff_t i = 0; i < p->width; i++)
        roots[i] = p->weights ? sqrt(p->weights[i]) : 1;
    for (ptrdiff_t j = 0; j < p->size; j++) {
        double *row = rows + j * p->width;
        add_row(p, j, 1, roots, row);
        for (ptrdiff_t k = 0; k < p->rank; k++)
            for (ptrdiff_t i = 0; i < p->width; i++)
                row[i] -= p->less[j * p->rank + k] * p->basis[k * p->width + i] * roots[i];
    }
    return rows;
}

int minimise(const Problem *p, Point *point, Effort *effort, double **kept)
{
    effort->rows = p->width;
    bool has_ties = p->by_rank && is_tied(p, point->x);
    if (!kept)
        return (has_ties || effort->squared_size ? walk : descend_or_walk)(p, point, effort);
    bool is_wide = p->size > WIDE * p->width;
    double cost = is_wide ? ROOT_COST * p->size * p->width : square_cost(p);
    bool may_square = is_wide ? p->width <= MOST_ATOMS : p->size <= MOST_SQUARED;
    bool is_few = p->size <= FEW_COLUMNS && !p->starts;
    bool is_cheap = is_few || cost < (p->starts ? SLIGHT_COST / 5 : SLIGHT_COST);
    bool was_slow = p->size <= ALIKE * effort->squared_size;
    Problem plain = {.size = p->size, .width = is_wide ? p->width : p->size, .is_gram = !is_wide,
                     .l1 = p->l1, .l2 = p->l2, .by_rank = p->by_rank, .tol = p->tol};
    if (!*kept && !(may_square && (is_cheap || was_slow || has_ties))) {
        Price price = {may_square ? cost : 0, may_square ? &plain : NULL, effort->price};
        if (descend(p, point, price, effort) < 0)
            return NO_MEMORY;
        if (!(effort->is_slow && may_square))
            return 0;
        effort->squared_size = p->size, was_slow = true;
    }
    if (!*kept) {
        if (!(*kept = is_wide ? root(p) : square(p)))
            return NO_MEMORY;
        effort->work += cost;
    }
    if (is_wide && was_slow) /* more columns make no wide set easier */
        effort->squared_size = p->size;
    plain.rows = *kept;
    return (has_ties || (is_wide && was_slow) ? walk : descend_or_walk)(&plain, point, effort);
}
