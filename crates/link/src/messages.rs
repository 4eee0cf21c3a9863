//! What is said once the handshake is done.
//!
//! A field may be added if it has a default, since a reader skips those that it does not know. Anything
//! else, such as a new variant here or in [`dormouse_core::sql`], needs a new version in the handshake.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::sql::{Request, Response, SessionId};
use dormouse_core::{BranchRef, Epoch, Error, ErrorCode, Lsn};
use dormouse_store::TimelineId;
use dormouse_writer::{ActivityExt, Exit, Intent, Phase, WriterState};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::ByteBuf;

/// From a caller to a writer. A number names the call in its reply. Each call renews the connection.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Call {
    /// Gets [`Reply::Done`].
    Ping(u64),
    /// Gets a [`Reply::Status`], and then [`Reply::Done`].
    #[serde(rename = "Look")]
    Refresh(u64),
    /// Whether the caller keeps the writer awake.
    Hold(bool),
    /// Gets [`Reply::Ran`].
    Run(u64, Request),
    /// For [`RunningEngine::call`](dormouse_writer::RunningEngine::call). Gets [`Reply::Answered`].
    Ask(u64, ByteBuf),
    /// Gives up a [`Run`](Self::Run) or an [`Ask`](Self::Ask).
    Cancel(u64),
    /// Rolls back and forgets a session.
    Close(SessionId),
    /// Gets a [`Reply::Status`] that has this number as `last_command`.
    Command(u64, Command),
    /// Gets a [`Reply::Status`], and then [`Reply::Done`].
    #[serde(rename = "Chore")]
    Control(u64, ControlRequest),
    /// Withdraws the intent that goes by this number. The end of the connection does too.
    Withdraw(u64),
    /// For [`RunningEngine::busy_time`](dormouse_writer::RunningEngine::busy_time). Gets [`Reply::BusyTime`].
    #[serde(rename = "Gauge")]
    BusyTime(u64),
}

/// What a controller asks a writer to do, and waits for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ControlRequest {
    /// Flush the log and drop expired history, so that GC can free both.
    Compact,
    /// Read the branch's settings now.
    Reread,
    /// Publish what a candidate should fetch.
    Pack,
    /// See [`Activity::intend`](dormouse_writer::Activity::intend).
    Intend(u64, Intent),
}

impl ControlRequest {
    /// Has a writer in this process do it.
    pub async fn run(self, writer: &dormouse_writer::Writer) -> Result<(), Error> {
        match self {
            Self::Compact => writer.compact().await,
            Self::Reread => writer.ready().await?.reread().await,
            Self::Pack => writer.ready().await?.pack().await,
            Self::Intend(number, intent) => {
                if writer.activity().intend(number, Some(intent)) {
                    return Ok(());
                }
                let target = writer.target();
                let message = format!("the writer of {target} is stopping, or is being replaced already");
                Err(Error::new(ErrorCode::Stopped, message))
            }
        }
    }
}

/// Each is safe to send twice.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Command {
    StopIfIdle { uses: u64 },
    Drain { forced: bool },
    Resume,
    Kill(Error),
}

/// From a writer to a caller.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Reply {
    /// The writer is not ready yet.
    Warming,
    /// There is no such writer here, or the caller's proof was wrong.
    Refused(Error),
    /// Sent first, and whenever the writer changes phase or becomes busy or idle. One that says that it has
    /// ended comes last, and promises that no call without a reply ran.
    Status(Box<Status>),
    Done(u64, Result<(), Error>),
    Ran(u64, Result<Response, Error>),
    Answered(u64, Result<ByteBuf, Error>),
    #[serde(rename = "Gauged")]
    BusyTime(u64, Option<Duration>),
    /// The record that it released, for the candidate of the controller that it has handed over to.
    #[serde(rename = "Rested")]
    Released(ByteBuf),
    /// What a worker has counted since it last said. A controller gets it with each refresh, and at the end.
    #[serde(rename = "Counted")]
    Metrics(dormouse_core::Readings),
}

/// How serde writes a [`Phase`]. No value has this type.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Phase")]
enum PhaseEncoding {
    Open,
    Frozen,
    Draining { forced: bool },
    Closing,
    Ended(#[serde(serialize_with = "serialize_exit", deserialize_with = "deserialize_exit")] Exit),
}

/// An exit is sent as its error, if it has one.
fn serialize_exit<S: Serializer>(exit: &Exit, serializer: S) -> Result<S::Ok, S::Error> {
    match exit {
        Exit::Released => serializer.serialize_none(),
        Exit::Failed(cause) => serializer.serialize_some(cause),
    }
}

fn deserialize_exit<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Exit, D::Error> {
    Ok(Option::deserialize(deserializer)?.map_or(Exit::Released, Exit::Failed))
}

/// What one replica asks of another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum PeerRequest {
    /// Only whether it would do the others. The branch means nothing.
    Probe,
    /// To wake the branch if it is Cold.
    Wake,
    /// To start a handoff to its own host, if the branch's writer is still the one of this epoch.
    Take(Epoch),
}

/// The answer to a [`PeerRequest`]. None says that the answer is still to come.
pub(crate) type PeerAnswer = Option<Result<Option<String>, Error>>;

/// What a writer says before a stream: which writer it is, or why it takes no stream.
pub(crate) type StreamGreeting = Result<(TimelineId, Epoch), Error>;

/// The error for a caller that has come too late.
pub(crate) fn writer_stopped(target: &BranchRef) -> Error {
    Error::new(ErrorCode::Stopped, format!("the writer of {target} has stopped; try again"))
}

/// What a writer says of itself to another process.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The id that its lease carries.
    pub holder: String,
    /// The history that it extends.
    pub timeline: TimelineId,
    /// Its epoch.
    pub epoch: Epoch,
    /// Whether anything keeps it awake.
    pub busy: bool,
    /// How many callers hold it.
    #[serde(default)]
    pub holds: usize,
    /// How many requests and transactions it has under way.
    #[serde(default)]
    pub work: usize,
    /// Whether a controller watches it.
    pub supervised: bool,
    /// Whether its engine takes SQL.
    pub has_sql: bool,
    /// Its last durable commit.
    pub head_lsn: Lsn,
    /// How much of what it will need is cached, from 0 to 100.
    pub cache_warm_pct: u8,
    /// How long its lease lasts if it is not renewed, while it has one.
    pub lease_left: Option<Duration>,
    #[serde(default, rename = "standing")]
    pub(crate) writer_state: Arc<WriterState>,
    #[serde(rename = "stage", with = "PhaseEncoding")]
    pub(crate) phase: Phase,
    pub(crate) uses: u64,
    /// The number of this connection's last command.
    #[serde(rename = "obeyed")]
    pub(crate) last_command: u64,
    pub(crate) lease_ttl: Duration,
    pub(crate) drain_deadline: Duration,
}

impl Status {
    /// Where it is in its life.
    pub fn phase(&self) -> Phase {
        self.phase.clone()
    }
}

#[cfg(test)]
mod tests {
    use dormouse_core::sql::{Condition, Operation, Outcome, Rows, Statement, Step, Value};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;
    use crate::frames::{decode, encode};

    fn run(condition: Condition) -> Call {
        let args = vec![Value::Null, Value::Integer(-1), Value::Real(0.5), Value::Text("t".into())];
        let statement = Statement { args, ..Statement::new("SELECT ?") };
        let operations = [Operation::Batch(vec![Step { condition: Some(condition), statement }])].into();
        let session = serde_json::from_value(json!([1, 2])).unwrap();
        Call::Run(
            3,
            Request {
                session,
                state: Default::default(),
                operations,
                close: true,
                in_parts: false,
                read_only: false,
                cannot_see_rollbacks: false,
            },
        )
    }

    /// A release must read these for as long as it says that it speaks version 1.
    #[test]
    fn version_1_is_still_read_with_fields_that_are_unknown() {
        fn read<T: serde::de::DeserializeOwned>(message: serde_json::Value) -> T {
            decode(&encode(&message)[4..]).unwrap()
        }
        let statement = json!({
            "sql": "SELECT ?", "args": ["Null", {"Integer": -1}, {"Real": 0.5}, {"Text": "t"}],
            "named_args": [], "want_rows": true, "later": 1,
        });
        let operations = json!([{"Batch": [{"condition": {"Ok": 0}, "statement": statement}]}]);
        let request = json!({"session": [1, 2], "state": {}, "operations": operations, "close": true});
        for (message, call) in [
            (json!({"Ping": 1}), Call::Ping(1)),
            (json!({"Look": 1}), Call::Refresh(1)),
            (json!({"Hold": true}), Call::Hold(true)),
            (json!({"Ask": [1, [7]]}), Call::Ask(1, vec![7].into())),
            (json!({"Cancel": 1}), Call::Cancel(1)),
            (json!({"Chore": [1, "Compact"]}), Call::Control(1, ControlRequest::Compact)),
            (
                json!({"Chore": [1, {"Intend": [2, {"Take": "large"}]}]}),
                Call::Control(1, ControlRequest::Intend(2, Intent::Take("large".into()))),
            ),
            (json!({"Withdraw": 2}), Call::Withdraw(2)),
            (json!({"Gauge": 1}), Call::BusyTime(1)),
            (json!({"Command": [1, "Resume"]}), Call::Command(1, Command::Resume)),
            (
                json!({"Command": [1, {"StopIfIdle": {"uses": 2}}]}),
                Call::Command(1, Command::StopIfIdle { uses: 2 }),
            ),
            (
                json!({"Command": [1, {"Drain": {"forced": true}}]}),
                Call::Command(1, Command::Drain { forced: true }),
            ),
            (json!({"Run": [3, request]}), run(Condition::Ok(0))),
        ] {
            assert_eq!(read::<Call>(message), call);
        }

        let rows =
            json!({"columns": [], "rows": [[{"Integer": 7}]], "rows_affected": 0, "last_insert_rowid": null});
        let ran = json!({"Ran": [3, {"Ok": {"state": {}, "results": [{"Ok": {"Rows": rows}}]}}]});
        let rows = Rows::new(vec![], vec![vec![Value::Integer(7)]]);
        let response = Response::new(Default::default(), vec![Ok(Outcome::Rows(rows))]);
        assert_eq!(read::<Reply>(ran), Reply::Ran(3, Ok(response)));

        let second = json!({"secs": 1, "nanos": 0});
        let status = json!({"Status": {
            "holder": "h", "timeline": "1-00000000000000000000000000000002", "epoch": 4, "busy": true, "supervised": false,
            "has_sql": true, "head_lsn": 9, "cache_warm_pct": 50, "lease_left": second, "uses": 1, "obeyed": 0,
            "stage": {"Draining": {"forced": false}}, "lease_ttl": second, "drain_deadline": second, "later": 1,
        }});
        let Reply::Status(status) = read(status) else { panic!("not a status") };
        assert_eq!((status.epoch.get(), status.phase()), (4, Phase::Draining { forced: false }));
    }

    #[test]
    fn a_phase_has_the_bytes_of_version_1() {
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        struct Sent(#[serde(with = "PhaseEncoding")] Phase);

        let cause = Error::invalid("a cause");
        let failed = encode(&std::collections::BTreeMap::from([("Ended", &cause)]));
        for (phase, bytes) in [
            (Phase::Open, encode(&"Open")),
            (Phase::Draining { forced: true }, encode(&json!({"Draining": {"forced": true}}))),
            (Phase::Ended(Exit::Released), encode(&json!({"Ended": null}))),
            (Phase::Ended(Exit::Failed(cause)), failed),
        ] {
            let sent = Sent(phase);
            assert_eq!(encode(&sent), bytes);
            assert_eq!(decode::<Sent>(&bytes[4..]).unwrap(), sent);
        }
    }

    #[test]
    fn the_deepest_condition_that_a_gateway_takes_crosses_the_link() {
        let call = run((0..32).fold(Condition::IsAutocommit, |inner, _| Condition::And(vec![inner])));
        assert_eq!(decode::<Call>(&encode(&call)[4..]).unwrap(), call);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default() })]

        #[test]
        fn a_damaged_message_is_refused_or_read_as_one_that_can_be_sent(
            damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
        ) {
            let mut body = encode(&run(Condition::Not(Box::new(Condition::Ok(0))))).split_off(4);
            for (at, byte) in damage {
                *at.get_mut(&mut body) = byte;
            }
            if let Ok(call) = decode::<Call>(&body) {
                prop_assert_eq!(encode(&decode::<Call>(&encode(&call)[4..]).unwrap()), encode(&call));
            }
        }
    }
}
