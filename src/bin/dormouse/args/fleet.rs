//! The commands for many databases at once, and for whole stores.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Args;
use dormouse::{At, BranchRef, DatabaseName, Error, Result, Selection, parse_at};

use super::values::{database, new_database, sql};
use crate::settings::DEFAULT_STORE;

#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Select {
    /// Only databases whose names start with this
    #[arg(long, value_name = "TEXT")]
    pub prefix: Option<String>,
    /// Only databases that have this label, or with no VALUE any value of it. It may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    pub label: Vec<String>,
}

impl Select {
    pub fn selection(&self) -> Result<Selection> {
        let all = Selection::default().prefix(self.prefix.clone().unwrap_or_default());
        self.label
            .iter()
            .try_fold(all, |selection, label| selection.label(label))
            .map_err(|error| error.context("--label"))
    }
}

#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Store {
    /// The server's store: a folder, or the URL of a bucket
    #[arg(long, value_name = "URL", env = "DORMOUSE_STORE", hide_env_values = true, default_value = DEFAULT_STORE)]
    pub store: String,
}

/// List the databases, without waking them
#[derive(Args)]
#[command(
    after_help = "Example:\n  dormouse list --prefix tenant- --label plan=pro --sort size\n  dormouse list --deleted"
)]
pub struct List {
    #[command(flatten)]
    pub select: Select,
    /// name, size (the largest first), last-use (the latest first), or label.NAME
    #[arg(long, value_name = "KEY", default_value = "name", value_parser = order)]
    pub sort: Order,
    /// Turn the order round
    #[arg(long)]
    pub reverse: bool,
    /// List the deleted databases and branches that can be undeleted
    #[arg(long, conflicts_with_all = ["label", "sort", "reverse"])]
    pub deleted: bool,
}

#[derive(Clone)]
pub enum Order {
    Name,
    Size,
    LastUse,
    Label(String),
}

fn order(text: &str) -> Result<Order> {
    let text = text.to_ascii_lowercase();
    match (text.strip_prefix("label."), text.replace('_', "-").as_str()) {
        (Some(name), _) => Ok(Order::Label(name.to_owned())),
        (_, "name") => Ok(Order::Name),
        (_, "size") => Ok(Order::Size),
        (_, "last-use" | "last-used") => Ok(Order::LastUse),
        _ => Err(Error::invalid("sort by name, size, last-use, or a label such as label.plan")),
    }
}

/// Run SQL, and stop at the first error
#[derive(Args)]
#[command(
    override_usage = "dormouse sql [OPTIONS] <TARGET> [SQL]\n       dormouse sql --all [OPTIONS] [SQL]"
)]
#[command(
    after_help = "Example:\n  dormouse sql shop \"SELECT * FROM orders\"\n  dormouse sql shop/pr-7 < migration.sql\n  \
                        dormouse sql shop --at \"5m ago\" \"SELECT count(*) FROM orders\"\n  \
                        dormouse sql --all --prefix tenant- --csv \"SELECT count(*) FROM orders\""
)]
pub struct Sql {
    /// DB or DB/BRANCH. Leave it out with --all
    #[arg(allow_hyphen_values = true, value_parser = sql, required_unless_present = "all")]
    pub target: Option<String>,
    /// One or more statements. With none, a script is read from stdin, or a terminal gets a prompt
    #[arg(allow_hyphen_values = true, value_parser = sql)]
    pub sql: Option<String>,
    /// Read a point in the branch's history. Nothing can be written
    #[arg(long, value_name = "LSN|TIME", value_parser = parse_at, conflicts_with = "all")]
    pub at: Option<At>,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    pub csv: bool,
    /// Run one query on every selected database, and give each row with its database
    #[arg(long)]
    pub all: bool,
    #[command(flatten)]
    pub select: Select,
    /// With --all, allow writes, and several statements as one transaction
    #[arg(long, requires = "all")]
    pub write: bool,
    /// With --all, how many databases at once [default: 128, or 4 with PostgreSQL]
    #[arg(long, value_name = "COUNT", requires = "all")]
    pub concurrency: Option<NonZeroUsize>,
}

/// Apply a folder of numbered SQL files to each selected database, each file once
#[derive(Args)]
#[command(after_help = "It reads the folders that Drizzle, Prisma and sqlx write.\n\nExample:\n  \
                        dormouse migrate migrations --prefix tenant- --dry-run --limit 20\n  \
                        dormouse migrate migrations --prefix tenant-\n  dormouse migrate migrations shop/pr-7")]
pub struct Migrate {
    /// The folder
    pub folder: PathBuf,
    /// Only these branches [default: main of every selected database]
    #[arg(value_name = "TARGET", conflicts_with_all = ["prefix", "label"])]
    pub targets: Vec<BranchRef>,
    #[command(flatten)]
    pub select: Select,
    /// Only say which databases are at which step. This wakes none
    #[arg(long, conflicts_with_all = ["dry_run", "baseline", "through", "limit"])]
    pub status: bool,
    /// Change nothing, and try the files on a throw-away branch of each database
    #[arg(long)]
    pub dry_run: bool,
    /// Run no file, and record each as applied
    #[arg(long, conflicts_with = "dry_run")]
    pub baseline: bool,
    /// Only the files up to this one, by its name or its number
    #[arg(long, value_name = "NAME")]
    pub through: Option<String>,
    /// Only the first so many databases that are behind
    #[arg(long, value_name = "COUNT")]
    pub limit: Option<NonZeroUsize>,
    /// Begin no more databases once this many have failed
    #[arg(long, value_name = "COUNT", default_value = "10")]
    pub max_failures: NonZeroUsize,
    /// How many databases at once [default: 128, or 4 with PostgreSQL]
    #[arg(long, value_name = "COUNT")]
    pub concurrency: Option<NonZeroUsize>,
}

/// Copy a live store, with branches, history and settings. It needs no server, and a second run copies only what is new
#[derive(Args)]
#[command(
    after_help = "The copy is a store, which `dormouse serve --store` opens. For other credentials than the store's, set \
                        BACKUP_AWS_ACCESS_KEY_ID and the like.\n\nExample:\n  \
                        dormouse backup --store ./dormouse-data --to s3://backups/dormouse"
)]
pub struct Backup {
    #[command(flatten)]
    pub store: Store,
    /// The copy: a folder or a bucket that is empty, or has an earlier backup of this store
    #[arg(long, value_name = "URL")]
    pub to: String,
    /// Only databases whose names start with this
    #[arg(long, value_name = "TEXT")]
    pub prefix: Option<String>,
    /// Remove from the copy what the store no longer has
    #[arg(long)]
    pub prune: bool,
    /// Discard what was written to the copy while it was served
    #[arg(long)]
    pub overwrite: bool,
}

/// Bring one database from a backup into a live store, with its branches, history and settings
#[derive(Args)]
#[command(after_help = "Example:\n  dormouse restore shop --from s3://backups/dormouse --as shop-last-night")]
pub struct Restore {
    /// The database
    #[arg(value_parser = database)]
    pub db: DatabaseName,
    /// The backup, or any other store
    #[arg(long, value_name = "URL")]
    pub from: String,
    #[command(flatten)]
    pub store: Store,
    /// Give it another name
    #[arg(long = "as", value_name = "NAME", value_parser = new_database)]
    pub renamed: Option<String>,
}
