//! A socket's streams, cursors and stored SQL. The requests of one stream run in order, and streams run side by side.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::budget::{Priority, Reservation};
use dormouse_core::sql::text::{Kind, Words};
use dormouse_core::{Error, ErrorCode, Result};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::cursor::Cursor;
use super::job::{Caller, Ran};
use crate::hrana::messages::{ServerMessage, SocketReply, SocketRequest};
use crate::hrana::{Reply, Request, Sql, StoredSql};

const MAX_STREAMS: usize = 1024;
/// With this many requests unanswered, no more are read.
const MAX_REQUESTS: usize = 4096;
/// How long a statement that [would be lost with its stream](depends_on_close) waits to see whether that is closed.
const CLOSE_GRACE: Duration = Duration::from_millis(20);

pub(super) struct Outgoing {
    pub message: ServerMessage,
    /// About how many bytes its rows have.
    pub size: usize,
    pub memory: Option<Reservation>,
}

pub(super) struct Session {
    caller: Arc<Caller>,
    streams: HashMap<i32, Stream>,
    /// The stream of each cursor.
    cursors: HashMap<i32, i32>,
    stored: StoredSql,
    stored_memory: Reservation,
    /// The streams that may have something to start.
    ready: Vec<i32>,
    running: FuturesUnordered<BoxFuture<'static, (i32, Event)>>,
    answers: VecDeque<Outgoing>,
    unanswered: usize,
}

#[derive(Default)]
struct Stream {
    baton: Option<String>,
    queue: VecDeque<(i32, Job)>,
    is_running: bool,
    is_closing: bool,
    grace: Grace,
    cursor_id: Option<i32>,
    cursor: Option<Cursor>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Grace {
    #[default]
    NotBegun,
    Running,
    Over,
}

enum Job {
    Run { request: Request, memory: Reservation, is_cursor: bool },
    Fetch(u32),
    CloseCursor,
    Close,
}

enum Event {
    /// The request with this id has run.
    Ran {
        id: i32,
        ran: Ran,
        is_cursor: bool,
    },
    GraceIsOver,
}

impl Session {
    pub fn new(caller: Caller) -> Self {
        Self {
            stored_memory: caller
                .streams
                .memory
                .account(&caller.target, u64::MAX, Priority::Low)
                .reservation(),
            caller: Arc::new(caller),
            streams: HashMap::new(),
            cursors: HashMap::new(),
            stored: StoredSql::default(),
            ready: Vec::new(),
            running: FuturesUnordered::new(),
            answers: VecDeque::new(),
            unanswered: 0,
        }
    }

    pub fn caller(&self) -> &Arc<Caller> {
        &self.caller
    }

    pub fn has_room(&self) -> bool {
        self.unanswered < MAX_REQUESTS
    }

    pub fn next_answer(&mut self) -> Option<Outgoing> {
        self.answers.pop_front()
    }

    pub fn greet(&mut self, caller: Caller, admitted: Result<()>) {
        self.caller = Arc::new(caller);
        self.answers.push_back(Outgoing { message: ServerMessage::Hello(admitted), size: 0, memory: None });
    }

    /// Answers a request, or queues it on its stream. `memory` is what it takes, or why there is no room for that.
    pub fn accept(&mut self, id: i32, request: Result<SocketRequest>, memory: Result<Reservation>) {
        self.unanswered += 1;
        if let Some(reply) = request.and_then(|request| self.dispatch(id, request, memory)).transpose() {
            self.answer(id, reply, 0, None);
        }
    }

    fn dispatch(
        &mut self,
        id: i32,
        request: SocketRequest,
        memory: Result<Reservation>,
    ) -> Result<Option<SocketReply>> {
        let (stream_id, job) = match request {
            SocketRequest::OpenStream(stream_id) => return self.open_stream(stream_id).map(Some),
            SocketRequest::StoreSql(sql_id, sql) => {
                // It is not refused for memory, since its client would go on to use it. Its limit bounds it.
                self.stored.store(sql_id, sql, &self.caller.streams.limits)?;
                self.stored_memory.resize(self.stored.bytes() as u64);
                return Ok(Some(SocketReply::Plain(Reply::StoredSql)));
            }
            SocketRequest::CloseSql(sql_id) => {
                self.stored.close(sql_id);
                self.stored_memory.resize(self.stored.bytes() as u64);
                return Ok(Some(SocketReply::Plain(Reply::ClosedSql)));
            }
            SocketRequest::OnStream(stream_id, Request::Close) => {
                // A client closes even a stream that failed to open.
                let Ok(stream) = self.stream(stream_id) else {
                    return Ok(Some(SocketReply::Plain(Reply::Closed)));
                };
                stream.is_closing = true;
                stream.cursor_id.take().and_then(|cursor| self.cursors.remove(&cursor));
                (stream_id, Job::Close)
            }
            SocketRequest::OnStream(stream_id, request) => {
                (stream_id, self.job(stream_id, request, memory?, false)?)
            }
            SocketRequest::OpenCursor { stream, cursor, batch } => {
                if self.cursors.contains_key(&cursor) {
                    return Err(Error::invalid(format!(
                        "cursor {cursor} is open; close it first, or use another id"
                    )));
                }
                let job = self.job(stream, batch, memory?, true)?;
                self.stream(stream)?.cursor_id = Some(cursor);
                self.cursors.insert(cursor, stream);
                (stream, job)
            }
            SocketRequest::FetchCursor { cursor, max_count } => {
                let stream = self.cursors.get(&cursor);
                (
                    *stream.ok_or_else(|| Error::invalid(format!("cursor {cursor} is not open")))?,
                    Job::Fetch(max_count),
                )
            }
            SocketRequest::CloseCursor(cursor) => {
                let Some(stream_id) = self.cursors.remove(&cursor) else {
                    return Ok(Some(SocketReply::ClosedCursor));
                };
                self.stream(stream_id)?.cursor_id = None;
                (stream_id, Job::CloseCursor)
            }
        };
        self.streams.get_mut(&stream_id).expect("the job is for an open stream").queue.push_back((id, job));
        self.ready.push(stream_id);
        Ok(None)
    }

    fn open_stream(&mut self, id: i32) -> Result<SocketReply> {
        if self.streams.contains_key(&id) {
            return Err(Error::invalid(format!("stream {id} is open; close it first, or use another id")));
        }
        if self.streams.len() >= MAX_STREAMS {
            let message = format!("a socket may have {MAX_STREAMS} streams; close some, then try again");
            return Err(Error::new(ErrorCode::Overloaded, message));
        }
        self.streams.insert(id, Stream::default());
        Ok(SocketReply::OpenedStream)
    }

    fn stream(&mut self, id: i32) -> Result<&mut Stream> {
        let stream = self.streams.get_mut(&id).filter(|stream| !stream.is_closing);
        stream.ok_or_else(|| Error::invalid(format!("stream {id} is not open; send open_stream first")))
    }

    fn job(
        &mut self,
        stream_id: i32,
        mut request: Request,
        mut memory: Reservation,
        is_cursor: bool,
    ) -> Result<Job> {
        if self.stream(stream_id)?.cursor_id.is_some() {
            return Err(Error::invalid(format!("stream {stream_id} has a cursor; close that first")));
        }
        // Now, because the client may close a text as soon as it has sent the request that names it.
        self.stored.fill_in(&mut request, &self.caller.streams.limits, &mut memory)?;
        Ok(Job::Run { request, memory, is_cursor })
    }

    /// Begins the next request of each stream that is running none.
    pub fn start_ready(&mut self) {
        while let Some(stream_id) = self.ready.pop() {
            while self.start_next(stream_id).is_some() {}
        }
    }

    /// None if the stream has to wait, or has nothing to do.
    fn start_next(&mut self, stream_id: i32) -> Option<()> {
        let stream = self.streams.get_mut(&stream_id).filter(|stream| !stream.is_running)?;
        let is_last = matches!(stream.queue.get(1), Some((_, Job::Close)));
        if let (_, Job::Run { request, is_cursor: false, .. }) = stream.queue.front_mut()?
            && !stream.is_closing
            && stream.grace != Grace::Over
            && depends_on_close(request)
        {
            if std::mem::replace(&mut stream.grace, Grace::Running) == Grace::NotBegun {
                self.running.push(
                    tokio::time::sleep(CLOSE_GRACE).map(move |()| (stream_id, Event::GraceIsOver)).boxed(),
                );
            }
            return None;
        }
        stream.grace = Grace::Over;
        match stream.queue.pop_front()? {
            (id, Job::Run { request, memory, is_cursor }) => {
                stream.is_running = true;
                let requests = if is_last { vec![request, Request::Close] } else { vec![request] };
                let (caller, baton) = (self.caller.clone(), stream.baton.clone());
                self.running.push(Box::pin(async move {
                    (stream_id, Event::Ran { id, ran: caller.run(baton, requests, memory).await, is_cursor })
                }));
            }
            (id, Job::Fetch(max_count)) => {
                let (reply, size) = stream.cursor.as_mut().expect("its batch ran before it").fetch(max_count);
                self.answer(id, Ok(reply), size, None);
            }
            (id, Job::CloseCursor) => {
                stream.cursor = None;
                self.answer(id, Ok(SocketReply::ClosedCursor), 0, None);
            }
            (id, Job::Close) => {
                if let Some(baton) = self.streams.remove(&stream_id)?.baton {
                    self.caller.streams.discard(&self.caller.target, &baton);
                }
                self.answer(id, Ok(SocketReply::Plain(Reply::Closed)), 0, None);
            }
        }
        Some(())
    }

    /// Waits until a request has run, and begins the next of its stream. Dropping the future loses nothing.
    pub async fn advance(&mut self) {
        let Some((stream_id, event)) = self.running.next().await else { return std::future::pending().await };
        // A stream may close before its grace is over.
        let Some(stream) = self.streams.get_mut(&stream_id) else { return };
        match event {
            Event::GraceIsOver if stream.grace == Grace::Running => stream.grace = Grace::Over,
            Event::GraceIsOver => {}
            Event::Ran { id, ran: Ran { baton, answer, size, memory }, is_cursor } => {
                (stream.baton, stream.is_running) = (baton, false);
                if is_cursor {
                    stream.cursor = Some(Cursor::new(answer, memory));
                    self.answer(id, Ok(SocketReply::OpenedCursor), 0, None);
                } else {
                    self.answer(id, answer.map(SocketReply::Plain), size, memory);
                }
            }
        }
        self.ready.push(stream_id);
        self.start_ready();
    }

    fn answer(&mut self, id: i32, reply: Result<SocketReply>, size: usize, memory: Option<Reservation>) {
        self.unanswered -= 1;
        self.answers.push_back(Outgoing { message: ServerMessage::Response(id, reply), size, memory });
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // A request that is cut off puts its stream back.
        self.running.clear();
        for baton in self.streams.values().filter_map(|stream| stream.baton.as_ref()) {
            self.caller.streams.discard(&self.caller.target, baton);
        }
    }
}

/// Whether the engine may refuse this as a stream's only request, because it sets up or reads a session's state. The close
/// that makes it the only one is a message of its own, and may be a moment behind.
fn depends_on_close(request: &mut Request) -> bool {
    let mut sets_up = true;
    for sql in request.texts_mut() {
        let Sql::Text(sql) = sql else { continue };
        let is_counter = |word: &[u8]| {
            word.eq_ignore_ascii_case(b"last_insert_rowid") || word.eq_ignore_ascii_case(b"changes")
        };
        if Words::new(sql).any(is_counter) {
            return true;
        }
        let kind = Kind::of(sql);
        sets_up &=
            kind.is_boundary() || matches!(kind, Kind::Pragma | Kind::Savepoint | Kind::CreateTemporary);
    }
    sets_up
}
