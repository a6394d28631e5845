/* One stream's reads and writes, with as few system calls and wake-ups as TCP allows. */
#include "pump.h"

#include <errno.h>
#include <limits.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>

enum { LONGEST_RECORD = (16 << 10) + 512, HIGHEST_LOW_WATER = 256 << 10 };

/* AES-GCM is safe for about 2^24.5 records under one key: RFC 8446, section 5.5. */
#ifndef RECORDS_PER_KEY
#define RECORDS_PER_KEY (1 << 22)
#endif

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

/* After a call that moved nothing: 0 if it only has to wait, or else FAILED. */
static int stalled(stream *s)
{
    int cause = errno, error = SSL_get_error(s->ssl, 0);
    ERR_clear_error();
    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE)
        return 0;
    if (error == SSL_ERROR_SYSCALL && cause == EAGAIN) /* how OpenSSL 3.0 waits in a key update */
        return 0;
    s->failure = error == SSL_ERROR_SSL ? BAD_TLS : HUNG_UP;
    if (error == SSL_ERROR_SYSCALL && cause)
        s->failure = cause;
    return FAILED;
}

#ifdef __linux__
/* A mark that the receive buffer cannot hold makes Linux clamp the window to it, and a long link
 * may then never speed up. So the mark grows only as the kernel's own tuning grows the buffer. */
static size_t highest_mark(stream *s)
{
    int buffer = 0;
    socklen_t size = sizeof buffer;
    if (s->reading.highest < HIGHEST_LOW_WATER
        && !getsockopt(s->fd, SOL_SOCKET, SO_RCVBUF, &buffer, &size))
        s->reading.highest = (size_t)buffer / 4;
    return s->reading.highest ? least(s->reading.highest, HIGHEST_LOW_WATER) : 1;
}
#endif

/* Sleep until all of the read can be there. Records are longer than what they carry, so that is
 * at least what is missing, less the start of a record that OpenSSL may hold already.
 * Other systems than Linux would withhold the bytes from a read, too, and a trickle must show. */
static void set_low_water(stream *s)
{
#ifdef __linux__
    size_t held = least(s->received - s->reading.accounted, LONGEST_RECORD);
    size_t missing = s->reading.into.size;
    int mark = missing > held + AHEAD_BYTES ? (int)least(missing - held, highest_mark(s)) : 1;
    if (mark != s->reading.low_water)
        setsockopt(s->fd, SOL_SOCKET, SO_RCVLOWAT, &mark, sizeof mark);
    s->reading.low_water = mark;
#else
    (void)s;
#endif
}

static size_t decrypt(stream *s, uint8_t *into, size_t size)
{
    size_t count = 0;
    errno = 0;
    SSL_read_ex(s->ssl, into, size, &count);
    s->received = BIO_number_read(SSL_get_rbio(s->ssl));
    s->reading.accounted = SSL_has_pending(s->ssl) ? s->reading.accounted + count : s->received;
    return count;
}

static int serve_read(stream *s)
{
    span *into = &s->reading.into;
    while (into->size) {
        size_t count = decrypt(s, into->at, into->size);
        /* A key update ends the call although the socket was not empty, and data may follow it. */
        if (!count && !errno && SSL_want_read(s->ssl))
            count = decrypt(s, into->at, into->size);
        if (!count) {
            int failed = stalled(s);
            set_low_water(s);
            return failed;
        }
        *into = (span){into->at + count, into->size - count};
    }
    /* A failure here comes again with the next read, after the owner has used this one. */
    s->reading.ahead_at = s->reading.ahead_end = 0;
    if (SSL_has_pending(s->ssl))
        s->reading.ahead_end = decrypt(s, s->reading.ahead, AHEAD_BYTES);
    ERR_clear_error();
    return READ;
}

span stream_take_ahead(stream *s, span into)
{
    size_t count = least(into.size, s->reading.ahead_end - s->reading.ahead_at);
    if (!count)
        return into;
    memcpy(into.at, s->reading.ahead + s->reading.ahead_at, count);
    s->reading.ahead_at += count;
    return (span){into.at + count, into.size - count};
}

static void keep_unsent(stream *s, int bytes)
{
#ifdef TCP_NOTSENT_LOWAT
    setsockopt(s->fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &bytes, sizeof bytes);
#else
    (void)s, (void)bytes;
#endif
}

/* WRITE once the kernel has all of it. */
static int send_parts(stream *s)
{
    while (s->writing.next < s->writing.count) {
        span *part = &s->writing.parts[s->writing.next];
        size_t count = 0;
        errno = 0;
        if (part->size && !SSL_write_ex(s->ssl, part->at, part->size, &count))
            return stalled(s);
        *part = (span){part->at + count, part->size - count};
        s->writing.next += !part->size;
        /* With a part done, no record is half written, which OpenSSL requires for an update. */
        s->writing.records += (count + SSL3_RT_MAX_PLAIN_LENGTH - 1) / SSL3_RT_MAX_PLAIN_LENGTH;
        if (!part->size && s->writing.records >= RECORDS_PER_KEY) {
            if (!SSL_key_update(s->ssl, SSL_KEY_UPDATE_NOT_REQUESTED))
                return s->failure = BAD_TLS, FAILED;
            s->writing.records = 0;
        }
    }
    BIO *batch = SSL_get_wbio(s->ssl);
    if (BIO_flush(batch) > 0)
        return WRITE;
    if (BIO_should_retry(batch))
        return 0;
    s->failure = errno ? errno : HUNG_UP;
    return FAILED;
}

static int serve_write(stream *s)
{
    /* The mark is for choosing the next write. It must not make this one go in by the spoonful. */
    if (!s->writing.begun)
        keep_unsent(s, INT_MAX);
    s->writing.begun = true;
    if (!s->writing.flushed) {
        int event = send_parts(s);
        if (event != WRITE)
            return event;
        s->writing.flushed = true;
        keep_unsent(s, s->writing.unsent);
    }
    return poll(&(struct pollfd){s->fd, POLLOUT, 0}, 1, 0) > 0 ? WRITE : 0;
}

bool stream_write_now(stream *s)
{
    if (s->writing.count > 1 || s->writing.parts[0].size > SHORT_BYTES || pthread_mutex_trylock(&s->io))
        return false;
    int event = s->failure ? FAILED : send_parts(s);
    ERR_clear_error();
    pthread_mutex_unlock(&s->io);
    return event == WRITE;
}

int stream_serve(stream *s, int work)
{
    if (s->failure) /* in a write of the owner's own */
        return FAILED;
    int events = work & READ ? serve_read(s) : 0;
    return work & WRITE && !(events & FAILED) ? events | serve_write(s) : events;
}
