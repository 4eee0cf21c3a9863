//! The streams that begin no session, but ask the writer for one thing.

use dormouse_core::Result;
use dormouse_core::postgres::{Opening, frame};
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::Shared;

impl Shared {
    /// Returns once the server has sent its signal.
    pub(super) async fn cancel(&self, key: Vec<u8>) {
        if self.sessions.lock().contains_key(&key)
            && let Ok(mut server) = self.server.socket().await
            && server.write_all(&Opening::Cancel(key).encode()).await.is_ok()
        {
            let _ = server.read(&mut [0]).await;
        }
    }

    /// Ends the process of the session that has `key`. From now on it can only finish a commit that it has begun.
    pub(super) fn terminate(&self, key: &[u8]) {
        let is_known = self.sessions.lock().contains_key(key);
        if is_known && let Some(id) = key.first_chunk() {
            self.server.process.signal_child(u32::from_be_bytes(*id), Signal::TERM);
        }
    }

    pub(super) async fn hold_unlogged(&self, client: &mut DuplexStream) -> Result<()> {
        let _work = self.context.activity.work()?;
        let until_closed = async {
            if client.write_all(&frame(b'Z', &[b"I"])).await.is_ok() {
                let _ = client.read(&mut [0]).await;
            }
        };
        self.snapshots.with_unlogged_tables(until_closed).await
    }
}
