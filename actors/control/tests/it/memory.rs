use tokio::time::sleep;

use crate::*;

#[test]
fn waking_and_sleeping_again_and_again_leaves_nothing_on_the_heap() {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let (_bucket, node) = runtime.block_on(Node::first());
    let cycles = |count| {
        runtime.block_on(async {
            for _ in 0..count {
                let handle = node.start("db").await.unwrap();
                // Long enough for a heartbeat and an awake mark.
                sleep(Duration::from_secs(3)).await;
                drop(handle);
                sleep(IDLE * 2).await;
                assert_eq!(node.actors().await, 0);
                node.host.faults.take_requests();
            }
        })
    };
    cycles(200);
    let kept = allocation_counter::measure(|| cycles(2000));
    assert!(kept.bytes_current < 2000, "{kept:?}");
}
