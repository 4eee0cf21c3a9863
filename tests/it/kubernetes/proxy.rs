//! Stands between a controller and the API server, to count its requests and spoil some.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use serde_json::json;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::cluster::Cluster;

#[derive(Default)]
pub struct Controls {
    /// By verb.
    pub counts: BTreeMap<&'static str, usize>,
    /// So many more requests get 429.
    pub throttled: usize,
    /// The next watch is told that its version is too old: as an event with 200, or else with this status.
    pub stale: Option<StatusCode>,
    /// The next create takes effect, and its answer is a 503.
    pub loses_answer: bool,
    watches: CancellationToken,
}

struct Shared {
    controls: Mutex<Controls>,
    http: reqwest::Client,
    /// The API server's URL.
    server: String,
}

pub struct Proxy {
    pub url: String,
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub async fn start(cluster: &Cluster) -> Self {
        let trusted =
            reqwest::Certificate::from_pem_bundle(&std::fs::read(cluster.certificate()).unwrap()).unwrap();
        let http = reqwest::Client::builder().no_proxy().tls_certs_only(trusted).build().unwrap();
        let shared = Arc::new(Shared { controls: Mutex::default(), http, server: cluster.url() });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let router = axum::Router::new().fallback(pass).with_state(shared.clone());
        Self {
            url,
            shared,
            _task: AbortOnDropHandle::new(tokio::spawn(async {
                axum::serve(listener, router).await.unwrap()
            })),
        }
    }

    pub fn controls(&self) -> std::sync::MutexGuard<'_, Controls> {
        self.shared.controls.lock().unwrap()
    }

    pub fn count(&self, verb: &str) -> usize {
        self.controls().counts.get(verb).copied().unwrap_or(0)
    }

    pub fn drop_watches(&self) {
        std::mem::take(&mut self.controls().watches).cancel();
    }
}

async fn pass(State(shared): State<Arc<Shared>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let Shared { controls, http, server } = &*shared;
    let path = head.uri.to_string();
    let verb = match head.method {
        Method::GET if path.contains("watch=true") => "watch",
        Method::GET => "list",
        Method::POST => "create",
        Method::PATCH => "patch",
        _ => "delete",
    };
    let (dropped, loses_answer) = {
        let mut controls = controls.lock().unwrap();
        *controls.counts.entry(verb).or_default() += 1;
        if controls.throttled > 0 {
            controls.throttled -= 1;
            return (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")], "Too many requests")
                .into_response();
        }
        if verb == "watch"
            && let Some(status) = controls.stale.take()
        {
            let gone = json!({"kind": "Status", "status": "Failure", "reason": "Expired", "code": 410, "message": "too old"});
            let body = if status == StatusCode::OK { json!({"type": "ERROR", "object": gone}) } else { gone };
            return (status, format!("{body}\n")).into_response();
        }
        let dropped = if verb == "watch" { controls.watches.clone() } else { CancellationToken::new() };
        (dropped, verb == "create" && std::mem::take(&mut controls.loses_answer))
    };
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
    match http.request(head.method, format!("{server}{path}")).headers(head.headers).body(body).send().await {
        Ok(answer) if !loses_answer => {
            (answer.status(), Body::from_stream(answer.bytes_stream().take_until(dropped.cancelled_owned())))
                .into_response()
        }
        _ => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}
