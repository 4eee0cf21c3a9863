//! Dormouse's data port: Hrana 2 and 3, libSQL's protocol, as JSON over HTTP.
//!
//! Start with [`Gateway`], and put a [`Guard`] before its router. All that it asks of the control plane
//! is a [`Waker`](dormouse_wire::sql::Waker).
//!
//! It keeps these invariants:
//!
//! 1. The statements of a transaction that was lost fail, and never autocommit. So a stream that is in one
//!    gets no HTTP error, at which a client may open another.
//! 2. A stream outside a transaction has no hold, task or timer. It outlives sleep, eviction and a restart.
//! 3. A pipeline is at most one request to the writer, and then one for each further part of a large read.
//!
//! | module | job |
//! |---|---|
//! | `gateway`, `wrong_path`, `body` | the routes, what matches none, and reading and writing bodies |
//! | `guard`, `grant`, `tls`, `errors` | the token and origin checks, what a token allows, and error responses; the control API shares them |
//! | `hrana` | the protocol's JSON, as pure functions |
//! | `stream`, `streams`, `baton` | one stream, the table of them, and what names one |
//! | `postgres` | the other data port, which speaks PostgreSQL's protocol |
//! | `limits` | every bound that a host can set |

mod baton;
mod body;
mod errors;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod grant;
mod guard;
mod hrana;
mod limits;
#[cfg(feature = "postgres")]
pub mod postgres;
mod stream;
mod streams;
#[cfg(feature = "tls")]
mod tls;
mod wrong_path;

pub use errors::{error_response, excerpt};
pub use gateway::Gateway;
pub use grant::{Grant, Tokens};
pub use guard::Guard;
pub use limits::Limits;
#[cfg(feature = "tls")]
pub use tls::Tls;
