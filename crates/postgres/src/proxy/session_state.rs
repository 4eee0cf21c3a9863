//! An idle connection's session state: what can be made again on another server, and whether anything cannot.
//!
//! The server is asked, on the connection itself, and the guard adds what SQL cannot list. Neither can give the unnamed
//! statement, so that is noted from what the client sends.

use std::io;

use bytes::{Buf, Bytes};
use dormouse_core::postgres::{Migration, PreparedStatement, Reader, SEQUENCES, columns_in, frame};
use dormouse_writer::SessionPin;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::FROM_GUARD;

/// The name of our statement and its portal. An unnamed one would replace the client's.
const STATEMENT_NAME: &[u8] = b"dormouse.session_state\0";
/// A connection with more state than this is pinned. A gateway keeps it in memory while the branch sleeps.
const MAX_BYTES: usize = 4 << 20;

/// The encoding comes first, since the other values are in it, and the role last, since it may not set them.
const STATE_QUERY: &[u8] = b"
WITH settings AS (SELECT name, setting, source, context, boot_val FROM pg_catalog.pg_settings
    WHERE name NOT IN ('transaction_isolation', 'transaction_read_only', 'transaction_deferrable'))
SELECT 'pin', 'listen', '', '', 0 WHERE EXISTS (SELECT FROM pg_catalog.pg_listening_channels())
UNION ALL SELECT 'pin', 'cursor', '', '', 0 WHERE EXISTS (SELECT FROM pg_catalog.pg_cursors WHERE is_holdable)
UNION ALL SELECT 'pin', 'advisory_lock', '', '', 0
    WHERE EXISTS (SELECT FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid())
UNION ALL SELECT 'pin', 'temporary_table', '', '', 0
    WHERE EXISTS (SELECT FROM pg_catalog.pg_depend WHERE refclassid = 2615 AND refobjid = pg_catalog.pg_my_temp_schema())
UNION ALL SELECT 'set', name, setting, '', 2 * (name <> 'client_encoding')::int FROM settings WHERE source = 'session'
UNION ALL SELECT 'defaults',
    coalesce(pg_catalog.jsonb_object_agg(name, setting)
        FILTER (WHERE source IN ('global', 'database', 'user', 'database user')), '{}')::text,
    coalesce(pg_catalog.jsonb_object_agg(name, setting) FILTER (WHERE setting IS DISTINCT FROM boot_val), '{}')::text,
    '', 1 FROM settings WHERE source <> 'session' AND context IN ('user', 'superuser')
UNION ALL SELECT 'set', name, pg_catalog.current_setting(name), '', 2
    FROM pg_catalog.string_to_table(pg_catalog.current_setting('dormouse.session_state'), ' ') name
UNION ALL SELECT 'set', 'role', pg_catalog.current_setting('role'), '', 3
UNION ALL SELECT CASE WHEN from_sql THEN 'sql' ELSE 'parse' END, name, statement,
    pg_catalog.array_to_string(parameter_types::pg_catalog.oid[], ' '), 4
    FROM pg_catalog.pg_prepared_statements WHERE name <> 'dormouse.session_state'
ORDER BY 5\0";

/// A session keeps the defaults that its role and its database had at its login, but its next backend gets the present
/// ones. This undoes the difference. `$1` has the settings that the session got in that way, and `$2` the host's.
/// Custom settings are emptied, and the session's own are then set again.
const RESTORE_DEFAULTS: &[u8] = b"
SELECT pg_catalog.set_config(name, wanted, false)
    FROM pg_catalog.pg_settings, coalesce($1::jsonb ->> name, $2::jsonb ->> name, boot_val) wanted
    WHERE (source IN ('global', 'database', 'user', 'database user') OR $1::jsonb ? name)
        AND source <> 'client' AND setting <> wanted
UNION ALL SELECT pg_catalog.set_config(name, '', false)
    FROM pg_catalog.string_to_table(pg_catalog.current_setting('dormouse.session_state'), ' ') name\0";

/// The unnamed statement, as the client's messages show it. Only the first 16 KiB of each are seen.
#[derive(Clone, Default)]
pub(super) struct UnnamedStatement {
    /// Its Parse, from the text on.
    parse: Option<Bytes>,
    /// That Parse was too long to be seen whole, and has not been bound yet.
    awaits_bind: bool,
}

#[derive(Default)]
pub(super) struct SessionState {
    /// What the session has that cannot be made again, so that the connection cannot migrate.
    pub pin: Option<SessionPin>,
    pub migration: Migration,
}

impl UnnamedStatement {
    pub fn note(&mut self, tag: u8, body: &[u8]) {
        match (tag, body) {
            (b'P', [0, parse @ ..]) => {
                self.parse = split_parse(parse).map(|_| Bytes::copy_from_slice(parse));
                self.awaits_bind = self.parse.is_none();
            }
            (b'Q', _) | (b'C', b"S\0") => *self = Self::default(),
            (b'B', _) => self.awaits_bind = false,
            _ => {}
        }
    }

    fn statement(&self) -> Option<PreparedStatement> {
        let (sql, types) = split_parse(self.parse.as_ref()?)?;
        Some(PreparedStatement::parsed(b"", sql, types.iter().copied().map(u32::from_be_bytes).collect()))
    }
}

/// The text and the parameters' types, if they are whole.
fn split_parse(parse: &[u8]) -> Option<(&[u8], &[[u8; 4]])> {
    let end = parse.iter().position(|byte| *byte == 0)?;
    let (count, types) = parse[end + 1..].split_first_chunk()?;
    (types.len() == 4 * usize::from(u16::from_be_bytes(*count))).then(|| (&parse[..end], types.as_chunks().0))
}

impl SessionState {
    /// Asks an idle server. Also gives the notifications that the server sent meanwhile, which are for the client.
    pub async fn capture(
        unnamed: &UnnamedStatement,
        from_server: &mut Reader<impl AsyncRead + Unpin>,
        to_server: &mut (impl AsyncWrite + Unpin),
    ) -> io::Result<(Self, Vec<u8>)> {
        let mut state =
            Self { pin: unnamed.awaits_bind.then_some(SessionPin::PreparedStatement), ..Self::default() };
        let mut notifications = Vec::new();
        let mut bytes = 0;
        let requests = [
            [call(STATEMENT_NAME, STATE_QUERY, &[]), sync()].concat(),
            [frame(b'C', &[b"S", STATEMENT_NAME]), sync()].concat(),
        ];
        let on_message = |_, tag, body: Bytes| {
            bytes += body.len();
            let taken = match tag {
                _ if bytes > MAX_BYTES => Err(SessionPin::Size),
                b'A' => state.take_from_guard(&body),
                b'D' => state.take_row(body),
                b'E' => Err(SessionPin::Unknown),
                _ => Ok(()),
            };
            state.pin = state.pin.or(taken.err());
        };
        exchange(from_server, to_server, &requests, &mut notifications, on_message).await?;
        if state.pin.is_some() {
            state.migration = Migration::default();
            return Ok((state, notifications));
        }
        let Migration { settings, statements, .. } = &mut state.migration;
        settings.extend([frame(b'C', &[b"S\0"]), sync()].concat());
        statements.extend(unnamed.statement());
        let requests: Vec<_> = statements.iter().map(PreparedStatement::describe).collect();
        let on_message = |number: usize, tag, body: Bytes| {
            if let Some(columns) = columns_in(tag, &body) {
                statements[number].columns = Some(columns);
            }
        };
        exchange(from_server, to_server, &requests, &mut notifications, on_message).await?;
        Ok((state, notifications))
    }

    fn take_row(&mut self, body: Bytes) -> Result<(), SessionPin> {
        let [kind, name, value, types] = row(body).ok_or(SessionPin::Unknown)?;
        let types = String::from_utf8_lossy(&types).split(' ').flat_map(str::parse).collect();
        let Migration { settings, statements, .. } = &mut self.migration;
        match &kind[..] {
            b"set" => settings.extend(call(
                b"\0",
                b"SELECT pg_catalog.set_config($1, $2, false)\0",
                &[&name, &value],
            )),
            b"defaults" => settings.extend(call(b"\0", RESTORE_DEFAULTS, &[&name, &value])),
            b"parse" => statements.push(PreparedStatement::parsed(&name, &value, types)),
            // This is all the text that came with the PREPARE, and another statement in it must not run again.
            b"sql" if has_inner_semicolon(&value) => return Err(SessionPin::PreparedStatement),
            b"sql" => statements.push(PreparedStatement::declared(&name, &value, types)),
            _ => return Err(pin_named(&name)),
        }
        Ok(())
    }

    fn take_from_guard(&mut self, notification: &[u8]) -> Result<(), SessionPin> {
        let text = String::from_utf8_lossy(&notification[FROM_GUARD.len()..]);
        match text.trim_end_matches('\0').split_once('\0') {
            Some(("sequences", values)) => {
                self.migration.parameters.push((SEQUENCES.to_owned(), values.to_owned()))
            }
            Some(("pin", name)) => return Err(pin_named(name.as_bytes())),
            _ => return Err(SessionPin::Unknown),
        }
        Ok(())
    }
}

fn pin_named(name: &[u8]) -> SessionPin {
    serde_json::from_value(String::from_utf8_lossy(name).into()).unwrap_or(SessionPin::Unknown)
}

/// Sends requests that each end in one ReadyForQuery. `on_message` gets each message that answers one, with that
/// one's number.
async fn exchange(
    from_server: &mut Reader<impl AsyncRead + Unpin>,
    to_server: &mut (impl AsyncWrite + Unpin),
    requests: &[Vec<u8>],
    notifications: &mut Vec<u8>,
    mut on_message: impl FnMut(usize, u8, Bytes),
) -> io::Result<()> {
    let listen = async {
        let mut answered = 0;
        while answered < requests.len() {
            match from_server.message(1 << 30).await? {
                (b'Z', _) => answered += 1,
                (tag @ (b'A' | b'S'), body) if !body.starts_with(&FROM_GUARD) => {
                    notifications.extend(frame(tag, &[&body]));
                }
                (tag, body) => on_message(answered, tag, body),
            }
        }
        Ok(())
    };
    let requests = requests.concat();
    tokio::try_join!(to_server.write_all(&requests), listen).map(drop)
}

/// Whether `sql` has a semicolon before its last character, and so may be several statements.
fn has_inner_semicolon(sql: &[u8]) -> bool {
    sql.trim_ascii_end().split_last().is_some_and(|(_, before)| before.contains(&b';'))
}

fn sync() -> Vec<u8> {
    frame(b'S', &[])
}

/// Runs a statement. `name` and `sql` end with a NUL.
fn call(name: &[u8], sql: &[u8], arguments: &[&[u8]]) -> Vec<u8> {
    let count = (arguments.len() as u16).to_be_bytes();
    let values: Vec<u8> =
        arguments.iter().flat_map(|value| [&(value.len() as u32).to_be_bytes(), *value].concat()).collect();
    let bind = frame(b'B', &[name, name, &[0, 0], &count, &values, &[0, 0]]);
    [frame(b'P', &[name, sql, &[0, 0]]), bind, frame(b'E', &[name, &[0; 4]])].concat()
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
