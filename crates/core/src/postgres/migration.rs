//! How an idle connection moves to the next writer.
//!
//! The old writer sends [`MIGRATING`]. The gateway stops writing and shuts down its half of the stream. The
//! writer reads to the end of the stream, and answers with a [`Migration`], which has every byte that it did not
//! give its server. So nothing is lost, and nothing runs twice. Neither message is PostgreSQL's, and no client
//! sees them.

use bytes::{Buf, Bytes};

use super::frame;

/// The whole message by which a writer says that it has handed over.
pub const MIGRATING: [u8; 5] = [b'm', 0, 0, 0, 4];

/// What a connection takes to its next server.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Migration {
    /// Messages that restore its settings, and end in one ReadyForQuery. If they fail, the connection must end.
    pub settings: Bytes,
    /// Messages that prepare its statements again. One that has gone stale may fail.
    pub statements: Bytes,
    /// How many times those end in ReadyForQuery.
    pub statement_count: u32,
    /// What its client has sent since it was last idle.
    pub unsent: Bytes,
}

impl Migration {
    /// The largest encoded size. `unsent` is no more than the sockets between client and writer could hold.
    pub const MAX_BYTES: usize = 256 << 20;
    const TAG: u8 = b'l';

    /// As one message.
    pub fn encode(&self) -> Vec<u8> {
        let counts = [self.settings.len() as u32, self.statements.len() as u32, self.statement_count];
        let counts = counts.map(u32::to_be_bytes);
        frame(Self::TAG, &[counts.as_flattened(), &self.settings, &self.statements, &self.unsent])
    }

    /// None for any other message.
    pub fn decode(tag: u8, mut body: Bytes) -> Option<Self> {
        if tag != Self::TAG {
            return None;
        }
        let settings_length = body.try_get_u32().ok()? as usize;
        let statements_length = body.try_get_u32().ok()? as usize;
        let statement_count = body.try_get_u32().ok()?;
        if settings_length.checked_add(statements_length)? > body.len() {
            return None;
        }
        let settings = body.split_to(settings_length);
        let statements = body.split_to(statements_length);
        Some(Self { settings, statements, statement_count, unsent: body })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_is_read_back_and_refused_if_it_is_cut_short() {
        let migration = Migration {
            settings: "a".into(),
            statements: "bc".into(),
            statement_count: 7,
            unsent: "d".into(),
        };
        let body = Bytes::from(migration.encode()).split_off(5);
        assert_eq!(Migration::decode(b'l', body.clone()), Some(migration));
        assert!((0..15).all(|length| Migration::decode(b'l', body.slice(..length)).is_none()));
        assert_eq!(Migration::decode(b'E', body), None);
    }
}
