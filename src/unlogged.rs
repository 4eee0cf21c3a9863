//! Making the head of a running branch whole before it is copied. PostgreSQL's unlogged tables are in no log.

use dormouse_core::postgres::{Opening, Reader, field};
use dormouse_core::sql::Route;
use dormouse_core::streams::{Pipe, StreamEndpoint};
use dormouse_store::{Branch, BranchExt, SettingsExt, StoreExt};
use tokio::io::AsyncWriteExt;

use crate::storage::Storage;
use crate::{Error, ErrorCode, Result};

const MAX_ANSWER_BYTES: usize = 64 << 10;
const READY_FOR_QUERY: u8 = b'Z';

/// Until it is dropped, the branch's head has the rows of its unlogged tables, and nobody writes those.
pub(crate) struct UnloggedHold {
    _stream: Reader<Box<dyn Pipe>>,
    _awake: Route<dyn StreamEndpoint>,
}

impl Storage {
    /// Whether a copy of the branch's head may first have to [hold](Self::hold_unlogged) it.
    pub fn needs_hold(&self, branch: &Branch) -> bool {
        branch.record().settings.has_unlogged_tables() && branch.record().lease.is_some()
    }

    /// Gives the branch as it is under the hold. Most branches need no hold, and get none.
    pub async fn hold_unlogged(&self, branch: Branch) -> Result<(Branch, Option<UnloggedHold>)> {
        let Some(writers) = self.writers.as_ref().filter(|_| self.needs_hold(&branch)) else {
            return Ok((branch, None));
        };
        if self.store.leases().live_writer(&branch).await?.is_none() {
            return Ok((branch, None));
        }
        let target = branch.target();
        let failed = |cause: &dyn std::fmt::Display| {
            Error::new(
                ErrorCode::Unavailable,
                format!("cannot copy the unlogged tables of {target}: {cause}"),
            )
        };
        let route = writers.wake_for_streams(target).await.map_err(|cause| failed(&cause))?;
        let mut stream = route.endpoint().open().await.map_err(|cause| failed(&cause))?;
        stream.write_all(&Opening::HoldUnlogged.encode()).await.map_err(|cause| failed(&cause))?;
        stream.flush().await.map_err(|cause| failed(&cause))?;
        let mut stream = Reader::new(stream);
        let answer = tokio::select! {
            biased;
            answer = stream.message(MAX_ANSWER_BYTES) => answer.map_err(|cause| failed(&cause))?,
            () = route.endpoint().ended() => return Err(failed(&"its writer has ended; try again")),
        };
        let (kind, body) = answer;
        if kind != READY_FOR_QUERY {
            return Err(failed(&String::from_utf8_lossy(field(&body, b'M').unwrap_or_default())));
        }
        let branch = self.store.find(target).await?;
        Ok((branch, Some(UnloggedHold { _stream: stream, _awake: route })))
    }
}
