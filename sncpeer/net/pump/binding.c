/* sncpeer.net._pump. A Stream holds each buffer for as long as its worker may use it. */
#include "binding.h"

PyObject *tls_error;
static PyTypeObject *pump_type;

typedef struct {
    PyObject_HEAD
    pump *core;
} Pump;

typedef struct {
    PyObject_HEAD
    Pump *pump;
    PyObject *identity;
    SSL *shaking; /* ours until the handshake is done */
    stream *core; /* from then until it is closed */
    bool failed;
    int fd;
    Py_buffer into, parts[MOST_PARTS];
    size_t held; /* of `parts` */
} Stream;

static void dealloc(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    PyObject_Free(self);
    Py_DECREF(type);
}

static void release(Stream *self, int work)
{
    if (work & READ && self->into.obj)
        PyBuffer_Release(&self->into);
    while (work & WRITE && self->held)
        PyBuffer_Release(&self->parts[--self->held]);
}

static PyObject *stream_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *pump, *identity;
    const char *server_name;
    int fd;
    if (!PyArg_ParseTuple(args, "O!iOz", pump_type, &pump, &fd, &identity, &server_name))
        return NULL;
    Stream *self = (Stream *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->pump = (Pump *)Py_NewRef(pump), self->identity = Py_NewRef(identity), self->fd = fd;
    if (!(self->shaking = tls_open(fd, identity, server_name)))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static PyObject *stream_close(PyObject *object, PyObject *Py_UNUSED(args))
{
    Stream *self = (Stream *)object;
    SSL_free(self->shaking);
    if (self->core)
        pump_close(self->pump->core, self->core);
    self->shaking = NULL, self->core = NULL;
    release(self, READ | WRITE);
    Py_CLEAR(self->identity);
    Py_RETURN_NONE;
}

static void stream_dealloc(PyObject *self)
{
    Py_DECREF(stream_close(self, NULL));
    Py_DECREF((PyObject *)((Stream *)self)->pump);
    dealloc(self);
}

static PyObject *not_now(void)
{
    return PyErr_Format(PyExc_ConnectionError, "the stream is closed, or is not ready for that");
}

static PyObject *stream_handshake(PyObject *object, PyObject *Py_UNUSED(args))
{
    Stream *self = (Stream *)object;
    if (!self->shaking)
        return not_now();
    int wanted = tls_handshake(self->shaking);
    if (!wanted) {
        if (!(self->core = pump_add(self->pump->core, self->shaking, self->fd, self)))
            return PyErr_SetFromErrno(PyExc_OSError);
        self->shaking = NULL;
    }
    return wanted < 0 ? NULL : PyLong_FromLong(wanted);
}

static PyObject *stream_read(PyObject *object, PyObject *buffer)
{
    Stream *self = (Stream *)object;
    if (!self->core || self->failed || self->into.obj)
        return not_now();
    if (PyObject_GetBuffer(buffer, &self->into, PyBUF_WRITABLE) < 0)
        return NULL;
    span rest = stream_take_ahead(self->core, (span){self->into.buf, (size_t)self->into.len});
    if (!rest.size) {
        release(self, READ);
        Py_RETURN_TRUE;
    }
    self->core->reading.into = rest;
    pump_submit(self->pump->core, self->core, READ);
    Py_RETURN_FALSE;
}

static PyObject *stream_write(PyObject *object, PyObject *args)
{
    Stream *self = (Stream *)object;
    PyObject *parts;
    int unsent;
    if (!PyArg_ParseTuple(args, "O!i", &PyList_Type, &parts, &unsent))
        return NULL;
    if (!self->core || self->failed || self->held)
        return not_now();
    size_t count = (size_t)PyList_Size(parts);
    if (count < 1 || count > MOST_PARTS)
        return PyErr_Format(PyExc_ValueError, "a write has 1 to %d parts", MOST_PARTS);
    stream *s = self->core;
    for (size_t i = 0; i < count; i++) {
        PyObject *part = PyList_GetItem(parts, (Py_ssize_t)i);
        if (!part || PyObject_GetBuffer(part, &self->parts[i], PyBUF_SIMPLE) < 0)
            return release(self, WRITE), NULL;
        self->held++;
        s->writing.parts[i] = (span){self->parts[i].buf, (size_t)self->parts[i].len};
    }
    s->writing.next = 0, s->writing.count = count, s->writing.unsent = unsent;
    s->writing.begun = s->writing.flushed = false;
    if (stream_write_now(s)) {
        release(self, WRITE);
        Py_RETURN_TRUE;
    }
    pump_submit(self->pump->core, s, WRITE);
    Py_RETURN_FALSE;
}

static PyObject *stream_await_write(PyObject *object, PyObject *Py_UNUSED(args))
{
    Stream *self = (Stream *)object;
    return self->core ? PyBool_FromLong(pump_await(self->pump->core, self->core, WRITE)) : not_now();
}

static PyObject *stream_received(PyObject *self, PyObject *Py_UNUSED(args))
{
    stream *core = ((Stream *)self)->core;
    return PyLong_FromUnsignedLongLong(core ? core->received : 0);
}

static PyObject *pump_create(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    int threads;
    if (!PyArg_ParseTuple(args, "i", &threads))
        return NULL;
    if (threads < 1)
        return PyErr_Format(PyExc_ValueError, "a pump needs a thread");
    Pump *self = (Pump *)PyType_GenericAlloc(type, 0);
    if (self && !(self->core = pump_new(threads))) {
        PyErr_SetFromErrno(PyExc_OSError);
        Py_CLEAR(self);
    }
    return (PyObject *)self;
}

static void pump_dealloc(PyObject *self)
{
    if (((Pump *)self)->core)
        pump_free(((Pump *)self)->core);
    dealloc(self);
}

static PyObject *pump_fileno(PyObject *self, PyObject *Py_UNUSED(args))
{
    return PyLong_FromLong(pump_fd(((Pump *)self)->core));
}

static PyObject *pump_next(PyObject *self, PyObject *Py_UNUSED(args))
{
    int events;
    Stream *ready = pump_collect(((Pump *)self)->core, &events);
    if (!ready)
        Py_RETURN_NONE;
    Py_INCREF((PyObject *)ready); /* releasing a buffer can run any code */
    ready->failed |= events & FAILED;
    PyObject *failure = events & FAILED ? failure_of(ready->core->failure) : Py_NewRef(Py_None);
    release(ready, events);
    return Py_BuildValue("NiN", ready, events, failure);
}

static PyMethodDef stream_methods[] = {
    {"handshake", stream_handshake, METH_NOARGS, NULL},
    {"read", stream_read, METH_O, NULL},
    {"write", stream_write, METH_VARARGS, NULL},
    {"await_write", stream_await_write, METH_NOARGS, NULL},
    {"received", stream_received, METH_NOARGS, NULL},
    {"close", stream_close, METH_NOARGS, NULL},
    {0},
};
static PyMethodDef pump_methods[] = {
    {"fileno", pump_fileno, METH_NOARGS, NULL},
    {"collect", pump_next, METH_NOARGS, NULL},
    {0},
};
static PyType_Slot stream_slots[] = {
    {Py_tp_new, stream_new}, {Py_tp_dealloc, stream_dealloc}, {Py_tp_methods, stream_methods}, {0}};
static PyType_Slot pump_slots[] = {
    {Py_tp_new, pump_create}, {Py_tp_dealloc, pump_dealloc}, {Py_tp_methods, pump_methods}, {0}};
static PyType_Spec stream_spec = {
    "sncpeer.net._pump.Stream", sizeof(Stream), 0, Py_TPFLAGS_DEFAULT, stream_slots};
static PyType_Spec pump_spec = {
    "sncpeer.net._pump.Pump", sizeof(Pump), 0, Py_TPFLAGS_DEFAULT, pump_slots};
static PyMethodDef functions[] = {{"context", py_context, METH_VARARGS, NULL}, {0}};
static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "sncpeer.net._pump", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__pump(void)
{
    PyObject *ssl = PyImport_ImportModule("ssl");
    tls_error = ssl ? PyObject_GetAttrString(ssl, "SSLError") : NULL;
    pump_type = tls_error ? (PyTypeObject *)PyType_FromSpec(&pump_spec) : NULL;
    PyObject *stream_type = pump_type ? PyType_FromSpec(&stream_spec) : NULL;
    PyObject *module = stream_type ? PyModule_Create(&definition) : NULL;
    if (module
        && (PyModule_AddObjectRef(module, "Pump", (PyObject *)pump_type) < 0
            || PyModule_AddObjectRef(module, "Stream", stream_type) < 0
            || PyModule_AddIntMacro(module, READ) < 0 || PyModule_AddIntMacro(module, WRITE) < 0))
        Py_CLEAR(module);
    Py_XDECREF(stream_type);
    Py_XDECREF(ssl);
    return module;
}
