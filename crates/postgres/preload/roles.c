/* What no change to roles may bring about. */

#include <string.h>

#include "guard.h"

static const char *const ROLE_STATEMENTS[] = {"ALTER ROLE", "CREATE ROLE", "DROP ROLE", "GRANT ROLE", "REVOKE ROLE"};

/* Before 16, a role that may create roles may also change any other, and grant any but a superuser. */
static const struct {
    const char *violations;
    const char *sqlstate;
    const char *message;
} RULES[] = {
    {
        "SELECT FROM pg_auth_members JOIN pg_authid granted ON granted.oid = roleid WHERE rolname IN "
        "('pg_read_server_files', 'pg_write_server_files', 'pg_execute_server_program', '" READER "')",
        "42501",
        "permission denied to grant that role: it reaches the server's files or programs, or is Dormouse's own",
    },
    {
        "SELECT FROM pg_authid WHERE rolname IN ('" OWNER "', '" READER "') AND rolcanlogin AND rolconnlimit <> 0 "
        "HAVING count(*) < 2",
        "42501",
        "permission denied to drop, rename or lock out the roles " OWNER " and " READER,
    },
    {
        "SELECT FROM pg_authid WHERE rolpassword IS NOT NULL OR rolvaliduntil < 'infinity' "
        "HAVING count(*) > 1000 OR max(length(rolpassword)) > 512",
        "54000",
        "at most 1000 roles may have a password or an expiry, and a password's hash 512 bytes; drop some roles",
    },
};

/* The type of the node for `ALTER ROLE … WITH`, which differs between versions. */
static int alter_role_type;

/* A role with no hash may have a password that Dormouse generated, and the writer learns only of a hash that
 * changes. So `PASSWORD NULL` leaves a new one, which no password has. */
static void mark_removed_password(const AlterRole *alter) {
    for (int at = 0; alter->options && at < alter->options->length; at++) {
        const Option *option = alter->options->items[at];
        if (strcmp(option->name, "password") == 0) {
            run_as_superuser(psprintf("UPDATE pg_authid SET rolpassword = 'removed ' || gen_random_uuid() "
                                      "WHERE oid = %u AND rolpassword IS NULL",
                                      get_rolespec_oid(alter->role, false)));
        }
    }
}

/* It is called after the statement has run, and an error undoes that. */
void roles_check_statement(const char *tag, const void *statement) {
    /* The superuser makes the roles that the rules ask for. */
    if (!is_among(tag, ROLE_STATEMENTS, COUNT(ROLE_STATEMENTS)) || superuser()) {
        return;
    }
    notify_at_commit();
    const AlterRole *alter = statement;
    if (alter->type == alter_role_type) {
        mark_removed_password(alter);
    }
    for (size_t at = 0; at < COUNT(RULES); at++) {
        if (run_as_superuser(RULES[at].violations)) {
            refuse(RULES[at].sqlstate, RULES[at].message);
        }
    }
}

void roles_start(void) {
    const RawStatement *raw = raw_parser("ALTER ROLE r PASSWORD NULL", 0)->items[0];
    alter_role_type = ((const AlterRole *)raw->statement)->type;
}
