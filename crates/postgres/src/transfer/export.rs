//! A plain dump of a whole branch, which `psql` loads into any database of any server.
//!
//! It has the roles, then the branch's own database with no name, and then each further one with its name.

use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::postgres::{ADMIN, OWNER};
use dormouse_core::{MIGRATION_TABLES, Result};
use dormouse_files::ByteStream;
use dormouse_store::{Password, Passwords};
use dormouse_writer::{Export, Progress, Snapshot};
use futures::{StreamExt, TryStreamExt, future, stream};
use tokio_util::io::ReaderStream;

use super::OPTIONS_SETTING;
use crate::Connection;
use crate::client::quoting::{block, identifier, literal};
use crate::client::script::EXPORT_TITLE;
use crate::durability::unlogged;
use crate::machine::{Machine, Program, disk_failed};
use crate::server::roles::Roles;
use crate::server::{ADMIN_SESSION, CommitMode, Server, setup, template};
use crate::storage::{self, Contents, FIRST_DATABASE, Head};

const CHUNK_BYTES: usize = 64 << 10;

/// What a dump has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dumped {
    Everything,
    /// Of the rows, only those that say which migrations the branch's own database has had.
    Schema,
}

pub(crate) async fn export(
    machine: &Arc<Machine>,
    snapshot: Snapshot,
    version: Option<u32>,
    passwords: &Passwords,
    dumped: Dumped,
) -> Result<Export> {
    let head = Head::read(&snapshot).await?;
    let progress = Progress::default();
    let installation = machine.installation(head.as_ref().map(|head| head.major).or(version)).await?;
    let folder = match &head {
        Some(head) => {
            let label = format!("scratch-{}", machine.env.uuid());
            storage::restore(machine.folders().await?, label, &snapshot, head, Contents::Whole, &progress)
                .await?
                .folder
        }
        None => template::scratch(machine, &installation).await?,
    };
    let start = Server::start(machine, &installation, folder.clone(), CommitMode::Local, &progress);
    let server =
        unlogged::start_preserving(&folder, head.as_ref().map_or(&[], |head| &head.whole_unlogged), start)
            .await?;
    let own = head.as_ref().map_or(FIRST_DATABASE, |head| &head.database).to_owned();
    if head.is_some_and(|mut head| head.upgrade()) {
        setup::apply(&server, &own).await?;
    }

    let mut admin = server.admin().await?;
    let prologue = prologue(&mut admin, &own, passwords).await?;
    // With one owner, objects go to whoever loads the export, which then needs no right to another role.
    let others = format!("SELECT FROM pg_shdepend WHERE deptype = 'o' AND refobjid <> '{OWNER}'::regrole");
    let has_one_owner = !admin.exists(&others).await?;
    let databases = "SELECT datname, pg_encoding_to_char(encoding), datallowconn FROM pg_database \
                     WHERE datconnlimit <> -2 AND datname NOT IN ('template0', 'template1') ORDER BY oid";
    let mut dumps = Vec::new();
    let mut epilogue = String::new();
    let options = format!("{} {ADMIN_SESSION}", server.own_session());
    for row in admin.query(databases).await?.rows {
        let [Some(name), Some(encoding), Some(is_open)] = &row[..] else {
            unreachable!("none of those is null")
        };
        let pg_dump = || {
            let dump = Program::new(&installation.bin.join("pg_dump"), &folder).env("PGDATABASE", name);
            // In its own encoding, since not every byte of one has a character in another.
            let dump = dump.env("PGOPTIONS", &options).args(["--username", ADMIN, "--encoding", encoding]);
            dump.args(has_one_owner.then_some("--no-owner"))
        };
        let dump = pg_dump().args((dumped == Dumped::Schema).then_some("--schema-only"));
        if *name == own {
            let tables =
                if dumped == Dumped::Schema { migration_tables(&server, &own).await? } else { Vec::new() };
            if !tables.is_empty() {
                dumps.insert(
                    0,
                    pg_dump().args(["--data-only"]).args(tables.iter().flat_map(|it| ["--table", it])),
                );
            }
            dumps.insert(0, dump);
            continue;
        }
        dumps.push(dump.args(["--create"]));
        if is_open == "f" {
            epilogue += &format!("ALTER DATABASE {} ALLOW_CONNECTIONS false;\n", identifier(name));
        }
    }
    admin.query("UPDATE pg_database SET datallowconn = true").await?;
    if !epilogue.is_empty() {
        // No session may close the database that it is in.
        epilogue.insert_str(0, "\\connect template1\nSET client_encoding = 'UTF8';\n");
    }

    let server = Arc::new(server);
    let dumps = stream::iter(dumps).then(move |dump| output_of(dump, server.clone()));
    let text = |text: String| stream::iter([Ok(Bytes::from(text))]);
    let end = text(format!("{epilogue}-- {EXPORT_TITLE} complete\n"));
    Ok(Export::new(None, text(prologue).chain(dumps.try_flatten()).chain(end).boxed()))
}

/// Those that `database` has, as patterns for `pg_dump`.
async fn migration_tables(server: &Server, database: &str) -> Result<Vec<String>> {
    let names = MIGRATION_TABLES.map(literal).join(", ");
    let sql =
        format!("SELECT DISTINCT '*.' || relname FROM pg_class WHERE relkind = 'r' AND relname IN ({names})");
    server.admin_in(database).await?.column(&sql).await
}

/// It keeps `server` running until the program has ended.
async fn output_of(dump: Program, server: Arc<Server>) -> Result<ByteStream> {
    let mut dump = dump.with_output().spawn().await?;
    let bytes = ReaderStream::with_capacity(dump.stdout.take().expect("it is piped"), CHUNK_BYTES);
    let failure = async move {
        let dumped = dump.finish().await;
        drop(server);
        dumped.err().map(Err)
    };
    Ok(bytes.map_err(disk_failed).chain(stream::once(failure).filter_map(future::ready)).boxed())
}

async fn prologue(admin: &mut Connection, own: &str, passwords: &Passwords) -> Result<String> {
    let options = database_options(admin, own).await?;
    let mut statements = vec![
        "SET client_encoding = 'UTF8'".to_owned(),
        format!("SET {OPTIONS_SETTING} = {}", literal(&options)),
        "SET standard_conforming_strings = on".to_owned(),
    ];
    for role in Roles::read(admin).await?.all {
        let name = identifier(&role.name);
        // Most exports never name the owner again, so a server that will not make it can load them.
        let ignored = if role.name == OWNER {
            "duplicate_object OR insufficient_privilege"
        } else {
            "duplicate_object"
        };
        statements.push(block(&format!("BEGIN CREATE ROLE {name}; EXCEPTION WHEN {ignored} THEN NULL; END")));
        // The record's, since those in the data may be a parent's. The owner's is the branch's alone.
        if let Some(Password::Chosen(hash)) = passwords.of(&role.name).filter(|_| role.name != OWNER) {
            statements.push(format!("ALTER ROLE {name} PASSWORD {}", literal(hash)));
        }
    }
    for row in admin.query(&include_str!("prologue.sql").replace(":own", &literal(own))).await?.rows {
        statements.extend(match &row[..] {
            [Some(before), Some(after)] => {
                let before = literal(before);
                let after = literal(after);
                Some(block(&format!(
                    "BEGIN EXECUTE {before} || quote_ident(current_database()) || {after}; END"
                )))
            }
            [whole, ..] => whole.clone(),
            [] => None,
        });
    }
    let advice = format!(
        "To load it with psql, first: CREATE DATABASE name TEMPLATE template0 {}",
        options.replace(['\r', '\n'], " ")
    );
    Ok(format!("-- {EXPORT_TITLE}\n-- {advice}\n\n{};\n\n", statements.join(";\n")))
}

/// The encoding and the locale, as options of `CREATE DATABASE`. The columns differ between versions.
async fn database_options(admin: &mut Connection, database: &str) -> Result<String> {
    let sql = format!(
        "SELECT concat_ws(' ', format('ENCODING %L LC_COLLATE %L LC_CTYPE %L', pg_encoding_to_char(encoding), datcollate, datctype), \
             CASE datlocprovider WHEN 'i' THEN 'LOCALE_PROVIDER icu ICU_LOCALE ' WHEN 'b' THEN 'LOCALE_PROVIDER builtin BUILTIN_LOCALE ' END \
             || quote_literal(coalesce(fields ->> 'datlocale', fields ->> 'daticulocale')), 'ICU_RULES ' || quote_literal(fields ->> 'daticurules')) \
         FROM pg_database d, to_jsonb(d) AS fields WHERE datname = {}",
        literal(database)
    );
    Ok(admin.column(&sql).await?.pop().unwrap_or_default())
}
