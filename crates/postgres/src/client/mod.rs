//! Sending SQL to a server, for the engine and for `dormouse sql`.
//!
//! | module | job |
//! |---|---|
//! | `connection` | one session, with the simple query protocol |
//! | `script` | splits a script into statements as it streams in |
//! | `quoting` | puts names and values into SQL |

mod connection;
pub(crate) mod quoting;
pub(crate) mod script;

pub use connection::{Connection, Rows};
pub(crate) use connection::{MAX_MESSAGE_BYTES, error, lost};
pub use script::Script;
