//! A connection that is one stream to an engine. After the handshake the writer says who it is, or why it
//! takes no stream. From then on bytes pass as they are.

use dormouse_store::TimelineId;
use dormouse_wire::{BranchRef, Epoch, Error, ErrorCode, Result};

use crate::connection::Host;
use crate::frames::{self, Inbox, Outlet};
use crate::handshake::Errand;
use crate::peers::in_time;
use crate::{Peers, Pipe, Status};

type Greeting = Result<(TimelineId, Epoch)>;

pub(crate) async fn attend(host: &Host, target: &BranchRef, inbox: Inbox, mut outlet: Outlet) {
    let opened = async {
        let writer = host.writers.roster.find(target).ok_or_else(|| gone(target))?;
        let ready = writer.ready().await.map_err(|_| gone(target))?;
        let refusal =
            || Error::new(ErrorCode::Unsupported, format!("the engine of {target} takes no streams"));
        Ok(((ready.timeline, ready.epoch), ready.engine.streams().ok_or_else(refusal)?.open().await?))
    };
    let (greeting, pipe): (Greeting, _) = match opened.await {
        Ok((writer, pipe)) => (Ok(writer), Some(pipe)),
        Err(refusal) => (Err(refusal), None),
    };
    if let (Ok(()), Some(mut pipe)) = (frames::send(&mut outlet, &greeting).await, pipe) {
        // Each end learns of a failure by the close.
        let _ = tokio::io::copy_bidirectional(&mut inbox.into_pipe(outlet), &mut pipe).await;
    }
}

/// A stream to the very writer that gave this status.
pub(crate) async fn open(
    peers: &Peers,
    target: &BranchRef,
    endpoint: &str,
    writer: &Status,
) -> Result<Box<dyn Pipe>> {
    let greeted = async {
        let (mut inbox, outlet) = peers.greet(target, endpoint, Errand::Stream).await?;
        std::io::Result::Ok((in_time(inbox.next::<Greeting>()).await?, inbox.into_pipe(outlet)))
    };
    let (greeting, pipe) = greeted.await.map_err(|cause| gone(target).with_source(cause))?;
    if greeting? == (writer.timeline, writer.epoch) { Ok(pipe) } else { Err(gone(target)) }
}

fn gone(target: &BranchRef) -> Error {
    Error::new(ErrorCode::Stopped, format!("the writer of {target} has stopped; try again"))
}
