//! Serves Hrana over HTTP: one request's way from its body to its answer's.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, post};
use dormouse_core::budget::{Account, Priority, Reservation};
use dormouse_core::sql::Client;
use dormouse_core::{BranchRef, Error, Result};
use tracing::Instrument;

use crate::body::BadBody;
use crate::errors::hrana_error_response;
use crate::gateway::target;
use crate::hrana::{self, Answer, Chunks, Encoding, Pipeline, RequestScan, protobuf};
use crate::streams::baton::Baton;
use crate::streams::{Answered, Streams, has_state};
use crate::{Grant, Limits, body, results};

/// How much is kept of a request that may not run. It is enough for a baton and a `COMMIT`.
const MAX_REFUSED_BYTES: usize = 64 << 10;

/// How one route spells its requests and answers.
#[derive(Clone, Copy)]
pub(crate) struct Format {
    parse: fn(&[u8], &Limits) -> Result<Pipeline>,
    encode: Encode,
    content_type: &'static str,
    /// Hrana 2 has no `get_autocommit`.
    is_version_2: bool,
    is_cursor: bool,
}

#[derive(Clone, Copy)]
enum Encode {
    Json(fn(Option<&str>, Vec<Answer>) -> Chunks),
    Protobuf(fn(Option<&str>, Vec<Answer>) -> Vec<u8>),
    /// One result, or else an HTTP error.
    Version1,
}

pub(crate) const PIPELINE: Format = Format {
    parse: hrana::parse_pipeline,
    encode: Encode::Json(hrana::encode_pipeline),
    content_type: "application/json",
    is_version_2: false,
    is_cursor: false,
};
pub(crate) const PIPELINE_2: Format = Format { is_version_2: true, ..PIPELINE };
pub(crate) const VERSION_1: Format =
    Format { parse: hrana::parse_version_1, encode: Encode::Version1, ..PIPELINE_2 };
pub(crate) const CURSOR: Format = Format {
    parse: hrana::parse_cursor,
    encode: Encode::Json(hrana::encode_cursor),
    content_type: "application/x-ndjson",
    is_version_2: false,
    is_cursor: true,
};
pub(crate) const PROTOBUF_PIPELINE: Format = Format {
    parse: protobuf::parse_pipeline,
    encode: Encode::Protobuf(protobuf::encode_pipeline),
    content_type: "application/x-protobuf",
    ..PIPELINE
};
pub(crate) const PROTOBUF_CURSOR: Format = Format {
    parse: protobuf::parse_cursor,
    encode: Encode::Protobuf(protobuf::encode_cursor),
    is_cursor: true,
    ..PROTOBUF_PIPELINE
};

impl Format {
    pub fn route(self) -> MethodRouter<Arc<Streams>> {
        post(async move |State(streams), names, request: Request| {
            let answer = async {
                let target = target(names)?;
                let grant = Grant::of(request.extensions());
                let client =
                    Client { read_only: grant.is_read_only(), cannot_see_rollbacks: self.is_version_2 };
                let admitted = grant.require_use(&target).map(|()| client);
                self.serve(&streams, target, request, admitted).await
            };
            answer.await.unwrap_or_else(|error| hrana_error_response(&error))
        })
    }

    /// `admitted` is who sends the request, or why it may not run.
    pub async fn serve(
        self,
        streams: &Arc<Streams>,
        target: BranchRef,
        request: Request,
        admitted: Result<Client>,
    ) -> Result<Response> {
        let limits = &streams.limits;
        let max_bytes = if admitted.is_ok() { limits.max_request_bytes } else { MAX_REFUSED_BYTES };
        let mut request_memory = streams.memory.account(&target, u64::MAX, Priority::Low).reservation();
        let result_memory = streams.memory.account(&target, u64::MAX, Priority::Normal);
        let answered = match (self.read(request, max_bytes, limits, &mut request_memory).await, admitted) {
            (Ok(pipeline), Ok(client)) => {
                let span = tracing::info_span!("request", branch = %target);
                streams.run(target, pipeline, client, &mut request_memory).instrument(span).await?
            }
            (Ok(pipeline), Err(refusal)) => streams.refuse(target, pipeline, refusal)?,
            (Err(bad_body), admitted) => {
                let BadBody { error, scan } = *bad_body;
                self.keep_stream(&target, scan, admitted.err().unwrap_or(error), limits)?
            }
        };
        drop(request_memory);
        let body = self.write(answered, limits, result_memory).await?;
        Ok(([(header::CONTENT_TYPE, self.content_type)], body).into_response())
    }

    async fn write(self, mut answered: Answered, limits: &Limits, memory: Account) -> Result<Body> {
        let (mut chunks, frame_memory) = match self.encode {
            Encode::Json(encode) => {
                if !results::count_answers(&memory, &mut answered.answers) {
                    answered.row_stream = None;
                }
                let frame_memory = results::count_rest(&memory, &mut answered.answers);
                (encode(answered.baton.as_deref(), answered.answers), frame_memory)
            }
            Encode::Version1 => {
                let frame_memory = results::gather(&memory, &mut answered).await;
                (hrana::encode_version_1(answered.answers.swap_remove(0)?), frame_memory)
            }
            Encode::Protobuf(encode) => {
                let frame_memory = results::gather(&memory, &mut answered).await;
                let size = results::weight(&mut answered.answers);
                let bytes =
                    body::compute(size, move || encode(answered.baton.as_deref(), answered.answers)).await?;
                return Ok(body::whole(bytes, frame_memory));
            }
        };
        chunks.keep(frame_memory);
        body::write(chunks, answered.row_stream, limits.transaction_timeout, memory).await
    }

    async fn read(
        self,
        request: Request,
        max_bytes: usize,
        limits: &Limits,
        memory: &mut Reservation,
    ) -> Result<Pipeline, Box<BadBody>> {
        let encoding =
            if let Encode::Protobuf(_) = self.encode { Encoding::Protobuf } else { Encoding::Json };
        let body = body::read(request, encoding, max_bytes, limits, memory).await?;
        let limits = limits.clone();
        let size = body.len();
        let parse =
            move || (self.parse)(&body, &limits).map_err(|error| BadBody::new(error, &body, encoding));
        body::compute(size, parse).await.map_err(|error| BadBody::new(error, &[], encoding))?
    }

    /// Fails each request of a body that cannot be used, if its stream [has state](has_state). Nothing has run, so
    /// the stream and its transaction are as they were, and its baton is still good.
    fn keep_stream(
        self,
        target: &BranchRef,
        scan: RequestScan,
        error: Error,
        limits: &Limits,
    ) -> Result<Answered> {
        let keeps = |baton: &String| Baton::decode(baton, target).is_ok_and(|baton| has_state(&baton.state));
        let Some(baton) = scan.baton.filter(keeps) else { return Err(error) };
        let count = if self.is_cursor { 1 } else { scan.requests.min(limits.max_statements).max(1) };
        Ok(Answered {
            baton: Some(baton),
            answers: (0..count).map(|_| Err(error.clone())).collect(),
            row_stream: None,
        })
    }
}
