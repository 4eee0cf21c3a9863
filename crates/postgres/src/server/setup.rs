//! What an owner's rights depend on, beyond `initdb`. It is applied to each template, and once to a database of format 1.

use dormouse_core::Result;
use dormouse_core::postgres::{OWNER, READER};

use crate::Connection;
use crate::client::quoting::{identifier, literal};
use crate::server::Server;

/// The predefined roles that reach the server's files, programs or network.
pub(crate) const FORBIDDEN_ROLES: [&str; 4] =
    ["pg_create_subscription", "pg_execute_server_program", "pg_read_server_files", "pg_write_server_files"];

/// Format 1 took these from `PUBLIC`.
const REVOKED_FUNCTIONS: &str = "SELECT oid FROM pg_proc WHERE oid < 16384 AND proname IN ('pg_cancel_backend', \
    'pg_terminate_backend', 'lo_create', 'lo_creat', 'lo_from_bytea', 'pg_logical_emit_message')";

/// `pg_stats` would show samples of passwords to whoever has `pg_read_all_data`.
const HIDE_SAMPLES: &str = "SET LOCAL allow_system_table_mods = on; DO $$ BEGIN EXECUTE format( \
    'CREATE OR REPLACE VIEW pg_catalog.pg_stats WITH (security_barrier) AS SELECT * FROM (%s) stats \
     WHERE schemaname <> ''pg_catalog'' OR tablename NOT IN (''pg_authid'', ''pg_user_mapping'')', \
    rtrim(pg_get_viewdef('pg_stats'), ';')); END $$";

pub(crate) async fn create_roles(server: &Server, database: &str) -> Result<()> {
    let sql = format!(
        "CREATE ROLE {OWNER} LOGIN CREATEDB; ALTER DATABASE {database} OWNER TO {OWNER}; \
         CREATE ROLE {READER} LOGIN BYPASSRLS IN ROLE pg_read_all_data"
    );
    server.admin().await?.query(&sql).await.map(drop)
}

/// `database` is the branch's own. This may be run again after a crash.
pub(crate) async fn apply(server: &Server, database: &str) -> Result<()> {
    let mut admin = server.admin().await?;
    let mut sql = format!(
        "ALTER ROLE {OWNER} CREATEROLE; GRANT SET ON PARAMETER session_replication_role TO {OWNER}; \
         GRANT pg_signal_backend, pg_read_all_stats TO {OWNER} WITH ADMIN OPTION; \
         DELETE FROM pg_shdescription WHERE description = 'default administrative connection database';"
    );
    if admin.exists(&format!("SELECT FROM pg_database WHERE datname = {}", literal(database))).await? {
        sql += &format!("GRANT TEMPORARY ON DATABASE {} TO PUBLIC;", identifier(database));
    }
    admin.query(&sql).await?;
    // From 16 on, a role may grant only what it administers.
    if server.major >= 16 {
        let others = format!(
            "SELECT rolname FROM pg_authid WHERE starts_with(rolname, 'pg_') AND rolname <> 'pg_database_owner' \
             AND oid NOT IN (SELECT roleid FROM pg_auth_members WHERE member = '{OWNER}'::regrole)"
        );
        for role in
            admin.column(&others).await?.iter().filter(|role| !FORBIDDEN_ROLES.contains(&role.as_str()))
        {
            admin
                .query(&format!("GRANT {role} TO {OWNER} WITH ADMIN TRUE, INHERIT FALSE, SET FALSE"))
                .await?;
        }
    }
    drop(admin);

    let sql = format!(
        "UPDATE pg_proc SET proacl = NULL WHERE proacl IS NOT NULL AND oid IN ({REVOKED_FUNCTIONS}); \
         DELETE FROM pg_init_privs WHERE classoid = 'pg_proc'::regclass AND objoid IN ({REVOKED_FUNCTIONS}); \
         DELETE FROM pg_shdepend WHERE classid = 'pg_proc'::regclass AND objid IN ({REVOKED_FUNCTIONS}); \
         {HIDE_SAMPLES}"
    );
    for name in databases(server).await? {
        connect_as_admin(server, &name).await?.query(&sql).await?;
    }
    Ok(())
}

/// The names of all the databases that are whole, templates included.
pub(crate) async fn databases(server: &Server) -> Result<Vec<String>> {
    // A connection limit of -2 marks a database whose drop was cut short.
    server
        .admin()
        .await?
        .column("SELECT datname FROM pg_database WHERE datconnlimit <> -2 ORDER BY oid")
        .await
}

/// The superuser's connection to a database, even to one that takes none.
pub(crate) async fn connect_as_admin(server: &Server, database: &str) -> Result<Connection> {
    let mut admin = server.admin().await?;
    let name = literal(database);
    let open = format!(
        "UPDATE pg_database SET datallowconn = true WHERE datname = {name} AND NOT datallowconn RETURNING 1"
    );
    // A crash here may have left `template0` open.
    let was_closed = admin.exists(&open).await? || database == "template0";
    let connection = server.admin_in(database).await;
    if was_closed {
        admin.query(&format!("UPDATE pg_database SET datallowconn = false WHERE datname = {name}")).await?;
    }
    connection
}
