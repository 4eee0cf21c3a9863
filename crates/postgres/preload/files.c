/* The calls of libc by which a server reads, writes or removes a file's content. These take their place.
 *
 * A file is known by its inode, so it does not matter how it was opened. `src/machine/file_calls.rs` lists the like
 * calls that are not here. A server that imports one of those gets all its pages before it starts. */

/* Or libc's headers would define some of these. */
#undef _FORTIFY_SOURCE

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <unistd.h>

#include "guard.h"

/* libc's own function of this name. */
#define REAL(name)                                                                                                \
    __extension__({                                                                                               \
        static void *address;                                                                                     \
        address = address ? address : dlsym(RTLD_NEXT, #name);                                                    \
        (__typeof__(name) *)address;                                                                              \
    })

/* Stands for the file's own position. */
enum { HERE = -1 };

static const MappedFile *by_descriptor(int descriptor) {
    struct stat status;
    return fstat(descriptor, &status) == 0 ? pages_of(&status) : NULL;
}

static const MappedFile *by_path(const char *path) {
    struct stat status;
    int caller_errno = errno;
    const MappedFile *file = stat(path, &status) == 0 ? pages_of(&status) : NULL;
    errno = caller_errno;
    return file;
}

static size_t length_of(const struct iovec *parts, int count) {
    size_t length = 0;
    for (int at = 0; at < count; at++) {
        length += parts[at].iov_len;
    }
    return length;
}

static bool may_read(int descriptor, off_t offset, size_t length) {
    const MappedFile *file = by_descriptor(descriptor);
    return !file || pages_before_read(file, offset == HERE ? lseek(descriptor, 0, SEEK_CUR) : offset, length);
}

static bool begin_change(Change *change, int descriptor, off_t offset, uint64_t length) {
    const MappedFile *file = by_descriptor(descriptor);
    *change = (Change){.is_locked = false};
    return !file ||
           pages_begin_change(change, file, descriptor, offset == HERE ? lseek(descriptor, 0, SEEK_CUR) : offset, length);
}

/* A short write over a page that has not come counts for nothing, since a fill may yet replace it. */
static ssize_t end_write(const Change *change, ssize_t written) {
    if (pages_end_change(change, written >= 0 && (uint64_t)written == change->length) || written < 0) {
        return written;
    }
    errno = ENOSPC;
    return -1;
}

ssize_t read(int descriptor, void *buffer, size_t length) {
    return may_read(descriptor, HERE, length) ? REAL(read)(descriptor, buffer, length) : -1;
}

ssize_t __read_chk(int descriptor, void *buffer, size_t length, size_t capacity) {
    if (length > capacity) {
        abort();
    }
    return read(descriptor, buffer, length);
}

ssize_t pread(int descriptor, void *buffer, size_t length, off_t offset) {
    return may_read(descriptor, offset, length) ? REAL(pread)(descriptor, buffer, length, offset) : -1;
}

ssize_t preadv(int descriptor, const struct iovec *parts, int count, off_t offset) {
    return may_read(descriptor, offset, length_of(parts, count)) ? REAL(preadv)(descriptor, parts, count, offset) : -1;
}

ssize_t write(int descriptor, const void *bytes, size_t length) {
    Change change;
    if (!begin_change(&change, descriptor, HERE, length)) {
        return -1;
    }
    return end_write(&change, REAL(write)(descriptor, bytes, length));
}

ssize_t pwrite(int descriptor, const void *bytes, size_t length, off_t offset) {
    Change change;
    if (!begin_change(&change, descriptor, offset, length)) {
        return -1;
    }
    return end_write(&change, REAL(pwrite)(descriptor, bytes, length, offset));
}

ssize_t pwritev(int descriptor, const struct iovec *parts, int count, off_t offset) {
    Change change;
    if (!begin_change(&change, descriptor, offset, length_of(parts, count))) {
        return -1;
    }
    return end_write(&change, REAL(pwritev)(descriptor, parts, count, offset));
}

int ftruncate(int descriptor, off_t size) {
    Change change;
    if (!begin_change(&change, descriptor, size, TO_THE_END)) {
        return -1;
    }
    int result = REAL(ftruncate)(descriptor, size);
    pages_end_change(&change, result == 0);
    return result;
}

int truncate(const char *path, off_t size) {
    if (!by_path(path)) {
        return REAL(truncate)(path, size);
    }
    int descriptor = REAL(open)(path, O_WRONLY | O_CLOEXEC);
    if (descriptor < 0) {
        return -1;
    }
    int result = ftruncate(descriptor, size);
    close(descriptor);
    return result;
}

/* After this no page of the file is missing, so a later file may have its name or its inode. */
static bool empty_if_mapped(const char *path) {
    return !by_path(path) || truncate(path, 0) == 0;
}

int unlink(const char *path) {
    return empty_if_mapped(path) ? REAL(unlink)(path) : -1;
}

int open(const char *path, int flags, ...) {
    mode_t mode = 0;
    if ((flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE) {
        va_list arguments;
        va_start(arguments, flags);
        mode = va_arg(arguments, mode_t);
        va_end(arguments);
    }
    bool empties = (flags & O_TRUNC) && !(flags & O_EXCL);
    return !empties || empty_if_mapped(path) ? REAL(open)(path, flags, mode) : -1;
}

/* For what the map cannot follow. A stock server does none of that to a relation file. */
static bool let_go(const char *path) {
    const MappedFile *file = by_path(path);
    return !file || pages_let_go(file);
}

int rename(const char *from, const char *to) {
    return let_go(from) && let_go(to) ? REAL(rename)(from, to) : -1;
}

int link(const char *from, const char *to) {
    return let_go(from) ? REAL(link)(from, to) : -1;
}

FILE *fopen(const char *restrict path, const char *restrict mode) {
    FILE *file = let_go(path) ? REAL(fopen)(path, mode) : NULL;
    return file && mode[0] == 'r' ? extensions_add_trust(path, file) : file;
}
