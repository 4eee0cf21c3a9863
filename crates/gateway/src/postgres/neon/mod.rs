//! The two ways in of Neon's serverless driver: SQL over HTTP at `/sql`, and PostgreSQL's protocol in a WebSocket at `/v2`.
//!
//! | module | job |
//! |---|---|
//! | `tunnel` | joins a WebSocket to the port's own login and relay |
//! | `request` | from an HTTP request to a login and to PostgreSQL's messages |
//! | `query` | runs those on a server |
//! | `results` | from the server's messages to JSON |
//! | `pool` | keeps logins and connections from one request to the next |

mod pool;
mod query;
mod request;
mod results;
mod tunnel;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::routing::{get, post};

pub(super) use self::pool::Pool;
use super::Shared;
use crate::Gateway;

pub(super) fn router(port: Arc<Shared>, gateway: &Gateway) -> Router {
    let streams = gateway.streams.clone();
    let strangers = tunnel::account_of_strangers(&streams);
    let tunnel =
        async move |State((port, streams)), request| tunnel::accept(port, streams, strangers, request).await;
    Router::new().route("/sql", post(query::serve)).route("/v2", get(tunnel)).with_state((port, streams))
}
