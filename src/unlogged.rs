//! Making the head of a running branch whole before it is copied. PostgreSQL's unlogged tables are in no log.

use dormouse_store::Branch;
use dormouse_wire::postgres::{Opening, Reader, field};
use dormouse_wire::sql::Route;
use dormouse_wire::streams::{Pipe, StreamEndpoint};
use tokio::io::AsyncWriteExt;

use crate::catalog::Catalog;
use crate::{Error, ErrorCode, Result};

const MAX_ANSWER_BYTES: usize = 64 << 10;

/// Until it is dropped, the branch's head has the rows of its unlogged tables, and nobody writes those.
pub(crate) struct Hold {
    _stream: Reader<Box<dyn Pipe>>,
    _awake: Route<dyn StreamEndpoint>,
}

impl Catalog {
    /// Whether a copy of the branch's head must first [hold](Self::hold_unlogged) it.
    pub fn needs_hold(&self, branch: &Branch) -> bool {
        branch.record().settings.has_unlogged_tables && self.store.live_writer(branch).is_some()
    }

    /// Gives the branch as it then is. For most branches this does nothing.
    pub async fn hold_unlogged(&self, branch: Branch) -> Result<(Branch, Option<Hold>)> {
        let Some(writers) = self.writers.as_ref().filter(|_| self.needs_hold(&branch)) else {
            return Ok((branch, None));
        };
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
        match answer {
            (b'Z', _) => Ok((self.store.find(target).await?, Some(Hold { _stream: stream, _awake: route }))),
            (_, error) => Err(failed(&String::from_utf8_lossy(field(&error, b'M').unwrap_or_default()))),
        }
    }
}
