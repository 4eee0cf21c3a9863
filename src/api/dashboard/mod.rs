//! The dashboard: one page with its script and style inside, which has no data until it calls the control API.

use std::sync::LazyLock;

use axum::extract::Request;
use axum::http::{Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha2::{Digest, Sha256};

/// The scripts share one scope, in this order.
const SCRIPT: &str = concat!(
    "\"use strict\";\n",
    include_str!("page.js"),
    include_str!("server.js"),
    include_str!("live.js"),
    include_str!("branches.js"),
    include_str!("main.js"),
);
const STYLE: &str = include_str!("style.css");

struct Page {
    html: String,
    /// Under it the page can run nothing else, load nothing, and not be framed.
    policy: String,
}

static PAGE: LazyLock<Page> = LazyLock::new(|| {
    let [script, style] = [SCRIPT, STYLE].map(|text| STANDARD.encode(Sha256::digest(text)));
    let policy = format!(
        "default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; connect-src 'self'; img-src data:; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    );
    let html = include_str!("index.html").replace("/* style */", STYLE).replace("/* script */", SCRIPT);
    Page { html, policy }
});

pub(super) async fn dashboard() -> Response {
    let Page { html, policy } = &*PAGE;
    let headers = [(header::CONTENT_SECURITY_POLICY, policy.as_str()), (header::CACHE_CONTROL, "no-cache")];
    (headers, Html(html.as_str())).into_response()
}

/// A browser cannot send a token for a page. It is refused like any other, but with the page, which asks for one.
pub(super) async fn ask_for_token(request: Request, next: Next) -> Response {
    let wants_page =
        request.headers().get(header::ACCEPT).is_some_and(|it| it.as_bytes().starts_with(b"text/html"));
    let is_page_load = wants_page && request.method() == Method::GET && request.uri().path() == "/";
    match next.run(request).await {
        refusal if is_page_load && refusal.status() == StatusCode::UNAUTHORIZED => {
            (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], dashboard().await)
                .into_response()
        }
        response => response,
    }
}
