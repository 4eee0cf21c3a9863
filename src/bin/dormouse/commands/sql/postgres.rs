//! `dormouse sql` for a PostgreSQL branch. It is a client like any other, of the URL that the server gives.

use std::io::{self, Write};
use std::sync::Arc;

use dormouse::{Error, ErrorCode, Result};
use dormouse_core::postgres::Opening;
use dormouse_core::streams::Pipe;
use dormouse_postgres::{Connection, Rows, Script};
use percent_encoding::percent_decode_str;
use rustls_platform_verifier::BuilderVerifierExt;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{ClientConfig, crypto};
use url::Url;

use crate::output::{self, table};
use crate::settings;

/// The OIDs of `bool`, and of the integers and floats.
const BOOLEAN: u32 = 16;
const NUMBERS: [u32; 6] = [20, 21, 23, 26, 700, 701];

/// With no `sql`, the script is on stdin.
pub async fn run(url: &str, sql: Option<&str>, json: bool) -> Result<()> {
    let mut connection = connect(url).await?;
    let script = match sql {
        Some(sql) => Script::new(sql.as_bytes()),
        None => Script::new(BufReader::new(tokio::io::stdin())),
    };
    let ran = run_all(&mut connection, script, json).await;
    super::script_outcome(ran, connection.in_transaction())
}

/// Stops at the first error.
pub async fn run_all(connection: &mut Connection, mut script: Script<'_>, json: bool) -> Result<()> {
    while let Some(statement) = script.statement().await? {
        let ran = match statement.sql.strip_prefix(b"\\") {
            // `pg_dump` writes these, to keep psql from running any other.
            Some(command) if command.starts_with(b"restrict") || command.starts_with(b"unrestrict") => {
                continue;
            }
            Some(_) => {
                Err(Error::invalid("that is one of psql's own commands; use psql, with `dormouse url`"))
            }
            None => connection.run(&statement.sql, Some(&mut script)).await,
        };
        print(&ran.map_err(|error| error.context(format_args!("line {}", statement.line)))?, json)?;
    }
    Ok(())
}

pub async fn connect(url: &str) -> Result<Connection> {
    let url = Url::parse(url)
        .map_err(|_| Error::invalid("the server gave no usable URL; check its public_pg_addr"))?;
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let port = url.port().unwrap_or(5432);
    let pipe = dial(host, port, url.query().is_some()).await.map_err(|cause| {
        let cure = "check the server's public_pg_addr and certificate";
        Error::new(
            ErrorCode::Unavailable,
            format!("cannot reach PostgreSQL's port at {host}:{port}: {cause}; {cure}"),
        )
    })?;
    let user = percent_decode_str(url.username()).decode_utf8_lossy();
    let parameters =
        [("user", &*user), ("database", url.path().trim_start_matches('/')), ("client_encoding", "UTF8")];
    let password = url.password().map(str::to_owned).or(settings::variable("PGPASSWORD")?);
    Connection::open(pipe, &parameters, password.as_deref().unwrap_or_default()).await.map_err(|error| {
        match (error.sql_code(), url.password()) {
            (Some("28P01"), None) => Error::new(
                ErrorCode::Unauthorized,
                "the owner's password was set in SQL; put it in PGPASSWORD, or replace it with `dormouse rotate-password`",
            ),
            _ => error,
        }
    })
}

async fn dial(host: &str, port: u16, use_tls: bool) -> io::Result<Box<dyn Pipe>> {
    let mut stream = TcpStream::connect((host, port)).await?;
    stream.set_nodelay(true)?;
    if !use_tls {
        return Ok(Box::new(stream));
    }
    stream.write_all(&Opening::Tls.encode()).await?;
    if stream.read_u8().await? != b'S' {
        return Err(io::Error::other("it offers no TLS"));
    }
    let config = ClientConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()));
    let config =
        config.with_safe_default_protocol_versions().and_then(BuilderVerifierExt::with_platform_verifier);
    let connector = TlsConnector::from(Arc::new(config.map_err(io::Error::other)?.with_no_client_auth()));
    Ok(Box::new(connector.connect(host.to_owned().try_into().map_err(io::Error::other)?, stream).await?))
}

fn print(rows: &Rows, json: bool) -> Result<()> {
    let names: Vec<&str> = rows.columns.iter().map(|(name, _)| name.as_str()).collect();
    // A reader that has left wants no more of it.
    let _ = io::stdout().write_all(&rows.copied);
    if json {
        let typed = |row: &Vec<Option<String>>| -> Vec<Value> {
            row.iter().zip(&rows.columns).map(|(value, (_, oid))| as_json(value.as_deref(), *oid)).collect()
        };
        let is_write = !rows.tag.starts_with("SELECT");
        let affected =
            rows.tag.rsplit(' ').next().and_then(|count| count.parse::<u64>().ok()).filter(|_| is_write);
        let affected = affected.unwrap_or(0);
        let rows = json!(rows.rows.iter().map(typed).collect::<Vec<_>>());
        output::print(format_args!(r#"{{"columns":{},"rows":{rows},"affected":{affected}}}"#, json!(names)))
    } else if names.is_empty() {
        Ok(())
    } else {
        let text = |row: &Vec<Option<String>>| {
            row.iter().map(|value| value.clone().unwrap_or("NULL".into())).collect()
        };
        output::print(table::with_headings(&names, rows.rows.iter().map(text)))
    }
}

fn as_json(value: Option<&str>, oid: u32) -> Value {
    match value {
        Some(text) if oid == BOOLEAN => json!(text == "t"),
        Some(text) if NUMBERS.contains(&oid) => serde_json::from_str(text).unwrap_or(json!(text)),
        value => json!(value),
    }
}
