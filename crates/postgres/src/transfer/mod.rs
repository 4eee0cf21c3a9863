//! Import and export, each through a server of its own that no client can reach.
//!
//! A dump runs as the owner, and never through `psql`, whose commands would reach the shell. The superuser runs only
//! statements that are written here.
//!
//! | module | job |
//! |---|---|
//! | `import` | from a file to a new database's blocks |
//! | `formats` | from each of `pg_dump`'s formats to SQL |
//! | `load` | runs that SQL as the owner |
//! | `workarounds` | what to do about each error that an owner meets in a dump |
//! | `databases` | a dump's databases, and which becomes the branch's own |
//! | `locale` | how a database sorts text |
//! | `roles` | a dump's statements about roles |
//! | `tokens` | takes one short statement apart |
//! | `notes` | what an import tells its user |
//! | `export` | a dump of a whole branch; `prologue.sql` has what `pg_dump` leaves out |

mod databases;
mod export;
mod formats;
mod import;
mod load;
mod locale;
mod notes;
mod roles;
mod tokens;
mod workarounds;

pub(crate) use export::{Dumped, export};
pub(crate) use import::import;

/// An export's first statement sets this to the options of its own database. Any other server ignores it.
const OPTIONS_SETTING: &str = "dormouse.database_options";
