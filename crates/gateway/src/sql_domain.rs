//! Branches by host name, for clients that cannot take a path: `DB.DOMAIN`, `BRANCH.DB.DOMAIN` or `DB__BRANCH.DOMAIN`.

use axum::Router;
use axum::extract::Request;
use axum::http::header;
use axum::http::uri::Authority;
use dormouse_core::{Error, Result};
use tower::ServiceExt;

use crate::{excerpt, websocket};

/// The first segments of the paths that are under a branch's.
const BRANCH_ROUTES: [&str; 7] = ["", "v1", "v2", "v3", "v3-protobuf", "dump", "export"];

/// In lower case, after a dot.
#[derive(Clone)]
pub(crate) struct SqlDomain(String);

impl SqlDomain {
    pub fn parse(text: &str) -> Result<Self> {
        let name = text.trim().trim_start_matches("*.").trim_matches('.').to_ascii_lowercase();
        let is_label = |label: &str| {
            !label.is_empty() && label.chars().all(|it| it.is_ascii_alphanumeric() || it == '-')
        };
        // With no letter, an address could be under it.
        if !name.split('.').all(is_label) || !name.contains(char::is_alphabetic) {
            let text = excerpt(text);
            return Err(Error::invalid(format!(
                "sql_domain: {text:?} is not a domain; give one such as db.example.com, with no scheme or port"
            )));
        }
        Ok(Self(format!(".{name}")))
    }

    /// What comes before the domain in a `Host` header.
    pub fn labels_of(&self, host: &str) -> Option<String> {
        let name = host.parse::<Authority>().ok()?.host().to_ascii_lowercase();
        name.trim_end_matches('.').strip_suffix(&self.0).map(str::to_owned)
    }

    /// Gives each request the path of the branch that its host names, before `router` sees it.
    pub fn route(self, router: Router) -> Router {
        Router::new().fallback_service(router.map_request(move |mut request: Request| {
            if let Some(uri) = self.path_for(&request).and_then(|path| path.parse().ok()) {
                *request.uri_mut() = uri;
            }
            request
        }))
    }

    fn path_for(&self, request: &Request) -> Option<String> {
        let (uri, headers) = (request.uri(), request.headers());
        let is_tunnel = uri.path() == "/v2" && websocket::is_upgrade(headers);
        if is_tunnel || !BRANCH_ROUTES.contains(&uri.path().split('/').nth(1)?) {
            return None;
        }
        let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).or(uri.host())?;
        let labels = self.labels_of(host)?;
        let (db, branch) = match labels.split_once('.') {
            Some((branch, db)) => (db, branch),
            None => labels.rsplit_once("__").unwrap_or((&labels, "main")),
        };
        Some(format!("/db/{db}/{branch}{}", uri.path_and_query()?))
    }
}
