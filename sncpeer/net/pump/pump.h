/* Threads that move bytes between buffers and TLS sockets. Nothing here knows Python.
 *
 * One thread, the owner, makes streams and hands them work: at most one read and one write each.
 * A stream's `reading` or `writing` part belongs to its worker from then until the owner has
 * collected the event, and to the owner otherwise. Nothing here looks inside the bytes. */
#ifndef SNCPEER_PUMP_H
#define SNCPEER_PUMP_H

#include <openssl/ssl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { READ = 1, WRITE = 2, FAILED = 4 };  /* work, and events */
enum { HUNG_UP = -1, BAD_TLS = -2 };       /* failures beside errno's */
enum { MOST_PARTS = 4, AHEAD_BYTES = 2048, SHORT_BYTES = 2048, BATCH_BYTES = 136 << 10 };

typedef struct {
    uint8_t *at;
    size_t size;
} span;

typedef struct pump pump;
typedef struct worker worker;

typedef struct stream {
    pthread_mutex_t io; /* held while the worker uses `ssl` and the buffers */
    SSL *ssl;           /* NULL once closed */
    int fd, failure;
    void *owner;
    atomic_uint_least64_t received; /* from the socket */
    struct {
        span into;
        uint8_t ahead[AHEAD_BYTES]; /* so that the owner finds a next header without waiting */
        size_t ahead_at, ahead_end;
        uint64_t accounted; /* of `received`: at least this much has been decrypted */
        int low_water;
        size_t highest; /* that the low-water mark may be, as last seen */
    } reading;
    struct {
        span parts[MOST_PARTS];
        size_t next, count;
        int unsent; /* the write ends when the kernel has less than this left to send */
        bool begun, flushed;
        uint64_t records; /* sent under the present key */
    } writing;
    /* Under the pump's lock. */
    worker *worker;
    struct stream *next, *next_event;
    int work, untried, events;
    int awaited; /* events that wake the owner; others wait until something else does */
    bool closed;
} stream;

/* stream.c: as much of the work as can be done without waiting. Returns the events. */
int stream_serve(stream *, int work);
/* For the owner: make a short write itself, which costs less than to wake the worker. If that
 * returns false, the worker goes on from wherever it has got to. */
bool stream_write_now(stream *);
/* Fills the start of `into` with what was read ahead, and returns the rest. */
span stream_take_ahead(stream *, span into);

/* pump.c. Those that return NULL or false have set errno. */
pump *pump_new(int threads);
void pump_free(pump *);          /* after all its streams are closed */
int pump_fd(const pump *);       /* readable when there are events */
stream *pump_add(pump *, SSL *, int fd, void *owner); /* takes over `ssl`, if it succeeds */
void pump_submit(pump *, stream *, int work);
bool pump_await(pump *, stream *, int work); /* false if the event is there to collect already */
void *pump_collect(pump *, int *events); /* a stream's owner and its events, or NULL */
void pump_close(pump *, stream *);       /* on return, its buffers and socket are not in use */

#endif
