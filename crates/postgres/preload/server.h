/* What the guard uses of the server's own symbols. These are the same in PostgreSQL 15 to 18, so one build
 * serves all four with no headers of theirs. The loader refuses to start a server that lacks one. */

#pragma once

#include <setjmp.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>

typedef unsigned int Oid;

enum {
    BOOTSTRAP_SUPERUSER = 10,
    CATALOG_SCHEMA = 11,
    FIRST_USER_OID = 16384,
    LEVEL_ERROR = 21,
};

/* Errors */
bool errstart(int level, const char *domain);
int errcode(int sqlstate);
int errmsg_internal(const char *format, ...);
void errfinish(const char *file, int line, const char *function);
int geterrcode(void);
void pg_re_throw(void);
void FlushErrorState(void);
extern sigjmp_buf *PG_exception_stack;
extern void *error_context_stack;

/* Memory, text and hash tables. Each struct has only its first fields. */
typedef struct MemoryContext {
    int type;
    bool flags[2];
    uintptr_t allocated;
    const void *methods;
    struct MemoryContext *parent, *first_child, *previous_sibling, *next_sibling;
    const char *name, *identifier;
} MemoryContext;

typedef struct {
    char *bytes;
    int length, capacity, cursor;
} Text;

typedef struct {
    void *internals[6];
    const MemoryContext *context;
    const char *name;
} HashTable;

/* With room to spare. */
typedef struct {
    void *internals[8];
} HashScan;

enum { HASH_FIND = 0 };

extern MemoryContext *TopMemoryContext, *CurrentMemoryContext;
void initStringInfo(Text *text);
void appendStringInfo(Text *text, const char *format, ...);
void *hash_search(HashTable *table, const void *key, int action, bool *was_found);
void hash_seq_init(HashScan *scan, HashTable *table);
void *hash_seq_search(HashScan *scan);

/* Parse trees. Each struct has only its first fields. */
typedef struct {
    int type;
    int length;
    int capacity;
    void **items;
} List;

typedef struct {
    int type;
    void *statement;
} RawStatement;

typedef struct {
    int type;
    char *schema;
    char *name;
    void *value;
} Option;

typedef struct {
    int type;
    char *name;
} NamedStatement;

typedef struct {
    int type;
    char *name;
    List *options;
} CreateStatement;

typedef struct {
    CreateStatement common;
    List *objects;
} CreatePublication;

typedef struct {
    int type;
    void *role;
    List *options;
} AlterRole;

List *raw_parser(const char *sql, int mode);
void *parse_analyze_fixedparams(RawStatement *raw, const char *sql, const Oid *types, int count, void *tables);
List *pg_plan_queries(List *queries, const char *sql, int options, void *parameters);
List *lappend(List *list, void *item);
int CreateCommandTag(void *statement);
const char *GetCommandTagName(int tag);
char *defGetString(Option *option);
void *makeString(const char *text);
void *copyObjectImpl(const void *node);
char *nodeToString(const void *node);

/* Transactions */
enum { EVENT_COMMIT = 0, EVENT_ABORT = 2, EVENT_PRE_COMMIT = 5 };
enum { SYNCHRONOUS_COMMIT_ON = 3 };

extern int synchronous_commit;
extern bool XactReadOnly;
extern volatile sig_atomic_t InterruptPending;
extern volatile uint32_t InterruptHoldoffCount;
void RegisterXactCallback(void (*callback)(int event, void *argument), void *argument);
uint32_t GetTopTransactionIdIfAny(void);
void assign_synchronous_commit(int level, void *extra);
void SyncRepUpdateSyncStandbysDefined(void);
void ProcessInterrupts(void);
void NotifyMyFrontEnd(const char *channel, const char *payload, int32_t sender);

/* Roles and catalogs */
enum { LOCAL_USER_CHANGE = 1 };

extern bool creating_extension;
bool superuser(void);
Oid GetUserId(void);
void GetUserIdAndSecContext(Oid *user, int *context);
void SetUserIdAndSecContext(Oid user, int context);
bool has_privs_of_role(Oid member, Oid role);
Oid get_role_oid(const char *name, bool may_be_missing);
Oid get_rolespec_oid(const void *role, bool may_be_missing);
Oid get_database_oid(const char *name, bool may_be_missing);
Oid get_relname_relid(const char *name, Oid schema);
char get_rel_relkind(Oid relation);
Oid get_func_rettype(Oid function);
char *get_func_name(Oid function);
char *get_collation_actual_version(char provider, const char *locale);
char *quote_literal_cstr(const char *text);
char *psprintf(const char *format, ...);

/* Sequences */
typedef struct {
    Oid sequence, file;
    uint32_t transaction;
    bool has_last;
    int64_t last, cached, increment;
} SequenceValue;

/* A call with one argument. */
typedef struct {
    void *function, *context, *result;
    Oid collation;
    bool is_null;
    short argument_count;
    uintptr_t argument;
    bool is_argument_null;
} FunctionCall;

uintptr_t OidFunctionCall0Coll(Oid function, Oid collation);
uintptr_t pg_sequence_last_value(FunctionCall *call);
int64_t nextval_internal(Oid sequence, bool checks_rights);

/* Buffers */
enum { CHECKPOINT_AT_ONCE = 4, CHECKPOINT_ALWAYS = 8, CHECKPOINT_AND_WAIT = 32 };

extern Oid MyDatabaseId;
void RequestCheckpoint(int flags);
void FlushDatabaseBuffers(Oid database);

/* Settings */
enum { CONTEXT_INTERNAL = 0, CONTEXT_BACKEND = 4, CONTEXT_USER = 6, SOURCE_SESSION = 13, ACTION_SAVE = 2 };
enum { SETTING_IS_HIDDEN = 4 };

/* It has only its first field. */
typedef struct {
    const char *name;
} Setting;

Setting **get_guc_variables(int *count);
int GetConfigOptionFlags(const char *name, bool may_be_missing);
const char *GetConfigOption(const char *name, bool may_be_missing, bool is_restricted);
int set_config_option(const char *name, const char *value, int context, int source, int action, bool changes,
                      int level, bool is_reload);
int NewGUCNestLevel(void);
void AtEOXact_GUC(bool is_commit, int level);
void DefineCustomBoolVariable(const char *name, const char *summary, const char *details, bool *value,
                              bool initial, int context, int flags, void *check,
                              void (*assign)(bool value, void *extra), void *show);
void DefineCustomStringVariable(const char *name, const char *summary, const char *details, char **value,
                                const char *initial, int context, int flags, void *check, void *assign,
                                const char *(*show)(void));

/* Running SQL */
extern uint64_t SPI_processed;
int SPI_connect(void);
int SPI_execute(const char *sql, bool is_read_only, long most_rows);
int SPI_finish(void);

/* Hooks */
enum { ACCESS_EXECUTE_FUNCTION = 4, FUNCTION_STARTS = 0 };

typedef struct {
    uintptr_t (*address)(void *call);
    Oid oid;
} Function;

typedef void UtilityHook(void *plan, const char *sql, bool is_shared, int context, void *parameters,
                         void *tables, void *receiver, void *completion);
typedef void AccessHook(int access, Oid catalog, Oid object, int column, void *details);

extern void (*shmem_startup_hook)(void);
extern UtilityHook *ProcessUtility_hook;
extern void (*ExecutorStart_hook)(void *query, int flags);
/* In 15 its second argument is a flag, and the first has the permissions. */
extern bool (*ExecutorCheckPerms_hook)(List *tables, List *permissions);
extern AccessHook *object_access_hook;
extern bool (*needs_fmgr_hook)(Oid function);
extern void (*fmgr_hook)(int event, Function *function, uintptr_t *state);
UtilityHook standard_ProcessUtility;
void standard_ExecutorStart(void *query, int flags);
