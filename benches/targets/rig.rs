//! The store, the cold query and the table that the measurements share.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use dormouse::object_store::ObjectStoreExt;
use dormouse::{Controller, WakeTiming};
use dormouse_testkit::{Bucket, FaultyStore, Verb};

/// What each request to the store takes, before its body.
const L: Duration = Duration::from_millis(20);
const BYTES_PER_SECOND: u64 = 100_000_000;
/// How often each time is measured.
pub const SAMPLES: usize = 41;

/// A new host, with an empty cache. Its store is fast until it is [slowed](slow).
pub async fn host(bucket: &Bucket) -> (Controller, FaultyStore) {
    let (backend, env, faults, _) = bucket.connect();
    let builder =
        Controller::builder_with_store(backend).env(env).reconcile_interval(Duration::from_secs(86_400));
    (builder.build().await.expect("the store opens"), faults)
}

pub fn slow(faults: &FaultyStore) {
    faults.set_latency(L, Some(BYTES_PER_SECOND));
}

pub fn ms(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// From a start on a host that has nothing cached, to the first row.
pub struct ColdQuery {
    pub ms: f64,
    pub timing: WakeTiming,
    pub bytes_read: u64,
}

/// Looks up one row of the table `t`, for each of `ids` on a new host.
pub async fn cold_queries(bucket: &Bucket, db: &str, ids: impl IntoIterator<Item = u64>) -> Vec<ColdQuery> {
    let mut queries = Vec::new();
    for id in ids {
        let (controller, faults) = host(bucket).await;
        slow(&faults);
        let began = Instant::now();
        let handle = controller.start(db, "main").await.expect("it wakes");
        let _: Vec<u8> =
            handle.sqlite().query_one("SELECT v FROM t WHERE id = ?", [id]).await.expect("the row is there");
        let ms = ms(began.elapsed());
        let bytes_read = faults
            .take_requests()
            .iter()
            .filter(|request| request.verb == Verb::Get)
            .map(|request| request.bytes)
            .sum();
        queries.push(ColdQuery { ms, timing: handle.timing(), bytes_read });
        faults.set_latency(Duration::ZERO, None);
        controller.shutdown().await.expect("it stops");
    }
    queries
}

/// Prints each result as it comes.
pub struct Table {
    /// One bare request, as measured. The timer adds to the nominal delay.
    pub l_ms: f64,
    missed: bool,
}

impl Table {
    pub async fn new() -> Self {
        let (_, _, faults, _) = Bucket::memory().connect();
        slow(&faults);
        let mut times = Vec::new();
        for _ in 0..SAMPLES {
            let began = Instant::now();
            faults.put(&"bare".into(), "x".into()).await.expect("it is written");
            times.push(ms(began.elapsed()));
        }
        let table = Self { l_ms: median(times), missed: false };
        table.note("L: one bare PUT", format!("{:.1} ms", table.l_ms));
        table
    }

    pub fn note(&self, what: &str, measured: String) {
        println!("{what:<46} {measured}");
    }

    pub fn at_most(&mut self, what: &str, measured: String, (value, unit): (f64, &str), limit: f64) {
        self.judge(what, format!("{measured:<22} {value:>6.2} {unit:<3} at most {limit}"), value <= limit);
    }

    pub fn at_least(&mut self, what: &str, measured: String, (value, unit): (f64, &str), limit: f64) {
        self.judge(what, format!("{measured:<22} {value:>6.2} {unit:<3} at least {limit}"), value >= limit);
    }

    fn judge(&mut self, what: &str, result: String, met: bool) {
        self.missed |= !met;
        self.note(what, format!("{result}: {}", if met { "met" } else { "MISSED" }));
    }

    pub fn exit_code(&self) -> ExitCode {
        if self.missed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
    }
}
