//! SQL as text: how it is encoded, where its statements end, and what kind each is.

mod decode;
mod kind;
mod lexer;
mod split;

pub use decode::{ScriptDecoder, decode_script};
pub(crate) use kind::Kind;
pub use split::{ScriptStatement, split_script};
pub(crate) use split::{Statements, count_lines, only_statement};
