//! From a client's first byte to its proof of the password.

use std::io;
use std::time::Duration;

use dormouse_core::postgres::{
    BRANCH_ID, Opening, READ_ONLY, ROLE, ROTATIONS, Reader, SEQUENCES, TIMELINE, default_role, frame,
    refusal, take_parameter,
};
use dormouse_core::streams::Pipe;
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpStream;

use super::address::Address;
use super::password::{self, Credential};
use super::{Shared, relay, server};

/// How long a client has for the whole login.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_PROOF_BYTES: usize = 2048;

pub(super) struct Client {
    pub reader: Reader<ReadHalf<Box<dyn Pipe>>>,
    pub writer: WriteHalf<Box<dyn Pipe>>,
}

/// A client that has proved itself, and waits for its server's greeting.
pub(super) struct Admitted {
    pub client: Client,
    pub target: BranchRef,
    /// The start-up parameters to give the writer.
    pub parameters: Vec<(String, String)>,
    /// The token that it gave as its password.
    pub token: Option<String>,
}

/// What a login has established. See [`Admitted`].
struct Login {
    target: BranchRef,
    parameters: Vec<(String, String)>,
    token: Option<String>,
}

/// A connection whose encryption is settled.
struct Negotiated {
    pipe: Box<dyn Pipe>,
    /// The first packet that asks for no encryption.
    opening: io::Result<Opening>,
    has_tls: bool,
}

impl Client {
    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        relay::send(&mut self.writer, bytes).await
    }

    /// Sends a final message, which may be lost, and closes the connection.
    pub async fn close_with(mut self, bytes: &[u8]) {
        let close = async { self.send(bytes).await.and(self.writer.shutdown().await) };
        let _ = tokio::time::timeout(Duration::from_secs(1), close).await;
    }

    /// Sends a step of the login.
    pub async fn send_step(&mut self, step: u32, text: &[u8]) -> Result<()> {
        self.send(&frame(b'R', &[&step.to_be_bytes(), text])).await.map_err(protocol_violation)
    }

    /// Sends a step of the login, and gives the client's answer.
    pub async fn challenge(&mut self, step: u32, question: &[u8]) -> Result<Vec<u8>> {
        self.send_step(step, question).await?;
        match self.reader.message(MAX_PROOF_BYTES).await.map_err(protocol_violation)? {
            (b'p', answer) => Ok(answer.into()),
            _ => Err(protocol_violation("a password was expected")),
        }
    }
}

/// None for a client that has been refused, has left, or only wanted a cancel.
pub(super) async fn admit(port: &Shared, stream: TcpStream, is_local: bool) -> Option<Admitted> {
    let deadline = tokio::time::Instant::now() + LOGIN_TIMEOUT;
    let Negotiated { pipe, opening, has_tls } =
        tokio::time::timeout_at(deadline, negotiate_encryption(port, stream)).await.ok()?.ok()?;
    let (reader, writer) = tokio::io::split(pipe);
    let mut client = Client { reader: Reader::new(reader), writer };
    let login = async {
        match opening.map_err(protocol_violation)? {
            Opening::Cancel(key) => server::cancel(port, key).await.map(|()| None),
            Opening::Startup { .. } if port.closing.is_cancelled() => Err(Error::new(
                ErrorCode::Unavailable,
                "this server is shutting down; try again, or use another",
            )),
            Opening::Startup { .. } if port.tls.is_some() && !has_tls && !is_local => {
                Err(Error::sql("28000", "this server takes only TLS; connect with sslmode=require"))
            }
            Opening::Startup { version: (major, minor), parameters } => {
                log_in(port, &mut client, major, minor, parameters).await.map(Some)
            }
            Opening::Tls | Opening::Gss => Err(protocol_violation("encryption was asked for twice")),
            Opening::Terminate(_) | Opening::HoldUnlogged => {
                Err(protocol_violation("that is no start-up message"))
            }
        }
    };
    match tokio::time::timeout_at(deadline, login).await.ok()? {
        Ok(login) => {
            login.map(|Login { target, parameters, token }| Admitted { client, target, parameters, token })
        }
        Err(error) => {
            client.close_with(&refusal(&error)).await;
            None
        }
    }
}

/// Answers the client's requests for encryption.
async fn negotiate_encryption(port: &Shared, mut stream: TcpStream) -> io::Result<Negotiated> {
    let mut opening = Opening::read(&mut stream).await;
    // A client may ask for each kind once.
    for _ in 0..2 {
        match (&opening, &port.tls) {
            (Ok(Opening::Tls), Some(tls)) => {
                stream.write_all(b"S").await?;
                let mut stream = tls.0.accept(stream).await?;
                let opening = Opening::read(&mut stream).await;
                return Ok(Negotiated { pipe: Box::new(stream), opening, has_tls: true });
            }
            (Ok(Opening::Tls | Opening::Gss), _) => stream.write_all(b"N").await?,
            _ => break,
        }
        opening = Opening::read(&mut stream).await;
    }
    Ok(Negotiated { pipe: Box::new(stream), opening, has_tls: false })
}

async fn log_in(
    port: &Shared,
    client: &mut Client,
    major: u16,
    minor: u16,
    mut parameters: Vec<(String, String)>,
) -> Result<Login> {
    if major != 3 {
        return Err(Error::sql("0A000", "only version 3 of the protocol is spoken here; upgrade the client"));
    }
    let options: Vec<_> = parameters.extract_if(.., |(name, _)| name.starts_with("_pq_.")).collect();
    if minor > 0 || !options.is_empty() {
        let names: String = options.iter().map(|(name, _)| format!("{name}\0")).collect();
        let ours = (3_u32 << 16).to_be_bytes();
        let count = (options.len() as u32).to_be_bytes();
        client.send(&frame(b'v', &[&ours, &count, names.as_bytes()])).await.map_err(protocol_violation)?;
    }
    let user = take_parameter(&mut parameters, "user");
    let database = take_parameter(&mut parameters, "database");
    let replication = take_parameter(&mut parameters, "replication");
    // The writer trusts these, so only the gateway may set them.
    for reserved in [BRANCH_ID, READ_ONLY, ROLE, ROTATIONS, SEQUENCES, TIMELINE] {
        take_parameter(&mut parameters, reserved);
    }
    if !matches!(replication.as_str(), "" | "false" | "off" | "no" | "0") {
        return Err(Error::sql("42501", "replication connections are not offered; use a branch, or pg_dump"));
    }
    let (Address { role, target, database }, account) =
        Address::find(&*port.accounts, &user, &database).await?;
    let branch_id = account.branch_id.clone();
    let rotations = account.rotations;
    let mut add = |name: &str, value: &str| parameters.push((name.to_owned(), value.to_owned()));
    add("database", database);
    add(BRANCH_ID, &branch_id);

    let has_expired = account.has_expired;
    let is_md5 = account.hash.as_ref().is_some_and(|hash| hash.starts_with("md5"));
    let token = match password::authenticate(port, client, role, &user, account).await? {
        None if has_expired => {
            let message =
                format!("the password of {role:?} has expired; see its VALID UNTIL, or use a token");
            return Err(Error::new(ErrorCode::Unauthorized, message));
        }
        None => return Err(wrong_password(&target, role, is_md5 && user != role)),
        Some(Credential::Token(token)) => Some(token),
        Some(Credential::Password) => None,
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
    Ok(Login { target, parameters, token: token.map(|token| token.text) })
}

fn wrong_password(target: &BranchRef, role: &str, needs_bare_name: bool) -> Error {
    let cure = if needs_bare_name {
        "its password has an MD5 hash, so give the role alone as the user, or set the password again"
            .to_owned()
    } else {
        let whose = if role == default_role(false) { "the" } else { "this role's" };
        format!("use {whose} current URL of {target}, or a live token for that branch")
    };
    Error::new(ErrorCode::Unauthorized, format!("password authentication failed for user {role:?}; {cure}"))
}

pub(super) fn protocol_violation(cause: impl std::fmt::Display) -> Error {
    Error::sql("08P01", cause.to_string())
}
