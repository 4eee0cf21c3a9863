//! From nothing to a worker that waits for its branch.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dormouse_link::Peers;
use dormouse_link::channel::Channel;
use dormouse_store::{Branch, Store};
use dormouse_wire::{BranchRef, Error, ErrorCode, Result, format_duration};
use dormouse_writer::Profile;
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::inventory::Inventory;
use crate::labels::{self, Purpose};
use crate::requests::PodId;
use crate::state::State;
use crate::template::Template;

/// How long a Pod may be unschedulable. Room is often made in a moment, as other Pods end.
const SCHEDULING_TIME: Duration = Duration::from_secs(3);
/// How long the watch has to show what is known to have happened.
const NEWS_TIME: Duration = Duration::from_secs(2);
/// The wait before a worker that does not listen yet is called again. It doubles up to the second value.
const REDIAL: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(100));

/// Deletes its Pod when it is dropped, unless that was [kept](Self::keep).
pub struct Unwanted {
    inventory: Arc<Inventory>,
    pub pod: PodId,
    is_kept: bool,
}

impl Unwanted {
    pub fn keep(mut self) -> PodId {
        self.is_kept = true;
        self.pod.clone()
    }
}

impl Drop for Unwanted {
    fn drop(&mut self) {
        if !self.is_kept {
            self.inventory.doom(&self.pod);
        }
    }
}

/// A worker that is ours, and has no branch yet.
pub struct Recruit {
    pub unwanted: Unwanted,
    pub channel: Channel,
}

#[derive(Default)]
pub struct Spares {
    ready: VecDeque<Recruit>,
    starting: usize,
}

pub struct Recruiter {
    pub inventory: Arc<Inventory>,
    pub template: Template,
    pub store: Store,
    pub peers: Peers,
    pub installation: String,
    /// How long a Pod has to come to run, and answer.
    pub patience: Duration,
    /// How many spares to keep, and of what size.
    pub spares_wanted: (usize, Profile),
    pub spares: Mutex<Spares>,
    /// The placeholders that are being made, so that a herd asks for each once.
    pub placing: Arc<Mutex<BTreeSet<String>>>,
}

impl Recruiter {
    /// A Pod for the branch's next writer. None if another launcher has it, or it ended with no fault.
    pub async fn writer(&self, branch: &Branch, profile: &Profile) -> Result<Option<Recruit>> {
        let is_free = |name: &String| self.inventory.get(name).is_none_or(|it| self.inventory.is_usable(&it));
        let name = labels::names(&self.installation, branch).find(is_free).expect("the names have no end");
        self.recruit(&name, Purpose::Writer(branch), profile).await
    }

    pub async fn candidate(&self, target: &BranchRef, profile: &Profile) -> Result<Recruit> {
        self.nameless(&labels::stem(target), Purpose::Candidate(target), profile).await
    }

    /// A spare that still runs, if those have this size.
    pub fn spare(&self, profile: &Profile) -> Option<Recruit> {
        let next = || self.spares.lock().ready.pop_front();
        let mut spares = std::iter::from_fn(|| (*profile == self.spares_wanted.1).then(next)?);
        spares.find_map(|spare| self.if_alive(spare))
    }

    pub fn if_alive(&self, mut recruit: Recruit) -> Option<Recruit> {
        let is_usable =
            self.inventory.get(&recruit.unwanted.pod.name).is_some_and(|it| self.inventory.is_usable(&it));
        // One that waits says nothing.
        (is_usable && recruit.channel.next::<()>().now_or_never().is_none()).then_some(recruit)
    }

    pub fn refill(self: &Arc<Self>) {
        let missing = {
            let mut spares = self.spares.lock();
            let missing = self.spares_wanted.0.saturating_sub(spares.ready.len() + spares.starting);
            spares.starting += missing;
            missing
        };
        for this in std::iter::repeat_n(self.clone(), missing) {
            self.inventory.run(async move {
                let spare = this.nameless("dormouse-spare", Purpose::Spare, &this.spares_wanted.1).await;
                let mut spares = this.spares.lock();
                spares.starting -= 1;
                spares
                    .ready
                    .extend(spare.inspect_err(|error| tracing::warn!(%error, "a spare Pod did not start")));
            });
        }
    }

    pub fn dismiss_spares(&self) {
        let dismissed = std::mem::take(&mut self.spares.lock().ready);
        drop(dismissed);
    }

    /// The error for a worker whose channel closed before it was ready.
    pub async fn died(&self, pod: &PodId) -> Error {
        let mut pods = self.inventory.pods.subscribe();
        let cause = || self.store.cause_of_end(&pod.uid);
        let _ = timeout(NEWS_TIME, pods.wait_for(|_| cause().is_some())).await;
        let cause = cause().unwrap_or_else(|| format!("the Pod {}", pod.name));
        Error::new(ErrorCode::Crashed, format!("a worker ended before it was ready ({cause})"))
    }

    async fn nameless(&self, stem: &str, purpose: Purpose<'_>, profile: &Profile) -> Result<Recruit> {
        let name = format!("{stem}-{}", self.store.env().id());
        let lost = || {
            Error::new(ErrorCode::Unavailable, format!("the Pod {name} was deleted as it started; try again"))
        };
        self.recruit(&name, purpose, profile).await?.ok_or_else(lost)
    }

    /// Makes the Pod unless it exists, waits until it runs, and takes its worker.
    async fn recruit(&self, name: &str, purpose: Purpose<'_>, profile: &Profile) -> Result<Option<Recruit>> {
        let (deadline, mut hindrance) =
            (Instant::now() + self.patience, "the API server has not answered".to_owned());
        let recruited = async {
            let Some(unwanted) = self.make(name, purpose, profile, &mut hindrance).await? else {
                return Ok(None);
            };
            let Some(mut channel) = self.enlist(&unwanted.pod, profile, &mut hindrance).await? else {
                unwanted.keep();
                return Ok(None);
            };
            match channel.until_started().await {
                Some(started) => started.map(|()| Some(Recruit { unwanted, channel })),
                None => Err(self.died(&unwanted.pod).await),
            }
        };
        timeout_at(deadline, recruited).await.unwrap_or_else(|_| {
            let limit = format_duration(self.patience);
            let message = format!("the Pod {name} did not start in {limit} ({hindrance}); if it is only slow, raise warm_deadline");
            Err(Error::new(ErrorCode::WarmTimeout, message))
        })
    }

    /// None if one of that name was there, and has gone.
    async fn make(
        &self,
        name: &str,
        purpose: Purpose<'_>,
        profile: &Profile,
        hindrance: &mut String,
    ) -> Result<Option<Unwanted>> {
        let (inventory, mut pod) = (self.inventory.clone(), self.inventory.get(name).map(|entry| entry.id));
        if pod.is_none() {
            let wanted = self.template.pod(name, purpose, profile);
            pod = inventory.requests.create(&wanted, |cause| *hindrance = cause).await?;
        }
        if pod.is_none() {
            let mut pods = inventory.pods.subscribe();
            let _ = timeout(NEWS_TIME, pods.wait_for(|pods| pods.contains_key(name))).await;
            pod = inventory.get(name).map(|entry| entry.id);
        }
        Ok(pod.map(|pod| Unwanted { inventory, pod, is_kept: false }))
    }

    /// A wake gives up on its Pod sooner than a node autoscaler looks, so this leaves one like it that waits.
    fn ask_for_node(&self, profile: &Profile) {
        let name = labels::placeholder(&self.installation, &profile.name);
        if self.inventory.get(&name).is_some() || !self.placing.lock().insert(name.clone()) {
            return;
        }
        let pod = self.template.pod(&name, Purpose::Placeholder, profile);
        let (inventory, placing) = (self.inventory.clone(), self.placing.clone());
        self.inventory.run(async move {
            if let Err(error) = inventory.requests.create(&pod, drop).await {
                tracing::warn!(%error, "cannot leave a Pod for a node autoscaler to see");
            }
            sleep(NEWS_TIME).await;
            placing.lock().remove(&name);
        });
    }

    /// Follows the Pod until its worker answers. None if another launcher has that, or the Pod is being deleted.
    async fn enlist(
        &self,
        pod: &PodId,
        profile: &Profile,
        hindrance: &mut String,
    ) -> Result<Option<Channel>> {
        let (mut pods, mut was_seen, mut pause) = (self.inventory.pods.subscribe(), false, REDIAL.0);
        let fail = |what: &str, reason: &str| {
            Err(Error::new(ErrorCode::Unavailable, format!("the Pod {} cannot {what}: {reason}", pod.name)))
        };
        *hindrance = "the watch has not shown it".into();
        loop {
            let entry = pods.borrow_and_update().get(&pod.name).filter(|entry| entry.id == *pod).cloned();
            let mut wait = self.patience;
            match entry.as_ref().map(|entry| (&entry.state, entry)) {
                Some((State::Ended { .. }, entry)) if !entry.is_leaving => return Err(self.died(pod).await),
                None if self.store.cause_of_end(&pod.uid).is_some() => return Err(self.died(pod).await),
                Some((_, entry)) if entry.is_leaving => return Ok(None),
                None if was_seen => return Ok(None),
                None | Some((State::Ended { .. }, _)) => {}
                Some((State::Stuck(reason), _)) => return fail("start", reason),
                Some((State::Unschedulable(reason), entry)) => {
                    self.ask_for_node(profile);
                    wait = SCHEDULING_TIME.saturating_sub(entry.since.elapsed());
                    if wait.is_zero() {
                        return fail("be scheduled", reason);
                    }
                    hindrance.clone_from(reason);
                }
                Some((State::Starting(reason), _)) => hindrance.clone_from(reason),
                Some((State::Running(endpoint), _)) => {
                    match self.peers.enlist(endpoint, &pod.uid).await {
                        Ok(channel) => return Ok(channel),
                        Err(cause) => {
                            *hindrance = format!("it runs, but cannot be reached at {endpoint}: {cause}")
                        }
                    }
                    sleep(pause).await;
                    (wait, pause) = (Duration::ZERO, (pause * 2).min(REDIAL.1));
                }
            }
            was_seen |= entry.is_some();
            let _ = timeout(wait, pods.changed()).await;
        }
    }
}
