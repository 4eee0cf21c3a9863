/* A session that starts with `dormouse.read_only` changes nothing, as on a hot standby. */

#include "guard.h"

/* What a read-only transaction may still do, and what would outlast its rollback. */
static const char *const WRITING_STATEMENTS[] = {"ANALYZE", "CHECKPOINT", "CLUSTER", "NOTIFY", "REINDEX", "VACUUM"};
static const char *const WRITING_FUNCTIONS[] = {
    "brin_desummarize_range", "brin_summarize_new_values", "brin_summarize_range", "gin_clean_pending_list",
    "lo_creat", "lo_create", "lo_from_bytea", "lo_put", "lo_truncate", "lo_truncate64", "lo_unlink", "lowrite",
    "nextval", "pg_clear_attribute_stats", "pg_clear_relation_stats", "pg_logical_emit_message", "pg_notify",
    "pg_restore_attribute_stats", "pg_restore_relation_stats", "setval",
};

static bool is_read_only;
static AccessHook *next_access_hook;

static void refuse_write(const char *what) {
    refuse("25006", psprintf("cannot execute %s in a read-only transaction", what));
}

/* The session can lift this flag, so it is set again before each statement, at any depth. */
static void on_query(void *query, int flags) {
    XactReadOnly = XactReadOnly || is_read_only;
    standard_ExecutorStart(query, flags);
}

void read_only_check_statement(const char *tag) {
    if (!is_read_only) {
        return;
    }
    XactReadOnly = true;
    if (is_among(tag, WRITING_STATEMENTS, COUNT(WRITING_STATEMENTS))) {
        refuse_write(tag);
    }
}

static void on_access(int access, Oid catalog, Oid object, int column, void *details) {
    if (is_read_only && access == ACCESS_EXECUTE_FUNCTION && object < FIRST_USER_OID) {
        const char *name = get_func_name(object);
        if (name && is_among(name, WRITING_FUNCTIONS, COUNT(WRITING_FUNCTIONS))) {
            refuse_write(psprintf("%s()", name));
        }
    }
    if (next_access_hook) {
        next_access_hook(access, catalog, object, column, details);
    }
}

/* Whatever got past the rest, such as an extension's function, has taken a transaction id. */
static void on_transaction(int event, void *argument) {
    (void)argument;
    if (event == EVENT_PRE_COMMIT && is_read_only && GetTopTransactionIdIfAny() != 0) {
        refuse_write("a write");
    }
}

void read_only_install(void) {
    ExecutorStart_hook = on_query;
}

void read_only_start(void) {
    DefineCustomBoolVariable("dormouse.read_only", "Whether this session may only read.", NULL, &is_read_only, false,
                             CONTEXT_BACKEND, 0, NULL, NULL, NULL);
    next_access_hook = object_access_hook;
    object_access_hook = on_access;
    RegisterXactCallback(on_transaction, NULL);
}
