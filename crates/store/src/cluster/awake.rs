//! Marks that say which branches may be awake, so that a reconciler need not read every record.
//!
//! A writer leaves one beside its first heartbeat, and removes it beside a clean release. A mark proves
//! nothing: the record decides.

use dormouse_core::{BranchRef, Id, boxed};
use object_store::path::Path;

use crate::Result;
use crate::cluster::Cluster;
use crate::io::paths;
use crate::record::{Branch, BranchExt, Unknown, envelope};

/// One writer's mark: `awake/{db}.{branch}.{id}`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AwakeMark {
    target: BranchRef,
    /// So that removing one writer's mark cannot remove the next one's.
    id: Id,
}

impl AwakeMark {
    /// The branch.
    pub fn target(&self) -> &BranchRef {
        &self.target
    }

    fn key(&self) -> Path {
        paths::awake().join(format!("{}.{}.{}", self.target.db, self.target.branch, self.id))
    }

    fn parse(key: &Path) -> Option<Self> {
        let [db, branch, id] = key.filename()?.split('.').collect::<Vec<_>>()[..] else { return None };
        let mark = Self { target: BranchRef::new(db, branch).ok()?, id: id.parse().ok()? };
        (mark.key() == *key).then_some(mark)
    }
}

impl Cluster {
    /// A mark that no other writer has. It is not stored yet.
    pub fn new_mark(&self, target: &BranchRef) -> AwakeMark {
        AwakeMark { target: target.clone(), id: self.env.id() }
    }

    /// Stores a mark.
    pub async fn mark(&self, mark: &AwakeMark) -> Result<()> {
        self.objects.put_unique(&mark.key(), envelope::encode_once(&Unknown::new())).await
    }

    /// Removes a mark.
    pub async fn unmark(&self, mark: &AwakeMark) -> Result<()> {
        self.objects.delete(&[mark.key()]).await
    }

    /// Every mark, in order. With few branches awake this is one request, however many exist.
    pub async fn marks(&self) -> Result<Vec<AwakeMark>> {
        let listed = self.objects.list(&paths::awake()).await?;
        Ok(listed.iter().filter_map(|object| AwakeMark::parse(&object.location)).collect())
    }

    /// Tidies up after a writer that left its mark behind: clears its lease, has a sweep flush its log, and
    /// removes the mark.
    #[boxed]
    pub async fn remove_stale_mark(&self, mark: &AwakeMark, branch: Option<Branch>) -> Result<()> {
        if let Some(branch) = branch.filter(|branch| !branch.record().clean) {
            self.schedule.add(&mark.target, self.schedule.soon()).await?;
            let after = self.leases.clear_lapsed(branch).await?;
            if after.is_some_and(|branch| branch.record().lease.is_some()) {
                return Ok(());
            }
        }
        self.unmark(mark).await
    }
}
