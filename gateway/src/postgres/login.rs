//! From a client's first byte to its proof of the password.

use std::io;
use std::time::Duration;

use dormouse_wire::postgres::{
    BRANCH_ID, Opening, READ_ONLY, ROLE, ROTATIONS, Reader, default_role, frame, refusal,
};
use dormouse_wire::streams::Pipe;
use dormouse_wire::{BranchRef, Error, ErrorCode, Result};
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpStream;

use super::address::Address;
use super::proof::{self, Proved};
use super::{Shared, relay};

/// How long a client has for all of it.
const PATIENCE: Duration = Duration::from_secs(30);
const MAX_PROOF_BYTES: usize = 2048;

pub(super) struct Client {
    pub reader: Reader<ReadHalf<Box<dyn Pipe>>>,
    pub writer: WriteHalf<Box<dyn Pipe>>,
}

/// A client that has proved itself, and waits for its server's greeting.
pub(super) struct Admitted {
    pub client: Client,
    pub target: BranchRef,
    /// What to tell the writer.
    pub startup: Opening,
    /// The token that it gave as its password.
    pub token: Option<String>,
}

impl Client {
    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        relay::send(&mut self.writer, bytes).await
    }

    /// Its last words may be lost.
    pub async fn close_with(mut self, bytes: &[u8]) {
        let close = async { self.send(bytes).await.and(self.writer.shutdown().await) };
        let _ = tokio::time::timeout(Duration::from_secs(1), close).await;
    }

    /// Sends a step of the login.
    pub async fn tell(&mut self, step: u32, text: &[u8]) -> Result<()> {
        self.send(&frame(b'R', &[&step.to_be_bytes(), text])).await.map_err(violation)
    }

    pub async fn ask(&mut self, step: u32, question: &[u8]) -> Result<Vec<u8>> {
        self.tell(step, question).await?;
        match self.reader.message(MAX_PROOF_BYTES).await.map_err(violation)? {
            (b'p', answer) => Ok(answer.into()),
            _ => Err(violation("a password was expected")),
        }
    }
}

/// None for a client that has been refused, has left, or only wanted a cancel.
pub(super) async fn admit(port: &Shared, stream: TcpStream, is_local: bool) -> Option<Admitted> {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    let (pipe, opening, is_private) =
        tokio::time::timeout_at(deadline, open(port, stream)).await.ok()?.ok()?;
    let (reader, writer) = tokio::io::split(pipe);
    let mut client = Client { reader: Reader::new(reader), writer };
    let login = async {
        match opening.map_err(violation)? {
            Opening::Cancel(key) => relay::cancel(port, key).await.map(|()| None),
            Opening::Startup { .. } if port.closing.is_cancelled() => Err(Error::new(
                ErrorCode::Unavailable,
                "this server is shutting down; try again, or use another",
            )),
            Opening::Startup { .. } if port.tls.is_some() && !is_private && !is_local => {
                Err(Error::sql("28000", "this server takes only TLS; connect with sslmode=require"))
            }
            Opening::Startup { version, parameters } => {
                log_in(port, &mut client, version, parameters).await.map(Some)
            }
            Opening::Tls | Opening::Gss => Err(violation("encryption was asked for twice")),
            Opening::Terminate(_) | Opening::HoldUnlogged => Err(violation("that is no start-up message")),
        }
    };
    match tokio::time::timeout_at(deadline, login).await.ok()? {
        Ok(admitted) => admitted.map(|(target, startup, token)| Admitted { client, target, startup, token }),
        Err(error) => {
            client.close_with(&refusal(&error)).await;
            None
        }
    }
}

/// The first packet that asks for no encryption, and whether the connection has TLS.
async fn open(
    port: &Shared,
    mut stream: TcpStream,
) -> io::Result<(Box<dyn Pipe>, io::Result<Opening>, bool)> {
    let mut opening = Opening::read(&mut stream).await;
    // A client may ask for each kind once.
    for _ in 0..2 {
        match (&opening, &port.tls) {
            (Ok(Opening::Tls), Some(tls)) => {
                stream.write_all(b"S").await?;
                let mut stream = tls.0.accept(stream).await?;
                let opening = Opening::read(&mut stream).await;
                return Ok((Box::new(stream), opening, true));
            }
            (Ok(Opening::Tls | Opening::Gss), _) => stream.write_all(b"N").await?,
            _ => break,
        }
        opening = Opening::read(&mut stream).await;
    }
    Ok((Box::new(stream), opening, false))
}

async fn log_in(
    port: &Shared,
    client: &mut Client,
    version: (u16, u16),
    mut parameters: Vec<(String, String)>,
) -> Result<(BranchRef, Opening, Option<String>)> {
    if version.0 != 3 {
        return Err(Error::sql("0A000", "only version 3 of the protocol is spoken here; upgrade the client"));
    }
    let options: Vec<_> = parameters.extract_if(.., |(name, _)| name.starts_with("_pq_.")).collect();
    if version.1 > 0 || !options.is_empty() {
        let names: String = options.iter().map(|(name, _)| format!("{name}\0")).collect();
        let (ours, count) = ((3_u32 << 16).to_be_bytes(), (options.len() as u32).to_be_bytes());
        client.send(&frame(b'v', &[&ours, &count, names.as_bytes()])).await.map_err(violation)?;
    }
    let mut take =
        |wanted: &str| parameters.extract_if(.., |(name, _)| name == wanted).last().unwrap_or_default().1;
    let [user, database, replication, ..] =
        ["user", "database", "replication", BRANCH_ID, READ_ONLY, ROLE, ROTATIONS].map(&mut take);
    if !matches!(replication.as_str(), "" | "false" | "off" | "no" | "0") {
        return Err(Error::sql("42501", "replication connections are not offered; use a branch, or pg_dump"));
    }
    let (Address { role, target, database }, account) =
        Address::find(&*port.accounts, &user, &database).await?;
    let (branch_id, rotations) = (account.branch_id.clone(), account.rotations);
    let mut add = |name: &str, value: &str| parameters.push((name.to_owned(), value.to_owned()));
    add("database", database);
    add(BRANCH_ID, &branch_id);

    let has_expired = account.has_expired;
    let is_md5 = account.hash.as_ref().is_some_and(|hash| hash.starts_with("md5"));
    let token = match proof::ask(port, client, role, &user, account).await? {
        None if has_expired => {
            let message =
                format!("the password of {role:?} has expired; see its VALID UNTIL, or use a token");
            return Err(Error::new(ErrorCode::Unauthorized, message));
        }
        None => return Err(wrong_password(&target, role, is_md5 && user != role)),
        Some(Proved::Token(token)) => Some(token),
        Some(Proved::Password) => None,
    };
    let is_read_only = token.as_ref().is_some_and(|token| token.read_only);
    let role = token.as_ref().map_or(role, |token| &token.role);
    if role != default_role(is_read_only) {
        add(ROLE, role);
    }
    if is_read_only {
        add(READ_ONLY, "on");
    }
    match &token {
        Some(token) => port.accounts.confirm(&token.text).await?,
        None => add(ROTATIONS, &rotations.to_string()),
    }
    Ok((target, Opening::startup(parameters), token.map(|token| token.text)))
}

fn wrong_password(target: &BranchRef, role: &str, needs_bare_name: bool) -> Error {
    let cure = if needs_bare_name {
        "its password has an MD5 hash, so give the role alone as the user, or set the password again"
            .to_owned()
    } else {
        let flag = if role == default_role(false) { "" } else { " --role NAME" };
        format!("use the URL that `dormouse url {target}{flag}` prints, or a live token for that branch")
    };
    Error::new(ErrorCode::Unauthorized, format!("password authentication failed for user {role:?}; {cure}"))
}

pub(super) fn violation(cause: impl std::fmt::Display) -> Error {
    Error::sql("08P01", cause.to_string())
}
