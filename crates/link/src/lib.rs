//! How a controller or a gateway reaches a writer in another process. `docs/internals/link.md` has the protocol.
//!
//! A [`Server`] offers the writers of one process at the endpoint that their leases carry. [`Peers`] follows
//! a lease to its holder and gives a [`Remote`], which is one connection for SQL, holds, reports and
//! commands. [`Routes`] keeps those for a gateway that has no controller beside it.
//!
//! It keeps these invariants:
//! - [`Stopped`](dormouse_core::ErrorCode::Stopped) means that no part of a request ran. One that may have
//!   run is [`OutcomeUnknown`](dormouse_core::ErrorCode::OutcomeUnknown), and is never sent again.
//! - Holds and transactions last only as long as their connection, which lapses after `lease_ttl` of silence.
//! - A writer that cannot be heard counts as busy. Only its own report or its record says that it has ended.
//! - Each side proves that it can read the store before anything else is said.
//! - What may leave this host is encrypted.
//!
//! Each module uses only those below it.
//!
//! | module | job |
//! |---|---|
//! | `routes` | a gateway's connections, one for each branch |
//! | `peers` | from a lease to its holder, and requests to other replicas |
//! | `remote` | a caller's side of a connection to a writer |
//! | `lease_wait` | watching a record until its lease changes hands |
//! | `dialer` | opening a connection |
//! | `server` | the listening side of every kind of connection |
//! | `channel` | lines of JSON between a launcher and a worker |
//! | `handshake` | versions, and the proof that both sides can read the store |
//! | `messages` | what is said after the handshake |
//! | `frames` | how messages are framed and queued |
//! | `secret`, `tls` | what derives from the store's key |
//! | `network` | TCP, or a simulation's stand-in |

mod channel;
mod dialer;
mod frames;
mod handshake;
mod lease_wait;
mod messages;
mod network;
mod peers;
mod remote;
mod routes;
mod secret;
mod server;
#[cfg(feature = "tls")]
mod tls;

pub use channel::Channel;
pub use dormouse_core::streams::Pipe;
pub use handshake::Role;
pub use lease_wait::wait_for_lease;
pub use messages::{ControlRequest, PeerRequest, Status};
pub use network::{Listener, Network, Tcp, listen};
pub use peers::Peers;
pub use remote::{Ending, Remote};
pub use routes::{RemoteWaker, Routes};
pub use secret::Secret;
pub use server::{PeerHandler, Server};
