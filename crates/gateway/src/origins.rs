//! The web origins that may use a data port.

use std::time::Duration;

use axum::http::{HeaderValue, Method, Uri, header};
use dormouse_core::{Error, Result};
use tower_http::cors::{AllowHeaders, CorsLayer};

use crate::excerpt;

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
