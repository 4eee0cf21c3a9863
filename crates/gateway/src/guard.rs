//! Who may use a port.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, Uri, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use dormouse_core::connections::Place;
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use subtle::ConstantTimeEq;

use crate::errors::{error_response, excerpt, hrana_error_response};
use crate::sql_domain::SqlDomain;
use crate::{Gateway, Grant, Tokens, origins};

/// Checks each request before its body is read or its handler runs.
///
/// - With a token, a request needs `Authorization: Bearer TOKEN`, or gets 401.
/// - A token that [`Tokens`] knows passes too, with a [`Grant`] that the handler must look at.
/// - With none, any other bearer passes, but `Host` must be a loopback name or one that was
///   [allowed](Self::allow_host), or the request gets 403. Otherwise a web page could point its own
///   name at this port (DNS rebinding).
/// - A request from a web page of another origin gets 403, unless that origin was [allowed](Self::allow_origin).
#[derive(Clone)]
pub struct Guard {
    token: Option<String>,
    tokens: Option<Arc<dyn Tokens>>,
    hosts: Vec<String>,
    /// Every name under it is answered too.
    domain: Option<SqlDomain>,
    origins: Vec<HeaderValue>,
    gateway: Option<Gateway>,
}

impl Guard {
    /// A guard that asks for this bearer token, if there is one. An empty token matches nothing.
    pub fn new(token: Option<String>) -> Self {
        Self { token, tokens: None, hosts: Vec::new(), domain: None, origins: Vec::new(), gateway: None }
    }

    /// Also takes these tokens.
    #[must_use]
    pub fn with_tokens(self, tokens: Arc<dyn Tokens>) -> Self {
        Self { tokens: Some(tokens), ..self }
    }

    /// Has `gateway` answer for a token that was good once, so that its stream can keep a baton. Such a token has
    /// expired, or was revoked, or cannot be checked during an outage of the store.
    #[must_use]
    pub fn with_gateway(self, gateway: Gateway) -> Self {
        Self { gateway: Some(gateway), ..self }
    }

    /// Also answers to this name, on any port. It may be given as `NAME`, `NAME:PORT` or a URL.
    #[must_use]
    pub fn allow_host(mut self, host: impl AsRef<str>) -> Self {
        let uri = host.as_ref().parse::<Uri>().ok();
        self.hosts.push(uri.as_ref().and_then(Uri::host).unwrap_or(host.as_ref()).to_ascii_lowercase());
        self
    }

    /// Lets web pages of this origin, such as `https://app.example.com`, use the port.
    pub fn allow_origin(mut self, origin: &str) -> Result<Self> {
        self.origins.push(origins::parse(origin)?);
        Ok(self)
    }

    /// Lets a host name under `domain` stand for a branch's path.
    pub fn with_domain(self, domain: &str) -> Result<Self> {
        Ok(Self { domain: Some(SqlDomain::parse(domain)?), ..self })
    }

    /// Puts what must come before routing around a port's whole router: branches by host name, and CORS.
    pub fn surround(&self, mut router: Router) -> Router {
        if let Some(domain) = &self.domain {
            router = domain.clone().route(router);
        }
        if self.origins.is_empty() { router } else { router.layer(origins::cors(&self.origins)) }
    }

    /// Checks only the origin and the host, for routes that check a secret of their own.
    pub(crate) fn screen(&self, router: Router) -> Router {
        let screen = async |State(guard): State<Arc<Guard>>, request: Request, next: Next| {
            let (request, body) = request.into_parts();
            match guard.check_caller(&request) {
                Ok(()) => next.run(Request::from_parts(request, body)).await,
                Err(error) => hrana_error_response(&error),
            }
        };
        router.route_layer(middleware::from_fn_with_state(Arc::new(self.clone()), screen))
    }

    /// Puts the guard before every route that `router` has now, and before its fallback.
    pub fn protect<S: Clone + Send + Sync + 'static>(&self, router: Router<S>) -> Router<S> {
        router.layer(middleware::from_fn_with_state(Arc::new(self.clone()), admit))
    }

    async fn check(&self, request: &Parts) -> Result<Grant> {
        self.check_caller(request)?;
        self.authorize(bearer(request), branch_to_wake(request)).await
    }

    fn check_caller(&self, request: &Parts) -> Result<()> {
        let host = text(request, "host").or(request.uri.authority().map(Authority::as_str));
        if !request.headers.get(header::ORIGIN).is_some_and(|origin| self.origins.contains(origin)) {
            origins::check_same(request, host)?;
        }
        // A browser always sends a host.
        host.filter(|_| self.token.is_none()).map_or(Ok(()), |host| self.check_host(host))
    }

    /// What the bearer of `given` may do. `wanted` is a branch that may be woken next.
    pub(crate) async fn authorize(&self, given: &[u8], wanted: Option<BranchRef>) -> Result<Grant> {
        if self.token.as_ref().is_some_and(|token| !given.is_empty() && same_secret(given, token.as_bytes()))
        {
            return Ok(Grant::default());
        }
        if let (Some(tokens), Ok(given)) = (&self.tokens, str::from_utf8(given))
            && let Some(grant) = tokens.look_up(given, wanted).await
        {
            return grant;
        }
        let message = match &self.token {
            None => return Ok(Grant::default()),
            Some(_) if given.is_empty() => {
                "this server needs a token; send it as \"Authorization: Bearer TOKEN\""
            }
            Some(_) => "the token is wrong; use the server's own, or a scoped token",
        };
        Err(Error::new(ErrorCode::Unauthorized, message))
    }

    /// The gateway that should answer a request that was refused for `error`, if any.
    async fn gateway_for(&self, request: &Parts, error: &Error) -> Option<&Gateway> {
        let (gateway, tokens) = self.gateway.as_ref().zip(self.tokens.as_ref())?;
        // A foreign origin or host is forbidden whatever its token.
        let is_about_token = error.code() != ErrorCode::Forbidden && request.method == Method::POST;
        if !is_about_token {
            return None;
        }
        let token = str::from_utf8(bearer(request)).ok()?;
        tokens.gave_out(token).await.then_some(gateway)
    }

    fn check_host(&self, host: &str) -> Result<()> {
        let name = host.parse::<Authority>().map(|host| host.host().to_ascii_lowercase());
        let is_in_domain = self.domain.as_ref().is_some_and(|domain| domain.labels_of(host).is_some());
        if is_in_domain || name.is_ok_and(|name| is_loopback(&name) || self.hosts.contains(&name)) {
            return Ok(());
        }
        let message = format!(
            "this server has no token, so it does not answer to the name {:?}; use 127.0.0.1 or localhost, \
             or set a token",
            excerpt(host)
        );
        Err(Error::new(ErrorCode::Forbidden, message))
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let token = self.token.as_ref().map(|_| "hidden");
        f.debug_struct("Guard").field("token", &token).field("hosts", &self.hosts).finish()
    }
}

async fn admit(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let (mut request, body) = request.into_parts();
    let path = request.uri.path();
    match guard.check(&request).await.and_then(|grant| begin_work(&request, grant)) {
        Ok(grant) => {
            request.extensions.insert(grant);
            next.run(Request::from_parts(request, body)).await
        }
        Err(error) if path.starts_with("/db/") || path.ends_with("/v2/pipeline") => {
            match guard.gateway_for(&request, &error).await {
                Some(gateway) => gateway.refuse(Request::from_parts(request, body), error).await,
                None => hrana_error_response(&error),
            }
        }
        Err(error) => error_response(&error),
    }
}

/// Keeps the request's connection from being shed, if it came through an [`HttpPort`](crate::HttpPort).
fn begin_work(request: &Parts, grant: Grant) -> Result<Grant> {
    if let Some(place) = request.extensions.get::<Arc<Place>>() {
        let db = grant.database().cloned().or_else(|| branch_to_wake(request).map(|target| target.db));
        place.begin_work(db.as_ref())?;
    }
    Ok(grant)
}

/// A header that is there but is not text reads as one that matches nothing.
pub(crate) fn text<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    request.headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

fn is_loopback(name: &str) -> bool {
    let address = name.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>();
    name == "localhost"
        || name.ends_with(".localhost")
        || address.is_ok_and(|ip| ip.to_canonical().is_loopback())
}

/// Empty if there is none.
fn bearer(request: &Parts) -> &[u8] {
    const SCHEME: &[u8] = b"bearer ";
    (request.headers.get(header::AUTHORIZATION))
        .and_then(|value| value.as_bytes().split_at_checked(SCHEME.len()))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME))
        .map_or(&[][..], |(_, given)| given.trim_ascii())
}

fn branch_to_wake(request: &Parts) -> Option<BranchRef> {
    if request.method != Method::POST {
        return None;
    }
    let mut segments = request.uri.path().strip_prefix("/db/")?.split('/');
    BranchRef::new(segments.next()?, segments.next()?).ok()
}

/// Takes a time that depends only on the length of `given`, so it shows not even the secret's length.
fn same_secret(given: &[u8], secret: &[u8]) -> bool {
    let same_length = given.len().ct_eq(&secret.len());
    given.iter().zip(secret.iter().cycle()).fold(same_length, |same, (a, b)| same & a.ct_eq(b)).into()
}
