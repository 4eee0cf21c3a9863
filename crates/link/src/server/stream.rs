//! A connection that is one stream to an engine. After the handshake the writer says who it is, or why it
//! takes no stream. From then on bytes pass as they are.

use dormouse_core::{BranchRef, Error, ErrorCode};
use dormouse_writer::WriterOptionsExt;

use super::shared::Shared;
use crate::frames::{self, Inbox, WriteHalf};
use crate::messages::{StreamGreeting, writer_stopped};

pub(super) async fn serve(shared: &Shared, target: &BranchRef, inbox: Inbox, mut write_half: WriteHalf) {
    let opened = async {
        let writer = shared.writers.registry().find(target).ok_or_else(|| writer_stopped(target))?;
        let ready = writer.ready().await.map_err(|_| writer_stopped(target))?;
        let refusal =
            || Error::new(ErrorCode::Unsupported, format!("the engine of {target} takes no streams"));
        let pipe = ready.engine.streams().ok_or_else(refusal)?.open().await?;
        Ok(((ready.timeline, ready.epoch), pipe))
    };
    let (greeting, pipe): (StreamGreeting, _) = match opened.await {
        Ok((writer, pipe)) => (Ok(writer), Some(pipe)),
        Err(refusal) => (Err(refusal), None),
    };
    if let (Ok(()), Some(mut pipe)) = (frames::send(&mut write_half, &greeting).await, pipe) {
        // Each end learns of a failure by the close.
        let _ = tokio::io::copy_bidirectional(&mut inbox.into_pipe(write_half), &mut pipe).await;
    }
}
