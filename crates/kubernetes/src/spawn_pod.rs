//! Makes a Pod, and follows it until its worker waits for a branch.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_control::Launcher;
use dormouse_core::{Error, ErrorCode, Result, format_duration};
use dormouse_link::{Channel, Peers};
use dormouse_store::{Branch, Store, StoreExt};
use dormouse_workers::{
    Assignment, IdleWorker, KillOnDrop, LauncherOptions, ListedWorker, Purpose, Spawner, WorkerHandle,
    WorkerLauncher,
};
use dormouse_writer::Profile;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::handle::{PodHandle, WATCH_LAG};
use crate::inventory::{Entry, Inventory, Listing};
use crate::labels::{self, Role};
use crate::options::Options;
use crate::requests::{Requests, describe, refusal};
use crate::state::State;
use crate::template::Template;

/// How long a controller that starts waits for the API server. It then finds running writers through the store.
const START_TIME: Duration = Duration::from_secs(5);
/// How long a Pod may be unschedulable. Room is often made in a moment, as other Pods end.
const SCHEDULING_TIME: Duration = Duration::from_secs(3);
/// The wait before a worker that does not listen yet is called again. It doubles up to [`LONGEST_REDIAL`].
const FIRST_REDIAL: Duration = Duration::from_millis(5);
const LONGEST_REDIAL: Duration = Duration::from_millis(100);

/// The launcher that runs each writer in a Pod. Dropping it leaves those Pods running.
///
/// It fails if the API server refuses to list or to make Pods. A Pod that has not started shortly before
/// `warm_deadline` is given up, with Kubernetes's reason. A Pod's grace period allows for `drain_deadline`.
pub async fn pod_launcher(
    pods: Options,
    launcher: LauncherOptions,
    warm_deadline: Duration,
    drain_deadline: Duration,
) -> Result<impl Launcher> {
    let store = launcher.store.clone();
    let installation = store.cluster().identity().await?.id.clone();
    let template = Template::new(&pods, &installation, store.leases().holder(), drain_deadline)?;
    let requests = Requests::connect(pods.namespace.as_deref(), store.env().clone()).await?;
    let spawner = PodSpawner {
        inventory: Inventory::spawn(requests, store.clone(), &installation, warm_deadline.saturating_mul(2)),
        peers: launcher.peers.clone(),
        start_timeout: warm_deadline - warm_deadline / 10,
        pending_placeholders: Arc::default(),
        template,
        store,
        installation,
    };
    let default_profile = launcher.profiles.of(&Default::default());
    match timeout(START_TIME, spawner.check(default_profile)).await {
        Ok(checked) => checked?,
        Err(_) => tracing::warn!("the API server does not answer, so no branch can wake until it does"),
    }
    Ok(WorkerLauncher::new(spawner, launcher))
}

struct PodSpawner {
    inventory: Arc<Inventory>,
    template: Template,
    store: Store,
    peers: Peers,
    installation: String,
    /// How long a Pod has to come to run, and answer.
    start_timeout: Duration,
    /// The placeholders that are being made, so that a herd of wakes asks for each once.
    pending_placeholders: Arc<Mutex<BTreeSet<String>>>,
}

#[async_trait]
impl Spawner for PodSpawner {
    type Worker = PodHandle;

    const INTERCHANGEABLE: bool = false;

    async fn spawn(&self, purpose: Purpose<'_>, profile: &Profile) -> Result<Option<IdleWorker<PodHandle>>> {
        let name = self.name_for(purpose);
        let mut waiting_for = "the API server has not answered".to_owned();
        let started = async {
            let Some(pod) = self.create_pod(&name, purpose, profile, &mut waiting_for).await? else {
                return Ok(None);
            };
            let Some(channel) = self.claim_worker(&pod, profile, &mut waiting_for).await? else {
                // It is another launcher's, or is being deleted already.
                pod.keep();
                return Ok(None);
            };
            IdleWorker::when_started(pod, channel).await.map(Some)
        };
        timeout(self.start_timeout, started).await.unwrap_or_else(|_| {
            let limit = format_duration(self.start_timeout);
            let message = format!(
                "the Pod {name} did not start in {limit} ({waiting_for}); if it is only slow, raise warm_deadline"
            );
            Err(Error::new(ErrorCode::WarmTimeout, message))
        })
    }

    fn register(&self, pod: &PodHandle, branch: &Branch, _: &mut Assignment) {
        if pod.has_writer_labels {
            return;
        }
        let requests = self.inventory.requests.clone();
        let id = pod.id.clone();
        let metadata = Role::Writer(branch).metadata();
        // No client waits for this, so a spare is of use while the API server is down.
        self.inventory.run(async move { requests.add_metadata(&id, metadata).await });
    }

    async fn list(&self) -> Vec<ListedWorker<PodHandle>> {
        let as_writer = |entry: &Entry| match &entry.state {
            State::Running(endpoint) if !entry.is_terminating => Some(ListedWorker {
                target: entry.target.clone()?,
                holder: entry.id.uid.clone(),
                endpoint: endpoint.clone(),
                handle: PodHandle {
                    inventory: self.inventory.clone(),
                    id: entry.id.clone(),
                    has_writer_labels: true,
                },
            }),
            _ => None,
        };
        self.inventory.pods.borrow().values().filter_map(as_writer).collect()
    }
}

impl PodSpawner {
    /// Waits for the first list, and fails for what only an operator can mend.
    async fn check(&self, profile: &Profile) -> Result<()> {
        let mut listing = self.inventory.listing.subscribe();
        if let Ok(Listing::Forbidden(cause)) = listing.wait_for(|it| *it != Listing::Pending).await.as_deref()
        {
            let cure = "let this account create, list, watch, patch and delete Pods";
            return Err(Error::invalid(format!("Kubernetes refused to list Pods: {cause}; {cure}")));
        }
        let pod = self.template.pod("dormouse-trial", Role::Spare, profile);
        match self.inventory.requests.dry_run(&pod).await {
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

    fn name_for(&self, purpose: Purpose<'_>) -> String {
        match purpose {
            Purpose::Spare => format!("dormouse-spare-{}", self.store.env().id()),
            Purpose::Candidate(target) => {
                format!("{}-{}", labels::name_prefix(target), self.store.env().id())
            }
            Purpose::Writer(branch) => {
                let is_free =
                    |name: &String| self.inventory.get(name).is_none_or(|it| self.inventory.is_usable(&it));
                labels::writer_names(&self.installation, branch).find(is_free).expect("the names have no end")
            }
        }
    }

    /// Makes the Pod unless it exists. None if a Pod of that name was there, and has gone.
    ///
    /// `waiting_for` is kept up to date with what holds the start up.
    async fn create_pod(
        &self,
        name: &str,
        purpose: Purpose<'_>,
        profile: &Profile,
        waiting_for: &mut String,
    ) -> Result<Option<KillOnDrop<PodHandle>>> {
        let inventory = self.inventory.clone();
        let mut id = inventory.get(name).map(|entry| entry.id);
        if id.is_none() {
            let wanted = self.template.pod(name, purpose.into(), profile);
            id = inventory.requests.create(&wanted, |cause| *waiting_for = cause).await?;
        }
        if id.is_none() {
            // It exists already, and only the watch can tell its uid.
            let mut pods = inventory.pods.subscribe();
            let _ = timeout(WATCH_LAG, pods.wait_for(|pods| pods.contains_key(name))).await;
            id = inventory.get(name).map(|entry| entry.id);
        }
        let has_writer_labels = matches!(purpose, Purpose::Writer(_));
        Ok(id.map(|id| KillOnDrop::new(PodHandle { inventory, id, has_writer_labels })))
    }

    /// A wake gives up on its Pod sooner than a node autoscaler looks, so this leaves a Pod of the same size pending.
    fn create_placeholder(&self, profile: &Profile) {
        let name = labels::placeholder_name(&self.installation, &profile.name);
        if self.inventory.get(&name).is_some() || !self.pending_placeholders.lock().insert(name.clone()) {
            return;
        }
        let pod = self.template.pod(&name, Role::Placeholder, profile);
        let requests = self.inventory.requests.clone();
        let pending = self.pending_placeholders.clone();
        self.inventory.run(async move {
            if let Err(error) = requests.create(&pod, drop).await {
                tracing::warn!(%error, "cannot leave a Pod for a node autoscaler to see");
            }
            sleep(WATCH_LAG).await;
            pending.lock().remove(&name);
        });
    }

    /// Follows the Pod until its worker answers. None if another launcher has the worker, or the Pod is being deleted.
    async fn claim_worker(
        &self,
        pod: &PodHandle,
        profile: &Profile,
        waiting_for: &mut String,
    ) -> Result<Option<Channel>> {
        let id = &pod.id;
        let fail = |what: &str, reason: &str| {
            Err(Error::new(ErrorCode::Unavailable, format!("the Pod {} cannot {what}: {reason}", id.name)))
        };
        let mut pods = self.inventory.pods.subscribe();
        let mut was_seen = false;
        let mut redial_after = FIRST_REDIAL;
        *waiting_for = "the watch has not shown it".into();
        loop {
            let entry = pods.borrow_and_update().get(&id.name).filter(|entry| entry.id == *id).cloned();
            was_seen |= entry.is_some();
            let mut wait = self.start_timeout;
            match entry {
                None if self.inventory.cause_of_end(id).is_some() => return Err(pod.crash_error().await),
                None if was_seen => return Ok(None),
                None => {}
                Some(entry) if entry.is_terminating => return Ok(None),
                Some(entry) => match entry.state {
                    State::Ended { .. } => return Err(pod.crash_error().await),
                    State::Stuck(reason) => return fail("start", &reason),
                    State::Unschedulable(reason) => {
                        self.create_placeholder(profile);
                        wait = SCHEDULING_TIME.saturating_sub(entry.since.elapsed());
                        if wait.is_zero() {
                            return fail("be scheduled", &reason);
                        }
                        *waiting_for = reason;
                    }
                    State::Starting(reason) => *waiting_for = reason,
                    State::Running(endpoint) => {
                        let cause = match self.peers.claim_worker(&endpoint, &id.uid).await {
                            Ok(channel) => return Ok(channel),
                            Err(cause) => cause,
                        };
                        *waiting_for = format!("it runs, but cannot be reached at {endpoint}: {cause}");
                        sleep(redial_after).await;
                        redial_after = (redial_after * 2).min(LONGEST_REDIAL);
                        wait = Duration::ZERO;
                    }
                },
            }
            let _ = timeout(wait, pods.changed()).await;
        }
    }
}

impl Drop for PodSpawner {
    /// A spare that is not deleted by now exits once its channel closes.
    fn drop(&mut self) {
        self.inventory.close();
    }
}
