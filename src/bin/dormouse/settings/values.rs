//! The kinds of value that settings have. Each refusal gives the spelling to use.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use dormouse::{Client, Error, Result};
use dormouse_core::format_size;
pub use dormouse_core::spelling::boolean;
pub use dormouse_core::{parse_duration as duration, parse_size as size};

pub use super::profiles::parse as profiles;

/// More than any host has, and small enough for a semaphore.
const MAX_COUNT: usize = 100_000_000;

/// Where writers run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Launcher {
    InProcess,
    Process,
    #[cfg(feature = "kubernetes")]
    Kubernetes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

/// A number of bytes that are held in memory. A bare `usize` is a count.
pub struct MemorySize(pub usize);

pub fn text(text: &str) -> Result<String> {
    Ok(text.to_owned())
}

pub fn names(text: &str) -> Result<Vec<String>> {
    Ok(list(text).map(str::to_owned).collect())
}

pub fn paths(text: &str) -> Result<Vec<PathBuf>> {
    list(text).map(path).collect()
}

/// The items between commas.
fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty())
}

/// `NAME=VALUE` items. One with no `=` belongs to the value before it, which is a list itself.
pub fn pairs(text: &str) -> Result<std::collections::BTreeMap<String, String>> {
    let is_name = |name: &str| {
        !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"_.-".contains(&it))
    };
    let mut pairs: Vec<(String, String)> = Vec::new();
    for item in list(text) {
        match (item.split_once('='), pairs.last_mut()) {
            (Some((name, value)), _) if is_name(name.trim()) => {
                pairs.push((name.trim().into(), value.trim().into()))
            }
            (None, Some((_, value))) => *value += &format!(",{item}"),
            _ => {
                return Err(Error::invalid(format!(
                    "{item:?} is no setting; write one such as work_mem=8MB"
                )));
            }
        }
    }
    Ok(pairs.into_iter().collect())
}

pub fn count(text: &str) -> Result<usize> {
    let count = text.parse().ok().filter(|count| (1..=MAX_COUNT).contains(count));
    count.ok_or_else(|| Error::invalid(format!("{text:?} is not a whole number from 1 to {MAX_COUNT}")))
}

pub fn count_or_zero(text: &str) -> Result<usize> {
    let count = text.parse().ok().filter(|count| *count <= MAX_COUNT);
    count.ok_or_else(|| Error::invalid(format!("{text:?} is not a whole number from 0 to {MAX_COUNT}")))
}

/// A duration above zero.
pub fn timeout(text: &str) -> Result<Duration> {
    let timeout = Some(duration(text)?).filter(|timeout| !timeout.is_zero());
    timeout.ok_or_else(|| Error::invalid("it cannot be zero; give a longer time, such as \"30s\""))
}

/// A size above zero.
pub fn limit<T: TryFrom<u64>>(text: &str) -> Result<T> {
    let bytes = Some(size(text)?).filter(|bytes| *bytes > 0).and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| Error::invalid(format!("{text:?} cannot be a limit; write one such as \"64MiB\"")))
}

pub fn memory_limit(text: &str) -> Result<MemorySize> {
    limit(text).map(MemorySize)
}

pub fn address(text: &str) -> Result<SocketAddr> {
    // A name with both kinds of address gets IPv4, which more clients can reach.
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| {
        let port = text.trim_end_matches('/').rsplit(':').next().and_then(|port| port.parse::<u16>().ok());
        let port = port.unwrap_or(7070);
        Error::invalid(format!("{text:?} is not an address; write HOST:PORT, such as \"127.0.0.1:{port}\""))
    })
}

/// A shell expands `~`, but a file or a quoted argument does not.
pub fn path(text: &str) -> Result<PathBuf> {
    match (text.strip_prefix("~/"), std::env::home_dir()) {
        _ if text.is_empty() => Err(Error::invalid("the path is empty; name a folder")),
        (Some(relative), Some(home)) => Ok(home.join(relative)),
        _ => Ok(text.into()),
    }
}

/// The URL is not quoted, because what spoils it may be a password.
pub fn public_url(text: &str) -> Result<String> {
    let url = url::Url::parse(text).ok().filter(|url| {
        matches!(url.scheme(), "http" | "https")
            && !text.contains(['@', '?', '#'])
            && !matches!(url.host_str(), Some("0.0.0.0" | "[::]"))
    });
    let cure =
        "write a URL that clients can reach, such as \"https://sql.example.com\", with no user or query";
    Ok(format!("{}/", url.ok_or_else(|| Error::invalid(cure))?.as_str().trim_end_matches('/')))
}

pub fn token(text: &str) -> Result<String> {
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(Error::invalid(
            "a token is ASCII with no spaces, and not empty; make one with `openssl rand -hex 32`",
        ));
    }
    Ok(text.to_owned())
}

pub fn launcher(text: &str) -> Result<Launcher> {
    match text {
        "in-process" => Ok(Launcher::InProcess),
        "process" => Ok(Launcher::Process),
        #[cfg(feature = "kubernetes")]
        "kubernetes" => Ok(Launcher::Kubernetes),
        #[cfg(not(feature = "kubernetes"))]
        "kubernetes" => {
            Err(Error::invalid("this build cannot make Pods; build it with the feature \"kubernetes\""))
        }
        _ => Err(Error::invalid(format!(
            "there is no launcher {text:?}; use \"in-process\", \"process\" or \"kubernetes\""
        ))),
    }
}

pub fn endpoint(text: &str) -> Result<String> {
    dormouse_link::Tcp::parse(text).map(|_| text.to_owned())
}

pub fn controllers(text: &str) -> Result<Vec<String>> {
    list(text).map(|url| Client::new(url).map(|_| url.to_owned())).collect()
}

pub fn log_format(text: &str) -> Result<LogFormat> {
    match text.to_ascii_lowercase().as_str() {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        _ => Err(Error::invalid(format!("there is no log format {text:?}; use \"text\" or \"json\""))),
    }
}

/// Writes a default for `--help`, so that its parser reads it back.
pub trait Show {
    fn show(&self) -> String;
}

impl Show for Duration {
    fn show(&self) -> String {
        const HOUR: u64 = 3600;
        match self.as_secs() {
            _ if self.subsec_nanos() > 0 => format!("{}ms", self.as_millis()),
            seconds if seconds > 0 && seconds.is_multiple_of(HOUR) => format!("{}h", seconds / HOUR),
            seconds => format!("{seconds}s"),
        }
    }
}

/// Bytes.
impl Show for u64 {
    fn show(&self) -> String {
        format_size(*self).replace(' ', "")
    }
}

impl Show for MemorySize {
    fn show(&self) -> String {
        (self.0 as u64).show()
    }
}

impl Show for Launcher {
    fn show(&self) -> String {
        match self {
            Self::InProcess => "in-process".to_owned(),
            Self::Process => "process".to_owned(),
            #[cfg(feature = "kubernetes")]
            Self::Kubernetes => "kubernetes".to_owned(),
        }
    }
}

impl Show for LogFormat {
    fn show(&self) -> String {
        match self {
            Self::Text => "text".to_owned(),
            Self::Json => "json".to_owned(),
        }
    }
}

impl Show for usize {
    fn show(&self) -> String {
        self.to_string()
    }
}

impl Show for bool {
    fn show(&self) -> String {
        self.to_string()
    }
}

impl Show for SocketAddr {
    fn show(&self) -> String {
        self.to_string()
    }
}

impl Show for String {
    fn show(&self) -> String {
        self.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_decimal_unless_they_say_otherwise() {
        for (text, bytes) in [
            ("512MB", 512_000_000),
            ("512 mb", 512_000_000),
            ("1GiB", 1 << 30),
            ("1.5Gi", 3 << 29),
            ("2k", 2000),
            ("100B", 100),
            ("1048576", 1 << 20),
            ("0", 0),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["512", "", "MB", "-1GB", "1,5GB", "1iB", "1XB", "9999TB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
