//! One port of a server: sending to it, and putting its failures in plain words.

use std::time::Duration;

use dormouse_core::boxed;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Method, RequestBuilder, Response};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use url::{Host, Url};

use crate::{Error, ErrorCode, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the answer to a GET may take to begin.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// The same for a change, which may be the import, copy or GC of a large database.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(6 * 3600);
/// How long an answer may stall once it has begun.
const MAX_STALL: Duration = Duration::from_secs(120);
/// Above the JSON of the largest result that a server sends by default.
const MAX_ANSWER_BYTES: usize = 1 << 30;
/// Finds a server that vanished during a long wait.
const TCP_KEEPALIVE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Control,
    Data,
}

#[derive(Clone, Debug)]
pub(super) struct Port {
    http: reqwest::Client,
    role: Role,
    pub root: Url,
    /// Marked as sensitive, so `Debug` hides it.
    pub authorization: Option<HeaderValue>,
}

impl Port {
    pub fn new(role: Role, root: Url, authorization: Option<HeaderValue>) -> Result<Self> {
        let mut http = reqwest::Client::builder()
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(TCP_KEEPALIVE)
            .redirect(reqwest::redirect::Policy::none());
        if is_this_host(&root) {
            http = http.no_proxy();
        }
        if root.scheme() == "http" {
            // Loading the system's certificates is slow, and fails in a container that has none.
            http = http.tls_certs_only([]);
        }
        let http = http.build().map_err(|cause| {
            Error::invalid(format!("cannot set up a client for {root}: {}", root_cause(&cause)))
        })?;
        Ok(Self { http, role, root, authorization })
    }

    /// `path` has no slash at its start, and only names that were parsed.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.root));
        match &self.authorization {
            Some(authorization) => request.header(AUTHORIZATION, authorization),
            None => request,
        }
    }

    /// Sends a request. Any answer but a success is an error. It is boxed, so that every operation shares one copy.
    #[boxed]
    pub async fn send<'a>(&'a self, request: RequestBuilder) -> Result<Answer<'a>> {
        let request = request.build().map_err(|cause| Error::invalid(root_cause(&cause)))?;
        let is_change = request.method() != Method::GET;
        let timeout = if is_change { CHANGE_TIMEOUT } else { READ_TIMEOUT };
        let response = match tokio::time::timeout(timeout, self.http.execute(request)).await {
            Ok(Ok(response)) => response,
            Ok(Err(cause)) if cause.is_connect() => return Err(self.unreachable(cause)),
            Ok(Err(cause)) => return Err(self.no_answer(is_change, &root_cause(&cause)).with_source(cause)),
            Err(_) => return Err(self.no_answer(is_change, "timed out")),
        };
        let answer = Answer { port: self, response, is_change };
        if answer.response.status().is_success() { Ok(answer) } else { Err(answer.into_error().await) }
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        self.send(request).await?.json().await
    }

    fn advice(&self) -> &'static str {
        match self.role {
            Role::Control => "give the URL of the server's control API",
            Role::Data => "check the server's public_sql_url and sql_listen",
        }
    }

    fn unreachable(&self, cause: reqwest::Error) -> Error {
        let why = root_cause(&cause);
        let cure = if why.contains("UnknownIssuer") {
            "if a private authority signed its certificate, name that authority's in SSL_CERT_FILE".to_owned()
        } else if self.role == Role::Control {
            format!("start a server, or {}", self.advice())
        } else {
            self.advice().to_owned()
        };
        let message = format!("cannot reach a server at {}: {why}; {cure}", self.root);
        Error::new(ErrorCode::Unavailable, message).with_source(cause)
    }

    fn no_answer(&self, is_change: bool, cause: &str) -> Error {
        let (code, cure) = if is_change {
            (ErrorCode::OutcomeUnknown, "the request may have been carried out, so look before you repeat it")
        } else {
            (ErrorCode::Unavailable, "check that it is a running Dormouse server, and try again")
        };
        Error::new(code, format!("{} gave no whole answer ({cause}); {cure}", self.root))
    }
}

/// A response whose body has not been read.
pub(super) struct Answer<'a> {
    port: &'a Port,
    pub response: Response,
    is_change: bool,
}

impl Answer<'_> {
    async fn json<T: DeserializeOwned>(mut self) -> Result<T> {
        let body = self.read_body().await?;
        serde_json::from_slice(&body).map_err(|cause| self.unexpected().with_source(cause))
    }

    async fn read_body(&mut self) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        while let Some(chunk) = next_chunk(&mut self.response)
            .await
            .map_err(|cause| self.port.no_answer(self.is_change, &cause))?
        {
            if body.len() + chunk.len() > MAX_ANSWER_BYTES {
                return Err(Error::new(ErrorCode::TooLarge, "the answer is over 1 GiB; ask for less"));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    async fn into_error(self) -> Error {
        #[derive(Deserialize)]
        struct Body {
            error: Error,
            /// Only the data port repeats it here, for Hrana clients.
            message: Option<IgnoredAny>,
        }
        let port = self.port;
        match self.json().await {
            Ok(Body { message: Some(_), .. }) if port.role == Role::Control => {
                Error::invalid(format!("{} is the SQL port; {}", port.root, port.advice()))
            }
            Ok(Body { error, .. }) | Err(error) => error,
        }
    }

    /// The error for an answer that is not in the form that Dormouse gives.
    pub fn unexpected(&self) -> Error {
        let port = self.port;
        let status = self.response.status();
        if status.is_server_error() {
            // Most likely a proxy, with no server behind it.
            return port.no_answer(self.is_change, &format!("HTTP {status}"));
        }
        Error::invalid(format!(
            "{} did not answer as Dormouse does (HTTP {status}); {}",
            port.root,
            port.advice()
        ))
    }
}

/// A response's body. An error is its cause, in a few words.
pub(super) fn chunks(response: Response) -> BoxStream<'static, Result<bytes::Bytes, String>> {
    let chunks = stream::try_unfold(response, async |mut response| {
        let chunk = next_chunk(&mut response).await?;
        Ok(chunk.map(|chunk| (chunk, response)))
    });
    chunks.boxed()
}

async fn next_chunk(response: &mut Response) -> Result<Option<bytes::Bytes>, String> {
    let chunk = tokio::time::timeout(MAX_STALL, response.chunk()).await.map_err(|_| "it stalled")?;
    chunk.map_err(|cause| root_cause(&cause))
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

fn is_this_host(url: &Url) -> bool {
    let is_local = |ip: std::net::IpAddr| ip.to_canonical().is_loopback() || ip.is_unspecified();
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(ip)) => is_local(ip.into()),
        Some(Host::Ipv6(ip)) => is_local(ip.into()),
        None => false,
    }
}
