/* Makes the files under $SHIM_ROOT behave as they do on other file systems. See shim.py. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

/* The setting, if it is set and the path is one of ours. */
static const char *on_path(const char *name, const char *path) {
    const char *root = getenv("SHIM_ROOT");
    return root && !strncmp(path, root, strlen(root)) ? getenv(name) : NULL;
}

static void path_of(int file, char path[PATH_MAX]) {
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    ssize_t length = readlink(link, path, PATH_MAX - 1);
    path[length < 0 ? 0 : length] = 0;
}

static const char *on_file(const char *name, int file) {
    char path[PATH_MAX];
    if (!getenv(name)) return NULL;
    path_of(file, path);
    return on_path(name, path);
}

static int answer(const char *code) { return (errno = atoi(code)) ? -1 : 0; }

int flock(int file, int how) {
    const char *code = on_file("SHIM_FLOCK", file);
    return code ? answer(code) : REAL(flock)(file, how);
}

int fsync(int file) {
    const char *code = on_file("SHIM_FSYNC", file);
    return code ? answer(code) : REAL(fsync)(file);
}

int statvfs64(const char *path, struct statvfs64 *disk) {
    int result = REAL(statvfs64)(path, disk);
    if (on_path("SHIM_CEPH", path)) disk->f_ffree = disk->f_favail = -1;
    return result;
}

int renameat2(int from, const char *old, int to, const char *new, unsigned flags) {
    if (on_path("SHIM_NFS", old)) return errno = EINVAL, -1;
    return REAL(renameat2)(from, old, to, new, flags);
}

static bool is_open(const char *wanted) {
    char path[PATH_MAX];
    for (int file = 0; file < 1024; file++) {
        path_of(file, path);
        if (!strcmp(path, wanted)) return true;
    }
    return false;
}

int unlink(const char *path) {
    char hidden[PATH_MAX];
    if (!(on_path("SHIM_NFS", path) && is_open(path))) return REAL(unlink)(path);
    snprintf(hidden, sizeof hidden, "%s.nfs", path);
    return rename(path, hidden);
}

int close(int file) {
    char path[PATH_MAX];
    const char *log = on_file("SHIM_CLOSES", file), *code = on_file("SHIM_CLOSE", file);
    if (!log && !code) return REAL(close)(file);
    path_of(file, path);
    bool is_content = strstr(path, "/v2-") && (fcntl(file, F_GETFL) & O_ACCMODE) != O_RDONLY;
    bool has_data = lseek(file, 0, SEEK_DATA) >= 0;
    if (log && has_data) {
        int out = open(log, O_WRONLY | O_APPEND | O_CREAT, 0600);
        dprintf(out, "%s\n", path);
        REAL(close)(out);
    }
    int result = REAL(close)(file);
    return code && is_content && has_data ? answer(code) : result;
}

/* While the file $SHIM_OUTAGE exists, the disk fails with the number in it, or hangs for 0. */
static int outage(int file) {
    const char *flag = on_file("SHIM_OUTAGE", file);
    char code[8] = "", hung[PATH_MAX];
    for (int in; flag && (in = open(flag, O_RDONLY)) >= 0; usleep(20000)) {
        ssize_t length = read(in, code, sizeof code - 1);
        REAL(close)(in);
        if (length > 0 && answer(code)) return -1;
        snprintf(hung, sizeof hung, "%s.hung", flag);
        REAL(close)(open(hung, O_WRONLY | O_CREAT, 0600));
    }
    return 0;
}

ssize_t pwrite64(int file, const void *data, size_t length, off64_t offset) {
    return outage(file) ? -1 : REAL(pwrite64)(file, data, length, offset);
}

ssize_t preadv64v2(int file, const struct iovec *parts, int count, off64_t offset, int flags) {
    return outage(file) ? -1 : REAL(preadv64v2)(file, parts, count, offset, flags);
}
