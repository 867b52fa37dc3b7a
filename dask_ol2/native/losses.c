/* The losses and their curvatures, as in objective/losses/. */

#include <float.h>

#include "fits.h"

/* Columns that are scanned side by side, so that none waits for its own last result. */
enum { LANES = 4 };
/* A power below e to this counts as that. */
#define LEAST_EXPONENT -700.0
/* The Cox loss is left to Python if its scores span more than this. */
#define RISK_RANGE 300.0
/* ln 2, in two parts. Whole multiples of the first are exact. */
#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 0x1.a39ef35793c76p-33

/* The C library's exp and log take one number at a time. Loops over these two are vectorised.
 * Each is a long chain of operations, so it gets a short loop, whose turns can overlap. */

static inline uint64_t as_bits(double value)
{
    uint64_t bits;
    return memcpy(&bits, &value, sizeof bits), bits;
}

static inline double as_double(uint64_t bits)
{
    double value;
    return memcpy(&value, &bits, sizeof value), value;
}

/* For x up to 700. It is 2^k times Taylor's series at the rest, which is within ½ ln 2 of zero. */
static inline double power_of(double x)
{
    x = x > LEAST_EXPONENT ? x : LEAST_EXPONENT;
    double shifted = x * 1.4426950408889634 + 0x1.8p52, k = shifted - 0x1.8p52;
    double t = (x - k * LN2_HIGH) - k * LN2_LOW, t2 = t * t, t4 = t2 * t2;
    double low = (1. / 2 + t * (1. / 6)) + t2 * (1. / 24 + t * (1. / 120));
    double middle = (1. / 720 + t * (1. / 5040)) + t2 * (1. / 40320 + t * (1. / 362880));
    double high = 1. / 3628800 + t * (1. / 39916800);
    high += t2 * (1. / 479001600 + t * (1. / 6227020800));
    double sum = 1 + (t + t2 * (low + t4 * (middle + t4 * high)));
    return as_double(as_bits(sum) + (as_bits(shifted) << 52));
}

/* For a positive, normal x. It is k ln 2 and the series of 2·artanh, for a rest near 1. */
static inline double log_of(double x)
{
    uint64_t k = (as_bits(x) + (as_bits(1) - as_bits(0.7071067811865476))) >> 52;
    double m = as_double(as_bits(x) - ((k - 1023) << 52));
    double twos = as_double(as_bits(0x1p52) + k) - (0x1p52 + 1023);
    double s = (m - 1) / (m + 1), u = s * s, u2 = u * u, u4 = u2 * u2;
    double low = (2. / 3 + u * (2. / 5)) + u2 * (2. / 7 + u * (2. / 9));
    double middle = (2. / 11 + u * (2. / 13)) + u2 * (2. / 15 + u * (2. / 17));
    double sum = low + u4 * (middle + u4 * (2. / 19 + u * (2. / 21)));
    return twos * LN2_HIGH + (2 * s + (s * u * sum + twos * LN2_LOW));
}

/* What rounding takes from 1 + odds. Over that sum, it is what its logarithm lacks. */
static inline double lost_of(double odds)
{
    return odds - ((1 + odds) - 1);
}

Local local_in(const Rows *rows, double *memory)
{
    ptrdiff_t n = rows->count;
    Local local = {memory, memory + rows->outputs * n};
    if (rows->loss == COX) {
        local.kept = local.h + n, local.own = local.kept + n;
        local.roots = local.own + n, local.ending = local.roots + n;
    }
    return local;
}

static inline double sum_of(const double *values, ptrdiff_t n)
{
    double lanes[4] = {0};
    ptrdiff_t i = 0;
    for (; i + 4 <= n; i += 4)
        add_four(lanes, values + i, (const double[]){1, 1, 1, 1});
    for (; i < n; i++)
        lanes[0] += values[i];
    return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
}

/* Each of the next four leaves the rows' losses, χ² and squared residuals in the last three. */
#define BY_ROW                                                                                     \
    ptrdiff_t n, const double *restrict y, const double *restrict w,                               \
        const double *restrict scores, double *restrict r, double *restrict h,                     \
        double *restrict values, double *restrict pearson, double *restrict squares

static inline void squared(BY_ROW)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        double residual = y[i] - scores[i];
        r[i] = w[i] * residual, h[i] = w[i];
        values[i] = 0.5 * (pearson[i] = squares[i] = residual * residual);
    }
}

static inline void logistic(BY_ROW)
{
    const double most = tuning.MOST_EXPONENT;
    double *restrict odds = pearson;
    for (ptrdiff_t i = 0; i < n; i++) {
        double against = (1 - 2 * y[i]) * scores[i];
        odds[i] = power_of(against < most ? against : most);
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        double sign = 2 * y[i] - 1, beyond = -sign * scores[i] - most;
        double own = 1 / (1 + odds[i]), other = odds[i] * own;
        r[i] = w[i] * sign * other, h[i] = w[i] * own * other, squares[i] = other * other;
        values[i] = lost_of(odds[i]) * own + (beyond > 0 ? beyond : 0);
    }
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] += log_of(1 + odds[i]);
}

static inline void poisson(BY_ROW)
{
    const double most = tuning.MOST_EXPONENT;
    for (ptrdiff_t i = 0; i < n; i++)
        h[i] = power_of(scores[i] < most ? scores[i] : most);
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] = log_of(y[i] > DBL_MIN ? y[i] : 1);
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = h[i], residual = y[i] - mean;
        r[i] = w[i] * residual, h[i] = w[i] * mean;
        values[i] = y[i] * (values[i] - scores[i]) - residual;
        squares[i] = residual * residual, pearson[i] = residual * (residual / mean);
    }
}

/* All comes from the odds against a row's own class. */
static inline void multinomial(ptrdiff_t outputs, BY_ROW)
{
    const double most = tuning.MOST_EXPONENT;
    double *restrict odds = pearson;
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] = scores[(ptrdiff_t)y[i] * n + i], odds[i] = squares[i] = 0;
    for (ptrdiff_t k = 0; k < outputs; k++)
        for (ptrdiff_t i = 0; i < n; i++) {
            double against = scores[k * n + i] - values[i];
            double power = h[k * n + i] = power_of(against < most ? against : most);
            odds[i] += y[i] == k ? 0 : power;
            squares[i] = against - most > squares[i] ? against - most : squares[i];
        }
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] = log_of(1 + odds[i]);
    for (ptrdiff_t i = 0; i < n; i++)
        values[i] += lost_of(odds[i]) / (1 + odds[i]) + squares[i], squares[i] = 0;
    for (ptrdiff_t k = 0; k < outputs; k++)
        for (ptrdiff_t i = 0; i < n; i++) {
            double own = 1 / (1 + odds[i]), chance = h[k * n + i] *= own;
            double residual = y[i] == k ? odds[i] * own : -chance;
            r[k * n + i] = w[i] * residual, squares[i] += residual * residual;
        }
}

/* The rows are scanned in falling order of time, so a risk set is all that came before. */
static inline void cox(const Rows *rows, const double *scores, Local *local, double *spare)
{
    ptrdiff_t n = rows->count;
    const ptrdiff_t *order = rows->order;
    const double *w = rows->weights, *y = rows->y;
    double *restrict powers = spare, *restrict sums = spare + n, *restrict ratios = sums + n;
    double *restrict kept = local->kept, *restrict own = local->own;
    double *restrict roots = local->roots, *restrict ending = local->ending;
    double sum = 0, events, later = 0;
    for (ptrdiff_t k = 0; k < n; k++) {
        powers[k] = scores[order[k]], own[k] = w[order[k]];
        roots[k] = own[k] * y[order[k]];
    }
    for (ptrdiff_t i = 0; i < n; i++)
        sums[i] = w[i] > 0 ? scores[i] : -INFINITY, ratios[i] = w[i] > 0 ? -scores[i] : -INFINITY;
    double top = greatest(sums, n), bottom = -greatest(ratios, n);
    for (ptrdiff_t k = 0; k < n; k++)
        powers[k] = own[k] * power_of(powers[k] < top ? powers[k] - top : 0);
    for (ptrdiff_t k = 0; k < n; k++) {
        kept[k] = sum = rows->starts[k] ? 0 : sum;
        sums[k] = sum += powers[k], ending[k] = 0;
    }
    for (ptrdiff_t k = 0; k < n; k++)
        ratios[k] = sums[rows->last[k]], ending[rows->last[k]] += roots[k];
    for (ptrdiff_t k = 0; k < n; k++) {
        double inverse = 1 / (sums[k] > 0 ? sums[k] : INFINITY), ratio = ratios[k] / powers[k];
        kept[k] *= inverse, own[k] = powers[k] * inverse;
        ratios[k] = (sums[k] = roots[k] > 0 ? ratio : 1) - 1;
    }
    for (ptrdiff_t k = 0; k < n; k++)
        sums[k] = log_of(sums[k]);
    local->loss = top - bottom <= RISK_RANGE ? dot(roots, sums, n) : INFINITY;
    local->pearson = dot(roots, ratios, n), local->terms = events = sum_of(roots, n);
    for (ptrdiff_t k = n; k--; later *= kept[k]) {
        double expected = ratios[k] = own[k] * (later += ending[k]);
        local->h[order[k]] = expected, local->r[order[k]] = roots[k] - expected;
    }
    for (ptrdiff_t k = 0; k < n; k++) {
        roots[k] = sqrt(ratios[k] * kept[k]);
        sums[k] = local->r[k] / (w[k] > 0 ? w[k] : 1);
    }
    local->trace = dot(ratios, kept, n), local->residuals = fmax(events, dot(local->r, sums, n));
}

WIDE_REGISTERS void evaluate(const Rows *rows, const double *scores, Local *local, double *spare)
{
    ptrdiff_t n = rows->count, outputs = rows->outputs;
    const double *y = rows->y, *w = rows->weights;
    double *r = local->r, *h = local->h, *pearson = spare + n, *squares = pearson + n;
    switch (rows->loss) {
    case COX: cox(rows, scores, local, spare); return;
    case SQUARED: squared(n, y, w, scores, r, h, spare, pearson, squares); break;
    case LOGISTIC: logistic(n, y, w, scores, r, h, spare, pearson, squares); break;
    case POISSON: poisson(n, y, w, scores, r, h, spare, pearson, squares); break;
    case MULTINOMIAL: multinomial(outputs, n, y, w, scores, r, h, spare, pearson, squares);
    }
    for (ptrdiff_t i = 0; rows->loss == POISSON && i < n; i++) /* 0 × ∞ is no number */
        pearson[i] = w[i] > 0 ? pearson[i] : 0;
    local->loss = dot(w, spare, n), local->pearson = dot(w, pearson, n);
    local->residuals = dot(w, squares, n), local->trace = local->terms = 0;
    for (ptrdiff_t k = 0; k < outputs; k++) {
        for (ptrdiff_t i = 0; outputs > 1 && i < n; i++)
            squares[i] = w[i] * h[k * n + i] * (1 - h[k * n + i]);
        local->trace += sum_of(outputs > 1 ? squares : h, n);
    }
    for (ptrdiff_t i = 0; rows->loss == POISSON && i < n; i++)
        squares[i] = y[i] * (1 + fabs(scores[i]));
    if (rows->loss == POISSON)
        local->terms = local->trace + dot(w, squares, n);
}

double test_error(const Rows *rows, const double *scores, const Local *local, double *spare,
                  double *other)
{
    ptrdiff_t n = rows->count;
    double weight = rows->tests ? sum_of(rows->tests, n) : 0;
    if (!weight)
        return NAN;
    if (rows->loss != COX)
        return 2 * dot(rows->tests, spare, n) / weight;
    /* The test rows' loss is what they add to that of the training rows. */
    Rows all = *rows;
    Local both = local_in(rows, other + n);
    add_scaled(memcpy(other, rows->weights, n * sizeof *other), 1, rows->tests, n);
    all.weights = other;
    evaluate(&all, scores, &both, spare);
    return 2 * (both.loss - local->loss) / weight;
}

WIDE_REGISTERS void curve(const Rows *rows, const Local *local, const double *move,
                          double *restrict out, double *restrict spare)
{
    ptrdiff_t n = rows->count;
    const double *h = local->h;
    if (rows->loss == COX) {
        double mean = 0, later = 0;
        for (ptrdiff_t k = 0; k < n; k++)
            spare[k] = mean = local->kept[k] * mean + local->own[k] * move[rows->order[k]];
        for (ptrdiff_t k = n; k--; later *= local->kept[k]) {
            ptrdiff_t i = rows->order[k];
            out[i] = h[i] * move[i] - local->own[k] * (later += local->ending[k] * spare[k]);
        }
    } else if (rows->loss == MULTINOMIAL) {
        memset(spare, 0, n * sizeof *spare);
        for (ptrdiff_t k = 0; k < rows->outputs * n; k += n)
            for (ptrdiff_t i = 0; i < n; i++)
                spare[i] += h[k + i] * move[k + i];
        for (ptrdiff_t k = 0; k < rows->outputs * n; k += n)
            for (ptrdiff_t i = 0; i < n; i++)
                out[k + i] = rows->weights[i] * h[k + i] * (move[k + i] - spare[i]);
    } else {
        for (ptrdiff_t i = 0; i < n; i++)
            out[i] = h[i] * move[i];
    }
}

WIDE_REGISTERS void root_of_risks(const Problem *p, const Rows *rows, const Local *local,
                                  double *spare, double *out)
{
    ptrdiff_t n = p->width;
    for (ptrdiff_t first = 0; first < p->size; first += LANES) {
        const double *from[LANES];
        double *to[LANES], scales[LANES], means[LANES] = {0};
        for (int lane = 0; lane < LANES; lane++) {
            ptrdiff_t j = first + lane < p->size ? first + lane : first;
            to[lane] = out + j * n, scales[lane] = p->starts ? 1 : scale_of(p, j);
            from[lane] = p->starts ? spare + lane * n : p->rows + j * n;
            if (p->starts)
                add_row(p, j, 1, NULL, memset(spare + lane * n, 0, n * sizeof(double)));
        }
        for (ptrdiff_t k = 0; k < n; k++) {
            ptrdiff_t i = rows->order[k];
            double root = local->roots[k], kept = local->kept[k], own = local->own[k];
            for (int lane = 0; lane < LANES; lane++) {
                double value = scales[lane] * from[lane][i];
                to[lane][k] = root * (value - means[lane]);
                means[lane] = kept * means[lane] + own * value;
            }
        }
    }
}
