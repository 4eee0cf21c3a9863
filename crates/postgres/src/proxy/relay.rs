//! Passing one connection's messages.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::BytesMut;
use dormouse_core::postgres::{
    MIGRATING, Migration, PreparedStatement, Reader, TIMELINE, fatal, field, frame, idle_too_long,
};
use futures::future::OptionFuture;
use tokio::io::{AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};
use tokio::net::{UnixStream, unix};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::limits::Restriction;
use super::session_state::SessionState;
use super::{FROM_GUARD, Session, Shared};
use crate::options::extension_advice;

/// How long a gateway has to take a connection that moves.
const MIGRATION_TIMEOUT: Duration = Duration::from_secs(3);

/// The notification by which the guard says that the branch's record may be out of date.
const MUST_PUBLISH: &[u8] = b"\0\0\0\0dormouse\0\0";

struct Relay<'a> {
    proxy: &'a Shared,
    session: Arc<Session>,
    from_client: Reader<ReadHalf<&'a mut DuplexStream>>,
    to_client: WriteHalf<&'a mut DuplexStream>,
    from_server: Reader<unix::OwnedReadHalf>,
    to_server: unix::OwnedWriteHalf,
    /// Whether the client is in the middle of a message, so that no other can follow.
    is_mid_message: bool,
    /// What the client sent as the writer passed its point of no return.
    refused: BytesMut,
}

/// Why a relay has ended.
enum End {
    /// The connection is over. This final message, which may be empty, is for the client.
    Closed(Vec<u8>),
    WriterStopping,
}

impl Shared {
    /// Relays until the server or the writer ends the session, and gives the final message for the client.
    pub(super) async fn relay_connection(
        &self,
        client: &mut DuplexStream,
        server: UnixStream,
        session: Session,
    ) -> Vec<u8> {
        let (from_client, to_client) = tokio::io::split(client);
        let (from_server, to_server) = server.into_split();
        let session = Arc::new(session);
        let mut relay = Relay {
            proxy: self,
            session: session.clone(),
            from_client: Reader::new(from_client),
            to_client,
            from_server: Reader::new(from_server),
            to_server,
            is_mid_message: false,
            refused: BytesMut::new(),
        };
        let end = tokio::select! {
            biased;
            () = self.closing.cancelled() => End::WriterStopping,
            end = relay.run() => end,
            message = self.until_over_limit(&session) => End::Closed(message),
            () = self.until_idle_too_long(&session) => End::Closed(idle_too_long()),
        };
        let is_cut_off = session.is_running();
        if is_cut_off {
            self.terminate(&session.state.lock().key.clone());
        }
        let (key, session_state) = {
            let mut state = session.state.lock();
            state.has_ended = true;
            state.work = None;
            state.hold = None;
            (std::mem::take(&mut state.key), state.session_state.take())
        };
        self.sessions.lock().remove(&key);
        session.changed.notify_waiters();
        self.sessions_changed.notify_one();
        let is_mid_message = relay.is_mid_message;
        if is_cut_off && let End::Closed(final_message) = end {
            // The server may yet finish a commit that changes roles, and its notification would go unread.
            let mut from_server = relay.from_server;
            let ended = async move { while let Ok(Some(_)) = from_server.next_chunk(|_, _| true).await {} };
            drop(self.publisher.publish_after(ended));
            return if is_mid_message { Vec::new() } else { final_message };
        }
        match (end, session_state) {
            _ if is_mid_message => Vec::new(),
            (End::Closed(final_message), _) => final_message,
            (End::WriterStopping, Some(SessionState { pin: None, migration }))
                if self.will_migrate().await =>
            {
                let _ = timeout(MIGRATION_TIMEOUT, Box::pin(relay.migrate(migration))).await;
                Vec::new()
            }
            (End::WriterStopping, _) => {
                fatal("57P01", &format!("{} is stopping; connect again", self.context.target))
            }
        }
    }

    /// A request may meet the point of no return before the stop has said what becomes of idle connections.
    async fn will_migrate(&self) -> bool {
        self.closing.cancelled().await;
        self.is_migrating.load(Ordering::SeqCst)
    }

    fn client_sent(&self, session: &Session, tag: u8, body: &[u8], is_refused: &mut bool) -> bool {
        let mut state = session.state.lock();
        if !state.tracker.has_pending_request() {
            state.statement_began = Instant::now();
        }
        state.tracker.client_sent(tag);
        if state.work.is_none() && !state.tracker.is_idle() {
            state.work = self.context.activity.work().ok();
            state.since = Instant::now();
            *is_refused |= state.work.is_none();
            session.changed.notify_waiters();
        }
        if state.work.is_some() {
            state.session_state = None;
            state.unnamed.note(tag, body);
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
            _ => {}
        }
    }

    /// The server's `error`, with the cause or the cure added to its message, if we know more than it does.
    fn explained(&self, session: &Session, error: &[u8]) -> Option<Vec<u8>> {
        let more = match (field(error, b'C')?, field(error, b'M')?) {
            (b"25006", _) if session.restriction != Restriction::None => self.explain(session.restriction),
            (b"22P02", _) => return PreparedStatement::explain_stand_in(error),
            (b"58030", _) => self.snapshots.fill.failure()?.message().to_owned(),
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
    /// Passes messages, and captures the session's state whenever that is asked for, until the connection ends.
    async fn run(&mut self) -> End {
        loop {
            if let Err(end) = self.relay_until_capture().await {
                return end;
            }
            let unnamed = self.session.state.lock().unnamed.clone();
            let asked = SessionState::capture(&unnamed, &mut self.from_server, &mut self.to_server);
            let Ok((session_state, notifications)) = Box::pin(asked).await else {
                return End::Closed(Vec::new());
            };
            self.is_mid_message = true;
            let _ = self.to_client.write_all(&notifications).await;
            self.is_mid_message = false;
            let mut state = self.session.state.lock();
            state.pin = session_state.pin;
            state.is_capture_requested = false;
            state.session_state = Some(session_state);
            state.update_hold(&self.proxy.context.activity);
            self.session.changed.notify_waiters();
        }
    }

    /// Passes messages both ways. It returns well once the connection is idle and its state is to be captured.
    async fn relay_until_capture(&mut self) -> Result<(), End> {
        let Self { proxy, session, from_client, to_client, from_server, to_server, is_mid_message, refused } =
            self;
        let pause = Notify::new();
        let requests = async {
            loop {
                let (is_idle, is_capture_requested) = {
                    let state = session.state.lock();
                    (state.work.is_none() && from_client.is_between_messages(), state.is_capture_requested)
                };
                if is_idle && is_capture_requested {
                    pause.notify_one();
                    return Ok(());
                }
                let may_read = !is_idle || !proxy.is_frozen.load(Ordering::SeqCst);
                let mut is_refused = false;
                let on_message = |tag, body: &[u8]| proxy.client_sent(session, tag, body, &mut is_refused);
                let passed = tokio::select! {
                    biased;
                    () = session.wake_relay.notified() => continue,
                    passed = from_client.next_chunk(on_message), if may_read => passed,
                };
                let Ok(Some(bytes)) = passed else { return Err(End::Closed(Vec::new())) };
                if is_refused {
                    *refused = bytes;
                    return Err(End::WriterStopping);
                }
                if to_server.write_all(&bytes).await.is_err() {
                    break;
                }
            }
            // The server has gone, and its final messages are still to be passed on.
            std::future::pending().await
        };
        let replies = async {
            let mut paused = std::pin::pin!(pause.notified());
            loop {
                let mut publishing = None;
                let mut rewritten = None;
                let on_message = |tag, body: &[u8]| {
                    if tag == b'A' && body.starts_with(&FROM_GUARD) {
                        if body == MUST_PUBLISH {
                            publishing = Some(proxy.publisher.publish());
                        }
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
                    () = &mut paused, if !*is_mid_message => return Ok(()),
                    passed = from_server.next_chunk(on_message) => passed,
                };
                let Ok(Some(mut bytes)) = passed else { return Err(End::Closed(Vec::new())) };
                if let Some((old, new)) = rewritten
                    && let Some(at) = bytes.windows(old.len()).rposition(|part| part == old)
                {
                    bytes = [&bytes[..at], &new, &bytes[at + old.len()..]].concat()[..].into();
                }
                // A changed password is in effect by the time that its client hears of it.
                let published = OptionFuture::from(publishing).await.unwrap_or(Ok(()));
                if let Err(cause) = published.and_then(|()| proxy.context.blocks.check()) {
                    let message = format!("{cause}; connect again, and look before you repeat a commit");
                    return Err(End::Closed(fatal("57P02", &message)));
                }
                *is_mid_message = true;
                // A client that has left needs no answer.
                let _ = to_client.write_all(&bytes).await;
                *is_mid_message = !from_server.is_between_messages();
                let mut state = session.state.lock();
                if state.tracker.is_idle() && state.work.is_some() {
                    state.update_hold(&proxy.context.activity);
                    state.work = None;
                    proxy.sessions_changed.notify_one();
                    state.since = Instant::now();
                    if state.is_capture_requested || proxy.is_frozen.load(Ordering::SeqCst) {
                        session.wake_relay.notify_one();
                    }
                }
            }
        };
        tokio::try_join!(biased; replies, requests).map(drop)
    }

    /// Sends the connection on to the next writer, with all that its server was not given.
    async fn migrate(self, mut migration: Migration) -> std::io::Result<()> {
        let Self { proxy, session, from_client, mut to_client, from_server, to_server, mut refused, .. } =
            self;
        drop((from_server, to_server));
        to_client.write_all(&MIGRATING).await?;
        refused.extend(from_client.read_to_end(Migration::MAX_BYTES / 2).await?);
        migration.unsent = refused.into();
        migration.parameters.push((TIMELINE.to_owned(), proxy.context.timeline.to_string()));
        let idle_limit = proxy.context.settings.peek().idle_connection_timeout();
        migration.idle_time_left =
            idle_limit.map(|limit| limit.saturating_sub(session.state.lock().since.elapsed()));
        to_client.write_all(&migration.encode()).await
    }
}
