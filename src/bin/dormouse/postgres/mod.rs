//! What the binary has for PostgreSQL: its port, and `dormouse sql`.

pub mod port;
pub mod sql;
