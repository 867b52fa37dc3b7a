/* An exact active-set method for models with few tie clusters.
 *
 * With weights by rank, the features are put in order of magnitude, and a cluster is known by its
 * last place t. Its direction holds the signs of the t + 1 largest coefficients, and its height is
 * the step down to the next magnitude. With weights by feature, each feature in the model is a
 * cluster, whose direction is its sign and whose height is its magnitude.
 *
 * Either way x is the sum of heights times directions, and the objective is a quadratic in the
 * heights. So this is non-negative least squares: a new direction splits a cluster or admits
 * features, and a height that falls to zero merges two clusters or expels one. Each such change
 * costs one update of a Cholesky factor, too little work to pay for NumPy's calls.
 *
 * Rounding may leave x short of the minimum, so the caller certifies the result itself.
 */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "rows.h"

/* It stops once a round gains less than this share of all the gain so far: that is rounding. */
#define NO_GAIN 1e-24
/* A round adds LEAST_BATCH clusters, and one more for every CLUSTERS_PER_ADDED that there are. Most
 * of a larger batch would leave again at once. */
enum { LEAST_BATCH = 5, CLUSTERS_PER_ADDED = 14 };

typedef struct {
    ptrdiff_t place;
    /* The height now, and the one that the correlations were last updated for. */
    double height, applied;
    /* G times its direction or, with no Gram matrix, G's root √H(BᵀS − QᵀUᵀ) times it. */
    double *image;
} Cluster;

typedef struct {
    Problem p;
    ptrdiff_t most_clusters, most_rounds;
    /* By feature. */
    double *correlation, *sign;
    /* By place, which is the rank or the feature itself. `excess` is minus the objective's
     * derivative in the height of a cluster that ends there. */
    ptrdiff_t *feature;
    Cluster **cluster_at;
    double *magnitude, *l2_sums, *excess, *products;
    Entry *entries;
    /* In the order of the factor's columns. Those beyond `count` are spare. */
    Cluster **clusters;
    ptrdiff_t count;
    /* R, upper triangular and by rows, with RᵀR the heights' Hessian; R⁻ᵀ times the clusters'
     * excesses; and the Newton step in the heights. */
    double *factor, *forward, *step;
    /* The image of the change in x that the correlations do not reflect yet. */
    double *change;
    /* √H, and scratch for Uᵀ times a direction. */
    double *roots, *downdate;
} ActiveSet;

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

/* Turn each place's value into that of a cluster that ends there: by rank, a running sum. */
static void sum_by_cluster(const ActiveSet *s, double *values, ptrdiff_t n)
{
    for (ptrdiff_t t = 1; s->p.by_rank && t < n; t++)
        values[t] += values[t - 1];
}

/* One past the last place that the first so many clusters cover. */
static ptrdiff_t support(const ActiveSet *s, ptrdiff_t clusters)
{
    ptrdiff_t end = 0;
    for (ptrdiff_t i = 0; i < clusters; i++)
        end = s->clusters[i]->place < end ? end : s->clusters[i]->place + 1;
    return end;
}

static double *factor_row(const ActiveSet *s, ptrdiff_t i)
{
    return s->factor + i * s->most_clusters;
}

/* Overwrite v with R⁻ᵀv. */
static void solve_forward(const ActiveSet *s, double *v)
{
    for (ptrdiff_t i = 0; i < s->count; i++) {
        const double *row = factor_row(s, i);
        v[i] /= row[i];
        add_scaled(v + i + 1, -v[i], row + i + 1, s->count - i - 1);
    }
}

/* The Newton step, R⁻¹ times `forward`. */
static void find_step(ActiveSet *s)
{
    for (ptrdiff_t i = s->count - 1; i >= 0; i--) {
        const double *row = factor_row(s, i);
        s->step[i] = (s->forward[i] - dot(row + i + 1, s->step + i + 1, s->count - i - 1)) / row[i];
    }
}

static void weigh(const ActiveSet *s, double *restrict vector)
{
    for (ptrdiff_t i = 0; s->p.weights && i < s->p.width; i++)
        vector[i] *= s->roots[i];
}

/* Sum the rows of the cluster's own features. By rank, add the image of the cluster above it. */
static void make_image(const ActiveSet *s, Cluster *cluster)
{
    const Problem *p = &s->p;
    ptrdiff_t first = cluster->place;
    while (p->by_rank && first > 0 && !s->cluster_at[first - 1])
        first--;
    memset(cluster->image, 0, p->width * sizeof(double));
    memset(s->downdate, 0, p->n_free * sizeof(double));
    for (ptrdiff_t t = first; t <= cluster->place; t++) {
        ptrdiff_t j = s->feature[t];
        add_row(p, j, s->sign[j], NULL, cluster->image);
        for (ptrdiff_t k = 0; k < p->n_free; k++)
            s->downdate[k] += s->sign[j] * p->downdate[j * p->n_free + k];
    }
    for (ptrdiff_t k = 0; k < p->n_free; k++)
        add_scaled(cluster->image, -s->downdate[k], p->basis + k * p->width, p->width);
    weigh(s, cluster->image);
    if (p->by_rank && first > 0)
        add_scaled(cluster->image, 1, s->cluster_at[first - 1]->image, p->width);
}

/* The Hessian's entries between the last of the first `n` clusters and each of them. */
static void hessian_column(ActiveSet *s, ptrdiff_t n, double *column)
{
    const Cluster *last = s->clusters[n - 1];
    if (s->p.is_gram) {
        ptrdiff_t stop = support(s, n);
        for (ptrdiff_t t = 0; t < stop; t++)
            s->products[t] = s->sign[s->feature[t]] * last->image[s->feature[t]];
        sum_by_cluster(s, s->products, stop);
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        const Cluster *cluster = s->clusters[i];
        column[i] = s->p.is_gram ? s->products[cluster->place]
                                 : dot(cluster->image, last->image, s->p.width);
        if (s->p.by_rank || cluster == last)
            column[i] += s->l2_sums[cluster->place < last->place ? cluster->place : last->place];
    }
}

/* Returns whether the new cluster's image is linearly independent of the others'. */
static bool add_cluster(ActiveSet *s, ptrdiff_t place, double height)
{
    ptrdiff_t k = s->count;
    Cluster *cluster = s->clusters[k];
    double *column = s->step;
    cluster->place = place;
    cluster->height = cluster->applied = height;
    make_image(s, cluster);
    hessian_column(s, k + 1, column);
    solve_forward(s, column);
    for (ptrdiff_t i = 0; i < k; i++)
        factor_row(s, i)[k] = column[i];
    double rest = column[k] - dot(column, column, k), least = tuning.DAMPING * column[k] + 1e-150;
    factor_row(s, k)[k] = sqrt(fmax(rest, 0) + fabs(least));
    s->cluster_at[place] = cluster;
    s->count++;
    return rest > 10 * least;
}

/* Delete column j of the factor, and rotate the rows below it back into a triangle. */
static void drop_cluster(ActiveSet *s, ptrdiff_t j)
{
    Cluster *cluster = s->clusters[j];
    ptrdiff_t k = --s->count;
    if (cluster->applied != 0)
        add_scaled(s->change, -cluster->applied, cluster->image, s->p.width);
    s->cluster_at[cluster->place] = NULL;
    memmove(s->clusters + j, s->clusters + j + 1, (k - j) * sizeof(Cluster *));
    s->clusters[k] = cluster;
    for (ptrdiff_t i = 0; i <= j && j < k; i++)
        memmove(factor_row(s, i) + j, factor_row(s, i) + j + 1, (k - j) * sizeof(double));
    for (ptrdiff_t i = j; i < k; i++) {
        double *restrict upper = factor_row(s, i), *lower = factor_row(s, i + 1);
        double norm = sqrt(upper[i] * upper[i] + lower[i + 1] * lower[i + 1]);
        double cosine = upper[i] / norm, sine = lower[i + 1] / norm, above = s->forward[i];
        for (ptrdiff_t t = i; t < k; t++) {
            double a = upper[t], b = lower[t + 1];
            upper[t] = cosine * a + sine * b;
            lower[t] = cosine * b - sine * a;
        }
        s->forward[i] = cosine * above + sine * s->forward[i + 1];
        s->forward[i + 1] = cosine * s->forward[i + 1] - sine * above;
    }
}

/* Minimise over the heights, and drop each cluster whose height reaches zero. Returns the gain. */
static double find_heights(ActiveSet *s)
{
    double gain = 0;
    for (ptrdiff_t i = 0; i < s->count; i++)
        s->forward[i] = s->excess[s->clusters[i]->place];
    solve_forward(s, s->forward);
    for (ptrdiff_t blocking = 0; blocking >= 0;) {
        double length = 1;
        find_step(s);
        blocking = -1;
        for (ptrdiff_t i = s->count - 1; i >= 0; i--)
            if (s->clusters[i]->height + length * s->step[i] < 0)
                length = -s->clusters[blocking = i]->height / s->step[i];
        gain += length * (1 - length / 2) * dot(s->forward, s->forward, s->count);
        for (ptrdiff_t i = 0; i < s->count; i++) {
            double height = s->clusters[i]->height + length * s->step[i];
            s->clusters[i]->height = height > 0 ? height : 0;
            s->forward[i] *= 1 - length;
        }
        if (blocking >= 0)
            drop_cluster(s, blocking);
    }
    return gain;
}

/* Bring the correlations up to date with the heights. */
static void update_correlations(ActiveSet *s)
{
    ptrdiff_t width = s->p.width;
    for (ptrdiff_t i = 0; i < s->count; i++) {
        Cluster *cluster = s->clusters[i];
        add_scaled(s->change, cluster->height - cluster->applied, cluster->image, width);
        cluster->applied = cluster->height;
    }
    weigh(s, s->change);
    for (ptrdiff_t j = 0; j < s->p.size; j++)
        s->correlation[j] -= s->p.is_gram ? s->change[j] : dot_row(&s->p, j, s->change);
    memset(s->change, 0, width * sizeof(double));
}

static void find_magnitudes(ActiveSet *s)
{
    double below = 0;
    for (ptrdiff_t t = s->p.size - 1; t >= 0; t--) {
        s->magnitude[t] = below + (s->cluster_at[t] ? s->cluster_at[t]->height : 0);
        below = s->p.by_rank ? s->magnitude[t] : 0;
    }
}

/* Give a run of places to the features of its entries, by falling key. */
static void rank_entries(ActiveSet *s, ptrdiff_t start, ptrdiff_t end)
{
    sort(s->entries + start, end - start);
    for (ptrdiff_t t = start; t < end; t++)
        s->feature[t] = s->entries[t].index;
}

/* Order the features of each cluster, and the zeros, by their signed correlations. Returns how many
 * places are worth trying as the end of a new cluster. */
static ptrdiff_t rank_ties(ActiveSet *s)
{
    ptrdiff_t size = s->p.size, start = 0, stop;
    for (ptrdiff_t t = 0; t < size; t++) {
        ptrdiff_t j = s->feature[t];
        s->entries[t] = (Entry){s->sign[j] * s->correlation[j], j};
        if (s->cluster_at[t]) {
            rank_entries(s, start, t + 1);
            start = t + 1;
        }
    }
    /* A zero stays zero if its correlation is below the weight of the last rank that it could take.
     * Ruling those out shortens the list, and so raises that weight: repeat while it helps. */
    for (ptrdiff_t end = size;; end = stop) {
        for (ptrdiff_t t = stop = start; t < end; t++) {
            Entry entry = s->entries[t];
            if (entry.key > s->p.l1[end - 1]) {
                s->feature[t] = s->feature[stop];
                s->feature[stop] = entry.index;
                s->entries[stop++] = entry;
            }
        }
        if (4 * (stop - start) >= 3 * (end - start))
            break;
    }
    rank_entries(s, start, stop);
    return stop;
}

/* List the places where a new cluster would lower the objective, steepest first. By rank, that is
 * only the best split of each cluster and of the zeros. It also sets `excess`, and says whether the
 * present heights are stationary to within the tolerance. */
static ptrdiff_t find_violators(ActiveSet *s, bool *is_stationary)
{
    for (ptrdiff_t t = s->p.by_rank ? support(s, s->count) : 0; t < s->p.size; t++)
        if (!s->cluster_at[t])
            s->sign[s->feature[t]] = s->correlation[s->feature[t]] < 0 ? -1 : 1;
    ptrdiff_t stop = s->p.by_rank ? rank_ties(s) : s->p.size, found = 0;
    double excess = 0, slack = 0; /* summed from the start of the cluster */
    bool listed = false;
    *is_stationary = true;
    for (ptrdiff_t t = 0; t < stop; t++) {
        double weight = s->p.l1[t] + s->p.l2[t] * s->magnitude[t];
        s->excess[t] = s->sign[s->feature[t]] * s->correlation[s->feature[t]] - weight;
        excess += s->excess[t];
        slack += 0.5 * s->p.tol * weight;
        if (s->cluster_at[t]) {
            *is_stationary &= fabs(excess) <= slack;
        } else if (excess > slack && (!listed || excess > s->entries[found - 1].key)) {
            found += !listed;
            s->entries[found - 1] = (Entry){excess, t};
            listed = true;
        }
        if (s->cluster_at[t] || !s->p.by_rank)
            excess = slack = 0, listed = false;
    }
    sum_by_cluster(s, s->excess, stop);
    sort(s->entries, found);
    return found;
}

/* Express x in clusters. False if it has too many. */
static bool begin(ActiveSet *s, const double *x)
{
    ptrdiff_t size = s->p.size, nonzeros = 0, zeros = size, count = 0;
    for (ptrdiff_t j = 0; j < size; j++) {
        ptrdiff_t t = !s->p.by_rank ? j : x[j] != 0 ? nonzeros++ : --zeros;
        s->entries[t] = (Entry){fabs(x[j]), s->feature[t] = j};
    }
    rank_entries(s, 0, nonzeros);
    for (ptrdiff_t t = 0; t < size; t++) {
        double below = s->p.by_rank && t + 1 < size ? s->entries[t + 1].key : 0;
        s->sign[t] = x[t] < 0 ? -1 : 1;
        s->magnitude[t] = s->entries[t].key - below;
        s->l2_sums[t] = s->p.l2[t];
        count += s->magnitude[t] > 0;
    }
    sum_by_cluster(s, s->l2_sums, size);
    for (ptrdiff_t t = 0; t < size && count <= s->most_clusters; t++)
        if (s->magnitude[t] > 0)
            add_cluster(s, t, s->magnitude[t]);
    return count <= s->most_clusters;
}

WIDE_REGISTERS static ptrdiff_t run_rounds(ActiveSet *s, double *x)
{
    ptrdiff_t rounds = 0;
    double gain = 1, gained = 0;
    for (ptrdiff_t i = 0; s->p.weights && i < s->p.width; i++)
        s->roots[i] = sqrt(s->p.weights[i]);
    if (!begin(s, x))
        return 0;
    for (find_magnitudes(s); rounds < s->most_rounds && gain > NO_GAIN * gained; rounds++) {
        bool is_stationary;
        ptrdiff_t found = find_violators(s, &is_stationary), room = s->most_clusters - s->count;
        if (found ? !room : is_stationary)
            break;
        ptrdiff_t batch = LEAST_BATCH + s->count / CLUSTERS_PER_ADDED;
        for (ptrdiff_t i = 0; i < found && i < batch && i < room; i++)
            if (!add_cluster(s, s->entries[i].index, 0))
                break;
        gained += gain = find_heights(s);
        update_correlations(s);
        find_magnitudes(s);
    }
    if (!isfinite(gained + dot(s->magnitude, s->magnitude, s->p.size)))
        return 0;
    for (ptrdiff_t t = 0; t < s->p.size; t++)
        x[s->feature[t]] = s->sign[s->feature[t]] * s->magnitude[t] + 0.0; /* no −0 */
    return rounds;
}

/* Lay the arrays out from `memory`, or only measure them if it is NULL. Returns their bytes. */
static size_t plan_memory(ActiveSet *s, char *memory)
{
    size_t size = s->p.size, width = s->p.width, most = s->most_clusters, used = 0;
    Cluster *clusters;
    double *images;
    TAKE(s->factor, most * most), TAKE(images, most * width), TAKE(s->change, width);
    TAKE(s->forward, most), TAKE(s->step, most), TAKE(s->sign, size), TAKE(s->magnitude, size);
    TAKE(s->l2_sums, size), TAKE(s->excess, size), TAKE(s->products, size);
    TAKE(s->entries, size), TAKE(clusters, most), TAKE(s->clusters, most);
    TAKE(s->cluster_at, size), TAKE(s->feature, size);
    TAKE(s->roots, width), TAKE(s->downdate, s->p.n_free);
    if (memory) {
        memset(s->change, 0, width * sizeof(double));
        for (size_t t = 0; t < size; t++)
            s->cluster_at[t] = NULL;
        for (size_t i = 0; i < most; i++)
            (s->clusters[i] = clusters + i)->image = images + i * width;
    }
    return used;
}

ptrdiff_t solve_active_set(const Problem *problem, ptrdiff_t most_rounds, double *x,
                           double *correlation)
{
    ActiveSet s = {.p = *problem, .most_rounds = most_rounds, .correlation = correlation};
    s.most_clusters = problem->size < tuning.MOST_CLUSTERS ? problem->size : tuning.MOST_CLUSTERS;
    char *memory = malloc(plan_memory(&s, NULL));
    if (!memory)
        return NO_MEMORY;
    plan_memory(&s, memory);
    ptrdiff_t rounds = run_rounds(&s, x);
    free(memory);
    return rounds;
}
