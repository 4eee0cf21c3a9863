//! A reset or a create takes effect once, even if its reply is lost and another change overtakes it.

use dormouse_core::ErrorCode;
use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, Fault, Gate, TestHost, Verb, target};

use crate::test_writer::*;

const MAIN: &str = "records/branches/db/main";

/// The host's next write of `record` lands and loses its reply. The read that follows waits at the gate.
fn lose_reply(host: &TestHost, record: &'static str) -> Gate {
    let gate = Gate::default();
    let mut faults = vec![(Verb::Get, Fault::Stall(gate.clone())), (Verb::Put, Fault::LoseReply)];
    host.faults
        .inject(move |request| faults.pop_if(|(verb, _)| request.is(*verb, record)).map(|(_, fault)| fault));
    gate
}

/// Runs `rival` while `victim` waits at the gate.
fn overtake<T>(
    gate: Gate,
    victim: impl Future<Output = T>,
    rival: impl Future<Output = ()>,
) -> impl Future<Output = T> {
    let victim = Box::pin(victim);
    let rival = Box::pin(rival);
    let rival = async move {
        gate.reached().await;
        rival.await;
        gate.open();
    };
    async { tokio::join!(victim, rival).0 }
}

async fn reset(store: &Store, at: At) -> Result<Branch> {
    Box::pin(store.catalog().reset_branch(&target("db"), Some(at), &NoHooks, |_| Ok(()))).await
}

#[tokio::test(start_paused = true)]
async fn a_reset_that_others_overtake_is_applied_once() {
    for keeps_history in [true, false] {
        let bucket = Bucket::memory();
        let host = with_database(&bucket).await;
        let rival = if keeps_history { bucket.host().await } else { keeping_no_history(&bucket).await }.store;
        let first = write(&host.store, "db", 1, "first").await;
        write(&host.store, "db", 1, "second").await;

        let outcome = overtake(lose_reply(&host, MAIN), reset(&host.store, At::Lsn(first)), async {
            reset(&rival, At::Head).await.unwrap();
            reset(&rival, At::Head).await.unwrap();
            write(&rival, "db", 1, "after the resets").await;
            gc(&rival).await;
        });
        let expected = if keeps_history { Ok(()) } else { Err(ErrorCode::OutcomeUnknown) };
        assert_eq!(outcome.await.map(drop).map_err(|error| error.code()), expected);
        assert_eq!(read(&bucket, "db", 1).await.unwrap(), "after the resets");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reset_that_loses_its_race_is_tried_again() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    let rival = bucket.host().await.store;
    let first = write(&host.store, "db", 1, "first").await;
    write(&host.store, "db", 1, "second").await;

    let outcome = overtake(host.faults.stall(Verb::Put, MAIN), reset(&host.store, At::Lsn(first)), async {
        reset(&rival, At::Head).await.unwrap();
        reset(&rival, At::Head).await.unwrap();
    });
    outcome.await.unwrap();
    assert_eq!(read(&bucket, "db", 1).await.unwrap(), "first");
}

#[tokio::test(start_paused = true)]
async fn a_reset_spares_a_later_database_of_the_same_name() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    let rival = bucket.host().await.store;
    let first = write(&host.store, "db", 1, "first").await;

    let outcome = overtake(lose_reply(&host, MAIN), reset(&host.store, At::Lsn(first)), async {
        rival.catalog().delete_database(&target("db").db, &NoHooks).await.unwrap();
        rival.create_database(&target("db").db, "test").await.unwrap();
        write(&rival, "db", 1, "another's first").await;
        write(&rival, "db", 1, "another's second").await;
    });
    assert_eq!(outcome.await.unwrap_err().code(), ErrorCode::OutcomeUnknown);
    assert_eq!(read(&bucket, "db", 1).await.unwrap(), "another's second");
}

#[tokio::test(start_paused = true)]
async fn a_reset_that_may_have_landed_before_an_outage_does_not_invite_a_retry() {
    let host = with_database(&Bucket::memory()).await;
    let mut has_landed = false;
    host.faults.inject(move |request| match has_landed {
        true => Some(Fault::Fail),
        false => {
            has_landed = request.is(Verb::Put, MAIN);
            has_landed.then_some(Fault::LoseReply)
        }
    });
    assert_eq!(reset(&host.store, At::Head).await.unwrap_err().code(), ErrorCode::OutcomeUnknown);
}

#[tokio::test(start_paused = true)]
async fn a_create_does_not_undo_the_delete_that_overtakes_it() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    let rival = bucket.host().await.store;
    let parent = target("db");
    let child = target("db/child");
    let other = target("other");

    let create =
        host.store.catalog().create_branch(&parent, &child.branch, At::Head, Initial::default(), |_| Ok(()));
    let delete = async { rival.catalog().delete_branch(&child, false, &NoHooks).await.unwrap() };
    let outcome = overtake(lose_reply(&host, "records/branches/db/child"), create, delete).await;
    assert_eq!(outcome.unwrap_err().code(), ErrorCode::OutcomeUnknown);
    assert_eq!(rival.find(&child).await.unwrap_err().code(), ErrorCode::NotFound);

    let create = host.store.create_database(&other.db, "test");
    let delete = async { rival.catalog().delete_database(&other.db, &NoHooks).await.unwrap() };
    let outcome = overtake(lose_reply(&host, "records/branches/other/main"), create, delete).await;
    assert_eq!(outcome.unwrap_err().code(), ErrorCode::OutcomeUnknown);
    assert_eq!(rival.find(&other).await.unwrap_err().code(), ErrorCode::NotFound);
}
