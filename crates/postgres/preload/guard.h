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
 */

#pragma once

#include <stddef.h>

#include "server.h"

#pragma GCC visibility push(hidden)

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define OWNER "owner"
#define READER "dormouse_reader"

/* Raises an error, which does not return. */
void refuse(const char *sqlstate, const char *message);
bool is_among(const char *name, const char *const *names, size_t count);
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

void statements_install(void);
void statements_start(void);

void extensions_install(void);

#pragma GCC visibility pop
