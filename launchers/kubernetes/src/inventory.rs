//! This installation's Pods, as one list and then a watch show them, and the removal of those that are of no more use.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dormouse_store::Store;
use dormouse_wire::BranchRef;
use futures::StreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::runtime::watcher::{self, Event, watcher};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::labels;
use crate::requests::{PodId, Requests, describe};
use crate::state::State;

/// The replica that made a Pod removes it. Others leave it this long, so that they add no requests.
const COURTESY: Duration = Duration::from_secs(5);
/// How long a placeholder waits for a node. Autoscalers take some minutes to add one.
const NODE_TIME: Duration = Duration::from_secs(600);
/// How soon a watch is opened anew, and so how soon one that has gone silent is noticed.
const WATCH_SECONDS: u32 = 60;

#[derive(Clone, Debug)]
pub struct Entry {
    pub id: PodId,
    pub state: State,
    /// The branch whose writer it is meant to be. A spare and a candidate have none.
    pub target: Option<BranchRef>,
    /// It is being deleted.
    pub is_leaving: bool,
    is_ours: bool,
    is_placeholder: bool,
    /// When it was first seen in a state of this kind.
    pub since: Instant,
}

/// By name.
pub type Pods = BTreeMap<String, Entry>;

/// How the first list went.
#[derive(Clone, PartialEq, Eq)]
pub enum Listing {
    Pending,
    Forbidden(String),
    Done,
}

pub struct Inventory {
    pub requests: Requests,
    pub pods: watch::Sender<Pods>,
    pub listing: watch::Sender<Listing>,
    store: Store,
    /// The uids whose deletes are under way.
    doomed: Mutex<BTreeSet<String>>,
    /// None once the launcher has been dropped.
    tasks: Mutex<Option<JoinSet<()>>>,
}

impl Inventory {
    /// A Pod that has not come to run in `abandoned_after` has no launcher that waits for it.
    pub fn spawn(
        requests: Requests,
        store: Store,
        installation: &str,
        abandoned_after: Duration,
    ) -> Arc<Self> {
        let (pods, doomed) = Default::default();
        let (listing, tasks) = (watch::Sender::new(Listing::Pending), Mutex::new(Some(JoinSet::new())));
        let this = Arc::new(Self { requests, pods, listing, store, doomed, tasks });
        let ours = watcher::Config::default().labels(&format!("{}={installation}", labels::INSTALLATION));
        this.run(this.clone().keep_watching(ours.timeout(WATCH_SECONDS)));
        this.run(this.clone().keep_tidy(abandoned_after));
        this
    }

    /// Runs a task until [`close`](Self::close).
    pub fn run(&self, task: impl Future<Output = ()> + Send + 'static) {
        // A task that is refused is dropped outside the lock, since that may doom a Pod.
        let mut task = Some(task);
        if let (Some(tasks), Ok(runtime)) =
            (self.tasks.lock().as_mut(), tokio::runtime::Handle::try_current())
        {
            while tasks.try_join_next().is_some() {}
            task.take().map(|task| tasks.spawn_on(task, &runtime));
        }
    }

    pub fn close(&self) {
        let tasks = self.tasks.lock().take();
        drop(tasks);
    }

    /// Deletes the Pod, however long the API server is away.
    pub fn doom(self: &Arc<Self>, pod: &PodId) {
        if self.doomed.lock().insert(pod.uid.clone()) {
            let (this, pod) = (self.clone(), pod.clone());
            self.run(async move {
                this.requests.delete(&pod).await;
                // By then the watch has shown it, or else it is worth another try.
                sleep(COURTESY).await;
                this.doomed.lock().remove(&pod.uid);
            });
        }
    }

    /// Whether it runs or may come to, as far as is known.
    pub fn is_usable(&self, entry: &Entry) -> bool {
        !entry.is_leaving
            && !matches!(entry.state, State::Ended { .. })
            && !self.doomed.lock().contains(&entry.id.uid)
    }

    pub fn get(&self, name: &str) -> Option<Entry> {
        self.pods.borrow().get(name).cloned()
    }

    async fn keep_watching(self: Arc<Self>, config: watcher::Config) {
        let (mut failures, mut listed) = (0_u32, Pods::new());
        loop {
            let mut events = pin!(watcher(self.requests.pods.clone(), config.clone()));
            while let Some(event) = events.next().await {
                let error = match event {
                    Ok(event) => {
                        failures =
                            if matches!(event, Event::Apply(_) | Event::Delete(_)) { 0 } else { failures };
                        self.take(event, &mut listed);
                        continue;
                    }
                    Err(error) => error,
                };
                let is_beyond_resuming = self.note_failure(&error, failures);
                self.store.env().back_off(failures).await;
                failures = failures.saturating_add(1);
                if is_beyond_resuming {
                    break;
                }
            }
        }
    }

    /// Says whether it takes a new list. The watcher itself makes one only for a `410 Gone` in mid-stream.
    fn note_failure(&self, error: &watcher::Error, earlier: u32) -> bool {
        use watcher::Error::{InitialListFailed, WatchError, WatchStartFailed};
        match error {
            InitialListFailed(cause) | WatchStartFailed(cause) => {
                // One failure is usual, and many in a row need not fill the log.
                if earlier % 32 == 4 {
                    tracing::warn!("cannot watch Pods, so new ones cannot be started: {}", describe(cause));
                }
                if matches!(crate::requests::refusal(cause), Some(401 | 403)) {
                    self.listing.send_replace(Listing::Forbidden(describe(cause)));
                }
                matches!(cause, kube::Error::Api(_))
            }
            other => matches!(other, WatchError(_)),
        }
    }

    fn take(self: &Arc<Self>, event: Event<Pod>, listed: &mut Pods) {
        match event {
            Event::Init => listed.clear(),
            Event::InitApply(pod) => drop(listed.insert(pod.name_any(), self.see(&pod))),
            Event::InitDone => {
                self.pods.send_replace(std::mem::take(listed));
                self.listing.send_replace(Listing::Done);
            }
            Event::Apply(pod) => {
                let entry = self.see(&pod);
                if entry.is_ours && !entry.is_leaving && matches!(entry.state, State::Ended { .. }) {
                    self.doom(&entry.id);
                }
                self.pods.send_modify(|pods| drop(pods.insert(pod.name_any(), entry)));
            }
            // That it is gone from here says nothing of its process, so its lease is left to run out.
            Event::Delete(pod) => {
                self.see(&pod);
                self.pods.send_modify(|pods| drop(pods.remove(&pod.name_any())));
            }
        }
    }

    fn see(&self, pod: &Pod) -> Entry {
        let (id, state) = (PodId::of(pod), State::of(pod));
        if let State::Ended { reason, is_certain } = &state {
            self.store.note_end(&id.uid, &format!("the Pod {}: {reason}", id.name), *is_certain);
        }
        let is_alike = |before: &Entry| {
            before.id == id && std::mem::discriminant(&before.state) == std::mem::discriminant(&state)
        };
        let role = pod.labels().get(labels::ROLE).map(String::as_str);
        let is_writer = role == Some(labels::WRITER);
        Entry {
            is_placeholder: role == Some(labels::PLACEHOLDER),
            since: self.get(&id.name).filter(is_alike).map_or_else(Instant::now, |before| before.since),
            target: pod
                .annotations()
                .get(labels::TARGET)
                .filter(|_| is_writer)
                .and_then(|it| it.parse().ok()),
            is_leaving: pod.metadata.deletion_timestamp.is_some(),
            is_ours: pod.annotations().get(labels::MAKER).is_some_and(|maker| maker == self.store.holder()),
            id,
            state,
        }
    }

    /// Removes what a replica that has gone left behind. It asks the API server nothing else.
    async fn keep_tidy(self: Arc<Self>, abandoned_after: Duration) {
        loop {
            sleep(COURTESY / 2).await;
            let is_spent = |entry: &&Entry| match entry.state {
                _ if entry.is_leaving => false,
                State::Unschedulable(_) | State::Starting(_) if entry.is_placeholder => {
                    entry.since.elapsed() >= NODE_TIME
                }
                State::Running(_) => entry.is_placeholder,
                State::Ended { .. } => entry.since.elapsed() >= COURTESY,
                _ => entry.since.elapsed() >= abandoned_after,
            };
            let spent =
                Vec::from_iter(self.pods.borrow().values().filter(is_spent).map(|entry| entry.id.clone()));
            spent.iter().for_each(|pod| self.doom(pod));
        }
    }
}
