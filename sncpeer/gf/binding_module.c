/* sncpeer.gf._native: the module itself and the choice of kernel. See _native.pyi. */
#include "binding.h"

const gf_kernel *kernel_in_use = &gf_portable;

static PyObject *py_kernels(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    PyObject *names = PyList_New(0);
    for (const gf_kernel *const *kernel = gf_kernels; names && *kernel; kernel++) {
        if (!(*kernel)->supported())
            continue;
        PyObject *name = PyUnicode_FromString((*kernel)->name);
        if (!name || PyList_Append(names, name) < 0)
            Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *py_select(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *name;
    if (!PyArg_ParseTuple(args, "s", &name))
        return NULL;
    for (const gf_kernel *const *kernel = gf_kernels; *kernel; kernel++) {
        if (strcmp(name, (*kernel)->name) == 0 && (*kernel)->supported()) {
            kernel_in_use = *kernel;
            Py_RETURN_NONE;
        }
    }
    return PyErr_Format(PyExc_ValueError, "this CPU has no kernel %s", name);
}

static PyObject *py_kernel(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    return PyUnicode_FromString(kernel_in_use->name);
}

static PyMethodDef functions[] = {
    {"kernels", py_kernels, METH_NOARGS, NULL},
    {"select", py_select, METH_VARARGS, NULL},
    {"kernel", py_kernel, METH_NOARGS, NULL},
    {"multiply", (PyCFunction)(void (*)(void))py_multiply, METH_FASTCALL | METH_KEYWORDS, NULL},
    {"eliminate", py_eliminate, METH_VARARGS, NULL},
    {0},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "sncpeer.gf._native", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void)
{
    gf_init();
    PyObject *module = PyModule_Create(&definition);
    PyObject *basis = module ? PyType_FromSpec(&basis_spec) : NULL;
    if (!basis || PyModule_AddObjectRef(module, "Basis", basis) < 0)
        Py_CLEAR(module);
    Py_XDECREF(basis);
    return module;
}
