//! A share of tokio's blocking threads.
//!
//! Without a bound, a disk that stalls takes every one, and SQLite has none left. Nor would the pool shrink
//! afterwards: under steady load each of its threads gets a turn before it has idled long enough to end.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::task::JoinError;

use crate::Result;

/// Runs a bounded number of blocking calls at once. Clones share the bound.
#[derive(Clone, Debug)]
pub(crate) struct Threads(Arc<Semaphore>);

impl Threads {
    pub fn new(count: usize) -> Self {
        Self(Arc::new(Semaphore::new(count)))
    }

    /// Waits for its turn, and runs `work`. Once that has begun, dropping the future does not stop it.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let turn = self.0.clone().acquire_owned().await;
        tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work()
        })
        .await
    }
}
