//! The one replica at a time that repairs: it adopts writers that nobody watches, removes orphans, and
//! sweeps for garbage and expired branches. Each of those is safe if two replicas do it at once.
//!
//! `election` decides which replica leads, and `repairs` is the leader's pass over awake branches. `hooks` is what the
//! store calls back for, and `orphans` keeps the grace before anything is removed.

mod election;
mod hooks;
mod orphans;
mod repairs;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Error, Result, Timestamp};
use dormouse_store::{Hooks, Store, StoreExt};
use dormouse_writer::{Engines, watch};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use self::hooks::StoreHooks;
use self::orphans::Orphans;
use crate::errors::log_failure;
use crate::supervisor::{Service, Supervisor};

/// How a [`Reconciler`] works. Start from the default, and set fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReconcilerOptions {
    /// How long its lease lasts. It is renewed at a third of that, and a standby looks at a tenth.
    pub lease_ttl: Duration,
    /// How often it repairs and sweeps.
    pub interval: Duration,
    /// How long something must look orphaned before it is removed.
    pub orphan_grace: Duration,
    /// It takes no lease, and always acts.
    pub single_replica: bool,
}

impl Default for ReconcilerOptions {
    fn default() -> Self {
        Self {
            lease_ttl: Duration::from_secs(30),
            interval: Duration::from_secs(60),
            orphan_grace: Duration::from_secs(300),
            single_replica: false,
        }
    }
}

/// Stands by, and does the maintenance of the whole store while it holds the reconciler's lease. Dropping it ends it,
/// and leaves the lease to run out.
pub struct Reconciler {
    shared: Arc<Shared>,
    _service: Service,
}

struct Shared {
    store: Store,
    hooks: StoreHooks,
    options: ReconcilerOptions,
    /// The earliest time that this host has made something due since the last sweep began.
    expected: watch::Sender<Option<Timestamp>>,
    ready: watch::Sender<bool>,
    closing: watch::Sender<bool>,
    /// Held by the campaign while it runs. It has why that could not give the lease back, if it could not.
    campaign: Mutex<Option<Error>>,
}

impl Reconciler {
    /// Starts to campaign for the lease.
    pub fn spawn(supervisor: Supervisor, engines: Engines, options: ReconcilerOptions) -> Self {
        let shared = Arc::new(Shared {
            store: supervisor.context().options.store.clone(),
            hooks: StoreHooks::new(supervisor, engines, Orphans::new(options.orphan_grace, options.interval)),
            options,
            expected: watch::Sender::new(None),
            ready: watch::Sender::new(false),
            closing: watch::Sender::new(false),
            campaign: Mutex::new(None),
        });
        let running = shared.clone();
        let _service =
            shared.hooks.supervisor.supervise("reconciler", move || election::campaign(running.clone()));
        Self { shared, _service }
    }

    /// What deletes, resets and GC on this replica need, whether or not it leads.
    pub fn hooks(&self) -> &dyn Hooks {
        &self.shared.hooks
    }

    /// Whether it has reconciled once: it has looked at every awake branch, or found that another replica leads.
    pub fn is_ready(&self) -> bool {
        *self.shared.ready.borrow()
    }

    /// The id of the replica that leads, if one does.
    pub async fn leader(&self) -> Result<Option<String>> {
        let Shared { store, options, .. } = &*self.shared;
        Ok(if options.single_replica {
            Some(store.leases().holder().to_owned())
        } else {
            store.cluster().reconciler().await?
        })
    }

    /// Says that something falls due at `time`. A leader that is not told finds out within its interval.
    pub fn expect(&self, time: Timestamp) {
        self.shared.expected.send_if_modified(|expected| {
            let sooner = expected.is_none_or(|known| time < known);
            if sooner {
                *expected = Some(time);
            }
            sooner
        });
    }

    /// Stops, and gives the lease back. It fails if the store does not take that.
    pub async fn shutdown(&self) -> Result<()> {
        self.shared.closing.send_replace(true);
        self.shared.campaign.lock().await.clone().map_or(Ok(()), Err)
    }
}

impl fmt::Debug for Reconciler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reconciler").field("options", &self.shared.options).finish_non_exhaustive()
    }
}

impl Shared {
    /// A leader's work. It ends only by being dropped. A long sweep holds up no repair.
    async fn lead(&self) {
        futures::join!(self.keep_repairing(), self.keep_sweeping());
    }

    async fn keep_repairing(&self) {
        /// The longest wait after a first pass that failed, since the replica is not ready until one ends.
        const FIRST_RETRY: Duration = Duration::from_secs(1);
        let repairs = repairs::Repairs::new(&self.hooks.supervisor, &self.options);
        loop {
            let began = Instant::now();
            if log_failure("repair", repairs.pass()).await.is_some() {
                self.ready.send_replace(true);
            }
            let interval = self.options.interval;
            let pause = if *self.ready.borrow() { interval } else { interval.min(FIRST_RETRY) };
            sleep_until(began + pause).await;
        }
    }

    /// Beside a sweep that takes long, runs the pre-warms and the expiries that fall due. It never returns.
    async fn keep_appointments(&self) -> Option<Timestamp> {
        const LOOK_EVERY: Duration = Duration::from_secs(1);
        let mut looked_at = self.store.env().now();
        loop {
            sleep(LOOK_EVERY).await;
            let now = self.store.env().now();
            let kept = self.store.maintenance().run_appointments(looked_at, &self.hooks);
            if log_failure("look for pre-warms", kept).await.is_some() {
                looked_at = now;
            }
        }
    }

    /// Sweeps at once, then every interval, and sooner when it knows of something due.
    async fn keep_sweeping(&self) {
        let interval = self.options.interval;
        let mut expectations = self.expected.subscribe();
        loop {
            // Cleared before the sweep lists, so that what is made due meanwhile is in the listing or is kept here.
            self.expected.send_replace(None);
            let listed = tokio::select! {
                biased;
                listed = log_failure("sweep", self.store.maintenance().sweep(&self.hooks)) => listed.flatten(),
                never = self.keep_appointments() => never,
            };
            self.hooks.unfinished.forget_unseen();
            let latest = Instant::now() + interval;
            loop {
                let due = listed.into_iter().chain(*expectations.borrow_and_update()).min();
                let wait = due.map_or(interval, |due| {
                    due.since(self.store.env().now()).min(interval) + Duration::from_millis(1)
                });
                if timeout_at(latest.min(Instant::now() + wait), expectations.changed()).await.is_err() {
                    break;
                }
            }
        }
    }
}
