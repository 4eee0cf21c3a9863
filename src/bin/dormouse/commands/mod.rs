//! The commands that do one thing and exit. All but `check` call a server.
//!
//! | module | commands |
//! |---|---|
//! | `databases` | `create`, `delete`, `list`, `gc` |
//! | `branches` | `branch`, `set` |
//! | `instances` | `start`, `stop`, `status`, `url`, `rotate-password` |
//! | `scaling` | `scale`, `prewarm`, `drain` |
//! | `monitoring` | `instances`, `events`, `usage` |
//! | `transfer` | `create --from`, `export` |
//! | `sql`, `tokens`, `check` | `sql`, `token`, `check` |

mod branches;
pub mod check;
mod databases;
mod instances;
mod monitoring;
mod scaling;
pub mod sql;
mod tokens;
mod transfer;

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use dormouse::{BranchUpdate, Client, Error, ErrorCode, NewDatabase, Page, Result};
use serde::Serialize;
use serde_json::json;

use crate::args::{Change, Remote};
use crate::{Failure, output};

pub async fn run(client: &Client, command: Remote, json: bool) -> Result<(), Failure> {
    let context = &Context { client, json };
    let result = match command {
        Remote::Create { db, settings, engine, pg_version, locale, from, template, if_not_exists } => {
            let mut new = NewDatabase::new(db).settings(update_of(&settings)?);
            let is_for_postgres = template.is_none() && (pg_version.is_some() || locale.is_some());
            new.engine = engine.or(is_for_postgres.then(|| "postgres".to_owned()));
            new.engine_version = pg_version;
            new.locale = locale;
            new.if_not_exists = if_not_exists;
            new.template = template.map(|template| template.to_string());
            databases::create(context, new, from.as_deref()).await
        }
        Remote::Delete { db, if_exists, yes } => databases::delete(context, &db, if_exists, yes).await,
        Remote::List { prefix } => databases::list(context, prefix).await,
        Remote::Gc { db } => databases::gc(context, &db).await,
        Remote::Branch(command) => return branches::run(context, command).await,
        Remote::Set { target, changes } => branches::set(context, &target, &changes).await,
        Remote::Start { target } => instances::start(context, &target).await,
        Remote::Stop { target, force } => instances::stop(context, &target, force).await,
        Remote::Status { target } => instances::status(context, &target).await,
        Remote::Url { target, role } => instances::url(context, &target, role).await,
        Remote::RotatePassword { target, role } => instances::rotate_password(context, &target, &role).await,
        Remote::Scale { target, profile, wait } => scaling::scale(context, &target, &profile, wait).await,
        Remote::Prewarm { targets, duration } => scaling::prewarm(context, &targets, duration).await,
        Remote::Drain { cancel, wait } => scaling::drain(context, cancel, wait).await,
        Remote::Instances { limit } => monitoring::instances(context, limit).await,
        Remote::Events => monitoring::events(context).await,
        Remote::Usage { target } => monitoring::usage(context, &target).await,
        Remote::Export { target, file } => transfer::export(context, &target, &file).await,
        Remote::Sql { target, sql } => sql::run(client, &target, sql, json).await,
        Remote::Token(command) => tokens::run(context, command).await,
    };
    result.map_err(Failure::Failed)
}

/// What every command needs: the server, and how to print.
struct Context<'a> {
    client: &'a Client,
    json: bool,
}

impl Context<'_> {
    /// Prints `value` with `--json`, and otherwise `text`.
    fn show(&self, value: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { output::json(value) } else { output::print(text) }
    }

    async fn show_deleted(&self, name: &str, result: Result<()>, if_exists: bool) -> Result<()> {
        match result {
            Err(error) if if_exists && error.code() == ErrorCode::NotFound => {
                // A wrong path in the server's URL is "not found" too.
                match self.client.server().await {
                    Err(error) if error.code() != ErrorCode::Forbidden => return Err(error),
                    _ => {}
                }
                self.show(&json!({"deleted": false}), format!("{name} does not exist"))
            }
            result => result.and_then(|()| self.show(&json!({"deleted": true}), format!("Deleted {name}"))),
        }
    }
}

/// Fails unless the answer is yes. A script is not asked.
fn confirm(yes: bool, question: impl Display) -> Result<()> {
    if yes || !io::stdin().is_terminal() || !io::stderr().is_terminal() {
        return Ok(());
    }
    let mut answer = String::new();
    let _ = write!(io::stderr(), "{question} [y/N] ").and_then(|()| io::stdin().read_line(&mut answer));
    let is_yes = matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes");
    if is_yes { Ok(()) } else { Err(Error::new(ErrorCode::Stopped, "nothing was deleted")) }
}

/// `fetch` gives one page's items, and the next page's `after`.
async fn all_pages<T>(
    prefix: Option<String>,
    fetch: impl AsyncFn(&Page) -> Result<(Vec<T>, Option<String>)>,
) -> Result<Vec<T>> {
    let mut all = Vec::new();
    let mut page = Page::default();
    page.prefix = prefix;
    loop {
        let (items, next) = fetch(&page).await?;
        all.extend(items);
        if next.is_none() {
            return Ok(all);
        }
        page.after = next;
    }
}

fn update_of(changes: &[Change]) -> Result<BranchUpdate> {
    let mut update = BranchUpdate::default();
    for Change { key, value } in changes {
        update.set(key, value)?;
    }
    Ok(update)
}

fn describe_created(name: &impl Display, created: Option<bool>) -> String {
    if created == Some(false) { format!("{name} exists") } else { format!("Created {name}") }
}
