//! What to tell a client whose request matches no route.

use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::Response;
use dormouse_core::{Error, ErrorCode};

use crate::errors::{excerpt, hrana_error_response};

const URL_FORM: &str = "end the URL with /db/DB/BRANCH/, trailing slash included";

pub(crate) async fn no_route(request: Request) -> Response {
    let upgrade = request.headers().get(header::UPGRADE);
    if upgrade.is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket")) {
        let message = "Hrana over WebSocket is not served; use an http:// or https:// URL";
        return hrana_error_response(&Error::new(ErrorCode::Unsupported, message));
    }
    hrana_error_response(&Error::new(ErrorCode::NotFound, explain(excerpt(request.uri().path()))))
}

pub(crate) async fn wrong_method(request: Request) -> Response {
    let method = excerpt(request.method().as_str());
    let path = excerpt(request.uri().path());
    let right = if path.ends_with("/pipeline") || path.ends_with("/cursor") { "POST" } else { "GET" };
    let mut response = hrana_error_response(&Error::invalid(format!("{path} takes {right}, not {method}")));
    *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
    response
}

fn explain(path: &str) -> String {
    let segments: Vec<&str> = path.split('/').skip(1).collect();
    match segments[..] {
        ["db", _, _, "v3-protobuf", ..] => "Protobuf is not served; use JSON, at v3".to_owned(),
        // A client resolves "v2/pipeline" against its URL, which drops a last segment that has no slash
        // after it. That segment could be any branch, so it must never be taken for `main`.
        ["db", db, "v2" | "v3" | "v3-protobuf"] | ["db", db, "v2" | "v3", "pipeline" | "cursor"] => format!(
            "{path} names no branch, as happens when a URL lacks its trailing slash; end the URL with \
             /db/{db}/BRANCH/, such as /db/{db}/main/"
        ),
        ["db", "v2" | "v3", "pipeline" | "cursor"] | ["v2" | "v3", ..] => {
            format!("{path} names no database; {URL_FORM}")
        }
        ["db", db, branch, ..] if !branch.is_empty() => format!(
            "{path} is not a route; give a libSQL client the URL that ends with /db/{db}/{branch}/, or POST \
             to v2/pipeline, v3/pipeline or v3/cursor under it"
        ),
        ["v1", ..] => format!("this port serves SQL, not {path}; the control API has a port of its own"),
        _ => format!("{path} is not a route; this port serves SQL to libSQL clients: {URL_FORM}"),
    }
}
