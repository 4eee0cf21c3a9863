//! The commands that do one thing and exit. All but those of `stores` call a server.
//!
//! | module | commands |
//! |---|---|
//! | `databases` | `create`, `list` |
//! | `deleted` | `delete`, `undelete`, `list --deleted`, `gc` |
//! | `migrate` | `migrate`, `diff` |
//! | `stores` | `check`, `backup`, `restore` |
//! | `branches` | `branch`, `set` |
//! | `instances` | `start`, `stop`, `status`, `url`, `rotate-password` |
//! | `scaling` | `scale`, `prewarm`, `drain` |
//! | `monitoring` | `instances`, `events`, `usage` |
//! | `transfer` | `create --from`, `export` |
//! | `sql`, `tokens` | `sql`, `token` |

mod branches;
mod databases;
mod deleted;
mod instances;
mod migrate;
mod monitoring;
mod scaling;
mod sql;
pub mod stores;
mod tokens;
mod transfer;

use std::fmt::Display;

use dormouse::fleet::Tenant;
use dormouse::{BranchRef, BranchUpdate, Client, NewDatabase, Page, Result};
use serde::Serialize;

use self::deleted::Removal;
use crate::args::{Change, Remote, Select};
use crate::{Failure, output};

pub async fn run(client: &Client, command: Remote, json: bool) -> Result<(), Failure> {
    let context = &Context { client, json };
    let result = match command {
        Remote::Create {
            db,
            settings,
            engine,
            pg_version,
            locale,
            from,
            template,
            at,
            schema_only,
            if_not_exists,
        } => {
            let mut new = NewDatabase::new(db).settings(update_of(&settings)?);
            let is_for_postgres = template.is_none() && (pg_version.is_some() || locale.is_some());
            new.engine = engine.or(is_for_postgres.then(|| "postgres".to_owned()));
            new.engine_version = pg_version;
            new.locale = locale;
            new.at = at.unwrap_or_default();
            new.schema_only = schema_only;
            new.if_not_exists = if_not_exists;
            new.template = template.map(|template| template.to_string());
            databases::create(context, new, from.as_deref()).await
        }
        Remote::Delete { db, purge, if_exists, yes } => {
            deleted::delete(
                context,
                &BranchRef::main(db),
                Removal { is_database: true, cascade: true, purge, if_exists, yes },
            )
            .await
        }
        Remote::Undelete { target, id } => deleted::undelete(context, &target, id.as_deref()).await,
        Remote::List(list) if list.deleted => deleted::list(context, list.select.prefix).await,
        Remote::List(list) => return databases::list(context, list).await,
        Remote::Gc { db } => deleted::gc(context, &db).await,
        Remote::Migrate(command) => return migrate::run(context, command).await,
        Remote::Diff { a, b } => return migrate::diff(context, &a, &b).await,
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
        Remote::Export { target, file, at } => {
            transfer::export(context, &target, at.unwrap_or_default(), &file).await
        }
        Remote::Sql(command) => return sql::run(client, command, json).await,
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
}

/// The databases that a job is for. To select none is most likely a mistake.
async fn selected(client: &Client, select: &Select) -> Result<Vec<Tenant>, Failure> {
    let tenants = client.tenants(&select.selection().map_err(Failure::WrongCall)?).await?;
    if tenants.is_empty() {
        output::note("note: no database is selected; see `dormouse list`");
    }
    Ok(tenants)
}

/// `DB` for a `main`, and otherwise `DB/BRANCH`.
fn short_name(target: &BranchRef) -> String {
    if target.branch.is_main() { target.db.to_string() } else { target.to_string() }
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
