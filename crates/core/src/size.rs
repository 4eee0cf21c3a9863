//! Sizes as people write them.

use crate::{Error, Result};

/// A smaller size with no unit was more likely meant as megabytes than as bytes.
const MIN_BARE_SIZE: f64 = 65_536.0;
const MAX_SIZE: f64 = (1_u64 << 50) as f64;

/// Parses a number of bytes. `MB` and `M` are powers of 1,000, and `MiB` and `Mi` of 1,024.
pub fn parse_size(text: &str) -> Result<u64> {
    let refuse =
        || Error::invalid(format!("{text:?} is not a size; write one such as \"512MB\" or \"1GiB\""));
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let number = number.parse::<f64>().map_err(|_| refuse())?;
    let unit = unit.trim().to_ascii_lowercase();
    if unit.is_empty() && number > 0.0 && number < MIN_BARE_SIZE {
        return Err(Error::invalid(format!(
            "the size {text:?} has no unit; write \"{text}MB\" for megabytes or \"{text}B\" for bytes"
        )));
    }
    let prefix = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = match prefix.strip_suffix('i') {
        Some(prefix) if !prefix.is_empty() => (prefix, 1024_f64),
        _ => (prefix, 1000_f64),
    };
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix).ok_or_else(refuse)?;
    let bytes = (number * base.powi(power as i32)).round();
    if bytes > MAX_SIZE {
        return Err(Error::invalid(format!("the size {text:?} is too large; the most is 1024TiB")));
    }
    Ok(bytes as u64)
}

/// Writes a size exactly, in the largest unit that divides it, so that [`parse_size`] reads it back.
pub fn format_size(bytes: u64) -> String {
    const UNITS: [(u64, &str); 6] = [
        (1 << 30, "GiB"),
        (1_000_000_000, "GB"),
        (1 << 20, "MiB"),
        (1_000_000, "MB"),
        (1 << 10, "KiB"),
        (1000, "kB"),
    ];
    let unit = UNITS.into_iter().find(|(unit, _)| bytes > 0 && bytes.is_multiple_of(*unit));
    let (unit, name) = unit.unwrap_or((1, "B"));
    format!("{} {name}", bytes / unit)
}
