//! A connection on which a replica that is draining asks another to run a branch. It has one answer.

use std::pin::pin;
use std::time::Duration;

use dormouse_core::{BranchRef, Error, ErrorCode};
use tokio::time::timeout;

use super::shared::{CLOSE_TIME, Shared};
use crate::frames::{self, Inbox, WriteHalf};
use crate::messages::{PeerAnswer, PeerRequest};

/// How often the caller is told that the answer is still to come. It gives up after a few silent turns.
const KEEPALIVE: Duration = Duration::from_secs(1);

pub(super) async fn serve(
    shared: &Shared,
    target: &BranchRef,
    request: PeerRequest,
    inbox: Inbox,
    mut write_half: WriteHalf,
) {
    let mut handled = pin!(async {
        match shared.peer_handler.get() {
            Some(handler) => handler.handle(target, request).await,
            None => Err(Error::new(ErrorCode::Unavailable, "no controller runs there")),
        }
    });
    loop {
        let answer: PeerAnswer = timeout(KEEPALIVE, &mut handled).await.ok();
        if frames::send(&mut write_half, &answer).await.is_err() || answer.is_some() {
            break;
        }
    }
    let _ = timeout(CLOSE_TIME, inbox.read_to_end()).await;
}
