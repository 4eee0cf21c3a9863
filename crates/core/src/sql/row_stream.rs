//! The rows of a read that are still with its writer.

use super::{Operation, Outcome, Request, Route, Rows, SessionId};
use crate::{Error, ErrorCode, Result};

/// A read that is paused. It goes on only as fast as its rows are asked for, and dropping this ends it.
pub struct RowStream {
    /// None once the writer has given the last rows.
    route: Option<Route>,
    id: SessionId,
}

impl RowStream {
    pub(super) fn new(route: Route, id: SessionId) -> Self {
        Self { route: Some(route), id }
    }

    /// The next rows, or none after the last, which come with the read's stats. Do not call it again after an error.
    pub async fn next(&mut self) -> Result<Option<Rows>> {
        let Some(route) = &self.route else { return Ok(None) };
        let request = Request { session: self.id, ..Request::alone([Operation::More]) };
        // The query only reads, so it is safe to repeat whatever became of the writer.
        let cut = |cause: Error| {
            let message = format!("the result was cut short, so run the query again: {cause}");
            Error::new(ErrorCode::Unavailable, message).with_source(cause)
        };
        let mut response = route.endpoint().run(request).await.map_err(cut)?;
        if !response.has_more {
            self.route = None;
        }
        match response.results.pop().transpose()? {
            Some(Outcome::Rows(rows)) => Ok(Some(rows)),
            _ => Err(cut(Error::new(ErrorCode::Unsupported, "the writer gave no rows"))),
        }
    }
}

impl Drop for RowStream {
    fn drop(&mut self) {
        if let Some(route) = &self.route {
            route.endpoint().close(self.id);
        }
    }
}
