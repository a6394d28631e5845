/* What the Python-facing files share. _pump.pyi says what the module offers. */
#ifndef SNCPEER_PUMP_BINDING_H
#define SNCPEER_PUMP_BINDING_H

#include <Python.h>

#include "pump.h"

extern PyObject *tls_error; /* ssl.SSLError */

PyObject *py_context(PyObject *, PyObject *);
/* A connection on the socket. With no server name, `identity` finds the context for a client's. */
SSL *tls_open(int fd, PyObject *identity, const char *server_name);
/* One step. Returns 0 when it is done, READ or WRITE to wait for that, or -1 with an exception. */
int tls_handshake(SSL *);
/* The exception for a failure of pump.h. */
PyObject *failure_of(int failure);

#endif
