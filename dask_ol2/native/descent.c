/* First-order methods, which need no factor. They run in stages, each on the features that are in
 * the model or near to entering it.
 *
 * With weights by rank they are proximal gradient steps with momentum, as in solvers/stepper.py.
 * With weights by feature they are sweeps of coordinate descent, with Anderson extrapolation. The
 * gap here makes no allowance for rounding, so the caller certifies the result itself.
 */

#include <math.h>
#include <string.h>

#include "rows.h"

/* The work for each feature, apart from its products: in a proximal step, and in a sweep. */
#define RANKED_COST 1000.0
#define SWEPT_COST 400.0
/* A product in single precision costs this share of an exact one. */
#define SINGLE_SHARE 0.5
/* A feature that enters sets the gap back for a while. So the recent rate of convergence counts as
 * at least this share of the mean rate. */
#define LEAST_RATE 0.3
/* A feature takes part in a stage if its correlation is this share of its l1 weight. */
#define STAGE_THRESHOLD 0.9
/* A stage cuts the gap by ROUGH_CUT while it is above ROUGH_GAP, and after that by FINE_CUT. Short
 * stages admit features sooner, but each ends with a product with all the features. */
#define ROUGH_CUT 0.1
#define ROUGH_GAP 1e-2
#define FINE_CUT 1e-3
/* A stage may add this many features, however small the model. */
enum { LEAST_ADDED = 30 };
/* The gap is measured after this many proximal steps, or this many sweeps. Measuring more often
 * ends a stage sooner, but costs about as much as a step. */
enum { CHECK_EVERY = 4, SWEEPS = 5 };

/* A point and its weights, on all the features or on those of a stage. */
typedef struct {
    ptrdiff_t count;
    double *x, *correlation, squares;
    const double *l1, *l2;
} Part;

typedef struct {
    const Problem *p;
    Effort *effort;
    Fallback fallback;
    /* The work and the gap at the start, the least gap since, and two marks from which the recent
     * rate is measured. Both marks move on whenever the work has doubled. */
    double first_work, first_gap, least_gap;
    struct {
        double work, gap;
    } earlier, later;
    ptrdiff_t last_step;
    Part whole, part;
    /* Which features the part has, their correlations when the stage began, and their weights. */
    ptrdiff_t *features;
    double *first_correlation, *own_l1, *own_l2;
    /* The image (see rows.h) of all that the stage has moved. */
    double *image;
    ptrdiff_t image_size;
    /* G's diagonal. An entry is −1 until it is needed. */
    double *diagonal;
    /* Scratch: SWEEPS + 1 vectors of each kind. */
    double *points, *images;
    Entry *entries, *spare;
    ptrdiff_t *ends;
    Pool *pools;
    /* Proximal steps multiply by this, if it has memory. A stage still ends on the exact G. */
    Singles singles;
} Descent;

static inline void add_move(Descent *d, ptrdiff_t j, double move, double *image)
{
    add_image(d->p, j, move, image);
    d->effort->work += row_cost(d->p, j);
}

static inline double change_at(Descent *d, ptrdiff_t j, const double *image)
{
    d->effort->work += d->p->is_gram ? 0 : row_cost(d->p, j);
    return image_at(d->p, j, image);
}

static double diagonal_of(Descent *d, ptrdiff_t j)
{
    const Problem *p = d->p;
    const double *h = p->weights, *row = p->starts ? NULL : p->rows + j * p->width;
    double total = 0, downdate = 0, *weighted = d->images;
    if (p->is_gram)
        return row[j];
    if (p->starts) {
        for (ptrdiff_t k = p->starts[j]; k < p->starts[j + 1]; k++)
            total += p->rows[k] * p->rows[k] * (h ? h[p->indices[k]] : 1);
    } else {
        for (ptrdiff_t i = 0; h && i < p->width; i++)
            weighted[i] = row[i] * h[i];
        total = dot(row, h ? weighted : row, p->width);
    }
    for (ptrdiff_t k = 0; k < p->n_free; k++)
        downdate += p->downdate[j * p->n_free + k] * p->downdate[j * p->n_free + k];
    return downdated_diagonal(total * scale_of(p, j) * scale_of(p, j), downdate);
}

/* List the magnitudes above `least`, largest first. Returns how many there are. */
static ptrdiff_t rank_above(Descent *d, const double *values, ptrdiff_t n, double least)
{
    ptrdiff_t count = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        d->entries[count] = (Entry){fabs(values[i]), i};
        count += fabs(values[i]) > least;
    }
    sort_magnitudes(d->entries, count, d->spare, d->ends);
    return count;
}

static double penalty_of(Descent *d, const Part *part, const double *x)
{
    double penalty = 0;
    ptrdiff_t count = d->p->by_rank ? rank_above(d, x, part->count, 0) : part->count;
    for (ptrdiff_t t = 0; t < count; t++) {
        double size = d->p->by_rank ? d->entries[t].key : fabs(x[t]);
        penalty += size * (part->l1[t] + 0.5 * part->l2[t] * size);
    }
    return penalty;
}

/* The two dual points: the residual over `scale`, at which the penalty's conjugate is zero, and the
 * residual itself, at which it is `conjugate`. */
static void find_duals(Descent *d, const Part *part, double *scale_found, double *conjugate_found)
{
    const double *l1 = part->l1, *l2 = part->l2;
    double scale = 1, conjugate = 0;
    if (d->p->by_rank && part->count) {
        ptrdiff_t count = rank_above(d, part->correlation, part->count, l1[part->count - 1]);
        double correlations = 0, weights = 0;
        for (ptrdiff_t t = 0; t < count; t++)
            if ((correlations += d->entries[t].key) > scale * (weights += l1[t]))
                scale = correlations / weights;
        if (count && !(l2[count - 1] > 0))
            conjugate = INFINITY;
        else
            for (ptrdiff_t k = pool_ranks(d->entries, count, l1, l2, 0, d->pools); k--;)
                conjugate += 0.5 * d->pools[k].sum * d->pools[k].sum / d->pools[k].weight;
    } else {
        for (ptrdiff_t i = 0; i < part->count; i++) {
            double correlation = fabs(part->correlation[i]), excess = correlation - l1[i];
            if (excess > 0) {
                scale = correlation > scale * l1[i] ? correlation / l1[i] : scale;
                conjugate += 0.5 * excess * excess / l2[i];
            }
        }
    }
    *scale_found = scale, *conjugate_found = conjugate;
}

/* The gap, by the better of those. */
static double gap_of(Descent *d, const Part *part)
{
    double penalty = penalty_of(d, part, part->x), scale, conjugate;
    find_duals(d, part, &scale, &conjugate);
    double loss = 0.5 * fmax(part->squares, 0);
    double aligned = dot(part->x, part->correlation, part->count);
    double scaled = loss * (1 - 1 / scale) * (1 - 1 / scale) - aligned / scale;
    double objective = loss + penalty;
    return objective == 0 ? 0 : (penalty + fmin(scaled, conjugate - aligned)) / objective;
}

/* Whether, at the recent rate, reaching `tol` would take more work than `price`. */
static bool costs_more_than(const Descent *d, double tol, double price)
{
    double work = d->effort->work - d->first_work;
    double recent = log(d->earlier.gap / d->least_gap) / (work - d->earlier.work);
    double rate = fmax(recent, LEAST_RATE * log(d->first_gap / d->least_gap) / work);
    bool is_far = log(d->least_gap / tol) > price * rate;
    return work > tuning.TRIAL * price && (is_far || work > tuning.PATIENCE * price);
}

static bool is_slow(Descent *d, double gap)
{
    Effort *effort = d->effort;
    Fallback fallback = d->fallback;
    double tol = d->p->tol, last_tol = effort->last_tol > 0 ? effort->last_tol : tol;
    d->least_gap = fmin(d->least_gap, gap);
    if (effort->work - d->first_work > 2 * d->later.work) {
        d->earlier = d->later;
        d->later.work = effort->work - d->first_work, d->later.gap = d->least_gap;
    }
    effort->is_slow = false;
    if (fallback.active_set_problem && suits_active_set(effort)) {
        double cost = active_set_cost(fallback.active_set_problem, effort);
        effort->is_slow = costs_more_than(d, tol, fallback.setup_cost + cost);
    }
    effort->is_slow |= costs_more_than(d, last_tol, fallback.setup_cost + fallback.caller_cost);
    return effort->is_slow |= effort->steps >= d->last_step;
}

static bool ends_stage(Descent *d, double goal)
{
    double gap = gap_of(d, &d->part);
    return !(gap > goal) || is_slow(d, gap);
}

/* Overwrite ρv with the prox of v. */
static void ranked_prox(Descent *d, double *v, double rho, double *signs)
{
    const Part *part = &d->part;
    ptrdiff_t count = rank_above(d, v, part->count, part->l1[part->count - 1]), t = 0;
    ptrdiff_t pools = pool_ranks(d->entries, count, part->l1, part->l2, rho, d->pools);
    memcpy(signs, v, part->count * sizeof *v);
    memset(v, 0, part->count * sizeof *v);
    for (const Pool *pool = d->pools; pool < d->pools + pools; pool++)
        for (double level = pool->sum / pool->weight; t < pool->end; t++)
            v[d->entries[t].index] = copysign(level, signs[d->entries[t].index]);
}

/* Overwrites the moves of the part's features with the changes that they make to Gx. */
static void multiply(Descent *d, double *moves)
{
    const Problem *p = d->p;
    ptrdiff_t n = d->part.count;
    if (d->singles.memory) {
        d->effort->work += SINGLE_SHARE * (2 - p->is_gram) * n * row_cost(p, 0);
        multiply_singles(&d->singles, d->features, moves, n);
        return;
    }
    double *image = memset(d->images, 0, d->image_size * sizeof *image);
    for (ptrdiff_t i = 0; i < n; i++)
        if (moves[i] != 0)
            add_move(d, d->features[i], moves[i], image);
    for (ptrdiff_t i = n; i--;) /* the last rows are still in the cache */
        moves[i] = change_at(d, d->features[i], image);
}

/* Proximal gradient steps from `ahead`, which is x plus its whole last move. That momentum is
 * dropped when a step turns against it. A step's length is 1 / lipschitz, found by backtracking. */
static void run_momentum(Descent *d, double goal)
{
    Part *part = &d->part;
    ptrdiff_t n = part->count, size = d->p->size;
    double *x = part->x, *correlation = part->correlation;
    double *ahead = d->points, *correlation_ahead = ahead + size;
    double *z = correlation_ahead + size, *change = z + size;
    memcpy(ahead, x, n * sizeof *x);
    memcpy(correlation_ahead, correlation, n * sizeof *correlation);
    if (!(d->effort->lipschitz > 0))
        d->effort->lipschitz = diagonal_of(d, d->features[0]) + diagonal_of(d, d->features[n - 1]);
    if (!(d->effort->lipschitz > 0))
        d->effort->lipschitz = 1;
    for (ptrdiff_t taken = 0; !is_spent(d->effort);) {
        double lipschitz = d->effort->lipschitz, length = 0, curvature = 0, alignment = 0;
        d->effort->steps++, d->effort->work += RANKED_COST * n;
        for (ptrdiff_t i = 0; i < n; i++)
            z[i] = lipschitz * ahead[i] + correlation_ahead[i];
        ranked_prox(d, z, lipschitz, change);
        for (ptrdiff_t i = 0; i < n; i++)
            change[i] = z[i] - x[i];
        multiply(d, change);
        for (ptrdiff_t i = 0; i < n; i++) {
            double step = z[i] - ahead[i];
            length += step * step;
            curvature += step * (correlation_ahead[i] - correlation[i] + change[i]);
            alignment += step * (z[i] - x[i]);
        }
        if (curvature > tuning.OVERSTEP * lipschitz * length) {
            d->effort->lipschitz = tuning.RETRY_MARGIN * curvature / length;
            continue;
        }
        for (ptrdiff_t i = 0; i < n; i++) {
            double move = z[i] - x[i];
            part->squares -= move * (2 * correlation[i] - change[i]);
            x[i] = z[i], correlation[i] -= change[i];
            ahead[i] = alignment > 0 ? x[i] + move : x[i];
            correlation_ahead[i] = alignment > 0 ? correlation[i] - change[i] : correlation[i];
        }
        if (!(length > 0))
            break;
        d->effort->lipschitz = fmax(tuning.EASING * lipschitz, curvature / length);
        if (++taken % CHECK_EVERY == 0 && ends_stage(d, goal))
            break;
    }
    for (ptrdiff_t i = 0; i < n; i++)
        if (x[i] != d->whole.x[d->features[i]])
            add_move(d, d->features[i], x[i] - d->whole.x[d->features[i]], d->image);
}

/* One sweep of coordinate descent. Returns the largest violation of the optimality conditions that
 * it corrected, as a share of that feature's l1 weight. */
static double sweep(Descent *d)
{
    Part *part = &d->part;
    double worst = 0;
    d->effort->steps++, d->effort->work += SWEPT_COST * part->count;
    for (ptrdiff_t i = 0; i < part->count; i++) {
        ptrdiff_t j = d->features[i];
        double correlation = d->first_correlation[i] - change_at(d, j, d->image);
        double own = d->diagonal[j];
        double v = own * part->x[i] + correlation, excess = fabs(v) - part->l1[i];
        double z = excess > 0 && own > 0 ? copysign(excess, v) / (own + part->l2[i]) : 0;
        double move = z - part->x[i];
        if (move == 0)
            continue;
        add_move(d, j, move, d->image);
        part->x[i] = z;
        part->squares -= move * (2 * correlation - own * move);
        if (fabs(move) * own > worst * part->l1[i])
            worst = fabs(move) * own / part->l1[i];
    }
    return worst;
}

/* Anderson's weights: the shares, summing to 1, that give the shortest mixture of the last sweeps'
 * moves. False if they are not finite. */
static bool find_shares(Descent *d, double shares[SWEEPS])
{
    double lower[SWEEPS][SWEEPS], total = 0;
    for (int a = 0; a < SWEEPS; a++) {
        for (int b = 0; b <= a; b++) {
            const double *first = d->points + a * d->p->size, *second = d->points + b * d->p->size;
            double rest = dot(first, second, d->part.count) * (a == b ? 1 + 1e-10 : 1);
            rest -= dot(lower[a], lower[b], b);
            lower[a][b] = a == b ? sqrt(rest) : rest / lower[b][b];
        }
        shares[a] = (1 - dot(lower[a], shares, a)) / lower[a][a];
    }
    for (int a = SWEEPS; a--; total += shares[a]) {
        for (int b = a + 1; b < SWEEPS; b++)
            shares[a] -= lower[b][a] * shares[b];
        shares[a] /= lower[a][a];
    }
    for (int a = 0; a < SWEEPS; a++)
        shares[a] /= total;
    return isfinite(dot(shares, shares, SWEEPS));
}

static void find_correlations(Descent *d, const double *image, double *correlation)
{
    for (ptrdiff_t i = d->part.count; i--;)
        correlation[i] = d->first_correlation[i] - change_at(d, d->features[i], image);
}

/* Move to Anderson's extrapolation of the last sweeps, with no sign changed, and find the
 * correlations there. False, with x left as it was, if the objective would rise. */
static bool extrapolate(Descent *d)
{
    Part *part = &d->part;
    ptrdiff_t n = part->count, size = d->p->size;
    double shares[SWEEPS], *z = d->points + SWEEPS * size, earlier = 0;
    double *image = d->images + SWEEPS * d->image_size, *correlation = d->points;
    if (!find_shares(d, shares))
        return false;
    memcpy(z, part->x, n * sizeof *z);
    memset(image, 0, d->image_size * sizeof *image);
    for (int a = 0; a < SWEEPS; earlier += shares[a++]) {
        add_scaled(z, -earlier, d->points + a * size, n);
        add_scaled(image, shares[a], d->images + a * d->image_size, d->image_size);
    }
    for (ptrdiff_t i = 0; i < n; i++)
        if (z[i] != 0 && !(z[i] * part->x[i] > 0)) {
            add_move(d, d->features[i], -z[i], image);
            z[i] = 0;
        }
    find_correlations(d, image, correlation);
    double squares = d->whole.squares;
    for (ptrdiff_t i = 0; i < n; i++)
        squares -= (z[i] - d->whole.x[d->features[i]]) * (d->first_correlation[i] + correlation[i]);
    double rise = 0.5 * (squares - part->squares);
    if (!(rise + penalty_of(d, part, z) - penalty_of(d, part, part->x) <= 1e-15 * squares))
        return false;
    part->squares = squares;
    memcpy(part->x, z, n * sizeof *z);
    memcpy(part->correlation, correlation, n * sizeof *correlation);
    memcpy(d->image, image, d->image_size * sizeof *image);
    return true;
}

static void run_sweeps(Descent *d, double goal)
{
    Part *part = &d->part;
    for (ptrdiff_t i = 0; i < part->count; i++)
        if (d->diagonal[d->features[i]] < 0)
            d->diagonal[d->features[i]] = diagonal_of(d, d->features[i]);
    for (int a = 0; !is_spent(d->effort); a = (a + 1) % SWEEPS) {
        double *move = d->points + a * d->p->size;
        memcpy(move, part->x, part->count * sizeof *move);
        double worst = sweep(d);
        if (!(worst > goal))
            return;
        for (ptrdiff_t i = 0; i < part->count; i++)
            move[i] = part->x[i] - move[i];
        memcpy(d->images + a * d->image_size, d->image, d->image_size * sizeof(double));
        if (a == SWEEPS - 1) {
            if (!extrapolate(d))
                find_correlations(d, d->image, part->correlation);
            if (ends_stage(d, goal))
                return;
        }
    }
}

/* See `Screening`. `chosen` ends as 1 or 0 for each feature, and is scratch before that. */
static void mark_candidates(Descent *d, Screening *screening, double *chosen)
{
    const Part *whole = &d->whole;
    ptrdiff_t size = whole->count, active = 0, candidates;
    bool by_rank = d->p->by_rank;
    for (ptrdiff_t j = 0; j < size; j++) {
        active += whole->x[j] != 0;
        chosen[j] = whole->x[j] != 0 ? 0 : whole->correlation[j] / (by_rank ? 1 : whole->l1[j]);
    }
    const double *l1 = whole->l1 + active;
    double threshold = screening->threshold;
    candidates = rank_above(d, chosen, size, threshold * (by_rank ? whole->l1[size - 1] : 1));
    while (by_rank && candidates
           && d->entries[candidates - 1].key <= threshold * l1[candidates - 1])
        candidates--;
    double room = screening->growth * fmax(screening->least, active);
    ptrdiff_t taken = (ptrdiff_t)fmin(candidates, room);
    for (ptrdiff_t j = 0; j < size; j++)
        chosen[j] = whole->x[j] != 0;
    screening->count = active + taken, screening->left_out = candidates - taken;
    screening->violators = 0;
    for (ptrdiff_t t = 0; t < taken; t++) {
        chosen[d->entries[t].index] = 1;
        screening->violators += d->entries[t].key > (by_rank ? l1[t] : 1);
    }
}

static void begin_stage(Descent *d, double growth)
{
    const Part *whole = &d->whole;
    Part *part = &d->part;
    ptrdiff_t size = whole->count, count = 0;
    bool by_rank = d->p->by_rank;
    Screening screening = {STAGE_THRESHOLD, growth, LEAST_ADDED};
    mark_candidates(d, &screening, d->points);
    d->effort->candidates = screening.count + screening.left_out;
    for (ptrdiff_t j = 0; j < size; j++)
        if (d->points[j] != 0) {
            d->features[count] = j;
            d->own_l1[count] = whole->l1[by_rank ? count : j];
            d->own_l2[count] = whole->l2[by_rank ? count : j];
            part->x[count] = whole->x[j];
            part->correlation[count] = d->first_correlation[count] = whole->correlation[j];
            count++;
        }
    part->count = count, part->squares = whole->squares;
    memset(d->image, 0, d->image_size * sizeof(double));
}

static void end_stage(Descent *d)
{
    Part *whole = &d->whole;
    for (ptrdiff_t j = whole->count; j--;)
        whole->correlation[j] -= change_at(d, j, d->image);
    for (ptrdiff_t i = 0; i < d->part.count; i++) {
        ptrdiff_t j = d->features[i];
        double sum = d->first_correlation[i] + whole->correlation[j];
        whole->squares -= (d->part.x[i] - whole->x[j]) * sum, whole->x[j] = d->part.x[i];
    }
    d->effort->work += SWEPT_COST * whole->count;
}

WIDE_REGISTERS static void run_stages(Descent *d)
{
    Effort *effort = d->effort;
    double tol = d->p->tol, growth = 1;
    d->first_gap = d->later.gap = d->least_gap = effort->gap = gap_of(d, &d->whole);
    while (effort->gap > tol && !is_spent(effort) && !effort->is_slow) {
        double before = effort->gap;
        double goal = fmax(0.9 * tol, before * (before > ROUGH_GAP ? ROUGH_CUT : FINE_CUT));
        begin_stage(d, growth);
        if (!d->part.count)
            break;
        if (d->p->by_rank)
            run_momentum(d, goal);
        else
            run_sweeps(d, goal);
        end_stage(d);
        d->least_gap = effort->gap = gap_of(d, &d->whole);
        growth *= effort->gap > 0.9 * before ? 2 : 1;
        effort->is_slow = effort->is_slow || is_slow(d, effort->gap);
    }
    effort->is_slow = !(effort->gap <= tol) && (effort->is_slow || !is_spent(effort));
    if (effort->gap <= tol) {
        effort->candidates = 0;
        for (ptrdiff_t j = 0; j < d->whole.count; j++)
            effort->candidates += d->whole.x[j] != 0;
    }
}

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Descent *d, char *memory)
{
    size_t size = d->p->size, used = 0;
    TAKE(d->features, size), TAKE(d->first_correlation, size);
    TAKE(d->own_l1, size), TAKE(d->own_l2, size);
    TAKE(d->part.x, size), TAKE(d->part.correlation, size), TAKE(d->diagonal, size);
    TAKE(d->image, d->image_size), TAKE(d->images, (SWEEPS + 1) * d->image_size);
    TAKE(d->points, (SWEEPS + 1) * size), TAKE(d->entries, size), TAKE(d->spare, size);
    TAKE(d->ends, size + 1), TAKE(d->pools, size);
    return used;
}

/* Returns the memory that it took, for the caller to free, or NULL. */
static char *open_descent(Descent *d, const Problem *p, const Point *point)
{
    *d = (Descent){.p = p, .image_size = p->width + p->n_free};
    char *memory = malloc(plan_memory(d, NULL));
    plan_memory(d, memory);
    d->whole = (Part){p->size, point->x, point->correlation, point->squares, p->l1, p->l2};
    d->part.l1 = d->own_l1, d->part.l2 = d->own_l2;
    return memory;
}

int bound_penalty(const Problem *p, const double *x, const double *correlation, double *value,
                  double *scale, double *conjugate)
{
    Descent d = {.p = p};
    char *memory = p->by_rank ? open_descent(&d, p, &(Point){0}) : NULL; /* to sort in */
    Part whole = {p->size, NULL, (double *)correlation, 0, p->l1, p->l2};
    if (p->by_rank && !memory)
        return NO_MEMORY;
    if (x)
        *value = penalty_of(&d, &whole, x);
    if (correlation)
        find_duals(&d, &whole, scale, conjugate);
    free(memory);
    return 0;
}

int screen(const Problem *p, const Point *point, Screening *screening, double *chosen)
{
    Descent d;
    char *memory = open_descent(&d, p, point);
    if (!memory)
        return NO_MEMORY;
    mark_candidates(&d, screening, chosen);
    free(memory);
    return 0;
}

int descend(const Problem *p, Point *point, Fallback fallback, Effort *effort)
{
    Descent d;
    char *memory = open_descent(&d, p, point);
    if (!memory)
        return NO_MEMORY;
    d.effort = effort, d.fallback = fallback, d.first_work = effort->work;
    /* Three quarters of the remaining steps are left for whatever takes over. */
    d.last_step = effort->steps + (effort->most_steps - effort->steps) / 4;
    effort->is_slow = false;
    for (ptrdiff_t j = 0; j < p->size; j++)
        d.diagonal[j] = -1;
    if (p->by_rank)
        open_singles(&d.singles, p);
    run_stages(&d);
    point->squares = d.whole.squares;
    free(d.singles.memory), free(memory);
    return 0;
}
