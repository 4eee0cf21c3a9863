//! Time and randomness, which are passed in so that a test can supply both.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::budget::{Budget, Resource};
use crate::process::ProcessId;
use crate::{Id, Metrics, TestClock, Timestamp};

/// A host's two clocks. Timers are tokio's.
pub trait Clock: Send + Sync + 'static {
    /// The wall clock. It may be wrong, and may jump.
    fn now(&self) -> Timestamp;

    /// Time since some start. It never goes back, and it runs while the host is suspended.
    fn monotonic(&self) -> Duration;
}

/// The operating system's clocks. The monotonic one follows tokio's, so it can be paused.
struct SystemClock(tokio::time::Instant);

impl Clock for SystemClock {
    #[expect(clippy::disallowed_methods, reason = "this is the one place that reads the wall clock")]
    fn now(&self) -> Timestamp {
        SystemTime::now().into()
    }

    fn monotonic(&self) -> Duration {
        self.0.elapsed() + time_suspended()
    }
}

/// How long this host has been suspended since it booted. Tokio's clock stands still meanwhile, and a
/// lease's must not.
#[cfg(target_os = "linux")]
fn time_suspended() -> Duration {
    use std::sync::atomic::{AtomicU64, Ordering};

    use rustix::time::{ClockId, clock_gettime};

    use crate::timestamp::millis;

    static LONGEST_MS: AtomicU64 = AtomicU64::new(0);
    let read = |clock| Duration::try_from(clock_gettime(clock)).unwrap_or_default();
    // The clock that includes suspension is read first, so a pause between the two reads can only
    // make the difference too small, which the running maximum hides.
    let suspended = read(ClockId::Boottime).saturating_sub(read(ClockId::Monotonic));
    let now = millis(suspended);
    let longest = LONGEST_MS.load(Ordering::Relaxed);
    if now > longest {
        LONGEST_MS.fetch_max(now, Ordering::Relaxed);
    }
    Duration::from_millis(now.max(longest))
}

#[cfg(not(target_os = "linux"))]
fn time_suspended() -> Duration {
    Duration::ZERO
}

/// What a host takes from its surroundings: clocks, random numbers, the identity of its process, its budgets, and a place
/// for metrics.
#[derive(Clone)]
pub struct Env {
    clock: Arc<dyn Clock>,
    rng: Arc<Mutex<StdRng>>,
    process: Option<ProcessId>,
    metrics: Arc<Metrics>,
    memory: Budget,
    temp_space: Budget,
    may_be_paused: bool,
}

impl Env {
    /// The real clocks and the operating system's entropy.
    pub fn system() -> Self {
        Self {
            clock: Arc::new(SystemClock(tokio::time::Instant::now())),
            rng: Arc::new(Mutex::new(rand::make_rng())),
            process: ProcessId::current(),
            metrics: Arc::default(),
            memory: Budget::unlimited(Resource::Memory),
            temp_space: Budget::unlimited(Resource::TempSpace),
            may_be_paused: false,
        }
    }

    /// A repeatable host, for tests. Hosts that share a store need different seeds.
    pub fn seeded(seed: u64, clock: Arc<dyn Clock>) -> Self {
        Self {
            clock,
            rng: Arc::new(Mutex::new(StdRng::seed_from_u64(seed))),
            process: None,
            metrics: Arc::default(),
            memory: Budget::unlimited(Resource::Memory),
            temp_space: Budget::unlimited(Resource::TempSpace),
            may_be_paused: false,
        }
    }

    /// A host in a test whose clock may be paused. Its leases name no process, so another host in this one waits for them.
    pub fn for_test(clock: TestClock) -> Self {
        Self { clock: Arc::new(clock), process: None, may_be_paused: true, ..Self::system() }
    }

    /// Whether tokio's clock may be paused, so that a blocking thread must not wait for it.
    pub fn may_be_paused(&self) -> bool {
        self.may_be_paused
    }

    /// See [`Clock::now`].
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// See [`Clock::monotonic`].
    pub fn monotonic(&self) -> Duration {
        self.clock.monotonic()
    }

    /// A random number, fit for secrets unless the host is [seeded](Self::seeded).
    pub fn random(&self) -> u64 {
        self.rng.lock().next_u64()
    }

    /// A new id.
    pub fn id(&self) -> Id {
        Id::from_bits(self.random())
    }

    /// A new version 4 UUID.
    pub fn uuid(&self) -> String {
        let bits = u128::from(self.random()) << 64 | u128::from(self.random());
        uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid().to_string()
    }

    /// Sleeps before try number `attempt + 1`: about 25 ms, doubling up to 1 s, with jitter.
    pub async fn back_off(&self, attempt: u32) {
        let longest = (25 << attempt.min(6)).min(1000);
        tokio::time::sleep(Duration::from_millis(longest / 2 + self.random() % longest)).await;
    }

    /// What this host has counted.
    pub fn metrics(&self) -> &Arc<Metrics> {
        &self.metrics
    }

    /// The same surroundings, with this many bytes of memory and of temporary space for its tenants' work.
    #[must_use]
    pub fn with_budgets(self, memory: u64, temp_space: u64) -> Self {
        Self {
            memory: Budget::new(Resource::Memory, memory),
            temp_space: Budget::new(Resource::TempSpace, temp_space),
            ..self
        }
    }

    /// The memory that its tenants' work may take.
    pub fn memory(&self) -> &Budget {
        &self.memory
    }

    /// The same for the temporary folder.
    pub fn temp_space(&self) -> &Budget {
        &self.temp_space
    }

    /// The same surroundings, for a host whose leases must not name its process.
    #[must_use]
    pub fn without_process(self) -> Self {
        Self { process: None, ..self }
    }

    /// This process, if the system can tell.
    pub fn process(&self) -> Option<&ProcessId> {
        self.process.as_ref()
    }
}

impl fmt::Debug for Env {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Env").finish_non_exhaustive()
    }
}
