//! The names of databases and branches.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// PostgreSQL's limit on an identifier.
const MAX_LEN: usize = 63;

/// Folds `text` to lower case and checks it. `reserved` names are refused too.
fn parse(kind: &str, text: &str, reserved: &[&str]) -> Result<Arc<str>> {
    let name = text.to_ascii_lowercase();
    if reserved.contains(&name.as_str()) {
        return Err(Error::invalid(format!(
            "{name:?} is reserved, so it is not a {kind} name; try \"{name}-1\""
        )));
    }
    // `__` separates the database from the branch where only one name fits.
    let valid = name.len() <= MAX_LEN
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'-')
        && !name.contains("__");
    if valid {
        return Ok(name.into());
    }
    let mut spelling = respell(&name, kind);
    if reserved.contains(&spelling.as_str()) {
        spelling.push_str("-1");
    }
    let shown: String = text.chars().take(2 * MAX_LEN).collect();
    Err(Error::invalid(format!(
        "{shown:?} is not a valid {kind} name: use 1 to {MAX_LEN} of a-z, 0-9, _ and -, starting with a \
         letter or digit, with no \"__\"; try {spelling:?}"
    )))
}

/// The nearest valid name: the words of `name`, joined by hyphens.
fn respell(name: &str, kind: &str) -> String {
    let words: Vec<&str> = name
        .split("__")
        .flat_map(|part| part.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'))
        .map(|word| word.trim_matches('_'))
        .filter(|word| !word.is_empty())
        .collect();
    let mut spelling = if words.is_empty() { format!("my-{kind}") } else { words.join("-") };
    spelling.truncate(MAX_LEN);
    spelling
}

macro_rules! name {
    ($(#[$doc:meta])* $name:ident, $kind:literal, $reserved:expr) => {
        $(#[$doc])*
        ///
        /// It has 1 to 63 of `a-z 0-9 _ -`, starts with a letter or digit, and has no `__`.
        /// Parsing folds upper case to lower.
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
        #[serde(try_from = "String")]
        pub struct $name(Arc<str>);

        impl $name {
            /// The name, in lower case.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                parse($kind, text, $reserved).map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                text.parse()
            }
        }

        impl AsRef<str> for $name {
            fn as_ref(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(&self.0, f)
            }
        }
    };
}

name! {
    /// The name of a database.
    DatabaseName, "database", &[]
}

name! {
    /// The name of a branch. `branches` is reserved, because routes use it.
    BranchName, "branch", &["branches"]
}

impl BranchName {
    /// The branch that every database starts with.
    pub fn main() -> Self {
        Self("main".into())
    }

    /// Whether this is `main`.
    pub fn is_main(&self) -> bool {
        self.as_str() == "main"
    }
}

/// One branch of one database: the unit that is woken, stopped and fenced.
///
/// It parses from `DB` (meaning `DB/main`) or `DB/BRANCH`, and displays as `DB/BRANCH`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct BranchRef {
    /// The database.
    pub db: DatabaseName,
    /// The branch.
    pub branch: BranchName,
}

impl BranchRef {
    /// Parses both names.
    pub fn new(db: &str, branch: &str) -> Result<Self> {
        Ok(Self { db: db.parse()?, branch: branch.parse()? })
    }

    /// The branch `main` of `db`.
    pub fn main(db: DatabaseName) -> Self {
        Self { db, branch: BranchName::main() }
    }

    /// Another branch of the same database.
    #[must_use]
    pub fn sibling(&self, branch: BranchName) -> Self {
        Self { db: self.db.clone(), branch }
    }
}

impl FromStr for BranchRef {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (db, branch) = text.split_once('/').unwrap_or((text, "main"));
        Self::new(db, branch)
    }
}

impl fmt::Display for BranchRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.db, self.branch)
    }
}

impl fmt::Debug for BranchRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn upper_case_is_folded_and_a_bare_database_means_main() {
        assert_eq!("Shop".parse::<BranchRef>().unwrap().to_string(), "shop/main");
        assert_eq!("a_1/PR-7".parse::<BranchRef>().unwrap().to_string(), "a_1/pr-7");
    }

    #[test]
    fn a_refusal_offers_a_spelling_that_is_valid() {
        let long = "x".repeat(64);
        for (text, spelling) in [
            ("feature/Login", "feature-login"),
            ("my shop.db", "my-shop-db"),
            ("a__b", "a-b"),
            ("a___b", "a-b"),
            ("_x", "x"),
            ("café", "caf"),
            ("..", "my-branch"),
            ("", "my-branch"),
            ("branches", "branches-1"),
            ("branches/", "branches-1"),
            (&long, &long[1..]),
        ] {
            let message = text.parse::<BranchName>().unwrap_err().to_string();
            assert!(message.ends_with(&format!("try {spelling:?}")), "{message}");
            spelling.parse::<BranchName>().unwrap();
        }
    }

    #[test]
    fn json_cannot_smuggle_in_a_bad_name() {
        assert!(serde_json::from_str::<DatabaseName>("\"../etc\"").is_err());
    }
}
