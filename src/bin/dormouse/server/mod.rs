//! The long-running processes.
//!
//! | module | job |
//! |---|---|
//! | `serve`, `gateway`, `worker` | the three commands |
//! | `builder` | from settings to the library's builder |
//! | `http`, `postgres` | listeners and certificates |
//! | `process`, `memory` | logs, the limit on open files, and the allocator |

mod builder;
pub mod gateway;
pub mod http;
pub mod memory;
pub mod postgres;
pub mod process;
pub mod serve;
pub mod worker;
