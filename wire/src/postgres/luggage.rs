//! How an idle connection moves to the next writer.
//!
//! The old writer sends [`MOVING`]. The gateway stops writing and shuts its half down. The writer reads to that end,
//! and answers with [`Luggage`], which has all that it did not give its server. So nothing is lost, and nothing
//! runs twice. Neither message is PostgreSQL's, and no client sees them.

use bytes::{Buf, Bytes};

use super::frame;

/// The whole message by which a writer says that it has handed over.
pub const MOVING: [u8; 5] = [b'm', 0, 0, 0, 4];

/// What a connection takes to its next server.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Luggage {
    /// Messages that restore its settings, and end in one ReadyForQuery. If they fail, it must not go on.
    pub settings: Bytes,
    /// Messages that prepare its statements again. One that has gone stale may fail.
    pub statements: Bytes,
    /// How many times those end in ReadyForQuery.
    pub statement_count: u32,
    /// What its client has sent since it was last idle.
    pub unsent: Bytes,
}

impl Luggage {
    /// The most that one may have. What is unsent is no more than the sockets on its way could hold.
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
        let mut count = || body.try_get_u32().ok().filter(|_| tag == Self::TAG);
        let (settings, statements, statement_count) = (count()? as usize, count()? as usize, count()?);
        let mut take = |length| (length <= body.len()).then(|| body.split_to(length));
        Some(Self { settings: take(settings)?, statements: take(statements)?, statement_count, unsent: body })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn luggage_is_read_back_and_refused_if_it_is_cut_short() {
        let luggage =
            Luggage { settings: "a".into(), statements: "bc".into(), statement_count: 7, unsent: "d".into() };
        let body = Bytes::from(luggage.encode()).split_off(5);
        assert_eq!(Luggage::decode(b'l', body.clone()), Some(luggage));
        assert!((0..15).all(|length| Luggage::decode(b'l', body.slice(..length)).is_none()));
        assert_eq!(Luggage::decode(b'E', body), None);
    }
}
