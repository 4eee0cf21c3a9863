//! Dormouse's data port: Hrana, libSQL's protocol, over HTTP and WebSocket.
//!
//! Start with [`Gateway`], and put a [`Guard`] before its router. All that it asks of the control plane
//! is a [`Waker`](dormouse_core::sql::Waker).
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
//! | `gateway` | the handle and its routes |
//! | `pipeline` | serves Hrana over HTTP |
//! | `socket` | serves Hrana over WebSocket |
//! | `websocket` | a WebSocket with bounds, for Hrana and for PostgreSQL |
//! | `sql_domain` | branches by host name |
//! | `origins` | the web origins that may use the port |
//! | `wrong_path` | what to tell a client whose request matches no route |
//! | `body` | reads a request's body within its limits, and writes a response's |
//! | `results` | counts rows from other processes against the memory budget |
//! | `port` | serves HTTP, with limits on each connection |
//! | `hrana` | parses Hrana's requests and encodes its responses, as pure functions |
//! | `streams` | the streams that are kept between requests, and the batons that name them |
//! | `postgres` | the other data port, which speaks PostgreSQL's protocol |
//! | `guard` | checks a request's token and origin, for the control API too |
//! | `grant` | what a token allows |
//! | `tls` | a port's certificate, and a listener for HTTPS |
//! | `errors` | errors as HTTP responses |
//! | `limits` | every bound that a host can set |
//! | `random` | secrets and nonces |
//! | `fuzzing` | entry points for the fuzzer, behind the feature of that name |

mod body;
mod errors;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod gateway;
mod grant;
mod guard;
mod hrana;
mod limits;
mod origins;
mod pipeline;
mod port;
#[cfg(feature = "postgres")]
pub mod postgres;
mod random;
mod results;
mod socket;
mod sql_domain;
mod streams;
#[cfg(feature = "tls")]
mod tls;
mod websocket;
mod wrong_path;

pub use errors::{error_response, excerpt};
pub use gateway::Gateway;
pub use grant::{Grant, Tokens};
pub use guard::Guard;
pub use limits::Limits;
pub use port::HttpPort;
#[cfg(feature = "tls")]
pub use tls::Tls;
