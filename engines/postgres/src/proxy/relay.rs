//! Passing one connection's messages.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::BytesMut;
use dormouse_wire::postgres::{Luggage, MOVING, Reader, fatal, field, frame};
use futures::future::OptionFuture;
use tokio::io::{AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};
use tokio::net::{UnixStream, unix};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::belongings::Belongings;
use super::limits::Curb;
use super::{Session, Shared};
use crate::options::extension_advice;

/// How long a gateway has to take a connection that moves.
const MOVE_TIME: Duration = Duration::from_secs(3);

/// How the guard's notification starts: with a process id that none has.
const FROM_GUARD: [u8; 4] = [0; 4];

struct Relay<'a> {
    proxy: &'a Shared,
    session: Arc<Session>,
    from_client: Reader<ReadHalf<&'a mut DuplexStream>>,
    to_client: WriteHalf<&'a mut DuplexStream>,
    from_server: Reader<unix::OwnedReadHalf>,
    to_server: unix::OwnedWriteHalf,
    /// Whether the client is in the middle of a message, so that no other can follow.
    is_torn: bool,
    /// What the client sent as the writer passed its point of no return.
    refused: BytesMut,
}

impl Shared {
    /// Relays until the server or the writer ends the session, and gives the last words for the client.
    pub(super) async fn converse(
        &self,
        client: &mut DuplexStream,
        server: UnixStream,
        session: Session,
    ) -> Vec<u8> {
        let ((from_client, to_client), (from_server, to_server)) =
            (tokio::io::split(client), server.into_split());
        let session = Arc::new(session);
        let mut relay = Relay {
            proxy: self,
            session: session.clone(),
            from_client: Reader::new(from_client),
            to_client,
            from_server: Reader::new(from_server),
            to_server,
            is_torn: false,
            refused: BytesMut::new(),
        };
        // None if it is the writer that ends it.
        let farewell = tokio::select! {
            biased;
            () = self.closing.cancelled() => None,
            farewell = relay.run() => farewell,
            farewell = self.until_over_limit(&session) => Some(farewell),
            () = self.until_idle_too_long(&session) => {
                Some(fatal("57P05", "the connection was idle for longer than idle_connection_timeout"))
            }
        };
        let is_cut_off = session.is_running();
        if is_cut_off {
            self.terminate(&session.state.lock().key.clone());
        }
        let (key, belongings) = {
            let mut state = session.state.lock();
            (state.has_ended, state.work) = (true, None);
            (std::mem::take(&mut state.key), state.belongings.take())
        };
        self.sessions.lock().remove(&key);
        session.changed.notify_waiters();
        let has_handed_over = self.context.activity.reports().borrow().standing.handed_over;
        let is_torn = relay.is_torn;
        if is_cut_off && let Some(farewell) = farewell {
            // It may yet finish a commit that changes roles, and its notification would go unread.
            let mut from_server = relay.from_server;
            let ended = async move { while let Ok(Some(_)) = from_server.pass(|_, _| true).await {} };
            drop(self.publisher.publish_after(ended));
            return if is_torn { Vec::new() } else { farewell };
        }
        match (farewell, belongings) {
            _ if is_torn => Vec::new(),
            (Some(farewell), _) => farewell,
            (None, Some(belongings)) if has_handed_over => {
                let _ = timeout(MOVE_TIME, Box::pin(relay.depart(belongings))).await;
                Vec::new()
            }
            (None, _) => fatal("57P01", &format!("{} is stopping; connect again", self.context.target)),
        }
    }

    fn client_sent(&self, session: &Session, tag: u8, body: &[u8], is_refused: &mut bool) -> bool {
        let mut state = session.state.lock();
        if state.tracker.has_answered(u64::MAX) {
            state.statement_began = Instant::now();
        }
        state.tracker.client_sent(tag);
        if state.work.is_none() && !state.tracker.is_idle() {
            (state.work, state.since) = (self.context.activity.work().ok(), Instant::now());
            *is_refused |= state.work.is_none();
            session.changed.notify_waiters();
        }
        if state.work.is_some() {
            state.belongings = None;
            state.traces.note(tag, body);
        }
        true
    }

    fn server_sent(&self, session: &Arc<Session>, tag: u8, body: &[u8]) {
        if matches!(tag, b'C' | b'E' | b's') {
            session.state.lock().statement_began = Instant::now();
        }
        match tag {
            b'Z' => {
                let mut state = session.state.lock();
                state.tracker.server_sent(tag, body);
                state.answered_at = Instant::now();
                session.changed.notify_waiters();
            }
            b'K' => {
                session.state.lock().key = body.to_vec();
                self.sessions.lock().insert(body.to_vec(), session.clone());
            }
            b'C' if body == b"DISCARD ALL\0" => session.state.lock().traces.forget_settings(),
            _ => {}
        }
    }

    /// The server's error, with the cause or the cure added to its message, if we know more than it does.
    fn explained(&self, session: &Session, error: &[u8]) -> Option<Vec<u8>> {
        let more = match (field(error, b'C')?, field(error, b'M')?) {
            (b"25006", _) if session.curb != Curb::None => self.explain(session.curb),
            (b"42501", message) => extension_advice(message)?.to_owned(),
            (b"55006", b"cannot drop the currently open database") => {
                "`postgres` leads to the branch's own database too; to start afresh, reset the branch, or DROP SCHEMA public CASCADE".to_owned()
            }
            _ => return None,
        };
        let more = format!(": {more}");
        let extend =
            |field: &[u8]| [field, if field.starts_with(b"M") { more.as_bytes() } else { b"" }].concat();
        Some(frame(b'E', &[&error.split(|byte| *byte == 0).map(extend).collect::<Vec<_>>().join(&0)]))
    }

    async fn until_idle_too_long(&self, session: &Session) {
        let mut settings = self.context.settings.clone();
        loop {
            let Some(limit) = settings.get().idle_connection_timeout() else {
                settings.changed().await;
                continue;
            };
            let idle = {
                let state = session.state.lock();
                if state.work.is_none() { state.since.elapsed() } else { Duration::ZERO }
            };
            if idle >= limit {
                return;
            }
            let _ = timeout(limit - idle, settings.changed()).await;
        }
    }
}

impl Relay<'_> {
    /// Gives the last words for the client, or none if the writer is stopping.
    async fn run(&mut self) -> Option<Vec<u8>> {
        loop {
            if let Err(farewell) = self.pass().await {
                return farewell;
            }
            let traces = self.session.state.lock().traces.clone();
            let asked = Belongings::ask(&traces, &mut self.from_server, &mut self.to_server);
            let Ok((belongings, news)) = Box::pin(asked).await else { return Some(Vec::new()) };
            self.is_torn = true;
            let _ = self.to_client.write_all(&news).await;
            self.is_torn = false;
            let mut state = self.session.state.lock();
            (state.is_pinned, state.is_wanted, state.belongings) =
                (belongings.is_pinned, false, Some(belongings));
            self.session.changed.notify_waiters();
        }
    }

    /// Passes messages both ways, until the connection is idle and wanted for a stocktaking, or else ends.
    async fn pass(&mut self) -> Result<(), Option<Vec<u8>>> {
        let Self { proxy, session, from_client, to_client, from_server, to_server, is_torn, refused } = self;
        let pause = Notify::new();
        let requests = async {
            loop {
                let (is_idle, is_wanted) = {
                    let state = session.state.lock();
                    (state.work.is_none() && from_client.is_between_messages(), state.is_wanted)
                };
                if is_idle && is_wanted {
                    pause.notify_one();
                    return Ok(());
                }
                let (may_read, mut is_refused) = (!is_idle || !proxy.is_frozen.load(Ordering::SeqCst), false);
                let visit = |tag, body: &[u8]| proxy.client_sent(session, tag, body, &mut is_refused);
                let passed = tokio::select! {
                    biased;
                    () = session.attention.notified() => continue,
                    passed = from_client.pass(visit), if may_read => passed,
                };
                let Ok(Some(bytes)) = passed else { return Err(Some(Vec::new())) };
                if is_refused {
                    *refused = bytes;
                    return Err(None);
                }
                if to_server.write_all(&bytes).await.is_err() {
                    break;
                }
            }
            // The server has gone, and its last words are still to be passed on.
            std::future::pending().await
        };
        let replies = async {
            let mut paused = std::pin::pin!(pause.notified());
            loop {
                let (mut publishing, mut rewritten) = (None, None);
                let visit = |tag, body: &[u8]| {
                    if tag == b'A' && body.starts_with(&FROM_GUARD) {
                        publishing = Some(proxy.publisher.publish());
                        return false;
                    }
                    if tag == b'E'
                        && let Some(explained) = proxy.explained(session, body)
                    {
                        rewritten = Some((frame(tag, &[body]), explained));
                    }
                    proxy.server_sent(session, tag, body);
                    true
                };
                let passed = tokio::select! {
                    biased;
                    () = &mut paused, if !*is_torn => return Ok(()),
                    passed = from_server.pass(visit) => passed,
                };
                let Ok(Some(mut bytes)) = passed else { return Err(Some(Vec::new())) };
                if let Some((old, new)) = rewritten
                    && let Some(at) = bytes.windows(old.len()).rposition(|part| part == old)
                {
                    bytes = [&bytes[..at], &new, &bytes[at + old.len()..]].concat()[..].into();
                }
                // A changed password is in effect by the time that its client hears of it.
                let published = OptionFuture::from(publishing).await.unwrap_or(Ok(()));
                if let Err(cause) = published.and_then(|()| proxy.context.blocks.check()) {
                    let message = format!("{cause}; connect again, and look before you repeat a commit");
                    return Err(Some(fatal("57P02", &message)));
                }
                *is_torn = true;
                // A client that has left needs no answer.
                let _ = to_client.write_all(&bytes).await;
                *is_torn = !from_server.is_between_messages();
                let mut state = session.state.lock();
                if state.tracker.is_idle() && state.work.take().is_some() {
                    state.since = Instant::now();
                    if state.is_wanted || proxy.is_frozen.load(Ordering::SeqCst) {
                        session.attention.notify_one();
                    }
                }
            }
        };
        tokio::try_join!(biased; replies, requests).map(drop)
    }

    /// Sends the connection on to the next writer, with all that its server was not given.
    async fn depart(self, belongings: Belongings) -> std::io::Result<()> {
        let Self { from_client, mut to_client, from_server, to_server, mut refused, .. } = self;
        drop((from_server, to_server));
        to_client.write_all(&MOVING).await?;
        refused.extend(from_client.rest(Luggage::MAX_BYTES / 2).await?);
        to_client.write_all(&Luggage { unsent: refused.freeze(), ..belongings.luggage }.encode()).await
    }
}
