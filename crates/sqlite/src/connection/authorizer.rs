//! Keeps a connection's SQL away from the host, and notes what it leaves on the connection.

use dormouse_core::Error;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};

use super::pragmas::{self, Handling, PragmaCall};

/// What is being prepared or run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Anything else. Pragmas act as they are prepared, so here those that set something do nothing.
    #[default]
    Plain,
    /// A session's `PRAGMA`, which is meant to run.
    Pragma,
    /// A `VACUUM`, which attaches an unnamed database.
    Vacuum,
    /// Whatever the host runs on a raw connection.
    Raw,
    /// A dump, which writes to `sqlite_schema` to make its virtual tables.
    Dump,
    /// The engine's own tuning.
    Tuning,
    /// A small read on a runtime's thread. It may not prepare, wait, or run for long.
    InlineRead,
}

/// What SQL may have left on a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SideEffects {
    pub temporary_objects: bool,
    /// Settings or attached databases that no session's state records.
    pub settings: bool,
}

#[derive(Default)]
pub(super) struct Authorizer {
    pub mode: Mode,
    /// What SQLite knows only as "not authorized".
    pub refusal: Option<Error>,
    pub pragma: Option<PragmaCall>,
    pub side_effects: SideEffects,
    /// See [`Guard::prepared`](super::guard::Guard::prepared).
    pub prepared: u64,
}

impl Authorizer {
    /// For the next statement.
    pub fn next(&self, mode: Mode) -> Self {
        Self { mode, side_effects: self.side_effects, prepared: self.prepared, ..Self::default() }
    }

    pub fn authorize(&mut self, context: &AuthContext<'_>) -> Authorization {
        match context.action {
            _ if self.mode == Mode::InlineRead => Authorization::Deny,
            AuthAction::Select => {
                self.prepared += u64::from(self.mode != Mode::Tuning);
                Authorization::Allow
            }
            AuthAction::Attach { filename: "" }
                if matches!(self.mode, Mode::Vacuum | Mode::Raw | Mode::Dump) =>
            {
                self.side_effects.settings |= self.mode == Mode::Raw;
                Authorization::Allow
            }
            // A name that is an expression arrives as an unknown action.
            AuthAction::Attach { .. } | AuthAction::Unknown { code: rusqlite::ffi::SQLITE_ATTACH, .. } => {
                self.refuse(
                    "ATTACH and VACUUM INTO are not allowed; use a temporary table, or export the branch"
                        .into(),
                )
            }
            AuthAction::Function { function_name }
                if ["load_extension", "fts3_tokenizer"]
                    .iter()
                    .any(|name| name.eq_ignore_ascii_case(function_name)) =>
            {
                self.refuse(format!(
                    "{function_name}() is not allowed, because it would run code on the host"
                ))
            }
            AuthAction::Pragma { pragma_name, pragma_value } => self.authorize_pragma(PragmaCall {
                name: pragma_name.to_ascii_lowercase(),
                value: pragma_value.map(str::to_owned),
                is_on_main: context.database_name.is_none_or(|name| name.eq_ignore_ascii_case("main")),
            }),
            AuthAction::Insert { .. } if context.database_name == Some("temp") => {
                self.side_effects.temporary_objects = true;
                Authorization::Allow
            }
            _ => Authorization::Allow,
        }
    }

    fn authorize_pragma(&mut self, call: PragmaCall) -> Authorization {
        let is_allowed = match pragmas::handling(&call.name) {
            Handling::Refused => {
                return self
                    .refuse(format!("PRAGMA {} is not allowed, because it acts on the host", call.name));
            }
            Handling::Stateless => true,
            _ if call.value.is_none() => true,
            Handling::Setting { .. } | Handling::WriteOnly => {
                self.side_effects.settings |= self.mode == Mode::Raw;
                call.is_on_main && matches!(self.mode, Mode::Pragma | Mode::Raw | Mode::Dump)
            }
            Handling::Emulated(_) | Handling::Ignored => self.mode == Mode::Tuning,
        };
        self.pragma.get_or_insert(call);
        if is_allowed { Authorization::Allow } else { Authorization::Ignore }
    }

    fn refuse(&mut self, message: String) -> Authorization {
        self.refusal = Some(Error::sql("SQLITE_AUTH", message));
        Authorization::Deny
    }
}
