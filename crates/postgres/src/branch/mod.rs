//! One branch, from its wake to its stop.
//!
//! | module | job |
//! |---|---|
//! | `running` | starts the branch's server and all that serves it, and stops them |
//! | `preparation` | what a wake does before its first client |
//! | `publisher` | keeps the branch's record up to date with its roles and passwords |

mod preparation;
pub(crate) mod publisher;
pub(crate) mod running;
