//! The schedule. Each round has at most one other fault, sees every database commit, and kills a server.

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
use crate::coverage::Event;
use crate::http::ServerClient;
use crate::proxy::ProxyMode;
use crate::server::{LEASE_TTL, Server};
use crate::world::{HOSTS, World, retry};
use crate::{Result, cache, client};

const CLIENTS_PER_DATABASE: usize = 3;
/// A kill comes at most this long after every database has committed.
const MAX_KILL_DELAY_MS: u64 = 300;
const ROUNDS_PER_PROGRESS_LINE: u64 = 50;
/// Each cycle of this many rounds has every fault, in a random order, so a short run meets each.
const CYCLE_ROUNDS: usize = 16;
/// Coverage depends on timing, so a run that lacks some goes on for up to this many rounds.
const MAX_EXTRA_ROUNDS: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    Pause,
    WipedCache,
    DamagedCache,
    FullDisk,
    HostOutage,
    FullOutage,
    Throttling,
    /// Clients leave, so that the databases fall asleep.
    IdleClients,
}

/// The fault of each round of one cycle.
fn shuffled_faults(rng: &mut StdRng) -> Vec<Option<Fault>> {
    use Fault::*;
    let faults =
        [Pause, Pause, WipedCache, DamagedCache, FullDisk, HostOutage, FullOutage, Throttling, IdleClients];
    let mut cycle = faults.map(Some).to_vec();
    cycle.resize(CYCLE_ROUNDS, None);
    cycle.shuffle(rng);
    cycle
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
    let mut clients = JoinSet::new();
    for number in 0..CLIENTS_PER_DATABASE * world.banks.len() {
        clients.spawn(client::run(world.clone(), number));
    }
    if world.options.sabotage {
        rounds.sabotage().await?;
    } else {
        rounds.run_rounds_and_audit().await?;
    }
    clients.shutdown().await;
    rounds.final_audit().await
}

impl Rounds<'_> {
    async fn run_rounds_and_audit(&mut self) -> Result {
        let world = self.world;
        let is_over = Cell::new(false);
        let mut auditor = Auditor::default();
        let inject_faults = async {
            self.set_proxy_mode(ProxyMode::Flaky);
            let mut schedule_rng = world.rng("deck", 0);
            let mut upcoming = Vec::new();
            for round in 1..=world.options.kills.saturating_add(MAX_EXTRA_ROUNDS) {
                if round > world.options.kills && world.coverage.require_complete(world.options.kills).is_ok()
                {
                    break;
                }
                if upcoming.is_empty() {
                    upcoming = shuffled_faults(&mut schedule_rng);
                }
                self.run_round(round, upcoming.pop().flatten())
                    .await
                    .map_err(|why| format!("round {round}: {why}"))?;
                if round % ROUNDS_PER_PROGRESS_LINE == 0 {
                    eprintln!(
                        "{round} kills, {} transfers acknowledged",
                        self.acknowledged_by_host().iter().sum::<u64>()
                    );
                }
            }
            self.set_proxy_mode(ProxyMode::Healthy);
            is_over.set(true);
            Ok(())
        };
        let audits = async {
            while !is_over.get() {
                auditor.audit_next(world).await?;
            }
            auditor.verify_and_delete(world, 0).await
        };
        tokio::try_join!(inject_faults, audits).map(drop)
    }

    async fn run_round(&mut self, round: u64, fault: Option<Fault>) -> Result {
        if let Some(fault) = fault {
            self.inject(fault).await?;
        }
        let mut busiest = self.wait_for_commits().await?;
        while self.world.coverage.require_work(round).is_err() {
            busiest = self.wait_for_commits().await?;
        }
        sleep(Duration::from_millis(self.rng.random_range(0..MAX_KILL_DELAY_MS))).await;
        if self.world.is_postgres() {
            self.note_fill(busiest).await;
        }
        self.kill(busiest).await?;
        self.servers[busiest].start(fault == Some(Fault::FullDisk)).await?;
        if self.world.is_postgres() && self.servers[busiest].disk_is_full {
            // No PostgreSQL can start there. The other server must go on meanwhile.
            self.wait_for_commits().await?;
            self.world.coverage.record(Event::FullDisk);
            self.kill(busiest).await?;
            self.servers[busiest].start(false).await?;
        }
        Ok(())
    }

    /// Counts the kill that follows, if it meets a data directory that still lacks pages.
    async fn note_fill(&self, host: usize) {
        let path = format!("/{}/main/status", self.world.banks[0].name);
        let status = ServerClient { world: self.world, host }.control(Method::GET, &path, Value::Null);
        if let Ok(Ok(status)) = tokio::time::timeout(LEASE_TTL / 8, status).await
            && status["cache_warm_pct"].as_u64().is_some_and(|pct| (1..100).contains(&pct))
        {
            self.world.coverage.add("fault: kill -9 during a fill", 1);
        }
    }

    async fn kill(&mut self, host: usize) -> Result {
        self.servers[host].end(Signal::KILL).await?;
        self.world.coverage.record(Event::Kill);
        Ok(())
    }

    async fn inject(&mut self, fault: Fault) -> Result {
        let world = self.world;
        let coverage = &self.world.coverage;
        let victim = self.wait_for_commits().await?;
        let outage = if self.rng.random() { ProxyMode::Refusing } else { ProxyMode::Silent };
        let duration = LEASE_TTL.mul_f64(self.rng.random_range(0.3..1.8));
        match fault {
            Fault::Pause => {
                self.servers[victim].signal(Signal::STOP)?;
                sleep(LEASE_TTL).await;
                self.wait_for_commits().await?;
                self.servers[victim].signal(Signal::CONT)?;
                coverage.record(Event::Pause);
            }
            Fault::HostOutage => {
                *world.hosts[victim].proxy_mode.lock() = outage;
                sleep(duration).await;
                coverage.record(Event::HostOutage);
            }
            Fault::FullOutage => {
                self.set_proxy_mode(outage);
                sleep(duration).await;
                coverage.record(Event::FullOutage);
            }
            Fault::Throttling => {
                self.set_proxy_mode(ProxyMode::Throttling);
                sleep(duration / 2).await;
            }
            // One server goes on with its cache in this state, and the other restarts with it.
            Fault::WipedCache => {
                let mut wiped = 0;
                for server in &self.servers {
                    wiped += cache::wipe(&server.cache());
                }
                if wiped > 0 {
                    coverage.record(Event::WipedCache);
                }
            }
            // To change the files under a running PostgreSQL is to damage any database, cached or not.
            Fault::DamagedCache if world.is_postgres() => {
                self.servers[victim].end(Signal::TERM).await?;
                if cache::damage(&self.servers[victim].cache(), &mut self.rng) > 0 {
                    coverage.record(Event::DamagedCache);
                }
                self.servers[victim].start(false).await?;
            }
            Fault::DamagedCache => {
                let mut damaged = 0;
                for server in &self.servers {
                    damaged += cache::damage(&server.cache(), &mut self.rng);
                }
                if damaged > 0 {
                    coverage.record(Event::DamagedCache);
                }
            }
            // The disk fills when the round restarts its server.
            Fault::FullDisk => {}
            Fault::IdleClients => self.pause_clients_until_asleep().await?,
        }
        self.set_proxy_mode(ProxyMode::Flaky);
        Ok(())
    }

    async fn pause_clients_until_asleep(&mut self) -> Result {
        let world = self.world;
        world.clients_paused.store(true, Ordering::Relaxed);
        retry("falling asleep", async || {
            for bank in &world.banks {
                let path = format!("/{}/main/status", bank.name);
                let status = ServerClient { world, host: 0 }.control(Method::GET, &path, Value::Null).await?;
                if status["state"] == "cold" && status["lease"].is_null() {
                    return Ok(());
                }
            }
            sleep(LEASE_TTL / 8).await;
            Err("every database is awake".to_owned())
        })
        .await?;
        world.coverage.record(Event::Slept);
        world.clients_paused.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Waits until every database has acknowledged a transfer, and gives the server that acknowledged most.
    async fn wait_for_commits(&mut self) -> Result<usize> {
        let before = self.acknowledged_by_host();
        let counts: Vec<u64> =
            self.world.banks.iter().map(|bank| bank.ledger.lock().acknowledged()).collect();
        retry("a commit", async || {
            let mut banks = self.world.banks.iter().zip(&counts);
            let stuck = banks.find(|(bank, count)| bank.ledger.lock().acknowledged() == **count);
            match stuck {
                Some((bank, _)) => Err(format!("{} acknowledges nothing", bank.name)),
                None => Ok(()),
            }
        })
        .await?;
        let after = self.acknowledged_by_host();
        for (host, server) in self.servers.iter_mut().enumerate() {
            // A full disk counts once the server has worked with it.
            if after[host] > before[host] && server.disk_is_full {
                server.disk_is_full = false;
                self.world.coverage.record(Event::FullDisk);
            }
        }
        Ok((0..HOSTS).max_by_key(|host| after[*host] - before[*host]).expect("there are hosts"))
    }

    fn acknowledged_by_host(&self) -> [u64; HOSTS] {
        self.world.hosts.each_ref().map(|host| host.acknowledged.load(Ordering::Relaxed))
    }

    fn set_proxy_mode(&self, proxy_mode: ProxyMode) {
        for host in &self.world.hosts {
            *host.proxy_mode.lock() = proxy_mode;
        }
    }

    /// Has the store lose some acknowledged transfers, and leave no trace of them.
    async fn sabotage(&mut self) -> Result {
        self.kill(1).await?;
        self.wait_for_commits().await?;
        self.set_proxy_mode(ProxyMode::DroppingWrites);
        // The first commits may have been stored already.
        self.wait_for_commits().await?;
        self.wait_for_commits().await?;
        self.kill(0).await?;
        self.set_proxy_mode(ProxyMode::Healthy);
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
            self.world.coverage.add("transfer: in doubt, and found to be there", present);
            self.world.coverage.add("transfer: in doubt, and found to be absent", absent);
        }
        Ok(())
    }
}
