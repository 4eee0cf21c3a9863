use dormouse_store::{BranchExt, MAX_LAYERS, StoreExt};
use dormouse_testkit::{Fault, Gate, Verb};
use tokio::time::{Instant, sleep};

use crate::*;

#[tokio::test(start_paused = true)]
async fn the_log_and_the_layers_stay_bounded_and_no_commit_waits_for_them() {
    let (bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    host.faults.set_latency(L, None);
    let began = Instant::now();
    for _ in 0..5000 {
        counters.add(0).await.unwrap();
    }
    assert_eq!(began.elapsed(), 5000 * L);

    writer.kill(dormouse_core::Error::invalid("a crash"));
    writer.ended().await;
    let host = bucket.host().await;
    assert_eq!(wake(&host).await.1.get(0).await.unwrap(), 5000);
    let requests = host.faults.take_requests();
    let reads = |part| requests.iter().filter(|request| request.is(Verb::Get, part)).count();
    assert!(
        reads("/log/") < 200 && reads("/layers/") <= MAX_LAYERS,
        "{} and {}",
        reads("/log/"),
        reads("/layers/")
    );
}

#[tokio::test(start_paused = true)]
async fn many_short_wakes_leave_few_layers() {
    let (bucket, host) = setup().await;
    for _ in 0..60 {
        let (writer, counters) = wake(&host).await;
        counters.add(0).await.unwrap();
        stop(&writer).await;
        assert!(host.store.find(&target("db")).await.unwrap().record().manifest.layer_count() <= 4);
    }
    assert_eq!(stored_count(&bucket).await, 60);
}

#[tokio::test(start_paused = true)]
async fn a_flush_that_hangs_holds_up_neither_commits_nor_heartbeats() {
    let (bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    let upload = Gate::default();
    host.faults.always(Verb::Put, "/layers/", Fault::Stall(upload.clone()));
    for _ in 0..300 {
        counters.add(0).await.unwrap();
        sleep(L * 10).await;
    }
    upload.open();
    sleep(TTL).await;
    stop(&writer).await;
    assert!(is_clean(&host).await);
    assert_eq!(stored_count(&bucket).await, 300);
}

#[tokio::test(start_paused = true)]
async fn gc_waits_for_no_merge_while_there_is_no_history_to_drop() {
    let (_bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    // Four flushes, and then their merge.
    let merge = Gate::default();
    let stall = Fault::Stall(merge.clone());
    let mut uploads = 0;
    host.faults.inject(move |request| {
        uploads += u32::from(request.is(Verb::Put, "/layers/"));
        (request.is(Verb::Put, "/layers/") && uploads == 5).then(|| stall.clone())
    });
    for _ in 0..4 {
        counters.add(0).await.unwrap();
        writer.compact().await.unwrap();
    }
    merge.reached().await;
    let began = Instant::now();
    writer.compact().await.unwrap();
    assert!(began.elapsed() <= Duration::from_secs(1), "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_busy_parent_does_not_starve_a_branch() {
    let (bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    host.faults.set_latency(Duration::from_millis(1), None);
    let busy = tokio::spawn(async move { while counters.add(0).await.unwrap() < 10_000 {} });
    let far = bucket.host().await;
    far.faults.set_latency(L * 5, None);
    for name in ["a", "b", "c"] {
        far.store
            .catalog()
            .create_branch(
                &target("db"),
                &name.parse().unwrap(),
                dormouse_store::At::Head,
                Default::default(),
                |_| Ok(()),
            )
            .await
            .unwrap();
    }
    assert!(!busy.is_finished());
}

#[tokio::test(start_paused = true)]
async fn a_branch_made_just_after_a_bulk_load_inherits_a_layer_and_not_the_log() {
    let (bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    host.faults.set_latency(L * 5, None);
    counters.add(0).await.unwrap();
    let mut bulk = dormouse_writer::Changes::new();
    bulk.put(9, vec![7; 4 << 20]);
    counters.context.blocks.commit(bulk).await.unwrap();
    let other = bucket.host().await;
    other
        .store
        .catalog()
        .create_branch(
            &target("db"),
            &"child".parse().unwrap(),
            dormouse_store::At::Head,
            Default::default(),
            |_| Ok(()),
        )
        .await
        .unwrap();

    other.faults.take_requests();
    let (_child, ready) = other.start(Counters::new(), "db/child").await.unwrap();
    assert_eq!(RunningCounters::of(&ready.engine).get(0).await.unwrap(), 1);
    assert!(!other.faults.take_requests().iter().any(|request| request.key.contains("/log/")));
}
