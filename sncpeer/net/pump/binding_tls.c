/* OpenSSL, set up as tls_python.py sets up `ssl`. The handshake runs on the caller's thread. */
#include "binding.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/pem.h>

static const char CAPSULE[] = "SSL_CTX";
/* The swarm's secret has 128 bits, so the quicker AES gives nothing away. */
static const char SUITES[] =
    "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256";
/* Nor does a 128-bit curve. P-384, which some systems put first, takes ten times as long, and a
 * peer makes up to 30 links as it starts. OpenSSL has the post-quantum hybrid from 3.5 on. */
#define CURVES "X25519:P-256:P-384"

static void *refuse(void)
{
    const char *reason = ERR_reason_error_string(ERR_get_error());
    PyErr_SetString(tls_error, reason ? reason : "TLS failed");
    ERR_clear_error();
    return NULL;
}

PyObject *failure_of(int failure)
{
    if (failure == BAD_TLS)
        return PyObject_CallFunction(tls_error, "s", "TLS failed");
    if (failure == HUNG_UP)
        return PyObject_CallFunction(PyExc_ConnectionError, "s", "it closed the link");
    return PyObject_CallFunction(PyExc_OSError, "is", failure, strerror(failure));
}

static SSL_CTX *new_context(void)
{
    SSL_CTX *context = SSL_CTX_new(TLS_method());
    if (!context || !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION)
        || !SSL_CTX_set_ciphersuites(context, SUITES))
        return SSL_CTX_free(context), NULL;
    if (!SSL_CTX_set1_groups_list(context, "X25519MLKEM768:" CURVES))
        (void)SSL_CTX_set1_groups_list(context, CURVES); /* or else the system's own list stays */
    ERR_clear_error();
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    SSL_CTX_set_num_tickets(context, 0); /* one from one swarm must not open another */
#ifdef SSL_OP_IGNORE_UNEXPECTED_EOF
    SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF); /* frames carry their lengths */
#endif
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    SSL_CTX_clear_mode(context, SSL_MODE_AUTO_RETRY); /* no peer may keep a worker in one call */
    SSL_CTX_set_read_ahead(context, 1);
    SSL_CTX_set_default_read_buffer_len(context, BATCH_BYTES);
    return context;
}

static void free_context(PyObject *capsule)
{
    SSL_CTX_free(PyCapsule_GetPointer(capsule, CAPSULE));
}

PyObject *py_context(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *pem;
    if (!PyArg_ParseTuple(args, "y", &pem))
        return NULL;
    BIO *text = BIO_new_mem_buf(pem, -1);
    EVP_PKEY *key = text ? PEM_read_bio_PrivateKey(text, NULL, NULL, "") : NULL;
    X509 *certificate = key ? PEM_read_bio_X509(text, NULL, NULL, "") : NULL;
    SSL_CTX *context = certificate ? new_context() : NULL;
    bool good = context && SSL_CTX_use_certificate(context, certificate) == 1
                && SSL_CTX_use_PrivateKey(context, key) == 1
                && X509_STORE_add_cert(SSL_CTX_get_cert_store(context), certificate) == 1;
    PyObject *capsule = good ? PyCapsule_New(context, CAPSULE, free_context) : refuse();
    if (!capsule)
        SSL_CTX_free(context);
    X509_free(certificate);
    EVP_PKEY_free(key);
    BIO_free(text);
    return capsule;
}

static int choose_swarm(SSL *ssl, int *alert, void *Py_UNUSED(argument))
{
    const char *name = SSL_get_servername(ssl, TLSEXT_NAMETYPE_host_name);
    PyObject *found = PyObject_CallFunction(SSL_get_app_data(ssl), "y", name ? name : "");
    bool known = found && found != Py_None;
    SSL_CTX *context = known ? PyCapsule_GetPointer(found, CAPSULE) : NULL;
    known = context && SSL_set_SSL_CTX(ssl, context);
    Py_XDECREF(found);
    *alert = SSL_AD_UNRECOGNIZED_NAME;
    return known ? SSL_TLSEXT_ERR_OK : SSL_TLSEXT_ERR_ALERT_FATAL;
}

/* It has no certificate and trusts none, so it lets nobody in by itself. */
static SSL_CTX *front_door(void)
{
    static SSL_CTX *door;
    if (!door && (door = new_context()))
        SSL_CTX_set_tlsext_servername_callback(door, choose_swarm);
    return door;
}

SSL *tls_open(int fd, PyObject *identity, const char *server_name)
{
    SSL_CTX *context = server_name ? PyCapsule_GetPointer(identity, CAPSULE) : front_door();
    if (!context)
        return server_name ? NULL : refuse();
    SSL *ssl = SSL_new(context);
    if (!ssl || !SSL_set_fd(ssl, fd) || !SSL_set_app_data(ssl, identity)
        || (server_name && !SSL_set_tlsext_host_name(ssl, server_name)))
        return SSL_free(ssl), refuse();
    server_name ? SSL_set_connect_state(ssl) : SSL_set_accept_state(ssl);
    return ssl;
}

/* Several records then go to the kernel in one call. */
static int batch_writes(SSL *ssl)
{
    BIO *batch = BIO_new(BIO_f_buffer()), *socket = BIO_new_socket(SSL_get_fd(ssl), BIO_NOCLOSE);
    if (!batch || !socket || BIO_set_write_buffer_size(batch, BATCH_BYTES) <= 0)
        return BIO_free(batch), BIO_free(socket), refuse(), -1;
    SSL_set0_wbio(ssl, BIO_push(batch, socket));
    return 0;
}

int tls_handshake(SSL *ssl)
{
    ERR_clear_error();
    errno = 0;
    int result = SSL_do_handshake(ssl), cause = errno, error = SSL_get_error(ssl, result);
    if (PyErr_Occurred())
        return ERR_clear_error(), -1;
    if (result == 1)
        return batch_writes(ssl);
    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE)
        return error == SSL_ERROR_WANT_READ ? READ : WRITE;
    if (error == SSL_ERROR_SSL)
        return refuse(), -1;
    ERR_clear_error();
    PyObject *failure = failure_of(error == SSL_ERROR_SYSCALL && cause ? cause : HUNG_UP);
    if (failure)
        PyErr_SetObject((PyObject *)Py_TYPE(failure), failure);
    Py_XDECREF(failure);
    return -1;
}
