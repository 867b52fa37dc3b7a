/* A working set of entries: copies of their columns, products with those, and their Hessian. */

#include "fits.h"

/* A dense square costs this times size² × rows, and putting the weights in this for each entry. */
#define SQUARE_COST 1.3
#define WEIGHING_COST 25.0
/* Entries that are weighted at a time, and so stay in the cache. */
enum { TILE_ENTRIES = 1 << 16, LEAST_TILE = 256 };
/* If the earlier free columns leave less than this share of one's curvature, Python takes over. */
#define LOST 1e-10

/* With one score, a column leaves with its entry, and the last one fills its slot. */
static void drop_entry(Set *set, ptrdiff_t place)
{
    const Data *data = set->data;
    ptrdiff_t last = --set->count, entry = set->entries[place], n = set->copies.width;
    set->entries[place] = set->entries[last], set->place_of[set->entries[last]] = place + 1;
    set->place_of[entry] = 0;
    if (data->size > data->width) {
        set->slots[place] = set->slots[last];
        return;
    }
    set->columns[place] = set->columns[last], set->scales[place] = set->scales[last];
    set->slot_of[set->columns[place]] = place + 1, set->slot_of[entry] = 0;
    set->copies.size = last;
    if (data->matrix && !data->matrix->starts && place < last)
        memcpy(set->gathered.values + place * n, set->gathered.values + last * n, 8 * n);
}

int choose_entries(Set *set, const double *wanted)
{
    const Data *data = set->data;
    const Stored *m = data->matrix;
    Problem *copies = &set->copies;
    ptrdiff_t before = copies->size;
    for (ptrdiff_t place = set->count; place--;)
        if (!wanted[set->entries[place]])
            drop_entry(set, place);
    ptrdiff_t kept = copies->size;
    for (ptrdiff_t entry = 0; entry < data->size; entry++) {
        if (!wanted[entry] || set->place_of[entry])
            continue;
        ptrdiff_t column = entry % data->width;
        if (!set->slot_of[column]) {
            set->columns[copies->size] = column;
            set->scales[copies->size] = m ? data->scales[column] : 1;
            set->slot_of[column] = ++copies->size;
        }
        set->entries[set->count] = entry, set->slots[set->count] = set->slot_of[column] - 1;
        set->place_of[entry] = ++set->count;
    }
    if (!m || !copies->size || (kept == before && kept == copies->size))
        return 0;
    if (copies->size * (m->starts ? (double)m->stored / m->width : m->height) > data->room)
        return NO_ROOM;
    int result = gather(m, set->columns, kept, copies->size, &set->gathered);
    copies->rows = set->gathered.values, copies->indices = set->gathered.indices;
    copies->starts = set->gathered.starts;
    return result;
}

static inline ptrdiff_t output_of(const Set *set, ptrdiff_t place)
{
    return set->data->size > set->data->width ? set->entries[place] / set->data->width : 0;
}

static inline bool is_plain(const Set *set)
{
    return !set->copies.starts && set->data->size == set->data->width;
}

WIDE_REGISTERS void add_scores(const Set *set, const double *x, double *restrict scores)
{
    const Problem *p = &set->copies;
    const double *a[4];
    double by[4];
    ptrdiff_t n = p->width, waiting = 0;
    for (ptrdiff_t j = 0; j < set->count; j++) {
        if (x[j] == 0)
            continue;
        if (!is_plain(set)) {
            add_row(p, set->slots[j], x[j], NULL, scores + output_of(set, j) * n);
            continue;
        }
        a[waiting] = p->rows + j * n, by[waiting] = x[j] * p->scales[j];
        if (++waiting < 4) /* four columns share each load and store of the scores */
            continue;
        for (ptrdiff_t i = waiting = 0; i < n; i++)
            scores[i] += (by[0] * a[0][i] + by[1] * a[1][i]) + (by[2] * a[2][i] + by[3] * a[3][i]);
    }
    while (waiting--)
        add_scaled(scores, by[waiting], a[waiting], n);
}

WIDE_REGISTERS void correlate(const Set *set, const double *r, double *out)
{
    const Problem *p = &set->copies;
    if (is_plain(set) && set->count) {
        Stored copies = {p->width, p->size, FLOAT64, p->rows, true, p->width};
        column_sums(&copies, &(Sums){r, memset(out, 0, set->count * sizeof *out), NULL});
    }
    for (ptrdiff_t j = 0; j < set->count; j++)
        out[j] = is_plain(set) ? out[j] * p->scales[j]
                               : dot_row(p, set->slots[j], r + output_of(set, j) * p->width);
}

int multiply_all(const Stored *m, int count, const double *r, double *out)
{
    int n = m->height, p = m->width, stride = m->stride, result = 0;
    bool suits_blas = !m->starts && m->type == FLOAT64 && m->stride == stride;
    if (count > 1 && suits_blas && stride >= (m->by_columns ? n : p)) {
        blas.gemm(m->by_columns ? "T" : "N", "N", &p, &count, &n, &(double){1}, m->values, &stride,
                  r, &n, &(double){0}, out, &p);
        return 0;
    }
    memset(out, 0, count * m->width * sizeof *out);
    for (ptrdiff_t k = 0; k < count && !result; k++)
        result = column_sums(m, &(Sums){r + k * n, out + k * p, NULL});
    return result;
}

int correlate_all(const Data *data, const double *r, double *out)
{
    int result = multiply_all(data->matrix, data->rows->outputs, r, out);
    for (double *own = out; own < out + data->size; own += data->width)
        for (ptrdiff_t j = 0; j < data->width; j++)
            own[j] *= data->scales[j];
    return result;
}

/* The unknowns of a Hessian: each score's free coefficients, and then the entries of any set. */
typedef struct {
    const Rows *rows;
    const Set *set;
    ptrdiff_t n_free, count;
} Unknowns;

static ptrdiff_t score_of(const Unknowns *u, ptrdiff_t j)
{
    return j < u->n_free ? j / u->rows->n_free : output_of(u->set, j - u->n_free);
}

/* Sets `out` to n rows of an unknown's column from `top`, times `by`. Sparse ones come whole. */
static inline void weigh(const Unknowns *u, ptrdiff_t j, ptrdiff_t top, ptrdiff_t n,
                         const double *by, double *restrict out)
{
    const double *column;
    double scale = 1;
    if (j < u->n_free) {
        column = u->rows->free + j % u->rows->n_free * u->rows->count + top;
    } else {
        const Problem *p = &u->set->copies;
        ptrdiff_t slot = u->set->slots[j - u->n_free];
        if (p->starts) {
            add_row(p, slot, 1, by, memset(out, 0, n * sizeof *out));
            return;
        }
        column = p->rows + slot * p->width + top, scale = p->scales[slot];
    }
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] = scale * column[i] * by[i];
}

/* For many classes H is diag(p) − ppᵀ. This adds the first part, which has a block for each. */
static inline void add_blocks(const Unknowns *u, const Local *local, ptrdiff_t top, ptrdiff_t n,
                              double *by, double *tile, double *square, double *block)
{
    ptrdiff_t *members = (ptrdiff_t *)(block + u->count * u->count);
    for (ptrdiff_t k = 0; k < u->rows->outputs; k++) {
        ptrdiff_t size = 0;
        for (ptrdiff_t i = 0; i < n; i++)
            by[i] = sqrt(u->rows->weights[top + i] * local->h[k * u->rows->count + top + i]);
        for (ptrdiff_t j = 0; j < u->count; j++)
            if (score_of(u, j) == k)
                weigh(u, members[size] = j, top, n, by, tile + size * n), size++;
        add_square(memset(block, 0, size * size * sizeof *block), 1, tile, size, n);
        for (ptrdiff_t a = 0; a < size; a++)
            for (ptrdiff_t b = 0; b <= a; b++)
                square[members[a] * u->count + members[b]] += block[a * size + b];
    }
}

/* Sets the lower triangle of their Hessian, from dense copies of their weighted columns. */
WIDE_REGISTERS static int dense_hessian(const Unknowns *u, const Local *local, double *square)
{
    const Rows *rows = u->rows;
    ptrdiff_t size = u->count, all = rows->count, outputs = rows->outputs;
    ptrdiff_t height = TILE_ENTRIES / size > LEAST_TILE ? TILE_ENTRIES / size : LEAST_TILE;
    bool is_whole = height > all || rows->loss == COX || (u->set && u->set->copies.starts);
    height = is_whole ? all : height;
    if (u->set && is_whole && (double)u->set->count * height > u->set->data->room)
        return UNSOUND;
    ptrdiff_t extra = outputs > 1 ? size * (size + 1) : 0;
    double *tile = malloc(((size + 4 + outputs) * height + extra) * sizeof *tile);
    if (!tile)
        return NO_MEMORY;
    double *by = tile + size * height;
    memset(square, 0, size * size * sizeof *square);
    for (ptrdiff_t top = 0, n; top < all; top += n) {
        n = all - top < height ? all - top : height;
        if (rows->loss == COX) {
            root_of_risks(&(Problem){u->n_free, n, rows->free}, rows, local, by, tile);
            if (u->set)
                root_of_risks(&u->set->copies, rows, local, by, tile + u->n_free * n);
        } else if (outputs > 1) {
            add_blocks(u, local, top, n, by, tile, square, by + (4 + outputs) * height);
            for (ptrdiff_t k = 0; k < outputs; k++)
                for (ptrdiff_t i = 0; i < n; i++)
                    by[k * n + i] = sqrt(rows->weights[top + i]) * local->h[k * all + top + i];
        } else {
            for (ptrdiff_t i = 0; i < n; i++)
                by[i] = sqrt(local->h[top + i]);
        }
        for (ptrdiff_t j = 0; rows->loss != COX && j < size; j++)
            weigh(u, j, top, n, by + score_of(u, j) * n, tile + j * n);
        add_square(square, outputs > 1 ? -1 : 1, tile, size, n);
    }
    free(tile);
    return 0;
}

/* Overwrite ZᵀHZ with L. A shift of every class's score changes nothing, so that direction is given
 * a curvature of the others' size. Nothing pulls along it. */
static int factor_of_free(const Rows *rows, double *lower)
{
    ptrdiff_t size = rows->outputs * rows->n_free;
    double trace = 0, least = INFINITY;
    for (ptrdiff_t a = 0; a < size; a++)
        trace += lower[a * size + a];
    for (ptrdiff_t a = 0; rows->outputs > 1 && a < size; a++)
        for (ptrdiff_t b = a; b >= 0; b -= rows->n_free)
            lower[a * size + b] += trace / (size * rows->outputs);
    if (!factor(lower, size))
        return UNSOUND;
    for (ptrdiff_t a = 0; a < size; a++)
        least = fmin(least, lower[a * size + a]);
    return size && !(least * least > LOST * trace) ? UNSOUND : 0;
}

int factor_free(const Rows *rows, const Local *local, double *lower)
{
    ptrdiff_t size = rows->outputs * rows->n_free;
    int result = size ? dense_hessian(&(Unknowns){rows, NULL, size, size}, local, lower) : 0;
    return result ? result : factor_of_free(rows, lower);
}

/* SBHBᵀS, from a CSR copy of its root. */
static int sparse_hessian(const Problem *p, const double *h, double *gram)
{
    ptrdiff_t stored = p->starts[p->size];
    int64_t *starts = calloc(p->width + 2 + stored, sizeof *starts);
    double *values = malloc((stored + 1) * sizeof *values);
    int result = NO_MEMORY;
    if (starts && values) {
        int64_t *columns = starts + p->width + 2;
        for (ptrdiff_t k = 0; k < stored; k++)
            starts[p->indices[k] + 2]++;
        for (ptrdiff_t i = 2; i <= p->width; i++)
            starts[i] += starts[i - 1];
        for (ptrdiff_t j = 0; j < p->size; j++)
            for (ptrdiff_t k = p->starts[j]; k < p->starts[j + 1]; k++) {
                ptrdiff_t row = p->indices[k], to = starts[row + 1]++;
                values[to] = p->scales[j] * p->rows[k] * sqrt(h[row]), columns[to] = j;
            }
        SparseRows transposed = {p->width, p->size, stored, values, columns, starts, true};
        result = sparse_gram(&transposed, memset(gram, 0, p->size * p->size * sizeof *gram));
    }
    free(starts), free(values);
    return result;
}

static bool stays_sparse(const Set *set)
{
    const Problem *p = &set->copies;
    bool is_by_row = set->data->rows->loss != COX && set->data->rows->outputs == 1;
    return p->starts && is_by_row && 8 * p->starts[p->size] < p->size * p->width;
}

double product_cost(const Set *set)
{
    const Problem *p = &set->copies;
    if (!set->count)
        return 0;
    if (set->data->moments)
        return DENSE_COST * set->count * set->count;
    if (p->starts)
        return SPARSE_COST * set->count * (6 + (double)p->starts[p->size] / p->size);
    return set->count * row_cost(p, 0);
}

double square_cost(const Set *set)
{
    const Problem *p = &set->copies;
    double size = set->count, stored = p->starts ? p->starts[p->size] : 0;
    if (set->data->moments)
        return 0;
    if (stays_sparse(set))
        return SPARSE_COST * (stored * (8 + 0.6 * stored / p->width) + 4 * size * size + p->width);
    return size * (SQUARE_COST * size * (p->width + 60) + WEIGHING_COST * p->width);
}

/* Row j of U, from the entry's products with HZ. */
static void find_loadings(Square *q, const Rows *rows, ptrdiff_t j)
{
    ptrdiff_t n_free = rows->outputs * rows->n_free;
    solve_lower(q->lower, n_free, q->downdate + j * n_free);
}

static int form_square(Square *q, const Set *set)
{
    const Rows *rows = set->data->rows;
    ptrdiff_t n = rows->count, n_free = rows->outputs * rows->n_free, k = set->count;
    bool is_sparse = stays_sparse(set);
    ptrdiff_t skip = is_sparse ? 0 : n_free, size = skip + k;
    if (!reserve(&q->gram, size * size + 2 * n + k) || !reserve(&q->downdate, k * n_free))
        return NO_MEMORY;
    double *gram = q->gram, *image = gram + size * size, *whole = image + 2 * n;
    int result = is_sparse ? sparse_hessian(&set->copies, q->at.h, gram)
                           : dense_hessian(&(Unknowns){rows, set, n_free, size}, &q->at, gram);
    for (ptrdiff_t a = 0; a < n_free && !result; a++) {
        if (is_sparse) {
            curve(rows, &q->at, rows->free + a * n, image, image + n);
            correlate(set, image, whole);
        } else {
            memcpy(q->lower + a * n_free, gram + a * size, n_free * sizeof *gram);
        }
        for (ptrdiff_t j = 0; j < k; j++)
            q->downdate[j * n_free + a] = is_sparse ? whole[j] : gram[(skip + j) * size + a];
    }
    if (result
        || (result = is_sparse ? factor_free(rows, &q->at, q->lower)
                               : factor_of_free(rows, q->lower)))
        return result;
    for (ptrdiff_t j = 0; j < k; j++) {
        memmove(gram + j * k, gram + (skip + j) * size + skip, (j + 1) * sizeof *gram);
        whole[j] = gram[j * k + j];
        find_loadings(q, rows, j);
    }
    add_square(gram, -1, q->downdate, k, n_free);
    for (ptrdiff_t j = 0; j < k; j++)
        gram[j * k + j] = downdated_diagonal(whole[j], whole[j] - gram[j * k + j]);
    for (ptrdiff_t top = 0; top < k; top += 8) /* a band at a time, for the cache's sake */
        for (ptrdiff_t j = 0; j < top + 8 && j < k; j++)
            for (ptrdiff_t i = top > j ? top : j + 1; i < top + 8 && i < k; i++)
                gram[j * k + i] = gram[i * k + j];
    return 0;
}

/* Sets the rows of G and U for the entries at these places. */
static int add_rows(Square *q, const Set *set, const ptrdiff_t *places, ptrdiff_t count)
{
    const Rows *rows = set->data->rows;
    ptrdiff_t n = rows->count, scores = rows->outputs * n, k = set->count;
    ptrdiff_t n_free = rows->outputs * rows->n_free, held = is_plain(set) ? count : 1;
    double *move = malloc((scores + n + held * scores + count * k) * sizeof *move);
    if (!move)
        return NO_MEMORY;
    double *spare = move + scores, *images = spare + n, *products = images + held * scores;
    bool is_batched = held > 2;
    for (ptrdiff_t t = 0; t < count; t++) {
        ptrdiff_t j = places[t];
        double *image = images + t % held * scores;
        memset(move, 0, scores * sizeof *move);
        add_row(&set->copies, set->slots[j], 1, NULL, move + output_of(set, j) * n);
        curve(rows, &q->at, move, image, spare);
        for (ptrdiff_t a = 0; a < n_free; a++)
            q->downdate[j * n_free + a] =
                dot(rows->free + a % rows->n_free * n, image + a / rows->n_free * n, n);
        find_loadings(q, rows, j);
        if (!is_batched)
            correlate(set, image, products + t * k);
    }
    int size = k, added = count, height = n;
    if (is_batched)
        blas.gemm("T", "N", &size, &added, &height, &(double){1}, set->copies.rows, &height, images,
                  &height, &(double){0}, products, &size);
    for (ptrdiff_t t = 0; t < count; t++)
        for (ptrdiff_t i = 0, j = places[t]; i < k; i++) {
            double whole = products[t * k + i] * (is_batched ? set->scales[i] : 1), downdate = 0;
            for (ptrdiff_t a = 0; a < n_free; a++)
                downdate += q->downdate[i * n_free + a] * q->downdate[j * n_free + a];
            double entry = i == j ? downdated_diagonal(whole, downdate) : whole - downdate;
            q->gram[j * k + i] = q->gram[i * k + j] = q->gain * entry;
        }
    free(move);
    return 0;
}

/* Moves what the square has to the set's places, and then adds the rest. */
WIDE_REGISTERS static int extend_square(Square *q, const Set *set)
{
    const Data *data = set->data;
    ptrdiff_t k = set->count, n_free = data->rows ? data->rows->outputs * data->rows->n_free : 0;
    ptrdiff_t *before = malloc((2 * k + 1) * sizeof *before), *added = before + k, count = 0;
    double *gram = malloc((k * k + 1) * sizeof *gram), *loads = malloc((k * n_free + 1) * 8);
    int result = before && gram && loads ? 0 : NO_MEMORY;
    for (ptrdiff_t j = 0; j < k && !result; j++)
        before[j] = data->moments ? set->entries[j] : -1;
    for (ptrdiff_t j = 0; j < q->count && !data->moments && !result; j++)
        if (set->place_of[q->entries[j]])
            before[set->place_of[q->entries[j]] - 1] = j;
    for (ptrdiff_t j = 0; j < k && !result; j++) {
        if (before[j] < 0) {
            added[count++] = j;
            continue;
        }
        const double *row = data->moments ? data->moments->gram + before[j] * data->size
                                          : q->gram + before[j] * q->count;
        for (ptrdiff_t i = 0; i < k; i++)
            gram[j * k + i] = row[before[i] < 0 ? 0 : before[i]];
        for (ptrdiff_t a = 0; a < n_free; a++)
            loads[j * n_free + a] = q->downdate[before[j] * n_free + a];
    }
    free(q->gram), free(q->downdate);
    q->gram = gram, q->downdate = loads;
    result = result || !count ? result : add_rows(q, set, added, count);
    free(before);
    return result;
}

int update_square(Square *q, const Set *set, const Local *local)
{
    const Rows *rows = set->data->rows;
    size_t bytes = set->count * sizeof *q->entries;
    int result = 0;
    if (local) {
        memcpy(q->at.r, local->r, local_size(rows) * sizeof(double));
        q->at.trace = local->trace, q->gain = 1;
        result = form_square(q, set);
    } else if (q->count != set->count || memcmp(q->entries, set->entries, bytes)) {
        result = extend_square(q, set);
    }
    memcpy(q->entries, set->entries, bytes);
    q->count = result ? 0 : set->count;
    return result;
}
