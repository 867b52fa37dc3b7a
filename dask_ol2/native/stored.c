/* Sums over a matrix, and copies of its columns, read in its own dtype and layout. */

#include <string.h>

#include "native.h"

/* Rows that are summed or converted at a time, and that a column is gathered from at a time. */
enum { RUN = 512, TILE = 16 };
/* The compiler drops a sum with the first, as it may not with +0, and a product with the second. */
#define NOTHING {-0.0, -0.0, -0.0, -0.0}
#define ONES (const double[]){1, 1, 1, 1}

/* `count` entries, `step` apart, as adjacent doubles: in place if possible, else in `buffer`. */
static inline const double *load(const Stored *m, ptrdiff_t first, ptrdiff_t step, ptrdiff_t count,
                                 double *restrict buffer)
{
#define LOAD(type)                                                   \
    if (step == 1)                                                   \
        for (ptrdiff_t i = 0; i < count; i++)                        \
            buffer[i] = ((const type *)m->values)[first + i];        \
    else                                                             \
        for (ptrdiff_t i = 0; i < count; i++)                        \
            buffer[i] = ((const type *)m->values)[first + i * step]; \
    return buffer
    switch (m->type) {
    case FLOAT32: LOAD(float);
    case INT8: LOAD(int8_t);
    case UINT8: LOAD(uint8_t);
    case INT32: LOAD(int32_t);
    case INT64: LOAD(int64_t);
    default:
        if (step == 1)
            return (const double *)m->values + first;
        LOAD(double);
    }
#undef LOAD
}

static inline ptrdiff_t least(ptrdiff_t a, ptrdiff_t b)
{
    return a < b ? a : b;
}

/* The sums convert each entry as they use it. They are compiled once for each `type`. */
static inline double entry_at(const void *values, enum Type type, ptrdiff_t at)
{
    switch (type) {
    case FLOAT32: return ((const float *)values)[at];
    case INT8: return ((const int8_t *)values)[at];
    case UINT8: return ((const uint8_t *)values)[at];
    case INT32: return ((const int32_t *)values)[at];
    case INT64: return ((const int64_t *)values)[at];
    default: return ((const double *)values)[at];
    }
}

static inline void four_at(const void *values, enum Type type, ptrdiff_t at, double *restrict out)
{
#ifdef __GNUC__
    /* These are the forms from which GCC converts all four at once. A byte is first repeated to
     * fill 32 bits. */
    typedef int32_t Words __attribute__((vector_size(16)));
    typedef int8_t Bytes __attribute__((vector_size(16)));
    if (type == INT8 || type == UINT8) {
        int32_t word;
        memcpy(&word, (const int8_t *)values + at, sizeof word);
        Bytes b = (Bytes)(Words){word};
        Words w = (Words)(Bytes){b[0], b[0], b[0], b[0], b[1], b[1], b[1], b[1],
                                 b[2], b[2], b[2], b[2], b[3], b[3], b[3], b[3]};
        w = type == INT8 ? w >> 24 : w & 255;
        *(Four *)out = (Four){w[0], w[1], w[2], w[3]};
        return;
    }
    *(Four *)out = (Four){entry_at(values, type, at), entry_at(values, type, at + 1),
                          entry_at(values, type, at + 2), entry_at(values, type, at + 3)};
#else
    for (int lane = 0; lane < 4; lane++)
        out[lane] = entry_at(values, type, at + lane);
#endif
}

/* Four columns share each load of the vectors, and are fetched from memory side by side. With
 * `all`, here and below, it makes all three sums of `Sums`, and otherwise only the first. */
static inline void add_columns(const Sums *s, const Stored *m, enum Type type, ptrdiff_t left,
                               ptrdiff_t top, bool all)
{
    double lanes[4][3][4] = {{{0}}};
    const double *u = s->vectors + top, *v = u + all * m->height;
    ptrdiff_t n = least(RUN, m->height - top), t = 0, first[4];
    for (int j = 0; j < 4; j++)
        first[j] = least(left + j, m->width - 1) * m->stride + top;
    for (; t + 4 <= n; t += 4)
        for (int j = 0; j < 4; j++) {
            double a[4], weighted[4] = NOTHING;
            four_at(m->values, type, first[j] + t, a);
            add_four(weighted, a, u + t), add_four(lanes[j][0], weighted, ONES);
            if (all)
                add_four(lanes[j][1], a, v + t), add_four(lanes[j][2], a, weighted);
        }
    for (int j = 0; j < 4 && left + j < m->width; j++) {
        double totals[3];
        for (int k = 0; k < 3; k++)
            totals[k] = (lanes[j][k][0] + lanes[j][k][1]) + (lanes[j][k][2] + lanes[j][k][3]);
        for (ptrdiff_t i = t; i < n; i++) {
            double a = entry_at(m->values, type, first[j] + i);
            totals[0] += a * u[i], totals[1] += a * v[i], totals[2] += a * u[i] * a;
        }
        s->products[left + j] += totals[0];
        if (all)
            s->products[m->width + left + j] += totals[1], s->squares[left + j] += totals[2];
    }
}

/* Four rows share each load and store of the sums. */
static inline void add_rows(const Sums *s, const Stored *m, enum Type type, ptrdiff_t top, bool all)
{
    double u[4][4], v[4][4], *restrict products = s->products, *restrict squares = s->squares;
    ptrdiff_t first[4], j = 0;
    for (int i = 0; i < 4; i++) {
        ptrdiff_t row = least(top + i, m->height - 1);
        first[i] = row * m->stride;
        for (int lane = 0; lane < 4; lane++) {
            u[i][lane] = top + i == row ? s->vectors[row] : 0;
            v[i][lane] = top + i == row ? s->vectors[all * m->height + row] : 0;
        }
    }
    for (; j + 4 <= m->width; j += 4) {
        double sums[3][4] = {NOTHING, NOTHING, NOTHING};
        for (int i = 0; i < 4; i++) {
            double a[4], weighted[4] = NOTHING;
            four_at(m->values, type, first[i] + j, a);
            add_four(weighted, a, u[i]), add_four(sums[0], weighted, ONES);
            if (all)
                add_four(sums[1], a, v[i]), add_four(sums[2], a, weighted);
        }
        add_four(products + j, sums[0], ONES);
        if (all)
            add_four(products + m->width + j, sums[1], ONES), add_four(squares + j, sums[2], ONES);
    }
    for (; j < m->width; j++)
        for (int i = 0; i < 4; i++) {
            double a = entry_at(m->values, type, first[i] + j);
            products[j] += a * u[i][0];
            if (all)
                products[m->width + j] += a * v[i][0], squares[j] += a * u[i][0] * a;
        }
}

static inline bool line_of(const Stored *m, ptrdiff_t line, ptrdiff_t *start, ptrdiff_t *end)
{
    *start = index_at(m->starts, line, m->long_indices);
    *end = index_at(m->starts, line + 1, m->long_indices);
    return 0 <= *start && *start <= *end && *end <= m->stored;
}

static inline int add_sparse(const Sums *s, const Stored *m, enum Type type, bool is_long, bool all)
{
    double *first = s->products, *second = first + all * m->width;
    const double *u = s->vectors, *v = u + all * m->height;
    size_t across = m->by_columns ? m->height : m->width;
    for (ptrdiff_t line = 0, k, end; line < (m->by_columns ? m->width : m->height); line++) {
        double totals[3] = {0};
        double by_first = m->by_columns ? 0 : u[line], by_second = m->by_columns ? 0 : v[line];
        if (!line_of(m, line, &k, &end))
            return BAD_INDEX;
        for (; k < end; k++) {
            size_t i = index_at(m->indices, k, is_long);
            double value = entry_at(m->values, type, k);
            if (i >= across)
                return BAD_INDEX;
            if (m->by_columns) {
                totals[0] += value * u[i];
                if (all)
                    totals[1] += value * v[i], totals[2] += value * value * u[i];
            } else {
                first[i] += value * by_first;
                if (all)
                    second[i] += value * by_second, s->squares[i] += value * value * by_first;
            }
        }
        if (m->by_columns)
            first[line] = totals[0];
        if (m->by_columns && all)
            second[line] = totals[1], s->squares[line] = totals[2];
    }
    return 0;
}

static inline int add_typed(const Sums *s, const Stored *m, enum Type type, bool all)
{
    if (m->starts && m->long_indices)
        return add_sparse(s, m, type, true, all);
    if (m->starts)
        return add_sparse(s, m, type, false, all);
    for (ptrdiff_t left = 0; m->by_columns && left < m->width; left += 4)
        for (ptrdiff_t top = 0; top < m->height; top += RUN)
            add_columns(s, m, type, left, top, all);
    for (ptrdiff_t top = 0; !m->by_columns && top < m->height; top += 4)
        add_rows(s, m, type, top, all);
    return 0;
}

WIDE_REGISTERS static int add_all(const Stored *matrix, const Sums *sums)
{
    const Stored own = *matrix, *m = &own; /* copies, so that no store forces a reload */
    const Sums same = *sums, *s = &same;
#define ADD(type) s->squares ? add_typed(s, m, type, true) : add_typed(s, m, type, false)
    switch (m->type) {
    case FLOAT32: return ADD(FLOAT32);
    case INT8: return ADD(INT8);
    case UINT8: return ADD(UINT8);
    case INT32: return ADD(INT32);
    case INT64: return ADD(INT64);
    default: return ADD(FLOAT64);
    }
#undef ADD
}

int column_sums(const Stored *matrix, const Sums *sums)
{
    return add_all(matrix, sums);
}

WIDE_REGISTERS static void gather_dense(const Stored *m, const ptrdiff_t *columns, ptrdiff_t count,
                                        double *out)
{
    double buffer[RUN];
    ptrdiff_t tile = m->by_columns ? m->height : TILE, step = m->by_columns ? 1 : m->stride;
    for (ptrdiff_t band = 0; band < m->height; band += tile)
        for (ptrdiff_t j = 0; j < count; j++)
            for (ptrdiff_t top = band; top < least(band + tile, m->height); top += RUN) {
                ptrdiff_t n = least(least(RUN, tile), m->height - top);
                ptrdiff_t first = top * step + columns[j] * (m->by_columns ? m->stride : 1);
                const double *a = load(m, first, step, n, buffer);
                for (ptrdiff_t i = 0; i < n; i++)
                    out[j * m->height + top + i] = a[i];
            }
}

static bool make_room(Gathered *g, ptrdiff_t count)
{
    for (ptrdiff_t j = 0; j < count; j++)
        g->starts[j + 1] += g->starts[j];
    g->values = malloc((g->starts[count] + 1) * sizeof *g->values);
    g->indices = malloc((g->starts[count] + 1) * sizeof *g->indices);
    return g->values && g->indices;
}

static int gather_columns(const Stored *m, const ptrdiff_t *columns, ptrdiff_t count, Gathered *g)
{
    ptrdiff_t start, end;
    for (ptrdiff_t j = 0; j < count; j++) {
        if (!line_of(m, columns[j], &start, &end))
            return BAD_INDEX;
        g->starts[j + 1] = end - start;
    }
    if (!make_room(g, count))
        return NO_MEMORY;
    for (ptrdiff_t j = 0; j < count; j++) {
        ptrdiff_t to = g->starts[j], n = g->starts[j + 1] - to;
        start = index_at(m->starts, columns[j], m->long_indices);
        memmove(g->values + to, load(m, start, 1, n, g->values + to), n * sizeof(double));
        for (ptrdiff_t t = 0; t < n; t++) {
            int64_t row = index_at(m->indices, start + t, m->long_indices);
            if (row < 0 || row >= m->height)
                return BAD_INDEX;
            g->indices[to + t] = (int32_t)row;
        }
    }
    return 0;
}

typedef struct {
    ptrdiff_t at;
    int32_t row, column;
} Hit;

/* From CSR, where one scan lists the wanted entries. `slots` has each column's place in the set
 * plus one, or 0 if it is not wanted. */
static int gather_rows(const Stored *m, const int32_t *slots, ptrdiff_t count, Gathered *g,
                       Hit **hits)
{
    ptrdiff_t found = 0, room = 0, k, end;
    for (ptrdiff_t row = 0; row < m->height; row++) {
        if (!line_of(m, row, &k, &end))
            return BAD_INDEX;
        if (found + end - k > room) {
            Hit *more = realloc(*hits, (room = 2 * (found + end - k) + 4096) * sizeof *more);
            if (!more)
                return NO_MEMORY;
            *hits = more;
        }
        for (Hit *list = *hits; k < end; k++) {
            int64_t column = index_at(m->indices, k, m->long_indices);
            if ((uint64_t)column >= (uint64_t)m->width)
                return BAD_INDEX;
            list[found] = (Hit){k, (int32_t)row, slots[column]};
            found += slots[column] != 0;
        }
    }
    for (k = 0; k < found; k++)
        g->starts[(*hits)[k].column]++;
    if (!make_room(g, count))
        return NO_MEMORY;
    for (k = 0; k < found; k++) {
        Hit hit = (*hits)[k];
        ptrdiff_t to = g->starts[hit.column - 1]++;
        g->values[to] = entry_at(m->values, m->type, hit.at);
        g->indices[to] = hit.row;
    }
    memmove(g->starts + 1, g->starts, count * sizeof *g->starts);
    g->starts[0] = 0;
    return 0;
}

int gather(const Stored *m, const ptrdiff_t *columns, ptrdiff_t kept, ptrdiff_t count,
           Gathered *g)
{
    for (ptrdiff_t j = 0; j < count; j++)
        if (columns[j] < 0 || columns[j] >= m->width)
            return BAD_INDEX;
    if (!m->starts) {
        double *values = realloc(g->values, count * m->height * sizeof *values);
        if (!values)
            return NO_MEMORY;
        g->values = values;
        gather_dense(m, columns + kept, count - kept, values + kept * m->height);
        return 0;
    }
    release(g);
    if (!(g->starts = calloc(count + 1, sizeof *g->starts)))
        return NO_MEMORY;
    if (m->by_columns)
        return gather_columns(m, columns, count, g);
    int32_t *slots = calloc(m->width, sizeof *slots);
    Hit *hits = NULL;
    for (ptrdiff_t j = 0; slots && j < count; j++)
        slots[columns[j]] = (int32_t)j + 1;
    int result = slots ? gather_rows(m, slots, count, g, &hits) : NO_MEMORY;
    free(slots), free(hits);
    return result;
}

void release(Gathered *g)
{
    free(g->values), free(g->indices), free(g->starts);
    *g = (Gathered){0};
}
