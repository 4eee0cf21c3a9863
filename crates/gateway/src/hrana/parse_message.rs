//! Parses a WebSocket message in JSON.

use dormouse_core::Result;
use serde::Deserialize;

use super::messages::{ClientMessage, SocketRequest};
use super::parse_request::{JsonBatch, JsonStmt, Request, one_of, parse, required};
use crate::Limits;

pub(crate) fn parse_message(text: &[u8], limits: &Limits) -> Result<ClientMessage> {
    let message: JsonMessage = parse(text, limits)?;
    Ok(match message.r#type {
        MessageType::Hello => ClientMessage::Hello(message.jwt),
        MessageType::Request => ClientMessage::Request(
            required(message.request_id, "request_id")?,
            required(message.request, "request").and_then(|request| request.check(limits)),
        ),
    })
}

#[derive(Deserialize)]
#[serde(expecting = "a message such as {\"type\": \"hello\"}")]
struct JsonMessage {
    r#type: MessageType,
    jwt: Option<String>,
    request_id: Option<i32>,
    request: Option<JsonRequest>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum MessageType {
    Hello,
    Request,
}

#[derive(Deserialize)]
#[serde(expecting = "a request such as {\"type\": \"open_stream\", \"stream_id\": 1}")]
struct JsonRequest {
    r#type: RequestType,
    stream_id: Option<i32>,
    cursor_id: Option<i32>,
    max_count: Option<u32>,
    stmt: Option<JsonStmt>,
    batch: Option<JsonBatch>,
    sql: Option<String>,
    sql_id: Option<i32>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum RequestType {
    OpenStream,
    CloseStream,
    Execute,
    Batch,
    OpenCursor,
    CloseCursor,
    FetchCursor,
    Sequence,
    Describe,
    StoreSql,
    CloseSql,
    GetAutocommit,
}

impl JsonRequest {
    fn check(self, limits: &Limits) -> Result<SocketRequest> {
        let stream = || required(self.stream_id, "stream_id");
        let cursor = || required(self.cursor_id, "cursor_id");
        let on_stream = |request| Ok(SocketRequest::OnStream(stream()?, request));
        match self.r#type {
            RequestType::OpenStream => Ok(SocketRequest::OpenStream(stream()?)),
            RequestType::CloseStream => on_stream(Request::Close),
            RequestType::Execute => on_stream(Request::Execute(required(self.stmt, "stmt")?.check()?)),
            RequestType::Batch => on_stream(required(self.batch, "batch")?.check(limits)?),
            RequestType::Sequence => on_stream(Request::Sequence(one_of(self.sql, self.sql_id)?)),
            RequestType::Describe => on_stream(Request::Describe(one_of(self.sql, self.sql_id)?)),
            RequestType::GetAutocommit => on_stream(Request::GetAutocommit),
            RequestType::StoreSql => {
                Ok(SocketRequest::StoreSql(required(self.sql_id, "sql_id")?, required(self.sql, "sql")?))
            }
            RequestType::CloseSql => Ok(SocketRequest::CloseSql(required(self.sql_id, "sql_id")?)),
            RequestType::OpenCursor => {
                let batch = required(self.batch, "batch")?.check(limits)?;
                Ok(SocketRequest::OpenCursor { stream: stream()?, cursor: cursor()?, batch })
            }
            RequestType::FetchCursor => Ok(SocketRequest::FetchCursor {
                cursor: cursor()?,
                max_count: required(self.max_count, "max_count")?,
            }),
            RequestType::CloseCursor => Ok(SocketRequest::CloseCursor(cursor()?)),
        }
    }
}
