//! Answering the empty queries by which pools check a connection, so that those wake nothing and keep nothing awake.

use std::collections::BTreeSet;

use dormouse_core::postgres::frame;

/// How many of a connection's empty statements are known, and how long their names may be.
const MAX_STATEMENTS: usize = 8;
const MAX_NAME_BYTES: usize = 63;

/// Follows what one client sends.
#[derive(Default)]
pub(super) struct KeepAlive {
    /// The names of its prepared statements that are empty.
    empty_statements: BTreeSet<Vec<u8>>,
    /// Its last Bind was of such a statement, to the unnamed portal.
    is_portal_empty: bool,
}

impl KeepAlive {
    /// Notes a message, and gives the answer of an idle server if the message can only be part of an empty query.
    pub fn answer(&mut self, tag: u8, body: &[u8]) -> Option<Vec<u8>> {
        let plain = |tag| frame(tag, &[]);
        let ready = || frame(b'Z', &[b"I"]);
        match (tag, body) {
            (b'Q', _) => {
                self.empty_statements.remove(&b""[..]);
                is_empty(text(body)?.0).then(|| [plain(b'I'), ready()].concat())
            }
            (b'P', _) => {
                let (name, after) = text(body)?;
                self.empty_statements.remove(name);
                let (sql, types) = text(after)?;
                let has_room = self.empty_statements.len() < MAX_STATEMENTS && name.len() <= MAX_NAME_BYTES;
                let is_known =
                    has_room && types == [0, 0] && is_empty(sql) && self.empty_statements.insert(name.into());
                // The server must have a named one, in case it is later used among other messages.
                (is_known && name.is_empty()).then(|| plain(b'1'))
            }
            (b'B', [0, after @ ..]) => {
                self.is_portal_empty = text(after).is_some_and(|(name, parameters)| {
                    parameters.starts_with(&[0; 4]) && self.empty_statements.contains(name)
                });
                self.is_portal_empty.then(|| plain(b'2'))
            }
            (b'D', b"P\0") => self.is_portal_empty.then(|| plain(b'n')),
            (b'E', [0, ..]) => self.is_portal_empty.then(|| plain(b'I')),
            (b'S', []) => {
                self.is_portal_empty = false;
                Some(ready())
            }
            (b'C', [b'S', name @ .., 0]) => {
                self.empty_statements.remove(name);
                None
            }
            _ => None,
        }
    }
}

/// The text up to the first NUL, and what follows that.
fn text(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = bytes.iter().position(|byte| *byte == 0)?;
    Some((&bytes[..end], &bytes[end + 1..]))
}

/// Whether `sql` has only spaces, semicolons and comments that start with `--`.
fn is_empty(sql: &[u8]) -> bool {
    sql.split(|byte| b"\r\n".contains(byte)).all(|line| {
        let start = line.iter().position(|byte| !b" \t;".contains(byte));
        start.is_none_or(|start| line[start..].starts_with(b"--"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The type of the first answer to each message, or `?` where only a server can answer.
    fn answers(keep_alive: &mut KeepAlive, messages: &[&str]) -> String {
        let answer = |message: &&str| keep_alive.answer(message.as_bytes()[0], &message.as_bytes()[1..]);
        messages.iter().map(answer).map(|answer| answer.map_or('?', |bytes| bytes[0].into())).collect()
    }

    #[test]
    fn only_what_is_known_to_be_empty_is_answered() {
        let (bind, bind_named, execute) = ("B\0\0\0\0\0\0\0\0", "B\0S_1\0\0\0\0\0\0\0", "E\0\0\0\0\0");
        let keep_alive = &mut KeepAlive::default();
        for (messages, expected) in [
            (&["Q\0", "Q;\0", "Q-- ping\0", "Q-- a\rSELECT 1\0", "Q; SELECT 1\0", "Q "][..], "III???"),
            (&["P\0\0\0\0", bind, "DP\0", execute, "S"], "12nIZ"),
            (&["P\0DELETE FROM t\0\0\0", bind, "DP\0", execute, "S"], "????Z"),
            (&["PS_1\0\0\0\0", bind_named, execute, "S", execute], "?2IZ?"),
            (&[bind_named, execute, "S", "CSS_1\0", bind_named, execute], "2IZ???"),
        ] {
            assert_eq!(answers(keep_alive, messages), expected, "{messages:?}");
        }
    }
}
