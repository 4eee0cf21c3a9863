//! What to do about each error that an owner meets in a dump, which was written for a superuser.

use dormouse_core::Error;
use dormouse_core::postgres::ADMIN;

/// The SQLSTATEs that say that something does not exist.
const UNDEFINED: [&str; 6] = ["3D000", "3F000", "42703", "42704", "42883", "42P01"];

/// Extensions whose settings change no result.
const MONITORS: [&str; 3] = ["auto_explain", "pg_stat_statements", "pgaudit"];

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Workaround<'a> {
    /// Make this role, and try again.
    CreateRole(&'a str),
    /// The script calls its own database by this name.
    NameDatabase(&'a str),
    /// Make a collation of ICU's under this name of libc's.
    AliasCollation(&'a str),
    /// Let the role that gets the object create things in this schema or database, for this statement alone.
    GrantCreate { kind: &'static str, name: &'a str },
    /// Let the owner set this parameter, if it is the application's own.
    AllowParameter(&'a str),
    /// Run it as the owner, and not as the role that the dump has set.
    AsOwner,
    /// Refresh the view under its owner's policies.
    ApplyPolicies,
    /// Go on without the statement, which would change nothing.
    Skip,
    /// Go on without it, and say so.
    SkipWithNote(&'static str),
}

/// `words` are the statement's first. `is_cleaning` says that the dump has made nothing yet.
pub(super) fn find<'a>(words: &[&str], error: &'a Error, is_cleaning: bool) -> Option<Workaround<'a>> {
    let code = error.sql_code()?;
    let message = error.message();
    let between = |start: &str, end: &str| Some(message.strip_prefix(start)?.split_once(end)?.0);
    let gives_away = words.windows(2).any(|pair| pair == ["OWNER", "TO"]);

    // `pg_dump --clean` starts by dropping what it will make.
    if is_cleaning && words.contains(&"DROP") && UNDEFINED.contains(&code) {
        return Some(Workaround::Skip);
    }
    if let Some(role) = between("role \"", "\" does not exist").filter(|role| !role.starts_with("pg_")) {
        return Some(Workaround::CreateRole(role));
    }
    if let Some(database) = between("database \"", "\" does not exist") {
        return Some(Workaround::NameDatabase(database));
    }
    if let Some(parameter) = between("permission denied to set parameter \"", "\"") {
        let is_setting = matches!(words, ["SET" | "DO", ..] | ["ALTER", "DATABASE" | "ROLE" | "USER", ..]);
        // Of the server's own that only a superuser may set, the rest are about logs, limits and libraries.
        let is_harmless = parameter
            .split_once('.')
            .map_or(parameter != "lo_compat_privileges", |(prefix, _)| MONITORS.contains(&prefix));
        if is_setting && is_harmless {
            return Some(Workaround::SkipWithNote("left out, since only the operator gives such settings"));
        }
        return Some(Workaround::AllowParameter(parameter));
    }
    if let Some(name) = between("collation \"", "\" for encoding") {
        return Some(Workaround::AliasCollation(name.strip_prefix("pg_catalog.").unwrap_or(name)));
    }
    for kind in ["schema", "database"] {
        if let Some(name) = message.strip_prefix(&format!("permission denied for {kind} ")) {
            return Some(Workaround::GrantCreate { kind, name });
        }
    }
    Some(match (words, code) {
        (["ALTER", ..], "42501")
            if gives_away && message.to_lowercase().contains(&format!("role \"{ADMIN}\"")) =>
        {
            Workaround::SkipWithNote("left out, since no object belongs to Dormouse's own role")
        }
        (["ALTER", "EVENT" | "PUBLICATION", ..], "42501") if gives_away => Workaround::SkipWithNote(
            "left out, since event triggers and publications of all tables belong to owner",
        ),
        (["ALTER", "PUBLICATION", ..], "42501") => {
            Workaround::SkipWithNote("left out, since a publication cannot have a whole schema here")
        }
        (
            ["CREATE", "DATABASE" | "EVENT" | "PUBLICATION", ..] | ["ALTER", "DATABASE" | "ROLE", ..],
            "42501",
        ) => Workaround::AsOwner,
        (["REFRESH", ..], "42501") if message.contains("row-level security") => Workaround::ApplyPolicies,
        (["COMMENT", "ON", "EXTENSION", ..] | ["DROP", "EXTENSION", ..], "42501") => Workaround::Skip,
        (["CREATE", "SCHEMA", "PUBLIC"], "42P06") => Workaround::Skip,
        (["SET", "TRANSACTION_TIMEOUT", ..], "42704") => Workaround::Skip,
        _ => return None,
    })
}
