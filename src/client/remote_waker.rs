//! A gateway's calls to controllers.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use dormouse_link::RemoteWaker;
use reqwest::Method;
use tokio::time::{sleep, timeout};

use super::Client;
use crate::messages::Woken;
use crate::{BranchRef, Error, ErrorCode, Result};

/// A wake may rightly take long. While it does, the controller is asked this often whether it is there.
const PROBE_EVERY: Duration = Duration::from_millis(250);
const PROBE_TIME: Duration = Duration::from_secs(1);

/// The controllers that a gateway may ask for a wake.
pub(crate) struct Controllers {
    clients: Vec<Client>,
    /// Each wake starts at the next controller, which spreads writers over the replicas.
    turn: AtomicUsize,
}

impl Controllers {
    pub fn new(urls: &[String]) -> Result<Self> {
        if urls.is_empty() {
            return Err(Error::invalid("a gateway needs a controller to wake branches; give the URL of one"));
        }
        let clients = urls.iter().map(|url| Client::new(url)).collect::<Result<_>>()?;
        Ok(Self { clients, turn: AtomicUsize::new(0) })
    }

    pub fn with_token(self, token: &str) -> Result<Self> {
        let clients =
            self.clients.into_iter().map(|client| client.with_token(token)).collect::<Result<_>>()?;
        Ok(Self { clients, turn: self.turn })
    }
}

#[async_trait]
impl RemoteWaker for Controllers {
    async fn wake(&self, target: &BranchRef) -> Result<String> {
        let first = self.turn.fetch_add(1, Ordering::Relaxed);
        let mut causes = Vec::new();
        for client in self.clients.iter().cycle().skip(first % self.clients.len()).take(self.clients.len()) {
            let port = &client.control;
            let woken = tokio::select! {
                biased;
                woken = port.json::<Woken>(port.request(Method::POST, &format!("v1/wake/{target}"))) => woken,
                error = until_unresponsive(client) => Err(error),
            };
            use ErrorCode::{InvalidArgument, OutcomeUnknown, Overloaded, Unauthorized, Unavailable};
            match woken {
                Ok(Woken { endpoint }) => return Ok(endpoint),
                // The fault may be this controller's alone, and a wake is safe to repeat.
                Err(error)
                    if matches!(error.code(), Unavailable | Overloaded | Unauthorized | InvalidArgument) =>
                {
                    causes.push(error.to_string());
                }
                Err(error) if error.code() == OutcomeUnknown => {
                    causes.push(format!("{} gave no answer", port.root))
                }
                Err(error) => return Err(error),
            }
        }
        let message = format!("{target} is asleep, and no controller woke it: {}", causes.join("; "));
        Err(Error::new(ErrorCode::Unavailable, message))
    }
}

/// Returns once the controller fails to answer a health check.
async fn until_unresponsive(client: &Client) -> Error {
    let port = &client.control;
    loop {
        sleep(PROBE_EVERY).await;
        if timeout(PROBE_TIME, port.send(port.request(Method::GET, "healthz"))).await.is_err() {
            return Error::new(
                ErrorCode::Unavailable,
                format!("{} does not answer; check that it runs", port.root),
            );
        }
    }
}
