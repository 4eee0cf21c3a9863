//! New timelines: each starts with exactly the state that its operation asked for.

use dormouse::{At, BranchRef};

use super::format::{Objects, Record};
use super::{Call, CommitId, Oracle, State, Tick, Timeline, Verdict};
use crate::coverage::Hit;
use crate::ops::Kind;
use crate::world::{Request, World};

impl Oracle {
    /// Whether `commit` may be given as the head of `target` to an operation that began at `tick`.
    pub(super) fn was_head(&self, target: &BranchRef, commit: CommitId, tick: Tick) -> bool {
        let name = target.to_string();
        self.timelines.iter().filter(|timeline| timeline.branch == name).any(|timeline| {
            let mut states = timeline.states.iter().zip(timeline.start..);
            states.any(|(state, lsn)| state.commit == commit && timeline.is_fresh(lsn, tick))
        })
    }

    /// The timeline that `new` starts from, and the state of it that `new`'s layers show.
    fn base_of(&self, call: &Call, new: &Record, at: At) -> Result<(&Timeline, CommitId), String> {
        let source = new.source.as_ref().ok_or_else(|| format!("{} names no source", call.op))?;
        let source = &self.timelines[self.timeline(&source.timeline)?];
        let lsn = new.manifest.layers.iter().map(|layer| layer.last.lsn).fold(source.start, u64::max);
        let state = source
            .state(lsn)
            .ok_or_else(|| format!("{} starts at LSN {lsn}, which is not durable", call.op))?;
        let right = match at {
            At::Lsn(asked) => lsn == asked.get(),
            At::Time(time) => {
                let next =
                    source.state(lsn + 1).filter(|next| next.durable < call.began).map(|next| next.time);
                let next =
                    next.or(source.reset_at.filter(|_| source.ended.is_some_and(|ended| ended < call.began)));
                state.time <= time.as_millis() && next.is_none_or(|next| next > time.as_millis())
            }
            _ => source.is_fresh(lsn, call.began),
        };
        let told = source.told_before(call.began);
        ensure!(
            right,
            "{} starts at LSN {lsn} of {}, where LSN {told} had been acknowledged",
            call.op,
            source.id
        );
        Ok((source, state.commit))
    }
}

impl World {
    pub(super) fn timeline_started(
        &mut self,
        request: &Request,
        target: &BranchRef,
        old: Option<&Record>,
        new: &Record,
    ) -> Verdict {
        if let Ok(index) = self.oracle.timeline(&new.timeline) {
            return self.undeleted(request, target, index, new);
        }
        let tick = self.oracle.tick();
        let oracle = &self.oracle;
        let op = request.op.filter(|op| oracle.op(*op).target == *target);
        let op = op.ok_or_else(|| format!("{target} has a new timeline, but nobody asked for that"))?;
        let call = &oracle.calls[op];
        let start = new.manifest.flushed;
        let mut hits = Vec::new();
        // An import's first timeline only reserves the name, and nobody sees one that was given up.
        ensure!(call.timelines_started == 0 || new.importing, "{} took effect twice", call.op);
        let parent = new.parent.as_ref().map(|parent| &parent.id);
        let commit = match &call.op.kind {
            Kind::CreateDatabase | Kind::Copy { .. } => 0,
            Kind::Import { state, .. } => *state,
            Kind::Branch { from, at, .. } => {
                let (source, commit) = oracle.base_of(call, new, *at)?;
                ensure!(
                    source.branch == from.to_string() && Some(&source.branch_id) == parent,
                    "{} has another parent",
                    call.op
                );
                ensure!(
                    !oracle.cascaded.contains(&source.branch_id),
                    "{} was made after a cascade took its parent",
                    call.op
                );
                hits.push(Hit::Branched);
                if !from.branch.is_main() {
                    hits.push(Hit::BranchOfBranch);
                }
                hits.extend(how_found(call, source, *at));
                commit
            }
            Kind::Reset { at } => {
                let old = old
                    .filter(|old| old.id == new.id)
                    .ok_or_else(|| format!("{} replaced the branch", call.op))?;
                ensure!(!old.settings.protected, "{target} is protected, but was reset");
                let head = oracle.timelines[oracle.timeline(&old.timeline)?].head();
                ensure!(
                    start.lsn > head,
                    "{} starts at LSN {}, but the old head is {head}",
                    call.op,
                    start.lsn
                );
                let (source, commit) = oracle.base_of(call, new, at.unwrap_or_default())?;
                let expected = if at.is_some() { Some(&new.id) } else { parent };
                ensure!(
                    expected.is_some_and(|id| source.is_of(id)),
                    "{} starts from another branch",
                    call.op
                );
                hits.extend(how_found(call, source, at.unwrap_or_default()));
                if at.is_none() {
                    hits.push(Hit::ResetToParent);
                }
                commit
            }
            _ => return Err(format!("{} started a timeline", call.op)),
        };
        let inherits_log =
            new.manifest.layers.iter().any(|layer| matches!(layer.extent.objects, Objects::Entries(_)));
        let branch = target.to_string();
        let recreated = old.is_none() && oracle.timelines.iter().any(|timeline| timeline.branch == branch);
        self.hit_if(inherits_log, Hit::InheritedLog);
        self.hit_if(recreated, Hit::Recreated);
        for hit in hits {
            self.hit(hit);
        }
        self.oracle.calls[op].timelines_started += 1;
        self.oracle.timelines.push(Timeline {
            id: new.timeline.clone(),
            branch,
            branch_id: new.id.clone(),
            maker: op,
            start: start.lsn,
            states: vec![State { commit, epoch: 0, time: start.time, durable: tick, told: None }],
            ..Timeline::default()
        });
        Ok(())
    }
}

fn how_found(call: &Call, source: &Timeline, at: At) -> impl Iterator<Item = Hit> {
    [
        (matches!(at, At::Lsn(_)), Hit::AtLsn),
        (matches!(at, At::Time(_)), Hit::AtTime),
        (source.ended.is_some_and(|ended| ended < call.began), Hit::Undo),
        (call.pins > 1, Hit::Restarted),
    ]
    .into_iter()
    .filter_map(|(happened, hit)| happened.then_some(hit))
}
