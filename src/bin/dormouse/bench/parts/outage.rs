//! A fleet under a steady load, while its store refuses every request, and then while it takes only so many.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::bench::Result;
use crate::bench::data::{self, INSERT, fleet_db};
use crate::bench::harness::Harness;
use crate::bench::load::OpenLoop;
use crate::bench::report::Target::{AtMost, TimesAtMost};
use crate::bench::report::{Measurements, count};

/// How often each database commits.
const COMMIT_INTERVAL: Duration = Duration::from_secs(2);

pub async fn measure(harness: &Harness, results: &mut Measurements) -> Result<()> {
    let databases = harness.scale.herd * 3 / 10;
    let period = harness.scale.period;
    let outage = 5 * period;
    data::create_fleet(harness, 0..databases).await?;
    let host = harness.host().await?;
    let controller = host.controller.clone();
    let commit = move |number: usize| {
        let controller = controller.clone();
        async move {
            let commit = async {
                controller
                    .start(&fleet_db(number % databases), "main")
                    .await?
                    .sqlite()
                    .execute(INSERT, ())
                    .await
            };
            Ok(commit.await.is_err().then(Instant::now))
        }
    };
    let load = OpenLoop::start(COMMIT_INTERVAL / databases as u32, usize::MAX, commit);
    let requests_a_second =
        async |time: Duration| host.store.record(sleep(time)).await.1.len() as f64 / time.as_secs_f64();

    sleep(2 * period).await;
    let usual = requests_a_second(2 * period).await;
    host.store.hooks().throttle(0.0);
    let during = requests_a_second(outage).await;
    host.store.hooks().throttle(2.0 * usual);
    let ended = Instant::now();
    let after = requests_a_second(2 * outage).await;
    let (times, failures) = load.stop().await?;
    host.store.hooks().stop_throttling();

    results
        .row(format!("requests of {} databases in an outage of {outage:?}", count(databases)), during, "/s")
        .baseline("usual", usual)
        .target(TimesAtMost(2.0));
    results
        .row("  afterwards, with the store capped at twice the usual", after, "/s")
        .baseline("usual", usual);
    let last_failure = failures.into_iter().flatten().max().unwrap_or(ended);
    results
        .row("  from its end to the last error", (last_failure - ended).as_secs_f64(), "s")
        .target(AtMost(5.0));
    results.row("  p99 of a commit, from start to end", times.p99() / 1000.0, "s");
    host.close().await
}
