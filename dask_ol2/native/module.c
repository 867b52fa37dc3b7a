/* The Python interface of the compiled routines. It checks every array, and releases the GIL. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

#include "fits.h"

/* The arrays of one call, which are released together. */
typedef struct {
    Py_buffer views[24];
    int count;
} Arrays;

enum Use { READ, WRITE, LINES };

/* The types that an array may have, in the letters of the struct module. */
static const char *const DOUBLE = "d", *const SINGLE = "f", *const REAL = "df", *const BYTE = "B",
                  *const INDEX = "ilq", *const NUMBER = "dfbB?ilq";

/* A C-contiguous array or, for LINES, one whose rows are. NULL once anything is wrong. */
static Py_buffer *take(Arrays *arrays, PyObject *object, int ndim, enum Use use, const char *types)
{
    Py_buffer *view = arrays->views + arrays->count;
    int flags = (use == LINES ? PyBUF_STRIDES : PyBUF_C_CONTIGUOUS) | PyBUF_FORMAT;
    flags |= use == WRITE ? PyBUF_WRITABLE : 0;
    if (PyErr_Occurred() || PyObject_GetBuffer(object, view, flags) < 0)
        return NULL;
    arrays->count++;
    const char *type = view->format + strspn(view->format, PY_LITTLE_ENDIAN ? "@=<" : "@=>");
    if (view->ndim == ndim && strlen(type) == 1 && strchr(types, *type)
        && (!view->len || (uintptr_t)view->buf % view->itemsize == 0))
        return view;
    PyErr_SetString(PyExc_TypeError, "An array has the wrong dtype, dimensions or alignment.");
    return NULL;
}

static bool agree(bool shapes_match)
{
    if (!shapes_match)
        PyErr_SetString(PyExc_ValueError, "The arrays' shapes or dtypes do not match.");
    return shapes_match;
}

static PyObject *finish(Arrays *arrays, ptrdiff_t result)
{
    while (arrays->count)
        PyBuffer_Release(arrays->views + --arrays->count);
    if (result == NO_MEMORY)
        PyErr_NoMemory();
    if (result == BAD_INDEX)
        PyErr_SetString(PyExc_IndexError, "An index is out of range.");
    if (result == UNSUPPORTED)
        PyErr_SetString(PyExc_NotImplementedError, "This processor lacks AVX2.");
    return PyErr_Occurred() ? NULL : PyLong_FromSsize_t(result);
}

/* A vector of this length. NULL if anything is wrong, or for None if it `may_lack`. */
static double *take_vector(Arrays *arrays, PyObject *object, ptrdiff_t length, enum Use use,
                           bool may_lack)
{
    Py_buffer *view = may_lack && object == Py_None ? NULL : take(arrays, object, 1, use, DOUBLE);
    return view && agree(view->shape[0] == length) ? view->buf : NULL;
}

/* From the tuple that data/stored.py makes. */
static bool take_stored(Arrays *arrays, PyObject *tuple, Stored *m)
{
    PyObject *given[3];
    int by_columns;
    *m = (Stored){0};
    if (!PyArg_ParseTuple(tuple, "(nn)pOOO", &m->height, &m->width, &by_columns, given, given + 1,
                          given + 2))
        return false;
    bool is_dense = given[1] == Py_None;
    Py_buffer *values = take(arrays, given[0], 1 + is_dense, is_dense ? LINES : READ, NUMBER);
    if (!values || !agree(m->height > 0 && m->width > 0))
        return false;
    char type = values->format[strlen(values->format) - 1];
    ptrdiff_t lines = by_columns ? m->width : m->height, size = values->itemsize;
    m->type = type == 'd' ? FLOAT64 : type == 'f' ? FLOAT32 : type == 'b' ? INT8
              : size == 1 ? UINT8 : size == 4 ? INT32 : INT64;
    m->values = values->buf, m->by_columns = by_columns;
    if (is_dense) {
        ptrdiff_t length = by_columns ? m->height : m->width;
        m->stride = values->strides[0] / size;
        return agree(values->shape[0] == lines && values->shape[1] == length
                     && (length == 1 || values->strides[1] == size)
                     && (lines == 1 || values->strides[0] % size == 0));
    }
    Py_buffer *indices = take(arrays, given[1], 1, READ, INDEX);
    Py_buffer *starts = take(arrays, given[2], 1, READ, INDEX);
    if (!starts)
        return false;
    m->stored = values->shape[0], m->indices = indices->buf, m->starts = starts->buf;
    m->long_indices = indices->itemsize == 8;
    return agree(indices->shape[0] == m->stored && starts->shape[0] == lines + 1
                 && indices->itemsize == starts->itemsize && m->height < INT32_MAX
                 && m->width < INT32_MAX);
}

/* From (l1, l2, by_rank, tol) and (most_steps, most_work). */
static void take_penalty_and_limits(Arrays *arrays, PyObject *penalty, PyObject *limits,
                                    Problem *p, Effort *e)
{
    PyObject *l1, *l2;
    int by_rank;
    if (PyErr_Occurred() || !PyArg_ParseTuple(penalty, "OOpd", &l1, &l2, &by_rank, &p->tol)
        || !PyArg_ParseTuple(limits, "nd", &e->most_steps, &e->most_work)
        || !agree(p->size > 0 && p->width > 0))
        return;
    p->l1 = take_vector(arrays, l1, p->size, READ, false);
    p->l2 = take_vector(arrays, l2, p->size, READ, false);
    p->by_rank = by_rank;
}

/* The same for places, which must be below `stop`. */
static const ptrdiff_t *take_places(Arrays *arrays, PyObject *object, ptrdiff_t *length,
                                    ptrdiff_t stop)
{
    Py_buffer *view = take(arrays, object, 1, READ, INDEX);
    if (!view || !agree(view->itemsize == sizeof(ptrdiff_t)))
        return NULL;
    const ptrdiff_t *places = view->buf;
    for (ptrdiff_t i = *length = view->shape[0]; i--;)
        if (!agree(places[i] >= 0 && places[i] < stop))
            return NULL;
    return places;
}

/* From the tuple that `Rows` is, in solvers/compiled_paths.py. */
static void take_rows(Arrays *arrays, PyObject *tuple, ptrdiff_t n, Rows *rows)
{
    PyObject *given[6];
    int loss;
    if (PyErr_Occurred()
        || !PyArg_ParseTuple(tuple, "inOOOOOO", &loss, &rows->outputs, given, given + 1, given + 2,
                             given + 3, given + 4, given + 5))
        return;
    rows->y = take_vector(arrays, given[0], n, READ, false);
    rows->weights = take_vector(arrays, given[1], n, READ, false);
    rows->tests = take_vector(arrays, given[2], n, READ, true);
    rows->offset = take_vector(arrays, given[3], n, READ, true);
    Py_buffer *columns = take(arrays, given[4], 2, READ, DOUBLE);
    bool is_known = loss == MULTINOMIAL ? rows->outputs > 1 : loss >= 0 && rows->outputs == 1;
    if (!columns || !agree(columns->shape[1] == n && is_known && loss <= MULTINOMIAL))
        return;
    rows->loss = loss, rows->count = n, rows->free = columns->buf, rows->n_free = columns->shape[0];
    for (ptrdiff_t i = 0; loss == MULTINOMIAL && i < n; i++)
        if (!agree(rows->y[i] >= 0 && rows->y[i] < rows->outputs))
            return;
    ptrdiff_t length;
    if (loss == COX && (rows->order = take_places(arrays, given[5], &length, n < 2 ? 2 : n))
        && agree(length == 3 * n && n > 1))
        rows->starts = rows->order + n, rows->last = rows->starts + n;
}

typedef struct {
    Data data;
    Stored matrix;
    Rows rows;
    Moments moments;
    ptrdiff_t n_free;
} Given;

/* From the tuple that `Data` is, in solvers/compiled_paths.py. */
static bool take_data(Arrays *arrays, PyObject *tuple, Given *g)
{
    PyObject *matrix, *rest, *scales, *norms, *correlation;
    Data *data = &g->data;
    *g = (Given){0};
    if (!PyArg_ParseTuple(tuple, "OO!OOddd", &matrix, &PyTuple_Type, &rest, &scales, &norms,
                          &data->unit, &data->gain, &data->room))
        return false;
    if (!blas.syrk)
        return PyErr_SetString(PyExc_RuntimeError, "link_blas must come first."), false;
    if (PyTuple_Check(matrix)) {
        if (!take_stored(arrays, matrix, &g->matrix)
            || !agree(g->matrix.height < INT32_MAX && g->matrix.width < INT32_MAX))
            return false;
        take_rows(arrays, rest, g->matrix.height, &g->rows);
        data->matrix = &g->matrix, data->rows = &g->rows, data->width = g->matrix.width;
        data->size = g->rows.outputs * data->width, g->n_free = g->rows.outputs * g->rows.n_free;
        data->scales = take_vector(arrays, scales, data->width, READ, false);
    } else {
        Py_buffer *gram = take(arrays, matrix, 2, READ, DOUBLE);
        if (!gram || !agree(gram->shape[0] == gram->shape[1] && gram->len)
            || !PyArg_ParseTuple(rest, "Odd", &correlation, &g->moments.squares, &g->moments.size))
            return false;
        data->moments = &g->moments, data->size = data->width = gram->shape[0];
        g->moments.gram = gram->buf;
        g->moments.correlation = take_vector(arrays, correlation, data->size, READ, false);
    }
    data->norms = take_vector(arrays, norms, data->width, READ, false);
    return !PyErr_Occurred();
}

/* The fields of `Effort` in solvers/compiled.py. */
static PyObject *report(Arrays *arrays, int result, const Effort *e)
{
    PyObject *code = finish(arrays, result);
    if (!code)
        return NULL;
    Py_DECREF(code);
    return Py_BuildValue("nddNn", e->steps, e->work, e->gap, PyBool_FromLong(e->is_slow),
                         e->active_set_steps);
}

/* `price_share` scales what ADMM is taken to cost. With less, descent gives up sooner. */
static PyObject *call_minimise(PyObject *module, PyObject *args)
{
    PyObject *given[3], *penalty, *limits;
    int is_gram, result = 0;
    double price_share;
    Point point;
    Effort effort = {0};
    if (!PyArg_ParseTuple(args, "OpO!OOdO!d", given, &is_gram, &PyTuple_Type, &penalty, given + 1,
                          given + 2, &point.squares, &PyTuple_Type, &limits, &price_share))
        return NULL;
    Arrays arrays = {.count = 0};
    Py_buffer *rows = take(&arrays, given[0], 2, READ, DOUBLE);
    if (!rows)
        return finish(&arrays, 0);
    Problem p = {rows->shape[0], rows->shape[1], rows->buf, is_gram};
    take_penalty_and_limits(&arrays, penalty, limits, &p, &effort);
    effort.price = price_share * factor_price(p.size, p.width, is_gram ? 0 : p.width);
    point.x = take_vector(&arrays, given[1], p.size, WRITE, false);
    point.correlation = take_vector(&arrays, given[2], p.size, WRITE, false);
    if (!PyErr_Occurred() && agree(!is_gram || p.width == p.size)) {
        Py_BEGIN_ALLOW_THREADS
        result = minimise(&p, &point, &effort, 0);
        Py_END_ALLOW_THREADS
    }
    return report(&arrays, result, &effort);
}

/* The function in one of SciPy's capsules, if its integers have the usual size. */
static void *function_in(PyObject *capsule)
{
    const char *name = PyCapsule_GetName(capsule);
    return name && strstr(name, "char *, int *") ? PyCapsule_GetPointer(capsule, name) : NULL;
}

/* From the capsules of dsyrk, dgemm and dpotrf. Returns whether they can be used. */
static PyObject *call_link_blas(PyObject *module, PyObject *args)
{
    PyObject *given[3];
    if (!PyArg_ParseTuple(args, "OOO", given, given + 1, given + 2))
        return NULL;
    Blas found = {function_in(given[0]), function_in(given[1]), function_in(given[2])};
    bool is_whole = found.syrk && found.gemm && found.potrf;
    blas = is_whole ? found : blas;
    return PyErr_Occurred() ? NULL : PyBool_FromLong(is_whole);
}

/* Returns (fits certified, passes, is_slow, entries, values). The last two are bytes. */
static PyObject *call_fit_path(PyObject *module, PyObject *args)
{
    PyObject *given[6], *data, *penalty, *limits;
    int is_correlated, result = 0;
    Given g;
    Path path = {0};
    Effort effort = {0};
    if (!PyArg_ParseTuple(args, "O!O!OOOOpOOO!", &PyTuple_Type, &data, &PyTuple_Type, &penalty,
                          given, given + 1, given + 2, given + 3, &is_correlated, given + 4,
                          given + 5, &PyTuple_Type, &limits))
        return NULL;
    Arrays arrays = {.count = 0};
    Py_buffer *alphas = take(&arrays, given[0], 1, READ, DOUBLE);
    if (!alphas || !take_data(&arrays, data, &g))
        return finish(&arrays, 0);
    ptrdiff_t size = g.data.size;
    path.count = alphas->shape[0], path.alphas = alphas->buf, path.is_correlated = is_correlated;
    path.penalty = (Problem){.size = size, .width = 1};
    take_penalty_and_limits(&arrays, penalty, limits, &path.penalty, &effort);
    path.x = take_vector(&arrays, given[1], size, WRITE, false);
    path.c = take_vector(&arrays, given[2], g.n_free, WRITE, false);
    path.correlation = take_vector(&arrays, given[3], size, WRITE, false);
    path.figures = take_vector(&arrays, given[4], path.count * FIGURES, WRITE, false);
    path.cs = take_vector(&arrays, given[5], path.count * g.n_free, WRITE, false);
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        result = fit_path(&g.data, &path, &effort);
        Py_END_ALLOW_THREADS
    }
    PyObject *code = finish(&arrays, result), *found = NULL;
    if (code)
        found = Py_BuildValue("ndNNN", path.done, path.passes, PyBool_FromLong(effort.is_slow),
                              PyBytes_FromStringAndSize((char *)path.entries, 8 * path.stored),
                              PyBytes_FromStringAndSize((char *)path.values, 8 * path.stored));
    Py_XDECREF(code);
    free(path.entries), free(path.values);
    return found;
}

static PyObject *call_refit(PyObject *module, PyObject *args)
{
    PyObject *given[8], *data;
    int by_rank, result = 0;
    Given g;
    Refits r = {0};
    if (!PyArg_ParseTuple(args, "O!(OOOO)pOOdOO", &PyTuple_Type, &data, given, given + 1,
                          given + 2, given + 3, &by_rank, given + 4, given + 5, &r.tol,
                          given + 6, given + 7))
        return NULL;
    Arrays arrays = {.count = 0};
    ptrdiff_t stored = 0, ends = 0;
    Py_buffer *shares = take(&arrays, given[5], 1, READ, DOUBLE);
    if (!shares || !take_data(&arrays, data, &g)
        || !(r.entries = take_places(&arrays, given[1], &stored, g.data.size))
        || !(r.starts = take_places(&arrays, given[0], &ends, stored + 1)) || !agree(ends > 0))
        return finish(&arrays, 0);
    r.count = ends - 1, r.n_shares = shares->shape[0], r.shares = shares->buf, r.by_rank = by_rank;
    for (ptrdiff_t k = 0; k < r.count; k++)
        agree(r.starts[k] <= r.starts[k + 1] && r.starts[k + 1] - r.starts[k] <= g.data.size);
    r.values = take_vector(&arrays, given[2], stored, WRITE, false);
    r.cs = take_vector(&arrays, given[3], r.count * g.n_free, WRITE, false);
    r.ridges = take_vector(&arrays, given[4], g.data.width, READ, false);
    r.errors = take_vector(&arrays, given[6], r.count * r.n_shares, WRITE, false);
    r.is_done = take_vector(&arrays, given[7], r.count, WRITE, false);
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        result = refit_all(&g.data, &r);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, result);
}

static PyObject *call_column_sums(PyObject *module, PyObject *args)
{
    PyObject *given[3], *stored;
    Stored matrix;
    int result = 0;
    if (!PyArg_ParseTuple(args, "O!OOO", &PyTuple_Type, &stored, given, given + 1, given + 2))
        return NULL;
    Arrays arrays = {.count = 0};
    take_stored(&arrays, stored, &matrix);
    Py_buffer *vectors = take(&arrays, given[0], 2, READ, DOUBLE);
    Py_buffer *products = take(&arrays, given[1], 2, WRITE, DOUBLE);
    double *squares = take_vector(&arrays, given[2], matrix.width, WRITE, true);
    if (!PyErr_Occurred()
        && agree(vectors->shape[1] == matrix.height && products->shape[1] == matrix.width
                 && vectors->shape[0] == products->shape[0]
                 && vectors->shape[0] == 1 + !!squares)) {
        Sums sums = {vectors->buf, products->buf, squares};
        Py_BEGIN_ALLOW_THREADS
        result = column_sums(&matrix, &sums);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, result);
}

/* From the three arrays of a CSR matrix. Its width is left for the caller to set. */
static bool take_sparse(Arrays *arrays, PyObject **given, SparseRows *matrix)
{
    Py_buffer *values = take(arrays, given[0], 1, READ, DOUBLE);
    Py_buffer *columns = take(arrays, given[1], 1, READ, INDEX);
    Py_buffer *starts = take(arrays, given[2], 1, READ, INDEX);
    if (!starts || !agree(columns->shape[0] == values->shape[0]
                          && columns->itemsize == starts->itemsize))
        return false;
    *matrix = (SparseRows){
        starts->shape[0] - 1, 0, values->shape[0],
        values->buf, columns->buf, starts->buf, columns->itemsize == 8,
    };
    return true;
}

static PyObject *call_sparse_gram(PyObject *module, PyObject *args)
{
    PyObject *given[4];
    if (!PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3))
        return NULL;
    Arrays arrays = {.count = 0};
    SparseRows matrix;
    Py_buffer *gram = take(&arrays, given[3], 2, WRITE, DOUBLE);
    int result = 0;
    if (gram && take_sparse(&arrays, given, &matrix) && agree(gram->shape[0] == gram->shape[1])) {
        matrix.width = gram->shape[0];
        Py_BEGIN_ALLOW_THREADS
        result = sparse_gram(&matrix, gram->buf);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, result);
}

static PyObject *call_sparse_product(PyObject *module, PyObject *args)
{
    PyObject *given[7];
    Py_ssize_t first;
    if (!PyArg_ParseTuple(args, "(OOO)(OOO)nO", given, given + 1, given + 2, given + 3, given + 4,
                          given + 5, &first, given + 6))
        return NULL;
    Arrays arrays = {.count = 0};
    SparseRows left, right;
    Py_buffer *total = take(&arrays, given[6], 2, WRITE, DOUBLE);
    int result = 0;
    if (total && take_sparse(&arrays, given, &left) && take_sparse(&arrays, given + 3, &right)
        && agree(first >= 0 && left.height == total->shape[0]
                 && left.long_indices == right.long_indices)) {
        right.width = first + total->shape[1];
        Py_BEGIN_ALLOW_THREADS
        result = sparse_product(&left, &right, first, total->buf);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, result);
}

static Calls calls_of(const Py_buffer *codes)
{
    return (Calls){codes->shape[0], codes->shape[1], codes->buf};
}

static PyObject *call_means(PyObject *module, PyObject *args)
{
    PyObject *given[2];
    Py_ssize_t samples;
    if (!PyArg_ParseTuple(args, "OnO", given, &samples, given + 1))
        return NULL;
    Arrays arrays = {.count = 0};
    Py_buffer *codes = take(&arrays, given[0], 2, READ, BYTE);
    Py_buffer *means = take(&arrays, given[1], 1, WRITE, DOUBLE);
    if (means && agree(means->shape[0] == codes->shape[0] && samples > 0
                       && samples <= 4 * codes->shape[1])) {
        Calls calls = calls_of(codes);
        Py_BEGIN_ALLOW_THREADS
        calls_means(&calls, samples, means->buf);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, 0);
}

static PyObject *call_product(PyObject *module, PyObject *args)
{
    PyObject *given[5];
    int back;
    if (!PyArg_ParseTuple(args, "OOOOOp", given, given + 1, given + 2, given + 3, given + 4, &back))
        return NULL;
    Arrays arrays = {.count = 0};
    Py_buffer *codes = take(&arrays, given[0], 2, READ, BYTE);
    Py_buffer *values = take(&arrays, given[1], 1, READ, DOUBLE);
    Py_buffer *fills = take(&arrays, given[2], 1, READ, DOUBLE);
    Py_buffer *vectors = take(&arrays, given[3], 2, READ, DOUBLE);
    Py_buffer *out = take(&arrays, given[4], 2, WRITE, DOUBLE);
    if (out && agree(values->shape[0] == 4 && fills->shape[0] == codes->shape[0]
                     && (back ? out : vectors)->shape[1] == codes->shape[0]
                     && (back ? vectors : out)->shape[1] == 4 * codes->shape[1]
                     && out->shape[0] == vectors->shape[0])) {
        Calls calls = calls_of(codes);
        Py_BEGIN_ALLOW_THREADS
        if (back)
            calls_backward(&calls, values->buf, fills->buf, vectors->buf, out->shape[0], out->buf);
        for (ptrdiff_t v = 0; v < out->shape[0] && !back; v++)
            calls_forward(&calls, values->buf, fills->buf, (double *)vectors->buf + v * calls.count,
                          (double *)out->buf + 4 * v * calls.width);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, 0);
}

static PyObject *call_decode(PyObject *module, PyObject *args)
{
    PyObject *given[3];
    Py_ssize_t first;
    if (!PyArg_ParseTuple(args, "OOnO", given, given + 1, &first, given + 2))
        return NULL;
    Arrays arrays = {.count = 0};
    Py_buffer *codes = take(&arrays, given[0], 2, READ, BYTE);
    Py_buffer *tables = take(&arrays, given[1], 2, READ, DOUBLE);
    Py_buffer *out = take(&arrays, given[2], 2, WRITE, REAL);
    if (out && agree(tables->shape[0] == codes->shape[0] && tables->shape[1] == 4
                     && out->shape[0] == codes->shape[0] && out->shape[1] % 4 == 0 && first >= 0
                     && first <= codes->shape[1] - out->shape[1] / 4)) {
        Calls calls = calls_of(codes);
        Py_BEGIN_ALLOW_THREADS
        calls_decode(&calls, tables->buf, first, out->shape[1] / 4, out->buf, out->itemsize == 4);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, 0);
}

static PyObject *call_select(PyObject *module, PyObject *args)
{
    PyObject *given[3];
    if (!PyArg_ParseTuple(args, "OOO", given, given + 1, given + 2))
        return NULL;
    Arrays arrays = {.count = 0};
    Py_buffer *codes = take(&arrays, given[0], 2, READ, BYTE);
    Py_buffer *kept = take(&arrays, given[1], 1, READ, BYTE);
    Py_buffer *out = take(&arrays, given[2], 2, WRITE, BYTE);
    if (out && agree(kept->shape[0] == codes->shape[1] && out->shape[0] == codes->shape[0])) {
        Calls calls = calls_of(codes);
        Py_BEGIN_ALLOW_THREADS
        calls_select(&calls, kept->buf, out->buf, out->shape[1]);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, 0);
}

static PyObject *call_has_avx2(PyObject *module, PyObject *args)
{
    return PyBool_FromLong(has_avx2());
}

static PyObject *call_normal(PyObject *module, PyObject *args)
{
    PyObject *given[5];
    if (!PyArg_ParseTuple(args, "OOOOO", given, given + 1, given + 2, given + 3, given + 4))
        return NULL;
    Arrays arrays = {.count = 0};
    Py_buffer *codes = take(&arrays, given[0], 3, READ, BYTE);
    Py_buffer *tables = take(&arrays, given[1], 2, READ, SINGLE);
    Py_buffer *weights = take(&arrays, given[2], 2, READ, SINGLE);
    Py_buffer *vector = take(&arrays, given[3], 1, READ, DOUBLE);
    Py_buffer *out = take(&arrays, given[4], 1, WRITE, DOUBLE);
    int result = 0;
    if (out && agree(codes->shape[2] == STRIP_BYTES && tables->shape[0] == codes->shape[1]
                     && tables->shape[1] == 4 && weights->shape[0] == codes->shape[0]
                     && weights->shape[1] == 4 * STRIP_BYTES && vector->shape[0] == codes->shape[1]
                     && out->len == vector->len)) {
        Strips matrix = {codes->shape[0], codes->shape[1], codes->buf, tables->buf, weights->buf};
        Py_BEGIN_ALLOW_THREADS
        result = has_avx2() ? normal_product(&matrix, vector->buf, out->buf) : UNSUPPORTED;
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, result);
}

static PyMethodDef methods[] = {
    {"minimise", call_minimise, METH_VARARGS, NULL},
    {"link_blas", call_link_blas, METH_VARARGS, NULL},
    {"fit_path", call_fit_path, METH_VARARGS, NULL},
    {"refit", call_refit, METH_VARARGS, NULL},
    {"column_sums", call_column_sums, METH_VARARGS, NULL},
    {"sparse_gram", call_sparse_gram, METH_VARARGS, NULL},
    {"sparse_product", call_sparse_product, METH_VARARGS, NULL},
    {"calls_means", call_means, METH_VARARGS, NULL},
    {"calls_product", call_product, METH_VARARGS, NULL},
    {"calls_decode", call_decode, METH_VARARGS, NULL},
    {"calls_select", call_select, METH_VARARGS, NULL},
    {"has_avx2", call_has_avx2, METH_NOARGS, NULL},
    {"normal_product", call_normal, METH_VARARGS, NULL},
    {NULL},
};

Tuning tuning;

/* This and the next do nothing once an error is set. */
static double read_real(PyObject *source, const char *name)
{
    PyObject *value = PyErr_Occurred() ? NULL : PyObject_GetAttrString(source, name);
    double real = value ? PyFloat_AsDouble(value) : 0;
    Py_XDECREF(value);
    return real;
}

static ptrdiff_t read_count(PyObject *source, const char *name)
{
    PyObject *value = PyErr_Occurred() ? NULL : PyObject_GetAttrString(source, name);
    ptrdiff_t count = value ? PyLong_AsSsize_t(value) : 0;
    Py_XDECREF(value);
    if (count < 1 && !PyErr_Occurred())
        PyErr_Format(PyExc_ValueError, "%s must be at least 1, not %zd.", name, count);
    return count;
}

/* Fills `tuning` from tuning.py. It is part of the import, so no routine can run without it. */
static int load_tuning(PyObject *module)
{
    PyObject *source = PyImport_ImportModule("dask_ol2.native.tuning");
    if (!source)
        return -1;
    Tuning loaded;
#define READ_REAL(name) loaded.name = read_real(source, #name);
#define READ_COUNT(name) loaded.name = read_count(source, #name);
    TUNED_REALS(READ_REAL)
    TUNED_COUNTS(READ_COUNT)
    Py_DECREF(source);
    if (loaded.MOST_CLUSTERS >= CLUSTER_SLOTS && !PyErr_Occurred())
        PyErr_Format(PyExc_ValueError, "MOST_CLUSTERS must be below %d, not %zd.", CLUSTER_SLOTS,
                     loaded.MOST_CLUSTERS);
    if (PyErr_Occurred())
        return -1;
    tuning = loaded;
    return 0;
}

static PyModuleDef_Slot slots[] = {{Py_mod_exec, load_tuning}, {0, NULL}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_routines", NULL, 0, methods, slots};

PyMODINIT_FUNC PyInit__routines(void)
{
    return PyModuleDef_Init(&definition);
}
