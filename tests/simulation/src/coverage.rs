//! How often each fault and each rare path was hit.

use std::fmt;

macro_rules! hits {
    ($($name:ident $text:literal)*) => {
        /// Something that a campaign must reach.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Hit { $($name),* }

        const NAMES: &[&str] = &[$($text),*];
    };
}

hits! {
    Delay "fault: a request is slow"
    FailBefore "fault: a request fails before it takes effect"
    FailAfter "fault: a request fails after it took effect"
    NoAnswer "fault: a request is never answered"
    LandLate "fault: a write lands after its caller gave up"
    Repeat "fault: the store's client repeats a write"
    Echo "fault: a copy of an answered write lands later"
    Conflict "fault: a 409 stores nothing"
    Throttle "fault: a write is throttled"
    HostOutage "fault: an outage for one host"
    FullOutage "fault: an outage for all hosts"
    Full "fault: the store takes records, but no data"
    HoldRequest "fault: a request is held back while others work"
    HoldAnswer "fault: an answer is held back while others work"
    LoseHeldAnswer "fault: an answer is held back, and then lost"
    Pause "fault: a host is paused"
    Suspend "fault: a host is suspended, and its timers with it"
    LongPause "fault: a pause outlasts lease_ttl"
    Skew "fault: a host starts with a wrong clock"
    ClockJump "fault: a wall clock jumps"
    Crash "fault: a host crashes, and loses its cache"
    Shutdown "fault: a host shuts down under load"
    Cancel "fault: a caller drops its operation"
    StorePanic "fault: a panic inside a store request"
    EnginePanic "fault: an engine panics"
    EngineFailure "fault: an engine fails or stalls"
    ActorKill "fault: an actor is chosen to be killed"
    InstanceKill "fault: an instance's actor is killed"
    LeaseActorKill "fault: a lease's actor is killed"
    AdmissionKill "fault: the admission actor is killed"
    SupervisorKill "fault: the root supervisor is killed, and restarted"
    ReconcilerKill "fault: the reconciler is killed"
    DrainerKill "fault: the drainer is killed"
    SlowPacket "fault: a packet between hosts is slow"
    LinkCut "fault: a link is cut"
    BlackHole "fault: a link loses all that is sent, for good"
    Partition "fault: a machine is cut off from the others"
    DialRefused "fault: a dial is refused"
    SilentCrash "fault: a host crashes, and its links are not closed"
    ControllersDown "fault: every controller crashes, for 3 × lease_ttl"
    WorkerCrash "fault: a worker crashes"
    WorkerHang "fault: a worker hangs for good"
    HandoffCrash "fault: a party to a handoff crashes at one of its steps"

    Acknowledged "commit: acknowledged"
    GroupCommit "commit: shares a log entry"
    LargeCommit "commit: a large one lands in the record"
    LargeUnknown "commit: a large one's outcome is unknown"
    LargeAbandoned "commit: a large one fails before it is staged"
    Refused "commit: staged, and then refused for certain"
    UnknownDurable "commit: outcome unknown, and durable"
    UnknownAbsent "commit: outcome unknown, and absent so far"
    AckAfterTakeover "commit: acknowledged by a replaced writer"
    Fence "log: a fence is written"
    FenceRace "log: a fence loses its position to a commit"
    AppendFenced "log: an append meets a fence"
    WriteInHole "log: a write lands where GC had been"
    Takeover "lease: taken from a holder that had not released"
    EarlyTakeover "lease: taken early, by a wrong clock"
    Seize "lease: seized for a delete or a reset"
    ColdCompaction "lease: taken to compact a Cold branch"
    CompactionYields "lease: a wake takes it from a compaction"
    UncleanRelease "lease: released unclean"
    HostJoined "host: a lease joins its record"
    HostRenewed "host: its record is renewed"
    HostReportsLog "host: a renewal reports a log's end"
    NoticeMet "host: a renewal meets a notice"
    MemberEnded "host: a renewal lists a writer as ended"
    HostRevoked "host: its record is revoked"
    HostLeft "host: a lease goes back to its own record"
    HostRemoved "host: its last writer removes its record"
    TakenFromLiveHost "host: a branch is taken from one that lives"
    TakenFromRevokedHost "host: a branch is taken from one that was revoked"
    LostSwap "record: a swap is refused"
    CachedRecord "record: a wake starts from a remembered one"
    CachedRecordStale "record: a remembered one is of an earlier epoch"
    CachedRecordDeleted "record: a remembered one is being deleted"
    Read "read: checked against the model"
    StaleRead "read: from a replaced writer, within its lease"
    ReadAcrossMerge "read: a snapshot outlives its layers' merge"
    Export "read: an export"
    Flush "layers: a flush is published"
    Merge "layers: a merge is published"
    Retired "layers: one is listed as retired"
    HistoryExpired "layers: expired history is dropped"
    LayerPart "layers: one has several parts"
    HotSet "hot set: one is published"
    HotSetInherited "hot set: a branch or a reset inherits one"
    HotSetCollected "hot set: one is collected"
    Branched "branch: made"
    BranchOfBranch "branch: made from a branch"
    InheritedLog "branch: inherits log entries"
    AtLsn "branch or reset: at an LSN"
    AtTime "branch or reset: at a time"
    Restarted "branch or reset: starts again with a new pin"
    OutOfRange "branch or reset: refused as out of range"
    ResetToParent "reset: to the parent"
    Undo "reset or branch: into a timeline that a reset ended"
    ResetOvertaken "reset: succeeds after another has overtaken it"
    OutcomeUnknown "create or reset: its outcome is unknown"
    PastForgotten "reset: its undo expires"
    Recreated "delete: a name is used again"
    Cascade "delete: a cascade takes a child"
    Expired "delete: a ttl runs out"
    DeleteResumed "delete: finished by another than its caller"
    DatabaseDeleted "delete: of a database"
    Kept "undelete: a delete keeps a branch"
    KeptExpired "undelete: a kept branch's time runs out"
    Purged "undelete: a GC gives a kept branch up"
    UndeletedBranch "undelete: of a branch"
    UndeletedDatabase "undelete: of a database"
    UndeletedChild "undelete: brings a child too"
    UndeletedPastAnother "undelete: after another branch had the name"
    BackedUp "backup: succeeds"
    BackupCutShort "backup: fails after it has changed the copy"
    BackupLockedOut "backup: finds another's lock"
    BackupOfLog "backup: takes a running writer's log"
    BackupCollected "backup: GC deletes from the copy"
    BackupSetAside "backup: sets aside a branch whose name was used again"
    BackupPruned "backup: prunes a branch"
    BackupRead "backup: a branch of the copy is checked against the model"
    Imported "import: of a file"
    Copied "import: of a template"
    ImportAbandoned "import: abandoned"
    CreationAborted "gc: a stalled creation is aborted"
    EntryCollected "gc: a log entry is deleted"
    LayerCollected "gc: a layer is deleted"
    PinRemoved "gc: a pin is removed"
    Linked "gc: a pin gives way to a link"
    Swept "gc: a sweep deletes data"
    WarmQueued "control: a warm waits for admission"
    WarmTimeout "control: a warm passes its deadline"
    Coalesced "control: a start joins another"
    StopCancelled "control: a start cancels a stop"
    HeldElsewhere "control: a start finds the lease held"
    RemoteStart "replica: a start finds another's writer"
    RemoteStatus "replica: a status shows another's writer"
    RemoteStop "replica: a stop ends another's writer"
    RemoteSeize "replica: a delete or a reset takes another's writer"
    RemoteCommit "link: a commit is acknowledged"
    RemoteRead "link: a read is answered"
    NotRun "link: a request is refused as not run"
    RequestRepeated "link: a session repeats a request that did not run"
    RequestLost "link: outcome unknown, and the request has not arrived"
    AnswerLost "link: outcome unknown, and the commit is durable"
    HoldLapsed "link: a hold lapses, and its writer sleeps"
    AdoptedAtStart "worker: adopted by its restarted controller"
    AdoptedByReconciler "worker: adopted by the reconciler"
    SleptAlone "worker: sleeps with no controller"
    GatewayServed "gateway: serves a client"
    GatewayAlone "gateway: serves a client with every controller down"
    LeadTaken "reconciler: a free lease is taken"
    LeadRenewed "reconciler: its lease is renewed"
    LeadRetaken "reconciler: it takes its own lease again"
    LeadStolen "reconciler: its lease is taken by another"
    LeadReleased "reconciler: a shutdown gives its lease back"
    LeadOverlap "reconciler: one works while another has the lease"
    MarkRemoved "reconciler: a dead writer's mark is removed"
    WorkerRemoved "reconciler: a worker with no lease is removed"
    OrphanRemoved "reconciler: a half-made or half-deleted name is removed"
    HandedOver "handoff: a writer hands over"
    HandedAcross "handoff: to another host"
    Postponed "handoff: a blocker postpones it"
    BackedOut "handoff: a freeze passes its deadline"
    Thawed "handoff: a freeze ends before its deadline"
    PromotionLost "handoff: another writer beats the candidate to the lease"
    Prewarmed "warmth: a pre-warm wakes a branch"
    Drained "drain: a host is emptied"
    CandidatePreparing "handoff: the candidate crashes while its candidate warms"
    OldPreparing "handoff: the old writer crashes while its candidate warms"
    GatewayPreparing "handoff: the gateway crashes while its candidate warms"
    ControllerPreparing "handoff: the controller crashes while its candidate warms"
    CandidatePostponed "handoff: the candidate crashes while it looks for blockers"
    OldPostponed "handoff: the old writer crashes while it looks for blockers"
    GatewayPostponed "handoff: the gateway crashes while it looks for blockers"
    ControllerPostponed "handoff: the controller crashes while it looks for blockers"
    CandidateFrozen "handoff: the candidate crashes in its freeze"
    OldFrozen "handoff: the old writer crashes in its freeze"
    GatewayFrozen "handoff: the gateway crashes in its freeze"
    ControllerFrozen "handoff: the controller crashes in its freeze"
    CandidateSwitching "handoff: the candidate crashes as the old writer stops"
    OldSwitching "handoff: the old writer crashes as the old writer stops"
    GatewaySwitching "handoff: the gateway crashes as the old writer stops"
    ControllerSwitching "handoff: the controller crashes as the old writer stops"
    CandidatePromoting "handoff: the candidate crashes in its promotion"
    OldPromoting "handoff: the old writer crashes in its promotion"
    GatewayPromoting "handoff: the gateway crashes in its promotion"
    ControllerPromoting "handoff: the controller crashes in its promotion"
    CandidateCooldown "handoff: the candidate crashes in its cooldown"
    GatewayCooldown "handoff: the gateway crashes in its cooldown"
    ControllerCooldown "handoff: the controller crashes in its cooldown"
}

/// How often each fault and each rare path was hit. It displays as a table.
#[derive(Clone, Debug)]
pub struct Coverage {
    counts: [Count; NAMES.len()],
}

#[derive(Clone, Copy, Debug, Default)]
struct Count {
    times: u64,
    /// In how many runs.
    runs: u64,
}

impl Default for Coverage {
    fn default() -> Self {
        Self { counts: [Count::default(); NAMES.len()] }
    }
}

impl Coverage {
    pub(crate) fn hit(&mut self, hit: Hit) {
        let count = &mut self.counts[hit as usize];
        count.times += 1;
        count.runs = 1;
    }

    /// Adds the counts of other runs.
    pub fn add(&mut self, other: &Self) {
        for (sum, more) in self.counts.iter_mut().zip(other.counts) {
            sum.times += more.times;
            sum.runs += more.runs;
        }
    }

    /// What was never hit.
    pub fn holes(&self) -> Vec<&'static str> {
        NAMES.iter().zip(self.counts).filter(|(_, count)| count.times == 0).map(|(name, _)| *name).collect()
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:>10} {:>7}", "times", "seeds")?;
        for (name, Count { times, runs }) in NAMES.iter().zip(self.counts) {
            writeln!(f, "{times:>10} {runs:>7}  {name}")?;
        }
        Ok(())
    }
}
