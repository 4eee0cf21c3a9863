//! A client with just what the engine and `dormouse sql` need. Unlike a driver, it speaks replication, and
//! takes SQL in any encoding.

use std::io;

use bytes::{Buf, Bytes};
use dormouse_core::postgres::{Opening, Reader, field, frame};
use dormouse_core::streams::Pipe;
use dormouse_core::{Error, ErrorCode, Result};
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};

use crate::Script;

/// PostgreSQL sends none that is longer.
pub(crate) const MAX_MESSAGE_BYTES: usize = 1 << 30;

/// One session, with the simple query protocol.
pub struct Connection {
    pub(crate) reader: Reader<ReadHalf<Box<dyn Pipe>>>,
    pub(crate) writer: WriteHalf<Box<dyn Pipe>>,
    in_transaction: bool,
    /// A statement was sent, and its server did not become ready again.
    is_lost: bool,
}

/// What a statement gave.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Rows {
    /// The name and the type's OID of each column.
    pub columns: Vec<(String, u32)>,
    /// Its values, as text.
    pub rows: Vec<Vec<Option<String>>>,
    /// What a `COPY` sent to the client.
    pub copied: Vec<u8>,
    /// Its command tag, such as `INSERT 0 2`.
    pub tag: String,
    /// The warnings that came with it.
    pub warnings: Vec<Error>,
}

impl Connection {
    /// Logs in over `pipe`, with SCRAM if the server asks for that.
    pub async fn open(pipe: Box<dyn Pipe>, parameters: &[(&str, &str)], password: &str) -> Result<Self> {
        let (reader, writer) = tokio::io::split(pipe);
        let mut this = Self { reader: Reader::new(reader), writer, in_transaction: false, is_lost: false };
        let parameters = parameters.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        this.send(&Opening::startup(parameters.collect()).encode()).await?;
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        loop {
            match this.next().await? {
                (b'Z', _) => return Ok(this),
                (b'E', body) => return Err(error(&body)),
                (b'R', mut body) => match body.try_get_u32() {
                    Ok(0) => {}
                    Ok(10) => {
                        let length = (scram.message().len() as u32).to_be_bytes();
                        this.send(&frame(b'p', &[SCRAM_SHA_256.as_bytes(), &[0], &length, scram.message()]))
                            .await?;
                    }
                    Ok(11) => {
                        scram.update(&body).map_err(lost)?;
                        this.send(&frame(b'p', &[scram.message()])).await?;
                    }
                    Ok(12) => scram.finish(&body).map_err(lost)?,
                    _ => return Err(lost(io::Error::other("the server asks for another kind of password"))),
                },
                _ => {}
            }
        }
    }

    /// Whether a transaction is open.
    pub fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    /// Whether it can take no more statements.
    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// Runs one statement. If it is a `COPY` from the client, its rows are the next lines of `script`.
    pub async fn run(&mut self, sql: &[u8], mut script: Option<&mut Script<'_>>) -> Result<Rows> {
        self.is_lost = true;
        self.send(&frame(b'Q', &[sql, &[0]])).await?;
        let mut result = Ok(Rows::default());
        loop {
            let (tag, body) = match self.next().await {
                Ok(message) => message,
                Err(lost) => return result.and(Err(lost)),
            };
            let malformed = || lost(io::Error::other("the server's answer is malformed"));
            match (tag, &mut result) {
                (b'Z', _) => {
                    self.in_transaction = body != "I";
                    self.is_lost = false;
                    return result;
                }
                (b'E', Ok(_)) => result = Err(error(&body)),
                (b'T', Ok(rows)) => rows.columns = columns(body).ok_or_else(malformed)?,
                (b'D', Ok(rows)) => rows.rows.push(values(body).ok_or_else(malformed)?),
                (b'd', Ok(rows)) => rows.copied.extend(body),
                (b'C', Ok(rows)) => rows.tag = text(&body).trim_end_matches('\0').to_owned(),
                (b'N', Ok(rows)) if field(&body, b'V') == Some(b"WARNING") => {
                    rows.warnings.push(error(&body))
                }
                (b'G', _) => {
                    let Some(script) = script.as_deref_mut() else { return Err(malformed()) };
                    while let Some(rows) = script.copied_rows().await? {
                        self.send(&frame(b'd', &[&rows])).await?;
                    }
                    self.send(&frame(b'c', &[])).await?;
                }
                _ => {}
            }
        }
    }

    pub(crate) async fn query(&mut self, sql: &str) -> Result<Rows> {
        self.run(sql.as_bytes(), None).await
    }

    /// The first value of each row that `sql` gives.
    pub(crate) async fn column(&mut self, sql: &str) -> Result<Vec<String>> {
        Ok(self.query(sql).await?.rows.into_iter().filter_map(|row| row.into_iter().next()?).collect())
    }

    /// Whether `sql` gives a row.
    pub(crate) async fn exists(&mut self, sql: &str) -> Result<bool> {
        Ok(!self.query(sql).await?.rows.is_empty())
    }

    pub(crate) async fn send(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.write_all(bytes).await.map_err(lost)?;
        self.writer.flush().await.map_err(lost)
    }

    async fn next(&mut self) -> Result<(u8, Bytes)> {
        self.reader.message(MAX_MESSAGE_BYTES).await.map_err(lost)
    }
}

pub(crate) fn error(body: &[u8]) -> Error {
    let parts: Vec<_> = b"MDH".iter().filter_map(|code| field(body, *code)).map(text).collect();
    Error::sql(&text(field(body, b'C').unwrap_or_default()), parts.join("; "))
}

pub(crate) fn lost(cause: io::Error) -> Error {
    Error::new(ErrorCode::OutcomeUnknown, format!("the connection to PostgreSQL was lost: {cause}"))
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn columns(mut body: Bytes) -> Option<Vec<(String, u32)>> {
    let count = body.try_get_u16().ok()?;
    let column = |_| {
        let name = body.split_to(body.iter().position(|byte| *byte == 0)?);
        if body.len() < 19 {
            return None;
        }
        let mut about = body.split_to(19);
        about.advance(7);
        Some((text(&name), about.get_u32()))
    };
    (0..count).map(column).collect()
}

fn values(mut body: Bytes) -> Option<Vec<Option<String>>> {
    let count = body.try_get_u16().ok()?;
    let value = |_| match usize::try_from(body.try_get_i32().ok()?) {
        Ok(length) if length > body.len() => None,
        Ok(length) => Some(Some(text(&body.split_to(length)))),
        // A negative length stands for NULL.
        Err(_) => Some(None),
    };
    (0..count).map(value).collect()
}
