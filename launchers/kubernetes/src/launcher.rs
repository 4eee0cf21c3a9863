//! Gives recruits their branches, and keeps track of which Pod runs which.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_control::{Candidate, LaunchError, Launcher, RemoteWriter, Worker, WriterHandle};
use dormouse_link::channel::{Assignment, Notice};
use dormouse_link::{Ending, Peers, Remote};
use dormouse_store::{Branch, Store};
use dormouse_wire::{BranchRef, Error, ErrorCode, Result};
use dormouse_writer::{Profile, Profiles, Progress, WriterOptions};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::Options;
use crate::inventory::{Entry, Inventory, Listing};
use crate::labels::Purpose;
use crate::recruit::{Recruit, Recruiter};
use crate::requests::{PodId, Requests, describe, refusal};
use crate::state::State;
use crate::template::Template;

/// How long a controller that starts waits for the API server. It then finds running writers through the store.
const START_TIME: Duration = Duration::from_secs(5);
/// How long a worker has to answer one that starts, and to show that it has its assignment.
const ANSWER_TIME: Duration = Duration::from_secs(2);
/// How long a reclaim waits for the store.
const RECLAIM_TIME: Duration = Duration::from_secs(1);
/// How often in a row a Pod or the lease may go to another launcher before the record shows a winner.
const RACES: u32 = 8;

/// The [`Launcher`] that runs each writer in a Pod. Dropping it leaves those running.
pub struct PodLauncher {
    recruiter: Arc<Recruiter>,
    inventory: Arc<Inventory>,
    store: Store,
    profiles: Profiles,
    running: Mutex<BTreeMap<BranchRef, (PodId, Arc<Remote>)>>,
}

impl PodLauncher {
    /// Starts to watch, and to keep `spares` Pods waiting. It fails if the API server refuses either. A Pod that has not
    /// started shortly before `warm_deadline` is given up, with Kubernetes's reason.
    pub async fn new(
        options: Options,
        writers: &WriterOptions,
        peers: Peers,
        (spares, warm_deadline): (usize, Duration),
    ) -> Result<Self> {
        let (store, profiles) = (writers.store.clone(), writers.profiles.clone());
        let installation = store.identity().await?.id.clone();
        let template =
            Template::new(&options, (&installation, store.holder()), writers.timing.drain_deadline())?;
        let requests = Requests::connect(options.namespace.as_deref(), store.env().clone()).await?;
        let inventory =
            Inventory::spawn(requests, store.clone(), &installation, warm_deadline.saturating_mul(2));
        let recruiter = Arc::new(Recruiter {
            inventory: inventory.clone(),
            store: store.clone(),
            placing: Arc::default(),
            patience: warm_deadline - warm_deadline / 10,
            spares_wanted: (spares, profiles.of(&Default::default()).clone()),
            spares: Mutex::default(),
            template,
            peers,
            installation,
        });
        let this = Self { recruiter, inventory, store, profiles, running: Mutex::default() };
        timeout(START_TIME, this.check()).await.unwrap_or_else(|_| {
            tracing::warn!("the API server does not answer, so no branch can wake until it does");
            Ok(())
        })?;
        this.recruiter.refill();
        Ok(this)
    }

    /// Waits for the first list, and fails for what only an operator can mend.
    async fn check(&self) -> Result<()> {
        let mut listing = self.inventory.listing.subscribe();
        if let Ok(Listing::Forbidden(cause)) = listing.wait_for(|it| *it != Listing::Pending).await.as_deref()
        {
            let cure = "let this account create, list, watch, patch and delete Pods";
            return Err(Error::invalid(format!("Kubernetes refused to list Pods: {cause}; {cure}")));
        }
        let pod =
            self.recruiter.template.pod("dormouse-trial", Purpose::Spare, &self.recruiter.spares_wanted.1);
        match self.inventory.requests.rehearse(&pod).await {
            // A quota may be full of this installation's own Pods.
            Err(error)
                if refusal(&error).is_some_and(|code| code != 409)
                    && !describe(&error).contains("exceeded quota") =>
            {
                let cause = describe(&error);
                Err(Error::invalid(format!(
                    "Kubernetes refused a writer's Pod: {cause}; check pod_template, and this account's role"
                )))
            }
            _ => Ok(()),
        }
    }

    /// None if another launcher got the Pod or the lease, or the Pod was lost before it began.
    async fn try_launch(
        &self,
        branch: &Branch,
        candidate: Option<Recruit>,
        progress: &Progress,
    ) -> Result<Option<Arc<dyn WriterHandle>>> {
        let (recruiter, target, began) = (&self.recruiter, branch.target(), Instant::now());
        let profile = self.profiles.of(&branch.record().settings.tuning);
        let waiting = candidate.and_then(|it| recruiter.if_alive(it)).or_else(|| recruiter.spare(profile));
        recruiter.refill();
        let is_unmarked = waiting.is_some();
        let recruit = if is_unmarked { waiting } else { recruiter.writer(branch, profile).await? };
        let Some(Recruit { unwanted, mut channel }) = recruit else { return Ok(None) };
        let pod_start = began.elapsed();

        channel.send(&Assignment::write(branch)).await;
        if is_unmarked {
            // No client waits for this, so a spare is of use while the API server is down.
            let (requests, pod, marks) =
                (self.inventory.requests.clone(), unwanted.pod.clone(), Purpose::Writer(branch).marks());
            self.inventory.run(async move { requests.mark(&pod, marks).await });
        }
        // Its node may have been lost while it waited. If it runs after all, the lease decides.
        let Ok(Some(Notice::Progress)) = timeout(ANSWER_TIME, channel.next()).await else { return Ok(None) };
        progress.report();
        let Some(outcome) = channel.until_ready(progress).await else {
            return Err(recruiter.died(&unwanted.pod).await);
        };
        let Some(serving) = outcome? else { return Ok(None) };
        // From here on others may use it, and if nobody does it stops by itself.
        let (pod, store) = (unwanted.keep(), self.store.clone());
        self.inventory.run(async move { channel.until_closed(&store).await });
        let Some(remote) = recruiter.peers.supervise(target, &serving.endpoint).await? else {
            return Ok(None);
        };
        self.running.lock().insert(target.clone(), (pod, remote.clone()));
        Ok(Some(RemoteWriter::launched(remote, pod_start + serving.engine_start, serving.cache_warm)))
    }

    /// The Pods that run as writers, with their branches and endpoints.
    fn writers(&self) -> Vec<(PodId, BranchRef, String)> {
        let writer = |entry: &Entry| match &entry.state {
            State::Running(endpoint) if !entry.is_leaving => {
                Some((entry.id.clone(), entry.target.clone()?, endpoint.clone()))
            }
            _ => None,
        };
        self.inventory.pods.borrow().values().filter_map(writer).collect()
    }
}

#[async_trait]
impl Launcher for PodLauncher {
    async fn launch(
        &self,
        target: &BranchRef,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        self.promote(target, Candidate::new(()), progress).await
    }

    /// It takes no spare, which may be of an earlier image.
    async fn prepare(&self, target: &BranchRef, profile: &Profile) -> Result<Candidate> {
        let mut recruit = self.recruiter.candidate(target, profile).await?;
        recruit.channel.send(&Assignment::rehearse(target, &profile.name)).await;
        match recruit.channel.until_warmed().await {
            Some(warmed) => warmed.map(|()| Candidate::new(recruit)),
            None => Err(self.recruiter.died(&recruit.unwanted.pod).await),
        }
    }

    async fn promote(
        &self,
        target: &BranchRef,
        candidate: Candidate,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        let mut candidate = candidate.into_inner::<Recruit>();
        // A record that is only recalled may be stale, and a Pod is too dear to spend on that.
        let mut recalled = self.store.recall(target).filter(|_| candidate.is_some());
        for race in 0..RACES {
            let branch = match recalled.take() {
                Some(branch) => branch,
                None => self.store.free_record(target).await?,
            };
            if let Some(writer) = self.try_launch(&branch, candidate.take(), &progress).await? {
                return Ok(writer);
            }
            self.store.env().back_off(race).await;
        }
        Err(Error::new(ErrorCode::Unavailable, format!("no Pod has come to serve {target}; try again"))
            .into())
    }

    fn replace_spares(&self) {
        self.recruiter.dismiss_spares();
        self.recruiter.refill();
    }

    async fn list(&self) -> Result<Vec<Arc<dyn WriterHandle>>> {
        let named = |(pod, target, endpoint): (PodId, _, _)| (pod.clone(), target, endpoint, pod.uid);
        let found = self
            .recruiter
            .peers
            .roll_call(self.writers().into_iter().map(named).collect(), ANSWER_TIME)
            .await;
        let mut running = self.running.lock();
        running.extend(found);
        Ok(running.values().map(|(_, remote)| RemoteWriter::found(remote.clone())).collect())
    }

    async fn reclaim(&self, target: &BranchRef) {
        let Some((pod, remote)) = self.running.lock().remove(target) else { return };
        // One that reported its end exits, and is removed then.
        if !matches!(remote.ending(), Some(Ending::Reported | Ending::LeftRunning)) {
            self.inventory.doom(&pod);
            let _ = timeout(RECLAIM_TIME, self.store.free_record(target)).await;
        }
    }

    async fn workers(&self) -> Result<Vec<Worker>> {
        Ok(self.writers().into_iter().map(|(pod, target, _)| Worker::new(target, pod.uid)).collect())
    }

    async fn remove(&self, worker: &Worker) {
        self.writers()
            .iter()
            .filter(|(pod, ..)| pod.uid == worker.holder)
            .for_each(|(pod, ..)| self.inventory.doom(pod));
    }
}

impl Drop for PodLauncher {
    /// Spares exit once their channels close.
    fn drop(&mut self) {
        self.inventory.close();
        self.recruiter.dismiss_spares();
    }
}

impl fmt::Debug for PodLauncher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PodLauncher")
            .field("installation", &self.recruiter.installation)
            .finish_non_exhaustive()
    }
}
