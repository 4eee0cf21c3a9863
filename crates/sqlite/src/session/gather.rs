//! Copies rows out of SQLite, within the limit on a result and the memory budget.

use std::sync::Arc;

use dormouse_core::budget::STEP_BYTES;
use dormouse_core::sql::{Column, ROW_OVERHEAD_BYTES, Rows, RowsExt, Value, column_weight};
use dormouse_core::{Error, ErrorCode, Result, format_size};
use rusqlite::types::ValueRef;

use crate::connection::guard::Guard;

/// How much more the rows of one request may take.
#[derive(Clone, Copy)]
pub(super) struct ResultLimit {
    left: usize,
    limit: usize,
    /// The memory of its statements' results so far.
    memory: u64,
}

impl ResultLimit {
    pub fn new(limit: usize) -> Self {
        Self { left: limit, limit, memory: 0 }
    }

    fn spend(&mut self, bytes: usize) -> Result<()> {
        self.left =
            self.left.checked_sub(bytes).ok_or_else(|| self.exceeded("ask for fewer rows, with LIMIT"))?;
        Ok(())
    }

    /// Fails if the request may have no further result. Many small ones add up, and that is looked at before a statement
    /// runs, while it can still be refused.
    pub fn check(&self, guard: &Guard) -> Result<()> {
        if self.left == 0 {
            return Err(self.exceeded("send fewer statements at a time"));
        }
        if self.memory >= STEP_BYTES {
            guard.take_memory(STEP_BYTES)?;
            guard.meter.free_memory(STEP_BYTES);
        }
        Ok(())
    }

    fn exceeded(&self, cure: &str) -> Error {
        let limit = format_size(self.limit as u64);
        Error::new(ErrorCode::TooLarge, format!("the result is over {limit}; {cure}"))
    }
}

/// The rows of one statement that have not been passed on. They count against its connection until they are.
pub(super) struct Gathered<'a> {
    guard: &'a Guard,
    limit: ResultLimit,
    rows: Vec<Vec<Value>>,
    bytes: usize,
}

impl<'a> Gathered<'a> {
    pub fn new(guard: &'a Guard, limit: ResultLimit) -> Self {
        Self { guard, limit, rows: Vec::new(), bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, row: &rusqlite::Row<'_>) -> Result<()> {
        let guard = self.guard;
        let count = row.as_ref().column_count();
        self.take_memory(ROW_OVERHEAD_BYTES + count * size_of::<Value>())?;
        let mut values = Vec::with_capacity(count);
        guard.read_values(|| {
            for index in 0..count {
                values.push(self.copy(row.get_ref(index).map_err(|error| guard.explain(error))?)?);
            }
            Ok(())
        })?;
        self.rows.push(values);
        Ok(())
    }

    fn copy(&mut self, value: ValueRef<'_>) -> Result<Value> {
        let content = if let ValueRef::Text(bytes) | ValueRef::Blob(bytes) = value { bytes.len() } else { 0 };
        self.limit.spend(size_of::<Value>() + content)?;
        if content > 0 {
            self.take_memory(content)?;
        }
        Ok(match value {
            ValueRef::Null => Value::Null,
            ValueRef::Integer(integer) => Value::Integer(integer),
            ValueRef::Real(real) => Value::Real(real),
            // Text that is not UTF-8 keeps its bytes. With U+FFFD in their place, a client that wrote the
            // value back would lose them.
            ValueRef::Text(text) => String::from_utf8(text.to_vec())
                .map_or_else(|bytes| Value::Blob(bytes.into_bytes()), Value::Text),
            ValueRef::Blob(blob) => Value::Blob(blob.to_vec()),
        })
    }

    fn take_memory(&mut self, bytes: usize) -> Result<()> {
        self.guard.take_memory(bytes as u64)?;
        self.bytes += bytes;
        Ok(())
    }

    /// The last rows. Their columns count against the limit too, but the statement has run, so they can fail only a later one.
    pub fn finish(mut self, columns: Vec<Column>) -> (Rows, ResultLimit) {
        self.limit.left = self.limit.left.saturating_sub(columns.iter().map(column_weight).sum());
        (self.take(columns), self.limit)
    }

    /// The rows so far, which carry their memory with them from here on.
    pub fn take(&mut self, columns: Vec<Column>) -> Rows {
        let columns_bytes = columns.iter().map(column_weight).sum::<usize>() as u64;
        let mut rows = Rows::new(columns, std::mem::take(&mut self.rows));
        let mut memory = self.guard.meter.pass_on_memory(std::mem::take(&mut self.bytes) as u64);
        // The budget overlooks what is below a step, so each result also carries the remainder of those before it.
        let own = memory.bytes() + columns_bytes;
        memory.resize(own + self.limit.memory % STEP_BYTES);
        self.limit.memory += own;
        *rows.memory_mut() = Some(Arc::new(memory));
        rows
    }
}

impl Drop for Gathered<'_> {
    fn drop(&mut self) {
        self.guard.meter.free_memory(self.bytes as u64);
    }
}
