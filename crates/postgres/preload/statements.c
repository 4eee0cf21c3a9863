/* Utility statements: those that are changed, those that an owner runs as the superuser, and event triggers. */

#include <string.h>
#include <strings.h>

#include "guard.h"

enum { EVENT_TRIGGER_TYPE = 3838, MAX_PLAN_FIELDS = 32 };

static const char *const TABLE_STATEMENTS[] = {
    "ALTER SEQUENCE", "ALTER TABLE", "CREATE SEQUENCE", "CREATE TABLE", "CREATE TABLE AS", "SELECT INTO",
};

/* Where a plan has its utility statement, counted in pointers. It differs between versions. */
static int statement_field;

static void *statement_of(void *plan) {
    return ((void **)plan)[statement_field];
}

/* FILE_COPY is replayed by copying the template's files as they then are. That is sound only from the checkpoint
 * before it, and a wake may start from an earlier one. WAL_LOG makes the same database. */
static void log_the_copy(const CreateStatement *create) {
    for (int at = 0; create->options && at < create->options->length; at++) {
        Option *option = create->options->items[at];
        if (strcmp(option->name, "strategy") == 0 && option->value &&
            strcasecmp(defGetString(option), "file_copy") == 0) {
            option->value = makeString("wal_log");
        }
    }
}

/* If an owner may run the statement as the superuser, the SQL that then gives it what that has made.
 *
 * Neither statement evaluates an expression. A publication with tables might, in a row filter. */
static const char *transfer_to_owner(const char *tag, void *plan) {
    const char *format;
    if (strcmp(tag, "CREATE EVENT TRIGGER") == 0) {
        format = "UPDATE pg_event_trigger SET evtowner = '" OWNER "'::regrole WHERE evtname = %s";
    } else if (strcmp(tag, "CREATE PUBLICATION") == 0 && !((CreatePublication *)statement_of(plan))->objects) {
        format = "UPDATE pg_publication SET pubowner = '" OWNER "'::regrole WHERE pubname = %s";
    } else {
        return NULL;
    }
    if (superuser() || !has_privs_of_role(GetUserId(), get_role_oid(OWNER, false))) {
        return NULL;
    }
    return psprintf(format, quote_literal_cstr(((const NamedStatement *)statement_of(plan))->name));
}

/* A branch's URL has another name for its own database. A tool that drops and makes the database of that name must
 * not think that it has. */
static void check_not_alias(const char *tag, const char *name) {
    const char *alias = GetConfigOption("dormouse.alias", true, false);
    if (!alias || strcmp(alias, name) != 0 || get_database_oid(name, true) != 0) {
        return;
    }
    if (strcmp(tag, "CREATE DATABASE") == 0) {
        refuse("42P04", psprintf("database \"%s\" already exists", name));
    }
    refuse("55006", "cannot drop the currently open database");
}

static bool may_make_unlogged(const char *tag, const char *sql) {
    return is_among(tag, TABLE_STATEMENTS, COUNT(TABLE_STATEMENTS)) && sql && strcasestr(sql, "unlogged");
}

static void on_statement(void *plan, const char *sql, bool is_shared, int context, void *parameters, void *tables,
                         void *receiver, void *completion) {
    const char *tag = GetCommandTagName(CreateCommandTag(plan));
    read_only_check_statement(tag);
    session_check_statement(tag, statement_of(plan));
    if (strcmp(tag, "CREATE DATABASE") == 0 || strcmp(tag, "DROP DATABASE") == 0) {
        check_not_alias(tag, ((const NamedStatement *)statement_of(plan))->name);
    }
    if (strcmp(tag, "CREATE DATABASE") == 0) {
        plan = copyObjectImpl(plan);
        log_the_copy(statement_of(plan));
    } else if (strcmp(tag, "CHECKPOINT") == 0 && superuser()) {
        /* A checkpoint passes over the pages of unlogged tables, and the writer is about to store those. */
        FlushDatabaseBuffers(MyDatabaseId);
    } else if (may_make_unlogged(tag, sql)) {
        notify_at_commit();
    }

    const char *transfer = transfer_to_owner(tag, plan);
    if (!transfer) {
        standard_ProcessUtility(plan, sql, is_shared, context, parameters, tables, receiver, completion);
        roles_check_statement(tag, statement_of(plan));
        if (strcmp(tag, "CREATE DATABASE") == 0) {
            /* A copied sequence takes its next values to be in the WAL already, unless a checkpoint has come since.
             * After a crash it would give them again. */
            RequestCheckpoint(CHECKPOINT_AT_ONCE | CHECKPOINT_ALWAYS | CHECKPOINT_AND_WAIT);
        }
        return;
    }
    User user = become_superuser();
    standard_ProcessUtility(plan, sql, is_shared, context, parameters, tables, receiver, completion);
    restore_user(user);
    run_as_superuser(transfer);
}

/* An owner's event trigger must not run as the superuser, or inside an extension's script, which does. */
static bool must_skip(Oid function) {
    return get_func_rettype(function) == EVENT_TRIGGER_TYPE && (creating_extension || superuser());
}

static uintptr_t do_nothing(void *call) {
    (void)call;
    return 0;
}

static void on_function(int event, Function *function, uintptr_t *state) {
    (void)state;
    if (event == FUNCTION_STARTS && must_skip(function->oid)) {
        function->address = do_nothing;
    }
}

void statements_install(void) {
    ProcessUtility_hook = on_statement;
    needs_fmgr_hook = must_skip;
    fmgr_hook = on_function;
}

/* Plans a statement whose parts are known, and finds them again. A server where that fails does not start. */
void statements_start(void) {
    const char *sql = "CREATE PUBLICATION p FOR TABLE t WITH (o = v)";
    RawStatement *raw = raw_parser(sql, 0)->items[0];
    List *queries = lappend(NULL, parse_analyze_fixedparams(raw, sql, NULL, 0, NULL));
    void *plan = pg_plan_queries(queries, sql, 0, NULL)->items[0];
    while (statement_field < MAX_PLAN_FIELDS && statement_of(plan) != raw->statement) {
        statement_field++;
    }
    const CreatePublication *create = raw->statement;
    const Option *option = create->common.options->items[0];
    if (statement_field == MAX_PLAN_FIELDS || strcmp(create->common.name, "p") != 0 ||
        strcmp(option->name, "o") != 0 || !create->objects) {
        refuse("0A000", "this server's parse trees are not those of a stock PostgreSQL");
    }
}
