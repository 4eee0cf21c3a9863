//! Sending SQL to a server, for the engine and for `dormouse sql`.
//!
//! | module | job |
//! |---|---|
//! | `connection` | one session, with the simple query protocol |
//! | `dial` | connects to a URL |
//! | `script` | splits a script into statements as it streams in |
//! | `quoting` | puts names and values into SQL |

mod connection;
#[cfg(feature = "dial")]
mod dial;
pub(crate) mod quoting;
pub(crate) mod script;

pub use connection::{Connection, Rows};
pub(crate) use connection::{MAX_MESSAGE_BYTES, error, lost};
#[cfg(feature = "dial")]
pub use dial::connect;
pub use script::Script;
