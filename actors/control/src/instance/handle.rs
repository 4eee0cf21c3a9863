//! What a start gives.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::sql::Route;
use dormouse_core::streams::StreamEndpoint;
use dormouse_core::{BranchRef, Epoch, Error, ErrorCode, Result};
use dormouse_writer::{Hold, RunningEngine};

use crate::launcher::WriterHandle;
use crate::status::WakeTiming;

/// A branch that is awake. It does not idle until this and its clones are dropped.
///
/// The handle is to one writer. If that is stopped or fenced, its engine refuses further work; start the branch again.
/// After a handoff, a crash or a lost lease, the handle holds the branch's next writer awake. A stop ends its hold.
#[derive(Clone)]
pub struct HeldInstance {
    writer: Arc<dyn WriterHandle>,
    hold: Arc<Hold>,
    coalesced: bool,
    timing: WakeTiming,
}

impl HeldInstance {
    /// None if the writer has begun to stop.
    pub(crate) fn new(writer: &Arc<dyn WriterHandle>, coalesced: bool, timing: WakeTiming) -> Option<Self> {
        Some(Self { hold: Arc::new(writer.hold()?), writer: writer.clone(), coalesced, timing })
    }

    /// Its caller has it now, after waiting this long in all.
    pub(crate) fn received_after(self, waited: Duration) -> Self {
        Self { timing: self.timing.stretched_to(waited), ..self }
    }

    pub(crate) fn writer(&self) -> &Arc<dyn WriterHandle> {
        &self.writer
    }

    /// The branch.
    pub fn target(&self) -> &BranchRef {
        &self.writer.info().target
    }

    /// Its writer's epoch.
    pub fn epoch(&self) -> Epoch {
        self.writer.info().epoch
    }

    /// Where other processes reach its writer, if they can.
    pub fn endpoint(&self) -> Option<&str> {
        self.writer.info().endpoint.as_deref()
    }

    /// False for the one start that caused the wake; true for those that joined it or found the branch awake.
    pub fn coalesced(&self) -> bool {
        self.coalesced
    }

    /// Where the time of this start went. The phases add up to what it waited.
    pub fn timing(&self) -> WakeTiming {
        self.timing
    }

    /// The running engine as its own type, if it is of that type and in this process.
    pub fn engine<E: RunningEngine>(&self) -> Result<Arc<E>> {
        let engine =
            self.writer.engine().and_then(|engine| (engine as Arc<dyn Any + Send + Sync>).downcast().ok());
        engine.ok_or_else(|| {
            let message = format!(
                "{} is not run by a {} in this process; check its engine, or use `call`, which reaches any process",
                self.target(),
                std::any::type_name::<E>()
            );
            Error::new(ErrorCode::Unsupported, message)
        })
    }

    /// Gives a message to the writer's [engine](RunningEngine::call), wherever that runs.
    pub async fn call(&self, message: Vec<u8>) -> Result<Vec<u8>> {
        self.writer.call(message).await
    }

    /// The way for connections to reach the writer, which takes over this hold.
    pub(crate) fn into_stream_route(self) -> Result<Route<dyn StreamEndpoint>> {
        let refusal = || format!("the engine of {} takes no streams", self.target());
        let endpoint = self.writer.streams().ok_or_else(|| Error::new(ErrorCode::Unsupported, refusal()))?;
        Ok(Route::new(endpoint, self.hold))
    }
}

impl fmt::Debug for HeldInstance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HeldInstance")
            .field("target", self.target())
            .field("epoch", &self.epoch())
            .finish_non_exhaustive()
    }
}

/// What Dormouse's own clients do with a [`HeldInstance`]. The `dormouse` crate does not export it.
pub trait HeldInstanceExt {
    /// Whether its writer takes new work: it is not frozen, and has not begun to stop.
    fn is_open(&self) -> bool;

    /// The way for SQL to reach the writer, which takes over this hold.
    fn into_route(self) -> Result<Route>;
}

impl HeldInstanceExt for HeldInstance {
    fn is_open(&self) -> bool {
        self.writer.reports().borrow().phase == dormouse_writer::Phase::Open
    }

    fn into_route(self) -> Result<Route> {
        match self.writer.sql() {
            Some(endpoint) => Ok(Route::new(endpoint, self.hold)),
            None => Err(Error::new(
                ErrorCode::Unsupported,
                format!(
                    "the engine of {} does not take SQL this way; connect to the branch's URL",
                    self.target()
                ),
            )),
        }
    }
}
