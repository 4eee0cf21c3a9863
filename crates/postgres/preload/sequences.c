/* What `currval` and `lastval` give, for a connection that moves to another server.
 *
 * The server keeps that in a private hash table, and no SQL can set it without changing the sequence. As text, it is
 * `OID:VALUE` for each sequence, with spaces between. The one that was used last is `OID!VALUE`. */

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "guard.h"

enum { LASTVAL = 2559 };
/* The text must fit in a start-up message, beside the client's own parameters. */
enum { MAX_TEXT_BYTES = 6000 };
/* A table's name lies right after its struct, which has at most this many words after `name`. */
enum { MAX_WORDS_AFTER_NAME = 8 };

/* What the session had on its last server. The writer gives it at each login, after any that the client gives. */
static char *carried;

/* The table has a memory context, which is known by the table's name. */
static const MemoryContext *context_of_table(void) {
    const MemoryContext *context = TopMemoryContext->first_child;
    while (context && !(context->identifier && strcmp(context->name, "dynahash") == 0 &&
                        strcmp(context->identifier, "Sequence values") == 0)) {
        context = context->next_sibling;
    }
    return context;
}

/* None if the session has used no sequence. */
static HashTable *find_table(void) {
    const MemoryContext *context = context_of_table();
    if (!context) {
        return NULL;
    }
    for (size_t words = 0; words <= MAX_WORDS_AFTER_NAME; words++) {
        HashTable *table = (HashTable *)(context->identifier - sizeof(HashTable) - words * sizeof(void *));
        if (table->context == context && table->name == context->identifier) {
            return table;
        }
    }
    refuse("0A000", "this server's hash tables are not those of a stock PostgreSQL");
    return NULL;
}

/* False if no sequence has given the session a value. That error comes before anything is locked. */
static bool try_lastval(int64_t *value) {
    sigjmp_buf *outer = PG_exception_stack;
    void *callbacks = error_context_stack;
    MemoryContext *memory = CurrentMemoryContext;
    sigjmp_buf on_error;
    if (sigsetjmp(on_error, 0) != 0) {
        PG_exception_stack = outer;
        error_context_stack = callbacks;
        CurrentMemoryContext = memory;
        if (geterrcode() != error_code("55000")) {
            pg_re_throw();
        }
        FlushErrorState();
        return false;
    }
    PG_exception_stack = &on_error;
    *value = (int64_t)OidFunctionCall0Coll(LASTVAL, 0);
    PG_exception_stack = outer;
    return true;
}

/* Several may have the same value, so this one is changed for a moment. */
static bool is_last_used(SequenceValue *entry, int64_t last_value) {
    if (entry->last != last_value) {
        return false;
    }
    entry->last = ~last_value;
    InterruptHoldoffCount++;
    bool follows = (int64_t)OidFunctionCall0Coll(LASTVAL, 0) != last_value;
    InterruptHoldoffCount--;
    entry->last = last_value;
    return follows;
}

void sequences_report(void) {
    HashTable *table = find_table();
    if (!table) {
        return;
    }
    User user = become_superuser();
    int64_t last_value = 0;
    bool has_last_value = try_lastval(&last_value);
    Text text;
    initStringInfo(&text);
    HashScan scan;
    hash_seq_init(&scan, table);
    for (SequenceValue *entry = hash_seq_search(&scan); entry; entry = hash_seq_search(&scan)) {
        if (entry->has_last && get_rel_relkind(entry->sequence) == 'S') {
            char mark = has_last_value && is_last_used(entry, last_value) ? '!' : ':';
            appendStringInfo(&text, "%u%c%lld ", entry->sequence, mark, (long long)entry->last);
        }
    }
    restore_user(user);
    if (text.length > MAX_TEXT_BYTES) {
        session_pin("size");
    } else if (text.length > 0) {
        NotifyMyFrontEnd("sequences", text.bytes, 0);
    }
}

/* The values that the session had cached are lost, and leave a gap, as when a session ends. */
static void restore(Oid sequence, int64_t value, bool was_used_last) {
    /* This makes the entry. It gives null, which the usual helpers refuse, for a sequence that is still unused. */
    FunctionCall call = {.argument_count = 1, .argument = sequence};
    pg_sequence_last_value(&call);
    SequenceValue *entry = hash_search(find_table(), &sequence, HASH_FIND, NULL);
    entry->has_last = true;
    entry->last = entry->cached = value;
    if (was_used_last) {
        /* With a value in its cache, `nextval` only adds the increment, and notes the entry as the last. */
        bool is_read_only = XactReadOnly;
        entry->cached = ~value;
        entry->increment = 0;
        XactReadOnly = false;
        nextval_internal(sequence, false);
        XactReadOnly = is_read_only;
        entry->cached = value;
    }
}

/* A session's first transaction is its login, by the end of which its start-up parameters are set. */
static void on_transaction(int event, void *argument) {
    static bool has_logged_in;
    (void)argument;
    if (event != EVENT_PRE_COMMIT || has_logged_in) {
        return;
    }
    has_logged_in = true;
    Oid sequence;
    char mark;
    int64_t value;
    int length;
    for (const char *text = carried; sscanf(text, "%u%c%" SCNd64 "%n", &sequence, &mark, &value, &length) == 3;
         text += length) {
        if (get_rel_relkind(sequence) == 'S') {
            User user = become_superuser();
            restore(sequence, value, mark == '!');
            restore_user(user);
        }
    }
}

static const char *show_nothing(void) {
    return "";
}

void sequences_start(void) {
    DefineCustomStringVariable("dormouse.sequences", "What this session's sequences gave it on its last server.", NULL,
                               &carried, "", CONTEXT_BACKEND, SETTING_IS_HIDDEN, NULL, NULL, show_nothing);
    RegisterXactCallback(on_transaction, NULL);
}
