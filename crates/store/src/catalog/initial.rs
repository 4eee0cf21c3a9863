//! What a new database or branch has from its first moment, so that no client meets it without that.

use dormouse_core::{BranchRef, Error as Refusal};

use crate::Result;
use crate::record::Settings;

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
