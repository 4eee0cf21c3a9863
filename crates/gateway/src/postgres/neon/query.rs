//! Runs a request's queries on a server, and gathers their results.

use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use dormouse_core::budget::{Priority, Reservation};
use dormouse_core::connections::Place;
use dormouse_core::postgres::{MIGRATING, frame};
use dormouse_core::{Error, ErrorCode, Result};

use super::pool::Pooled;
use super::request::{Credentials, Queries};
use super::results::{Results, own_error, server_error};
use crate::body;
use crate::hrana::Encoding;
use crate::postgres::Shared;
use crate::postgres::login::{Login, protocol_violation, shutting_down};
use crate::postgres::relay::send;
use crate::postgres::server::Server;
use crate::streams::Streams;

/// The size of all the results of one request.
const MAX_RESULT_BYTES: usize = 64 << 20;
/// How many servers that are stopping one request may meet.
const MAX_ATTEMPTS: usize = 8;
/// Results are counted in steps of this size.
const COUNT_STEP: usize = 16 << 10;
/// What a parameter takes while it is parsed, however short it is.
const PARAMETER_BYTES: usize = 32;

enum Failure {
    /// The body of the server's ErrorResponse.
    Server(Bytes),
    Own(Error),
    /// The writer was giving the connection up, so nothing ran.
    NotRun,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Own(error)
    }
}

pub(super) async fn serve(
    State((port, streams)): State<(Arc<Shared>, Arc<Streams>)>,
    request: Request,
) -> Response {
    match port.connections.track_future(Box::pin(answer(&port, &streams, request))).await {
        Ok(body) => ([(header::CONTENT_TYPE, "application/json")], body).into_response(),
        Err(Failure::Server(error)) => server_error(&error),
        Err(Failure::Own(error)) => own_error(&error),
        Err(Failure::NotRun) => {
            own_error(&Error::new(ErrorCode::Unavailable, "the branch keeps stopping; see its status"))
        }
    }
}

async fn answer(port: &Arc<Shared>, streams: &Streams, request: Request) -> Result<Body, Failure> {
    if port.closing.is_cancelled() {
        return Err(shutting_down().into());
    }
    let credentials = Credentials::of(request.headers())?;
    let login = port.pool.log_in(port, &credentials).await?;
    if let Some(place) = request.extensions().get::<Arc<Place>>() {
        place.begin_work(Some(&login.target.db))?;
    }
    let mut request_memory = streams.memory.account(&login.target, u64::MAX, Priority::Low).reservation();
    let queries = read(request, streams, &mut request_memory).await?;
    let mut memory = streams.memory.account(&login.target, u64::MAX, Priority::Normal).reservation();
    let mut attempts = 1;
    let json = loop {
        let mut pooled =
            port.pool.connect(port, &login).await.inspect_err(|_| port.pool.forget(&credentials))?;
        match run(port, &login, &mut pooled, &queries, &mut memory).await {
            Err(Failure::NotRun) if attempts < MAX_ATTEMPTS => attempts += 1,
            ran => {
                port.pool.put_back(port, &login, pooled);
                break ran?;
            }
        }
    };
    Ok(body::whole(json, memory))
}

async fn read(request: Request, streams: &Streams, memory: &mut Reservation) -> Result<Queries> {
    let (headers, limits) = (request.headers().clone(), &streams.limits);
    let body = body::read(request, Encoding::Json, limits.max_request_bytes, limits, memory).await;
    let body = body.map_err(|bad| bad.error)?;
    let commas = body.iter().filter(|byte| **byte == b',').count();
    memory.try_resize(memory.bytes() + (PARAMETER_BYTES * commas) as u64)?;
    let max_statements = limits.max_statements;
    body::compute(body.len(), move || Queries::parse(&headers, &body, max_statements)).await?
}

/// Runs the queries for as long as their token is good and their writer lives.
async fn run(
    port: &Shared,
    login: &Login,
    pooled: &mut Pooled,
    queries: &Queries,
    memory: &mut Reservation,
) -> Result<Vec<u8>, Failure> {
    let endpoint = pooled.server.cancel_target.endpoint.clone();
    let lapsed = async {
        match &login.token {
            Some(token) => port.accounts.lapsed(token).await,
            None => std::future::pending().await,
        }
    };
    let json = async {
        let json = exchange(pooled, &queries.messages, queries.is_batch, memory).await?;
        if !queries.is_batch {
            if pooled.status != Some(b'I') {
                let message =
                    "a transaction would end with this request; use transaction(), or a Pool or Client";
                return Err(Error::sql("25000", message).into());
            }
            return Ok(json);
        }
        // Only now, so that a batch whose results find no room commits nothing. It may have ended its transaction itself.
        if pooled.status != Some(b'I') {
            let commit = frame(b'Q', &[b"COMMIT\0"]);
            match exchange(pooled, &commit, true, &mut memory.account().reservation()).await {
                Ok(_) => {}
                Err(Failure::NotRun) => return Err(lost().into()),
                Err(failure) => return Err(failure),
            }
        }
        Ok([br#"{"results":["#, &json[..], b"]}"].concat())
    };
    tokio::select! {
        biased;
        json = json => json,
        cause = lapsed => Err(cause.into()),
        () = endpoint.ended() => Err(lost().into()),
    }
}

/// Sends one request, and reads up to its ReadyForQuery. With `skips_first`, the first result is not kept.
async fn exchange(
    pooled: &mut Pooled,
    messages: &[u8],
    mut skips_first: bool,
    memory: &mut Reservation,
) -> Result<Vec<u8>, Failure> {
    let Pooled { server: Server { reader, writer, .. }, status, .. } = pooled;
    *status = None;
    let ask = async {
        // If this fails, what is read says why.
        let _ = send(writer, messages).await;
        std::future::pending().await
    };
    let listen = async {
        let mut results = Results::default();
        let mut failure = None;
        loop {
            let (tag, body) = match reader.message(MAX_RESULT_BYTES).await {
                Ok(message) => message,
                Err(cause) if cause.kind() == std::io::ErrorKind::InvalidData => {
                    return Err(too_large().into());
                }
                Err(_) => return Err(failure.unwrap_or_else(|| lost().into())),
            };
            match tag {
                _ if tag == MIGRATING[0] => return Err(Failure::NotRun),
                b'Z' => {
                    *status = body.first().copied();
                    return failure.map_or(Ok(results.json), Err);
                }
                b'E' => failure = Some(Failure::Server(body)),
                b'G' | b'H' => {
                    return Err(Error::sql("0A000", "COPY needs a connection; use a Pool or Client").into());
                }
                _ if skips_first => skips_first = tag != b'C',
                _ => results
                    .add(tag, &body)
                    .ok_or_else(|| protocol_violation("the server's message is malformed"))?,
            }
            if results.json.len() > MAX_RESULT_BYTES {
                return Err(too_large().into());
            }
            let size = results.json.capacity().next_multiple_of(COUNT_STEP) as u64;
            if size > memory.bytes() {
                memory
                    .try_resize(size)
                    .map_err(|cause| Error::sql("53200", format!("{cause}; {MAY_HAVE_RUN}")))?;
            }
        }
    };
    tokio::select! {
        biased;
        never = ask => never,
        json = listen => json,
    }
}

const MAY_HAVE_RUN: &str = "a lone statement may have committed, so look before you repeat it";

fn too_large() -> Error {
    Error::sql(
        "54000",
        format!("the results are over the limit of 64 MiB, so use LIMIT, or a Pool; {MAY_HAVE_RUN}"),
    )
}

fn lost() -> Error {
    Error::sql("57P02", "the branch's writer was lost; look before you repeat a write")
}
