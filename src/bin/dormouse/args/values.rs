//! The parsers of arguments. Each refusal gives the spelling to use.

use dormouse::{BranchName, BranchRef, BranchUpdate, DatabaseName, Error, Result};
use dormouse_core::spelling;

/// A whole database, or one of its branches.
#[derive(Clone)]
pub struct DatabaseOrBranch {
    pub db: DatabaseName,
    pub branch: Option<BranchName>,
}

pub fn database_or_branch(text: &str) -> Result<DatabaseOrBranch> {
    let BranchRef { db, branch } = text.parse()?;
    Ok(DatabaseOrBranch { db, branch: text.contains('/').then_some(branch) })
}

/// One argument of `set`, once it is known to be good.
#[derive(Clone)]
pub struct Change {
    pub key: String,
    pub value: String,
}

pub fn change(text: &str) -> Result<Change> {
    let (key, value) = text
        .split_once('=')
        .ok_or_else(|| Error::invalid("write KEY=VALUE, such as protected=true or ttl=3d"))?;
    let key = key.trim();
    BranchUpdate::default().set(key, value)?;
    Ok(Change { key: key.to_owned(), value: value.to_owned() })
}

/// The usual cure for a bad name would suggest `shop-pr-7` for `shop/pr-7`, which is another database.
pub fn database(text: &str) -> Result<DatabaseName> {
    match text.parse::<BranchRef>() {
        Ok(target) if text.contains('/') => Err(Error::invalid(format!(
            "this takes a whole database, such as {}; for one branch see `dormouse branch --help`",
            target.db
        ))),
        _ => text.parse(),
    }
}

/// A name to create, which the server must see as it was typed.
pub fn new_database(text: &str) -> Result<String> {
    text.parse::<DatabaseName>().map(|_| text.to_owned())
}

/// A branch to create.
#[derive(Clone)]
pub struct SpelledBranch {
    pub folded: BranchRef,
    /// Its own name, as it was typed.
    pub name: String,
}

pub fn new_branch(text: &str) -> Result<SpelledBranch> {
    let folded = named_branch(text)?;
    let (_, name) = text.split_once('/').unwrap_or_default();
    Ok(SpelledBranch { folded, name: name.to_owned() })
}

pub fn named_branch(text: &str) -> Result<BranchRef> {
    if text.contains('/') {
        text.parse()
    } else {
        Err(Error::invalid("name both, as DB/NAME, such as shop/pr-7"))
    }
}

/// SQL may start with a comment, but a mistyped flag must not pass for one.
pub fn sql(text: &str) -> Result<String> {
    if text.starts_with("--") && !text.contains(char::is_whitespace) {
        return Err(Error::invalid(spelling::unknown(
            "flag",
            text,
            ["--json", "--url", "--token", "--at", "--csv", "--all", "--prefix", "--label", "--write"],
        )));
    }
    Ok(text.to_owned())
}
