//! How each pragma is handled.

use std::collections::BTreeMap;

use dormouse_core::sql::{Column, Rows, Value};

/// The pragmas that a session has set, by name.
pub(crate) type Pragmas = BTreeMap<String, String>;

/// Unlike the other settings, this is recorded at its default too, because asking for keys changes `DROP TABLE`.
pub(crate) const FOREIGN_KEYS: &str = "foreign_keys";

/// A `PRAGMA` statement, as SQLite parsed it.
#[derive(Clone, Debug)]
pub(crate) struct PragmaCall {
    /// In lower case.
    pub name: String,
    pub value: Option<String>,
    pub is_on_main: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Handling {
    /// It reads or writes the database, and leaves nothing on the connection.
    Stateless,
    /// It changes the connection, and travels with the session unless it has this value.
    Setting { default: i64 },
    /// As a setting, but what it was set to cannot be read back.
    WriteOnly,
    /// It tunes files or locks that are not there. The session is told what it expects to hear.
    Emulated(Emulation),
    /// It can be read, and setting it does nothing. SQLite treats a name that it does not know so too.
    Ignored,
    /// It acts on the whole process.
    Refused,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Emulation {
    default: &'static str,
    accepts: ValueKind,
    /// Whether setting it returns a row.
    echoes: bool,
}

#[derive(Clone, Copy, Debug)]
enum ValueKind {
    Number,
    Word(&'static [&'static str]),
    /// One of these words or its index, and it answers with the index.
    Level(&'static [&'static str]),
}

pub(crate) fn handling(name: &str) -> Handling {
    let emulated = |default, accepts, echoes| Handling::Emulated(Emulation { default, accepts, echoes });
    match name {
        "application_id" | "foreign_key_check" | "foreign_key_list" | "incremental_vacuum" | "index_info"
        | "index_list" | "index_xinfo" | "integrity_check" | "optimize" | "quick_check" | "table_info"
        | "table_list" | "table_xinfo" | "user_version" | "wal_checkpoint" => Handling::Stateless,

        "analysis_limit"
        | "cell_size_check"
        | "count_changes"
        | "defer_foreign_keys"
        | "full_column_names"
        | "ignore_check_constraints"
        | "legacy_alter_table"
        | "query_only"
        | "read_uncommitted"
        | "recursive_triggers"
        | "reverse_unordered_selects"
        | "secure_delete"
        | "writable_schema" => Handling::Setting { default: 0 },
        "automatic_index" | FOREIGN_KEYS | "short_column_names" | "trusted_schema" => {
            Handling::Setting { default: 1 }
        }
        "max_page_count" => Handling::Setting { default: 0xffff_fffe },
        "auto_vacuum" | "case_sensitive_like" | "encoding" | "page_size" => Handling::WriteOnly,

        "journal_mode" => {
            emulated("wal", ValueKind::Word(&["delete", "truncate", "persist", "memory", "wal"]), true)
        }
        "locking_mode" => emulated("normal", ValueKind::Word(&[]), true),
        "synchronous" => emulated("2", ValueKind::Level(&["off", "normal", "full", "extra"]), false),
        "temp_store" => emulated("0", ValueKind::Level(&["default", "file", "memory"]), false),
        "busy_timeout" => emulated("0", ValueKind::Number, true),
        "cache_size" => emulated("-2000", ValueKind::Number, false),
        "journal_size_limit" => emulated("-1", ValueKind::Number, true),
        "wal_autocheckpoint" => emulated("1000", ValueKind::Number, true),
        "mmap_size" | "soft_heap_limit" | "threads" => emulated("0", ValueKind::Word(&[]), true),

        "data_store_directory" | "hard_heap_limit" | "lock_proxy_file" | "temp_store_directory" => {
            Handling::Refused
        }
        _ => Handling::Ignored,
    }
}

/// Whether a connection must be told of it.
pub(crate) fn is_real(name: &str) -> bool {
    matches!(handling(name), Handling::Setting { .. } | Handling::WriteOnly)
}

/// Whether later statements could return or store something else, with no error, if this setting were gone.
///
/// Without one of the others they are only slower, or laid out otherwise, or they fail. `foreign_keys` is left
/// out because migrations must be able to turn it off; see [`Connection::without_key_actions`].
///
/// [`Connection::without_key_actions`]: crate::connection::Connection::without_key_actions
pub(crate) fn changes_results(name: &str, value: &str) -> bool {
    let value = value.to_ascii_lowercase();
    match name {
        "count_changes"
        | "full_column_names"
        | "ignore_check_constraints"
        | "legacy_alter_table"
        | "max_page_count"
        | "query_only"
        | "recursive_triggers"
        | "reverse_unordered_selects"
        | "secure_delete"
        | "short_column_names" => true,
        // These two are recorded as they were written, even at their defaults.
        "case_sensitive_like" => !["0", "off", "no", "false"].contains(&value.as_str()),
        "encoding" => value.contains("16"),
        _ => false,
    }
}

impl Emulation {
    pub fn columns(&self, call: &PragmaCall) -> Vec<Column> {
        let name = if call.name == "busy_timeout" { "timeout" } else { &call.name };
        let has_row = self.echoes || call.value.is_none();
        if has_row { vec![Column::new(name, None)] } else { Vec::new() }
    }

    /// Notes the value, if SQLite would take it, and answers as SQLite would.
    pub fn answer(&self, call: &PragmaCall, pragmas: &mut Pragmas) -> Rows {
        if let Some(value) = call.value.as_ref().and_then(|value| self.parse(&value.to_ascii_lowercase())) {
            pragmas.insert(call.name.clone(), value);
        }
        let text = pragmas.get(&call.name).map_or(self.default, String::as_str);
        let value = text.parse().map_or_else(|_| Value::Text(text.to_owned()), Value::Integer);
        let columns = self.columns(call);
        let rows = if columns.is_empty() { Vec::new() } else { vec![vec![value]] };
        Rows::new(columns, rows)
    }

    fn parse(&self, value: &str) -> Option<String> {
        match self.accepts {
            ValueKind::Number => value.parse::<i64>().ok().map(|number| number.to_string()),
            ValueKind::Word(words) => words.contains(&value).then(|| value.to_owned()),
            ValueKind::Level(words) => {
                let level = words.iter().position(|word| *word == value).or_else(|| value.parse().ok());
                level.filter(|level| *level < words.len()).map(|level| level.to_string())
            }
        }
    }
}
