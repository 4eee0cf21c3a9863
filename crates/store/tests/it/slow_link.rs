//! Transfers on a link that is slow, and on one that has stopped.

use std::time::Duration;

use dormouse_testkit::{Bucket, Fault, Gate, Verb};
use tokio::time::Instant;

use crate::test_writer::*;

const L: Duration = Duration::from_millis(20);
/// 4 MB.
const BLOCKS: u64 = 1000;

#[tokio::test(start_paused = true)]
async fn an_upload_on_a_slow_link_is_sent_once() {
    let host = with_database(&Bucket::memory()).await;
    let mut writer = TestWriter::take(&host.store, "db").await;
    host.faults.set_latency(L, Some(100_000));
    host.faults.take_requests();
    writer.fill(BLOCKS, 0).await;
    let requests = host.faults.take_requests();
    assert!(matches!(&requests[..], [only] if only.is(Verb::Put, "/log/")), "{requests:?}");
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_hangs_on_a_fast_link_is_soon_sent_again() {
    let host = with_database(&Bucket::memory()).await;
    let mut writer = TestWriter::take(&host.store, "db").await;
    host.faults.set_latency(L, Some(100_000_000));
    writer.fill(BLOCKS, 0).await;
    host.faults.once(Verb::Put, "/layers/", Fault::Stall(Gate::default()));
    let began = Instant::now();
    writer.flush().await;
    assert!((5..15).contains(&began.elapsed().as_secs()), "{:?}", began.elapsed());
}
