//! Dormouse's data port: Hrana, libSQL's protocol, over HTTP.

mod errors;
mod gateway;
mod guard;
mod limits;

pub use errors::error_response;
pub use gateway::Gateway;
pub use guard::Guard;
pub use limits::Limits;
