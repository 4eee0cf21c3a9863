//! Cold starts against time awake, for fixed idle timeouts and the adaptive one.
//!
//! A real controller replays a day of seeded arrivals on a virtual clock, so every run gives the same table.

use std::collections::HashMap;
use std::time::Duration;

use dormouse::{BranchUpdate, Controller, LifecycleState, Result};
use dormouse_testkit::{Bucket, Counters};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

const DAY: f64 = 86_400.0;
const BRANCHES: usize = 60;
const FIXED_SECONDS: [u64; 6] = [30, 60, 120, 300, 600, 900];
const ADAPTIVE: &str = "5s..15m";

#[derive(Clone, Copy, Debug)]
enum Pattern {
    /// One request at a time, at random, 3 hours apart on average.
    Rare,
    /// Visits 2 hours apart on average, each of 5 to 30 requests that are 20 s apart on average.
    Bursty,
    /// A job with a period of its own from 1 to 10 minutes, give or take a tenth.
    Periodic,
}

impl Pattern {
    /// The second of each of a branch's requests.
    fn arrivals(self, seed: u64) -> Vec<f64> {
        let mut random = StdRng::seed_from_u64(seed);
        let period = random.random_range(60.0..600.0);
        let mut left_in_visit = 0;
        let next = |last: &f64| {
            let exponential = -(1.0 - random.random::<f64>()).ln();
            let gap = match self {
                Self::Rare => 3.0 * 3600.0 * exponential,
                Self::Periodic => period * random.random_range(0.9..1.1),
                Self::Bursty if left_in_visit > 0 => 20.0 * exponential,
                Self::Bursty => {
                    left_in_visit = random.random_range(5..=30);
                    2.0 * 3600.0 * exponential
                }
            };
            left_in_visit -= 1;
            Some(last + gap).filter(|at| *at < DAY)
        };
        std::iter::successors(Some(0.0), next).skip(1).collect()
    }
}

/// For each branch, on average.
#[derive(Clone, Copy)]
struct Cost {
    cold_starts: f64,
    awake_seconds: f64,
}

/// The branches have these arrival patterns in turn, and all have one setting.
async fn replay(patterns: &[Pattern], key: &str, value: &str) -> Result<Cost> {
    let (backend, env, faults, _) = Bucket::memory().connect();
    // Heartbeats and sweeps bear on neither figure, and fewer make the day pass sooner.
    let hour = Duration::from_secs(3600);
    let builder = Controller::builder_with_store(backend).env(env).default_engine(Counters::new());
    let controller = builder.single_replica(true).lease_ttl(hour).reconcile_interval(hour).build().await?;
    let mut events = controller.events();
    let mut clients = JoinSet::new();
    let began = Instant::now();
    for (number, pattern) in patterns.iter().cycle().take(BRANCHES).enumerate() {
        let db = format!("db{number}");
        let controller = controller.clone();
        let mut update = BranchUpdate::default();
        update.set(key, value)?;
        controller.create_database(&db).await?;
        controller.update_branch(&db, "main", update).await?;
        let arrivals = pattern.arrivals(number as u64);
        clients.spawn(async move {
            for second in arrivals {
                sleep_until(began + Duration::from_secs_f64(second)).await;
                controller.start(&db, "main").await?;
            }
            Result::<_>::Ok(())
        });
    }

    let end = began + Duration::from_secs_f64(DAY);
    let mut woke_at = HashMap::new();
    let mut cold_starts = 0_u32;
    let mut awake = Duration::ZERO;
    while let Ok(event) = tokio::time::timeout_at(end, events.recv()).await {
        let event = event.expect("no event is missed");
        match event.state {
            LifecycleState::Warming => {
                cold_starts += 1;
                woke_at.insert(event.target, Instant::now());
            }
            LifecycleState::Cold => awake += woke_at.remove(&event.target).expect("it woke").elapsed(),
            _ => {
                // Or the record of requests would grow all day.
                faults.take_requests();
            }
        }
    }
    awake += woke_at.values().map(Instant::elapsed).sum();
    clients.join_all().await.into_iter().collect::<Result<()>>()?;
    controller.shutdown().await?;
    let each = |total: f64| total / BRANCHES as f64;
    Ok(Cost { cold_starts: each(cold_starts.into()), awake_seconds: each(awake.as_secs_f64()) })
}

async fn fixed(patterns: &[Pattern], seconds: u64) -> Result<Cost> {
    replay(patterns, "idle_timeout", &format!("{seconds}s")).await
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<()> {
    let mixed = [Pattern::Rare, Pattern::Bursty, Pattern::Periodic];
    let row = async |name: &str, key: &str, value: &str| {
        let mut costs = Vec::new();
        for patterns in mixed.chunks(1).chain([&mixed[..]]) {
            costs.push(replay(patterns, key, value).await?);
        }
        let cells = costs.iter().map(|cost| format!("{:.1}, {:.0} s", cost.cold_starts, cost.awake_seconds));
        println!("| {name} | {} |", Vec::from_iter(cells).join(" | "));
        Result::<_>::Ok(costs[mixed.len()])
    };
    println!("A branch's cold starts and time awake in a day, as the mean of {BRANCHES}:\n");
    println!("| timeout | rare | bursty | periodic | mixed |\n|---|--:|--:|--:|--:|");
    for timeout in FIXED_SECONDS.map(|seconds| format!("{seconds}s")) {
        row(&timeout, "idle_timeout", &timeout).await?;
    }
    let adaptive = row(&format!("adaptive, {ADAPTIVE}"), "adaptive_idle_timeout", ADAPTIVE).await?;

    // A longer timeout never has more cold starts, so the best is the first that is awake as long as the adaptive one.
    let mut too_short = 0;
    let mut best = 3600;
    while best - too_short > 1 {
        let middle = u64::midpoint(too_short, best);
        let is_enough = fixed(&mixed, middle).await?.awake_seconds >= adaptive.awake_seconds;
        if is_enough {
            best = middle;
        } else {
            too_short = middle;
        }
    }
    let best_fixed = row(&format!("{best}s"), "idle_timeout", &format!("{best}s")).await?;
    let ratio = adaptive.cold_starts / best_fixed.cold_starts;
    println!(
        "\nOn the mixed trace, the adaptive timeout has {ratio:.2} of the cold starts of {best}s, and {:.3} of its time \
         awake. The target is 0.5: {}.",
        adaptive.awake_seconds / best_fixed.awake_seconds,
        if ratio <= 0.5 { "met" } else { "MISSED" }
    );
    Ok(())
}
