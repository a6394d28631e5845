/* eliminate() reduces a caller's matrix in place; a Basis owns copies of its innovative rows. */
#include "binding.h"

static int check_rows(const Py_buffer *view, Py_ssize_t width)
{
    return view->len % width ? refuse("a buffer does not hold a whole number of rows") : 0;
}

static int append(PyObject *list, long value)
{
    PyObject *number = PyLong_FromLong(value);
    int result = number ? PyList_Append(list, number) : -1;
    Py_XDECREF(number);
    return result;
}

static PyObject *eliminate(const Py_buffer *view, size_t width, size_t columns)
{
    size_t count = (size_t)view->len / width;
    gf_echelon e = {PyMem_New(uint8_t *, count), PyMem_New(uint32_t, count), 0, columns, width};
    long *pivots = PyMem_New(long, count);
    PyObject *result = e.rows && e.pivots && pivots ? PyList_New(0) : PyErr_NoMemory();
    if (result) {
        PyThreadState *state = release_gil_for((double)count * (double)view->len);
        for (size_t first = 0; first < count; first += GF_BATCH) {
            uint8_t *batch[GF_BATCH];
            size_t n = 0;
            for (; n < GF_BATCH && first + n < count; n++)
                batch[n] = (uint8_t *)view->buf + (first + n) * width;
            gf_absorb(kernel_in_use, &e, batch, n, pivots + first);
        }
        retake_gil(state);
    }
    for (size_t i = 0; result && i < count; i++)
        if (append(result, pivots[i]) < 0)
            Py_CLEAR(result);
    PyMem_Free(e.rows);
    PyMem_Free(e.pivots);
    PyMem_Free(pivots);
    return result;
}

PyObject *py_eliminate(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *rows, *result = NULL;
    int width, columns;
    Py_buffer view;
    if (!PyArg_ParseTuple(args, "Oii", &rows, &width, &columns))
        return NULL;
    if (width < 1 || columns < 0 || columns > width)
        return PyErr_Format(PyExc_ValueError, "the width must be positive and hold the columns");
    if (PyObject_GetBuffer(rows, &view, PyBUF_WRITABLE) < 0)
        return NULL;
    if (check_rows(&view, width) == 0)
        result = eliminate(&view, (size_t)width, (size_t)columns);
    PyBuffer_Release(&view);
    return result;
}

typedef struct {
    PyObject_HEAD
    gf_echelon echelon;
    size_t capacity;
    bool busy; /* add() may let go of the GIL, and another thread must not enter meanwhile */
} Basis;

static PyObject *basis_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    int width;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "i", (char *[]){"width", NULL}, &width))
        return NULL;
    if (width < 1)
        return PyErr_Format(PyExc_ValueError, "the width must be positive");
    Basis *self = (Basis *)PyType_GenericAlloc(type, 0);
    if (self)
        self->echelon.columns = self->echelon.width = (size_t)width;
    return (PyObject *)self;
}

static void basis_dealloc(PyObject *self)
{
    gf_echelon *e = &((Basis *)self)->echelon;
    PyTypeObject *type = Py_TYPE(self);
    while (e->rank)
        PyMem_Free(e->rows[--e->rank]);
    PyMem_Free(e->rows);
    PyMem_Free(e->pivots);
    PyObject_Free(self);
    Py_DECREF(type);
}

static int reserve(Basis *self, size_t rank)
{
    gf_echelon *e = &self->echelon;
    if (rank <= self->capacity)
        return 0;
    size_t capacity = 2 * rank < e->width ? 2 * rank : e->width;
    uint8_t **rows = PyMem_Realloc(e->rows, capacity * sizeof *rows);
    if (rows)
        e->rows = rows;
    uint32_t *pivots = PyMem_Realloc(e->pivots, capacity * sizeof *pivots);
    if (pivots)
        e->pivots = pivots;
    if (!rows || !pivots)
        return PyErr_NoMemory(), -1;
    self->capacity = capacity;
    return 0;
}

static int add_batch(Basis *self, const uint8_t *rows, size_t first, size_t count, PyObject *found)
{
    gf_echelon *e = &self->echelon;
    uint8_t *batch[GF_BATCH];
    long pivots[GF_BATCH];
    if (reserve(self, e->rank + count < e->width ? e->rank + count : e->width) < 0)
        return -1;
    for (size_t i = 0; i < count; i++) {
        if (!(batch[i] = PyMem_Malloc(e->width))) {
            while (i)
                PyMem_Free(batch[--i]);
            return PyErr_NoMemory(), -1;
        }
        memcpy(batch[i], rows + (first + i) * e->width, e->width);
    }
    PyThreadState *state = release_gil_for((double)count * (double)e->rank * (double)e->width);
    gf_absorb(kernel_in_use, e, batch, count, pivots);
    retake_gil(state);
    int result = 0;
    for (size_t i = 0; i < count; i++) {
        if (pivots[i] == GF_DEPENDENT)
            PyMem_Free(batch[i]);
        else if (result == 0)
            result = append(found, (long)(first + i));
    }
    return result;
}

static PyObject *basis_add(PyObject *object, PyObject *rows)
{
    Basis *self = (Basis *)object;
    gf_echelon *e = &self->echelon;
    Py_buffer view;
    if (self->busy)
        return PyErr_Format(PyExc_RuntimeError, "another thread is adding to this basis");
    if (PyObject_GetBuffer(rows, &view, PyBUF_SIMPLE) < 0)
        return NULL;
    self->busy = true;
    PyObject *found = check_rows(&view, (Py_ssize_t)e->width) < 0 ? NULL : PyList_New(0);
    size_t count = (size_t)view.len / e->width;
    for (size_t first = 0; found && first < count && e->rank < e->width; first += GF_BATCH) {
        size_t n = count - first < GF_BATCH ? count - first : GF_BATCH;
        if (add_batch(self, view.buf, first, n, found) < 0)
            Py_CLEAR(found);
    }
    self->busy = false;
    PyBuffer_Release(&view);
    return found;
}

static PyObject *rank_with(const gf_echelon *e, const Py_buffer *view)
{
    size_t count = (size_t)view->len / e->width;
    /* One allocation: the rows, those of them that are kept, two pivots for each, and a copy. */
    size_t head = count * (2 * sizeof(uint8_t *) + sizeof(long) + sizeof(uint32_t));
    uint8_t **rows = PyMem_Malloc(head + (size_t)view->len + 1);
    if (!rows)
        return PyErr_NoMemory();
    long *pivots = (long *)(rows + 2 * count);
    gf_echelon rest = {rows + count, (uint32_t *)(pivots + count), 0, e->columns, e->width};
    uint8_t *copy = memcpy((uint8_t *)rows + head, view->buf, (size_t)view->len);
    for (size_t i = 0; i < count; i++)
        rows[i] = copy + i * e->width;
    gf_reduce(kernel_in_use, e, rows, count);
    gf_absorb(kernel_in_use, &rest, rows, count, pivots);
    PyMem_Free(rows);
    return PyLong_FromSize_t(e->rank + rest.rank);
}

static PyObject *basis_rank_with(PyObject *object, PyObject *rows)
{
    Basis *self = (Basis *)object;
    Py_buffer view;
    if (self->busy)
        return PyErr_Format(PyExc_RuntimeError, "another thread is adding to this basis");
    if (PyObject_GetBuffer(rows, &view, PyBUF_SIMPLE) < 0)
        return NULL;
    bool fits = check_rows(&view, (Py_ssize_t)self->echelon.width) == 0;
    PyObject *rank = fits ? rank_with(&self->echelon, &view) : NULL;
    PyBuffer_Release(&view);
    return rank;
}

static PyObject *basis_rank(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(((Basis *)self)->echelon.rank);
}

static PyMethodDef methods[] = {
    {"add", basis_add, METH_O, NULL},
    {"rank_with", basis_rank_with, METH_O, NULL},
    {0},
};
static PyGetSetDef attributes[] = {{"rank", basis_rank, NULL, NULL, NULL}, {0}};
static PyType_Slot slots[] = {
    {Py_tp_new, basis_new},
    {Py_tp_dealloc, basis_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_getset, attributes},
    {0},
};

PyType_Spec basis_spec = {"sncpeer.gf._native.Basis", sizeof(Basis), 0, Py_TPFLAGS_DEFAULT, slots};
