//! What an engine is given, and what it tells its clients.

use bytes::Bytes;
use dormouse::{ErrorCode, Result};

use super::format::{HEAD_PREFIX, commit_in};
use super::{BLOCKS, Commit, CommitId, EpochLease, Verdict, WriterId};
use crate::coverage::Hit;
use crate::rng::Rng;
use crate::world::World;

impl World {
    /// A new commit on top of `parent`, and the blocks that it writes. An empty one is a removal.
    pub fn new_commit(&mut self, parent: CommitId) -> (CommitId, Vec<(u64, Bytes)>) {
        let id = self.oracle.commits.len();
        let mut blocks = self.oracle.commits[parent].blocks;
        let mut written = vec![(0, self.block(0, id))];
        blocks[0] = id;
        for _ in 0..self.rng.within(1..=3) {
            let key = self.rng.within(1..=BLOCKS as u64 - 1) as usize;
            blocks[key] = if self.rng.percent(20) { 0 } else { id };
            written.push((key as u64, self.block(key, blocks[key])));
        }
        self.oracle.commits.push(Commit { parent, blocks, refused: false });
        (id, written)
    }

    /// What the commit `id` writes to a block.
    fn block(&self, key: usize, id: CommitId) -> Bytes {
        match (key, id) {
            (_, 0) => Bytes::new(),
            (0, _) => format!("{HEAD_PREFIX}{id};").into(),
            _ => {
                let mut noise = Rng::new((id * BLOCKS + key) as u64);
                let words = noise.within(1..=1 + self.plan.block_size as u64 / 8);
                (0..words).flat_map(|_| noise.next_u64().to_le_bytes()).collect()
            }
        }
    }

    /// Every block, as the commit `id` left them.
    pub fn blocks_of(&self, id: CommitId) -> Vec<Bytes> {
        self.oracle.commits[id]
            .blocks
            .iter()
            .enumerate()
            .map(|(key, written_by)| self.block(key, *written_by))
            .collect()
    }

    /// The commit that left exactly these blocks. There is none if a commit shows in part.
    pub(super) fn identify(&self, blocks: &[Bytes]) -> Result<CommitId, String> {
        let id = commit_in(&blocks[0]);
        let wrong = self.blocks_of(id).iter().zip(blocks).position(|(expected, found)| expected != found);
        wrong.map_or(Ok(id), |key| {
            Err(format!("a read shows commit {id}, but block {key} is not as that left it"))
        })
    }

    fn epoch_lease(&mut self, writer: WriterId) -> &mut EpochLease {
        self.oracle.timelines[writer.timeline].leases.entry(writer.epoch).or_default()
    }

    fn is_replaced(&mut self, writer: WriterId) -> bool {
        self.epoch_lease(writer).replaced
    }

    /// How long until the writer must stop reading, unless it renews its lease.
    pub fn lease_left(&mut self, writer: WriterId) -> u64 {
        self.epoch_lease(writer).deadline.saturating_sub(self.now)
    }

    pub fn merges_of(&self, writer: WriterId) -> u64 {
        self.oracle.timelines[writer.timeline].merges
    }

    /// A writer starts with every commit of earlier epochs, and has its own epoch to itself.
    pub fn engine_started(&mut self, host: usize, id: &str, epoch: u64, head: u64) -> WriterId {
        self.log(host, format_args!("  an engine starts on {id}, in epoch {epoch}"));
        let writer = WriterId {
            host,
            timeline: self.oracle.timeline(id).expect("an engine's timeline exists"),
            epoch,
        };
        if self.epoch_lease(writer).engine.replace(writer).is_some() {
            self.judge(Err(format!("two writers have epoch {epoch} of {id}")));
        }
        let timeline = &self.oracle.timelines[writer.timeline];
        let earlier = timeline.start
            + timeline.states.iter().rposition(|state| state.epoch < epoch).unwrap_or(0) as u64;
        if head != earlier {
            self.judge(Err(format!(
                "epoch {epoch} of {id} starts at LSN {head}, but earlier ones reached {earlier}"
            )));
        }
        writer
    }

    pub fn engine_told_of_delete(&mut self, id: &str) {
        let verdict = self.oracle.timeline(id).and_then(|index| {
            let timeline = &mut self.oracle.timelines[index];
            timeline.engine_untold = false;
            ensure!(
                timeline.ended.is_some() || timeline.undeleted_in.is_some(),
                "an engine was told to delete {}, which is live",
                timeline.branch
            );
            Ok(())
        });
        self.judge(verdict);
    }

    /// A writer reads only within its lease. What it reads is stale only if that lease was seized.
    pub fn snapshot_taken(&mut self, writer: WriterId, lsn: u64, was_fenced: bool) {
        let now = self.now;
        let epoch = writer.epoch;
        let EpochLease { deadline, replaced, seized, is_listed_as_ended, .. } = *self.epoch_lease(writer);
        self.hit_if(replaced, Hit::StaleRead);
        let timeline = &self.oracle.timelines[writer.timeline];
        let branch = &timeline.branch;
        let told = timeline.told_before(u64::MAX);
        let check = || {
            ensure!(!was_fenced, "epoch {epoch} of {branch} was fenced, and then read again");
            ensure!(
                !is_listed_as_ended,
                "epoch {epoch} of {branch} read after its host had listed it as ended"
            );
            ensure!(
                now < deadline,
                "epoch {epoch} of {branch} read {} ms after its lease ran out",
                now - deadline
            );
            ensure!(
                !replaced || seized,
                "epoch {epoch} of {branch} read after its lease had gone to another"
            );
            ensure!(replaced || lsn >= told, "{branch} is at LSN {lsn}, but LSN {told} was acknowledged");
            Ok(())
        };
        self.judge(check());
    }

    pub fn staged(&mut self, writer: WriterId, id: CommitId, lsn: u64) {
        self.log(
            writer.host,
            format_args!("  commit {id} is staged at LSN {lsn}, in epoch {}", writer.epoch),
        );
    }

    /// A client hears how its commit went.
    pub fn answered(&mut self, writer: WriterId, id: CommitId, lsn: u64, outcome: &Result<()>) {
        self.log(
            writer.host,
            format_args!("  commit {id}: {:?}", outcome.as_ref().map_err(|error| error.code())),
        );
        let replaced = self.is_replaced(writer);
        let timeline = &self.oracle.timelines[writer.timeline];
        let durable = timeline.state(lsn).is_some_and(|state| state.commit == id);
        let verdict = match outcome {
            Ok(()) => {
                self.hit(Hit::Acknowledged);
                self.hit_if(replaced, Hit::AckAfterTakeover);
                self.tell(writer, lsn, id)
                    .map_err(|why| format!("an acknowledged commit is not durable: {why}"))
            }
            Err(error) if self.plan.leaves_writers_alone() && !replaced => {
                Err(format!("commit {id} failed with no fault: {error}"))
            }
            Err(error) if error.code() == ErrorCode::OutcomeUnknown => {
                self.hit(if durable { Hit::UnknownDurable } else { Hit::UnknownAbsent });
                Ok(())
            }
            Err(error) if durable => Err(format!("commit {id} is durable, but its client was told: {error}")),
            Err(_) => {
                self.hit(Hit::Refused);
                self.oracle.commits[id].refused = true;
                Ok(())
            }
        };
        self.judge(verdict);
    }

    /// A client is shown all the blocks of a snapshot.
    pub fn shown(&mut self, writer: WriterId, lsn: u64, blocks: &[Bytes]) {
        self.log(writer.host, format_args!("  a read shows commit {} at LSN {lsn}", commit_in(&blocks[0])));
        self.hit(Hit::Read);
        let verdict = self.identify(blocks).and_then(|id| {
            self.tell(writer, lsn, id).map_err(|why| format!("a read shows what is not durable: {why}"))
        });
        self.judge(verdict);
    }

    /// Whatever a client hears of is in the history, and binds all that begins later.
    fn tell(&mut self, writer: WriterId, lsn: u64, id: CommitId) -> Verdict {
        let tick = self.oracle.tick();
        let timeline = &mut self.oracle.timelines[writer.timeline];
        let there = timeline.state(lsn).map(|state| state.commit);
        ensure!(
            there == Some(id),
            "commit {id} is not at LSN {lsn} of {}, which has {there:?}",
            timeline.branch
        );
        timeline.states[(lsn - timeline.start) as usize].told.get_or_insert(tick);
        Ok(())
    }
}
