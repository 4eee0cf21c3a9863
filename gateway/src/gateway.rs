//! The gateway's handle.

use std::sync::Arc;

use axum::Router;
use dormouse_wire::sql::Waker;
use dormouse_wire::{Error, ErrorCode};

use crate::Limits;
use crate::errors::hrana_error_response;

/// Serves SQL over HTTP, and wakes each branch that is asked for. Clones share their streams.
#[derive(Clone)]
pub struct Gateway {
    _waker: Arc<dyn Waker>,
    _limits: Limits,
}

impl Gateway {
    /// A gateway that reaches branches through `waker`.
    pub fn new(waker: Arc<dyn Waker>, limits: Limits) -> Self {
        Self { _waker: waker, _limits: limits }
    }

    /// The routes under `/db/{db}/{branch}/`, and a fallback that explains a wrong path.
    pub fn router(&self) -> Router {
        Router::new().fallback(async || {
            hrana_error_response(&Error::new(ErrorCode::Unsupported, "this build does not serve Hrana"))
        })
    }

    /// How many streams are kept.
    pub fn open_streams(&self) -> usize {
        0
    }
}
