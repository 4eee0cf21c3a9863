//! The network between processes: connections, what is on its way along them, and what goes wrong with that.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::task::{Poll, Waker};

use bytes::{Buf, Bytes};
use tokio::io::ReadBuf;
use tokio::task;

use crate::coverage::Hit;
use crate::world::World;

/// The longest that a packet takes, without a fault.
const LATENCY: u64 = 3;

#[derive(Default)]
pub(crate) struct Connections {
    /// Two for each connection: the caller's, and then the listener's.
    ends: Vec<End>,
    listeners: BTreeMap<String, Backlog>,
    /// The host, the time and the end of each packet that nobody has been woken for.
    arrivals: BTreeSet<(usize, u64, EndId)>,
}

/// One end of a connection. The other has its lowest bit flipped.
pub(crate) type EndId = usize;

#[derive(Default)]
struct End {
    host: usize,
    /// In order, each with when it arrives.
    inbox: VecDeque<(u64, Packet)>,
    reader: Option<Waker>,
    /// The task that reads it.
    task: Option<task::Id>,
    heard_at: u64,
    closed_at: Option<u64>,
    was_cut: bool,
    /// Nothing that it sends arrives any more.
    is_lost: bool,
}

pub(crate) enum Packet {
    Data(Bytes),
    End,
    Reset,
}

struct Backlog {
    host: usize,
    waiting: VecDeque<EndId>,
    acceptor: Option<Waker>,
}

/// What has become of a connection, as its listener sees it.
pub(crate) enum ConnectionState {
    Open,
    /// The listener closed it, this long after it last heard the caller.
    Lapsed(u64),
    /// Its caller closed it, or a fault cut it.
    Gone,
}

impl Connections {
    /// Wakes the readers of what has reached `host`.
    pub fn deliver(&mut self, host: usize, now: u64) {
        for (.., end) in self.arrivals.extract_if((host, 0, 0)..=(host, now, EndId::MAX), |_| true) {
            if let Some(reader) = self.ends[end].reader.take() {
                reader.wake();
            }
        }
    }

    pub fn next_arrival(&self, host: usize) -> Option<u64> {
        self.arrivals.range((host, 0, 0)..(host + 1, 0, 0)).next().map(|(_, time, _)| *time)
    }

    pub fn listen(&mut self, host: usize, endpoint: &str) {
        self.listeners.insert(endpoint.into(), Backlog { host, waiting: VecDeque::new(), acceptor: None });
    }

    pub fn accept(&mut self, endpoint: &str, waker: &Waker) -> Poll<EndId> {
        let backlog = self.listeners.get_mut(endpoint).expect("it listens");
        backlog.acceptor = Some(waker.clone());
        backlog.waiting.pop_front().map_or(Poll::Pending, Poll::Ready)
    }

    /// The listener's end that this task reads, if it attends to a connection.
    pub fn served_by_this_task(&self) -> Option<EndId> {
        let task = task::try_id()?;
        self.ends.iter().rposition(|end| end.task == Some(task)).filter(|end| end % 2 == 1)
    }

    pub fn state_of(&self, end: EndId) -> ConnectionState {
        let listener = &self.ends[end];
        let caller = &self.ends[end ^ 1];
        match listener.closed_at {
            _ if listener.was_cut => ConnectionState::Gone,
            Some(at) if caller.closed_at.is_none_or(|theirs| theirs > at) => {
                ConnectionState::Lapsed(at - listener.heard_at)
            }
            None if caller.closed_at.is_none() => ConnectionState::Open,
            _ => ConnectionState::Gone,
        }
    }

    pub fn are_all_closed(&self) -> Result<(), String> {
        let open = self.ends.iter().position(|end| end.closed_at.is_none());
        open.map_or(Ok(()), |end| Err(format!("h{} has left link {} open", self.ends[end].host, end / 2)))
    }

    /// Nobody hears that `host` has gone.
    pub fn silence(&mut self, host: usize) {
        for end in self.ends.iter_mut().filter(|end| end.host == host) {
            end.is_lost = true;
        }
    }
}

impl World {
    /// None if it is refused.
    pub fn dial(&mut self, host: usize, endpoint: &str) -> Option<EndId> {
        if !self.connections.listeners.contains_key(endpoint) || self.injects(host, Hit::DialRefused) {
            self.log(host, format_args!("    DIAL {endpoint}: refused"));
            return None;
        }
        let end = self.connections.ends.len();
        let heard_at = self.now;
        let backlog = self.connections.listeners.get_mut(endpoint)?;
        backlog.waiting.push_back(end + 1);
        if let Some(acceptor) = backlog.acceptor.take() {
            acceptor.wake();
        }
        self.connections.ends.extend([host, backlog.host].map(|host| End {
            host,
            heard_at,
            ..End::default()
        }));
        self.log(host, format_args!("    DIAL {endpoint}: link {}", end / 2));
        Some(end)
    }

    pub fn stop_listening(&mut self, endpoint: &str) {
        let Some(backlog) = self.connections.listeners.remove(endpoint) else { return };
        for end in backlog.waiting {
            self.close_end(end);
        }
    }

    /// Closes a process's links in order. Its runtime would drop them in the order of their tasks' ids, which
    /// depend on what other threads have spawned.
    pub fn close_all_ends(&mut self, host: usize) {
        for end in 0..self.connections.ends.len() {
            if self.connections.ends[end].host == host {
                self.close_end(end);
            }
        }
    }

    pub fn close_end(&mut self, end: EndId) {
        if self.connections.ends[end].closed_at.is_some() {
            return;
        }
        self.log(self.connections.ends[end].host, format_args!("    link {} is closed", end / 2));
        let state = &mut self.connections.ends[end];
        state.closed_at = Some(self.now);
        state.reader = None;
        state.inbox.clear();
        self.post(end, Packet::End, 0);
    }

    pub fn write(&mut self, end: EndId, bytes: &[u8]) {
        let host = self.connections.ends[end].host;
        self.expect_reply(host);
        self.trace.undigested_line(
            self.now,
            host,
            format_args!(" link {} takes {}", end / 2, MessageNames(bytes)),
        );
        let delay = match self.injects(host, Hit::SlowPacket) {
            true => self.rng.up_to(2 * self.plan.lease_ttl),
            false => 0,
        };
        let fault = [Hit::LinkCut, Hit::BlackHole].into_iter().find(|fault| self.injects(host, *fault));
        if fault.is_none() || self.rng.percent(50) {
            self.post(end, Packet::Data(Bytes::copy_from_slice(bytes)), delay);
        }
        let Some(fault) = fault else { return };
        for end in [end, end ^ 1] {
            if fault == Hit::LinkCut {
                let delay = self.rng.up_to(200);
                self.post(end, Packet::Reset, delay);
                self.connections.ends[end].was_cut = true;
            }
            self.connections.ends[end].is_lost = true;
        }
    }

    /// Sends a packet from `end`. One that meets a partition arrives once that is over.
    pub fn post(&mut self, end: EndId, packet: Packet, delay: u64) {
        let from = &self.connections.ends[end];
        let to = &self.connections.ends[end ^ 1];
        if from.is_lost || to.closed_at.is_some() {
            return;
        }
        let machines = [from.host, to.host].map(|host| self.hosts[host].machine);
        let healed = machines.map(|machine| self.hosts[machine].partitioned_until);
        let healed = if machines[0] == machines[1] { 0 } else { healed[0].max(healed[1]) };
        let after = to.inbox.back().map_or(0, |(time, _)| *time);
        let arrives = after.max(self.now.max(healed) + delay + self.rng.within(1..=LATENCY));
        self.connections.arrivals.insert((to.host, arrives, end ^ 1));
        self.connections.ends[end ^ 1].inbox.push_back((arrives, packet));
    }

    pub fn read(&mut self, end: EndId, buffer: &mut ReadBuf<'_>, waker: &Waker) -> Poll<io::Result<()>> {
        let end = &mut self.connections.ends[end];
        end.task = task::try_id();
        match end.inbox.front_mut().filter(|(arrives, _)| *arrives <= self.now) {
            Some((_, Packet::Data(bytes))) => {
                let length = bytes.len().min(buffer.remaining());
                buffer.put_slice(&bytes[..length]);
                bytes.advance(length);
                if bytes.is_empty() {
                    end.inbox.pop_front();
                }
                end.heard_at = self.now;
                Poll::Ready(Ok(()))
            }
            Some((_, Packet::End)) => Poll::Ready(Ok(())),
            Some((_, Packet::Reset)) => Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
            None => {
                end.reader = Some(waker.clone());
                Poll::Pending
            }
        }
    }
}

/// The names of the messages and the stages in a packet.
struct MessageNames<'a>(&'a [u8]);

impl std::fmt::Display for MessageNames<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let words = self.0.split(|byte| !byte.is_ascii_alphabetic()).flat_map(std::str::from_utf8);
        let names = words.filter(|word| word.len() > 2 && word.starts_with(char::is_uppercase));
        write!(f, "{} bytes: {}", self.0.len(), names.collect::<Vec<_>>().join(" "))
    }
}
