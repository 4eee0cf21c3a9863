//! The server's synchronous standby: it stages WAL as it comes, and confirms it once the store has it.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use dormouse_core::Result;
use dormouse_core::postgres::frame;
use dormouse_writer::Blocks;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::client::{self, Connection, MAX_MESSAGE_BYTES};
use crate::durability::durable_wal::DurableWal;
use crate::durability::intake::{Haste, Intake, Staged};
use crate::server::Server;
use crate::storage::{Control, PAGE_BYTES, Stager, Wal, WalCheck};

/// A server ignores a confirmation that comes before it has seen its standby catch up, so the last is repeated.
const REPEAT_AFTER: Duration = Duration::from_millis(200);

/// Says whether the standby saw the server shut down. Dropping its last clone ends the standby.
pub(crate) type Ended = Shared<BoxFuture<'static, bool>>;

/// Starts the standby of a server that has just read `wal`. If it ends before the writer is `stopping`, so does the writer.
pub(crate) async fn start(
    server: &Arc<Server>,
    wal: &Arc<Mutex<Wal>>,
    stager: &Stager,
    stopping: CancellationToken,
) -> Result<(Ended, DurableWal)> {
    // The server's last checkpoint is at the end of the WAL that it has read, and may lie over a torn record's last page.
    let redo = Control::of(&server.folder).await?.redo();
    let end = wal.lock().end;
    let from = end.min(redo);
    if end - from > 3 * PAGE_BYTES {
        // To go on would replace commits that were acknowledged.
        return Err(server
            .process
            .failure("did not replay all its WAL; reset the branch to an earlier point"));
    }
    let from = from - from % PAGE_BYTES;
    let (confirmed, durable) = watch::channel(from);
    let haste = Haste::default();
    let intake = Intake::new(stager.clone(), haste.clone(), wal.clone());
    let durable_wal = DurableWal::new(server.clone(), durable, haste);
    let (server, blocks) = (server.clone(), stager.blocks().clone());
    let task = AbortOnDropHandle::new(tokio::spawn(async move {
        let ended = run(&server, from, WalCheck::new(from, redo), intake, &blocks, &confirmed).await;
        if !stopping.is_cancelled() {
            let cause = ended.as_ref().err().map_or("it was shut down".to_owned(), ToString::to_string);
            blocks.crash(server.process.failure(&format!("ended ({cause})")));
        }
        ended.is_ok()
    }));
    Ok((task.map(|ended| ended.unwrap_or(false)).boxed().shared(), durable_wal))
}

/// Takes WAL from `from` on, and keeps `durable` at the end of what the store has. It ends well only when the
/// server is shutting down, and all its WAL is staged.
async fn run(
    server: &Server,
    from: u64,
    mut check: WalCheck,
    mut intake: Intake,
    blocks: &Blocks,
    durable: &watch::Sender<u64>,
) -> Result<()> {
    let mut connection = server.replicate().await?;
    // The slot keeps the server from removing WAL that we have not confirmed.
    connection.query("CREATE_REPLICATION_SLOT dormouse TEMPORARY PHYSICAL RESERVE_WAL").await?;
    let start = format!("START_REPLICATION SLOT dormouse PHYSICAL {:X}/{:X}\0", from >> 32, from as u32);
    connection.send(&frame(b'Q', &[start.as_bytes()])).await?;
    let Connection { mut reader, mut writer, .. } = connection;
    let staged = Mutex::new(VecDeque::<Staged>::new());
    let more = Notify::new();

    let confirm_later = |wal: Staged| {
        staged.lock().push_back(wal);
        more.notify_one();
    };
    let receive = async {
        let mut next = from;
        loop {
            let message = tokio::select! {
                biased;
                message = reader.message(MAX_MESSAGE_BYTES) => message,
                () = intake.until_overdue() => {
                    confirm_later(intake.catch_up().await?);
                    continue;
                }
            };
            let (tag, mut body) = message.map_err(client::lost)?;
            match (tag, body.first()) {
                (b'd', Some(b'w')) if body.len() > 25 => {
                    if (&body[1..]).get_u64() != next {
                        return Err(client::lost(io::Error::other("its WAL has a gap")));
                    }
                    body.advance(25);
                    let seen = check.accept(&body).map_err(|fault| client::lost(io::Error::other(fault)))?;
                    if let Some(wal) = intake.take(next, &body, seen).await? {
                        confirm_later(wal);
                    }
                    next += body.len() as u64;
                    if seen.shutdown {
                        // No session is left to wait for a confirmation. Hanging up lets the server exit a round trip sooner.
                        return Ok(());
                    }
                }
                (b'E', _) => return Err(client::error(&body)),
                _ => {}
            }
        }
    };
    let confirm = async {
        let mut repeats = false;
        loop {
            let position = durable.borrow().to_be_bytes();
            // If this fails, `receive` hears why.
            let _ = writer.write_all(&frame(b'd', &[b"r", &position, &position, &position, &[0; 9]])).await;
            repeats = !repeats;
            let oldest = loop {
                let oldest = staged.lock().front().map(|piece| piece.lsn);
                match oldest {
                    None if repeats && timeout(REPEAT_AFTER, more.notified()).await.is_err() => {
                        break None;
                    }
                    None if repeats => {}
                    None => more.notified().await,
                    oldest => break oldest,
                }
            };
            let Some(oldest) = oldest else { continue };
            blocks.durable(oldest).await?;
            let lsn = blocks.durable_lsn();
            let mut staged = staged.lock();
            let count = staged.partition_point(|piece| piece.lsn <= lsn);
            let newest = staged.drain(..count).next_back().expect("the oldest is durable");
            durable.send_replace(newest.end);
            repeats = false;
        }
    };
    tokio::select! {
        biased;
        ended = confirm => ended,
        ended = receive => ended,
    }
}
