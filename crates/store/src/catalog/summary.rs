//! What a listing says about a branch.

use dormouse_core::{Lsn, Timestamp, boxed};

use crate::catalog::Catalog;
use crate::io::paths;
use crate::record::{Branch, BranchExt, MAX_RACES, UsageCounters};
use crate::timeline::History;
use crate::{Error, Result};

/// A branch, how far it has got, and how far it has moved from its parent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// Its record.
    pub branch: Branch,
    /// Whether a writer serves it, as far as the store shows.
    pub has_writer: bool,
    /// What it has used, as of its writer's last heartbeat.
    pub usage: UsageCounters,
    /// Its last durable commit.
    pub head_lsn: Lsn,
    /// The stored bytes that it reads and that were written under its own name, history included.
    pub private_bytes: u64,
    /// The stored bytes that it reads and that other branches wrote.
    pub shared_bytes: u64,
    /// When it first wrote something of its own.
    pub first_write: Option<Timestamp>,
}

impl Catalog {
    /// Describes a branch. One that is clean needs no request; for another, the end of its log is read.
    #[boxed]
    pub async fn summarize(&self, mut branch: Branch) -> Result<Summary> {
        for _ in 0..MAX_RACES {
            let (present, writer, reported) = tokio::join!(
                self.timelines.present(&branch),
                self.leases.live_writer(&branch),
                self.records.with_host_report(branch.record())
            );
            let Some(History { layers, head, first_write, .. }) =
                self.unless_stale(&mut branch, present).await?
            else {
                continue;
            };
            // A log that GC has been at looks merely shorter, so its floor must still be where it was.
            if !branch.record().clean {
                let target = branch.target();
                let floor = |it: &Branch| (it.record().timeline, it.record().manifest.floor);
                let fresh = Branch::of(target, self.records.load(paths::branch(target)).await?);
                let fresh = fresh.ok_or_else(|| Error::NoBranch(target.clone()))?;
                if floor(&fresh) != floor(&branch) {
                    branch = fresh;
                    continue;
                }
            }
            let bytes = |own: bool| {
                layers
                    .iter()
                    .filter(|layer| (layer.extent.home.branch == branch.target().branch) == own)
                    .map(|layer| layer.size)
                    .sum()
            };
            return Ok(Summary {
                has_writer: writer?.is_some(),
                usage: reported?.usage,
                head_lsn: head.lsn,
                private_bytes: bytes(true),
                shared_bytes: bytes(false),
                first_write,
                branch,
            });
        }
        Err(Error::Contended(branch.stored.key.to_string()))
    }
}
