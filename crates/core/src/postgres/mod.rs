//! What the gateway and the writer both need of PostgreSQL's protocol. Each relays it, and looks at little.
//!
//! [`Opening`] is a connection's first packet, and [`Reader`] splits what follows into messages. [`RequestTracker`]
//! follows whether the connection is at work. A [`Migration`] takes an idle connection to the next writer.

mod messages;
mod migration;
mod opening;
mod prepared;
mod reader;
mod tracker;

pub use messages::{fatal, field, frame, idle_too_long, refusal};
pub use migration::{MIGRATING, Migration};
pub use opening::{Opening, take_parameter};
pub use prepared::{PreparedStatement, columns_in};
pub use reader::Reader;
pub use tracker::RequestTracker;

/// The role that owns a branch's database.
pub const OWNER: &str = "owner";
/// The superuser, which no client can be.
pub const ADMIN: &str = "dormouse";
/// The role of a read-only token that is bound to none. It owns nothing, and can read every table.
pub const READER: &str = "dormouse_reader";

/// The start-up parameter in which a gateway gives the id of the branch whose password it has checked.
pub const BRANCH_ID: &str = "dormouse.branch_id";
/// The start-up parameter by which a gateway says that the client may not write.
pub const READ_ONLY: &str = "dormouse.read_only";
/// The start-up parameter with the client's role, unless that is the [default](default_role). Its name has no dot,
/// so a server refuses it, and a writer that does not know the parameter cannot take the client for the owner.
pub const ROLE: &str = "dormouse_role";
/// The start-up parameter that says how often the branch's passwords had been rotated when the client logged in.
/// A client that gave a token has none.
pub const ROTATIONS: &str = "dormouse.rotations";

/// The start-up parameter of a connection that migrates, with the timeline that it was on.
pub const TIMELINE: &str = "dormouse.timeline";
/// The start-up parameter of a connection that migrates, with the values that its sequences last gave it.
pub const SEQUENCES: &str = "dormouse.sequences";

/// The role of a client whose gateway names none.
pub fn default_role(is_read_only: bool) -> &'static str {
    if is_read_only { READER } else { OWNER }
}

/// Refuses a name that no client's role can have.
pub fn check_role(name: &str) -> crate::Result<()> {
    if !(1..=63).contains(&name.len()) || name.contains(char::is_control) {
        return Err(crate::Error::invalid("a role's name has 1 to 63 bytes, and no control character"));
    }
    if [ADMIN, READER].contains(&name) || name.starts_with("pg_") {
        return Err(crate::Error::invalid(format!("the role {name:?} is reserved; name one that you made")));
    }
    Ok(())
}

fn protocol_error(why: &str) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, why)
}
