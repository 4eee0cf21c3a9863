//! Shares a process's open files among the clients of all its ports.
//!
//! Clients get a third of the file limit. Each may need a second file to reach its writer, and the rest is kept for the
//! store, heartbeats and [temporary files](crate::temp_files). At that cap a new client takes the place of one that has shown no token, or
//! else of one that is idle. A few places are never given to work, so a health check always gets one.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::tally::Tally;
use crate::{DatabaseName, Error, ErrorCode, Result};

/// The most connections, whatever the file limit. Each takes some memory.
const MAX_CONNECTIONS: u64 = 65_536;
/// The most of them that have shown no token.
const MAX_UNKNOWN: usize = 4096;
/// Places that work cannot have.
const SPARE: usize = 8;
/// A new connection keeps its place for at least this long, in which to show a token.
const GRACE: Duration = Duration::from_millis(50);
/// How often a connection that has no place yet looks for one.
const LOOK_EVERY: Duration = Duration::from_millis(2);

/// The table of connections. Clones share it.
#[derive(Clone)]
pub struct Connections(Arc<Mutex<Table>>);

struct Table {
    cap: usize,
    open: usize,
    /// Orders the connections that can be shed.
    clock: u64,
    /// Those that have shown no token, the oldest first, with when they came.
    unknown: BTreeMap<u64, (Instant, Arc<Notify>)>,
    /// Those that have, and are between requests, the longest idle first.
    idle: BTreeMap<u64, Arc<Notify>>,
    busy: usize,
    /// Work on no database, such as that of the control API, counts as one more.
    busy_by_database: Tally<Option<DatabaseName>>,
}

/// One connection's place. Dropping it frees the place.
pub struct Place {
    table: Arc<Mutex<Table>>,
    shed: Arc<Notify>,
    state: Mutex<State>,
}

enum State {
    /// Under this key in `unknown` or `idle`, unless it has been told to go.
    Waiting(u64),
    Busy(Option<DatabaseName>),
}

impl Connections {
    /// A table with room for `cap` connections.
    pub fn new(cap: usize) -> Self {
        Self(Arc::new(Mutex::new(Table {
            cap: cap.max(2 * SPARE),
            open: 0,
            clock: 0,
            unknown: BTreeMap::new(),
            idle: BTreeMap::new(),
            busy: 0,
            busy_by_database: Tally::default(),
        })))
    }

    /// The one table of this process. Its cap follows the file limit as it was at the first call.
    pub fn of_process() -> Self {
        static TABLE: LazyLock<Connections> = LazyLock::new(|| {
            let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
            Connections::new((files / 3).min(MAX_CONNECTIONS) as usize)
        });
        TABLE.clone()
    }

    /// Finds a place for a connection that has just been accepted. Accept no other meanwhile.
    pub async fn admit(&self) -> Place {
        loop {
            let shed = {
                let mut table = self.0.lock();
                if table.open < table.cap && table.unknown.len() < MAX_UNKNOWN {
                    let shed = Arc::new(Notify::new());
                    let key = table.tick();
                    table.open += 1;
                    table.unknown.insert(key, (Instant::now(), shed.clone()));
                    return Place { table: self.0.clone(), shed, state: Mutex::new(State::Waiting(key)) };
                }
                table.choose_to_shed()
            };
            match shed {
                Some(shed) => {
                    shed.notify_one();
                    tokio::task::yield_now().await;
                }
                None => sleep(LOOK_EVERY).await,
            }
        }
    }
}

impl Table {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn choose_to_shed(&mut self) -> Option<Arc<Notify>> {
        let leaving = self.open - self.unknown.len() - self.idle.len() - self.busy;
        if self.open - leaving < self.cap && self.unknown.len() < MAX_UNKNOWN {
            return None;
        }
        if let Some(oldest) = self.unknown.first_entry().filter(|oldest| oldest.get().0.elapsed() >= GRACE) {
            return Some(oldest.remove().1);
        }
        // While strangers have the spare places, their grace is waited for, so that a flood of them closes nobody else.
        if self.unknown.len() >= SPARE { None } else { self.idle.pop_first().map(|(_, shed)| shed) }
    }

    /// Takes a connection off the list that it is on. False if it was on none, because it has been told to go.
    fn remove(&mut self, state: &State) -> bool {
        match state {
            State::Waiting(key) => self.unknown.remove(key).is_some() || self.idle.remove(key).is_some(),
            State::Busy(db) => {
                self.busy -= 1;
                self.busy_by_database.remove(db);
                true
            }
        }
    }
}

impl Place {
    /// Waits until the connection must close, to make room for another.
    pub async fn shed(&self) {
        self.shed.notified().await;
    }

    /// The client has shown a token, and begins some work, on `db` if on any. It keeps its place until that ends.
    ///
    /// One database is refused a little before the others are, so it cannot take every place.
    pub fn begin_work(&self, db: Option<&DatabaseName>) -> Result<()> {
        let mut state = self.state.lock();
        let mut table = self.table.lock();
        let free = (table.cap - SPARE).saturating_sub(table.busy);
        let db = db.cloned();
        let own = table.busy_by_database.get(&db);
        if own >= 7 * free || !table.remove(&state) {
            let message =
                "the server has too many connections at work; try again, or raise its limit on open files";
            return Err(Error::new(ErrorCode::Overloaded, message));
        }
        table.busy += 1;
        table.busy_by_database.add(db.clone());
        *state = State::Busy(db);
        Ok(())
    }

    /// The work, if there was any, has ended, and the connection is idle.
    pub fn end_work(&self) {
        let mut state = self.state.lock();
        if matches!(*state, State::Busy(_)) {
            let mut table = self.table.lock();
            table.remove(&state);
            let key = table.tick();
            table.idle.insert(key, self.shed.clone());
            *state = State::Waiting(key);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut table = self.table.lock();
        table.remove(self.state.get_mut());
        table.open -= 1;
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    /// Admits one more to a full table, closes the one that is shed for it, and gives that one's index.
    async fn push_out(table: &Connections, places: &mut Vec<Place>) -> usize {
        let close = async {
            let sheds = places.iter().map(|place| Box::pin(place.shed()));
            let ((), index, others) = futures::future::select_all(sheds).await;
            drop(others);
            places.remove(index);
            index
        };
        let (new, index) = tokio::join!(table.admit(), close);
        places.push(new);
        index
    }

    #[tokio::test(start_paused = true)]
    async fn strangers_are_shed_first_then_the_longest_idle_and_never_one_at_work() {
        let table = Connections::new(16);
        let mut places = Vec::new();
        for index in 0..16 {
            let place = table.admit().await;
            if index != 9 {
                place.begin_work(None).unwrap();
            }
            if index != 0 {
                place.end_work();
            }
            places.push(place);
        }
        sleep(GRACE).await;
        assert_eq!(push_out(&table, &mut places).await, 9);
        places[15].begin_work(None).unwrap();
        assert_eq!(push_out(&table, &mut places).await, 1);
    }

    #[tokio::test(start_paused = true)]
    async fn one_database_cannot_take_every_place_and_work_leaves_some_for_health_checks() {
        let table = Connections::new(88);
        let mut places = Vec::new();
        for (db, expected) in [(None, 70), (Some("second"), 79), (Some("third"), 80), (Some("fourth"), 80)] {
            loop {
                let place = table.admit().now_or_never().expect("a place is spare");
                match place.begin_work(db.map(|db| db.parse().unwrap()).as_ref()) {
                    Ok(()) => places.push(place),
                    Err(error) => break assert_eq!(error.code(), ErrorCode::Overloaded),
                }
            }
            assert_eq!(places.len(), expected);
        }
    }
}
