/* Sums over a matrix, and copies of its columns, read in its own dtype and layout. */

#include <string.h>

#include "native.h"

/* Entries that are converted at a time, and rows that a column is gathered from at a time. */
enum { RUN = 512, TILE = 16 };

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

/* Four columns share each load of the vectors, and are fetched from memory side by side. With
 * `all`, here and below, it makes all three sums of `Sums`, and otherwise only the first. */
static inline void add_columns(const Sums *s, const Stored *m, ptrdiff_t left, ptrdiff_t top,
                               bool all)
{
    double buffers[4][RUN], lanes[4][3][4] = {{{0}}};
    const double *a[4], *u = s->vectors + top, *v = u + all * m->height;
    ptrdiff_t n = least(RUN, m->height - top), t = 0;
    for (int j = 0; j < 4; j++)
        a[j] = left + j < m->width ? load(m, (left + j) * m->stride + top, 1, n, buffers[j]) : a[0];
    for (; t + 4 <= n; t += 4)
        for (int j = 0; j < 4; j++) {
            double weighted[4] = {0};
            add_four(all ? weighted : lanes[j][0], a[j] + t, u + t);
            if (!all)
                continue;
            add_four(lanes[j][0], weighted, (const double[]){1, 1, 1, 1});
            add_four(lanes[j][1], a[j] + t, v + t);
            add_four(lanes[j][2], a[j] + t, weighted);
        }
    for (int j = 0; j < 4 && left + j < m->width; j++) {
        double totals[3];
        for (int k = 0; k < 3; k++)
            totals[k] = (lanes[j][k][0] + lanes[j][k][1]) + (lanes[j][k][2] + lanes[j][k][3]);
        for (ptrdiff_t i = t; i < n; i++) {
            totals[0] += a[j][i] * u[i], totals[1] += a[j][i] * v[i];
            totals[2] += a[j][i] * u[i] * a[j][i];
        }
        s->products[left + j] += totals[0];
        if (all)
            s->products[m->width + left + j] += totals[1], s->squares[left + j] += totals[2];
    }
}

/* Four rows share each load and store of the sums. */
static inline void add_rows(const Sums *s, const Stored *m, ptrdiff_t top, ptrdiff_t left)
{
    double buffers[4][RUN], u[4];
    const double *a[4];
    ptrdiff_t n = least(RUN, m->width - left);
    for (int i = 0; i < 4; i++)
        a[i] = top + i < m->height ? load(m, (top + i) * m->stride + left, 1, n, buffers[i]) : a[0];
    for (ptrdiff_t v = 1 + !!s->squares; v--;) {
        double *restrict out = s->products + v * m->width + left;
        for (int i = 0; i < 4; i++)
            u[i] = top + i < m->height ? s->vectors[v * m->height + top + i] : 0;
        for (ptrdiff_t j = 0; j < n; j++)
            out[j] += (u[0] * a[0][j] + u[1] * a[1][j]) + (u[2] * a[2][j] + u[3] * a[3][j]);
        if (v || !s->squares)
            continue;
        double *restrict squares = s->squares + left;
        for (ptrdiff_t j = 0; j < n; j++)
            squares[j] += (a[0][j] * a[0][j] * u[0] + a[1][j] * a[1][j] * u[1])
                          + (a[2][j] * a[2][j] * u[2] + a[3][j] * a[3][j] * u[3]);
    }
}

static inline bool line_of(const Stored *m, ptrdiff_t line, ptrdiff_t *start, ptrdiff_t *end)
{
    *start = index_at(m->starts, line, m->long_indices);
    *end = index_at(m->starts, line + 1, m->long_indices);
    return 0 <= *start && *start <= *end && *end <= m->stored;
}

static inline int add_sparse(const Sums *s, const Stored *m, bool is_long, bool all)
{
    double buffer[RUN], *first = s->products, *second = first + all * m->width;
    const double *u = s->vectors, *v = u + all * m->height;
    size_t across = m->by_columns ? m->height : m->width;
    for (ptrdiff_t line = 0, k, end; line < (m->by_columns ? m->width : m->height); line++) {
        double totals[3] = {0};
        if (!line_of(m, line, &k, &end))
            return BAD_INDEX;
        for (; k < end; k += RUN) {
            ptrdiff_t n = least(RUN, end - k);
            const double *a = load(m, k, 1, n, buffer);
            double by_first = m->by_columns ? 0 : u[line], by_second = m->by_columns ? 0 : v[line];
            for (ptrdiff_t t = 0; t < n; t++) {
                size_t i = index_at(m->indices, k + t, is_long);
                double value = a[t];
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
        }
        if (m->by_columns)
            first[line] = totals[0];
        if (m->by_columns && all)
            second[line] = totals[1], s->squares[line] = totals[2];
    }
    return 0;
}

WIDE_REGISTERS static int add_all(const Stored *matrix, const Sums *sums)
{
    const Stored own = *matrix, *m = &own; /* copies, so that no store forces a reload */
    const Sums same = *sums, *s = &same;
    if (m->starts && s->squares)
        return m->long_indices ? add_sparse(s, m, true, true) : add_sparse(s, m, false, true);
    if (m->starts)
        return m->long_indices ? add_sparse(s, m, true, false) : add_sparse(s, m, false, false);
    for (ptrdiff_t left = 0; m->by_columns && left < m->width; left += 4)
        for (ptrdiff_t top = 0; top < m->height; top += RUN)
            s->squares ? add_columns(s, m, left, top, true) : add_columns(s, m, left, top, false);
    for (ptrdiff_t top = 0; !m->by_columns && top < m->height; top += 4)
        for (ptrdiff_t left = 0; left < m->width; left += RUN)
            add_rows(s, m, top, left);
    return 0;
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
        double value;
        g->values[to] = *load(m, hit.at, 1, 1, &value);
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
