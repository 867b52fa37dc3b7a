/* Steps that need no factor, in stages, each on the features that are in the model or near to it.
 *
 * With weights by rank they are proximal gradient steps with momentum, as in admm/stepper.py. With
 * weights by feature they are sweeps of coordinate descent, extrapolated by Anderson's method.
 * The gap here allows for no rounding. The caller certifies the end, and trusts nothing here.
 */

#include <math.h>
#include <string.h>

#include "rows.h"

/* In the operations of admm/quadratic.py: a feature's own share of a step. */
#define RANKED_COST 1000.0
#define SWEPT_COST 400.0
/* A newcomer sets the gap back, so the recent rate counts as at least this share of the mean. */
#define LEAST_RATE 0.3
/* A feature whose pull is this share of its weight takes part in a stage. */
#define NEAR 0.9
/* A stage cuts the gap by the first factor while it is above the second, and then by the third. */
#define ROUGH_CUT 0.1
#define ROUGH_GAP 1e-2
#define FINE_CUT 1e-3
enum { LEAST_NEWCOMERS = 30, CHECK_EVERY = 4, SWEEPS = 5 };

/* Some features' share of the problem. */
typedef struct {
    ptrdiff_t count;
    double *x, *y, squares;
    const double *l1, *l2;
} Part;

typedef struct {
    const Problem *p;
    Effort *effort;
    Price price;
    /* Where it began, and two marks on the way. The later is moved up when the work has doubled. */
    double first_work, first_gap, least_gap;
    struct {
        double work, gap;
    } earlier, later;
    ptrdiff_t last_step;
    Part whole, part;
    /* Which features the part has, and their pulls when the stage began. */
    ptrdiff_t *live;
    double *first_y, *own_l1, *own_l2;
    /* Of the stage's move. */
    double *image;
    ptrdiff_t image_size;
    /* G's diagonal, as far as it is known. */
    double *diagonal;
    /* Scratch: SWEEPS + 1 vectors of each kind. */
    double *points, *images;
    Entry *entries, *spare;
    ptrdiff_t *ends;
    Pool *pools;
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
    double total = 0, less = 0, *weighted = d->images;
    if (p->is_gram)
        return row[j];
    if (p->starts) {
        for (ptrdiff_t k = p->starts[j]; k < p->starts[j + 1]; k++)
            total += p->rows[k] * p->rows[k] * (h ? h[p->places[k]] : 1);
    } else {
        for (ptrdiff_t i = 0; h && i < p->width; i++)
            weighted[i] = row[i] * h[i];
        total = dot(row, h ? weighted : row, p->width);
    }
    for (ptrdiff_t k = 0; k < p->rank; k++)
        less += p->less[j * p->rank + k] * p->less[j * p->rank + k];
    return diagonal_less(total * scale_of(p, j) * scale_of(p, j), less);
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
    double value = 0;
    ptrdiff_t count = d->p->by_rank ? rank_above(d, x, part->count, 0) : part->count;
    for (ptrdiff_t t = 0; t < count; t++) {
        double size = d->p->by_rank ? d->entries[t].key : fabs(x[t]);
        value += size * (part->l1[t] + 0.5 * part->l2[t] * size);
    }
    return value;
}

/* The relative gap, by the better of the residual and its greatest multiple that costs nothing. */
static double gap_of(Descent *d, const Part *part)
{
    const double *l1 = part->l1, *l2 = part->l2;
    double value = penalty_of(d, part, part->x), scale = 1, conjugate = 0;
    if (d->p->by_rank) {
        ptrdiff_t count = rank_above(d, part->y, part->count, l1[part->count - 1]);
        double pulls = 0, weights = 0;
        for (ptrdiff_t t = 0; t < count; t++)
            if ((pulls += d->entries[t].key) > scale * (weights += l1[t]))
                scale = pulls / weights;
        if (count && !(l2[count - 1] > 0))
            conjugate = INFINITY;
        else
            for (ptrdiff_t k = pool_ranks(d->entries, count, l1, l2, 0, d->pools); k--;)
                conjugate += 0.5 * d->pools[k].sum * d->pools[k].sum / d->pools[k].weight;
    } else {
        for (ptrdiff_t i = 0; i < part->count; i++) {
            double pull = fabs(part->y[i]), excess = pull - l1[i];
            if (excess > 0) {
                scale = pull > scale * l1[i] ? pull / l1[i] : scale;
                conjugate += 0.5 * excess * excess / l2[i];
            }
        }
    }
    double loss = 0.5 * fmax(part->squares, 0), aligned = dot(part->x, part->y, part->count);
    double scaled = loss * (1 - 1 / scale) * (1 - 1 / scale) - aligned / scale;
    return loss + value == 0 ? 0 : (value + fmin(scaled, conjugate - aligned)) / (loss + value);
}

/* Whether, at the recent rate, the way to `tol` would cost more than this price. */
static bool is_dear(const Descent *d, double tol, double price)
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
    Price price = d->price;
    double tol = d->p->tol, last_tol = effort->last_tol > 0 ? effort->last_tol : tol;
    d->least_gap = fmin(d->least_gap, gap);
    if (effort->work - d->first_work > 2 * d->later.work) {
        d->earlier = d->later;
        d->later.work = effort->work - d->first_work, d->later.gap = d->least_gap;
    }
    bool may_walk = price.walked && suits_walk(effort);
    effort->is_slow = may_walk && is_dear(d, tol, price.first + walk_cost(price.walked, effort));
    effort->is_slow |= is_dear(d, last_tol, price.first + price.otherwise);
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

/* Each step adds all of the last move, until that leads uphill. */
static void run_momentum(Descent *d, double goal)
{
    Part *part = &d->part;
    ptrdiff_t n = part->count, size = d->p->size;
    double *x = part->x, *y = part->y, *ahead = d->points, *y_ahead = ahead + size;
    double *z = y_ahead + size, *change = z + size, *image = d->images;
    memcpy(ahead, x, n * sizeof *x);
    memcpy(y_ahead, y, n * sizeof *y);
    if (!(d->effort->steepness > 0))
        d->effort->steepness = diagonal_of(d, d->live[0]) + diagonal_of(d, d->live[n - 1]);
    if (!(d->effort->steepness > 0))
        d->effort->steepness = 1;
    for (ptrdiff_t taken = 0; !is_spent(d->effort);) {
        double steepness = d->effort->steepness, length = 0, bend = 0, onward = 0;
        d->effort->steps++, d->effort->work += RANKED_COST * n;
        for (ptrdiff_t i = 0; i < n; i++)
            z[i] = steepness * ahead[i] + y_ahead[i];
        ranked_prox(d, z, steepness, change);
        memset(image, 0, d->image_size * sizeof *image);
        for (ptrdiff_t i = 0; i < n; i++)
            if (z[i] != x[i])
                add_move(d, d->live[i], z[i] - x[i], image);
        for (ptrdiff_t i = n; i--;) { /* the last rows are still in the cache */
            double step = z[i] - ahead[i];
            change[i] = change_at(d, d->live[i], image);
            length += step * step;
            bend += step * (y_ahead[i] - y[i] + change[i]);
            onward += step * (z[i] - x[i]);
        }
        if (bend > tuning.OVERSTEP * steepness * length) {
            d->effort->steepness = tuning.RETRY_MARGIN * bend / length;
            continue;
        }
        for (ptrdiff_t i = 0; i < n; i++) {
            double move = z[i] - x[i];
            part->squares -= move * (2 * y[i] - change[i]);
            x[i] = z[i], y[i] -= change[i];
            ahead[i] = onward > 0 ? x[i] + move : x[i];
            y_ahead[i] = onward > 0 ? y[i] - change[i] : y[i];
        }
        add_scaled(d->image, 1, image, d->image_size);
        if (!(length > 0))
            return;
        d->effort->steepness = fmax(tuning.EASING * steepness, bend / length);
        if (++taken % CHECK_EVERY == 0 && ends_stage(d, goal))
            return;
    }
}

/* Returns the largest error that it met in a pull, over that feature's weight. */
static double sweep(Descent *d)
{
    Part *part = &d->part;
    double worst = 0;
    d->effort->steps++, d->effort->work += SWEPT_COST * part->count;
    for (ptrdiff_t i = 0; i < part->count; i++) {
        ptrdiff_t j = d->live[i];
        double pull = d->first_y[i] - change_at(d, j, d->image), own = d->diagonal[j];
        double v = own * part->x[i] + pull, excess = fabs(v) - part->l1[i];
        double z = excess > 0 && own > 0 ? copysign(excess, v) / (own + part->l2[i]) : 0;
        double move = z - part->x[i];
        if (move == 0)
            continue;
        add_move(d, j, move, d->image);
        part->x[i] = z;
        part->squares -= move * (2 * pull - own * move);
        if (fabs(move) * own > worst * part->l1[i])
            worst = fabs(move) * own / part->l1[i];
    }
    return worst;
}

/* The mixture of the last sweeps' moves that is shortest, among those whose shares sum to 1. */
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

static void find_pulls(Descent *d, const double *image, double *y)
{
    for (ptrdiff_t i = d->part.count; i--;)
        y[i] = d->first_y[i] - change_at(d, d->live[i], image);
}

/* Go where the last sweeps point, and find the pulls there, unless that is no lower. */
static bool extrapolate(Descent *d)
{
    Part *part = &d->part;
    ptrdiff_t n = part->count, size = d->p->size;
    double shares[SWEEPS], *z = d->points + SWEEPS * size, earlier = 0;
    double *image = d->images + SWEEPS * d->image_size, *y = d->points;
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
            add_move(d, d->live[i], -z[i], image);
            z[i] = 0;
        }
    find_pulls(d, image, y);
    double squares = d->whole.squares;
    for (ptrdiff_t i = 0; i < n; i++)
        squares -= (z[i] - d->whole.x[d->live[i]]) * (d->first_y[i] + y[i]);
    double rise = 0.5 * (squares - part->squares);
    if (!(rise + penalty_of(d, part, z) - penalty_of(d, part, part->x) <= 1e-15 * squares))
        return false;
    part->squares = squares;
    memcpy(part->x, z, n * sizeof *z);
    memcpy(part->y, y, n * sizeof *y);
    memcpy(d->image, image, d->image_size * sizeof *image);
    return true;
}

static void run_sweeps(Descent *d, double goal)
{
    Part *part = &d->part;
    for (ptrdiff_t i = 0; i < part->count; i++)
        if (d->diagonal[d->live[i]] < 0)
            d->diagonal[d->live[i]] = diagonal_of(d, d->live[i]);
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
                find_pulls(d, d->image, part->y);
            if (ends_stage(d, goal))
                return;
        }
    }
}

static void mark_nearest(Descent *d, Choice *choice, double *chosen)
{
    const Part *whole = &d->whole;
    ptrdiff_t size = whole->count, active = 0, near;
    bool by_rank = d->p->by_rank;
    for (ptrdiff_t j = 0; j < size; j++) {
        active += whole->x[j] != 0;
        chosen[j] = whole->x[j] != 0 ? 0 : whole->y[j] / (by_rank ? 1 : whole->l1[j]);
    }
    const double *l1 = whole->l1 + active;
    near = rank_above(d, chosen, size, choice->nearness * (by_rank ? whole->l1[size - 1] : 1));
    while (by_rank && near && d->entries[near - 1].key <= choice->nearness * l1[near - 1])
        near--;
    ptrdiff_t taken = (ptrdiff_t)fmin(near, choice->reach * fmax(choice->least, active));
    for (ptrdiff_t j = 0; j < size; j++)
        chosen[j] = whole->x[j] != 0;
    choice->count = active + taken, choice->left_out = near - taken, choice->violators = 0;
    for (ptrdiff_t t = 0; t < taken; t++) {
        chosen[d->entries[t].index] = 1;
        choice->violators += d->entries[t].key > (by_rank ? l1[t] : 1);
    }
}

static void begin_stage(Descent *d, double reach)
{
    const Part *whole = &d->whole;
    Part *part = &d->part;
    ptrdiff_t size = whole->count, count = 0;
    bool by_rank = d->p->by_rank;
    Choice choice = {NEAR, reach, LEAST_NEWCOMERS};
    mark_nearest(d, &choice, d->points);
    d->effort->near = choice.count + choice.left_out;
    for (ptrdiff_t j = 0; j < size; j++)
        if (d->points[j] != 0) {
            d->live[count] = j;
            d->own_l1[count] = whole->l1[by_rank ? count : j];
            d->own_l2[count] = whole->l2[by_rank ? count : j];
            part->x[count] = whole->x[j];
            part->y[count] = d->first_y[count] = whole->y[j];
            count++;
        }
    part->count = count, part->squares = whole->squares;
    memset(d->image, 0, d->image_size * sizeof(double));
}

static void end_stage(Descent *d)
{
    Part *whole = &d->whole;
    whole->squares = d->part.squares;
    for (ptrdiff_t i = 0; i < d->part.count; i++)
        whole->x[d->live[i]] = d->part.x[i];
    for (ptrdiff_t j = 0; j < whole->count; j++)
        whole->y[j] -= change_at(d, j, d->image);
    d->effort->work += SWEPT_COST * whole->count;
}

WIDE_REGISTERS static void run_stages(Descent *d)
{
    Effort *effort = d->effort;
    double tol = d->p->tol, reach = 1;
    d->first_gap = d->later.gap = d->least_gap = effort->gap = gap_of(d, &d->whole);
    while (effort->gap > tol && !is_spent(effort) && !effort->is_slow) {
        double before = effort->gap;
        double goal = fmax(0.9 * tol, before * (before > ROUGH_GAP ? ROUGH_CUT : FINE_CUT));
        begin_stage(d, reach);
        if (!d->part.count)
            break;
        if (d->p->by_rank)
            run_momentum(d, goal);
        else
            run_sweeps(d, goal);
        end_stage(d);
        d->least_gap = effort->gap = gap_of(d, &d->whole);
        reach *= effort->gap > 0.9 * before ? 2 : 1;
        effort->is_slow = effort->is_slow || is_slow(d, effort->gap);
    }
    effort->is_slow = !(effort->gap <= tol) && (effort->is_slow || !is_spent(effort));
    if (effort->gap <= tol) {
        effort->near = 0;
        for (ptrdiff_t j = 0; j < d->whole.count; j++)
            effort->near += d->whole.x[j] != 0;
    }
}

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Descent *d, char *memory)
{
    size_t size = d->p->size, used = 0;
    TAKE(d->live, size), TAKE(d->first_y, size), TAKE(d->own_l1, size), TAKE(d->own_l2, size);
    TAKE(d->part.x, size), TAKE(d->part.y, size), TAKE(d->diagonal, size);
    TAKE(d->image, d->image_size), TAKE(d->images, (SWEEPS + 1) * d->image_size);
    TAKE(d->points, (SWEEPS + 1) * size), TAKE(d->entries, size), TAKE(d->spare, size);
    TAKE(d->ends, size + 1), TAKE(d->pools, size);
    return used;
}

/* Returns its memory, to be freed. */
static char *open_descent(Descent *d, const Problem *p, const Point *point)
{
    *d = (Descent){.p = p, .image_size = p->width + p->rank};
    char *memory = malloc(plan_memory(d, NULL));
    plan_memory(d, memory);
    d->whole = (Part){p->size, point->x, point->y, point->squares, p->l1, p->l2};
    d->part.l1 = d->own_l1, d->part.l2 = d->own_l2;
    return memory;
}

int measure(const Problem *p, const Point *point, double *value, double *gap)
{
    Descent d;
    char *memory = open_descent(&d, p, point);
    if (!memory)
        return NO_MEMORY;
    *value = penalty_of(&d, &d.whole, point->x);
    if (gap)
        *gap = gap_of(&d, &d.whole);
    free(memory);
    return 0;
}

int choose(const Problem *p, const Point *point, Choice *choice, double *chosen)
{
    Descent d;
    char *memory = open_descent(&d, p, point);
    if (!memory)
        return NO_MEMORY;
    mark_nearest(&d, choice, chosen);
    free(memory);
    return 0;
}

int descend(const Problem *p, Point *point, Price price, Effort *effort)
{
    Descent d;
    char *memory = open_descent(&d, p, point);
    if (!memory)
        return NO_MEMORY;
    d.effort = effort, d.price = price, d.first_work = effort->work;
    /* Most of the steps that remain are left for the other way. */
    d.last_step = effort->steps + (effort->most_steps - effort->steps) / 4;
    effort->is_slow = false;
    for (ptrdiff_t j = 0; j < p->size; j++)
        d.diagonal[j] = -1;
    run_stages(&d);
    point->squares = d.whole.squares;
    free(memory);
    return 0;
}
