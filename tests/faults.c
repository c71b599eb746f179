/* Makes a process's calls to the file system fail, lie or crawl. Load it with LD_PRELOAD.
 *
 * A rule is "CALL PATH MODE VALUE SKIP COUNT", from $FAULT or from a call of fault_rule.
 *   CALL   open, read, write, sync, rename, stat, list, unlink, mkdir, truncate, lock, close or any
 *   PATH   a part of the absolute path
 *   MODE   fail with errno VALUE; lie, which does the call and then reports errno VALUE;
 *          slow, by VALUE milliseconds; or count, which adds up the bytes written
 *   SKIP   so many matching calls pass first, and then COUNT of them are hit
 * With $FAULT_RANK, only that rank of an Open MPI job follows $FAULT.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

static char rule_call[32], rule_path[4096], rule_mode[32];
static long rule_value, rule_skip, rule_count;
long fault_matches, fault_bytes;

void fault_rule(const char *rule) {
    fault_matches = fault_bytes = rule_count = 0;
    rule_call[0] = 0;
    sscanf(rule, "%31s %4095s %31s %ld %ld %ld", rule_call, rule_path, rule_mode, &rule_value,
           &rule_skip, &rule_count);
}

__attribute__((constructor)) static void from_environment(void) {
    const char *wanted = getenv("FAULT_RANK"), *rank = getenv("OMPI_COMM_WORLD_RANK");
    if (getenv("FAULT") && (!wanted || (rank && !strcmp(wanted, rank)))) fault_rule(getenv("FAULT"));
}

enum outcome { PASS, FAIL, LIE };

/* The call is on `path`, or if that is null on the descriptor. */
static enum outcome judge(const char *call, int descriptor, const char *path, long bytes) {
    if (!rule_call[0] || (strcmp(rule_call, "any") && strcmp(rule_call, call))) return PASS;
    char link[64], full[8192] = "";
    int kept = errno;
    if (!path) {
        snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
        if (readlink(link, full, 4095) < 0) full[0] = 0;
    } else {
        if (path[0] != '/' && getcwd(full, 4000)) strcat(full, "/");
        strncat(full, path, 4095);
    }
    errno = kept;
    if (!strstr(full, rule_path)) return PASS;
    long number = fault_matches++;
    fault_bytes += bytes;
    if (number < rule_skip || number >= rule_skip + rule_count) return PASS;
    if (!strcmp(rule_mode, "slow")) usleep(1000 * rule_value);
    /* Linux closes a descriptor even when close fails. */
    if (!strcmp(rule_mode, "fail")) return strcmp(call, "close") ? FAIL : LIE;
    return strcmp(rule_mode, "lie") ? PASS : LIE;
}

#define INTERCEPT(type, name, call, descriptor, path, bytes, failure, ...)          \
    {                                                                               \
        static __typeof__(name) *real;                                              \
        if (!real) real = dlsym(RTLD_NEXT, #name);                                  \
        enum outcome outcome = judge(call, descriptor, path, bytes);                \
        type result = outcome == FAIL ? failure : real(__VA_ARGS__);                \
        if (outcome == PASS) return result;                                         \
        errno = rule_value;                                                         \
        return failure;                                                             \
    }
#define OPEN(name)                                                                  \
    int name(const char *p, int flags, ...) {                                       \
        va_list more;                                                               \
        va_start(more, flags);                                                      \
        int mode = va_arg(more, int);                                               \
        va_end(more);                                                               \
        INTERCEPT(int, name, "open", 0, p, 0, -1, p, flags, mode)                   \
    }

OPEN(open)
OPEN(open64)
ssize_t read(int d, void *b, size_t n) INTERCEPT(ssize_t, read, "read", d, 0, 0, -1, d, b, n)
ssize_t pread(int d, void *b, size_t n, off_t o) INTERCEPT(ssize_t, pread, "read", d, 0, 0, -1, d, b, n, o)
ssize_t pread64(int d, void *b, size_t n, off_t o) INTERCEPT(ssize_t, pread64, "read", d, 0, 0, -1, d, b, n, o)
ssize_t preadv(int d, const struct iovec *v, int n, off_t o) INTERCEPT(ssize_t, preadv, "read", d, 0, 0, -1, d, v, n, o)
ssize_t write(int d, const void *b, size_t n) INTERCEPT(ssize_t, write, "write", d, 0, n, -1, d, b, n)
ssize_t pwrite(int d, const void *b, size_t n, off_t o) INTERCEPT(ssize_t, pwrite, "write", d, 0, n, -1, d, b, n, o)
ssize_t pwrite64(int d, const void *b, size_t n, off_t o) INTERCEPT(ssize_t, pwrite64, "write", d, 0, n, -1, d, b, n, o)
ssize_t pwritev(int d, const struct iovec *v, int n, off_t o) INTERCEPT(ssize_t, pwritev, "write", d, 0, 0, -1, d, v, n, o)
int fsync(int d) INTERCEPT(int, fsync, "sync", d, 0, 0, -1, d)
int close(int d) INTERCEPT(int, close, "close", d, 0, 0, -1, d)
int flock(int d, int how) INTERCEPT(int, flock, "lock", d, 0, 0, -1, d, how)
int ftruncate64(int d, off_t n) INTERCEPT(int, ftruncate64, "truncate", d, 0, 0, -1, d, n)
int rename(const char *p, const char *q) INTERCEPT(int, rename, "rename", 0, q, 0, -1, p, q)
int unlink(const char *p) INTERCEPT(int, unlink, "unlink", 0, p, 0, -1, p)
int mkdir(const char *p, mode_t m) INTERCEPT(int, mkdir, "mkdir", 0, p, 0, -1, p, m)
int stat64(const char *p, struct stat64 *s) INTERCEPT(int, stat64, "stat", 0, p, 0, -1, p, s)
int fstat64(int d, struct stat64 *s) INTERCEPT(int, fstat64, "stat", d, 0, 0, -1, d, s)
DIR *opendir(const char *p) INTERCEPT(DIR *, opendir, "list", 0, p, 0, NULL, p)
