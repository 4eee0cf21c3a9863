//! Printing that never panics. Results go to stdout, and all else to stderr.

pub mod progress;
pub mod rows;
pub mod table;

use std::fmt::Display;
use std::io::{self, Write};

use dormouse::{Error, ErrorCode, Result};
use serde::Serialize;

/// Prints a line. A reader that has left, such as `head`, is no failure: the command still does its work.
pub fn print(text: impl Display) -> Result<()> {
    match io::stdout().write_all(format!("{text}\n").as_bytes()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::new(ErrorCode::Unavailable, format!("cannot write the output: {cause}")))
        }
        _ => Ok(()),
    }
}

pub fn json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string(value).expect("these types always serialize"))
}

/// Prints a line to stderr, if there is one.
pub fn note(text: impl Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

/// Spells out control characters, so that text can neither break a line nor drive the terminal.
pub fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() { line.extend(character.escape_default()) } else { line.push(character) }
    }
    line
}

pub fn size(bytes: u64) -> String {
    for (scale, name) in [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")] {
        if bytes as f64 >= scale {
            return format!("{:.1} {name}", bytes as f64 / scale);
        }
    }
    format!("{bytes} B")
}

pub fn count(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// The first few of some names, and how many more there are.
pub fn some_of(names: &[String]) -> String {
    const SHOWN: usize = 5;
    let more =
        names.len().checked_sub(SHOWN).filter(|more| *more > 0).map(|more| format!(" and {more} more"));
    names[..names.len().min(SHOWN)].join(", ") + &more.unwrap_or_default()
}
