//! The streams that a gateway keeps between requests.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use dormouse_core::budget::{Budget, Priority, Reservation};
use dormouse_core::sql::{Client, RowStream, SessionState, TransactionState, Waker};
use dormouse_core::tally::Tally;
use dormouse_core::{BranchRef, DatabaseName, Error, ErrorCode, Result};
use parking_lot::Mutex;
use subtle::ConstantTimeEq;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::baton::{Baton, BatonId};
use super::stream::{Stream, has_state};
use crate::Limits;
use crate::hrana::{Answer, Pipeline, Request};
use crate::random::secret;

/// What a pipeline gave.
pub(crate) struct Answered {
    /// None if it closed its stream.
    pub baton: Option<String>,
    pub answers: Vec<Answer>,
    /// The rows of a large read that are still to come.
    pub row_stream: Option<RowStream>,
}

pub(crate) struct Streams {
    waker: Arc<dyn Waker>,
    pub limits: Limits,
    pub memory: Budget,
    /// Tells this gateway's batons from those of its predecessor or its peers.
    id: u64,
    table: Mutex<Table>,
    /// A request has ended, or a transaction has timed out.
    stream_returned: Notify,
}

#[derive(Default)]
struct Table {
    slots: HashMap<u128, Slot>,
    /// The streams that may be evicted, by their baton's serial, and so the longest idle first.
    idle: BTreeMap<u64, u128>,
    /// How much the idle streams have stored.
    idle_bytes: usize,
    /// How many streams each database has that are paused in a transaction.
    paused: Tally<DatabaseName>,
    last_serial: u64,
    /// The stream of a later baton was never evicted, so if it is missing, it was closed.
    evicted_through: u64,
}

struct Slot {
    /// The id of the stream's one valid baton.
    baton_id: BatonId,
    /// None while a request has the stream checked out.
    stream: Option<Box<Stream>>,
    pause: Option<Pause>,
}

/// What a stream has while it is paused in a transaction, and so cannot be evicted.
struct Pause {
    _expiry: AbortOnDropHandle<()>,
    /// For its stored SQL.
    _memory: Reservation,
}

impl Streams {
    pub fn new(waker: Arc<dyn Waker>, mut limits: Limits, memory: Budget) -> Arc<Self> {
        // Idle streams are evicted rather than refused, so they get a fixed part of the memory.
        let idle_memory = usize::try_from(memory.total() / 16).unwrap_or(usize::MAX);
        limits.max_idle_sql_bytes =
            limits.max_idle_sql_bytes.min(idle_memory.max(limits.max_stored_sql_bytes));
        Arc::new(Self {
            waker,
            limits,
            memory,
            id: secret() as u64,
            table: Mutex::default(),
            stream_returned: Notify::new(),
        })
    }

    pub fn len(&self) -> usize {
        self.table.lock().slots.len()
    }

    pub async fn all_idle(&self) {
        let is_idle = |table: &Table| table.slots.len() == table.idle.len();
        loop {
            let stream_returned = self.stream_returned.notified();
            if is_idle(&self.table.lock()) {
                return;
            }
            stream_returned.await;
        }
    }

    /// Runs a pipeline on its stream, and gives the next baton unless it closed the stream.
    ///
    /// If this fails, or the future is dropped, the client gets no new baton, so its old one stays good.
    /// Python's client depends on that: it never lets go of a baton after an error.
    pub async fn run(
        self: &Arc<Self>,
        target: BranchRef,
        pipeline: Pipeline,
        client: Client,
        memory: &mut Reservation,
    ) -> Result<Answered> {
        let Pipeline { baton, requests } = pipeline;
        let mut checkout = match baton {
            Some(baton) => {
                let baton = Baton::decode(&baton, &target)?;
                match self.resume(&baton, &target) {
                    Ok(checkout) => checkout,
                    Err(cause) if baton.state.transaction == TransactionState::None => return Err(cause),
                    Err(cause) => {
                        return Ok(self.refuse_detached(target, baton.state, requests, &in_doubt(cause)));
                    }
                }
            }
            // The common request needs no place in the table.
            None if matches!(requests.last(), Some(Request::Close)) => {
                let mut stream = Stream::new(self.waker.clone(), target, SessionState::default());
                let (answers, row_stream) = stream.run(requests, &self.limits, client, memory).await?;
                return Ok(Answered { baton: None, answers, row_stream });
            }
            None => self.open(target)?,
        };
        match checkout.stream().run(requests, &self.limits, client, memory).await {
            Ok((answers, row_stream)) => Ok(Answered { baton: checkout.succeed(), answers, row_stream }),
            Err(error) => {
                if error.code() == ErrorCode::NotFound {
                    checkout.if_unanswered = IfUnanswered::Evict;
                }
                Err(error)
            }
        }
    }

    /// Answers a pipeline that may not run, if its stream [has state](has_state). Otherwise it fails with `cause`.
    pub fn refuse(self: &Arc<Self>, target: BranchRef, pipeline: Pipeline, cause: Error) -> Result<Answered> {
        let baton = pipeline.baton.and_then(|baton| Baton::decode(&baton, &target).ok());
        let Some(baton) = baton.filter(|baton| has_state(&baton.state)) else { return Err(cause) };
        // Only the holder of its valid baton may touch a stream, and none is added for a request that is refused.
        let own = self.table.lock().take_if_valid(&baton.baton_id, &target);
        let Some((baton_id, stream)) = own else {
            return Ok(self.refuse_detached(target, baton.state, pipeline.requests, &cause));
        };
        let mut checkout =
            Checkout { streams: self, baton_id, stream: Some(stream), if_unanswered: IfUnanswered::Keep };
        let answers = checkout.stream().refuse(pipeline.requests, &self.limits, &cause);
        Ok(Answered { baton: checkout.succeed(), answers, row_stream: None })
    }

    /// Closes the stream that waits for `baton`, and so rolls its transaction back.
    pub fn discard(&self, target: &BranchRef, baton: &str) {
        let Ok(Baton { baton_id, .. }) = Baton::decode(baton, target) else { return };
        let mut table = self.table.lock();
        if table.take_if_valid(&baton_id, target).is_some() {
            table.remove(baton_id.stream);
            self.stream_returned.notify_waiters();
        }
    }

    /// Refuses on a copy of the stream that lives only in its next baton, as one from another gateway does.
    fn refuse_detached(
        &self,
        target: BranchRef,
        state: SessionState,
        requests: Vec<Request>,
        cause: &Error,
    ) -> Answered {
        let mut stream = Stream::new(self.waker.clone(), target, state);
        let answers = stream.refuse(requests, &self.limits, cause);
        let baton_id =
            BatonId { gateway: !self.id, serial: 0, stream: secret(), sequence: 0, secret: secret() };
        let baton = Baton::encode(baton_id, stream.session().state(), stream.session().target());
        Answered { baton: (!stream.is_closed()).then_some(baton), answers, row_stream: None }
    }

    fn open(self: &Arc<Self>, target: BranchRef) -> Result<Checkout<'_>> {
        let baton_id =
            BatonId { gateway: self.id, serial: 0, stream: secret(), sequence: 0, secret: secret() };
        self.table.lock().add(baton_id, &target.db, &self.limits)?;
        let stream = Box::new(Stream::new(self.waker.clone(), target, SessionState::default()));
        Ok(Checkout { streams: self, baton_id, stream: Some(stream), if_unanswered: IfUnanswered::Evict })
    }

    fn resume(self: &Arc<Self>, baton: &Baton, target: &BranchRef) -> Result<Checkout<'_>> {
        let mut table = self.table.lock();
        let baton_id = baton.baton_id;
        if let Some((baton_id, stream)) = table.take_if_valid(&baton_id, target) {
            return Ok(Checkout {
                streams: self,
                baton_id,
                stream: Some(stream),
                if_unanswered: IfUnanswered::Keep,
            });
        }
        let foreign = baton_id.gateway != self.id;
        match table.slots.get(&baton_id.stream) {
            Some(Slot { stream: None, .. }) => {
                return Err(Error::invalid(
                    "the stream is running another request; wait for its answer, and use the baton in that",
                ));
            }
            // A later baton from another gateway is not spent: the client has been there since.
            Some(slot) if !(foreign && baton_id.sequence > slot.baton_id.sequence) => {
                return Err(used_baton());
            }
            None if !foreign && baton_id.serial > table.evicted_through => return Err(used_baton()),
            _ => {}
        }
        table.remove(baton_id.stream);
        table.add(baton_id, &target.db, &self.limits)?;
        let stream = Box::new(Stream::new(self.waker.clone(), target.clone(), baton.state.clone()));
        // Until the stream has a new baton, the old baton can make it again, so it need not be kept.
        Ok(Checkout { streams: self, baton_id, stream: Some(stream), if_unanswered: IfUnanswered::Evict })
    }

    /// Puts a stream back, to wait for the baton with this id.
    fn check_in(self: &Arc<Self>, table: &mut Table, baton_id: BatonId, stream: Box<Stream>) {
        let pause = if stream.in_transaction() {
            let target = stream.session().target();
            table.paused.add(target.db.clone());
            let mut memory = self.memory.account(target, u64::MAX, Priority::Low).reservation();
            memory.resize(stream.stored_bytes() as u64);
            let timeout = tokio::time::sleep(self.limits.transaction_timeout);
            let expiry = tokio::spawn(expire(Arc::downgrade(self), baton_id, timeout));
            Some(Pause { _expiry: AbortOnDropHandle::new(expiry), _memory: memory })
        } else {
            table.idle.insert(baton_id.serial, baton_id.stream);
            table.idle_bytes += stream.stored_bytes();
            None
        };
        table.slots.insert(baton_id.stream, Slot { baton_id, stream: Some(stream), pause });
        while table.idle_bytes > self.limits.max_idle_sql_bytes && table.evict_oldest() {}
    }
}

async fn expire(streams: Weak<Streams>, baton_id: BatonId, pause: tokio::time::Sleep) {
    pause.await;
    let Some(streams) = streams.upgrade() else { return };
    let mut table = streams.table.lock();
    // An abort can come too late to stop this task, so it checks that the pause is still the same one.
    let paused = |slot: &Slot| slot.baton_id.serial == baton_id.serial && slot.pause.is_some();
    if table.slots.get(&baton_id.stream).is_some_and(paused)
        && let Some(mut stream) = table.take(baton_id.stream)
    {
        tracing::info!(branch = %stream.session().target(), "rolled back a transaction that its client left");
        stream.abandon();
        streams.check_in(&mut table, baton_id, stream);
        streams.stream_returned.notify_waiters();
    }
}

fn used_baton() -> Error {
    Error::invalid("the baton was already used, or its stream is closed; open a new stream or connection")
}

/// The error for a baton that was refused while its stream was in a transaction. Unless the table was full, another
/// request has used the baton, and that request may have been this very `COMMIT`.
fn in_doubt(cause: Error) -> Error {
    if cause.retryable() {
        return cause;
    }
    Error::new(ErrorCode::OutcomeUnknown, "another request has used this baton, and may have committed")
}

impl Table {
    /// Takes the stream that waits for this very baton, with the baton's id as it was given out.
    fn take_if_valid(&mut self, baton_id: &BatonId, target: &BranchRef) -> Option<(BatonId, Box<Stream>)> {
        let Slot { baton_id: valid, stream: Some(stream), .. } = self.slots.get(&baton_id.stream)? else {
            return None;
        };
        if !bool::from(valid.secret.ct_eq(&baton_id.secret)) || stream.session().target() != target {
            return None;
        }
        Some((*valid, self.take(baton_id.stream)?))
    }

    /// Adds a slot whose stream is in use.
    fn add(&mut self, baton_id: BatonId, db: &DatabaseName, limits: &Limits) -> Result<()> {
        let free = limits.max_streams.saturating_sub(self.slots.len() - self.idle.len());
        if free > 0 && self.paused.get(db) >= free.saturating_mul(7) {
            let message =
                format!("{db} has most of the server's streams in transactions; end some, then try again");
            return Err(Error::new(ErrorCode::Overloaded, message));
        }
        if self.slots.len() >= limits.max_streams && !self.evict_oldest() {
            let message = format!(
                "all {} streams are running a request or are in a transaction; try again",
                limits.max_streams
            );
            return Err(Error::new(ErrorCode::Overloaded, message));
        }
        self.slots.insert(baton_id.stream, Slot { baton_id, stream: None, pause: None });
        Ok(())
    }

    /// Takes a stream out of its slot, which then counts as in use.
    fn take(&mut self, id: u128) -> Option<Box<Stream>> {
        let slot = self.slots.get_mut(&id)?;
        let stream = slot.stream.take()?;
        if slot.pause.take().is_none() {
            self.idle.remove(&slot.baton_id.serial);
            self.idle_bytes -= stream.stored_bytes();
        } else {
            self.paused.remove(&stream.session().target().db);
        }
        Some(stream)
    }

    fn remove(&mut self, id: u128) {
        self.take(id);
        self.slots.remove(&id);
    }

    fn evict_oldest(&mut self) -> bool {
        let Some((&serial, &id)) = self.idle.first_key_value() else { return false };
        self.evicted_through = self.evicted_through.max(serial);
        self.remove(id);
        true
    }
}

/// What becomes of a stream whose request fails or is dropped.
enum IfUnanswered {
    Keep,
    Evict,
}

/// One request's use of a stream. However the request ends, the stream is put back or removed.
struct Checkout<'a> {
    streams: &'a Arc<Streams>,
    baton_id: BatonId,
    stream: Option<Box<Stream>>,
    if_unanswered: IfUnanswered,
}

impl Checkout<'_> {
    fn stream(&mut self) -> &mut Stream {
        self.stream.as_mut().expect("a checkout has its stream until it ends")
    }

    /// Spends the baton, and gives the next unless the stream is closed.
    fn succeed(mut self) -> Option<String> {
        let stream = self.stream.take().expect("a checkout has its stream until it ends");
        let mut table = self.streams.table.lock();
        if stream.is_closed() {
            table.remove(self.baton_id.stream);
            return None;
        }
        table.last_serial += 1;
        let baton_id = BatonId {
            gateway: self.streams.id,
            serial: table.last_serial,
            stream: self.baton_id.stream,
            sequence: self.baton_id.sequence.saturating_add(1),
            secret: secret(),
        };
        let baton = Baton::encode(baton_id, stream.session().state(), stream.session().target());
        self.streams.check_in(&mut table, baton_id, stream);
        Some(baton)
    }
}

impl Drop for Checkout<'_> {
    fn drop(&mut self) {
        let mut table = self.streams.table.lock();
        // The waiters need the table's lock, so they see what is done below.
        self.streams.stream_returned.notify_waiters();
        let Some(stream) = self.stream.take() else { return };
        match self.if_unanswered {
            IfUnanswered::Keep => self.streams.check_in(&mut table, self.baton_id, stream),
            IfUnanswered::Evict => {
                if self.baton_id.gateway == self.streams.id {
                    table.evicted_through = table.evicted_through.max(self.baton_id.serial);
                }
                table.remove(self.baton_id.stream);
            }
        }
    }
}
