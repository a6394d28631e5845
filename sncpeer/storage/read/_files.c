/* Reads a run of whole files in one call, without the GIL.
 *
 * Python gives up the GIL and takes it back four times for each file, which costs more than the
 * reading and lets no second thread help. This explains nothing: it stops at the first file that
 * is not as expected, and content.py looks at that one itself.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static bool read_file(int root, const char *path, char *into, uint64_t size) {
    int file = openat(root, path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (file < 0) return false;
    struct stat status;
    bool good = fstat(file, &status) == 0 && (uint64_t)status.st_size == size;
    for (uint64_t done = 0; good && done < size;) {
        ssize_t count = pread(file, into + done, size - done, (off_t)done);
        good = count > 0;
        done += (uint64_t)count;
    }
    return close(file) == 0 && good;
}

static uint64_t little_endian(const unsigned char *bytes) {
    uint64_t value = 0;
    for (int i = 7; i >= 0; i--) value = value << 8 | bytes[i];
    return value;
}

static PyObject *read_files(PyObject *Py_UNUSED(module), PyObject *arguments) {
    int root;
    Py_buffer paths, sizes, into;
    if (!PyArg_ParseTuple(arguments, "iy*y*w*", &root, &paths, &sizes, &into)) return NULL;
    Py_ssize_t filled = 0, at = 0;
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t i = 0; i < sizes.len / 8 && at < paths.len; i++) {
        const char *path = (const char *)paths.buf + at;
        const char *end = memchr(path, 0, (size_t)(paths.len - at));
        uint64_t size = little_endian((const unsigned char *)sizes.buf + 8 * i);
        if (!end || size > (uint64_t)(into.len - filled)) break;
        if (size && !read_file(root, path, (char *)into.buf + filled, size)) break;
        filled += (Py_ssize_t)size;
        at += end - path + 1;
    }
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&paths);
    PyBuffer_Release(&sizes);
    PyBuffer_Release(&into);
    return PyLong_FromSsize_t(filled);
}

static PyMethodDef methods[] = {
    {"read_files", read_files, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "_files",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__files(void) { return PyModule_Create(&definition); }
