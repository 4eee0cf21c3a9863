//! Errors as HTTP responses.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use dormouse_core::{Error, ErrorCode};
use serde::Serialize;

/// Seconds. What is worth repeating (a full queue, a slow wake, a store outage) may clear at any moment.
const RETRY_AFTER: HeaderValue = HeaderValue::from_static("1");

/// The response for `error`: its code's status, and `{error: {code, message, retryable}}`.
///
/// A 429 or a 503 has `Retry-After`, and a 401 has `WWW-Authenticate`.
pub fn error_response(error: &Error) -> Response {
    #[derive(Serialize)]
    struct Body<'a> {
        error: &'a Error,
    }
    respond(error, Body { error })
}

/// As [`error_response`], with the message and the code at the top level too, where Hrana clients look.
pub(crate) fn hrana_error_response(error: &Error) -> Response {
    #[derive(Serialize)]
    struct Body<'a> {
        message: &'a str,
        code: String,
        error: &'a Error,
    }
    respond(error, Body { message: error.message(), code: crate::hrana::error_code(error), error })
}

fn respond(error: &Error, body: impl Serialize) -> Response {
    let status = StatusCode::from_u16(error.code().http_status()).expect("every code has a valid status");
    let mut response = (status, Json(body)).into_response();
    if error.retryable() {
        response.headers_mut().insert(header::RETRY_AFTER, RETRY_AFTER);
    }
    if error.code() == ErrorCode::Unauthorized {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

/// The start of `text`, so that an error which quotes its input stays short.
pub fn excerpt(text: &str) -> &str {
    const MAX_BYTES: usize = 200;
    &text[..text.floor_char_boundary(MAX_BYTES)]
}
