/* Byte planes: the first bytes of all numbers, then the second bytes, and so on.
 *
 * With a constant number of planes the compiler turns these loops into vector shuffles, which are
 * several times as fast as NumPy's strided copies. compression.py has those as the fallback.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>
#include <stdint.h>

static inline void move(const uint8_t *restrict from, uint8_t *restrict to, size_t size,
                        size_t planes, bool splits) {
    size_t count = size / planes;
    for (size_t i = 0; splits && i < count; i++)
        for (size_t plane = 0; plane < planes; plane++)
            to[plane * count + i] = from[i * planes + plane];
    for (size_t i = 0; !splits && i < count; i++)
        for (size_t plane = 0; plane < planes; plane++)
            to[i * planes + plane] = from[plane * count + i];
}

static PyObject *transpose(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer from, to;
    int planes, splits;
    if (!PyArg_ParseTuple(arguments, "y*w*ip", &from, &to, &planes, &splits)) return NULL;
    bool good = (planes == 2 || planes == 4) && from.len == to.len && from.len % planes == 0;
    if (good) {
        Py_BEGIN_ALLOW_THREADS
        if (planes == 2) move(from.buf, to.buf, (size_t)from.len, 2, splits);
        else move(from.buf, to.buf, (size_t)from.len, 4, splits);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&from);
    PyBuffer_Release(&to);
    if (!good) return PyErr_Format(PyExc_ValueError, "two or four whole planes are needed");
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"transpose", transpose, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "_planes",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__planes(void) { return PyModule_Create(&definition); }
