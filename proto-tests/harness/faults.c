/* Preloaded into a server, to make its reads and writes of flash fail or hang, or its snapshot hang. The file
 * that FAULTS names holds the words "fail-read", "hang-read", "fail-write", "hang-write", "slow-write",
 * "lose-write" or "hang-save". Reads through io_uring do not pass here. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

typedef ssize_t (*transfer)(int, const struct iovec *, int, off_t);

static int is_on(const char *fault) {
    char words[128] = "";
    FILE *file = fopen(getenv("FAULTS"), "r");
    if (file) {
        words[fread(words, 1, sizeof words - 1, file)] = 0;
        fclose(file);
    }
    return strstr(words, fault) != NULL;
}

ssize_t preadv(int fd, const struct iovec *buffers, int count, off_t offset) {
    while (is_on("hang-read")) usleep(10000);
    if (is_on("fail-read")) return errno = EIO, -1;
    return ((transfer)dlsym(RTLD_NEXT, "preadv"))(fd, buffers, count, offset);
}

ssize_t pwritev(int fd, const struct iovec *buffers, int count, off_t offset) {
    while (is_on("hang-write")) usleep(10000);
    if (is_on("slow-write")) usleep(20000);
    if (is_on("fail-write")) return errno = ENOSPC, -1;
    if (is_on("lose-write")) return buffers[0].iov_len;
    return ((transfer)dlsym(RTLD_NEXT, "pwritev"))(fd, buffers, count, offset);
}

/* A socket has no position and the log is short, so only a snapshot gets this far. */
ssize_t write(int fd, const void *bytes, size_t length) {
    while (lseek(fd, 0, SEEK_CUR) > 1 << 20 && is_on("hang-save")) usleep(10000);
    return ((ssize_t (*)(int, const void *, size_t))dlsym(RTLD_NEXT, "write"))(fd, bytes, length);
}
