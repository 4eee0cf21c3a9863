//! What to tell a client whose request matches no route.

use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use dormouse_core::{Error, ErrorCode};

use crate::errors::{excerpt, hrana_error_response};

const URL_FORM: &str = "end the URL with /db/DB/BRANCH/, trailing slash included";

pub(crate) async fn no_route(request: Request) -> Response {
    if crate::websocket::is_upgrade(request.headers()) {
        let message = format!("{} names no branch; {URL_FORM}", excerpt(request.uri().path()));
        return hrana_error_response(&Error::new(ErrorCode::NotFound, message));
    }
    if let Some(answer) = answer_replica(request.uri().path()) {
        return answer;
    }
    hrana_error_response(&Error::new(ErrorCode::NotFound, explain(excerpt(request.uri().path()))))
}

pub(crate) async fn wrong_method(request: Request) -> Response {
    let method = excerpt(request.method().as_str());
    let path = excerpt(request.uri().path());
    let right = if ["/pipeline", "/cursor", "/execute", "/batch"].iter().any(|end| path.ends_with(end)) {
        "POST"
    } else {
        "GET"
    };
    let mut response = hrana_error_response(&Error::invalid(format!("{path} takes {right}, not {method}")));
    *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
    response
}

/// An embedded replica asks for `info`, and then for the first generation of the database. Its user is shown the body
/// of only the second refusal: after the first, it would try gRPC and report a timeout.
fn answer_replica(path: &str) -> Option<Response> {
    if path.ends_with("/info") {
        return Some(r#"{"current_generation":1}"#.into_response());
    }
    let message = "Dormouse has no embedded replicas; remove syncUrl, and give the branch's URL as url";
    path.ends_with("/export/1").then(|| (StatusCode::BAD_REQUEST, message).into_response())
}

fn explain(path: &str) -> String {
    let segments: Vec<&str> = path.split('/').skip(1).collect();
    match segments[..] {
        // A client resolves "v2/pipeline" against its URL, which drops a last segment that has no slash
        // after it. That segment could be any branch, so it must never be taken for `main`.
        ["db", db, "v2" | "v3" | "v3-protobuf"]
        | ["db", db, "v1" | "v2" | "v3" | "v3-protobuf", "pipeline" | "cursor" | "execute" | "batch"]
        | ["db", db, "dump"] => format!(
            "{path} names no branch, as happens when a URL lacks its trailing slash; end the URL with \
             /db/{db}/BRANCH/, such as /db/{db}/main/"
        ),
        ["db", "v2" | "v3", "pipeline" | "cursor"]
        | ["v2" | "v3" | "v3-protobuf" | "dump", ..]
        | ["v1", "execute" | "batch"] => {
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
