/* The state of a session that SQL cannot list, for a connection that is to move to another server.
 *
 * The setting `dormouse.session_state` shows the names of the custom settings. To read it also sends the writer
 * notifications, which no client gets: `sequences` with their values, and `pin` with what cannot move. */

#include <dlfcn.h>
#include <string.h>

#include "guard.h"

enum { SETSEED = 1599 };

/* Each is in a library that keeps state for its session. The server loads libraries with their symbols global. */
static const char *const STATEFUL_SYMBOLS[] = {
    "dblink_connect", "plperl_call_handler", "plpython3_call_handler", "pltcl_call_handler", "plv8_call_handler",
};

static char *never_set;
static bool is_seeded;
static AccessHook *next_access_hook;

void session_pin(const char *why) {
    NotifyMyFrontEnd("pin", why, 0);
}

static void on_access(int access, Oid catalog, Oid object, int column, void *details) {
    is_seeded |= access == ACCESS_EXECUTE_FUNCTION && object == SETSEED;
    if (next_access_hook) {
        next_access_hook(access, catalog, object, column, details);
    }
}

void session_check_statement(const char *tag, const void *statement) {
    const char *name = strcmp(tag, "SET") == 0 ? ((const NamedStatement *)statement)->name : NULL;
    is_seeded |= name && strcmp(name, "seed") == 0;
}

static Setting **all_settings(int *count) {
    /* In 15 the count has a function of its own, and the argument below is ignored. */
    int (*count_in_15)(void) = (int (*)(void))dlsym(RTLD_DEFAULT, "GetNumConfigOptions");
    *count = count_in_15 ? count_in_15() : 0;
    return get_guc_variables(count);
}

/* Those that no library has defined. `pg_settings` hides them. */
static const char *custom_settings(void) {
    int count;
    Setting **settings = all_settings(&count);
    Text names;
    initStringInfo(&names);
    for (int at = 0; at < count; at++) {
        const char *name = settings[at]->name;
        bool is_ours = strncmp(name, "dormouse.", strlen("dormouse.")) == 0;
        if (strchr(name, '.') && !is_ours && (GetConfigOptionFlags(name, false) & SETTING_IS_HIDDEN)) {
            appendStringInfo(&names, names.length ? " %s" : "%s", name);
        }
    }
    return names.bytes;
}

static const char *show_state(void) {
    if (is_seeded || strcmp(GetConfigOption("seed", false, false), "0") != 0) {
        session_pin("random_seed");
    }
    for (size_t at = 0; at < COUNT(STATEFUL_SYMBOLS); at++) {
        if (dlsym(RTLD_DEFAULT, STATEFUL_SYMBOLS[at])) {
            session_pin("extension");
        }
    }
    sequences_report();
    return custom_settings();
}

void session_start(void) {
    DefineCustomStringVariable("dormouse.session_state", "The names of this session's custom settings.", NULL,
                               &never_set, "", CONTEXT_INTERNAL, SETTING_IS_HIDDEN, NULL, NULL, show_state);
    next_access_hook = object_access_hook;
    object_access_hook = on_access;
}
