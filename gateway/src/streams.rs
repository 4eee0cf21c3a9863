//! The streams that a gateway keeps between requests.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use dormouse_wire::sql::{Client, Rest, SessionState, TransactionState, Waker};
use dormouse_wire::{BranchRef, Error, ErrorCode, Result};
use parking_lot::Mutex;
use subtle::ConstantTimeEq;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use crate::Limits;
use crate::baton::{Baton, Ticket, secret};
use crate::hrana::{Answer, Pipeline, Request};
use crate::stream::{Stream, has_state};

/// What a pipeline gave.
pub(crate) struct Answered {
    /// None if it closed its stream.
    pub baton: Option<String>,
    pub answers: Vec<Answer>,
    /// The rows of a large read that are still to come.
    pub rest: Option<Rest>,
}

pub(crate) struct Streams {
    waker: Arc<dyn Waker>,
    pub limits: Limits,
    /// Tells this gateway's batons from those of its predecessor or its peers.
    id: u64,
    table: Mutex<Table>,
    /// A request has ended, or a transaction has timed out.
    settled: Notify,
}

#[derive(Default)]
struct Table {
    slots: HashMap<u128, Slot>,
    /// The streams that may be evicted, by their baton's serial, and so the longest idle first.
    idle: BTreeMap<u64, u128>,
    /// What those have stored.
    idle_bytes: usize,
    last_serial: u64,
    /// The stream of a later baton was never evicted, so if it is missing, it was closed.
    evicted_through: u64,
}

struct Slot {
    /// Of the one baton that is good.
    ticket: Ticket,
    /// None while a request has it.
    stream: Option<Box<Stream>>,
    /// Only a stream that is paused in a transaction has one.
    expiry: Option<AbortOnDropHandle<()>>,
}

impl Streams {
    pub fn new(waker: Arc<dyn Waker>, limits: Limits) -> Arc<Self> {
        Arc::new(Self { waker, limits, id: secret() as u64, table: Mutex::default(), settled: Notify::new() })
    }

    pub fn len(&self) -> usize {
        self.table.lock().slots.len()
    }

    pub async fn all_idle(&self) {
        let is_idle = |table: &Table| table.slots.len() == table.idle.len();
        loop {
            let settled = self.settled.notified();
            if is_idle(&self.table.lock()) {
                return;
            }
            settled.await;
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
    ) -> Result<Answered> {
        let Pipeline { baton, requests } = pipeline;
        let mut turn = match baton {
            Some(baton) => {
                let baton = Baton::decode(&baton, &target)?;
                match self.resume(&baton, &target) {
                    Ok(turn) => turn,
                    Err(cause) if baton.state.transaction == TransactionState::None => return Err(cause),
                    Err(cause) => {
                        return Ok(self.refuse_apart(target, baton.state, requests, &in_doubt(cause)));
                    }
                }
            }
            // The common request needs no place in the table.
            None if matches!(requests.last(), Some(Request::Close)) => {
                let mut stream = Stream::new(self.waker.clone(), target, SessionState::default());
                let (answers, rest) = stream.run(requests, &self.limits, client).await?;
                return Ok(Answered { baton: None, answers, rest });
            }
            None => self.open(target)?,
        };
        match turn.stream().run(requests, &self.limits, client).await {
            Ok((answers, rest)) => Ok(Answered { baton: turn.succeed(), answers, rest }),
            Err(error) => {
                if error.code() == ErrorCode::NotFound {
                    turn.if_unanswered = IfUnanswered::Evict;
                }
                Err(error)
            }
        }
    }

    /// Answers a pipeline that may not run, if its stream [has state](has_state). Otherwise it fails with `cause`.
    pub fn refuse(self: &Arc<Self>, target: BranchRef, pipeline: Pipeline, cause: Error) -> Result<Answered> {
        let baton = pipeline.baton.and_then(|baton| Baton::decode(&baton, &target).ok());
        let Some(baton) = baton.filter(|baton| has_state(&baton.state)) else { return Err(cause) };
        // Only the holder of its good baton may touch a stream, and none is added for a request that is refused.
        let own = self.table.lock().take_if_good(&baton.ticket, &target);
        let Some((ticket, stream)) = own else {
            return Ok(self.refuse_apart(target, baton.state, pipeline.requests, &cause));
        };
        let mut turn =
            Turn { streams: self, ticket, stream: Some(stream), if_unanswered: IfUnanswered::Keep };
        let answers = turn.stream().refuse(pipeline.requests, &self.limits, &cause);
        Ok(Answered { baton: turn.succeed(), answers, rest: None })
    }

    /// Refuses on a copy of the stream that lives only in its next baton, as one from another gateway does.
    fn refuse_apart(
        &self,
        target: BranchRef,
        state: SessionState,
        requests: Vec<Request>,
        cause: &Error,
    ) -> Answered {
        let mut stream = Stream::new(self.waker.clone(), target, state);
        let answers = stream.refuse(requests, &self.limits, cause);
        let ticket = Ticket { gateway: !self.id, serial: 0, stream: secret(), turn: 0, secret: secret() };
        let baton = Baton::encode(ticket, stream.session().state(), stream.session().target());
        Answered { baton: (!stream.is_closed()).then_some(baton), answers, rest: None }
    }

    fn open(self: &Arc<Self>, target: BranchRef) -> Result<Turn<'_>> {
        let ticket = Ticket { gateway: self.id, serial: 0, stream: secret(), turn: 0, secret: secret() };
        self.table.lock().add(ticket, &self.limits)?;
        let stream = Box::new(Stream::new(self.waker.clone(), target, SessionState::default()));
        Ok(Turn { streams: self, ticket, stream: Some(stream), if_unanswered: IfUnanswered::Evict })
    }

    fn resume(self: &Arc<Self>, baton: &Baton, target: &BranchRef) -> Result<Turn<'_>> {
        let (mut table, ticket) = (self.table.lock(), baton.ticket);
        if let Some((ticket, stream)) = table.take_if_good(&ticket, target) {
            return Ok(Turn {
                streams: self,
                ticket,
                stream: Some(stream),
                if_unanswered: IfUnanswered::Keep,
            });
        }
        let foreign = ticket.gateway != self.id;
        match table.slots.get(&ticket.stream) {
            Some(Slot { stream: None, .. }) => {
                return Err(Error::invalid(
                    "the stream is running another request; wait for its answer, and use the baton in that",
                ));
            }
            // A later baton from another gateway is not spent: the client has been there since.
            Some(slot) if !(foreign && ticket.turn > slot.ticket.turn) => return Err(spent()),
            None if !foreign && ticket.serial > table.evicted_through => return Err(spent()),
            _ => {}
        }
        table.remove(ticket.stream);
        table.add(ticket, &self.limits)?;
        let stream = Box::new(Stream::new(self.waker.clone(), target.clone(), baton.state.clone()));
        // Until it has a new baton, the old one can make it again.
        Ok(Turn { streams: self, ticket, stream: Some(stream), if_unanswered: IfUnanswered::Evict })
    }

    /// Puts a stream back, to wait for the baton with this ticket.
    fn park(self: &Arc<Self>, table: &mut Table, ticket: Ticket, stream: Box<Stream>) {
        let expiry = stream.in_transaction().then(|| {
            let pause = tokio::time::sleep(self.limits.transaction_timeout);
            AbortOnDropHandle::new(tokio::spawn(expire(Arc::downgrade(self), ticket, pause)))
        });
        if expiry.is_none() {
            table.idle.insert(ticket.serial, ticket.stream);
            table.idle_bytes += stream.stored_bytes();
        }
        table.slots.insert(ticket.stream, Slot { ticket, stream: Some(stream), expiry });
        while table.idle_bytes > self.limits.max_idle_sql_bytes && table.evict_oldest() {}
    }
}

async fn expire(streams: Weak<Streams>, ticket: Ticket, pause: tokio::time::Sleep) {
    pause.await;
    let Some(streams) = streams.upgrade() else { return };
    let mut table = streams.table.lock();
    // An abort can come too late to stop this task, so it checks that the pause is still the same one.
    let paused = |slot: &Slot| slot.ticket.serial == ticket.serial && slot.expiry.is_some();
    if table.slots.get(&ticket.stream).is_some_and(paused)
        && let Some(mut stream) = table.take(ticket.stream)
    {
        tracing::info!(branch = %stream.session().target(), "rolled back a transaction that its client left");
        stream.abandon();
        streams.park(&mut table, ticket, stream);
        streams.settled.notify_waiters();
    }
}

fn spent() -> Error {
    Error::invalid("the baton was already used, or its stream is closed; open a new stream or connection")
}

/// For a baton in a transaction that was refused. Unless that was for want of room, another request has used it,
/// which may have been this very `COMMIT`.
fn in_doubt(cause: Error) -> Error {
    if cause.retryable() {
        return cause;
    }
    Error::new(ErrorCode::OutcomeUnknown, "another request has used this baton, and may have committed")
}

impl Table {
    /// Takes the stream that waits for this very ticket, with the ticket as it was given out.
    fn take_if_good(&mut self, ticket: &Ticket, target: &BranchRef) -> Option<(Ticket, Box<Stream>)> {
        let Slot { ticket: good, stream: Some(stream), .. } = self.slots.get(&ticket.stream)? else {
            return None;
        };
        if !bool::from(good.secret.ct_eq(&ticket.secret)) || stream.session().target() != target {
            return None;
        }
        Some((*good, self.take(ticket.stream)?))
    }

    /// Adds a slot whose stream is in use.
    fn add(&mut self, ticket: Ticket, limits: &Limits) -> Result<()> {
        if self.slots.len() >= limits.max_streams && !self.evict_oldest() {
            let message = format!(
                "all {} streams are running a request or are in a transaction; try again",
                limits.max_streams
            );
            return Err(Error::new(ErrorCode::Overloaded, message));
        }
        self.slots.insert(ticket.stream, Slot { ticket, stream: None, expiry: None });
        Ok(())
    }

    /// Takes a stream out of its slot, which then counts as in use.
    fn take(&mut self, id: u128) -> Option<Box<Stream>> {
        let slot = self.slots.get_mut(&id)?;
        let stream = slot.stream.take()?;
        if slot.expiry.take().is_none() {
            self.idle.remove(&slot.ticket.serial);
            self.idle_bytes -= stream.stored_bytes();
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

/// One request's use of a stream. However it ends, the stream's slot is settled.
struct Turn<'a> {
    streams: &'a Arc<Streams>,
    ticket: Ticket,
    stream: Option<Box<Stream>>,
    if_unanswered: IfUnanswered,
}

impl Turn<'_> {
    fn stream(&mut self) -> &mut Stream {
        self.stream.as_mut().expect("a turn has its stream until it ends")
    }

    /// Spends the baton, and gives the next unless the stream is closed.
    fn succeed(mut self) -> Option<String> {
        let stream = self.stream.take().expect("a turn has its stream until it ends");
        let mut table = self.streams.table.lock();
        if stream.is_closed() {
            table.remove(self.ticket.stream);
            return None;
        }
        table.last_serial += 1;
        let ticket = Ticket {
            gateway: self.streams.id,
            serial: table.last_serial,
            stream: self.ticket.stream,
            turn: self.ticket.turn.saturating_add(1),
            secret: secret(),
        };
        let baton = Baton::encode(ticket, stream.session().state(), stream.session().target());
        self.streams.park(&mut table, ticket, stream);
        Some(baton)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut table = self.streams.table.lock();
        // Those who wake look only once the lock is free.
        self.streams.settled.notify_waiters();
        let Some(stream) = self.stream.take() else { return };
        match self.if_unanswered {
            IfUnanswered::Keep => self.streams.park(&mut table, self.ticket, stream),
            IfUnanswered::Evict => {
                if self.ticket.gateway == self.streams.id {
                    table.evicted_through = table.evicted_through.max(self.ticket.serial);
                }
                table.remove(self.ticket.stream);
            }
        }
    }
}
