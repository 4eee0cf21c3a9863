//! A branch's connections: how many there are, and those that are idle.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};
use std::time::Duration;

use dormouse_core::{Error, ErrorCode, Result};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::AbortHandle;

use crate::Limits;
use crate::connection::guard::cancelled;
use crate::connection::pragmas::{self, Pragmas};
use crate::connection::setup::Setup;
use crate::connection::{Connection, Purpose};
use crate::vfs::Volume;

/// The most connections that wait for their next user.
const MAX_IDLE: usize = 16;
/// After this long with no use, one idle connection is left, and its caches are empty.
const TRIM_AFTER: Duration = Duration::from_secs(2);

pub(crate) struct Pool {
    volume: Arc<Volume>,
    limits: Arc<Limits>,
    setup: Setup,
    open: watch::Sender<usize>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The last has the warmest cache.
    idle: Vec<Pooled>,
    /// A connection came back since the trimmer last looked.
    was_used: bool,
    trimmer: Option<AbortHandle>,
    is_closed: bool,
}

/// A connection that the pool counts. Dropping it, on any thread, rolls it back and closes it.
pub(crate) struct Pooled {
    inner: Option<Box<Counted>>,
    runtime: Handle,
}

/// The fields drop in this order, so [`Pool::close`] cannot return while the connection is still closing.
struct Counted {
    connection: Connection,
    _slot: Slot,
}

/// Counts as one open connection until it is dropped.
struct Slot(watch::Sender<usize>);

impl Pool {
    pub fn new(volume: Arc<Volume>, limits: Arc<Limits>, setup: Setup) -> Arc<Self> {
        Arc::new(Self { volume, limits, setup, open: watch::Sender::new(0), state: Mutex::default() })
    }

    /// An idle connection that has exactly these settings, or else a new one, which has none.
    ///
    /// No setting is ever undone, so none can be missed and leak to another session.
    pub fn take(&self, purpose: Purpose, pragmas: &Pragmas) -> Result<Pooled> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(cancelled());
        }
        let own = self.volume.settings.peek().tuning.max_connections;
        let most =
            own.map_or(self.limits.max_connections, |own| self.limits.max_connections.min(own as usize));
        if self.open.borrow().saturating_sub(state.idle.len()) >= most {
            let message = format!(
                "{} is at its max_connections, with {most} in use; end some transactions, then try again",
                self.volume.target
            );
            return Err(Error::new(ErrorCode::Overloaded, message));
        }
        if let Some(index) = state.idle.iter().rposition(|idle| fits(idle, purpose, pragmas)) {
            return Ok(state.idle.remove(index));
        }
        self.open.send_modify(|open| *open += 1);
        let slot = Slot(self.open.clone());
        drop(state);
        let connection = Connection::open(&self.volume, &self.limits, &self.setup, purpose)?;
        Ok(Pooled {
            inner: Some(Box::new(Counted { connection, _slot: slot })),
            runtime: self.volume.runtime.clone(),
        })
    }

    /// An idle connection for a session that has exactly these settings and is `wanted`, if there is one.
    pub fn take_idle(
        &self,
        pragmas: &Pragmas,
        mut wanted: impl FnMut(&Connection) -> bool,
    ) -> Option<Pooled> {
        let mut state = self.state.lock();
        let index =
            state.idle.iter().rposition(|idle| fits(idle, Purpose::Sessions, pragmas) && wanted(idle))?;
        Some(state.idle.remove(index))
    }

    /// Keeps a connection for its next user, if it is fit for one.
    pub fn put(self: &Arc<Self>, connection: Pooled) {
        let is_clean = connection.is_clean();
        let mut state = self.state.lock();
        if state.is_closed || !is_clean {
            return;
        }
        if state.idle.len() == MAX_IDLE {
            state.idle.remove(0);
        }
        state.idle.push(connection);
        state.was_used = true;
        let spawn = || self.volume.runtime.spawn(trim_when_quiet(Arc::downgrade(self))).abort_handle();
        state.trimmer.get_or_insert_with(spawn);
    }

    /// Closes the idle connections, and waits until the users of the others have dropped them.
    pub async fn close(&self) {
        *self.state.lock() = State { idle: Vec::new(), was_used: false, trimmer: None, is_closed: true };
        self.open.subscribe().wait_for(|open| *open == 0).await.expect("the pool has a sender");
    }
}

fn fits(idle: &Connection, purpose: Purpose, pragmas: &Pragmas) -> bool {
    let wanted = || pragmas.iter().filter(|(name, _)| pragmas::is_real(name));
    idle.purpose == purpose
        && idle.settings.len() == wanted().count()
        && wanted().all(|(name, value)| idle.settings.get(name) == Some(value))
}

/// Runs only between a use and the quiet after it, so an idle branch has no timer.
async fn trim_when_quiet(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(TRIM_AFTER).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut state = pool.state.lock();
        if !std::mem::take(&mut state.was_used) {
            let surplus = state.idle.len().saturating_sub(1);
            state.idle.drain(..surplus);
            if let Some(last) = state.idle.last_mut() {
                last.shrink();
            }
            state.trimmer = None;
            return;
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        if let Some(trimmer) = &self.trimmer {
            trimmer.abort();
        }
    }
}

impl Deref for Pooled {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.inner.as_ref().expect("it is there until the drop").connection
    }
}

impl DerefMut for Pooled {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.inner.as_mut().expect("it is there until the drop").connection
    }
}

impl Drop for Pooled {
    fn drop(&mut self) {
        let Some(inner) = self.inner.take() else { return };
        // With a fault the connection neither commits nor waits for the store, so closing it needs no permit.
        inner.connection.guard.set_fault(cancelled());
        self.runtime.spawn_blocking(move || drop(inner));
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.send_modify(|open| *open -= 1);
    }
}
