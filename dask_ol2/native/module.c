/* The Python face of the compiled routines: checks every array, and lets go of the GIL. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

#include "native.h"

/* The arrays of one call, which are released together. */
typedef struct {
    Py_buffer views[5];
    int count;
} Arrays;

enum Use { READ, WRITE, INDEX };

/* A C-contiguous array of float64 or, for INDEX, of int32 or int64. NULL once anything is wrong. */
static Py_buffer *take(Arrays *arrays, PyObject *object, int ndim, enum Use use)
{
    Py_buffer *view = arrays->views + arrays->count;
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (use == WRITE ? PyBUF_WRITABLE : 0);
    if (PyErr_Occurred() || PyObject_GetBuffer(object, view, flags) < 0)
        return NULL;
    arrays->count++;
    const char *type = view->format + strspn(view->format, PY_LITTLE_ENDIAN ? "@=<" : "@=>");
    if (view->ndim == ndim && strlen(type) == 1 && strchr(use == INDEX ? "ilq" : "d", *type)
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
        PyErr_SetString(PyExc_IndexError, "A sparse matrix has an index that is out of range.");
    return PyErr_Occurred() ? NULL : PyLong_FromSsize_t(result);
}

static PyObject *call_walk(PyObject *module, PyObject *args)
{
    PyObject *given[5];
    int is_gram, by_rank;
    double tol;
    Py_ssize_t most_atoms, most_rounds;
    if (!PyArg_ParseTuple(args, "OpOOpOOdnn", given, &is_gram, given + 1, given + 2, &by_rank,
                          given + 3, given + 4, &tol, &most_atoms, &most_rounds))
        return NULL;
    Arrays arrays = {.count = 0};
    Py_buffer *rows = take(&arrays, given[0], 2, READ);
    Py_buffer *l1 = take(&arrays, given[1], 1, READ), *l2 = take(&arrays, given[2], 1, READ);
    Py_buffer *x = take(&arrays, given[3], 1, WRITE), *y = take(&arrays, given[4], 1, WRITE);
    if (!y)
        return finish(&arrays, 0);
    ptrdiff_t size = rows->shape[0], width = rows->shape[1], rounds = 0;
    if (agree(x->shape[0] == size && y->len == x->len && l1->len == x->len && l2->len == x->len
              && (!is_gram || width == size) && most_atoms > 0 && most_atoms <= size)) {
        Problem problem = {size, width, rows->buf, is_gram, l1->buf, l2->buf, by_rank,
                           tol, most_atoms, most_rounds};
        Py_BEGIN_ALLOW_THREADS
        rounds = walk_active_set(&problem, x->buf, y->buf);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, rounds);
}

static PyObject *call_sparse_gram(PyObject *module, PyObject *args)
{
    PyObject *given[4];
    if (!PyArg_ParseTuple(args, "OOOO", given, given + 1, given + 2, given + 3))
        return NULL;
    Arrays arrays = {.count = 0};
    Py_buffer *values = take(&arrays, given[0], 1, READ);
    Py_buffer *columns = take(&arrays, given[1], 1, INDEX);
    Py_buffer *starts = take(&arrays, given[2], 1, INDEX);
    Py_buffer *gram = take(&arrays, given[3], 2, WRITE);
    int result = 0;
    if (gram && agree(columns->shape[0] == values->shape[0] && gram->shape[0] == gram->shape[1]
                      && columns->itemsize == starts->itemsize)) {
        SparseRows matrix = {
            starts->shape[0] - 1, gram->shape[0], values->shape[0],
            values->buf, columns->buf, starts->buf, columns->itemsize == 8,
        };
        Py_BEGIN_ALLOW_THREADS
        result = sparse_gram(&matrix, gram->buf);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, result);
}

static PyMethodDef methods[] = {
    {"walk_active_set", call_walk, METH_VARARGS, NULL},
    {"sparse_gram", call_sparse_gram, METH_VARARGS, NULL},
    {NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_routines", NULL, 0, methods};

PyMODINIT_FUNC PyInit__routines(void)
{
    return PyModuleDef_Init(&definition);
}
