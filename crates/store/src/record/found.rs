//! A branch that exists, with its record as of one read.

use dormouse_core::{BranchRef, Error as Refusal, ErrorCode};
use object_store::UpdateVersion;
use serde::{Deserialize, Serialize};

use crate::io::paths;
use crate::record::{BranchRecord, Stored, parse};
use crate::{Error, Result};

/// A branch that exists, as of one read of its record.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[serde(into = "SerializedBranch", try_from = "SerializedBranch")]
pub struct Branch {
    target: BranchRef,
    pub(crate) stored: Stored<BranchRecord>,
    /// It was not read for the present call, and neither was its database's record.
    pub(crate) is_from_cache: bool,
}

impl Branch {
    /// None if `stored` is absent or a tombstone.
    pub(crate) fn of(target: &BranchRef, stored: Stored<BranchRecord>) -> Option<Self> {
        stored.value.is_some().then(|| Self { target: target.clone(), stored, is_from_cache: false })
    }

    /// Its name.
    pub fn target(&self) -> &BranchRef {
        &self.target
    }
}

/// What the inner crates read of a [`Branch`].
pub trait BranchExt {
    /// Its record.
    fn record(&self) -> &BranchRecord;

    /// Refuses to stand for a database that its creator spelled otherwise. This must be its `main`.
    fn check_database_spelling(&self, asked: &str) -> Result<(), Refusal>;

    /// Refuses to stand for a branch that its creator spelled otherwise.
    fn check_branch_spelling(&self, asked: &str) -> Result<(), Refusal>;
}

impl BranchExt for Branch {
    fn record(&self) -> &BranchRecord {
        self.stored.value.as_ref().expect("a branch has a live record")
    }

    fn check_database_spelling(&self, asked: &str) -> Result<(), Refusal> {
        check_spelling("database", self.record().spelling.as_deref(), asked)
    }

    fn check_branch_spelling(&self, asked: &str) -> Result<(), Refusal> {
        let name = &self.target().branch;
        let recorded = self.record().spelling.as_deref();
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

/// A [`Branch`] between processes. The record is as it is stored, so it has its checksum and its format.
#[derive(Serialize, Deserialize)]
pub(crate) struct SerializedBranch {
    target: BranchRef,
    record: String,
    e_tag: Option<String>,
    version: Option<String>,
}

impl From<Branch> for SerializedBranch {
    fn from(branch: Branch) -> Self {
        let record = String::from_utf8_lossy(&branch.stored.encode()).into_owned();
        let Branch { target, stored: Stored { version, .. }, .. } = branch;
        let UpdateVersion { e_tag, version } =
            version.unwrap_or(UpdateVersion { e_tag: None, version: None });
        Self { target, record, e_tag, version }
    }
}

impl TryFrom<SerializedBranch> for Branch {
    type Error = Error;

    fn try_from(serialized: SerializedBranch) -> Result<Self> {
        let SerializedBranch { target, record, e_tag, version } = serialized;
        let found = (record.into(), UpdateVersion { e_tag, version });
        let stored = parse(paths::branch(&target), Some(found))?;
        let mut branch = Branch::of(&target, stored).ok_or(Error::NoBranch(target))?;
        branch.is_from_cache = true;
        Ok(branch)
    }
}
