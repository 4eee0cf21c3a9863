//! Byte streams between a client and a writer, for an engine that has a protocol of its own.

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::sql::Route;
use crate::{BranchRef, Result};

/// One connection.
pub trait Pipe: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Pipe for T {}

/// A writer that takes streams.
#[async_trait]
pub trait StreamEndpoint: Send + Sync + 'static {
    /// Opens a stream, which keeps nothing awake. After [`Stopped`](crate::ErrorCode::Stopped), try the next writer.
    async fn open(&self) -> Result<Box<dyn Pipe>>;

    /// Waits until a writer that may be too far gone to close its streams is known to have ended.
    async fn ended(&self) {
        std::future::pending().await
    }
}

/// As [`Waker`](crate::sql::Waker), for streams.
#[async_trait]
pub trait StreamWaker: Send + Sync + 'static {
    /// Wakes the branch if it is Cold, and holds it awake.
    async fn wake_for_streams(&self, target: &BranchRef) -> Result<Route<dyn StreamEndpoint>>;
}
