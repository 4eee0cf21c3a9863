//! All that the hosts of one run share. Times are milliseconds since the run began.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use dormouse::{BranchRef, Timestamp};
use dormouse_core::{Clock, Env};
use dormouse_store::{Config, Store};
use object_store::ObjectStore;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{mpsc, oneshot};

use crate::bucket::{Action, Answer, Bucket};
use crate::connections::Connections;
use crate::coverage::{Coverage, Hit};
use crate::faults::Faults;
use crate::gateway::WakeRequest;
use crate::oracle::{OpId, Oracle};
use crate::plan::Plan;
use crate::rng::Rng;
use crate::store_client::StoreClient;
use crate::trace::Trace;
use crate::worker::WorkerState;

/// 2030-01-01.
const START_OF_TIME: u64 = 1_893_456_000_000;

/// None for a request whose sender hears something else, or nothing.
type ReplyTo = Option<oneshot::Sender<Answer>>;

pub(crate) struct World {
    pub now: u64,
    pub plan: Arc<Plan>,
    pub rng: Rng,
    pub bucket: Bucket,
    pub oracle: Oracle,
    pub faults: Faults,
    pub connections: Connections,
    pub handoffs: BTreeMap<BranchRef, crate::handoffs::Parties>,
    /// Each process: the controllers, the gateway if there is one, and every worker that there has been.
    pub hosts: Vec<HostState>,
    pub trace: Trace,
    pub coverage: Coverage,
    /// The first check that failed.
    pub failure: Option<String>,
    /// The audit has found every branch Cold, and wakes none again.
    pub is_all_cold: bool,
    /// The audit has ended.
    pub done: bool,
    /// Requests on their way to the store, by when they land and then by a random number.
    in_flight: BTreeMap<(u64, u64), (Request, ReplyTo)>,
}

#[derive(Default)]
pub(crate) struct HostState {
    /// The host whose wall clock, outages and partitions it has: a worker's controller, or else itself.
    pub machine: usize,
    /// What its leases carry, once it is up.
    pub id: String,
    pub worker: Option<WorkerState>,
    /// How far its wall clock is ahead.
    pub skew: i64,
    /// It is not stepped before this.
    pub paused_until: u64,
    /// Its timers stand still during the pause, as they do when a machine sleeps.
    pub suspended: bool,
    /// From the store.
    pub cut_off_until: u64,
    /// From other machines.
    pub partitioned_until: u64,
    /// When it last said something to another host.
    pub talked_at: Option<u64>,
    /// Wakes its step, to look at [`World::look_ahead`] again.
    pub stepper: Option<Waker>,
    /// It may take itself for the reconciler until then.
    pub leads_until: u64,
    /// A fault may keep it from writing the reconciler's lease until then.
    pub lease_faults_until: u64,
    /// Told of each request that it sends to the store.
    pub on_request: Option<Arc<tokio::sync::Notify>>,
    /// The writers in its own process.
    pub writers: dormouse_writer::WriterRegistry,
    /// Where a gateway asks it for a wake.
    pub wake_requests: Option<mpsc::UnboundedSender<WakeRequest>>,
    /// It is to be dropped, and started afresh after this long unless it is a worker.
    pub restart_after: Option<u64>,
    /// How often its process has ended.
    pub restarts: u64,
    /// It is to stop its branches, and then restart.
    pub shutting_down: bool,
    /// Has it start a rival client on a branch, until the given time.
    pub rivals: Option<mpsc::UnboundedSender<(BranchRef, u64)>>,
    /// How many steps of the audit it has finished.
    pub audited: usize,
}

#[derive(Clone)]
pub(crate) struct Request {
    pub host: usize,
    /// The client's operation that sent it, unless a writer or a sweep did.
    pub op: Option<OpId>,
    pub sent: u64,
    pub key: String,
    pub action: Action,
}

impl World {
    pub fn new(seed: u64, keep_text: bool) -> Self {
        let mut rng = Rng::new(Rng::new(seed).next_u64());
        let plan = Arc::new(Plan::new(&mut rng));
        let mut trace = Trace::new(keep_text);
        trace.detail(format_args!("seed {seed}: {plan:?}"));
        Self {
            now: 0,
            hosts: (0..plan.machines())
                .map(|machine| HostState { machine, ..HostState::default() })
                .collect(),
            connections: Connections::default(),
            handoffs: BTreeMap::new(),
            plan,
            rng,
            bucket: Bucket::default(),
            oracle: Oracle::new(),
            faults: Faults::default(),
            trace,
            coverage: Coverage::default(),
            failure: None,
            is_all_cold: false,
            done: false,
            in_flight: BTreeMap::new(),
        }
    }

    /// Whether work and faults still go on.
    pub fn in_fault_phase(&self) -> bool {
        self.now < self.plan.duration
    }

    pub fn wall_clock(&self, host: usize) -> u64 {
        (START_OF_TIME + self.now).saturating_add_signed(self.hosts[self.hosts[host].machine].skew)
    }

    pub fn is_paused(&self, host: usize) -> bool {
        self.now < self.hosts[host].paused_until
    }

    pub fn mark_up(&mut self, host: usize, id: &str) {
        self.hosts[host].id = id.into();
        self.log(host, format_args!("is up, as {id}"));
    }

    /// `host` has said something, and an answer may come soon.
    pub fn expect_reply(&mut self, host: usize) {
        let state = &mut self.hosts[host];
        if state.talked_at == Some(self.now) {
            return;
        }
        state.talked_at = Some(self.now);
        if let Some(stepper) = state.stepper.take() {
            stepper.wake();
        }
    }

    /// How far a host's clock may run ahead to its next timer. News from other hosts waits that long.
    pub fn look_ahead(&self, host: usize) -> u64 {
        let most = match (self.plan.advertise, self.in_fault_phase()) {
            (true, true) => 96,
            (false, true) => 256,
            (true, false) if !self.is_all_cold => 256,
            // No news can come.
            (_, false) => 4096,
        };
        let answer = self.hosts[host].talked_at.map_or(most, |at| (3 * (self.now - at)).clamp(6, most));
        self.connections.next_arrival(host).map_or(answer, |at| at.saturating_sub(self.now).clamp(1, answer))
    }

    pub fn set_skew(&mut self, host: usize, skew: i64) {
        self.oracle.clock_read(self.wall_clock(host), self.hosts[host].skew);
        self.hosts[host].skew = skew;
        self.oracle.clock_read(self.wall_clock(host), skew);
        self.log(host, format_args!("its wall clock is now off by {skew} ms"));
    }

    pub fn log(&mut self, host: usize, line: fmt::Arguments<'_>) {
        self.trace.line(self.now, host, line);
    }

    pub fn hit(&mut self, hit: Hit) {
        self.coverage.hit(hit);
    }

    pub fn hit_if(&mut self, happened: bool, hit: Hit) {
        if happened {
            self.hit(hit);
        }
    }

    /// Fails the run if `verdict` is an error.
    pub fn judge(&mut self, verdict: Result<(), String>) {
        if let Err(failure) = verdict {
            self.failure.get_or_insert(failure);
        }
    }

    pub fn land_at(&mut self, time: u64, request: Request, reply: ReplyTo) {
        self.in_flight.insert((time, self.rng.next_u64()), (request, reply));
    }

    pub fn next_landing(&self) -> Option<u64> {
        self.in_flight.first_key_value().map(|((time, _), _)| *time)
    }

    /// Whether a request that was sent before `time` has yet to land.
    pub fn has_requests_in_flight(&self, time: u64) -> bool {
        self.in_flight.values().any(|(request, _)| request.sent < time)
    }

    /// Whether a host was suspended so lately that a lease may yet run out before its timer renews it.
    pub fn has_late_timers(&self) -> bool {
        let mut resumed = self.hosts.iter().filter(|host| host.suspended && host.paused_until != u64::MAX);
        resumed.any(|host| self.now < host.paused_until + self.plan.lease_ttl)
    }

    pub fn land_next(&mut self) {
        let Some((_, (request, reply))) = self.in_flight.pop_first() else { return };
        let answer = self.bucket.apply(&request.key, &request.action, self.plan.page_size);
        let verb = request.action.verb();
        let key = &request.key;
        self.log(request.host, format_args!("    {verb} {key}: {answer}"));
        if let Some(op) = request.op {
            self.trace.detail(format_args!("[op {op}]"));
        }
        if self.now > request.sent + self.plan.latency {
            self.trace.detail(format_args!("[sent {} ms ago]", self.now - request.sent));
        }
        let verdict = self.landed(&request, &answer);
        self.judge(verdict);
        if let Some(reply) = reply {
            // Its caller may have given up, or crashed.
            let _ = reply.send(answer);
        }
    }
}

/// The simulation, as one host sees it.
#[derive(Clone)]
pub(crate) struct Sim {
    pub host: usize,
    pub plan: Arc<Plan>,
    pub world: Arc<Mutex<World>>,
}

impl Sim {
    /// One thread has the whole run, so this never waits. It must not be held across a call of the product.
    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.try_lock().expect("the world is not locked twice")
    }

    pub fn random<T>(&self, choose: impl FnOnce(&mut Rng) -> T) -> T {
        choose(&mut self.world().rng)
    }

    pub fn now(&self) -> u64 {
        self.world().now
    }

    pub fn env(&self) -> Env {
        Env::seeded(self.random(|rng| rng.next_u64()), Arc::new(self.clone()))
    }

    /// The store, as a worker or a gateway opens it.
    pub async fn open_store(&self) -> Store {
        self.open_store_on(Arc::new(StoreClient(self.clone()))).await
    }

    pub async fn open_store_on(&self, objects: Arc<impl ObjectStore>) -> Store {
        let mut config = Config { env: self.env(), layer_sizes: self.plan.layer_sizes, ..Config::default() };
        config.options.memory_cache_size = self.plan.memory_cache_size;
        config.options.history_retention = Duration::from_millis(self.plan.history_retention);
        config.gc_delay = Duration::from_millis(self.plan.reconcile_interval);
        let opened = config.open_unchecked(objects.into()).await;
        opened.expect("with no cache folder this cannot fail")
    }

    /// Whether `fault` is injected here and now.
    pub fn injects(&self, fault: Hit) -> bool {
        self.world().injects(self.host, fault)
    }
}

impl Clock for Sim {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(self.world().wall_clock(self.host))
    }

    fn monotonic(&self) -> Duration {
        Duration::from_millis(self.world().now)
    }
}

pub(crate) async fn sleep(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}
