/* The choice among the compiled methods, by the progress that each has made for its work.
 *
 * Descent on the columns goes first. If that is slow the caller forms their Gram matrix, and
 * descent goes on with cheaper steps. If that is slow too, the active-set method takes over or, for
 * a large model, the caller. Descent breaks ties, so from a start with large tie clusters the
 * active-set method goes first, on the columns.
 */

#include <math.h>
#include <string.h>

#include "rows.h"

/* A short set that is up to this many times as large as one that was hard is hard too. */
#define ALIKE 1.2
/* At a tight tolerance the active-set method, which is exact, finishes a model with this few
 * features. With weights by feature it also goes first from such a start. */
enum { FEW_ACTIVE = 48 };
/* With this many features to a cluster on average, the columns are too alike for descent. */
enum { LARGE_TIE = 8 };
/* After this many rounds the active-set method is gaining too slowly. */
enum { MOST_ROUNDS = 250 };

/* Whether the problem is wide, and has so few rows that the active-set method has room for any
 * model without l2 weights. */
static bool is_short(const Problem *p)
{
    return p->size > WIDE * p->width && p->width <= tuning.MOST_CLUSTERS;
}

typedef struct {
    ptrdiff_t active, clusters;
} Model;

/* How many distinct magnitudes x has besides zero. It stops counting once past MOST_CLUSTERS. */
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

/* Whether the model's ties are large enough to favour the active-set method. That keeps a dense
 * vector for each cluster, which would cost more than long sparse columns do. */
static bool is_tied(const Problem *p, Model model)
{
    bool are_few = model.clusters <= tuning.FEW_CLUSTERS;
    bool are_large = LARGE_TIE * model.clusters <= model.active;
    return model.active && are_few && are_large && (!p->starts || is_short(p));
}

static void move_to(const Problem *p, Point *point, const double *z, double *image)
{
    memset(image, 0, (p->width + p->n_free) * sizeof *image);
    for (ptrdiff_t j = 0; j < p->size; j++)
        if (z[j] != point->x[j])
            add_image(p, j, z[j] - point->x[j], image);
    for (ptrdiff_t j = 0; j < p->size; j++) {
        double change = image_at(p, j, image);
        point->squares -= (z[j] - point->x[j]) * (2 * point->correlation[j] - change);
        point->x[j] = z[j], point->correlation[j] -= change;
    }
}

/* Restore the ties that descent has broken, by rounding x to three significant bits, and to zero
 * below 2⁻¹⁶ of the largest. That leaves few enough clusters for the active-set method. */
static int coarsen(const Problem *p, Point *point)
{
    double *z = malloc((p->size + p->width + p->n_free) * sizeof *z), largest = 0;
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

/* Descent then measures the gap where the active-set method ended, and goes on if need be. */
static int run_active_set(const Problem *p, Point *point, Effort *effort)
{
    ptrdiff_t size = p->size, left = effort->most_steps - effort->steps;
    double *z = malloc((2 * size + p->width + p->n_free) * sizeof *z), *correlation = z + size;
    if (!z)
        return NO_MEMORY;
    memcpy(z, point->x, size * sizeof *z);
    memcpy(correlation, point->correlation, size * sizeof *correlation);
    ptrdiff_t rounds = solve_active_set(p, left < MOST_ROUNDS ? left : MOST_ROUNDS, z, correlation);
    move_to(p, point, z, correlation + size);
    free(z);
    if (rounds < 0)
        return NO_MEMORY;
    effort->steps += rounds, effort->active_set_steps += rounds;
    effort->work += active_set_cost(p, effort);
    for (ptrdiff_t j = 0; !p->is_gram && j < size; j++)
        effort->work += (rounds + 3) * row_cost(p, j);
    return descend(p, point, (Fallback){.caller_cost = effort->price}, effort);
}

static bool active_set_goes_first(const Problem *p, Model start, ptrdiff_t few)
{
    bool is_near = p->tol < tuning.TIGHT && start.active && start.clusters <= few && !p->starts;
    return is_near || is_tied(p, start);
}

/* After descent: whether the active-set method should take over from it, or finish exactly. */
static bool active_set_goes_next(const Problem *p, const Effort *effort)
{
    bool is_small = effort->candidates <= FEW_ACTIVE && p->tol < tuning.TIGHT;
    bool is_wanted = effort->is_slow ? suits_active_set(effort) : is_small;
    return is_wanted && effort->steps < effort->most_steps;
}

/* Forms no Gram matrix: the problem is one already, or is to stay on its columns. */
static int minimise_as_given(const Problem *p, Point *point, Model start, Effort *effort)
{
    if (!active_set_goes_first(p, start, p->by_rank ? tuning.FEW_CLUSTERS : FEW_ACTIVE)) {
        Fallback fallback = {.active_set_problem = p, .caller_cost = effort->price};
        if (descend(p, point, fallback, effort) < 0)
            return NO_MEMORY;
        if (!active_set_goes_next(p, effort))
            return 0;
    }
    return run_active_set(p, point, effort);
}

static bool was_hard(const Problem *p, const Effort *effort)
{
    return p->size <= ALIKE * effort->hard_size;
}

static int minimise_short(const Problem *p, Point *point, Model start, Effort *effort)
{
    if (was_hard(p, effort)) { /* a short set is no easier with more columns */
        effort->hard_size = p->size;
    } else if (!active_set_goes_first(p, start, tuning.MOST_CLUSTERS)) {
        Fallback fallback = {.active_set_problem = p, .caller_cost = effort->price};
        if (descend(p, point, fallback, effort) < 0)
            return NO_MEMORY;
        if (effort->is_slow)
            effort->hard_size = p->size;
        if (!active_set_goes_next(p, effort))
            return 0;
        bool is_broken = p->by_rank && count_ties(p, point->x).clusters > tuning.MOST_CLUSTERS;
        if (is_broken && coarsen(p, point) < 0)
            return NO_MEMORY;
    }
    return run_active_set(p, point, effort);
}

int minimise(const Problem *p, Point *point, Effort *effort, double gram_cost)
{
    Model start = count_ties(p, point->x);
    effort->rows = p->width, effort->candidates = start.clusters;
    if (is_short(p))
        return minimise_short(p, point, start, effort);
    if (!gram_cost)
        return minimise_as_given(p, point, start, effort);
    if (is_tied(p, start))
        return run_active_set(p, point, effort);
    Problem on_gram = {.size = p->size, .width = p->size, .is_gram = true};
    if (descend(p, point, (Fallback){gram_cost, &on_gram, effort->price}, effort) < 0)
        return NO_MEMORY;
    if (!effort->is_slow)
        return 0;
    start = count_ties(p, point->x);
    if (is_tied(p, start))
        return effort->candidates = start.clusters, run_active_set(p, point, effort);
    return WANTS_GRAM;
}
