/* The Python interface of the compiled routines. It checks every array, and releases the GIL. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

#include "native.h"

/* The arrays of one call, which are released together. */
typedef struct {
    Py_buffer views[16];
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

/* From (l1, l2, by_rank, tol) and (most_steps, most_work, hard_size). */
static void take_penalty_and_limits(Arrays *arrays, PyObject *penalty, PyObject *limits,
                                    Problem *p, Effort *e)
{
    PyObject *l1, *l2;
    int by_rank;
    if (PyErr_Occurred() || !PyArg_ParseTuple(penalty, "OOpd", &l1, &l2, &by_rank, &p->tol)
        || !PyArg_ParseTuple(limits, "ndn", &e->most_steps, &e->most_work, &e->hard_size)
        || !agree(p->size > 0 && p->width > 0))
        return;
    p->l1 = take_vector(arrays, l1, p->size, READ, false);
    p->l2 = take_vector(arrays, l2, p->size, READ, false);
    p->by_rank = by_rank;
}

/* From (loss, y, weights, offset, free, risk sets). Returns how many free columns there are. */
static ptrdiff_t take_rows(Arrays *arrays, PyObject *tuple, ptrdiff_t n, Rows *rows)
{
    PyObject *given[5];
    int loss;
    if (PyErr_Occurred()
        || !PyArg_ParseTuple(tuple, "iOOOOO", &loss, given, given + 1, given + 2, given + 3,
                             given + 4))
        return 0;
    rows->y = take_vector(arrays, given[0], n, READ, false);
    rows->weights = take_vector(arrays, given[1], n, READ, true);
    rows->offset = take_vector(arrays, given[2], n, READ, true);
    Py_buffer *columns = take(arrays, given[3], 2, READ, DOUBLE);
    if (!columns || !agree(columns->shape[1] == n && loss >= SQUARED && loss <= COX))
        return 0;
    if (loss == COX) {
        Py_buffer *sets = take(arrays, given[4], 2, READ, INDEX);
        if (!sets
            || !agree(sets->itemsize == sizeof(ptrdiff_t) && sets->shape[0] == 3
                      && sets->shape[1] == n))
            return 0;
        rows->order = sets->buf, rows->starts = rows->order + n, rows->last = rows->starts + n;
        for (ptrdiff_t i = 0; i < n; i++)
            if (!agree(rows->order[i] >= 0 && rows->order[i] < n))
                return 0;
    }
    rows->loss = loss, rows->free = columns->buf;
    return columns->shape[0];
}

/* The fields of `Effort` in solvers/compiled.py. */
static PyObject *report(Arrays *arrays, int result, const Effort *e)
{
    PyObject *code = finish(arrays, result);
    if (!code)
        return NULL;
    Py_DECREF(code);
    return Py_BuildValue("nddNnnn", e->steps, e->work, e->gap, PyBool_FromLong(e->is_slow),
                         e->hard_size, e->active_set_steps, e->newton_steps);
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
        result = minimise(&p, &point, &effort, NULL);
        Py_END_ALLOW_THREADS
    }
    return report(&arrays, result, &effort);
}

static PyObject *call_fit_set(PyObject *module, PyObject *args)
{
    PyObject *given[6], *stored, *of_rows, *penalty, *limits;
    int result = 0;
    Stored matrix;
    Rows rows;
    Effort effort = {0};
    if (!PyArg_ParseTuple(args, "O!OOOO!O!OOOO!", &PyTuple_Type, &stored, given, given + 1,
                          given + 2, &PyTuple_Type, &of_rows, &PyTuple_Type, &penalty, given + 3,
                          given + 4, given + 5, &PyTuple_Type, &limits))
        return NULL;
    Arrays arrays = {.count = 0};
    take_stored(&arrays, stored, &matrix);
    Py_buffer *columns = take(&arrays, given[0], 1, READ, INDEX);
    if (!columns)
        return finish(&arrays, 0);
    ptrdiff_t n = matrix.height, n_free = take_rows(&arrays, of_rows, n, &rows);
    Problem p = {.size = columns->shape[0], .width = n, .n_free = n_free};
    take_penalty_and_limits(&arrays, penalty, limits, &p, &effort);
    const double *shift = take_vector(&arrays, given[1], p.size, READ, true);
    p.scales = take_vector(&arrays, given[2], p.size, READ, false);
    double *x = take_vector(&arrays, given[3], p.size, WRITE, false);
    double *c = take_vector(&arrays, given[4], n_free, WRITE, false);
    double *fitted = take_vector(&arrays, given[5], n, WRITE, false);
    if (!PyErr_Occurred()
        && agree(columns->itemsize == sizeof(ptrdiff_t) && !(shift && matrix.starts))) {
        Gathered set = {0};
        double length = matrix.starts ? (double)matrix.stored / matrix.width : n;
        effort.price = factor_price(p.size, n, length * length / n);
        effort.is_slow = !matrix.starts && suits_blas(rows.loss, n, p.size);
        if (effort.is_slow)
            return report(&arrays, 0, &effort);
        Py_BEGIN_ALLOW_THREADS
        result = gather(&matrix, columns->buf, 0, p.size, shift, &set);
        p.rows = set.values, p.indices = set.indices, p.starts = set.starts;
        result = result ? result : fit_set(&p, &rows, x, c, fitted, &effort);
        release(&set);
        Py_END_ALLOW_THREADS
    }
    return report(&arrays, result, &effort);
}

/* Returns (steps, passes, is_slow, active_set_steps, newton_steps). With 0 passes it has declined
 * the data, and the caller must fit them another way. */
static PyObject *call_fit_whole(PyObject *module, PyObject *args)
{
    PyObject *given[3], *stored, *of_rows, *penalty, *limits;
    int standardize, result = 0;
    Stored matrix;
    Rows rows;
    Effort effort = {0};
    Answer a = {0};
    if (!PyArg_ParseTuple(args, "O!O!pO!OOOO!", &PyTuple_Type, &stored, &PyTuple_Type, &of_rows,
                          &standardize, &PyTuple_Type, &penalty, given, given + 1, given + 2,
                          &PyTuple_Type, &limits))
        return NULL;
    Arrays arrays = {.count = 0};
    take_stored(&arrays, stored, &matrix);
    ptrdiff_t size = matrix.width, n_free = take_rows(&arrays, of_rows, matrix.height, &rows);
    Problem p = {.size = size, .width = 1};
    take_penalty_and_limits(&arrays, penalty, limits, &p, &effort);
    Py_buffer *found = take(&arrays, given[0], 2, WRITE, DOUBLE);
    a.c = take_vector(&arrays, given[1], n_free, WRITE, false);
    a.fitted = take_vector(&arrays, given[2], matrix.height, WRITE, false);
    if (!PyErr_Occurred()
        && agree(found->shape[0] == 6 && found->shape[1] == size && n_free <= 1
                 && rows.loss != COX)) {
        a.x = found->buf, a.correlation = a.x + size, a.squares = a.correlation + size;
        a.mean = a.squares + size, a.deviation = a.mean + size, a.scale = a.deviation + size;
        Py_BEGIN_ALLOW_THREADS
        result = fit_whole(&matrix, &rows, &p, n_free, standardize, &a, &effort);
        Py_END_ALLOW_THREADS
    }
    PyObject *code = finish(&arrays, result);
    Py_XDECREF(code);
    if (!code)
        return NULL;
    int passes = result ? 0 : a.passes;
    return Py_BuildValue("niNnn", effort.steps, passes, PyBool_FromLong(effort.is_slow),
                         effort.active_set_steps, effort.newton_steps);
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
    {"fit_set", call_fit_set, METH_VARARGS, NULL},
    {"fit_whole", call_fit_whole, METH_VARARGS, NULL},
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
