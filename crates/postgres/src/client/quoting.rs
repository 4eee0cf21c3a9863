//! Putting names and values into SQL.

pub(crate) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// It means the same whatever `standard_conforming_strings` is.
pub(crate) fn literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// A statement that runs `body` as PL/pgSQL.
pub(crate) fn block(body: &str) -> String {
    if body.contains('$') { format!("DO {}", literal(body)) } else { format!("DO $$ {body} $$") }
}
