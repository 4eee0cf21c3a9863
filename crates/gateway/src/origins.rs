//! The web origins that may use a data port.

use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, Uri, header};
use dormouse_core::{Error, ErrorCode, Result};
use tower_http::cors::{AllowHeaders, CorsLayer};

use crate::excerpt;
use crate::guard::text;

/// How long a browser may keep the answer to a preflight.
const PREFLIGHT_TTL: Duration = Duration::from_secs(600);

/// An origin as a browser sends it: in lower case, with no default port and no slash.
pub(crate) fn parse(text: &str) -> Result<HeaderValue> {
    let lower = text.trim().to_ascii_lowercase();
    let uri =
        lower.parse::<Uri>().ok().filter(|uri| uri.path() == "/" && !lower.contains(['*', '@', '?', '#']));
    let origin = uri.and_then(|uri| {
        let (scheme, host) = uri.scheme_str().zip(uri.host())?;
        let origin = match (scheme, uri.port_u16()) {
            ("http", Some(80)) | ("https", Some(443)) => format!("{scheme}://{host}"),
            _ => format!("{scheme}://{}", uri.authority()?),
        };
        origin.parse().ok()
    });
    origin.ok_or_else(|| {
        Error::invalid(format!(
            "allowed_origins: {:?} is not an origin; name each in full, such as https://app.example.com, with no path or *",
            excerpt(text)
        ))
    })
}

/// Refuses a request from a page of another origin than `host`.
pub(crate) fn check_same(request: &Parts, host: Option<&str>) -> Result<()> {
    let foreign_origin = text(request, "origin").is_some_and(|origin| {
        let authority = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        !authority.zip(host).is_some_and(|(authority, host)| authority.eq_ignore_ascii_case(host))
    });
    // An image, a script or a frame is fetched with no Origin. A link may still be followed: the page
    // that has it cannot read the answer.
    let follows_link = request.method == Method::GET && text(request, "sec-fetch-dest") == Some("document");
    let foreign_site = !matches!(text(request, "sec-fetch-site"), None | Some("same-origin" | "none"));
    if foreign_origin || (foreign_site && !follows_link) {
        let message = "a web page of another origin may not use this server; call it from your own backend, \
                       or for SQL add the origin to allowed_origins";
        return Err(Error::new(ErrorCode::Forbidden, message));
    }
    Ok(())
}

pub(crate) fn cors(origins: &[HeaderValue]) -> CorsLayer {
    CorsLayer::new()
        .allow_origin(origins.to_vec())
        .allow_methods([Method::GET, Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([header::RETRY_AFTER])
        .max_age(PREFLIGHT_TTL)
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn an_origin_is_taken_as_it_is_typed_or_refused() {
        for (typed, origin) in [
            (" HTTPS://App.example.com:443/", "https://app.example.com"),
            ("http://localhost:5173", "http://localhost:5173"),
            ("http://[::1]:80", "http://[::1]"),
        ] {
            assert_eq!(parse(typed).unwrap(), origin);
        }
        for typed in
            ["*", "null", "", "example.com", "https://*.example.com", "https://example.com/app", "http://a@b"]
        {
            assert!(parse(typed).is_err(), "{typed}");
        }
    }
}
