//! What a new database or branch has from its first moment, so that no client meets it without that.

use dormouse_wire::{BranchRef, Error as Refusal, ErrorCode};

use crate::{Branch, Result, Settings};

/// What a creator gives a new database or branch, beside its data.
#[derive(Clone, Copy)]
pub struct Initial<'a> {
    /// Its name as the creator wrote it. The default is in lower case.
    pub spelling: Option<&'a str>,
    /// Changes the settings that it would have by default, or by inheritance.
    pub settings: &'a (dyn Fn(&mut Settings) -> Result<(), Refusal> + Sync),
}

impl Default for Initial<'_> {
    fn default() -> Self {
        Self { spelling: None, settings: &|_| Ok(()) }
    }
}

impl Initial<'_> {
    /// The spelling for the record of `target`. That of a `main` is its database's.
    pub(crate) fn spelling_of(&self, target: &BranchRef) -> String {
        let folded = if target.branch.is_main() { target.db.as_str() } else { target.branch.as_str() };
        self.spelling.unwrap_or(folded).to_owned()
    }

    /// The settings of `target`. It takes over the limits of its `source`, so that no copy is a way round one.
    pub(crate) fn settings_of(&self, target: &BranchRef, source: Option<&Settings>) -> Result<Settings> {
        let tuning = source.map(|source| source.tuning.limits()).unwrap_or_default();
        let engine_version = source.and_then(|source| source.engine_version);
        let mut settings = Settings { tuning, engine_version, ..Settings::default() };
        (self.settings)(&mut settings)?;
        settings.check_for(target)?;
        Ok(settings)
    }
}

#[doc(hidden)]
impl Branch {
    /// Refuses to stand for a database that its creator spelled otherwise. This must be its `main`.
    pub fn check_database_spelling(&self, asked: &str) -> Result<(), Refusal> {
        check_spelling("database", self.record().spelling.as_deref(), asked)
    }

    /// Refuses to stand for a branch that its creator spelled otherwise.
    pub fn check_branch_spelling(&self, asked: &str) -> Result<(), Refusal> {
        let (name, recorded) = (&self.target().branch, self.record().spelling.as_deref());
        let spelling = if name.is_main() { recorded.and(Some(name.as_str())) } else { recorded };
        check_spelling("branch", spelling, asked)
    }
}

/// Ids from other services may differ only by case, and two of them must never share their data.
fn check_spelling(kind: &str, recorded: Option<&str>, asked: &str) -> Result<(), Refusal> {
    match recorded {
        Some(recorded) if recorded != asked => Err(Refusal::new(
            ErrorCode::AlreadyExists,
            format!(
                "{asked:?} clashes with the {kind} {recorded:?}, which already exists: names that differ only by \
                 case are one name; write {recorded:?} to mean that one, or choose a name that differs in more"
            ),
        )),
        _ => Ok(()),
    }
}
