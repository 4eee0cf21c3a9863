/* Only the superuser reads passwords. In a stock server, `pg_read_all_data` reads them too. */

#include <stdlib.h>
#include <string.h>

#include "guard.h"

enum { PG_AUTHID = 1260, PG_USER_MAPPING = 1418, PG_STATISTIC = 2619 };

/* One relation that a query uses, up to 15 and from 16 on. */
typedef struct {
    int type;
    int kind;
    Oid relation;
} TableEntry;

typedef struct {
    int type;
    Oid relation;
} PermissionEntry;

static bool has_permission_list;

static bool is_secret(Oid relation) {
    if (relation == 0 || relation >= FIRST_USER_OID) {
        return false;
    }
    return relation == PG_AUTHID || relation == PG_USER_MAPPING || relation == PG_STATISTIC ||
           relation == get_relname_relid("pg_shadow", CATALOG_SCHEMA);
}

/* As `pg_roles` is. That field's place differs between versions, but its printed name does not. A space in a
 * name of the user's is printed with a backslash, so none can look like it. */
static bool is_through_view_of_superuser(const void *entry) {
    return strstr(nodeToString(entry), " :checkAsUser 10 ") != NULL;
}

static bool on_permissions(List *tables, List *permissions) {
    const List *entries = has_permission_list ? permissions : tables;
    for (int at = 0; entries && at < entries->length; at++) {
        const void *entry = entries->items[at];
        Oid relation =
            has_permission_list ? ((const PermissionEntry *)entry)->relation : ((const TableEntry *)entry)->relation;
        if (is_secret(relation) && !superuser() && !is_through_view_of_superuser(entry)) {
            refuse("42501", "permission denied for a catalog that may have passwords; use its view, such as pg_roles");
        }
    }
    return true;
}

void secrets_install(void) {
    ExecutorCheckPerms_hook = on_permissions;
}

void secrets_start(void) {
    has_permission_list = strtol(GetConfigOption("server_version_num", false, false), NULL, 10) >= 160000;
}
