//! Waiting for a lease that another holder has.

use std::time::Duration;

use dormouse_store::{Error, Held, Purpose, Store};
use dormouse_wire::Result;

/// The longest wait between two looks at the record. A holder may release long before its lease runs out.
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Returns once the lease can be taken. Fails with `HeldElsewhere` if its holder serves, and either gives
/// no endpoint or shows itself alive.
pub(crate) async fn until_free(store: &Store, first: Held) -> Result<()> {
    let mut held = first.clone();
    let mut pause = Duration::from_millis(10);
    loop {
        let serves_elsewhere = held.purpose == Purpose::Serve && held.holder != store.holder();
        if serves_elsewhere && (held.endpoint.is_none() || held.pulse != first.pulse) {
            return Err(Error::Held(Box::new(held)).into());
        }
        tokio::time::sleep(pause.min(held.free_in)).await;
        pause = (pause * 2).min(LOOK_EVERY);
        match store.obstacle(&store.find(&first.target).await?, Purpose::Serve) {
            Some(still) => held = still,
            None => return Ok(()),
        }
    }
}
