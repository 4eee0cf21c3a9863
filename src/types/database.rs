//! Databases: one to create, and those that exist.

use std::collections::BTreeMap;

use dormouse_core::rfc3339;
use serde::{Deserialize, Serialize};

use crate::{At, BranchUpdate, DatabaseName, Error, MigrationMark, Timestamp};

/// A database to create.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NewDatabase {
    /// Its name. It is refused if one that differs only by case is in use.
    pub name: String,
    /// Its kind of engine. The default is the template's, or else the controller's default.
    pub engine: Option<String>,
    /// A branch, as `DB` or `DB/BRANCH`, that it starts as an independent copy of. It gets that one's limits.
    pub template: Option<String>,
    /// The state of the template to copy. The default is its head.
    pub at: At,
    /// Copy only the template's schema, and the record of the migrations that it has had.
    pub schema_only: bool,
    /// The major version of its engine, among those that are installed. The default is the host's.
    pub engine_version: Option<u32>,
    /// How PostgreSQL sorts its text, such as `en-US`. The default is what an imported dump names, or else bytewise.
    pub locale: Option<String>,
    /// The settings that its `main` has from the start.
    pub settings: BranchUpdate,
    /// Succeed, and change nothing, if it exists.
    pub if_not_exists: bool,
}

impl NewDatabase {
    /// An empty database.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            engine: None,
            template: None,
            at: At::Head,
            schema_only: false,
            engine_version: None,
            locale: None,
            settings: BranchUpdate::default(),
            if_not_exists: false,
        }
    }

    /// Sets [`engine`](Self::engine).
    #[must_use]
    pub fn engine(self, kind: impl Into<String>) -> Self {
        Self { engine: Some(kind.into()), ..self }
    }

    /// Sets [`engine_version`](Self::engine_version).
    #[must_use]
    pub fn engine_version(self, major: u32) -> Self {
        Self { engine_version: Some(major), ..self }
    }

    /// Sets [`locale`](Self::locale).
    #[must_use]
    pub fn locale(self, name: impl Into<String>) -> Self {
        Self { locale: Some(name.into()), ..self }
    }

    /// Sets [`template`](Self::template).
    #[must_use]
    pub fn template(self, target: impl Into<String>) -> Self {
        Self { template: Some(target.into()), ..self }
    }

    /// Sets [`at`](Self::at).
    #[must_use]
    pub fn at(self, at: At) -> Self {
        Self { at, ..self }
    }

    /// Sets [`schema_only`](Self::schema_only).
    #[must_use]
    pub fn schema_only(self) -> Self {
        Self { schema_only: true, ..self }
    }

    /// Sets [`settings`](Self::settings).
    #[must_use]
    pub fn settings(self, settings: BranchUpdate) -> Self {
        Self { settings, ..self }
    }

    /// Sets [`if_not_exists`](Self::if_not_exists).
    #[must_use]
    pub fn if_not_exists(self) -> Self {
        Self { if_not_exists: true, ..self }
    }
}

impl<T: AsRef<str> + ?Sized> From<&T> for NewDatabase {
    fn from(name: &T) -> Self {
        Self::new(name.as_ref())
    }
}

impl From<String> for NewDatabase {
    fn from(name: String) -> Self {
        Self::new(name)
    }
}

/// A database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DatabaseInfo {
    /// Its name.
    pub name: DatabaseName,
    /// Its kind of engine. Empty if there is an `error`.
    pub engine: String,
    /// That engine's major version, if it has versions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub engine_version: Option<u32>,
    /// In a list, its labels.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// In a list, the size of its `main` as its engine counts that. None until the first wake after a reset or an upgrade.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size_bytes: Option<u64>,
    /// In a list, when its `main` last began a statement. None if that is not known, or it never has.
    #[serde(default, with = "rfc3339::option", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schemars(with = "Option<String>"))]
    pub last_used: Option<Timestamp>,
    /// In a list, how far a migration last found its `main`, unless that has been reset since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub migrated: Option<MigrationMark>,
    /// After an import, what it chose and what it could not keep.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// After a create with `if_not_exists`, whether that call made it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub created: Option<bool>,
    /// In a list, why its record could not be read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

impl DatabaseInfo {
    pub(crate) fn new(name: DatabaseName, engine: &str, engine_version: Option<u32>) -> Self {
        Self {
            name,
            engine: engine.to_owned(),
            engine_version,
            labels: BTreeMap::new(),
            size_bytes: None,
            last_used: None,
            migrated: None,
            notes: Vec::new(),
            created: None,
            error: None,
        }
    }
}

/// A page of databases, in order of name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DatabaseList {
    /// Those on this page.
    pub databases: Vec<DatabaseInfo>,
    /// The next page's `after`, unless this is the last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}
