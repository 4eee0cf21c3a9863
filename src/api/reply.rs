//! Answers, and the errors for requests that match no route.

use axum::Json;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use dormouse_gateway::error_response;
pub(super) use dormouse_gateway::excerpt;
use serde::Serialize;

use crate::{Error, ErrorCode};

pub(super) type Reply = Result<Response, Refusal>;

/// An [`Error`] that axum can send.
pub(super) struct Refusal(Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        error_response(&self.0)
    }
}

pub(super) fn ok(body: impl Serialize) -> Reply {
    Ok(Json(body).into_response())
}

pub(super) fn accepted(body: impl Serialize) -> Reply {
    Ok((StatusCode::ACCEPTED, Json(body)).into_response())
}

pub(super) fn created(body: impl Serialize) -> Reply {
    Ok((StatusCode::CREATED, Json(body)).into_response())
}

pub(super) fn deleted(result: crate::Result<()>, if_exists: bool) -> Reply {
    match result {
        Err(error) if !(if_exists && error.code() == ErrorCode::NotFound) => Err(error.into()),
        _ => Ok(StatusCode::NO_CONTENT.into_response()),
    }
}

pub(super) async fn no_route(request: Request) -> Refusal {
    let path = excerpt(request.uri().path());
    let message = if path.starts_with("/db/") || path.ends_with("/pipeline") {
        "this port is the control API, which carries no SQL; use the URL that GET /v1/db/DB/BRANCH/url gives"
            .into()
    } else {
        format!("{path} is not a route of the control API; start at GET /v1/db")
    };
    Error::new(ErrorCode::NotFound, message).into()
}

/// axum adds the `Allow` header.
pub(super) async fn wrong_method(request: Request) -> Response {
    let method = excerpt(request.method().as_str());
    let path = excerpt(request.uri().path());
    let error =
        Error::invalid(format!("{path} does not take {method}; the Allow header lists what it takes"));
    (StatusCode::METHOD_NOT_ALLOWED, error_response(&error)).into_response()
}
