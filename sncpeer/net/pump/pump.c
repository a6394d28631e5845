/* The workers. Each sleeps in poll() on its own streams, and starts when there is one for it. */
#define _GNU_SOURCE
#include "pump.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

struct worker {
    pump *pump;
    pthread_t thread;
    int bell[2];
    stream *streams;
    size_t count;
    bool started, sleeping;
};

struct pump {
    pthread_mutex_t lock; /* never held across a wait, or any work on a stream */
    int bell[2];
    stream *first_event, **last_event;
    bool rung, stopping;
    int threads;
    worker workers[];
};

static bool make_bell(int bell[2])
{
    if (pipe(bell) < 0)
        return false;
    for (int end = 0; end < 2; end++) {
        fcntl(bell[end], F_SETFL, O_NONBLOCK);
        fcntl(bell[end], F_SETFD, FD_CLOEXEC);
    }
    return true;
}

/* Neither can fail in a way that matters: a full pipe has rung, and an empty one is silent. */
static void ring(const int bell[2]) { (void)!write(bell[1], "", 1); }
static void silence(const int bell[2]) { (void)!read(bell[0], (char[64]){0}, 64); }
static void free_bell(const int bell[2]) { close(bell[0]), close(bell[1]); }

/* Lets go of the lock before ringing, or the woken thread would only wait for it. */
static void unlock_and_wake(pump *p, worker *w)
{
    bool was_sleeping = w->sleeping;
    w->sleeping = false;
    pthread_mutex_unlock(&p->lock);
    if (was_sleeping)
        ring(w->bell);
}

static void free_closed(worker *w)
{
    for (stream **at = &w->streams, *s; (s = *at);) {
        if (!s->closed) {
            at = &s->next;
            continue;
        }
        *at = s->next;
        w->count--;
        pthread_mutex_destroy(&s->io);
        free(s);
    }
}

/* Called with the lock, which it lets go of meanwhile. Returns whether the owner must be woken. */
static bool serve(pump *p, stream *s, int work)
{
    s->untried &= ~work;
    pthread_mutex_unlock(&p->lock);
    pthread_mutex_lock(&s->io);
    int events = s->ssl ? stream_serve(s, work) : 0;
    pthread_mutex_unlock(&s->io);
    pthread_mutex_lock(&p->lock);
    if (!events || s->closed)
        return false;
    bool wake = !p->rung && events & (s->awaited | FAILED);
    p->rung |= wake;
    s->awaited &= ~events;
    s->work &= events & FAILED ? 0 : ~events;
    if (!s->events) {
        s->next_event = NULL;
        *p->last_event = s;
        p->last_event = &s->next_event;
    }
    s->events |= events;
    return wake;
}

static time_t seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec;
}

static void *run(void *argument)
{
    worker *w = argument;
    pump *p = w->pump;
    struct pollfd *fds = NULL;
    size_t capacity = 0;
    time_t swept_at = 0;
#ifdef SCHED_BATCH
    /* Handing us work must not take the core from the owner, who may have more to hand out. */
    if (sched_getscheduler(0) == SCHED_OTHER)
        sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0});
#endif
    pthread_mutex_lock(&p->lock);
    while (free_closed(w), !p->stopping) {
        if (capacity <= w->count && !(fds = realloc(fds, (capacity = 2 * w->count + 8) * sizeof *fds)))
            abort();
        /* Streams are added at the front, so the list from here on stays as it is. */
        stream *streams = w->streams;
        size_t n = 0;
        int wait = w->count ? 1000 : -1;
        for (stream *s = streams; s; s = s->next) {
            short events = (s->work & READ ? POLLIN : 0) | (s->work & WRITE ? POLLOUT : 0);
            fds[n++] = (struct pollfd){events ? s->fd : -1, events, 0};
            wait = s->untried & s->work ? 0 : wait;
        }
        fds[n] = (struct pollfd){w->bell[0], POLLIN, 0};
        w->sleeping = wait != 0;
        pthread_mutex_unlock(&p->lock);
        if (poll(fds, n + 1, wait) > 0 && fds[n].revents)
            silence(w->bell);
        /* Once a second every read is tried, so that a trickle below its mark counts as life. */
        time_t now = seconds();
        int sweep = now != swept_at ? READ : 0;
        swept_at = now;
        pthread_mutex_lock(&p->lock);
        w->sleeping = false;
        n = 0;
        for (stream *s = streams; s; s = s->next) {
            short seen = fds[n++].revents;
            int ready = (seen & ~POLLOUT ? READ : 0) | (seen & ~POLLIN ? WRITE : 0);
            int work = (ready | s->untried | sweep) & s->work;
            if (work && serve(p, s, work)) {
                pthread_mutex_unlock(&p->lock);
                ring(p->bell);
                pthread_mutex_lock(&p->lock);
            }
        }
    }
    pthread_mutex_unlock(&p->lock);
    free(fds);
    return NULL;
}

static bool start(worker *w)
{
    if (!make_bell(w->bell))
        return false;
    sigset_t all, before; /* signals are the owner's, and a broken pipe is only an error */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&w->thread, NULL, run, w);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error) {
        free_bell(w->bell);
        errno = error;
    }
    return w->started = !error;
}

pump *pump_new(int threads)
{
    pump *p = calloc(1, sizeof *p + (size_t)threads * sizeof *p->workers);
    if (!p || !make_bell(p->bell))
        return free(p), NULL;
    pthread_mutex_init(&p->lock, NULL);
    p->last_event = &p->first_event;
    p->threads = threads;
    for (int i = 0; i < threads; i++)
        p->workers[i].pump = p;
    return p;
}

void pump_free(pump *p)
{
    for (worker *w = p->workers; w < p->workers + p->threads && w->started; w++) {
        pthread_mutex_lock(&p->lock);
        p->stopping = true;
        unlock_and_wake(p, w);
        pthread_join(w->thread, NULL);
        free_bell(w->bell);
    }
    free_bell(p->bell);
    pthread_mutex_destroy(&p->lock);
    free(p);
}

int pump_fd(const pump *p) { return p->bell[0]; }

stream *pump_add(pump *p, SSL *ssl, int fd, void *owner)
{
    stream *s = calloc(1, sizeof *s);
    if (!s)
        return NULL;
    pthread_mutex_lock(&p->lock);
    worker *w = p->workers;
    for (worker *other = w; other < p->workers + p->threads; other++)
        w = other->count < w->count ? other : w;
    if (!w->started && !start(w)) {
        pthread_mutex_unlock(&p->lock);
        return free(s), NULL;
    }
    pthread_mutex_init(&s->io, NULL);
    s->ssl = ssl, s->fd = fd, s->owner = owner, s->reading.low_water = 1;
    s->worker = w, s->next = w->streams;
    w->streams = s;
    w->count++;
    pthread_mutex_unlock(&p->lock);
    return s;
}

void pump_submit(pump *p, stream *s, int work)
{
    pthread_mutex_lock(&p->lock);
    s->work |= work;
    s->untried |= work;
    s->awaited |= work & READ;
    unlock_and_wake(p, s->worker);
}

bool pump_await(pump *p, stream *s, int work)
{
    pthread_mutex_lock(&p->lock);
    bool pending = s->work & work;
    s->awaited |= s->work & work;
    pthread_mutex_unlock(&p->lock);
    return pending;
}

void *pump_collect(pump *p, int *events)
{
    pthread_mutex_lock(&p->lock);
    stream *s = p->first_event;
    if (s) {
        if (!(p->first_event = s->next_event))
            p->last_event = &p->first_event;
        *events = s->events;
        s->events = 0;
    } else {
        silence(p->bell); /* under the lock, so that no later event's ring is lost */
        p->rung = false;
    }
    pthread_mutex_unlock(&p->lock);
    return s ? s->owner : NULL;
}

void pump_close(pump *p, stream *s)
{
    pthread_mutex_lock(&s->io); /* waits for at most one read and one write, which never block */
    SSL_free(s->ssl);
    s->ssl = NULL;
    pthread_mutex_unlock(&s->io);
    pthread_mutex_lock(&p->lock);
    for (stream **at = &p->first_event; s->events && *at; at = &(*at)->next_event) {
        if (*at == s) {
            if (!(*at = s->next_event))
                p->last_event = at;
            break;
        }
    }
    s->closed = true, s->work = 0;
    unlock_and_wake(p, s->worker);
}
