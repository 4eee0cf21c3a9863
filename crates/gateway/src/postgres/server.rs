//! Waking a client's branch, and starting its session on the server there.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dormouse_core::postgres::{MIGRATING, Migration, Opening, Reader, columns_in, field, frame};
use dormouse_core::streams::{Pipe, StreamEndpoint};
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use tokio::io::{AsyncReadExt, ReadHalf, WriteHalf};

use super::Shared;
use super::relay::send;

/// How many writers that are stopping one client may meet.
const MAX_ATTEMPTS: usize = 8;
const MAX_GREETING_BYTES: usize = 64 << 10;

/// Where a connection's cancel requests go. It changes with each server.
#[derive(Clone)]
pub(super) struct CancelTarget {
    pub endpoint: Arc<dyn StreamEndpoint>,
    /// The key that the present server gave the connection.
    pub key: Vec<u8>,
}

/// A server that is ready for a query. It is the writer that keeps its branch awake for the session.
pub(super) struct Server {
    pub cancel_target: CancelTarget,
    pub reader: Reader<ReadHalf<Box<dyn Pipe>>>,
    pub writer: WriteHalf<Box<dyn Pipe>>,
    /// What the client is to be told first.
    pub greeting: Vec<u8>,
    pub reported: Reported,
}

/// The last ParameterStatus of each setting, by its name.
#[derive(Default)]
pub(super) struct Reported(BTreeMap<Vec<u8>, Vec<u8>>);

impl Reported {
    pub fn note(&mut self, body: &[u8]) {
        let name = body.split(|byte| *byte == 0).next().unwrap_or_default();
        self.0.insert(name.to_vec(), frame(b'S', &[body]));
    }

    /// The messages that bring a client up to date which knows the `earlier` ones.
    pub fn changes_since(&self, earlier: &Self) -> Vec<u8> {
        let changed = self.0.iter().filter(|(name, message)| earlier.0.get(*name) != Some(message));
        changed.flat_map(|(_, message)| message.clone()).collect()
    }
}

impl Server {
    /// Wakes the branch, and starts a session on its server. No statement of the client has been sent yet, so if the
    /// writer stops meanwhile, the next writer is tried.
    pub async fn connect(
        port: &Shared,
        target: &BranchRef,
        parameters: &[(String, String)],
        migration: Option<&Migration>,
    ) -> Result<Self> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let route = port.waker.wake_for_streams(target).await?;
            let started = tokio::select! {
                biased;
                started = Self::start(route.endpoint(), parameters, migration) => started,
                () = route.endpoint().ended() => Err(stopped(io::ErrorKind::NotConnected.into())),
            };
            drop(route);
            match started {
                Err(error) if error.code() == ErrorCode::Stopped && attempts < MAX_ATTEMPTS => {
                    tokio::time::sleep(Duration::from_millis(1 << attempts)).await;
                }
                started => return started,
            }
        }
    }

    /// Closes the stream, and gives what its client has been told.
    pub fn close(self) -> Reported {
        self.reported
    }

    async fn start(
        endpoint: &Arc<dyn StreamEndpoint>,
        parameters: &[(String, String)],
        migration: Option<&Migration>,
    ) -> Result<Self> {
        let (reader, mut writer) = tokio::io::split(endpoint.open().await?);
        let carried = migration.map_or(&[][..], |migration| &migration.parameters);
        send(&mut writer, &Opening::startup([parameters, carried].concat()).encode())
            .await
            .map_err(stopped)?;
        let cancel_target = CancelTarget { endpoint: endpoint.clone(), key: Vec::new() };
        let mut server = Self {
            cancel_target,
            reader: Reader::new(reader),
            writer,
            greeting: Vec::new(),
            reported: Reported::default(),
        };
        loop {
            let (tag, body) = server.reader.message(MAX_GREETING_BYTES).await.map_err(stopped)?;
            server.greeting.extend(frame(tag, &[&body]));
            match tag {
                b'K' => server.cancel_target.key = body.to_vec(),
                b'S' => server.reported.note(&body),
                b'Z' => break,
                b'E' => return Err(refused(&body)),
                _ => {}
            }
        }
        if let Some(migration) = migration {
            server.restore(migration).await?;
        }
        Ok(server)
    }

    /// Gives the session the settings and prepared statements that it had on its last server.
    async fn restore(&mut self, migration: &Migration) -> Result<()> {
        let statements = &migration.statements;
        let mut requests = vec![migration.settings.clone()];
        requests.extend(statements.iter().flat_map(|it| [it.prepare().to_vec(), it.describe()]));
        let answers = self.exchange(&requests).await?;
        if let Some(error) = &answers[0].error {
            return Err(refused(error));
        }
        let described = answers.iter().skip(2).step_by(2);
        let stand_ins: Vec<_> = (statements.iter().zip(described))
            .filter(|(statement, answer)| answer.columns.is_none() || answer.columns != statement.columns)
            .map(|(statement, _)| statement.replace_with_stand_in())
            .collect();
        self.exchange(&stand_ins).await.map(drop)
    }

    /// Sends requests that each end in one ReadyForQuery, and gives their answers.
    async fn exchange(&mut self, requests: &[Vec<u8>]) -> Result<Vec<Answer>> {
        let Self { reader, writer, reported, .. } = self;
        let ask = async { send(writer, &requests.concat()).await.map_err(stopped) };
        let listen = async {
            let mut answers = Vec::new();
            let mut answer = Answer::default();
            while answers.len() < requests.len() {
                match reader.message(Migration::MAX_BYTES).await.map_err(stopped)? {
                    (b'Z', _) => answers.push(std::mem::take(&mut answer)),
                    (b'E', body) if field(&body, b'V') == Some(b"FATAL") => return Err(refused(&body)),
                    (b'E', body) => answer.error = Some(body),
                    (b'S', body) => reported.note(&body),
                    (tag @ (b'T' | b'n'), body) => answer.columns = columns_in(tag, &body),
                    (tag, _) if tag == MIGRATING[0] => {
                        return Err(stopped(io::ErrorKind::NotConnected.into()));
                    }
                    _ => {}
                }
            }
            Ok(answers)
        };
        tokio::try_join!(ask, listen).map(|((), answers)| answers)
    }
}

#[derive(Default)]
struct Answer {
    columns: Option<Vec<u8>>,
    error: Option<Bytes>,
}

fn refused(body: &[u8]) -> Error {
    let text = |code| String::from_utf8_lossy(field(body, code).unwrap_or_default());
    match text(b'C') {
        state if state.starts_with("57P0") => Error::new(ErrorCode::Stopped, text(b'M')),
        state => Error::sql(&state, text(b'M')),
    }
}

fn stopped(cause: io::Error) -> Error {
    Error::new(ErrorCode::Stopped, format!("the branch stopped as soon as it woke ({cause}); see its status"))
}

/// Passes a cancel request on, and waits until the server has taken it. One with a wrong key gets no answer.
pub(super) async fn cancel(port: &Shared, key: Vec<u8>) -> Result<()> {
    let target = port.sessions.lock().get(&key).cloned();
    let Some(CancelTarget { endpoint, key }) = target else { return Ok(()) };
    request(&*endpoint, Opening::Cancel(key)).await
}

/// Sends a request on a stream of its own, which the writer closes once it has acted.
pub(super) async fn request(writer: &dyn StreamEndpoint, opening: Opening) -> Result<()> {
    let mut pipe = writer.open().await?;
    send(&mut pipe, &opening.encode()).await.map_err(stopped)?;
    pipe.read(&mut [0]).await.map(drop).map_err(stopped)
}
