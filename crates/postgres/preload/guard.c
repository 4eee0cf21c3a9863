/* Starting the guard, and what its parts share. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "guard.h"

int error_code(const char *sqlstate) {
    int code = 0;
    for (int at = 0; at < 5; at++) {
        code |= (sqlstate[at] - '0') << (6 * at);
    }
    return code;
}

void refuse(const char *sqlstate, const char *message) {
    errstart(LEVEL_ERROR, NULL);
    errcode(error_code(sqlstate));
    errmsg_internal("%s", message);
    errfinish("dormouse", 0, "refuse");
}

bool is_among(const char *name, const char *const *names, size_t count) {
    for (size_t at = 0; at < count; at++) {
        if (strcmp(name, names[at]) == 0) {
            return true;
        }
    }
    return false;
}

User become_superuser(void) {
    User user;
    GetUserIdAndSecContext(&user.id, &user.context);
    SetUserIdAndSecContext(BOOTSTRAP_SUPERUSER, user.context | LOCAL_USER_CHANGE);
    return user;
}

void restore_user(User user) {
    SetUserIdAndSecContext(user.id, user.context);
}

/* After an error, the rollback restores the path. */
bool run_as_superuser(const char *sql) {
    User user = become_superuser();
    /* On the session's own path, a name could stand for one of its functions. */
    int level = NewGUCNestLevel();
    set_config_option("search_path", "pg_catalog, pg_temp", CONTEXT_USER, SOURCE_SESSION, ACTION_SAVE, true, 0,
                      false);

    SPI_connect();
    if (SPI_execute(sql, false, 0) < 0) {
        refuse("XX000", "a statement of Dormouse's own could not be run");
    }
    bool has_rows = SPI_processed > 0;
    SPI_finish();

    AtEOXact_GUC(true, level);
    restore_user(user);
    return has_rows;
}

static const char *collation_version(char provider, const char *locale) {
    const char *version = get_collation_actual_version(provider, locale);
    return version ? version : "none";
}

/* This runs in the postmaster before it has any child, and each child inherits what it sets up. */
static void start(void) {
    commits_start();
    notify_start();
    read_only_start();
    roles_start();
    secrets_start();
    sequences_start();
    session_start();
    statements_start();
    /* The loader only warns of a library that it cannot load, so the writer waits for this line. Swedish has
     * rules of its own, so its version covers ICU's data as well as its code. */
    fprintf(stderr, "dormouse guard: icu %s, libc %s\n", collation_version('i', "sv"),
            collation_version('c', "sv_SE"));
}

/* Libraries that the server loads come later, and pass each call on to these hooks. */
__attribute__((constructor)) static void install(void) {
    unsetenv("LD_PRELOAD");
    shmem_startup_hook = start;
    pages_install();
    read_only_install();
    secrets_install();
    statements_install();
    extensions_install();
}
