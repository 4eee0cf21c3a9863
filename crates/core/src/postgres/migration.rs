//! How an idle connection moves to the next writer, after a handoff or a sleep.
//!
//! The old writer sends [`MIGRATING`]. The gateway stops writing and shuts down its half of the stream. The
//! writer reads to the end of the stream, and answers with a [`Migration`], which has every byte that it did not
//! give its server. So nothing is lost, and nothing runs twice. Neither message is PostgreSQL's, and no client
//! sees them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{PreparedStatement, frame};

/// The whole message by which a writer says that it is stopping, and that the connection can go on with the next.
pub const MIGRATING: [u8; 5] = [b'm', 0, 0, 0, 4];

/// What a connection takes to its next server.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Migration {
    /// Start-up parameters to add.
    pub parameters: Vec<(String, String)>,
    /// Messages that restore its settings, and end in one ReadyForQuery. If they fail, the connection must end.
    #[serde(with = "serde_bytes")]
    pub settings: Vec<u8>,
    /// Its prepared statements, in the order in which to prepare them again.
    pub statements: Vec<PreparedStatement>,
    /// How much longer it may stay idle, if its branch has an `idle_connection_timeout`.
    pub idle_time_left: Option<Duration>,
    /// What its client has sent since it was last idle.
    #[serde(with = "serde_bytes")]
    pub unsent: Vec<u8>,
}

impl Migration {
    /// The largest encoded size. `unsent` is no more than the sockets between client and writer could hold.
    pub const MAX_BYTES: usize = 256 << 20;
    const TAG: u8 = b'M';

    /// As one message.
    pub fn encode(&self) -> Vec<u8> {
        frame(Self::TAG, &[&rmp_serde::to_vec_named(self).expect("it is plain data")])
    }

    /// None for any other message.
    pub fn decode(tag: u8, body: &[u8]) -> Option<Self> {
        rmp_serde::from_slice(body).ok().filter(|_| tag == Self::TAG)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_is_read_back_and_refused_if_it_is_cut_short() {
        let migration = Migration {
            settings: "a".into(),
            statements: vec![PreparedStatement::parsed(b"s", b"SELECT $1", vec![23])],
            unsent: "d".into(),
            ..Migration::default()
        };
        let body = migration.encode().split_off(5);
        assert_eq!(Migration::decode(b'M', &body), Some(migration));
        assert!((0..body.len()).all(|length| Migration::decode(b'M', &body[..length]).is_none()));
        assert_eq!(Migration::decode(b'E', &body), None);
    }
}
