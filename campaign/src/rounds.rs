//! The schedule. Each round has at most one other trouble, sees every database commit, and kills a server.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use reqwest::Method;
use rustix::process::Signal;
use serde_json::Value;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::audit::{self, Auditor};
use crate::http::Via;
use crate::proxy::Weather;
use crate::server::{LEASE_TTL, Server};
use crate::tally::Hit;
use crate::world::{HOSTS, World, persist};
use crate::{Result, cache, teller};

const TELLERS_PER_DATABASE: usize = 3;
/// A kill comes at most this long after every database has committed.
const MAX_KILL_DELAY_MS: u64 = 300;
const ROUNDS_PER_PROGRESS_LINE: u64 = 50;
/// Troubles are dealt from a shuffled deck of this many rounds, so a short run meets each.
const DECK_ROUNDS: usize = 16;
/// Hits and the amount of work depend on timing, so a run that lacks some goes on for up to this many rounds.
const MAX_EXTRA_ROUNDS: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trouble {
    Pause,
    WipedCache,
    DamagedCache,
    FullDisk,
    HostOutage,
    FullOutage,
    Throttling,
    /// Clients leave, so that the databases fall asleep.
    Lull,
}

fn deck(rng: &mut StdRng) -> Vec<Option<Trouble>> {
    use Trouble::*;
    let troubles =
        [Pause, Pause, WipedCache, DamagedCache, FullDisk, HostOutage, FullOutage, Throttling, Lull];
    let mut deck = troubles.map(Some).to_vec();
    deck.resize(DECK_ROUNDS, None);
    deck.shuffle(rng);
    deck
}

struct Rounds<'a> {
    world: &'a World,
    servers: Vec<Server>,
    rng: StdRng,
}

pub async fn run(world: &Arc<World>) -> Result {
    let mut rounds = Rounds { world, servers: Vec::new(), rng: world.rng("rounds", 0) };
    for host in 0..HOSTS {
        rounds.servers.push(Server::new(world, host).await?);
        rounds.servers[host].start(false).await?;
    }
    for bank in &world.banks {
        audit::open(world, bank).await?;
    }
    let mut tellers = JoinSet::new();
    for number in 0..TELLERS_PER_DATABASE * world.banks.len() {
        tellers.spawn(teller::run(world.clone(), number));
    }
    if world.options.sabotage {
        rounds.sabotage().await?;
    } else {
        rounds.play_and_audit().await?;
    }
    tellers.shutdown().await;
    rounds.final_audit().await
}

impl Rounds<'_> {
    async fn play_and_audit(&mut self) -> Result {
        let (world, over, mut auditor) = (self.world, Cell::new(false), Auditor::default());
        let faults = async {
            self.set_weather(Weather::Rough);
            let (mut dealer, mut cards) = (world.rng("deck", 0), Vec::new());
            for round in 1..=world.options.kills.saturating_add(MAX_EXTRA_ROUNDS) {
                if round > world.options.kills && world.tally.require_coverage(world.options.kills).is_ok() {
                    break;
                }
                if cards.is_empty() {
                    cards = deck(&mut dealer);
                }
                self.play(cards.pop().flatten()).await.map_err(|why| format!("round {round}: {why}"))?;
                if round % ROUNDS_PER_PROGRESS_LINE == 0 {
                    eprintln!("{round} kills, {} transfers acknowledged", self.by_host().iter().sum::<u64>());
                }
            }
            self.set_weather(Weather::Calm);
            over.set(true);
            Ok(())
        };
        let audits = async {
            while !over.get() {
                auditor.turn(world).await?;
            }
            auditor.retire(world, 0).await
        };
        tokio::try_join!(faults, audits).map(drop)
    }

    async fn play(&mut self, trouble: Option<Trouble>) -> Result {
        if let Some(trouble) = trouble {
            self.cause(trouble).await?;
        }
        let busiest = self.progress().await?;
        sleep(Duration::from_millis(self.rng.random_range(0..MAX_KILL_DELAY_MS))).await;
        self.kill(busiest).await?;
        self.servers[busiest].start(trouble == Some(Trouble::FullDisk)).await?;
        if self.world.is_postgres() && self.servers[busiest].disk_is_full {
            // No PostgreSQL can start there. The other server must go on meanwhile.
            self.progress().await?;
            self.world.tally.hit(Hit::FullDisk);
            self.kill(busiest).await?;
            self.servers[busiest].start(false).await?;
        }
        Ok(())
    }

    async fn kill(&mut self, host: usize) -> Result {
        self.servers[host].end(Signal::KILL).await?;
        self.world.tally.hit(Hit::Kill);
        Ok(())
    }

    async fn cause(&mut self, trouble: Trouble) -> Result {
        let (world, tally) = (self.world, &self.world.tally);
        let victim = self.progress().await?;
        let outage = if self.rng.random() { Weather::Refusing } else { Weather::Silent };
        let a_while = LEASE_TTL.mul_f64(self.rng.random_range(0.3..1.8));
        match trouble {
            Trouble::Pause => {
                self.servers[victim].signal(Signal::STOP)?;
                sleep(LEASE_TTL).await;
                self.progress().await?;
                self.servers[victim].signal(Signal::CONT)?;
                tally.hit(Hit::Pause);
            }
            Trouble::HostOutage => {
                *world.hosts[victim].weather.lock() = outage;
                sleep(a_while).await;
                tally.hit(Hit::HostOutage);
            }
            Trouble::FullOutage => {
                self.set_weather(outage);
                sleep(a_while).await;
                tally.hit(Hit::FullOutage);
            }
            Trouble::Throttling => {
                self.set_weather(Weather::Throttling);
                sleep(a_while / 2).await;
            }
            // One server goes on with its cache in this state, and the other restarts with it.
            Trouble::WipedCache => {
                if self.servers.iter().map(|server| cache::wipe(&server.cache())).sum::<u64>() > 0 {
                    tally.hit(Hit::WipedCache);
                }
            }
            // To change the files under a running PostgreSQL is to damage any database, cached or not.
            Trouble::DamagedCache if world.is_postgres() => {
                self.servers[victim].end(Signal::TERM).await?;
                if cache::damage(&self.servers[victim].cache(), &mut self.rng) > 0 {
                    tally.hit(Hit::DamagedCache);
                }
                self.servers[victim].start(false).await?;
            }
            Trouble::DamagedCache => {
                if self
                    .servers
                    .iter()
                    .map(|server| cache::damage(&server.cache(), &mut self.rng))
                    .sum::<u64>()
                    > 0
                {
                    tally.hit(Hit::DamagedCache);
                }
            }
            // It comes with the restart.
            Trouble::FullDisk => {}
            Trouble::Lull => self.lull().await?,
        }
        self.set_weather(Weather::Rough);
        Ok(())
    }

    async fn lull(&mut self) -> Result {
        let world = self.world;
        world.quiet.store(true, Ordering::Relaxed);
        persist("falling asleep", async || {
            for bank in &world.banks {
                let path = format!("/{}/main/status", bank.name);
                let status = Via(world, 0).control(Method::GET, &path, Value::Null).await?;
                if status["state"] == "cold" && status["lease"].is_null() {
                    return Ok(());
                }
            }
            sleep(LEASE_TTL / 8).await;
            Err("every database is awake".to_owned())
        })
        .await?;
        world.tally.hit(Hit::Slept);
        world.quiet.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Waits until every database has acknowledged a transfer, and gives the server that acknowledged most.
    async fn progress(&mut self) -> Result<usize> {
        let before = self.by_host();
        let counts: Vec<u64> =
            self.world.banks.iter().map(|bank| bank.ledger.lock().acknowledged()).collect();
        persist("a commit", async || {
            let mut banks = self.world.banks.iter().zip(&counts);
            let stuck = banks.find(|(bank, count)| bank.ledger.lock().acknowledged() == **count);
            stuck.map_or(Ok(()), |(bank, _)| Err(format!("{} acknowledges nothing", bank.name)))
        })
        .await?;
        let after = self.by_host();
        for (host, server) in self.servers.iter_mut().enumerate() {
            // A full disk counts once the server has worked with it.
            if after[host] > before[host] && std::mem::take(&mut server.disk_is_full) {
                self.world.tally.hit(Hit::FullDisk);
            }
        }
        Ok((0..HOSTS).max_by_key(|host| after[*host] - before[*host]).expect("there are hosts"))
    }

    fn by_host(&self) -> [u64; HOSTS] {
        self.world.hosts.each_ref().map(|host| host.acknowledged.load(Ordering::Relaxed))
    }

    fn set_weather(&self, weather: Weather) {
        self.world.hosts.iter().for_each(|host| *host.weather.lock() = weather);
    }

    /// Has the store lose some acknowledged transfers, and leave no trace of them.
    async fn sabotage(&mut self) -> Result {
        self.kill(1).await?;
        self.progress().await?;
        self.set_weather(Weather::Lying);
        // The first commits may have been stored already.
        self.progress().await?;
        self.progress().await?;
        self.kill(0).await?;
        self.set_weather(Weather::Calm);
        self.servers[0].start(false).await?;
        self.servers[1].start(false).await
    }

    /// Audits from the store alone: new processes, with no cache.
    async fn final_audit(&mut self) -> Result {
        for server in &mut self.servers {
            server.end(Signal::TERM).await?;
            cache::wipe(&server.cache());
            server.start(false).await?;
        }
        for bank in &self.world.banks {
            audit::database(self.world, bank).await?;
            let (present, absent) = bank.ledger.lock().unknown();
            self.world.tally.add("transfer: in doubt, and found to be there", present);
            self.world.tally.add("transfer: in doubt, and found to be absent", absent);
        }
        Ok(())
    }
}
