/* The state of a session that SQL cannot list, for a connection that is to move to another server.
 *
 * The setting `dormouse.session_state` shows the names of the custom settings. To read it also sends the writer
 * notifications, which no client gets: `sequences` with their values, and `pin` with what cannot move.
 *
 * `dormouse.session_is_fresh` is on if the session has none of the state that outlives DISCARD ALL. */

#include <dlfcn.h>
#include <string.h>

#include "guard.h"

enum { SETSEED = 1599 };

/* Each is in a library that keeps state for its session. The server loads libraries with their symbols global. */
static const char *const STATEFUL_SYMBOLS[] = {
    "dblink_connect", "plperl_call_handler", "plpython3_call_handler", "pltcl_call_handler", "plv8_call_handler",
};

static char *never_set;
static char *also_never_set;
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

static bool has_seed(void) {
    return is_seeded || strcmp(GetConfigOption("seed", false, false), "0") != 0;
}

static bool has_stateful_library(void) {
    for (size_t at = 0; at < COUNT(STATEFUL_SYMBOLS); at++) {
        if (dlsym(RTLD_DEFAULT, STATEFUL_SYMBOLS[at])) {
            return true;
        }
    }
    return false;
}

static const char *show_state(void) {
    if (has_seed()) {
        session_pin("random_seed");
    }
    if (has_stateful_library()) {
        session_pin("extension");
    }
    sequences_report();
    return custom_settings();
}

/* A custom setting that was reset still exists, and reads as empty where a new session would have NULL. */
static const char *show_is_fresh(void) {
    return has_seed() || has_stateful_library() || *custom_settings() ? "off" : "on";
}

void session_start(void) {
    DefineCustomStringVariable("dormouse.session_state", "The names of this session's custom settings.", NULL,
                               &never_set, "", CONTEXT_INTERNAL, SETTING_IS_HIDDEN, NULL, NULL, show_state);
    DefineCustomStringVariable("dormouse.session_is_fresh", "Whether DISCARD ALL makes this session like new.", NULL,
                               &also_never_set, "", CONTEXT_INTERNAL, SETTING_IS_HIDDEN, NULL, NULL, show_is_fresh);
    next_access_hook = object_access_hook;
    object_access_hook = on_access;
}
