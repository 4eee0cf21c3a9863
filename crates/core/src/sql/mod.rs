//! SQL between a client and a writer.
//!
//! A client (a gateway's stream, or a host's handle) owns a [`Session`]. Outside a transaction all
//! of a session's state travels with each [`Request`], so it outlives any one writer and keeps none
//! awake. A writer serves requests as a [`SqlEndpoint`], and a [`Waker`] finds the current one.

mod messages;
mod row_stream;
mod session;
pub mod text;

pub use messages::{
    Client, Column, Condition, Description, Operation, Outcome, ROW_OVERHEAD_BYTES, Request, Response, Rows,
    RowsExt, SessionId, SessionState, Statement, Stats, Step, TransactionState, Value, column_weight,
    description_weight,
};
pub use row_stream::RowStream;
pub use session::{FirstPart, Route, Session, SqlEndpoint, Waker};
