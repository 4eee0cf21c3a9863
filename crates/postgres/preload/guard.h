/* The guard: a library that is preloaded into each stock server. docs/internals/postgres.md says why.
 *
 * | file           | job |
 * |---|---|
 * | guard.c        | installs the hooks, and tells the writer that it has |
 * | commits.c      | no commit ends before the store has it |
 * | read_only.c    | a read-only session changes nothing |
 * | roles.c        | what no change to roles may bring about |
 * | notify.c       | tells the writer of a commit that concerns the branch's record |
 * | secrets.c      | only the superuser reads passwords |
 * | statements.c   | the utility statements that are changed, checked or run as the superuser |
 * | extensions.c   | the listed extensions count as trusted |
 * | session.c      | the state of a session that SQL cannot list |
 * | sequences.c    | `currval` and `lastval` move with their session |
 * | pages.c        | no page is read before it has come from the store |
 * | files.c        | takes the place of libc's file calls, for pages.c |
 */

#pragma once

#include <stddef.h>
#include <stdio.h>
#include <sys/stat.h>

#include "server.h"

#pragma GCC visibility push(hidden)

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define OWNER "owner"
#define READER "dormouse_reader"

typedef struct {
    Oid id;
    int context;
} User;

int error_code(const char *sqlstate);
/* Raises an error, which does not return. */
void refuse(const char *sqlstate, const char *message);
bool is_among(const char *name, const char *const *names, size_t count);
/* Gives the user to restore. After an error, the rollback does that. */
User become_superuser(void);
void restore_user(User user);
/* Says whether it gave or changed a row. */
bool run_as_superuser(const char *sql);

void commits_start(void);

void notify_start(void);
void notify_at_commit(void);

void read_only_install(void);
void read_only_start(void);
void read_only_check_statement(const char *tag);

void roles_start(void);
void roles_check_statement(const char *tag, const void *statement);

void secrets_install(void);
void secrets_start(void);

void session_start(void);
void session_check_statement(const char *tag, const void *statement);
void session_pin(const char *why);

void sequences_start(void);
void sequences_report(void);

void statements_install(void);
void statements_start(void);

void extensions_install(void);
/* What the server is to read in place of `file`. */
FILE *extensions_add_trust(const char *path, FILE *file);

/* A file whose pages may not all have come. Each of these calls that gives false has set `errno`. */
typedef struct MappedFile MappedFile;

/* A write or a truncation. */
typedef struct {
    const MappedFile *file;
    int descriptor;
    uint64_t offset, length;
    /* It replaces pages that have not come, and keeps the writer from filling those meanwhile. */
    bool is_locked;
} Change;

#define TO_THE_END UINT64_MAX

void pages_install(void);
const MappedFile *pages_of(const struct stat *status);
bool pages_before_read(const MappedFile *file, uint64_t offset, uint64_t length);
bool pages_begin_change(Change *change, const MappedFile *file, int descriptor, uint64_t offset, uint64_t length);
/* False if the change must count as failed, in which case `errno` is left alone. */
bool pages_end_change(const Change *change, bool is_whole);
/* Fills all the file, and takes all of it to have been written. */
bool pages_let_go(const MappedFile *file);

#pragma GCC visibility pop
