/* Damped Newton steps on a set of columns, as in newton/loop.py. Least squares takes only one. */

#include <float.h>
#include <math.h>
#include <string.h>

#include "rows.h"

/* After this many Newton steps the set is handed back as slow. */
enum { MOST_STEPS = 30 };
/* A model is solved to a share of the gap. That share is the gap itself, for quadratic convergence,
 * but at most tuning.py's COMPILED_FORCING and at least this. */
#define LEAST_FORCING 1e-3
/* A free column that keeps less than this share of its curvature is beyond these steps. */
#define LOST 1e-10
/* The cost of one row's loss. */
#define LOSS_COST 800.0

typedef struct {
    Problem p;
    const Rows *rows;
    /* By row: the scores and their change; w(y − μ) and its slope; Z, orthonormal under that. */
    double *scores, *change, *r, *h, *basis, *weighted;
    /* By free column: R, for which Z = Rᵀ·basis; the basis's pulls; and the step of c. */
    double *upper, *half, *shift;
    /* By feature: U, the model's minimum and pulls there, and the pulls at x. */
    double *less, *z, *y, *pull;
    /* The loss, what it has that no score changes, and the size of its terms. */
    double loss, constant, terms;
} Newton;

static inline double weight_of(const Rows *rows, ptrdiff_t i)
{
    return rows->weights ? rows->weights[i] : 1;
}

/* The loss, with r and h, so far along the change. */
static void evaluate(Newton *s, double length)
{
    const Rows *rows = s->rows;
    const double most_exponent = tuning.MOST_EXPONENT;
    double loss = s->constant, terms = fabs(s->constant);
    for (ptrdiff_t i = 0; i < s->p.width; i++) {
        double score = s->scores[i] + length * s->change[i], y = rows->y[i], value, r, h;
        if (rows->loss == SQUARED) {
            r = y - score, h = 1, value = 0.5 * r * r;
        } else if (rows->loss == LOGISTIC) {
            double sign = 2 * y - 1, against = -sign * score;
            double capped = against < most_exponent ? against : most_exponent;
            double odds = exp(capped), own = 1 / (1 + odds);
            r = sign * odds * own, h = odds * own * own;
            value = (odds < 1e-8 ? odds : -log(own)) + (against - capped);
        } else {
            h = exp(score < most_exponent ? score : most_exponent);
            r = y - h, value = h - y * score;
        }
        double w = weight_of(rows, i);
        s->r[i] = w * r, s->h[i] = w * h;
        loss += w * value, terms += w * fabs(value);
    }
    s->loss = loss, s->terms = terms;
}

/* Take Z out of the model, by Gram and Schmidt. False if its curvature is lost. */
static bool project(Newton *s)
{
    const Problem *p = &s->p;
    ptrdiff_t n = p->width, rank = p->rank;
    memcpy(s->basis, s->rows->free, rank * n * sizeof(double));
    for (ptrdiff_t a = 0; a < rank; a++) {
        double *own = s->basis + a * n, *weighted = s->weighted + a * n, explained = 0;
        for (ptrdiff_t b = 0; b < a; b++) {
            double share = s->upper[b * rank + a] = dot(own, s->weighted + b * n, n);
            add_scaled(own, -share, s->basis + b * n, n);
            explained += share * share;
        }
        for (ptrdiff_t i = 0; i < n; i++)
            weighted[i] = own[i] * s->h[i];
        double rest = dot(own, weighted, n), inverse = 1 / sqrt(rest);
        if (!(rest > LOST * explained && rest < INFINITY))
            return false;
        s->upper[a * rank + a] = sqrt(rest);
        for (ptrdiff_t i = 0; i < n; i++)
            own[i] *= inverse, weighted[i] *= inverse;
        s->half[a] = dot(own, s->r, n);
        add_scaled(s->r, -s->half[a], weighted, n);
    }
    for (ptrdiff_t j = 0; j < p->size; j++) {
        s->pull[j] = s->y[j] = dot_row(p, j, s->r);
        for (ptrdiff_t a = 0; a < rank; a++)
            s->less[j * rank + a] = dot_row(p, j, s->weighted + a * n);
    }
    return true;
}

/* Set the change of c and of the scores, for x going to z. Returns how far the scores move. */
static double find_change(Newton *s, const double *x)
{
    const Problem *p = &s->p;
    ptrdiff_t n = p->width, rank = p->rank;
    double moved = 0, total = 0;
    memset(s->change, 0, n * sizeof(double));
    memcpy(s->shift, s->half, rank * sizeof(double));
    for (ptrdiff_t j = 0; j < p->size; j++)
        if (s->z[j] != x[j]) {
            add_row(p, j, s->z[j] - x[j], NULL, s->change);
            add_scaled(s->shift, x[j] - s->z[j], s->less + j * rank, rank);
        }
    for (ptrdiff_t a = rank; a--;) {
        s->shift[a] -= dot(s->upper + a * rank + a + 1, s->shift + a + 1, rank - a - 1);
        s->shift[a] /= s->upper[a * rank + a];
        add_scaled(s->change, s->shift[a], s->rows->free + a * n, n);
    }
    for (ptrdiff_t i = 0; i < n; i++)
        moved += s->h[i] * s->change[i] * s->change[i], total += s->h[i];
    return sqrt(moved / total);
}

/* The scores hold Ax already. */
static void begin(Newton *s, const double *c)
{
    const Rows *rows = s->rows;
    ptrdiff_t n = s->p.width;
    if (rows->offset)
        add_scaled(s->scores, 1, rows->offset, n);
    for (ptrdiff_t a = 0; a < s->p.rank; a++)
        add_scaled(s->scores, c[a], rows->free + a * n, n);
    for (ptrdiff_t i = 0; rows->loss == POISSON && i < n; i++)
        if (rows->y[i] > 0)
            s->constant += weight_of(rows, i) * rows->y[i] * (log(rows->y[i]) - 1);
    memset(s->change, 0, n * sizeof(double));
    evaluate(s, 0);
}

/* Move x and c as far towards the model's minimum as pays. Returns that share, or 0. The penalty
 * is convex, so its values at the two ends bound it in between. */
static double take_step(Newton *s, double *x, double *c, double rise, double distance)
{
    double promised = dot(s->half, s->half, s->p.rank) - rise, before = s->loss;
    double noise = 64 * DBL_EPSILON * (s->terms + s->p.width), length = fmin(1, tuning.LONGEST / distance);
    for (ptrdiff_t j = 0; j < s->p.size; j++)
        promised += (s->z[j] - x[j]) * s->pull[j];
    for (int tries = 0;; tries++, length *= tuning.SHORTER) {
        if (tries == tuning.MOST_TRIES)
            return 0;
        evaluate(s, length);
        if (s->loss + length * rise <= before - tuning.ENOUGH * length * fmax(promised, 0) + noise)
            break;
    }
    for (ptrdiff_t j = 0; j < s->p.size; j++)
        x[j] = length == 1 ? s->z[j] : x[j] + length * (s->z[j] - x[j]);
    add_scaled(c, length, s->shift, s->p.rank);
    add_scaled(s->scores, length, s->change, s->p.width);
    return length;
}

int stand(const Problem *p, enum Loss loss, Slope slope, Point *point, Standing *now)
{
    point->squares = loss == SQUARED ? 2 * slope.loss - slope.chi : 2 * tuning.HEADROOM * slope.loss;
    if (measure(p, point, &now->value, &now->gap) < 0)
        return NO_MEMORY;
    double objective = slope.loss + now->value;
    now->share = loss == SQUARED ? 1 : objective / (0.5 * point->squares + now->value);
    now->gap = now->gap / now->share + (loss == SQUARED ? 0 : slope.chi / objective);
    return 0;
}

WIDE_REGISTERS static int run(Newton *s, double *x, double *c, Effort *effort, double **kept)
{
    Problem *p = &s->p;
    double tol = p->tol, drift = 0;
    bool is_squared = s->rows->loss == SQUARED;
    find_fitted(p, x, s->scores);
    begin(s, c);
    for (int step = 0; step < MOST_STEPS && project(s); step++) {
        Slope slope = {s->r, s->loss, dot(s->half, s->half, p->rank)};
        Point point = {memcpy(s->z, x, p->size * sizeof *x), s->y};
        Standing now;
        if (stand(p, s->rows->loss, slope, &point, &now) < 0)
            return NO_MEMORY;
        effort->gap = now.gap;
        if (!is_squared && (!(now.gap > tol) || is_spent(effort)))
            return 0;
        double forcing = fmin(tuning.COMPILED_FORCING, fmax(now.gap, LEAST_FORCING));
        p->tol = is_squared ? tol : now.share * fmax(0.5 * tol, forcing * fmin(now.gap, 1));
        if (minimise(p, &point, effort, kept) < 0)
            return NO_MEMORY;
        effort->newton_steps += !is_squared;
        double distance = find_change(s, x), later;
        if (measure(p, &point, &later, NULL) < 0)
            return NO_MEMORY;
        double length = take_step(s, x, c, later - now.value, is_squared ? 0 : distance);
        if (!length)
            break;
        if (is_squared || effort->is_slow)
            return 0;
        effort->work += LOSS_COST * p->width;
        if ((drift += length * distance) > tuning.FRESH)
            free(*kept), *kept = NULL, drift = 0;
    }
    effort->is_slow = true;
    return 0;
}

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Newton *s, char *memory)
{
    size_t size = s->p.size, n = s->p.width, rank = s->p.rank, used = 0;
    TAKE(s->scores, n), TAKE(s->change, n), TAKE(s->r, n), TAKE(s->h, n);
    TAKE(s->basis, rank * n), TAKE(s->weighted, rank * n);
    TAKE(s->upper, rank * rank), TAKE(s->half, rank), TAKE(s->shift, rank);
    TAKE(s->less, size * rank), TAKE(s->z, size), TAKE(s->y, size), TAKE(s->pull, size);
    return used;
}

WIDE_REGISTERS static bool find_slope(Newton *s, const double *c)
{
    begin(s, c);
    return project(s);
}

int slope_at(const Rows *rows, ptrdiff_t count, ptrdiff_t rank, const double *fitted,
             const double *c, Slope *slope)
{
    Newton s = {.p = {.width = count, .rank = rank}, .rows = rows};
    char *memory = malloc(plan_memory(&s, NULL));
    if (!memory)
        return NO_MEMORY;
    plan_memory(&s, memory);
    memcpy(s.scores, fitted, count * sizeof *fitted);
    s.r = slope->r;
    bool is_sound = find_slope(&s, c);
    slope->loss = s.loss, slope->chi = is_sound ? dot(s.half, s.half, rank) : 0;
    free(memory);
    return !is_sound;
}

int fit_set(const Problem *problem, const Rows *rows, double *x, double *c, double *fitted,
            Effort *effort)
{
    Newton s = {.p = *problem, .rows = rows};
    char *memory = malloc(plan_memory(&s, NULL));
    double *kept = NULL;
    if (!memory)
        return NO_MEMORY;
    plan_memory(&s, memory);
    s.p.less = s.less, s.p.basis = s.basis;
    s.p.weights = rows->loss == SQUARED ? rows->weights : s.h;
    int result = run(&s, x, c, effort, &kept);
    find_fitted(&s.p, x, fitted);
    free(memory), free(kept);
    return result;
}
