//! This installation's Pods, as one list and then a watch show them, and the removal of those that are of no more use.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::BranchRef;
use dormouse_store::{Store, StoreExt};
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
const CLEANUP_DELAY: Duration = Duration::from_secs(5);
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
    pub is_terminating: bool,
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
    deleting: Mutex<BTreeSet<String>>,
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
        let this = Arc::new(Self {
            requests,
            pods: watch::Sender::default(),
            listing: watch::Sender::new(Listing::Pending),
            store,
            deleting: Mutex::default(),
            tasks: Mutex::new(Some(JoinSet::new())),
        });
        let ours = watcher::Config::default().labels(&format!("{}={installation}", labels::INSTALLATION));
        this.run(this.clone().keep_watching(ours.timeout(WATCH_SECONDS)));
        this.run(this.clone().clean_up(abandoned_after));
        this
    }

    /// Runs a task until [`close`](Self::close).
    pub fn run(&self, task: impl Future<Output = ()> + Send + 'static) {
        // A task that is refused is dropped after the lock is released, since its drop may come back here.
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if let Some(tasks) = self.tasks.lock().as_mut() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn_on(task, &runtime);
        }
    }

    /// Aborts every task, and refuses later ones.
    pub fn close(&self) {
        let tasks = self.tasks.lock().take();
        drop(tasks);
    }

    /// Deletes the Pod, however long the API server is away.
    pub fn delete(self: &Arc<Self>, pod: &PodId) {
        if self.deleting.lock().insert(pod.uid.clone()) {
            let this = self.clone();
            let pod = pod.clone();
            self.run(async move {
                this.requests.delete(&pod).await;
                // By then the watch has shown it, or else it is worth another try.
                sleep(CLEANUP_DELAY).await;
                this.deleting.lock().remove(&pod.uid);
            });
        }
    }

    /// Whether it runs or may come to, as far as is known.
    pub fn is_usable(&self, entry: &Entry) -> bool {
        !entry.is_terminating
            && !matches!(entry.state, State::Ended { .. })
            && !self.deleting.lock().contains(&entry.id.uid)
    }

    pub fn get(&self, name: &str) -> Option<Entry> {
        self.pods.borrow().get(name).cloned()
    }

    /// Kubernetes's reason, for a Pod that has been seen to end.
    pub fn cause_of_end(&self, pod: &PodId) -> Option<String> {
        self.store.leases().cause_of_end(&pod.uid)
    }

    async fn keep_watching(self: Arc<Self>, config: watcher::Config) {
        let mut failures = 0_u32;
        let mut listed = Pods::new();
        loop {
            let mut events = pin!(watcher(self.requests.pods.clone(), config.clone()));
            while let Some(event) = events.next().await {
                let error = match event {
                    Ok(event) => {
                        if matches!(event, Event::Apply(_) | Event::Delete(_)) {
                            failures = 0;
                        }
                        self.apply(event, &mut listed);
                        continue;
                    }
                    Err(error) => error,
                };
                let needs_new_list = self.note_failure(&error, failures);
                self.store.env().back_off(failures).await;
                failures = failures.saturating_add(1);
                if needs_new_list {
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

    fn apply(self: &Arc<Self>, event: Event<Pod>, listed: &mut Pods) {
        match event {
            Event::Init => listed.clear(),
            Event::InitApply(pod) => {
                listed.insert(pod.name_any(), self.observe(&pod));
            }
            Event::InitDone => {
                self.pods.send_replace(std::mem::take(listed));
                self.listing.send_replace(Listing::Done);
            }
            Event::Apply(pod) => {
                let entry = self.observe(&pod);
                if entry.is_ours && !entry.is_terminating && matches!(entry.state, State::Ended { .. }) {
                    self.delete(&entry.id);
                }
                self.pods.send_modify(|pods| {
                    pods.insert(pod.name_any(), entry);
                });
            }
            // That a Pod is gone from the API says nothing of its process, so its lease is left to run out.
            Event::Delete(pod) => {
                self.observe(&pod);
                self.pods.send_modify(|pods| {
                    pods.remove(&pod.name_any());
                });
            }
        }
    }

    /// Also tells the store of a Pod that has ended, so that no wake waits for its lease.
    fn observe(&self, pod: &Pod) -> Entry {
        let id = PodId::of(pod);
        let state = State::of(pod);
        if let State::Ended { reason, is_certain } = &state {
            self.store.leases().note_end(&id.uid, &format!("the Pod {}: {reason}", id.name), *is_certain);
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
            is_terminating: pod.metadata.deletion_timestamp.is_some(),
            is_ours: pod
                .annotations()
                .get(labels::CREATOR)
                .is_some_and(|creator| creator == self.store.leases().holder()),
            id,
            state,
        }
    }

    /// Removes what a replica that has gone left behind. It asks the API server nothing else.
    async fn clean_up(self: Arc<Self>, abandoned_after: Duration) {
        loop {
            sleep(CLEANUP_DELAY / 2).await;
            let is_garbage = |entry: &&Entry| match entry.state {
                _ if entry.is_terminating => false,
                State::Unschedulable(_) | State::Starting(_) if entry.is_placeholder => {
                    entry.since.elapsed() >= NODE_TIME
                }
                State::Running(_) => entry.is_placeholder,
                State::Ended { .. } => entry.since.elapsed() >= CLEANUP_DELAY,
                _ => entry.since.elapsed() >= abandoned_after,
            };
            let garbage =
                Vec::from_iter(self.pods.borrow().values().filter(is_garbage).map(|entry| entry.id.clone()));
            for pod in &garbage {
                self.delete(pod);
            }
        }
    }
}
