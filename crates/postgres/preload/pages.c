/* No page is read before it has come from the store.
 *
 * The writer shares a map with the state of each page that the relation files had at the wake. `src/fill/page_map.rs`
 * has its layout. A page leaves the state MISSING only under its file's `flock`, and only after its content is there. */

#include <errno.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "guard.h"

/* Repeats a call that a signal has cut short. */
#define RETRY(call)                                                                                               \
    __extension__({                                                                                               \
        long result;                                                                                              \
        do {                                                                                                      \
            result = (call);                                                                                      \
        } while (result < 0 && errno == EINTR);                                                                   \
        result;                                                                                                   \
    })

enum { PAGE_BYTES = 8192 };
enum { MISSING = 0, FILLED = 1, WRITTEN = 2 };
enum { FIRST_READS = 320, LATEST_READS = 64 };

struct MappedFile {
    uint64_t device, inode;
    /* Where in the map its states are, a byte for each page. */
    uint64_t states_at;
    uint64_t page_count;
};

typedef struct {
    uint32_t file, page;
} Page;

typedef struct {
    uint64_t file_count;
    uint64_t read_count;
    Page reads[FIRST_READS + LATEST_READS];
    /* By device and inode. */
    MappedFile files[];
} Map;

/* The pages from `first` up to `end`. */
typedef struct {
    uint64_t first, end;
} Span;

static Map *map;

void pages_install(void) {
    const char *number = getenv("DORMOUSE_PAGE_MAP");
    if (!number) {
        return;
    }
    int file = atoi(number);
    void *shared = mmap(NULL, lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (shared == MAP_FAILED) {
        /* Without the map, the server would take the holes for empty pages. */
        abort();
    }
    close(file);
    map = shared;
}

static int compare(const void *wanted, const void *candidate) {
    const struct stat *status = wanted;
    const MappedFile *file = candidate;
    if (status->st_dev != file->device) {
        return status->st_dev < file->device ? -1 : 1;
    }
    return (status->st_ino > file->inode) - (status->st_ino < file->inode);
}

const MappedFile *pages_of(const struct stat *status) {
    return map ? bsearch(status, map->files, map->file_count, sizeof(MappedFile), compare) : NULL;
}

static uint8_t *state_of(const MappedFile *file, uint64_t page) {
    return (uint8_t *)map + file->states_at + page;
}

/* The file's mapped pages that these bytes touch. */
static Span span_of(const MappedFile *file, uint64_t offset, uint64_t length) {
    uint64_t size = file->page_count * PAGE_BYTES;
    if (offset >= size || length == 0) {
        return (Span){0, 0};
    }
    uint64_t end = length < size - offset ? offset + length : size;
    return (Span){offset / PAGE_BYTES, (end + PAGE_BYTES - 1) / PAGE_BYTES};
}

static bool lacks_any(const MappedFile *file, Span span) {
    for (uint64_t page = span.first; page < span.end; page++) {
        if (__atomic_load_n(state_of(file, page), __ATOMIC_ACQUIRE) == MISSING) {
            return true;
        }
    }
    return false;
}

static void mark_written(const MappedFile *file, Span span) {
    for (uint64_t page = span.first; page < span.end; page++) {
        __atomic_store_n(state_of(file, page), WRITTEN, __ATOMIC_SEQ_CST);
    }
}

/* Returns once the writer has closed the connection, which it does when the pages have come or cannot. */
static void ask_writer(const MappedFile *file, Span span) {
    const struct sockaddr_un address = {.sun_family = AF_UNIX, .sun_path = "dormouse.fill"};
    const uint32_t request[] = {file - map->files, span.first, span.end};
    char nothing;
    int writer = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (writer < 0) {
        return;
    }
    if (RETRY(connect(writer, (const struct sockaddr *)&address, sizeof address)) == 0 &&
        RETRY(send(writer, request, sizeof request, MSG_NOSIGNAL)) > 0) {
        RETRY(recv(writer, &nothing, 1, 0));
    }
    close(writer);
}

/* Only the map says whether it worked. */
static bool fill(const MappedFile *file, Span span) {
    if (!lacks_any(file, span)) {
        return true;
    }
    int caller_errno = errno;
    ask_writer(file, span);
    bool has_all = !lacks_any(file, span);
    errno = has_all ? caller_errno : EIO;
    return has_all;
}

/* For the next hot set: the first reads, which a start repeats, and the latest. */
static void note_reads(const MappedFile *file, Span span) {
    for (uint64_t page = span.first; page < span.end; page++) {
        uint64_t count = __atomic_fetch_add(&map->read_count, 1, __ATOMIC_RELAXED);
        uint64_t slot = count < FIRST_READS ? count : FIRST_READS + (count - FIRST_READS) % LATEST_READS;
        map->reads[slot] = (Page){file - map->files, page};
    }
}

bool pages_before_read(const MappedFile *file, uint64_t offset, uint64_t length) {
    Span span = span_of(file, offset, length);
    note_reads(file, span);
    return fill(file, span);
}

bool pages_let_go(const MappedFile *file) {
    Span all = {0, file->page_count};
    if (!fill(file, all)) {
        return false;
    }
    mark_written(file, all);
    return true;
}

bool pages_begin_change(Change *change, const MappedFile *file, int descriptor, uint64_t offset, uint64_t length) {
    Span span = span_of(file, offset, length);
    bool has_whole_pages = offset % PAGE_BYTES == 0 && (length == TO_THE_END || length % PAGE_BYTES == 0);
    /* A page that is replaced whole need never come. */
    if (!has_whole_pages && !fill(file, span)) {
        return false;
    }
    *change = (Change){file, descriptor, offset, length, .is_locked = lacks_any(file, span)};
    if (change->is_locked) {
        return RETRY(flock(descriptor, LOCK_EX)) == 0;
    }
    mark_written(file, span);
    return true;
}

bool pages_end_change(const Change *change, bool is_whole) {
    if (!change->is_locked) {
        return true;
    }
    Span span = span_of(change->file, change->offset, change->length);
    for (uint64_t page = span.first; page < span.end; page++) {
        Span one = {page, page + 1};
        if (is_whole || !lacks_any(change->file, one)) {
            mark_written(change->file, one);
        }
    }
    flock(change->descriptor, LOCK_UN);
    return is_whole;
}
