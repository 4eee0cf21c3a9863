//! Noticing, from a statement's text and its tag, state that would be lost with its server.
//!
//! It errs towards pinned. It cannot see what a function or a trigger does.

/// Whether the text has a word that such state is made with.
pub(super) fn text_may_pin(sql: &[u8]) -> bool {
    const WORDS: [&str; 9] = [
        "hold",
        "temp",
        "pg_temp",
        "temporary",
        "set_config",
        "pg_advisory_lock",
        "pg_try_advisory_lock",
        "pg_advisory_lock_shared",
        "pg_try_advisory_lock_shared",
    ];
    let is = |word: &[u8], known: &str| word.eq_ignore_ascii_case(known.as_bytes());
    let words = sql.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_');
    words.into_iter().any(|word| WORDS.iter().any(|known| is(word, known)))
}

/// Whether a statement with this command tag pins the connection, frees it, or does neither.
pub(super) fn tag_pins(tag: &[u8]) -> Option<bool> {
    match tag {
        b"LISTEN\0" | b"SET\0" | b"PREPARE\0" | b"LOAD\0" => Some(true),
        b"DISCARD ALL\0" => Some(false),
        _ => None,
    }
}
