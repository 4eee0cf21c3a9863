//! A connection by which a launcher takes a worker on another host. The first launcher to call gets the worker, and the
//! connection becomes their [`Channel`].

use dormouse_store::StoreExt;

use super::shared::Shared;
use crate::channel::Channel;
use crate::frames::{self, Inbox, WriteHalf};

pub(super) async fn serve(shared: &Shared, holder: &str, inbox: Inbox, mut write_half: WriteHalf) {
    // The launcher may be looking for another worker, which had this address before.
    let is_for_us = holder == shared.writers.store.leases().holder();
    let unclaimed = if is_for_us { shared.unclaimed.lock().take() } else { None };
    let answered = frames::send(&mut write_half, &unclaimed.is_some()).await;
    if let (Ok(()), Some(worker)) = (answered, unclaimed) {
        let _ = worker.send(Channel::new(inbox.into_pipe(write_half)));
    }
}
