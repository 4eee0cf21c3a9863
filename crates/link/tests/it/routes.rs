use async_trait::async_trait;
use dormouse_core::sql::Waker;
use dormouse_core::{BranchRef, Error};
use dormouse_writer::{ActivityExt, Drain};
use futures::future::join_all;
use parking_lot::Mutex;

use crate::*;

/// Stands in for a controller.
struct Controller {
    caller: Caller,
    is_up: bool,
    started: Mutex<Vec<Worker>>,
}

#[async_trait]
impl RemoteWaker for Controller {
    async fn wake(&self, _: &BranchRef) -> Result<String> {
        if !self.is_up {
            return Err(Error::new(ErrorCode::Unavailable, "no controller"));
        }
        let worker = self.caller.worker().await;
        let endpoint = worker.endpoint.clone();
        self.started.lock().push(worker);
        Ok(endpoint)
    }
}

async fn gateway(is_up: bool) -> (Routes, Arc<Controller>) {
    let controller = Arc::new(Controller { caller: Caller::new().await, is_up, started: Mutex::default() });
    (Routes::new(controller.caller.peers.clone(), controller.clone()), controller)
}

async fn add_through(routes: &Routes) -> Result<u64> {
    add(&**routes.wake(&target("db")).await?.endpoint()).await
}

#[tokio::test(start_paused = true)]
async fn clients_of_a_cold_branch_share_one_wake_and_get_a_new_one_after_a_stop() {
    let (routes, controller) = gateway(true).await;
    let counts = join_all((0..50).map(|_| add_through(&routes))).await;
    assert_eq!(counts.into_iter().map(Result::unwrap).max(), Some(50));
    let first = controller.started.lock()[0].writer.clone();
    first.activity().drain(Drain::Force);
    settle().await;
    first.ended().await;
    settle().await;
    assert_eq!((add_through(&routes).await, controller.started.lock().len()), (Ok(51), 2));
}

#[tokio::test(start_paused = true)]
async fn with_no_controller_a_running_branch_is_found_in_the_store_and_a_cold_one_fails_at_once() {
    let (routes, controller) = gateway(false).await;
    let began = Instant::now();
    assert_eq!(add_through(&routes).await.unwrap_err().code(), ErrorCode::Unavailable);
    assert_eq!(routes.wake(&target("other")).await.err().unwrap().code(), ErrorCode::NotFound);
    let _worker = controller.caller.worker().await;
    assert_eq!((add_through(&routes).await, began.elapsed()), (Ok(1), Duration::ZERO));
}
