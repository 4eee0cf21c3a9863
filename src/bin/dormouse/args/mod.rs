//! The command line. `fleet` has the commands for many databases, `values` parses arguments, `errors` words a mistake, and `tests` checks the listing of commands.

mod errors;
mod fleet;
mod target;
#[cfg(test)]
mod tests;
mod values;

use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, Subcommand};
use dormouse::{At, BranchRef, Client, DatabaseName, Error, Result, parse_at};
use dormouse_core::parse_duration;

pub use self::fleet::{Backup, List, Migrate, Order, Restore, Select, Sql, Store};
pub use self::values::{Change, DatabaseOrBranch, SpelledBranch};
use self::values::{change, database, database_or_branch, named_branch, new_branch, new_database};
use crate::Failure;
use crate::settings;

const DEFAULT_URL: &str = "http://127.0.0.1:7070";

/// Databases that sleep in a bucket or a folder, and wake on the first query.
#[derive(Parser)]
#[command(name = "dormouse", version, args_override_self = true)]
#[command(after_help = "A TARGET is DB/BRANCH, or DB for DB/main.\n\nExample:\n  dormouse serve &\n  \
                        dormouse create shop\n  dormouse sql shop \"SELECT 1\"")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub client: ClientOptions,
}

/// These may come before the command or after it.
#[derive(Args)]
#[command(next_help_heading = "Common options", about = None, long_about = None)]
pub struct ClientOptions {
    /// The server's control API [env: DORMOUSE_URL] [default: http://127.0.0.1:7070]
    #[arg(long, global = true)]
    pub url: Option<String>,
    /// The admin token, or a scoped one [env: DORMOUSE_TOKEN]
    #[arg(long, global = true, allow_hyphen_values = true)]
    pub token: Option<String>,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl ClientOptions {
    pub fn client(&self) -> Result<Client> {
        let client = match (&self.url, settings::variable("DORMOUSE_URL")?) {
            (Some(url), _) => Client::new(url).map_err(|error| error.context("--url"))?,
            (None, Some(url)) => Client::new(&url).map_err(|error| error.context("DORMOUSE_URL"))?,
            (None, None) => Client::new(DEFAULT_URL)?,
        };
        match self.token.clone().or(settings::variable("DORMOUSE_TOKEN")?) {
            Some(token) => client.with_token(&token),
            None => Ok(client),
        }
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the server
    #[command(after_help = "A flag beats its DORMOUSE_* variable, which beats the file.\n\nExample:\n  \
                            dormouse serve --store s3://bucket/prefix --idle-timeout 5m")]
    Serve(settings::Flags<true>),
    /// Serve SQL alone. Running branches stay reachable with every controller down
    #[command(after_help = "Example:\n  dormouse gateway --store s3://bucket/prefix \
                            --control http://10.0.0.1:7070,http://10.0.0.2:7070")]
    Gateway(settings::Flags<false>),
    /// Run one branch's writer. `serve --launcher process` starts these
    #[command(hide = true)]
    Worker,
    #[command(flatten)]
    Remote(Remote),
    /// Verify all that a store has, or one database. It needs no server, and writes nothing
    #[command(after_help = "Example:\n  dormouse check --store s3://bucket/prefix\n  dormouse check shop")]
    Check {
        /// The database [default: all]
        #[arg(value_parser = database)]
        db: Option<DatabaseName>,
        #[command(flatten)]
        store: Store,
    },
    Backup(Backup),
    Restore(Restore),
    /// Measure wakes, commits, herds and cost on a store, each beside its baseline
    #[cfg(feature = "bench")]
    Bench(crate::bench::Options),
    /// Print a script that completes commands and flags
    #[command(after_help = "Example:\n  source <(dormouse completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// The commands that call a server.
#[derive(Subcommand)]
pub enum Remote {
    /// Create a database: empty, from a file, or as a copy of another
    #[command(after_help = "Example:\n  dormouse create shop --from shop.sqlite\n  \
                            dormouse create tenant-7 --template shop max_size=1GB")]
    Create {
        /// Its name: 1 to 63 of a-z, 0-9, _ and -. It must differ from other names by more than case
        #[arg(value_parser = new_database)]
        db: String,
        /// Settings that it has from the start; see `dormouse set --help`
        #[arg(value_name = "KEY=VALUE", value_parser = change)]
        settings: Vec<Change>,
        /// Its engine: sqlite or postgres [default: sqlite]
        #[arg(long)]
        engine: Option<String>,
        /// PostgreSQL's major version, among those that are installed [default: the server's first]
        #[arg(long, value_name = "N")]
        pg_version: Option<u32>,
        /// How PostgreSQL sorts text, such as en-US [default: as the dump says, or else bytewise]
        #[arg(long)]
        locale: Option<String>,
        /// A SQLite file, a SQL dump, or what pg_dump or pg_dumpall wrote, or - for stdin. It may be a .gz, .zst or .zip
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
        /// A branch to copy, with its limits
        #[arg(long, value_name = "TARGET", conflicts_with = "from")]
        template: Option<BranchRef>,
        /// A point in the template's history [default: its head]
        #[arg(long, value_name = "LSN|TIME", value_parser = parse_at, requires = "template")]
        at: Option<At>,
        /// Copy the template's schema, and none of its rows
        #[arg(long, requires = "template")]
        schema_only: bool,
        /// Succeed, and change nothing, if it exists
        #[arg(long)]
        if_not_exists: bool,
    },
    /// Delete a database and all its branches. It can be undeleted for history_retention
    #[command(after_help = "Example:\n  dormouse delete shop --if-exists")]
    Delete {
        /// The database
        #[arg(value_parser = database)]
        db: DatabaseName,
        /// Also erase its data now, as `gc` does. That cannot be undone
        #[arg(long)]
        purge: bool,
        /// Succeed if it does not exist
        #[arg(long)]
        if_exists: bool,
        /// Do not ask first. Only a terminal is ever asked
        #[arg(long, short)]
        yes: bool,
    },
    /// Bring a deleted database or branch back, with its branches, history and settings
    #[command(
        after_help = "Example:\n  dormouse list --deleted\n  dormouse undelete shop\n  dormouse undelete shop/pr-7"
    )]
    Undelete {
        /// DB or DB/BRANCH
        target: BranchRef,
        /// Which one, if the name was deleted more than once [default: the latest]
        #[arg(long)]
        id: Option<String>,
    },
    List(List),
    Sql(Sql),
    Migrate(Migrate),
    /// Print how one branch's schema differs from another's. It exits 1 if they differ, and 2 if it cannot tell
    #[command(after_help = "Example:\n  dormouse diff shop shop/pr-7")]
    Diff {
        /// The schema before, as DB or DB/BRANCH
        a: BranchRef,
        /// The schema after
        b: BranchRef,
    },
    /// Wake a branch now
    #[command(after_help = "Example:\n  dormouse start shop/pr-7")]
    Start {
        /// DB or DB/BRANCH
        target: BranchRef,
    },
    /// Put a branch to sleep now
    #[command(after_help = "Example:\n  dormouse stop shop --force")]
    Stop {
        /// DB or DB/BRANCH
        target: BranchRef,
        /// Drop holds, and let no connection cancel the stop
        #[arg(long)]
        force: bool,
    },
    /// Show what a branch is doing and why it is awake, without waking it
    #[command(after_help = "Example:\n  dormouse status shop")]
    Status {
        /// DB or DB/BRANCH
        target: BranchRef,
    },
    /// Print the URL for a libSQL or PostgreSQL client, without waking the branch
    #[command(after_help = "Example:\n  export DATABASE_URL=$(dormouse url shop/pr-7)")]
    Url {
        /// DB or DB/BRANCH
        target: BranchRef,
        /// A PostgreSQL role, which gets a password for this branch if it has none [default: owner]
        #[arg(long, value_name = "NAME")]
        role: Option<String>,
    },
    /// Give a PostgreSQL role a new password, end the connections that have the old one, and print the new URL
    #[command(after_help = "Example:\n  dormouse rotate-password app --role web")]
    RotatePassword {
        /// DB or DB/BRANCH
        target: BranchRef,
        /// The role
        #[arg(long, value_name = "NAME", default_value = "owner")]
        role: String,
    },
    /// Write a branch to a SQLite file or a SQL dump, as the file's name says
    #[command(
        after_help = "A name that ends in .sql gets SQL, as does any for PostgreSQL. With .gz, .zst or .zip \
                            after it, the file is compressed.\n\nExample:\n  dormouse export shop backup.sqlite\n  \
                            dormouse export shop backup.sql.gz"
    )]
    Export {
        /// DB or DB/BRANCH
        target: BranchRef,
        /// The file, which is replaced only once the export is whole, or - for stdout
        file: PathBuf,
        /// A point in its history [default: its head]
        #[arg(long, value_name = "LSN|TIME", value_parser = parse_at)]
        at: Option<At>,
    },
    /// Create, list, delete and reset branches
    #[command(subcommand, after_help = "Example:\n  dormouse branch create shop/pr-7")]
    Branch(Branch),
    /// Create, list and revoke tokens
    #[command(subcommand, after_help = "Example:\n  dormouse token create shop/main --read-only")]
    Token(Token),
    /// List what is awake on the server and why, the busiest first
    #[command(after_help = "Example:\n  dormouse instances --limit 10")]
    Instances {
        /// How many at most [default: 1000]
        #[arg(long, value_name = "COUNT")]
        limit: Option<usize>,
    },
    /// Print each change of state on the server, until interrupted
    #[command(after_help = "Example:\n  dormouse events --json")]
    Events,
    /// Show what each branch of a database has used, without waking them
    #[command(after_help = "Example:\n  dormouse usage shop --json")]
    Usage {
        /// DB for all its branches, or DB/BRANCH
        #[arg(value_parser = database_or_branch)]
        target: DatabaseOrBranch,
    },
    /// Change a branch's settings
    #[command(after_help = "Settings (none puts one back to its default):\n  \
        access=read-only|blocked          refuse writes, or refuse all, until read-write\n  \
        max_size=SIZE                     refuse to grow past this\n  \
        max_connections=COUNT             refuse more at once\n  \
        statement_timeout=DURATION        end a statement after this long\n  \
        history_retention=DURATION        keep its history, and itself after a delete, this long\n  \
        label.NAME=VALUE                  label its database, for --label\n  \
        protected=true|false              refuse delete and reset\n  \
        ttl=DURATION                      remove it after this long\n  \
        idle_timeout=DURATION             sleep after this long unused\n  \
        adaptive_idle_timeout=LEAST..MOST choose that from its gaps between uses\n  \
        idle_connection_timeout=DURATION  close idle PostgreSQL connections\n  \
        keep_warm_ping=DURATION           never sleep, and wake within this if Cold\n  \
        warm_pool_size=COUNT              keep the database's latest branches awake\n  \
        prewarm_schedule=CRON             pre-warm at these times, in UTC\n  \
        prewarm_for=DURATION              for this long each time [default: 10m]\n  \
        min_profile=NAME max_profile=NAME autoscale between these\n\n\
        Example:\n  dormouse set shop protected=true max_profile=large\n  dormouse set shop/pr-7 ttl=3d")]
    Set {
        /// DB or DB/BRANCH
        target: BranchRef,
        /// The settings to change
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = change)]
        changes: Vec<Change>,
    },
    /// Change a branch's size, without losing a query
    #[command(after_help = "Example:\n  dormouse scale shop large --wait")]
    Scale {
        /// DB or DB/BRANCH
        target: BranchRef,
        /// small, medium, large, or one of the server's own
        profile: String,
        /// Return only once it runs at that size, or is Cold
        #[arg(long)]
        wait: bool,
    },
    /// Wake branches ahead of a burst, and keep them awake for a time
    #[command(after_help = "Example:\n  dormouse prewarm shop blog --for 30m")]
    Prewarm {
        /// DB or DB/BRANCH
        #[arg(required = true, value_name = "TARGET")]
        targets: Vec<BranchRef>,
        /// How long they stay awake, even unused
        #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration, default_value = "10m")]
        duration: Duration,
    },
    /// Move the server's writers to other replicas, or with none onto the installed binary
    #[command(after_help = "Example:\n  dormouse drain --url http://10.0.0.1:7070 --wait")]
    Drain {
        /// Let the server run new writers again
        #[arg(long)]
        cancel: bool,
        /// Return only once every writer has moved or stopped
        #[arg(long, conflicts_with = "cancel")]
        wait: bool,
    },
    /// Free what no branch and no retained history can read. What is deleted can then no longer be undeleted
    #[command(after_help = "Example:\n  dormouse gc shop")]
    Gc {
        /// The database
        #[arg(value_parser = database)]
        db: DatabaseName,
    },
}

#[derive(Subcommand)]
pub enum Branch {
    /// Make a branch. It copies no data
    #[command(after_help = "Example:\n  dormouse branch create shop/pr-7 --ttl 3d\n  \
                            dormouse branch create shop/before --at \"2030-01-02 15:04:05+01:00\"")]
    Create {
        /// The new branch
        #[arg(value_name = "DB/NAME", value_parser = new_branch)]
        target: SpelledBranch,
        /// Settings that it has from the start, over its parent's limits; see `dormouse set --help`
        #[arg(value_name = "KEY=VALUE", value_parser = change)]
        settings: Vec<Change>,
        /// Its parent
        #[arg(long, value_name = "BRANCH", default_value = "main")]
        from: String,
        /// A point in the parent's history [default: its head]
        #[arg(long, value_name = "LSN|TIME", value_parser = parse_at)]
        at: Option<At>,
        /// Remove it after this long
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        ttl: Option<Duration>,
        /// Succeed, and change nothing, if it exists
        #[arg(long)]
        if_not_exists: bool,
    },
    /// List a database's branches, without waking them
    #[command(after_help = "Example:\n  dormouse branch list shop --prefix pr-")]
    List {
        /// The database
        #[arg(value_parser = database)]
        db: DatabaseName,
        /// Only names that start with this
        #[arg(long)]
        prefix: Option<String>,
    },
    /// Delete a branch. It can be undeleted for history_retention
    #[command(after_help = "Example:\n  dormouse branch delete shop/pr-7 --cascade")]
    Delete {
        /// The branch
        #[arg(value_name = "DB/NAME", value_parser = named_branch)]
        target: BranchRef,
        /// Delete its children too
        #[arg(long)]
        cascade: bool,
        /// Also erase its data now. That cannot be undone
        #[arg(long)]
        purge: bool,
        /// Succeed if it does not exist
        #[arg(long)]
        if_exists: bool,
        /// Do not ask first. Only a terminal is ever asked
        #[arg(long, short)]
        yes: bool,
    },
    /// Move a branch to its parent's head, or back in its own history
    #[command(
        after_help = "Example:\n  dormouse branch reset shop/pr-7\n  dormouse branch reset shop/main --at 42"
    )]
    Reset {
        /// The branch
        #[arg(value_name = "DB/NAME")]
        target: BranchRef,
        /// A point in its own history
        #[arg(long, value_name = "LSN|TIME", value_parser = parse_at)]
        at: Option<At>,
    },
}

#[derive(Subcommand)]
pub enum Token {
    /// Make a token, and print it. It cannot be shown again
    #[command(after_help = "Example:\n  dormouse token create shop/main --read-only\n  \
                            dormouse token create shop --manage-prefix pr- --ttl 30d\n  \
                            dormouse token create --prefix tenant- --template seed")]
    Create {
        /// DB for all its branches, or DB/BRANCH for one
        #[arg(value_parser = database_or_branch, required_unless_present = "prefix")]
        target: Option<DatabaseOrBranch>,
        /// In place of that: it may create and manage the databases whose names start with this
        #[arg(long, conflicts_with_all = ["target", "read_only", "manage_prefix", "role", "max_ttl"])]
        prefix: Option<String>,
        /// With --prefix, a branch outside it that the token may copy
        #[arg(long, value_name = "TARGET", requires = "prefix", conflicts_with = "target")]
        template: Option<BranchRef>,
        /// It may not write
        #[arg(long)]
        read_only: bool,
        /// It may create, use, reset and delete only the branches whose names start with this
        #[arg(long, value_name = "PREFIX")]
        manage_prefix: Option<String>,
        /// The longest ttl that it may give such a branch. One that it creates with none gets this
        #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "manage_prefix")]
        max_ttl: Option<Duration>,
        /// It logs in to PostgreSQL only as this role, and cannot export
        #[arg(long, value_name = "NAME")]
        role: Option<String>,
        /// It runs out after this long
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        ttl: Option<Duration>,
    },
    /// List the tokens that are still good
    #[command(after_help = "Example:\n  dormouse token list shop")]
    List {
        /// The database. With none, the tokens that were made with --prefix
        #[arg(value_parser = database)]
        db: Option<DatabaseName>,
    },
    /// Revoke a token. On return no server takes it
    #[command(allow_missing_positional = true)]
    #[command(after_help = "Example:\n  dormouse token revoke shop 5f0c9a1e7b3d2468")]
    Revoke {
        /// The database. Leave it out for a token that was made with --prefix
        #[arg(value_parser = database)]
        db: Option<DatabaseName>,
        /// The token's id
        id: String,
    },
}

pub fn completions(shell: clap_complete::Shell) -> String {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "dormouse", &mut script);
    String::from_utf8_lossy(&script).into_owned()
}

/// Help and the version are printed here, and end the process.
pub fn parse() -> Result<Cli, Failure> {
    Cli::try_parse().map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp
        | ErrorKind::DisplayVersion
        | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => error.exit(),
        _ => Failure::WrongCall(Error::invalid(errors::explain(&error))),
    })
}
