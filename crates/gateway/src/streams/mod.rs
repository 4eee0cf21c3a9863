//! Hrana's streams, which carry a session from one HTTP request to the next.
//!
//! | module | job |
//! |---|---|
//! | `stream` | one client's stream: a session, and its stored SQL |
//! | `table` | the streams that are kept between requests, their eviction and their timeout |
//! | `baton` | what a client hands back to go on with its stream |

pub(crate) mod baton;
mod stream;
mod table;

pub(crate) use stream::has_state;
pub(crate) use table::{Answered, Streams};
