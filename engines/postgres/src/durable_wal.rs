//! Waiting until the store has the WAL that a server has written.

use std::io;
use std::sync::Arc;

use dormouse_wire::Result;
use tokio::sync::{Mutex, watch};

use crate::client::{self, Connection};
use crate::server::Server;

pub(crate) struct DurableWal {
    server: Arc<Server>,
    durable: watch::Receiver<u64>,
    /// The stream's own position lags, so the server is asked on this.
    side: Mutex<Option<Connection>>,
}

impl DurableWal {
    pub fn new(server: Arc<Server>, durable: watch::Receiver<u64>) -> Self {
        Self { server, durable, side: Mutex::default() }
    }

    /// The end of the WAL that the store has.
    pub fn end(&self) -> watch::Receiver<u64> {
        self.durable.clone()
    }

    /// Waits until the store has all the WAL that the server had flushed before this call.
    pub async fn settle(&self) -> Result<()> {
        let flushed = self.flushed().await?;
        let mut durable = self.durable.clone();
        let settled = durable.wait_for(|durable| *durable >= flushed).await.map(drop);
        settled.map_err(|_| client::lost(io::Error::other("the standby has ended")))
    }

    async fn flushed(&self) -> Result<u64> {
        let mut side = self.side.lock().await;
        // Taken out, so that a call which is dropped leaves no answer for the next to read.
        let mut connection = match side.take() {
            Some(connection) => connection,
            None => self.server.replicate().await?,
        };
        let answer = connection.query("IDENTIFY_SYSTEM").await?;
        *side = Some(connection);
        let position = || {
            let (high, low) = answer.rows.first()?.get(2)?.as_ref()?.split_once('/')?;
            Some(u64::from_str_radix(high, 16).ok()? << 32 | u64::from_str_radix(low, 16).ok()?)
        };
        position().ok_or_else(|| client::lost(io::Error::other("it gave no position")))
    }
}
