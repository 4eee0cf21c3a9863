//! The commands that are one or two calls to a server.

use std::fmt::Display;
use std::time::Duration;

use dormouse::{
    Access, BranchInfo, BranchName, BranchRef, BranchUpdate, Client, Error, ErrorCode, InstanceStatus,
    LifecycleState, NewBranch, NewDatabase, Page, Result, Tuning,
};
use dormouse_wire::{format_duration, format_size};
use serde::Serialize;
use serde_json::json;

use crate::args::{Branch, Remote, SpelledBranch};
use crate::output::{self, size};
use crate::{Failure, scaling, shell, sql, table, tokens, transfer, watching};

pub async fn run(client: &Client, command: Remote, json: bool) -> Result<(), Failure> {
    let commands = Commands { client, json };
    match command {
        Remote::Create { db, settings, engine, pg_version, locale, from, template, if_not_exists } => {
            let mut new = NewDatabase::new(db).settings(update_of(&settings)?);
            let is_for_postgres = template.is_none() && (pg_version.is_some() || locale.is_some());
            new.engine = engine.or(is_for_postgres.then(|| "postgres".to_owned()));
            new.engine_version = pg_version;
            new.locale = locale;
            new.if_not_exists = if_not_exists;
            new.template = template.map(|template| template.to_string());
            let info = match from {
                Some(file) => transfer::import(client, new, &file).await?,
                None => client.create_database(new).await?,
            };
            for note in info.notes.iter().filter(|_| !json) {
                output::note(format_args!("note: {}", output::one_line(note)));
            }
            commands.show(&info, created(&info.name, info.created))
        }
        Remote::Delete { db, if_exists, yes } => {
            shell::confirm(yes, format_args!("Delete {db} and all its branches?"))?;
            commands.deleted(&db, client.delete_database(db.as_str()).await, if_exists).await
        }
        Remote::List { prefix } => commands.list(prefix).await,
        Remote::Sql { target, sql } => sql::run(client, &target, sql, json).await,
        Remote::Start { target } => {
            let started = client.start(target.db.as_str(), target.branch.as_str()).await?;
            commands
                .show(&started, format!("{target} is awake, in epoch {}, at {}", started.epoch, started.url))
        }
        Remote::Stop { target, force } => commands.stop(&target, force).await,
        Remote::Status { target } => {
            let status = client.status(target.db.as_str(), target.branch.as_str()).await?;
            commands.show(&status, describe_status(&target, &status))
        }
        Remote::Url { target, role } => {
            let (db, branch) = (target.db.as_str(), target.branch.as_str());
            let url = match role {
                Some(role) => client.role_url(db, branch, &role).await?,
                None => client.url(db, branch).await?,
            };
            commands.show(&json!({"url": url}), &url)
        }
        Remote::RotatePassword { target, role } => {
            let url = client.rotate_password(target.db.as_str(), target.branch.as_str(), &role).await?;
            commands.show(&json!({"url": url}), &url)
        }
        Remote::Export { target, file } => match transfer::export(client, &target, &file).await? {
            Some(bytes) => commands.show(
                &json!({"file": file.to_string_lossy(), "bytes": bytes}),
                format!("Exported {target} to {} ({})", file.display(), size(bytes)),
            ),
            None => Ok(()),
        },
        Remote::Branch(command) => return commands.branch(command).await,
        Remote::Set { target, changes } => commands.set(&target, changes).await,
        Remote::Scale { target, profile, wait } => scaling::scale(&commands, &target, &profile, wait).await,
        Remote::Prewarm { targets, duration } => scaling::prewarm(&commands, &targets, duration).await,
        Remote::Drain { cancel, wait } => scaling::drain(&commands, cancel, wait).await,
        Remote::Token(command) => tokens::run(&commands, command).await,
        Remote::Instances { limit } => watching::instances(&commands, limit).await,
        Remote::Events => watching::events(&commands).await,
        Remote::Usage { target } => watching::usage(&commands, &target).await,
        Remote::Gc { db } => {
            let report = client.gc(db.as_str()).await?;
            commands.show(&report, format!("Freed {} of {db}", size(report.freed_bytes)))
        }
    }
    .map_err(Failure::Failed)
}

pub struct Commands<'a> {
    pub client: &'a Client,
    pub json: bool,
}

impl Commands<'_> {
    pub fn show(&self, value: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { output::json(value) } else { output::print(text) }
    }

    async fn deleted(&self, name: &impl Display, result: Result<()>, if_exists: bool) -> Result<()> {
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

    async fn list(&self, prefix: Option<String>) -> Result<()> {
        let databases = all_pages(prefix, async |page| {
            self.client.list_databases(page).await.map(|list| (list.databases, list.next))
        });
        let databases = databases.await?;
        let rows = databases.iter().map(|db| {
            let engine =
                db.engine_version.map_or(db.engine.clone(), |major| format!("{} {major}", db.engine));
            vec![db.name.to_string(), db.error.as_ref().map_or(engine, |error| format!("error: {error}"))]
        });
        self.show(&json!({"databases": databases}), table::with_headings(&["NAME", "ENGINE"], rows))
    }

    async fn stop(&self, target: &BranchRef, force: bool) -> Result<()> {
        let (db, branch) = (target.db.as_str(), target.branch.as_str());
        let status = if force {
            self.client.force_stop(db, branch).await?
        } else {
            self.client.stop(db, branch).await?
        };
        let why = match status.state {
            LifecycleState::Cold => "",
            _ if force => ": it stopped, and a connection has woken it again",
            _ => ": a connection cancelled the stop, which --force does not allow",
        };
        self.show(&status, format!("{target} is {}{why}", status.state))
    }

    async fn set(&self, target: &BranchRef, changes: Vec<(String, String)>) -> Result<()> {
        let update = update_of(&changes)?;
        let info = self.client.update_branch(target.db.as_str(), target.branch.as_str(), update).await?;
        let protected = if info.protected { "protected" } else { "not protected" };
        let expiry =
            info.expires_at.map_or("does not expire".to_owned(), |time| format!("expires at {time}"));
        let tuning =
            describe_tuning(&info.tuning).map(|setting| format!("\n  {setting}")).collect::<String>();
        self.show(&info, format!("{target} is {protected}, and {expiry}{tuning}"))
    }

    async fn branch(&self, command: Branch) -> Result<(), Failure> {
        let client = self.client;
        match command {
            Branch::Create { target, settings, from, at, ttl, if_not_exists } => {
                let SpelledBranch { folded: target, name } = target;
                let from =
                    parent(&target, &from).map_err(|error| Failure::WrongCall(error.context("--from")))?;
                let mut new = NewBranch::new(name).settings(update_of(&settings)?);
                (new.ttl, new.if_not_exists) = (ttl, if_not_exists);
                let info = client
                    .create_branch(target.db.as_str(), new, from.as_str(), at.unwrap_or_default())
                    .await?;
                let base =
                    info.parent.as_ref().map(|parent| format!(", from {parent} at LSN {}", info.base_lsn));
                self.show(&info, created(&target, info.created) + &base.unwrap_or_default())
            }
            Branch::List { db, prefix } => {
                let branches = all_pages(prefix, async |page| {
                    client.list_branches(db.as_str(), page).await.map(|list| (list.branches, list.next))
                });
                let branches = branches.await?;
                let headings =
                    ["NAME", "PARENT", "BASE", "HEAD", "WRITERS", "PRIVATE", "SHARED", "CREATED", "NOTES"];
                self.show(
                    &json!({"branches": branches}),
                    table::with_headings(&headings, branches.iter().map(branch_row)),
                )
            }
            Branch::Delete { target, cascade, if_exists, yes } => {
                shell::confirm(
                    yes,
                    format_args!("Delete {target}{}?", if cascade { " and its children" } else { "" }),
                )?;
                let result = client.delete_branch(target.db.as_str(), target.branch.as_str(), cascade).await;
                self.deleted(&target, result, if_exists).await
            }
            Branch::Reset { target, at } => {
                let (db, branch) = (target.db.as_str(), target.branch.as_str());
                // Only for the message: a reset may be the cure for a head that cannot be read.
                let before = client.branch(db, branch).await.ok();
                let info = client.reset_branch(db, branch, at).await?;
                let to = at.map_or("its parent's head".to_owned(), |at| at.to_string());
                let undo = before.map(|before| {
                    format!("; to undo it within history_retention, reset with --at {}", before.head_lsn)
                });
                self.show(&info, format!("Reset {target} to {to}{}", undo.unwrap_or_default()))
            }
        }
        .map_err(Failure::Failed)
    }
}

pub async fn all_pages<T>(
    prefix: Option<String>,
    fetch: impl AsyncFn(&Page) -> Result<(Vec<T>, Option<String>)>,
) -> Result<Vec<T>> {
    let (mut page, mut all) = (Page::default(), Vec::new());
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

fn update_of(changes: &[(String, String)]) -> Result<BranchUpdate> {
    let mut update = BranchUpdate::default();
    changes.iter().try_for_each(|(key, value)| update.set(key, value))?;
    Ok(update)
}

fn created(name: &impl Display, created: Option<bool>) -> String {
    if created == Some(false) { format!("{name} exists") } else { format!("Created {name}") }
}

/// `--from`, which may be written `BRANCH` or `DB/BRANCH`.
fn parent(child: &BranchRef, from: &str) -> Result<BranchName> {
    match from.split_once('/') {
        Some((db, branch)) if db.eq_ignore_ascii_case(child.db.as_str()) => branch.parse(),
        Some(_) => Err(Error::invalid(format!(
            "the parent must be a branch of {}; to copy another database, use `dormouse create --template`",
            child.db
        ))),
        None => from.parse(),
    }
}

fn branch_row(branch: &BranchInfo) -> Vec<String> {
    let none = || "-".to_owned();
    if let Some(error) = &branch.error {
        let blanks = std::iter::repeat_with(none).take(7);
        return [branch.name.to_string()]
            .into_iter()
            .chain(blanks)
            .chain([format!("error: {error}")])
            .collect();
    }
    let notes = [
        (branch.tuning.access != Access::ReadWrite).then(|| branch.tuning.access.to_string()),
        branch.protected.then(|| "protected".to_owned()),
        branch.expires_at.map(|time| format!("expires {time}")),
    ];
    vec![
        branch.name.to_string(),
        branch.parent.as_ref().map_or_else(none, ToString::to_string),
        branch.base_lsn.to_string(),
        branch.head_lsn.to_string(),
        branch.writers.to_string(),
        size(branch.divergence.private_bytes),
        size(branch.divergence.shared_bytes),
        branch.created_at.map_or_else(none, |time| time.to_string()),
        notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
    ]
}

/// What is set, as `dormouse set` takes it.
fn describe_tuning(tuning: &Tuning) -> impl Iterator<Item = String> {
    let time = |ms| format_duration(Duration::from_millis(ms));
    let settings = [
        ("access", (tuning.access != Access::ReadWrite).then(|| tuning.access.to_string())),
        ("max_size", tuning.max_size_bytes.map(|bytes| format_size(bytes).replace(' ', ""))),
        ("max_connections", tuning.max_connections.map(|most| most.to_string())),
        ("statement_timeout", tuning.statement_timeout_ms.map(time)),
        ("idle_timeout", tuning.idle_timeout_ms.map(time)),
        (
            "adaptive_idle_timeout",
            tuning.adaptive_idle_timeout_ms.map(|ms| format!("{}..{}", time(ms.0), time(ms.1))),
        ),
        ("idle_connection_timeout", tuning.idle_connection_timeout_ms.map(time)),
        ("keep_warm_ping", tuning.keep_warm_ping_ms.map(time)),
        ("warm_pool_size", tuning.warm_pool_size.map(|size| size.to_string())),
        ("prewarm_schedule", tuning.prewarm_schedule.as_ref().map(|schedule| format!("{schedule:?}"))),
        ("prewarm_for", tuning.prewarm_for_ms.map(time)),
        ("min_profile", tuning.min_profile.clone()),
        ("max_profile", tuning.max_profile.clone()),
    ];
    settings.into_iter().filter_map(|(key, value)| Some(format!("{key}={}", value?)))
}

fn describe_status(target: &BranchRef, status: &InstanceStatus) -> String {
    let lease = status.lease.as_ref();
    let rows = [
        ("branch", Some(target.to_string())),
        ("state", Some(status.state.to_string())),
        ("phase", Some(status.phase.to_string())),
        ("version", status.engine_version.map(|major| major.to_string())),
        ("woken by", status.woken_by.map(|cause| cause.to_string())),
        ("awake for", Some(watching::reasons(&status.awake_for)).filter(|text| !text.is_empty())),
        ("head LSN", status.head_lsn.map(|lsn| lsn.to_string())),
        ("profile", status.current_profile.clone().or(status.target_profile.clone())),
        ("scaling", scaling::describe(status)),
        ("epoch", lease.map(|lease| lease.epoch.to_string())),
        ("holder", lease.map(|lease| lease.holder.clone())),
        ("endpoint", lease.and_then(|lease| lease.endpoint.clone())),
        ("cached", lease.map(|_| format!("{}%", status.cache_warm_pct))),
        ("warm queue", (status.warm_queue_depth > 0).then(|| status.warm_queue_depth.to_string())),
        ("last error", status.last_error.clone()),
    ];
    table::align(rows.into_iter().filter_map(|(name, value)| Some(vec![name.to_owned(), value?])))
}
