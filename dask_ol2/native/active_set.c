/* An exact active-set method for models with few tie clusters.
 *
 * Write x as a non-negative sum of atoms. With weights by rank, atom t holds the signs of the
 * t + 1 largest coefficients, and its height is the step down to the next magnitude. With weights
 * by feature, atom t is feature t with its sign. Either way the objective is a quadratic in the
 * heights, so this is non-negative least squares: a new atom splits a cluster or admits features,
 * and a height that falls to zero merges two clusters or expels one. Each such change costs one
 * update of a Cholesky factor, which is too little work to pay for the NumPy calls it would take.
 *
 * Rounding may leave x short of the minimum. The caller certifies it, and trusts nothing here.
 */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "rows.h"

/* A round that gains less than this share of all before it has met the rounding. */
#define NO_GAIN 1e-24
/* A round admits this many atoms, and one more for every so many that there are. Most of a larger
 * batch would leave again at once. */
enum { LEAST_BATCH = 5, ATOMS_PER_NEWCOMER = 14 };

typedef struct {
    ptrdiff_t place;
    /* The height now, and the one that y reflects. */
    double height, settled;
    /* The signed sum of its features' rows of G, or else of its root √H(BᵀS − QᵀUᵀ). */
    double *image;
} Atom;

typedef struct {
    Problem p;
    ptrdiff_t most_atoms, most_rounds;
    /* By feature. */
    double *y, *sign;
    /* By place, which is the rank or the feature itself. */
    ptrdiff_t *feature;
    Atom **atom_at;
    double *level, *l2_sums, *pull, *products;
    Entry *entries;
    /* In the order of the factor. The atoms beyond `count` are spare. */
    Atom **atoms;
    ptrdiff_t count;
    /* R, upper triangular and by rows, with RᵀR the atoms' Hessian; and R⁻ᵀ times their pulls. */
    double *factor, *half, *step;
    /* The rows, summed with the change in x that y does not reflect yet. */
    double *change;
    /* √H, and an atom's share of U. */
    double *roots, *less;
} Walk;

/* Shell's sort, largest first: quick on the short, nearly sorted runs that it gets. */
static void sort(Entry *entries, ptrdiff_t n)
{
    for (ptrdiff_t gap = n; gap > 1;) {
        gap = gap < 10 ? 1 : gap * 2 / 5 | 1;
        for (ptrdiff_t i = gap, j; i < n; i++) {
            Entry entry = entries[i];
            for (j = i; j >= gap && entries[j - gap].key < entry.key; j -= gap)
                entries[j] = entries[j - gap];
            entries[j] = entry;
        }
    }
}

/* From a value for each place to a value for each atom. */
static void sum_by_atom(const Walk *w, double *values, ptrdiff_t n)
{
    for (ptrdiff_t t = 1; w->p.by_rank && t < n; t++)
        values[t] += values[t - 1];
}

/* One past the last place that an atom covers. */
static ptrdiff_t support(const Walk *w, ptrdiff_t atoms)
{
    ptrdiff_t end = 0;
    for (ptrdiff_t i = 0; i < atoms; i++)
        end = w->atoms[i]->place < end ? end : w->atoms[i]->place + 1;
    return end;
}

static double *factor_row(const Walk *w, ptrdiff_t i)
{
    return w->factor + i * w->most_atoms;
}

/* Overwrite v with R⁻ᵀv. */
static void solve_forward(const Walk *w, double *v)
{
    for (ptrdiff_t i = 0; i < w->count; i++) {
        const double *row = factor_row(w, i);
        v[i] /= row[i];
        add_scaled(v + i + 1, -v[i], row + i + 1, w->count - i - 1);
    }
}

/* The Newton step, R⁻¹ times `half`. */
static void find_step(Walk *w)
{
    for (ptrdiff_t i = w->count - 1; i >= 0; i--) {
        const double *row = factor_row(w, i);
        w->step[i] = (w->half[i] - dot(row + i + 1, w->step + i + 1, w->count - i - 1)) / row[i];
    }
}

static void weigh(const Walk *w, double *restrict vector)
{
    for (ptrdiff_t i = 0; w->p.weights && i < w->p.width; i++)
        vector[i] *= w->roots[i];
}

/* Sum the rows that an atom has beyond the next smaller one's, and add that one's sum. */
static void make_image(const Walk *w, Atom *atom)
{
    const Problem *p = &w->p;
    ptrdiff_t first = atom->place;
    while (p->by_rank && first > 0 && !w->atom_at[first - 1])
        first--;
    memset(atom->image, 0, p->width * sizeof(double));
    memset(w->less, 0, p->rank * sizeof(double));
    for (ptrdiff_t t = first; t <= atom->place; t++) {
        ptrdiff_t j = w->feature[t];
        add_row(p, j, w->sign[j], NULL, atom->image);
        for (ptrdiff_t k = 0; k < p->rank; k++)
            w->less[k] += w->sign[j] * p->less[j * p->rank + k];
    }
    for (ptrdiff_t k = 0; k < p->rank; k++)
        add_scaled(atom->image, -w->less[k], p->basis + k * p->width, p->width);
    weigh(w, atom->image);
    if (p->by_rank && first > 0)
        add_scaled(atom->image, 1, w->atom_at[first - 1]->image, p->width);
}

/* The Hessian's entries between the last atom and each of the first `n`. */
static void hessian_column(Walk *w, ptrdiff_t n, double *column)
{
    const Atom *last = w->atoms[n - 1];
    if (w->p.is_gram) {
        ptrdiff_t reach = support(w, n);
        for (ptrdiff_t t = 0; t < reach; t++)
            w->products[t] = w->sign[w->feature[t]] * last->image[w->feature[t]];
        sum_by_atom(w, w->products, reach);
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        const Atom *atom = w->atoms[i];
        column[i] = w->p.is_gram ? w->products[atom->place]
                                 : dot(atom->image, last->image, w->p.width);
        if (w->p.by_rank || atom == last)
            column[i] += w->l2_sums[atom->place < last->place ? atom->place : last->place];
    }
}

/* Returns whether the new atom is independent of the others. */
static bool add_atom(Walk *w, ptrdiff_t place, double height)
{
    ptrdiff_t k = w->count;
    Atom *atom = w->atoms[k];
    double *column = w->step;
    atom->place = place;
    atom->height = atom->settled = height;
    make_image(w, atom);
    hessian_column(w, k + 1, column);
    solve_forward(w, column);
    for (ptrdiff_t i = 0; i < k; i++)
        factor_row(w, i)[k] = column[i];
    double rest = column[k] - dot(column, column, k), least = tuning.DAMPING * column[k] + 1e-150;
    factor_row(w, k)[k] = sqrt(fmax(rest, 0) + fabs(least));
    w->atom_at[place] = atom;
    w->count++;
    return rest > 10 * least;
}

/* Delete column j of the factor, and rotate the rows below it back into a triangle. */
static void drop_atom(Walk *w, ptrdiff_t j)
{
    Atom *atom = w->atoms[j];
    ptrdiff_t k = --w->count;
    if (atom->settled != 0)
        add_scaled(w->change, -atom->settled, atom->image, w->p.width);
    w->atom_at[atom->place] = NULL;
    memmove(w->atoms + j, w->atoms + j + 1, (k - j) * sizeof(Atom *));
    w->atoms[k] = atom;
    for (ptrdiff_t i = 0; i <= j && j < k; i++)
        memmove(factor_row(w, i) + j, factor_row(w, i) + j + 1, (k - j) * sizeof(double));
    for (ptrdiff_t i = j; i < k; i++) {
        double *restrict upper = factor_row(w, i), *lower = factor_row(w, i + 1);
        double norm = sqrt(upper[i] * upper[i] + lower[i + 1] * lower[i + 1]);
        double c = upper[i] / norm, s = lower[i + 1] / norm, above = w->half[i];
        for (ptrdiff_t t = i; t < k; t++) {
            double a = upper[t], b = lower[t + 1];
            upper[t] = c * a + s * b;
            lower[t] = c * b - s * a;
        }
        w->half[i] = c * above + s * w->half[i + 1];
        w->half[i + 1] = c * w->half[i + 1] - s * above;
    }
}

/* Minimise over the atoms' heights, dropping each that reaches zero. Returns what that gained. */
static double find_heights(Walk *w)
{
    double gain = 0;
    for (ptrdiff_t i = 0; i < w->count; i++)
        w->half[i] = w->pull[w->atoms[i]->place];
    solve_forward(w, w->half);
    for (ptrdiff_t blocking = 0; blocking >= 0;) {
        double length = 1;
        find_step(w);
        blocking = -1;
        for (ptrdiff_t i = w->count - 1; i >= 0; i--)
            if (w->atoms[i]->height + length * w->step[i] < 0)
                length = -w->atoms[blocking = i]->height / w->step[i];
        gain += length * (1 - length / 2) * dot(w->half, w->half, w->count);
        for (ptrdiff_t i = 0; i < w->count; i++) {
            double height = w->atoms[i]->height + length * w->step[i];
            w->atoms[i]->height = height > 0 ? height : 0;
            w->half[i] *= 1 - length;
        }
        if (blocking >= 0)
            drop_atom(w, blocking);
    }
    return gain;
}

/* Bring y up to date with the heights. */
static void settle(Walk *w)
{
    ptrdiff_t width = w->p.width;
    for (ptrdiff_t i = 0; i < w->count; i++) {
        Atom *atom = w->atoms[i];
        add_scaled(w->change, atom->height - atom->settled, atom->image, width);
        atom->settled = atom->height;
    }
    weigh(w, w->change);
    for (ptrdiff_t j = 0; j < w->p.size; j++)
        w->y[j] -= w->p.is_gram ? w->change[j] : dot_row(&w->p, j, w->change);
    memset(w->change, 0, width * sizeof(double));
}

static void find_levels(Walk *w)
{
    double below = 0;
    for (ptrdiff_t t = w->p.size - 1; t >= 0; t--) {
        w->level[t] = below + (w->atom_at[t] ? w->atom_at[t]->height : 0);
        below = w->p.by_rank ? w->level[t] : 0;
    }
}

/* Give a run of places to the features of its entries, by falling key. */
static void rank_entries(Walk *w, ptrdiff_t start, ptrdiff_t end)
{
    sort(w->entries + start, end - start);
    for (ptrdiff_t t = start; t < end; t++)
        w->feature[t] = w->entries[t].index;
}

/* Order each tie, and the zeros, by their pull. Returns how many places could gain from an atom. */
static ptrdiff_t rank_ties(Walk *w)
{
    ptrdiff_t size = w->p.size, start = 0, reach;
    for (ptrdiff_t t = 0; t < size; t++) {
        ptrdiff_t j = w->feature[t];
        w->entries[t] = (Entry){w->sign[j] * w->y[j], j};
        if (w->atom_at[t]) {
            rank_entries(w, start, t + 1);
            start = t + 1;
        }
    }
    /* A zero whose pull is below the weight of the last rank that it could take stays zero. */
    for (ptrdiff_t end = size;; end = reach) {
        for (ptrdiff_t t = reach = start; t < end; t++) {
            Entry entry = w->entries[t];
            if (entry.key > w->p.l1[end - 1]) {
                w->feature[t] = w->feature[reach];
                w->feature[reach] = entry.index;
                w->entries[reach++] = entry;
            }
        }
        if (4 * (reach - start) >= 3 * (end - start))
            break;
    }
    rank_entries(w, start, reach);
    return reach;
}

/* List the atoms that should enter, strongest first: by rank, only the best of each tie. Sets each
 * atom's pull, and whether all of those are balanced. */
static ptrdiff_t find_newcomers(Walk *w, bool *balanced)
{
    for (ptrdiff_t t = w->p.by_rank ? support(w, w->count) : 0; t < w->p.size; t++)
        if (!w->atom_at[t])
            w->sign[w->feature[t]] = w->y[w->feature[t]] < 0 ? -1 : 1;
    ptrdiff_t reach = w->p.by_rank ? rank_ties(w) : w->p.size, found = 0;
    double pull = 0, slack = 0; /* summed from the start of the tie */
    bool listed = false;
    *balanced = true;
    for (ptrdiff_t t = 0; t < reach; t++) {
        double weight = w->p.l1[t] + w->p.l2[t] * w->level[t];
        w->pull[t] = w->sign[w->feature[t]] * w->y[w->feature[t]] - weight;
        pull += w->pull[t];
        slack += 0.5 * w->p.tol * weight;
        if (w->atom_at[t]) {
            *balanced &= fabs(pull) <= slack;
        } else if (pull > slack && (!listed || pull > w->entries[found - 1].key)) {
            found += !listed;
            w->entries[found - 1] = (Entry){pull, t};
            listed = true;
        }
        if (w->atom_at[t] || !w->p.by_rank)
            pull = slack = 0, listed = false;
    }
    sum_by_atom(w, w->pull, reach);
    sort(w->entries, found);
    return found;
}

/* Express x in atoms. False if it has too many. */
static bool begin(Walk *w, const double *x)
{
    ptrdiff_t size = w->p.size, nonzeros = 0, zeros = size, count = 0;
    for (ptrdiff_t j = 0; j < size; j++) {
        ptrdiff_t t = !w->p.by_rank ? j : x[j] != 0 ? nonzeros++ : --zeros;
        w->entries[t] = (Entry){fabs(x[j]), w->feature[t] = j};
    }
    rank_entries(w, 0, nonzeros);
    for (ptrdiff_t t = 0; t < size; t++) {
        double below = w->p.by_rank && t + 1 < size ? w->entries[t + 1].key : 0;
        w->sign[t] = x[t] < 0 ? -1 : 1;
        w->level[t] = w->entries[t].key - below;
        w->l2_sums[t] = w->p.l2[t];
        count += w->level[t] > 0;
    }
    sum_by_atom(w, w->l2_sums, size);
    for (ptrdiff_t t = 0; t < size && count <= w->most_atoms; t++)
        if (w->level[t] > 0)
            add_atom(w, t, w->level[t]);
    return count <= w->most_atoms;
}

WIDE_REGISTERS static ptrdiff_t walk(Walk *w, double *x)
{
    ptrdiff_t rounds = 0;
    double gain = 1, gained = 0;
    for (ptrdiff_t i = 0; w->p.weights && i < w->p.width; i++)
        w->roots[i] = sqrt(w->p.weights[i]);
    if (!begin(w, x))
        return 0;
    for (find_levels(w); rounds < w->most_rounds && gain > NO_GAIN * gained; rounds++) {
        bool balanced;
        ptrdiff_t found = find_newcomers(w, &balanced), room = w->most_atoms - w->count;
        if (found ? !room : balanced)
            break;
        ptrdiff_t batch = LEAST_BATCH + w->count / ATOMS_PER_NEWCOMER;
        for (ptrdiff_t i = 0; i < found && i < batch && i < room; i++)
            if (!add_atom(w, w->entries[i].index, 0))
                break;
        gained += gain = find_heights(w);
        settle(w);
        find_levels(w);
    }
    if (!isfinite(gained + dot(w->level, w->level, w->p.size)))
        return 0;
    for (ptrdiff_t t = 0; t < w->p.size; t++)
        x[w->feature[t]] = w->sign[w->feature[t]] * w->level[t] + 0.0; /* no −0 */
    return rounds;
}

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(Walk *w, char *memory)
{
    size_t size = w->p.size, width = w->p.width, most = w->most_atoms, used = 0;
    Atom *atoms;
    double *images;
    TAKE(w->factor, most * most), TAKE(images, most * width), TAKE(w->change, width);
    TAKE(w->half, most), TAKE(w->step, most), TAKE(w->sign, size), TAKE(w->level, size);
    TAKE(w->l2_sums, size), TAKE(w->pull, size), TAKE(w->products, size);
    TAKE(w->entries, size), TAKE(atoms, most), TAKE(w->atoms, most), TAKE(w->atom_at, size);
    TAKE(w->feature, size), TAKE(w->roots, width), TAKE(w->less, w->p.rank);
    if (memory) {
        memset(w->change, 0, width * sizeof(double));
        for (size_t t = 0; t < size; t++)
            w->atom_at[t] = NULL;
        for (size_t i = 0; i < most; i++)
            (w->atoms[i] = atoms + i)->image = images + i * width;
    }
    return used;
}

ptrdiff_t walk_active_set(const Problem *problem, ptrdiff_t most_rounds, double *x, double *y)
{
    Walk w = {.p = *problem, .most_rounds = most_rounds, .y = y};
    w.most_atoms = problem->size < tuning.MOST_CLUSTERS ? problem->size : tuning.MOST_CLUSTERS;
    char *memory = malloc(plan_memory(&w, NULL));
    if (!memory)
        return NO_MEMORY;
    plan_memory(&w, memory);
    ptrdiff_t rounds = walk(&w, x);
    free(memory);
    return rounds;
}
