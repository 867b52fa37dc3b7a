/* The Cox loss and the square root of its curvature, as in objective/losses/risk_sets.py. */

#include <math.h>

#include "rows.h"

/* Columns that are scanned side by side, so that none waits for its own last result. */
enum { LANES = 4 };
/* Keeps χ² finite. Here it only says when to stop. */
#define LEAST_CHANCE 1e-30

double evaluate_risks(const Rows *rows, ptrdiff_t n, const double *scores, Risks *risks,
                      double *r, double *h, double *terms)
{
    /* S is kept as sum × e^top, where top is the stratum's greatest score so far. */
    double sum = 0, top = 0, events = 0, loss = 0, *ending = risks->roots;
    for (ptrdiff_t k = 0; k < n; k++) {
        ptrdiff_t i = rows->order[k];
        double w = weight_of(rows, i), power = 0;
        if (rows->starts[k])
            sum = 0;
        if (w > 0 && (sum == 0 || scores[i] > top)) {
            sum = sum == 0 ? 0 : sum * exp(top - scores[i]);
            top = scores[i], power = w;
        } else if (w > 0) {
            power = w * exp(scores[i] - top);
        }
        double inverse = sum + power > 0 ? 1 / (sum + power) : 0;
        risks->kept[k] = sum * inverse, risks->own[k] = power * inverse;
        sum += power, r[i] = w * rows->y[i], events += r[i], ending[k] = 0;
        loss -= r[i] * scores[i], *terms += r[i] * fabs(scores[i]);
        if (rows->last[k] == k && events > 0) {
            double term = events * (log(sum) + top);
            loss += term, *terms += fabs(term);
            ending[k] = events, events = 0;
        }
    }
    /* `within` is S at this place, over S at the last that ties with it. */
    double later = 0, within = 1, pearson = 0;
    for (ptrdiff_t k = n; k--;) {
        ptrdiff_t i = rows->order[k];
        later += ending[k], within = rows->last[k] == k ? 1 : within;
        if (r[i] > 0)
            pearson += r[i] * (1 / fmax(risks->own[k] * within, LEAST_CHANCE) - 1);
        h[i] = risks->own[k] * later, r[i] -= h[i];
        risks->roots[k] = sqrt(h[i] * risks->kept[k]);
        later *= risks->kept[k], within *= risks->kept[k];
    }
    risks->pearson = pearson;
    return loss;
}

WIDE_REGISTERS void root_of_risks(const Problem *p, const Rows *rows, const Risks *risks,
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
            double root = risks->roots[k], kept = risks->kept[k], own = risks->own[k];
            for (int lane = 0; lane < LANES; lane++) {
                double value = scales[lane] * from[lane][i];
                to[lane][k] = root * (value - means[lane]);
                means[lane] = kept * means[lane] + own * value;
            }
        }
    }
}
