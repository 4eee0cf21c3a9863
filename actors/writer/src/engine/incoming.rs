//! A branch that a handoff is about to bring to this host.

use dormouse_core::{BranchRef, Result};
use dormouse_store::{At, Branch, BranchExt, Snapshot, Store, StoreExt, TimelineId};

/// A branch that a handoff is about to bring to this host. Its present writer still serves.
#[derive(Debug)]
pub struct Incoming {
    pub(crate) store: Store,
    pub(crate) branch: Branch,
}

impl Incoming {
    /// Its name.
    pub fn target(&self) -> &BranchRef {
        self.branch.target()
    }

    /// The history that the next writer will extend.
    pub fn timeline(&self) -> TimelineId {
        self.branch.record().timeline
    }

    /// Its blocks as they are now. The next writer will have later commits too.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        Ok(self.store.catalog().read(self.branch.clone(), At::Head).await?)
    }
}
