/* multiply(): turns buffers into checked row pointers, and holds them while the kernel runs. */
#include "binding.h"

typedef struct {
    Py_buffer *views;
    Py_ssize_t held;
    uint8_t **rows;
    size_t count;
} row_list;

static void release(row_list *list)
{
    while (list->held)
        PyBuffer_Release(&list->views[--list->held]);
    PyMem_Free(list->views);
    PyMem_Free(list->rows);
}

static int acquire(row_list *list, PyObject *sequence, size_t width, int flags)
{
    Py_ssize_t length = PySequence_Size(sequence);
    if (length < 0)
        return -1;
    if (!(list->views = PyMem_New(Py_buffer, length)))
        return PyErr_NoMemory(), -1;
    while (list->held < length) {
        Py_buffer *view = &list->views[list->held];
        PyObject *item = PySequence_GetItem(sequence, list->held);
        int failed = !item || PyObject_GetBuffer(item, view, flags) < 0;
        Py_XDECREF(item);
        if (failed)
            return -1;
        list->held++;
        if ((size_t)view->len % width)
            return refuse("a buffer does not hold a whole number of rows");
        list->count += (size_t)view->len / width;
    }
    if (!(list->rows = PyMem_New(uint8_t *, list->count)))
        return PyErr_NoMemory(), -1;
    uint8_t **row = list->rows;
    for (Py_ssize_t i = 0; i < length; i++)
        for (size_t x = 0; x < (size_t)list->views[i].len; x += width)
            *row++ = (uint8_t *)list->views[i].buf + x;
    return 0;
}

typedef struct {
    uintptr_t start, end;
} span;

static span span_of(const Py_buffer *view)
{
    return (span){(uintptr_t)view->buf, (uintptr_t)view->buf + (size_t)view->len};
}

static int by_start(const void *a, const void *b)
{
    uintptr_t x = ((const span *)a)->start, y = ((const span *)b)->start;
    return (x > y) - (x < y);
}

/* Equal means overlapping, which orders a span against disjoint ones. */
static int by_overlap(const void *a, const void *b)
{
    const span *x = a, *y = b;
    return (x->start >= y->end) - (x->end <= y->start);
}

static int check_overlap(const Py_buffer *matrix, const row_list *in, const row_list *out)
{
    span *written = PyMem_New(span, out->held);
    if (!written)
        return PyErr_NoMemory(), -1;
    size_t count = 0;
    for (Py_ssize_t i = 0; i < out->held; i++)
        if (out->views[i].len)
            written[count++] = span_of(&out->views[i]);
    qsort(written, count, sizeof(span), by_start);
    bool overlap = false;
    for (size_t i = 1; i < count; i++)
        overlap |= written[i].start < written[i - 1].end;
    for (Py_ssize_t i = 0; i <= in->held && !overlap; i++) {
        span read = span_of(i < in->held ? &in->views[i] : matrix);
        overlap = read.start < read.end && bsearch(&read, written, count, sizeof(span), by_overlap);
    }
    PyMem_Free(written);
    return overlap ? refuse("an output overlaps another buffer") : 0;
}

static int run(const Py_buffer *matrix, const row_list *in, const row_list *out, size_t width,
               bool accumulate)
{
    size_t entries;
    if (__builtin_mul_overflow(in->count, out->count, &entries) || entries != (size_t)matrix->len)
        return refuse("the matrix needs a row for each output and a column for each input");
    if (check_overlap(matrix, in, out) < 0)
        return -1;
    PyThreadState *state = release_gil_for((double)entries * (double)width);
    gf_multiply(
        kernel_in_use,
        &(gf_product){matrix->buf, in->rows, out->rows, in->count, out->count, width, accumulate});
    retake_gil(state);
    return 0;
}

PyObject *py_multiply(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t positional,
                      PyObject *keywords)
{
    Py_ssize_t named = keywords ? PyTuple_Size(keywords) : 0, given = positional + named;
    if (positional < 4 || given > 5
        || (named && PyUnicode_CompareWithASCIIString(PyTuple_GetItem(keywords, 0), "accumulate")))
        return PyErr_Format(PyExc_TypeError,
                            "expected multiply(matrix, inputs, outputs, width, /, accumulate=False)");
    int accumulate = given == 5 ? PyObject_IsTrue(args[4]) : 0;
    if (accumulate < 0)
        return NULL;
    Py_ssize_t width = PyNumber_AsSsize_t(args[3], PyExc_OverflowError);
    if (width < 0)
        return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_ValueError, "the width is negative");
    if (width == 0)
        Py_RETURN_NONE;

    Py_buffer matrix;
    if (PyObject_GetBuffer(args[0], &matrix, PyBUF_SIMPLE) < 0)
        return NULL;
    row_list in = {0}, out = {0};
    bool failed = acquire(&in, args[1], (size_t)width, PyBUF_SIMPLE) < 0
                  || acquire(&out, args[2], (size_t)width, PyBUF_WRITABLE) < 0
                  || run(&matrix, &in, &out, (size_t)width, accumulate) < 0;
    release(&in);
    release(&out);
    PyBuffer_Release(&matrix);
    return failed ? NULL : Py_NewRef(Py_None);
}
