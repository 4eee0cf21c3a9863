//! SQLite's SQL as text: where its statements end, and what kind each is.
//!
//! The engine needs this to run a script, and a gateway to answer for a writer that it has lost.

mod kind;
mod lexer;
mod split;

pub use kind::Kind;
pub use lexer::{Tokens, Words};
pub use split::{
    ScriptStatement, Span, Spans, count_lines, many_statements, only_statement, split_script, statements,
};
