//! Durations as people write them.

use std::time::Duration;

use crate::{Error, Result};

/// Longer than any setting needs, and short enough that adding it to a clock cannot overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Parses `30s`, `30 s`, `1h30m` and the like.
///
/// A bare number is refused, because seconds and milliseconds are both plausible.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let text = text.trim();
    if text.parse::<f64>().is_ok_and(|number| number.is_finite() && number >= 0.0) {
        return Err(Error::invalid(format!(
            "the duration {text:?} has no unit; write \"{text}s\" for seconds or \"{text}ms\" for milliseconds"
        )));
    }
    // In humantime `M` is a month, which nobody means by a timeout of "5M".
    let months = text.match_indices('M').any(|(at, _)| !text[at + 1..].starts_with(char::is_alphabetic));
    match humantime::parse_duration(text) {
        Ok(_) if months => Err(Error::invalid(format!(
            "the duration {text:?} is ambiguous; write \"m\" for minutes or \"months\" for months"
        ))),
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(Error::invalid(format!("the duration {text:?} is too long; the most is 100 years"))),
        Err(_) => Err(Error::invalid(format!(
            "{text:?} is not a duration; write a number and a unit, such as \"500ms\", \"30s\" or \"1h30m\""
        ))),
    }
}

/// Writes a duration, to the millisecond, so that [`parse_duration`] reads it back.
pub fn format_duration(duration: Duration) -> String {
    let rounded = Duration::new(duration.as_secs(), duration.subsec_millis() * 1_000_000);
    humantime::format_duration(rounded).to_string().replace(' ', "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_parse() {
        for (text, ms) in [
            ("30s", 30_000),
            ("30 s", 30_000),
            (" 1h30m ", 5_400_000),
            ("1.5s", 1500),
            ("0s", 0),
            ("2 min", 120_000),
        ] {
            let duration = parse_duration(text).unwrap();
            assert_eq!(duration, Duration::from_millis(ms), "{text}");
            assert_eq!(parse_duration(&format_duration(duration)).unwrap(), duration);
        }
    }

    #[test]
    fn a_refusal_gives_the_spelling_to_use() {
        for (text, cure) in [
            ("30", "\"30s\""),
            ("0", "\"0s\""),
            ("5M", "minutes"),
            ("soon", "\"30s\""),
            ("-1s", "\"30s\""),
            ("999y", "100 years"),
        ] {
            let message = parse_duration(text).unwrap_err().to_string();
            assert!(message.contains(cure), "{text}: {message}");
        }
    }
}
