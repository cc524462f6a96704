/* Preloaded into a test's child, to give it a wrong clock, a file system with other locks or a bad network. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <time.h>

/* Seconds that the child adds to the system's clock. */
_Atomic long clock_error;

/* Seconds that the monotonic clock has gained. Once it has begun to, it gains one at each reading. */
static _Atomic long held_up;

int clock_gettime(clockid_t clock, struct timespec *time) {
    static int (*real)(clockid_t, struct timespec *);
    if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
    int result = real(clock, time);
    if (clock == CLOCK_REALTIME) time->tv_sec += clock_error;
    if (clock == CLOCK_MONOTONIC && held_up) time->tv_sec += held_up++;
    return result;
}

/* With HELD_UP set, the first connect finds no network, and then the child is held up at every turn. */
int connect(int descriptor, const struct sockaddr *address, socklen_t length) {
    if (getenv("HELD_UP") && !held_up) return held_up = 1, errno = ENETUNREACH, -1;
    return ((int (*)(int, const struct sockaddr *, socklen_t))dlsym(RTLD_NEXT, "connect"))(descriptor, address, length);
}

/* LOCKS=none has no locks. LOCKS=nfs gives an exclusive one only to a descriptor that can write. */
int flock(int descriptor, int operation) {
    const char *locks = getenv("LOCKS");
    if (locks && !strcmp(locks, "none")) return errno = ENOLCK, -1;
    int reads_only = (fcntl(descriptor, F_GETFL) & O_ACCMODE) == O_RDONLY;
    if (locks && !strcmp(locks, "nfs") && (operation & LOCK_EX) && reads_only) return errno = EBADF, -1;
    return ((int (*)(int, int))dlsym(RTLD_NEXT, "flock"))(descriptor, operation);
}
