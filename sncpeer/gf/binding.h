/* What the Python-facing files share. They check every size before the kernels see it. */
#ifndef SNCPEER_BINDING_H
#define SNCPEER_BINDING_H

#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "gf.h"

extern const gf_kernel *kernel_in_use;
extern PyType_Spec basis_spec;

PyObject *py_multiply(PyObject *, PyObject *const *, Py_ssize_t, PyObject *);
PyObject *py_eliminate(PyObject *, PyObject *);

/* Taking the GIL back can mean a wait of milliseconds, so small jobs keep it. */
static inline PyThreadState *release_gil_for(double multiplications)
{
    return multiplications >= 1 << 19 ? PyEval_SaveThread() : NULL;
}

static inline void retake_gil(PyThreadState *state)
{
    if (state)
        PyEval_RestoreThread(state);
}

static inline int refuse(const char *reason)
{
    PyErr_SetString(PyExc_ValueError, reason);
    return -1;
}

#endif
