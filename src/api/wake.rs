//! The route by which a gateway in another process has a branch woken.
//!
//! It stands outside the guard, and works with `manual_control` off: its bearer token derives from the
//! store's key, so only a process that can read the store has it.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::routing::post;
use dormouse_control::SupervisorExt;

use super::Api;
use super::fields::Target;
use super::reply::{self, Reply, ok};
use crate::messages::Woken;
use crate::{Error, ErrorCode, WakeCause};

/// How long the branch is held for the gateway to connect, in case `idle_timeout` is shorter.
const CONNECT_GRACE: Duration = Duration::from_millis(250);

pub(super) fn routes() -> Router<Api> {
    Router::new().route("/v1/wake/{db}/{branch}", post(wake)).method_not_allowed_fallback(reply::wrong_method)
}

async fn wake(State(api): State<Api>, headers: HeaderMap, target: Target) -> Reply {
    let controller = api.controller()?;
    let secret = controller.storage().secret().await?;
    let token =
        headers.get(header::AUTHORIZATION).and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
    if !token.is_some_and(|token| secret.is_wake_token(token)) {
        let message = "only a gateway of this controller's store may call this; give both the same store";
        return Err(Error::new(ErrorCode::Unauthorized, message).into());
    }
    // The gateway may be asking because the writer has died, and this controller may not know that yet.
    if let Some(writer) = controller.supervisor().writer(&target.0) {
        writer.refresh().await;
    }
    let handle = controller.supervisor().start_for(&target.0, WakeCause::Gateway).await?;
    let Some(endpoint) = handle.endpoint().map(str::to_owned) else {
        let message = "a gateway cannot reach this controller's writers; set its advertise_url";
        return Err(Error::new(ErrorCode::Unsupported, message).into());
    };
    tokio::spawn(async move {
        tokio::time::sleep(CONNECT_GRACE).await;
        drop(handle);
    });
    ok(Woken { endpoint })
}
