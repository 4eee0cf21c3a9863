//! Import and export, each through a server of its own that no client can reach.
//!
//! A dump runs as the owner, and never through `psql`, whose commands would reach the shell. The superuser runs only
//! statements that are written here.
//!
//! | module | job |
//! |---|---|
//! | `import`, `formats` | from a file to blocks, and from each of `pg_dump`'s formats to SQL |
//! | `load`, `remedies` | running that SQL, and what to do about each error that an owner meets in it |
//! | `databases`, `locale`, `roles` | the statements about those, which an owner cannot run as they are |
//! | `tokens`, `notes` | taking such a statement apart, and what the user is told |
//! | `export`, `prologue.sql` | a dump of a whole branch, and what `pg_dump` leaves out of it |

mod databases;
mod export;
mod formats;
mod import;
mod load;
mod locale;
mod notes;
mod remedies;
mod roles;
mod tokens;

pub(crate) use export::export;
pub(crate) use import::import;

/// An export's first statement sets this to the options of its own database. Any other server ignores it.
const OPTIONS_SETTING: &str = "dormouse.database_options";
