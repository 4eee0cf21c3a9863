//! Import and export, each through a server of its own that no client can reach.

use std::io;
use std::sync::Arc;

use dormouse_wire::postgres::OWNER;
use dormouse_wire::{Error, ErrorCode, Result};
use dormouse_writer::{Export, Import, Importer, Progress, Snapshot};
use futures::{StreamExt, TryStreamExt, future, stream};
use tokio::io::{AsyncRead, AsyncReadExt, BufReader};
use tokio::sync::mpsc;
use tokio_util::io::{ReaderStream, StreamReader};

use crate::host::{Host, Installation, Program, disk_failed};
use crate::script::Statement;
use crate::server::{ADMIN, Commits, Server};
use crate::stored::{self, FIRST_DATABASE, Head};
use crate::{Connection, Script, template};

const CUSTOM_DUMP: &[u8] = b"PGDMP";
const CHUNK_BYTES: usize = 64 << 10;

/// The dump runs as the owner, and never through `psql`, whose commands would reach the shell.
pub(crate) async fn import(host: &Host, file: Import, importer: &mut Importer) -> Result<()> {
    let content = dormouse_files::unpack(file.bytes, host.options.max_import_bytes).await?;
    let installation = host.installation(None).await?;
    let folder = template::scratch(host, &installation).await?;
    let server =
        Server::start((host, &installation), folder.clone(), Commits::Local, &Progress::default()).await?;
    let mut left = host.options.max_import_bytes;
    let bytes = content.and_then(move |chunk| {
        let too_large = || Error::new(ErrorCode::TooLarge, "it is over max_import_bytes; raise that");
        future::ready(
            left.checked_sub(chunk.len() as u64).map(|rest| (left = rest, chunk).1).ok_or_else(too_large),
        )
    });
    load(&installation, &server, StreamReader::new(bytes.map_err(io::Error::other))).await?;
    server.connect(&[("user", ADMIN), ("database", FIRST_DATABASE)]).await?.query("VACUUM ANALYZE").await?;
    server.shut_down().await?;

    let ((sender, mut blocks), head) = (mpsc::channel(256), Head::new(installation.major, host.env.random()));
    let store = async move {
        while let Some((key, block)) = blocks.recv().await {
            importer.put(key, block).await?;
        }
        Ok(())
    };
    tokio::try_join!(store, stored::image(folder, head, host.env.uuid(), sender)).map(drop)
}

async fn load(
    installation: &Installation,
    server: &Server,
    mut file: impl AsyncRead + Send + Unpin,
) -> Result<()> {
    let unreadable =
        |cause: io::Error| cause.downcast().unwrap_or_else(|cause| Error::invalid(cause.to_string()));
    let mut start = Vec::new();
    (&mut file).take(CUSTOM_DUMP.len() as u64).read_to_end(&mut start).await.map_err(unreadable)?;
    let mut file = start.chain(file);
    let connection = server.connect(&[("user", OWNER), ("database", FIRST_DATABASE)]).await?;
    if start != CUSTOM_DUMP {
        return run(connection, Script::new(BufReader::with_capacity(CHUNK_BYTES, file))).await;
    }
    let convert = Program::new(&installation.bin.join("pg_restore"), &server.folder).args(["--file=-"]);
    let mut convert = convert.with_input().with_output().spawn().await?;
    let (mut input, output) = convert.stdin.take().zip(convert.stdout.take()).expect("both are piped");
    let feed = async move {
        match tokio::io::copy(&mut file, &mut input).await {
            Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(unreadable(cause)),
            _ => Ok(()),
        }
    };
    tokio::try_join!(feed, run(connection, Script::new(BufReader::with_capacity(CHUNK_BYTES, output))))?;
    convert.finish().await.map_err(|failure| Error::invalid(failure.message()))
}

async fn run(mut connection: Connection, mut script: Script<'_>) -> Result<()> {
    let mut connects = 0;
    while let Some(statement) = script.statement().await? {
        let line = format!("line {}", statement.line);
        if let Some(command) = statement.sql.strip_prefix(b"\\") {
            match command.split(u8::is_ascii_whitespace).next().unwrap_or_default() {
                b"restrict" | b"unrestrict" => continue,
                // `pg_dump --create` has two, if its database has settings.
                b"connect" if connects < 2 => connects += 1,
                _ => {
                    return Err(Error::invalid("psql's commands are not run; give the dump of one database")
                        .context(line));
                }
            }
        } else if !is_about_the_old_server(&statement) {
            let is_grant = matches!(statement.words.first().map(String::as_str), Some("GRANT" | "REVOKE"));
            // Its role may not exist here. A savepoint keeps that from ending a transaction.
            let is_guarded = is_grant && connection.in_transaction();
            if is_guarded {
                connection.query("SAVEPOINT dormouse").await?;
            }
            match connection.run(&statement.sql, Some(&mut script)).await {
                Err(error) if is_grant && error.sql_code() == Some("42704") && is_guarded => {
                    connection.query("ROLLBACK TO dormouse").await?;
                }
                Err(error) if is_grant && error.sql_code() == Some("42704") => {}
                ran => drop(ran.map_err(|error| error.context(line))?),
            }
        }
    }
    if connection.in_transaction() {
        return Err(Error::invalid("it ends inside a transaction; it may be cut short"));
    }
    Ok(())
}

/// Owners, the database itself, and settings that this version may lack.
fn is_about_the_old_server(statement: &Statement) -> bool {
    match statement.words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["ALTER", ref between @ .., "OWNER", "TO", _] if !between.contains(&"RENAME") => true,
        ["CREATE" | "DROP" | "ALTER", "DATABASE", ..]
        | ["COMMENT", "ON", "DATABASE" | "EXTENSION", ..]
        | ["ALTER", "DEFAULT", "PRIVILEGES", ..]
        | ["SET" | "RESET", "SESSION", "AUTHORIZATION", ..]
        | ["SET", "TRANSACTION_TIMEOUT" | "DEFAULT_TABLESPACE", ..] => true,
        ["GRANT" | "REVOKE", ref rest @ ..] => rest.windows(2).any(|words| words == ["ON", "DATABASE"]),
        _ => false,
    }
}

/// A plain dump of the branch's own database.
pub(crate) async fn export(host: &Arc<Host>, snapshot: Snapshot) -> Result<Export> {
    let (head, progress) = (Head::read(&snapshot).await?, Progress::default());
    let installation = host.installation(head.as_ref().map(|head| head.major)).await?;
    let folder = match &head {
        Some(head) => {
            stored::restore(
                host.folders().await?,
                "scratch-".to_owned() + &host.env.uuid(),
                (&snapshot, head),
                &progress,
            )
            .await?
            .folder
        }
        None => template::scratch(host, &installation).await?,
    };
    let server = Server::start((host, &installation), folder, Commits::Local, &progress).await?;
    let database = head.as_ref().map_or(FIRST_DATABASE, |head| &head.database);
    let dump = Program::new(&installation.bin.join("pg_dump"), &server.folder).with_output();
    let mut dump = dump.args(["--no-owner", "--username", ADMIN, "--dbname", database]).spawn().await?;
    let bytes = ReaderStream::with_capacity(dump.stdout.take().expect("it is piped"), CHUNK_BYTES)
        .map_err(disk_failed);
    let end = async move {
        let dumped = dump.finish().await;
        server.kill().await;
        dumped.err().map(Err)
    };
    Ok(Export::new(None, bytes.chain(stream::once(end).filter_map(future::ready)).boxed()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn owners_are_left_out_but_not_what_only_looks_like_them() {
        for (sql, is_left_out) in [
            ("ALTER TABLE public.t OWNER TO postgres;", true),
            ("alter function f(a int, owner text) owner to \"some one\";", true),
            ("ALTER TABLE t RENAME COLUMN owner TO holder;", false),
            ("ALTER TABLE t ALTER note SET DEFAULT 'OWNER TO me';", false),
            ("GRANT CONNECT ON DATABASE old TO reader;", true),
            ("GRANT SELECT ON t TO PUBLIC;", false),
        ] {
            let statement = Script::new(sql.as_bytes()).statement().await.unwrap().unwrap();
            assert_eq!(is_about_the_old_server(&statement), is_left_out, "{sql}");
        }
    }
}
