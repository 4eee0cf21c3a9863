//! Waiting until the store has the WAL that a server has written.

use std::io;
use std::sync::Arc;

use dormouse_core::Result;
use tokio::sync::{Mutex, watch};

use crate::client::{self, Connection};
use crate::durability::intake::Haste;
use crate::server::Server;

pub(crate) struct DurableWal {
    server: Arc<Server>,
    durable: watch::Receiver<u64>,
    pub haste: Haste,
    /// A connection on which to ask the server for its position, since the standby's own position lags.
    position_connection: Mutex<Option<Connection>>,
}

impl DurableWal {
    pub fn new(server: Arc<Server>, durable: watch::Receiver<u64>, haste: Haste) -> Self {
        Self { server, durable, haste, position_connection: Mutex::default() }
    }

    /// The end of the WAL that the store has.
    pub fn end(&self) -> watch::Receiver<u64> {
        self.durable.clone()
    }

    /// Waits until the store has all the WAL that the server had flushed before this call. Unless haste is demanded, that can
    /// last as long as a large transaction.
    pub async fn wait_until_durable(&self) -> Result<()> {
        let flushed = self.flushed().await?;
        let mut durable = self.durable.clone();
        let reached = durable.wait_for(|durable| *durable >= flushed).await.map(drop);
        reached.map_err(|_| client::lost(io::Error::other("the standby has ended")))
    }

    async fn flushed(&self) -> Result<u64> {
        let mut position_connection = self.position_connection.lock().await;
        // Taken out, so that a call which is dropped leaves no answer for the next to read.
        let mut connection = match position_connection.take() {
            Some(connection) => connection,
            None => self.server.replicate().await?,
        };
        let answer = connection.query("IDENTIFY_SYSTEM").await?;
        *position_connection = Some(connection);
        let position = || {
            let (high, low) = answer.rows.first()?.get(2)?.as_ref()?.split_once('/')?;
            Some(u64::from_str_radix(high, 16).ok()? << 32 | u64::from_str_radix(low, 16).ok()?)
        };
        position().ok_or_else(|| client::lost(io::Error::other("it gave no position")))
    }
}
