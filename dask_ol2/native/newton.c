/* Damped Newton steps on a set of columns, as in solvers/newton/. Least squares takes only one.
 *
 * Each step projects the free columns out of the loss's quadratic model, has choice.c minimise that
 * model plus the penalty, and backtracks along the way there.
 */

#include <float.h>
#include <math.h>
#include <string.h>

#include "rows.h"

/* After this many Newton steps the set is handed back as slow. */
enum { MOST_STEPS = 30 };
/* A model is solved to a share of the gap. That share is the gap itself, for quadratic convergence,
 * but at most tuning.py's COMPILED_FORCING and at least this. */
#define LEAST_FORCING 1e-3
/* If the earlier free columns leave less than this share of one's curvature, Python takes over. */
#define LOST 1e-10
/* The work of evaluating the loss on one row. */
#define LOSS_COST 800.0

typedef struct {
    Problem p;
    const Rows *rows;
    /* By row: the scores and their change; the weighted residual w(y − μ) and curvature H; Q, which
     * is Zᵀ made orthonormal under H; and QH. */
    double *scores, *change, *r, *h, *basis, *weighted;
    /* By free column: the triangle R, for which Z = QᵀR; Qr; and the step of c. */
    double *upper, *free_correlation, *shift;
    /* By feature: U; the model's minimum z, and the correlations there; and those at x. */
    double *downdate, *z, *model_correlation, *correlation;
    /* The loss; its part that no score changes; and the sum of its terms' sizes, for rounding. */
    double loss, constant, terms;
    /* The quadratic model is `p` itself, but for the Cox loss that of the columns LA. */
    Problem *model, rooted;
    Risks risks;
    double *rooted_rows, *spare;
} Newton;

/* Set the loss, r and h at the scores plus `length` times their change. */
static void evaluate(Newton *s, double length)
{
    const Rows *rows = s->rows;
    const double most_exponent = tuning.MOST_EXPONENT;
    double loss = s->constant, terms = fabs(s->constant);
    if (rows->loss == COX) {
        for (ptrdiff_t i = 0; i < s->p.width; i++)
            s->spare[i] = s->scores[i] + length * s->change[i];
        loss += evaluate_risks(rows, s->p.width, s->spare, &s->risks, s->r, s->h, &terms);
        s->loss = loss, s->terms = terms;
        return;
    }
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

/* Turn the basis from Zᵀ into Q by Gram-Schmidt, under the weights h or else 1. False if Z is
 * nearly dependent. */
static bool orthonormalise(Newton *s, const double *h)
{
    ptrdiff_t n = s->p.width, n_free = s->p.n_free;
    for (ptrdiff_t a = 0; a < n_free; a++) {
        double *own = s->basis + a * n, *weighted = s->weighted + a * n, explained = 0;
        for (ptrdiff_t b = 0; b < a; b++) {
            double share = s->upper[b * n_free + a] = dot(own, s->weighted + b * n, n);
            add_scaled(own, -share, s->basis + b * n, n);
            explained += share * share;
        }
        for (ptrdiff_t i = 0; i < n; i++)
            weighted[i] = h ? own[i] * h[i] : own[i];
        double rest = dot(own, weighted, n), inverse = 1 / sqrt(rest);
        if (!(rest > LOST * explained && rest < INFINITY))
            return false;
        s->upper[a * n_free + a] = sqrt(rest);
        for (ptrdiff_t i = 0; i < n; i++)
            own[i] *= inverse, weighted[i] *= inverse;
    }
    return true;
}

/* Project Z out of r, and set U and the correlations. False if Z is nearly dependent under H. */
static bool project(Newton *s)
{
    const Problem *p = &s->p;
    ptrdiff_t n = p->width, n_free = p->n_free;
    memcpy(s->basis, s->rows->free, n_free * n * sizeof(double));
    if (!orthonormalise(s, s->h))
        return false;
    for (ptrdiff_t a = 0; a < n_free; a++) {
        s->free_correlation[a] = dot(s->basis + a * n, s->r, n);
        add_scaled(s->r, -s->free_correlation[a], s->weighted + a * n, n);
    }
    for (ptrdiff_t j = 0; j < p->size; j++) {
        s->correlation[j] = s->model_correlation[j] = dot_row(p, j, s->r);
        for (ptrdiff_t a = 0; a < n_free; a++)
            s->downdate[j * n_free + a] = dot_row(p, j, s->weighted + a * n);
    }
    return true;
}

/* `project`, for the Cox loss. LA and U are kept from an earlier step unless it `renews` them. */
static bool project_risks(Newton *s, bool renews)
{
    const Problem *p = &s->p;
    ptrdiff_t n = p->width, n_free = p->n_free;
    if (renews) {
        root_of_risks(&(Problem){n_free, n, s->rows->free}, s->rows, &s->risks, s->spare, s->basis);
        if (!orthonormalise(s, NULL))
            return false;
        root_of_risks(p, s->rows, &s->risks, s->spare, s->rooted_rows);
        for (ptrdiff_t j = 0; j < p->size; j++)
            for (ptrdiff_t a = 0; a < n_free; a++)
                s->downdate[j * n_free + a] = dot_row(s->model, j, s->basis + a * n);
    }
    for (ptrdiff_t a = 0; a < n_free; a++) {
        double rest = dot(s->rows->free + a * n, s->r, n);
        for (ptrdiff_t b = 0; b < a; b++)
            rest -= s->upper[b * n_free + a] * s->free_correlation[b];
        s->free_correlation[a] = rest / s->upper[a * n_free + a];
    }
    for (ptrdiff_t j = 0; j < p->size; j++) {
        double explained = dot(s->downdate + j * n_free, s->free_correlation, n_free);
        s->correlation[j] = s->model_correlation[j] = dot_row(p, j, s->r) - explained;
    }
    return true;
}

/* Set the change of c and of the scores, for x going to z. Returns how far the scores move. */
static double find_change(Newton *s, const double *x)
{
    const Problem *p = &s->p;
    ptrdiff_t n = p->width, n_free = p->n_free;
    double moved = 0, total = 0;
    memset(s->change, 0, n * sizeof(double));
    memcpy(s->shift, s->free_correlation, n_free * sizeof(double));
    for (ptrdiff_t j = 0; j < p->size; j++)
        if (s->z[j] != x[j]) {
            add_row(p, j, s->z[j] - x[j], NULL, s->change);
            add_scaled(s->shift, x[j] - s->z[j], s->downdate + j * n_free, n_free);
        }
    for (ptrdiff_t a = n_free; a--;) {
        s->shift[a] -= dot(s->upper + a * n_free + a + 1, s->shift + a + 1, n_free - a - 1);
        s->shift[a] /= s->upper[a * n_free + a];
        add_scaled(s->change, s->shift[a], s->rows->free + a * n, n);
    }
    for (ptrdiff_t i = 0; i < n; i++)
        moved += s->h[i] * s->change[i] * s->change[i], total += s->h[i];
    if (s->rows->loss == COX) /* a shift of all the scores is no move */
        moved = fmax(0, moved - pow(dot(s->h, s->change, n), 2) / total);
    return sqrt(moved / total);
}

/* Add the offset and Zc to the scores, which hold Ax already, and evaluate the loss there. */
static void begin(Newton *s, const double *c)
{
    const Rows *rows = s->rows;
    ptrdiff_t n = s->p.width;
    if (rows->offset)
        add_scaled(s->scores, 1, rows->offset, n);
    for (ptrdiff_t a = 0; a < s->p.n_free; a++)
        add_scaled(s->scores, c[a], rows->free + a * n, n);
    for (ptrdiff_t i = 0; rows->loss == POISSON && i < n; i++)
        if (rows->y[i] > 0)
            s->constant += weight_of(rows, i) * rows->y[i] * (log(rows->y[i]) - 1);
    for (ptrdiff_t i = 0; rows->loss == COX && i < n; i++)
        if (rows->y[i] > 0 && weight_of(rows, i) > 0 && weight_of(rows, i) != 1)
            s->constant -= weight_of(rows, i) * log(weight_of(rows, i));
    memset(s->change, 0, n * sizeof(double));
    evaluate(s, 0);
}

/* Move x and c towards the model's minimum, backtracking by Armijo's rule. Returns the share of the
 * way that it went, or 0. The penalty changes by `rise` over the whole way and, being convex, by at
 * most a share of that over a share of the way. */
static double take_step(Newton *s, double *x, double *c, double rise, double distance)
{
    double predicted = dot(s->free_correlation, s->free_correlation, s->p.n_free) - rise;
    double before = s->loss;
    double noise = 64 * DBL_EPSILON * (s->terms + s->p.width);
    double length = fmin(1, tuning.LONGEST / distance);
    for (ptrdiff_t j = 0; j < s->p.size; j++)
        predicted += (s->z[j] - x[j]) * s->correlation[j];
    for (int tries = 0;; tries++, length *= tuning.SHORTER) {
        if (tries == tuning.MOST_TRIES)
            return 0;
        evaluate(s, length);
        if (s->loss + length * rise <= before - tuning.ENOUGH * length * fmax(predicted, 0) + noise)
            break;
    }
    for (ptrdiff_t j = 0; j < s->p.size; j++)
        x[j] = length == 1 ? s->z[j] : x[j] + length * (s->z[j] - x[j]);
    add_scaled(c, length, s->shift, s->p.n_free);
    add_scaled(s->scores, length, s->change, s->p.width);
    return length;
}

int assess(const Problem *p, enum Loss loss, Gradient gradient, Point *point, Assessment *now)
{
    point->squares = loss == SQUARED ? 2 * gradient.loss - gradient.chi
                                     : 2 * fmax(tuning.HEADROOM * gradient.loss, gradient.pearson);
    if (measure(p, point, &now->penalty, &now->gap) < 0)
        return NO_MEMORY;
    double objective = gradient.loss + now->penalty;
    now->share = loss == SQUARED ? 1 : objective / (0.5 * point->squares + now->penalty);
    now->gap = now->gap / now->share + (loss == SQUARED ? 0 : gradient.chi / objective);
    return 0;
}

WIDE_REGISTERS static int run(Newton *s, double *x, double *c, Effort *effort, double **gram)
{
    Problem *p = s->model;
    double tol = p->tol, drift = 0;
    bool is_squared = s->rows->loss == SQUARED, is_cox = s->rows->loss == COX;
    find_fitted(&s->p, x, s->scores);
    begin(s, c);
    for (int step = 0; step < MOST_STEPS; step++) {
        if (!(is_cox ? project_risks(s, !step) : project(s)))
            break;
        double chi = dot(s->free_correlation, s->free_correlation, p->n_free);
        Gradient gradient = {s->r, s->loss, chi, s->risks.pearson};
        Point point = {memcpy(s->z, x, p->size * sizeof *x), s->model_correlation};
        Assessment now;
        if (assess(p, s->rows->loss, gradient, &point, &now) < 0)
            return NO_MEMORY;
        effort->gap = now.gap;
        if (!is_squared && (!(now.gap > tol) || is_spent(effort)))
            return 0;
        if (drift > tuning.FRESH) {
            free(*gram), *gram = NULL, drift = 0;
            if (is_cox && !project_risks(s, true))
                break;
        }
        double forcing = fmin(tuning.COMPILED_FORCING, fmax(now.gap, LEAST_FORCING));
        p->tol = is_squared ? tol : now.share * fmax(0.5 * tol, forcing * fmin(now.gap, 1));
        if (minimise(p, &point, effort, gram) < 0)
            return NO_MEMORY;
        effort->newton_steps += !is_squared;
        double distance = find_change(s, x), later;
        if (measure(p, &point, &later, NULL) < 0)
            return NO_MEMORY;
        double length = take_step(s, x, c, later - now.penalty, is_squared ? 0 : distance);
        if (!length)
            break;
        if (is_squared || effort->is_slow)
            return 0;
        effort->work += LOSS_COST * p->width;
        drift += length * distance;
    }
    effort->is_slow = true;
    return 0;
}

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Newton *s, char *memory)
{
    size_t size = s->p.size, n = s->p.width, n_free = s->p.n_free, used = 0;
    TAKE(s->scores, n), TAKE(s->change, n), TAKE(s->r, n), TAKE(s->h, n);
    TAKE(s->basis, n_free * n), TAKE(s->weighted, n_free * n);
    TAKE(s->upper, n_free * n_free), TAKE(s->free_correlation, n_free), TAKE(s->shift, n_free);
    TAKE(s->downdate, size * n_free), TAKE(s->z, size);
    TAKE(s->model_correlation, size), TAKE(s->correlation, size);
    if (s->rows->loss == COX) {
        TAKE(s->risks.kept, n), TAKE(s->risks.own, n), TAKE(s->risks.roots, n);
        TAKE(s->rooted_rows, size * n), TAKE(s->spare, 4 * n);
    }
    return used;
}

WIDE_REGISTERS static bool find_gradient(Newton *s, const double *c)
{
    begin(s, c);
    return project(s);
}

int gradient_at(const Rows *rows, ptrdiff_t count, ptrdiff_t n_free, const double *fitted,
                const double *c, Gradient *gradient)
{
    Newton s = {.p = {.width = count, .n_free = n_free}, .rows = rows};
    char *memory = malloc(plan_memory(&s, NULL));
    if (!memory)
        return NO_MEMORY;
    plan_memory(&s, memory);
    memcpy(s.scores, fitted, count * sizeof *fitted);
    s.r = gradient->r;
    bool is_sound = find_gradient(&s, c);
    gradient->loss = s.loss;
    gradient->chi = is_sound ? dot(s.free_correlation, s.free_correlation, n_free) : 0;
    free(memory);
    return !is_sound;
}

int fit_set(const Problem *problem, const Rows *rows, double *x, double *c, double *fitted,
            Effort *effort)
{
    Newton s = {.p = *problem, .rows = rows};
    char *memory = malloc(plan_memory(&s, NULL));
    double *gram = NULL;
    if (!memory)
        return NO_MEMORY;
    plan_memory(&s, memory);
    s.p.downdate = s.downdate, s.p.basis = s.basis;
    s.p.weights = rows->loss == SQUARED ? rows->weights : s.h;
    s.rooted = s.p, s.model = rows->loss == COX ? &s.rooted : &s.p;
    s.rooted.rows = s.rooted_rows, s.rooted.starts = NULL, s.rooted.indices = NULL;
    s.rooted.scales = s.rooted.weights = NULL;
    int result = run(&s, x, c, effort, &gram);
    find_fitted(&s.p, x, fitted);
    free(memory), free(gram);
    return result;
}
