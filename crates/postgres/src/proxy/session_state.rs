//! An idle connection's session state: what can be made again on another server, and whether anything cannot.
//!
//! The server is asked, on the connection itself. It cannot list the unnamed statement, or settings that it does
//! not define, such as `app.tenant`, so those are noted from what the client sends.

use std::collections::BTreeSet;
use std::io;

use bytes::{Buf, Bytes};
use dormouse_core::postgres::{Migration, Reader, frame};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

/// The name of our statement and its portal. An unnamed one would replace the client's.
const STATEMENT_NAME: &[u8] = b"dormouse.belongings\0";
/// A connection with more custom settings or more bytes of state than these is pinned.
const MAX_CUSTOM_SETTINGS: usize = 256;
const MAX_BYTES: usize = Migration::MAX_BYTES / 4;

/// The encoding comes first, since the other values are in it, and the role last, since it may not set them.
const STATE_QUERY: &str = "
SELECT 'pin', '', '', '', 0 WHERE EXISTS (SELECT FROM pg_catalog.pg_listening_channels())
    OR EXISTS (SELECT FROM pg_catalog.pg_cursors WHERE is_holdable)
    OR EXISTS (SELECT FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid())
    OR EXISTS (SELECT FROM pg_catalog.pg_depend WHERE refclassid = 2615 AND refobjid = pg_catalog.pg_my_temp_schema())
UNION ALL SELECT 'set', name, setting, '', (name <> 'client_encoding')::int FROM pg_catalog.pg_settings
    WHERE source = 'session' AND name NOT IN ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable')
UNION ALL SELECT 'set', name, value, '', 2 + (name = 'role')::int
    FROM pg_catalog.unnest(pg_catalog.string_to_array($1, ' ')) name, pg_catalog.current_setting(name, true) value
    WHERE value IS NOT NULL
UNION ALL SELECT CASE WHEN from_sql THEN 'sql' ELSE 'parse' END, name, statement,
    pg_catalog.array_to_string(parameter_types::pg_catalog.oid[], ' '), 4
    FROM pg_catalog.pg_prepared_statements WHERE name <> 'dormouse.belongings'
ORDER BY 5\0";

/// What a client's messages show of its state. It sees only the first 16 KiB of each, and not into functions.
#[derive(Clone, Default)]
pub(super) struct ObservedState {
    /// The body of the last Parse of the unnamed statement.
    unnamed: Option<Bytes>,
    /// That Parse was too long to be seen whole, and has not been bound yet.
    awaits_bind: bool,
    /// The settings with a dot in their names that the client may have set.
    custom_settings: BTreeSet<String>,
    /// The client may have set a setting whose name is not in the text.
    has_nameless_setting: bool,
}

pub(super) struct SessionState {
    /// The session has state that cannot be made again, so the connection cannot migrate.
    pub is_pinned: bool,
    pub migration: Migration,
}

impl ObservedState {
    pub fn note(&mut self, tag: u8, body: &[u8]) {
        match (tag, body) {
            (b'P', [0, remaining @ ..]) => {
                let types = remaining.iter().position(|byte| *byte == 0).map(|end| &remaining[end + 1..]);
                let is_whole = types
                    .and_then(<[u8]>::split_first_chunk)
                    .is_some_and(|(count, types)| types.len() == 4 * usize::from(u16::from_be_bytes(*count)));
                self.unnamed = is_whole.then(|| Bytes::copy_from_slice(body));
                self.awaits_bind = !is_whole;
            }
            (b'Q', _) | (b'C', b"S\0") => {
                self.unnamed = None;
                self.awaits_bind = false;
            }
            (b'B', _) => self.awaits_bind = false,
            _ => {}
        }
        if matches!(tag, b'Q' | b'P') {
            self.note_settings(body);
        }
    }

    pub fn forget_settings(&mut self) {
        self.custom_settings.clear();
        self.has_nameless_setting = false;
    }

    fn note_settings(&mut self, sql: &[u8]) {
        let is = |word: &[u8], known: &str| word.eq_ignore_ascii_case(known.as_bytes());
        let mut words = sql
            .split(|byte| !byte.is_ascii_alphanumeric() && !b"_.$".contains(byte))
            .filter(|it| !it.is_empty());
        while let Some(word) = words.next() {
            let is_call = is(word, "set_config") || is(word, "pg_catalog.set_config");
            if !is_call && !is(word, "set") {
                continue;
            }
            let mut after = words.clone().skip_while(|word| is(word, "session"));
            match after.next() {
                Some(name) if name.contains(&b'.') && self.custom_settings.len() < MAX_CUSTOM_SETTINGS => {
                    self.custom_settings.insert(String::from_utf8_lossy(name).to_ascii_lowercase());
                }
                // With `true` it lasts only for its transaction.
                Some(name) if name.contains(&b'.') || (is_call && name.contains(&b'$')) => {
                    let scope = after.take(6).find(|word| is(word, "true") || is(word, "false"));
                    self.has_nameless_setting |= !scope.is_some_and(|scope| is_call && is(scope, "true"));
                }
                _ => {}
            }
        }
    }
}

impl SessionState {
    /// Asks an idle server. Also gives the notifications that the server sent meanwhile, which are for the client.
    pub async fn capture(
        observed: &ObservedState,
        from_server: &mut Reader<impl AsyncRead + Unpin>,
        to_server: &mut (impl AsyncWrite + Unpin),
    ) -> io::Result<(Self, Vec<u8>)> {
        let names = observed.custom_settings.iter().fold("role".to_owned(), |all, name| all + " " + name);
        let request = [
            call(STATEMENT_NAME, STATE_QUERY.as_bytes(), names.as_bytes()),
            sync(),
            frame(b'C', &[b"S", STATEMENT_NAME]),
            sync(),
        ];
        to_server.write_all(&request.concat()).await?;
        let mut is_pinned = observed.has_nameless_setting || observed.awaits_bind;
        let mut settings = Vec::new();
        let mut statements = Vec::new();
        let mut notifications = Vec::new();
        let mut answers = 0;
        let mut bytes = 0;
        while answers < 2 {
            let (tag, body) = from_server.message(1 << 30).await?;
            bytes += body.len();
            match tag {
                b'Z' => answers += 1,
                b'A' | b'S' => notifications.extend(frame(tag, &[&body])),
                b'D' => match row(body).filter(|_| bytes < MAX_BYTES) {
                    Some([kind, name, value, _]) if kind == "set" => settings.extend(set(&name, &value)),
                    Some([kind, name, sql, types]) if kind == "parse" => {
                        statements.push(parse(&name, &sql, &types))
                    }
                    // This is all the text that came with the PREPARE, and another statement in it must not run again.
                    Some([kind, _, sql, _]) if kind == "sql" && !has_inner_semicolon(&sql) => {
                        statements.push(frame(b'Q', &[&sql, b"\0"]));
                    }
                    _ => is_pinned = true,
                },
                b'E' => is_pinned = true,
                _ => {}
            }
        }
        settings.extend([frame(b'C', &[b"S\0"]), sync()].concat());
        statements.extend(observed.unnamed.as_ref().map(|body| [frame(b'P', &[body]), sync()].concat()));
        let statement_count = statements.len() as u32;
        let statements = statements.concat().into();
        let migration =
            Migration { settings: settings.into(), statements, statement_count, ..Migration::default() };
        Ok((Self { is_pinned, migration }, notifications))
    }
}

/// Whether `sql` has a semicolon before its last character, and so may be several statements.
fn has_inner_semicolon(sql: &[u8]) -> bool {
    sql.trim_ascii_end().split_last().is_some_and(|(_, before)| before.contains(&b';'))
}

fn sync() -> Vec<u8> {
    frame(b'S', &[])
}

/// Runs a statement that has one parameter. `name` and `sql` end with a NUL.
fn call(name: &[u8], sql: &[u8], argument: &[u8]) -> Vec<u8> {
    let length = (argument.len() as u32).to_be_bytes();
    let bind = frame(b'B', &[name, name, &[0, 0, 0, 1], &length, argument, &[0, 0]]);
    [frame(b'P', &[name, sql, &[0, 0]]), bind, frame(b'E', &[name, &[0; 4]])].concat()
}

/// The name is in the text, where the next writer notes it. It has no quote.
fn set(name: &[u8], value: &[u8]) -> Vec<u8> {
    call(b"\0", &[b"SELECT pg_catalog.set_config('", name, b"', $1, false)\0"].concat(), value)
}

fn parse(name: &[u8], sql: &[u8], types: &[u8]) -> Vec<u8> {
    let types: Vec<_> =
        String::from_utf8_lossy(types).split(' ').flat_map(str::parse).map(u32::to_be_bytes).collect();
    let count = (types.len() as u16).to_be_bytes();
    [frame(b'P', &[name, b"\0", sql, b"\0", &count, types.as_flattened()]), sync()].concat()
}

/// The first four values of a row, if none is null.
fn row(mut body: Bytes) -> Option<[Bytes; 4]> {
    body.try_get_u16().ok()?;
    let mut value = || {
        let length = body.try_get_u32().ok()? as usize;
        if length > body.len() {
            return None;
        }
        Some(body.split_to(length))
    };
    Some([value()?, value()?, value()?, value()?])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_custom_setting_is_noted_by_name_or_else_pins() {
        for (sql, names, is_nameless) in [
            ("UPDATE t SET x = 1", "", false),
            ("SET LOCAL app.a = 1", "", false),
            ("set App.A = 1; SET SESSION \"app.b\" TO 2", "app.a app.b", false),
            ("SELECT pg_catalog.set_config('app.a', $1, false)", "app.a", false),
            ("SELECT set_config($1, $2, TRUE), set_config('work_mem', $3, false)", "", false),
            ("SELECT set_config($1, $2, false), true", "", true),
            ("SELECT set_config($1, $2, $3)", "", true),
        ] {
            let mut observed = ObservedState::default();
            observed.note(b'Q', sql.as_bytes());
            let noted = Vec::from_iter(observed.custom_settings).join(" ");
            assert_eq!((noted.as_str(), observed.has_nameless_setting), (names, is_nameless), "{sql}");
        }
    }
}
