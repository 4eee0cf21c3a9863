//! Reading a branch with no lease, whether or not a writer has it.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::boxed;

use crate::catalog::Catalog;
use crate::io::{Home, TimelineId};
use crate::record::{Branch, BranchExt, MAX_RACES};
use crate::timeline::{At, Claimant, GcGuard, PinName, ReaderPin, Snapshot, View};
use crate::{Error, Result};

/// How long a reader's pin keeps what it reads, if the reader does not remove it sooner.
const READER_TTL: Duration = Duration::from_secs(24 * 3600);

impl Catalog {
    /// One state of a branch. This wakes nothing, and commits, resets and GC do not disturb it for 24 hours.
    pub async fn read(&self, branch: Branch, at: At) -> Result<Snapshot> {
        Ok(self.read_with_timeline(branch, at).await?.0)
    }

    /// The same, with the timeline that the state is of.
    #[boxed]
    pub async fn read_with_timeline(&self, mut branch: Branch, at: At) -> Result<(Snapshot, TimelineId)> {
        let target = branch.target().clone();
        let expires = self.env.now().plus(READER_TTL);
        self.schedule.add(&target, expires.round_up(READER_TTL / 24)).await?;
        for attempt in 0..MAX_RACES {
            let claimant = Claimant::Reader(expires, self.env.id());
            let pin_under = |timeline| ReaderPin {
                key: PinName {
                    under: Home { branch: target.branch.clone(), timeline },
                    claimant: claimant.clone(),
                }
                .key(&target.db),
                timelines: self.timelines.clone(),
                runtime: tokio::runtime::Handle::current(),
                target: target.clone(),
            };
            let present = branch.record().timeline;
            let Some(state) = self.pin_state(&mut branch, at, claimant.clone(), None, attempt).await? else {
                drop(pin_under(present));
                self.pause_before_retry(attempt).await;
                continue;
            };
            let pin = pin_under(state.history.timeline);
            let view = View {
                table: Arc::default(),
                layers: self.timelines.open_layers(&target.db, &state.layers()).await?,
                gc_guard: GcGuard::Pin { _pin: pin },
            };
            return Ok((Snapshot { view: Arc::new(view), lsn: state.lsn }, state.history.timeline));
        }
        Err(Error::Contended(branch.stored.key.to_string()))
    }
}
