//! What a host runs in each new writer, before any client is served.

use std::fmt;
use std::sync::Arc;

use dormouse_core::{Error, ErrorCode, Result};
use futures::future::BoxFuture;

use crate::engine::{EngineContext, RunningEngine};

/// Any error of a host's.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

type Hook =
    dyn Fn(EngineContext, Arc<dyn RunningEngine>) -> BoxFuture<'static, Result<(), BoxError>> + Send + Sync;

/// Runs under the lease, once the engine has started. Its failure fails the wake.
#[derive(Clone)]
pub struct WakeHook(pub Arc<Hook>);

impl WakeHook {
    pub(super) async fn run(&self, context: EngineContext, engine: Arc<dyn RunningEngine>) -> Result<()> {
        let target = context.target.clone();
        // Always this code, since callers act on others: they would take the hook's `NotFound` for the branch's.
        let failed =
            |cause| Error::new(ErrorCode::Crashed, format!("the wake hook of {target} failed: {cause}"));
        (self.0)(context, engine).await.map_err(failed)
    }
}

impl fmt::Debug for WakeHook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("WakeHook")
    }
}
