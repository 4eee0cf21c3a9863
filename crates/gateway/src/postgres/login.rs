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
use tokio::time::Instant;

use super::address::Address;
use super::password::{self, Credential, Proof};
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
#[derive(Clone)]
pub(super) struct Login {
    pub target: BranchRef,
    pub parameters: Vec<(String, String)>,
    pub token: Option<String>,
}

/// A connection whose encryption is settled.
struct Negotiated {
    pipe: Box<dyn Pipe>,
    /// The first packet that asks for no encryption.
    opening: io::Result<Opening>,
    way: Way,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    /// With no TLS, from another host.
    Exposed,
    /// With TLS, or from this host.
    Private,
    /// Through the HTTP port, and so as private as a token is there.
    Tunnel,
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
    let deadline = Instant::now() + LOGIN_TIMEOUT;
    let negotiated =
        tokio::time::timeout_at(deadline, negotiate_encryption(port, stream, is_local)).await.ok()?.ok()?;
    admit_negotiated(port, negotiated, deadline).await
}

/// The same for a client in a WebSocket.
pub(super) async fn admit_tunnelled(port: &Shared, mut pipe: Box<dyn Pipe>) -> Option<Admitted> {
    let deadline = Instant::now() + LOGIN_TIMEOUT;
    let opening = async {
        match Opening::read(&mut pipe).await {
            Ok(Opening::Tls) => pipe.write_all(b"N").await?,
            opening => return opening,
        }
        Opening::read(&mut pipe).await
    };
    let opening = tokio::time::timeout_at(deadline, opening).await.ok()?;
    admit_negotiated(port, Negotiated { pipe, opening, way: Way::Tunnel }, deadline).await
}

async fn admit_negotiated(port: &Shared, negotiated: Negotiated, deadline: Instant) -> Option<Admitted> {
    let Negotiated { pipe, opening, way } = negotiated;
    let (reader, writer) = tokio::io::split(pipe);
    let mut client = Client { reader: Reader::new(reader), writer };
    let login = async {
        match opening.map_err(protocol_violation)? {
            Opening::Cancel(key) => server::cancel(port, key).await.map(|()| None),
            Opening::Startup { .. } if port.closing.is_cancelled() => Err(shutting_down()),
            Opening::Startup { .. } if port.tls.is_some() && way == Way::Exposed => {
                Err(Error::sql("28000", "this server takes only TLS; connect with sslmode=require"))
            }
            Opening::Startup { version, mut parameters } => {
                agree_on_version(&mut client, version, &mut parameters).await?;
                if way != Way::Tunnel {
                    return log_in(port, Proof::Challenge(&mut client), parameters).await.map(Some);
                }
                // Neon's driver sends the password itself, without waiting to be asked.
                let password = client.challenge(3, &[]).await?;
                let password = String::from_utf8_lossy(password.strip_suffix(&[0]).unwrap_or(&password));
                log_in(port, Proof::Password(&password), parameters).await.map(Some)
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
async fn negotiate_encryption(
    port: &Shared,
    mut stream: TcpStream,
    is_local: bool,
) -> io::Result<Negotiated> {
    let mut first = [0];
    stream.peek(&mut first).await?;
    // A start-up packet begins with its length, which is never that large.
    if first == [crate::tls::HANDSHAKE] {
        let mut stream = port.tls.as_ref().ok_or(io::ErrorKind::Unsupported)?.0.accept(stream).await?;
        let opening = match stream.get_ref().1.alpn_protocol() {
            Some(_) => Opening::read(&mut stream).await,
            None => Err(io::Error::other(
                "a connection that begins with TLS must name the ALPN protocol postgresql",
            )),
        };
        return Ok(Negotiated { pipe: Box::new(stream), opening, way: Way::Private });
    }
    let mut opening = Opening::read(&mut stream).await;
    // A client may ask for each kind once.
    for _ in 0..2 {
        match (&opening, &port.tls) {
            (Ok(Opening::Tls), Some(tls)) => {
                stream.write_all(b"S").await?;
                let mut stream = tls.0.accept(stream).await?;
                let opening = Opening::read(&mut stream).await;
                return Ok(Negotiated { pipe: Box::new(stream), opening, way: Way::Private });
            }
            (Ok(Opening::Tls | Opening::Gss), _) => stream.write_all(b"N").await?,
            _ => break,
        }
        opening = Opening::read(&mut stream).await;
    }
    Ok(Negotiated {
        pipe: Box::new(stream),
        opening,
        way: if is_local { Way::Private } else { Way::Exposed },
    })
}

async fn agree_on_version(
    client: &mut Client,
    (major, minor): (u16, u16),
    parameters: &mut Vec<(String, String)>,
) -> Result<()> {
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
    Ok(())
}

/// Checks a client's proof for the user and the database among its start-up `parameters`. This wakes nothing.
pub(super) async fn log_in(
    port: &Shared,
    proof: Proof<'_>,
    mut parameters: Vec<(String, String)>,
) -> Result<Login> {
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
    let token = match password::authenticate(port, proof, role, &user, account).await? {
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

pub(super) fn shutting_down() -> Error {
    Error::new(ErrorCode::Unavailable, "this server is shutting down; try again, or use another")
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
