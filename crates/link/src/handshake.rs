//! Agreeing on a version, and proving to each other that both can read the store.

use std::io;
use std::ops::RangeInclusive;

use dormouse_core::streams::Pipe;
use dormouse_core::{BranchRef, Env, Error, ErrorCode};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::frames::{self, Inbox, WriteHalf};
use crate::messages::{PeerRequest, Reply};
use crate::secret::{Nonce, Proof, Secret};

/// The versions that this release speaks. A release keeps its predecessor's, so that they can be mixed.
const VERSIONS: RangeInclusive<u32> = 1..=1;
const MAGIC: &[u8; 8] = b"DORMOUSE";
const NOT_FOR_CLIENTS: &str = r#"{"error":{"code":"unauthorized","message":"this port is for Dormouse's own gateways and controllers; get the branch's URL from the control API","retryable":false}}"#;

/// The caller's first message. It and [`Challenge`] are the same in every version.
#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    oldest: u32,
    newest: u32,
    pub target: BranchRef,
    /// Whether the caller will stop the writer once it is idle.
    pub supervises: bool,
    /// Whether the connection is one stream to the engine, and has no calls.
    #[serde(default)]
    pub is_stream: bool,
    /// What it asks of the controller there, in place of either.
    #[serde(default, rename = "favour")]
    pub peer_request: Option<PeerRequest>,
    /// The holder id of the worker that it has come to give a branch to, in place of any of those.
    #[serde(default, rename = "enlists")]
    pub claims_worker: Option<String>,
    nonce: Nonce,
}

#[derive(Serialize, Deserialize)]
struct Challenge {
    version: u32,
    nonce: Nonce,
    proof: Proof,
}

/// What a caller is to a writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It will stop the writer once that is idle. A worker with no such caller stops itself.
    Supervisor,
    /// It uses the writer, or looks at it.
    Client,
}

/// What a connection is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ConnectionKind<'a> {
    /// Calls to a writer.
    Calls(Role),
    /// One stream to a writer's engine.
    Stream,
    /// One request to another replica's controller.
    PeerRequest(PeerRequest),
    /// To take the worker that has this holder id.
    ClaimWorker(&'a str),
}

impl Hello {
    fn new(target: &BranchRef, kind: ConnectionKind<'_>, nonce: Nonce) -> Self {
        let mut hello = Self {
            oldest: *VERSIONS.start(),
            newest: *VERSIONS.end(),
            target: target.clone(),
            supervises: false,
            is_stream: false,
            peer_request: None,
            claims_worker: None,
            nonce,
        };
        match kind {
            ConnectionKind::Calls(role) => hello.supervises = role == Role::Supervisor,
            ConnectionKind::Stream => hello.is_stream = true,
            ConnectionKind::PeerRequest(request) => hello.peer_request = Some(request),
            ConnectionKind::ClaimWorker(holder) => hello.claims_worker = Some(holder.to_owned()),
        }
        hello
    }
}

/// The caller's side.
pub(crate) async fn call(
    mut pipe: Box<dyn Pipe>,
    secret: &Secret,
    env: &Env,
    target: &BranchRef,
    kind: ConnectionKind<'_>,
) -> io::Result<(Inbox, WriteHalf)> {
    let nonce = [env.random(), env.random()];
    let hello = Hello::new(target, kind, nonce);
    frames::write(&mut pipe, &[MAGIC, &frames::encode(&hello)[..]].concat()).await?;
    let (mut inbox, mut write_half) = Inbox::split(pipe);
    let challenge = inbox.next::<Result<Challenge, Error>>().await?.map_err(io::Error::other)?;
    let nonces = [nonce, challenge.nonce];
    if !challenge.proof.matches(&secret.proof("writer", target, nonces)) {
        return Err(io::Error::other("what listens there belongs to another store"));
    }
    if !VERSIONS.contains(&challenge.version) {
        return Err(io::Error::other(no_version(challenge.version..=challenge.version)));
    }
    frames::send(&mut write_half, &secret.proof("caller", target, nonces)).await?;
    inbox.trust();
    Ok((inbox, write_half))
}

/// The listener's side. None for a caller that was told why it is refused.
pub(crate) async fn answer(
    mut pipe: Box<dyn Pipe>,
    secret: &Secret,
    env: &Env,
) -> io::Result<Option<(Hello, Inbox, WriteHalf)>> {
    let mut magic = [0; MAGIC.len()];
    pipe.read_exact(&mut magic).await?;
    let (mut inbox, mut write_half) = Inbox::split(pipe);
    let refusal = if magic == *MAGIC {
        let hello: Hello = inbox.next().await?;
        let version = hello.newest.min(*VERSIONS.end());
        if version >= hello.oldest.max(*VERSIONS.start()) {
            let nonces = [hello.nonce, [env.random(), env.random()]];
            let proof = secret.proof("writer", &hello.target, nonces);
            frames::send(&mut write_half, &Ok::<_, Error>(Challenge { version, nonce: nonces[1], proof }))
                .await?;
            if inbox.next::<Proof>().await?.matches(&secret.proof("caller", &hello.target, nonces)) {
                inbox.trust();
                return Ok(Some((hello, inbox, write_half)));
            }
            let message = "the caller does not have this store's key; give both the same store";
            frames::encode(&Reply::Refused(Error::new(ErrorCode::Unauthorized, message)))
        } else {
            frames::encode(&Err::<Challenge, _>(no_version(hello.oldest..=hello.newest)))
        }
    } else {
        let head = "HTTP/1.1 401 Unauthorized\r\ncontent-type: application/json\r\nconnection: close";
        format!("{head}\r\ncontent-length: {}\r\n\r\n{NOT_FOR_CLIENTS}", NOT_FOR_CLIENTS.len()).into_bytes()
    };
    write_half.write_all(&refusal).await?;
    write_half.shutdown().await?;
    inbox.read_to_end().await;
    Ok(None)
}

fn no_version(theirs: RangeInclusive<u32>) -> Error {
    let [one, other] = [theirs, VERSIONS].map(|range| format!("{} to {}", range.start(), range.end()));
    let message = format!("one side speaks link versions {one} and the other {other}; upgrade the older one");
    Error::new(ErrorCode::Unsupported, message)
}
