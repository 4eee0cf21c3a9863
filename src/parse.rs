//! Reading the points in history and the URLs that users write.

use chrono::{DateTime, NaiveDate, NaiveDateTime};
use dormouse_core::{Env, parse_duration};

use crate::{At, Error, Lsn, Result, Timestamp};

/// Parses an LSN, `head`, a time such as `5m ago`, or one with any offset and a `T` or a space before the hour.
///
/// A time with no zone is refused, because the caller's and the server's may differ.
///
/// ```
/// use dormouse::{At, Lsn, parse_at};
///
/// assert_eq!(parse_at("42")?, At::Lsn(Lsn::new(42)));
/// assert_eq!(parse_at("2030-01-02 14:00:00+02:00")?, parse_at("2030-01-02T12:00:00Z")?);
/// # Ok::<(), dormouse::Error>(())
/// ```
pub fn parse_at(text: &str) -> Result<At> {
    const MAX_SHOWN_CHARS: usize = 64;
    const LAYOUTS: [&str; 2] = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"];
    let text = text.trim();
    if let Ok(lsn) = text.parse() {
        return Ok(At::Lsn(Lsn::new(lsn)));
    }
    if text.eq_ignore_ascii_case("head") {
        return Ok(At::Head);
    }
    let shown: String = text.chars().take(MAX_SHOWN_CHARS).collect();
    if let Some((duration, word)) = text.split_at_checked(text.len().saturating_sub(3))
        && word.eq_ignore_ascii_case("ago")
    {
        return Ok(At::Time(Env::system().now().minus(parse_duration(duration)?)));
    }
    // GNU date writes a comma before the fraction.
    let time = text.to_ascii_uppercase().replace(',', ".").replace("UTC", "Z").replace("GMT", "Z");
    let time = if time.contains('T') { time } else { time.replacen(' ', "T", 1) };
    let zoned = |layout: &&str| DateTime::parse_from_str(&time, &format!("{layout} %#z")).ok();
    if let Some(time) = LAYOUTS.iter().find_map(zoned) {
        return Ok(At::Time(Timestamp::from_millis(time.timestamp_millis().try_into().unwrap_or(0))));
    }
    let local = LAYOUTS.iter().find_map(|layout| NaiveDateTime::parse_from_str(&time, layout).ok());
    let local = local.or_else(|| time.parse::<NaiveDate>().ok()?.and_hms_opt(0, 0, 0));
    Err(Error::invalid(match local {
        Some(local) => format!(
            "the time {shown:?} has no zone; write \"{local:?}Z\" for UTC, or an offset, as in \"{local:?}+02:00\""
        ),
        None => format!(
            "{shown:?} is neither an LSN nor a time; write a number such as 42, or a time such as \
             \"5m ago\" or \"2030-01-02T15:04:05Z\""
        ),
    }))
}

/// Checks the root of a server, and ends it with one slash. An error never quotes it: it may hold a password.
pub(crate) fn root_url(what: &str, text: &str) -> Result<url::Url> {
    let plain = |url: &url::Url| {
        matches!(url.scheme(), "http" | "https")
            && (url.username(), url.password(), url.query(), url.fragment()) == ("", None, None, None)
    };
    url::Url::parse(&format!("{}/", text.trim().trim_end_matches('/'))).ok().filter(plain).ok_or_else(|| {
        Error::invalid(format!(
            "{what} must be like http://HOST:PORT or https://HOST/PATH, with no user, password or query"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_one_moment_is_that_moment() {
        for text in [
            "2030-01-01T00:00:00Z",
            "2030-01-01t00:00:00z",
            "2030-01-01 00:00:00 UTC",
            "2030-01-01T00:00Z",
            "2030-01-01 05:30:00+05:30",
            "2030-01-01 01:00:00 +0100",
            "2030-01-01T00:00:00,000000000+00:00",
            " 2029-12-31 16:00:00.000-08 ",
        ] {
            assert_eq!(parse_at(text), Ok(At::Time(Timestamp::from_millis(1_893_456_000_000))), "{text}");
        }
    }

    #[test]
    fn a_time_ago_counts_back_from_now() {
        for text in ["5m ago", "5 minutes ago", " 300s AGO "] {
            let before = Env::system().now();
            let Ok(At::Time(time)) = parse_at(text) else { panic!("{text} is no time") };
            let then = time.plus(std::time::Duration::from_secs(300));
            assert!((before..=Env::system().now()).contains(&then), "{text}");
        }
    }

    #[test]
    fn a_refusal_gives_the_spelling_to_use() {
        for (text, cure) in [
            ("2030-01-01 10:00:00", "\"2030-01-01T10:00:00Z\""),
            ("2030-01-01T10:00", "\"2030-01-01T10:00:00Z\""),
            ("2030-01-01", "\"2030-01-01T00:00:00Z\""),
            ("2030-02-30T10:00:00Z", "neither"),
            ("2030-01-01 10:00:00 EST", "neither"),
            ("5 ago", "no unit"),
            ("-1", "such as 42"),
            ("yesterday", "such as 42"),
        ] {
            let message = parse_at(text).unwrap_err().to_string();
            assert!(message.contains(cure), "{text}: {message}");
        }
    }
}
