//! Making a branch.

use dormouse_core::{BranchName, BranchRef, Error as Refusal};

use crate::catalog::{Catalog, Initial, NoHooks};
use crate::io::{Home, paths};
use crate::record::{Branch, BranchExt, BranchRecord, MAX_RACES, Parent, Point, UsageCounters};
use crate::timeline::{At, Claimant};
use crate::{Error, Result};

impl Catalog {
    /// Makes a branch of `parent`. It copies no data, takes no lease and wakes nothing.
    ///
    /// `allow` may refuse the parent. If its settings have an expiry, a sweep removes the branch then.
    pub async fn create_branch(
        &self,
        parent: &BranchRef,
        name: &BranchName,
        at: At,
        initial: Initial<'_>,
        allow: impl Fn(&Branch) -> Result<(), Refusal>,
    ) -> Result<Branch> {
        let target = parent.sibling(name.clone());
        let (mut parent, mut old) =
            tokio::try_join!(self.find(parent), self.records.load::<BranchRecord>(paths::branch(&target)))?;
        let mut tried = Vec::new();
        let mut may_have_landed = false;
        for attempt in 0..MAX_RACES {
            allow(&parent)?;
            if let Some(taken) = Branch::of(&target, old.clone()) {
                match taken.record() {
                    record if tried.contains(&record.id) => return Ok(taken),
                    record if record.deleting && !name.is_main() => {
                        self.finish_deleting(taken, &NoHooks).await?
                    }
                    record if record.database != parent.record().database && !name.is_main() => {
                        self.delete_if_orphaned(taken).await?
                    }
                    _ => return Err(Error::AlreadyExists(target.to_string())),
                }
                (parent, old) =
                    tokio::try_join!(self.find(parent.target()), self.records.load(paths::branch(&target)))?;
                continue;
            }
            if may_have_landed {
                return Err(Error::overtaken_create(&target));
            }
            let now = self.env.now();
            let timeline = self.new_timeline(&old);
            let settings = initial.settings_of(&target, Some(&parent.record().settings))?;
            // The timer finds the pin if we crash, and then the branch when it expires.
            let timer = self
                .schedule
                .add(&target, self.schedule.soon().min(settings.expires_at.unwrap_or(self.schedule.soon())));
            let claimant = Claimant::Timeline(Home { branch: name.clone(), timeline });
            let is_new = self.records.refuse_if_lost(&target, old.revision);
            let (Some(state), (), ()) =
                tokio::try_join!(self.pin_state(&mut parent, at, claimant, None, attempt), timer, is_new)?
            else {
                self.pause_before_retry(attempt).await;
                continue;
            };
            let source = parent.record();
            let record = BranchRecord {
                parent: Some(Parent {
                    branch: parent.target().branch.clone(),
                    id: source.id,
                    lsn: state.lsn,
                    start: timeline,
                }),
                spelling: Some(initial.spelling_of(&target)),
                settings: settings.clone(),
                usage: UsageCounters::starting(state.lsn),
                manifest: state.manifest(Point { lsn: state.lsn, time: now }),
                source: Some(Home {
                    branch: parent.target().branch.clone(),
                    timeline: state.history.timeline,
                }),
                ..BranchRecord::new(source.database, self.env.id(), &source.engine, timeline, now)
            };
            tried.push(record.id);
            old = self
                .schedule
                .with_prewarm_timers(&target, &settings, self.records.swap(&old, Some(record)))
                .await?
                .latest();
            may_have_landed = old.revision > timeline.born;
        }
        Err(Error::Contended(paths::branch(parent.target()).to_string()))
    }
}
