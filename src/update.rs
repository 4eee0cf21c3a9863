//! Changes to a branch's settings, and how each is spelled in the API and on the command line.

use std::collections::BTreeMap;
use std::time::Duration;

use dormouse_core::{format_duration, format_size, parse_duration, parse_size, spelling};
use dormouse_store::Settings;
use dormouse_writer::Profiles;

use crate::{Access, BranchRef, Error, Result, Timestamp};

/// A branch's record is written at most about this often.
const MIN_PING: Duration = Duration::from_secs(1);
/// How the key of a label starts.
pub(crate) const LABEL: &str = "label.";
const MAX_LABEL_BYTES: usize = 100;

/// A type of value, with its form as text.
trait SettingValue: Sized {
    fn parse(text: &str) -> Result<Self>;
    #[cfg_attr(not(feature = "client"), allow(dead_code))]
    fn to_text(&self) -> String;
}

impl SettingValue for Duration {
    fn parse(text: &str) -> Result<Self> {
        parse_duration(text)
    }

    /// A duration is sent to the millisecond, and must not be rounded down to zero.
    fn to_text(&self) -> String {
        format_duration(Duration::from_millis(millis(*self)))
    }
}

impl SettingValue for (Duration, Duration) {
    fn parse(text: &str) -> Result<Self> {
        let bounds = text.split_once("..");
        let (least, most) =
            bounds.ok_or_else(|| Error::invalid("write the least and the most, such as 5s..15m"))?;
        Ok((parse_duration(least.trim())?, parse_duration(most.trim())?))
    }

    fn to_text(&self) -> String {
        format!("{}..{}", self.0.to_text(), self.1.to_text())
    }
}

impl SettingValue for u32 {
    fn parse(text: &str) -> Result<Self> {
        text.parse().map_err(|_| Error::invalid(format!("{text:?} is not a count; write one such as 2")))
    }

    fn to_text(&self) -> String {
        self.to_string()
    }
}

/// Bytes.
impl SettingValue for u64 {
    fn parse(text: &str) -> Result<Self> {
        parse_size(text)
    }

    fn to_text(&self) -> String {
        format_size(*self)
    }
}

impl SettingValue for Access {
    fn parse(text: &str) -> Result<Self> {
        text.parse()
    }

    fn to_text(&self) -> String {
        self.to_string()
    }
}

impl SettingValue for String {
    fn parse(text: &str) -> Result<Self> {
        Ok(text.to_owned())
    }

    fn to_text(&self) -> String {
        self.clone()
    }
}

macro_rules! settings {
    ($($(#[$doc:meta])* $key:ident: $kind:ty,)*) => {
        /// Changes to a branch's settings. What is none stays as it is, and `Some(None)` goes back to its default.
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct BranchUpdate {
            /// Whether delete and reset are refused.
            pub protected: Option<bool>,
            /// On `main`: the database's labels to set. One with no value is removed.
            pub labels: BTreeMap<String, Option<String>>,
            $($(#[$doc])* pub $key: Option<Option<$kind>>,)*
        }

        impl BranchUpdate {
            /// The name of each setting.
            pub const KEYS: &[&str] = &["protected", $(stringify!($key)),*];

            $(
                #[doc = concat!("Sets [`", stringify!($key), "`](Self::", stringify!($key), ").")]
                #[must_use]
                pub fn $key(self, $key: Option<$kind>) -> Self {
                    Self { $key: Some($key), ..self }
                }
            )*

            /// Sets one setting from text, as `dormouse set` does. `none` and `off` go back to the default, but for `access`.
            /// `label.NAME` sets a label, which `none` or no text removes.
            pub fn set(&mut self, key: &str, text: &str) -> Result<()> {
                let text = text.trim();
                if let Some(name) = key.strip_prefix(LABEL) {
                    let value = Some(text).filter(|text| !["", "none"].contains(text));
                    check_label(name, value)?;
                    self.labels.insert(name.to_ascii_lowercase(), value.map(str::to_owned));
                    return Ok(());
                }
                // Someone who writes `access=none` does not mean to lift a block.
                let given = Some(text).filter(|text| key == "access" || !["none", "off", "never", "null"].contains(text));
                let in_key = |error: Error| error.context(key);
                match key {
                    "protected" => self.protected = Some(spelling::boolean(text).map_err(in_key)?),
                    $(stringify!($key) => self.$key = Some(given.map(SettingValue::parse).transpose().map_err(in_key)?),)*
                    _ => return Err(Error::invalid(spelling::unknown("setting of a branch", key, Self::KEYS.iter().copied().chain(["label.NAME"])))),
                }
                Ok(())
            }

            /// Each setting that it changes, spelled as [`set`](Self::set) takes it.
            #[cfg(feature = "client")]
            pub(crate) fn to_fields(&self) -> serde_json::Map<String, serde_json::Value> {
                let mut fields = serde_json::Map::new();
                if let Some(protected) = self.protected {
                    fields.insert("protected".into(), protected.into());
                }
                for (name, value) in &self.labels {
                    fields.insert(format!("{LABEL}{name}"), value.clone().unwrap_or_default().into());
                }
                $(if let Some(value) = &self.$key {
                    let default = if stringify!($key) == "access" { "read-write" } else { "none" };
                    let text = value.as_ref().map_or(default.into(), SettingValue::to_text);
                    fields.insert(stringify!($key).into(), text.into());
                })*
                fields
            }
        }
    };
}

settings! {
    /// What its clients may do. To block it stops it.
    access: Access,
    /// How many bytes its database may grow to. A new branch or a copy takes this and the next three from its source.
    max_size: u64,
    /// How many connections it takes at once. For SQLite each running request and open transaction is one.
    max_connections: u32,
    /// How long one statement may run.
    statement_timeout: Duration,
    /// For how long its history is kept, and the branch itself after a delete. The default is the server's.
    history_retention: Duration,
    /// How long from now until it is removed.
    ttl: Duration,
    /// How long it stays awake with no work and no holds.
    idle_timeout: Duration,
    /// The least and the most for an idle timeout that is chosen from its own gaps between uses.
    adaptive_idle_timeout: (Duration, Duration),
    /// How long a PostgreSQL connection may be idle outside a transaction.
    idle_connection_timeout: Duration,
    /// Keeps it from sleeping, and has it woken within this time if it is found Cold.
    keep_warm_ping: Duration,
    /// On `main`: how many of the database's most recently used branches outlive their idle timeout.
    warm_pool_size: u32,
    /// When it is pre-warmed, as a cron expression in UTC.
    prewarm_schedule: String,
    /// For how long, each time. The default is 10 minutes.
    prewarm_for: Duration,
    /// The smallest profile that the autoscaler may choose. Either bound turns it on.
    min_profile: String,
    /// The largest.
    max_profile: String,
}

impl BranchUpdate {
    /// Sets [`protected`](Self::protected).
    #[must_use]
    pub fn protected(self, protected: bool) -> Self {
        Self { protected: Some(protected), ..self }
    }

    /// Sets one of the [`labels`](Self::labels), or with none removes it.
    #[must_use]
    pub fn label(mut self, name: &str, value: Option<&str>) -> Self {
        self.labels.insert(name.to_ascii_lowercase(), value.map(str::to_owned));
        self
    }

    /// Whether it asks for something that the branch's engine must enforce.
    pub(crate) fn sets_a_limit(&self) -> bool {
        self.access == Some(Some(Access::ReadOnly))
            || self.max_size.flatten().is_some()
            || self.max_connections.flatten().is_some()
            || self.statement_timeout.flatten().is_some()
    }

    /// Whether it may have the branch woken with no client.
    pub(crate) fn keeps_warm(&self) -> bool {
        self.keep_warm_ping.flatten().is_some() || self.prewarm_schedule.is_some()
    }

    /// Refuses a value that is wrong by itself.
    fn check(&self, target: &BranchRef) -> Result<()> {
        let is_zero = |time: Option<Option<Duration>>| time == Some(Some(Duration::ZERO));
        let refusals = [
            (
                is_zero(self.ttl),
                "a ttl of zero would remove the branch at once; give a longer one, or none to keep it",
            ),
            (
                self.max_size == Some(Some(0))
                    || self.max_connections == Some(Some(0))
                    || is_zero(self.statement_timeout),
                "a limit of zero allows nothing; give none to lift it, or set access to read-only or blocked",
            ),
            (
                is_zero(self.idle_connection_timeout),
                "an idle_connection_timeout of zero would close every connection; give none",
            ),
            (
                is_zero(self.prewarm_for),
                "a pre-warm for no time does nothing; give a prewarm_for such as 10m",
            ),
            (
                self.keep_warm_ping.flatten().is_some_and(|ping| ping < MIN_PING),
                "keep_warm_ping is below 1s; give one such as 1m",
            ),
            (
                self.adaptive_idle_timeout.flatten().is_some_and(|(least, most)| least > most),
                "adaptive_idle_timeout has its most first; write the least first, such as 5s..15m",
            ),
            (
                self.warm_pool_size.flatten().is_some() && !target.branch.is_main(),
                "warm_pool_size is for a whole database; set it on its branch main",
            ),
        ];
        if let Some((_, refusal)) = refusals.into_iter().find(|(applies, _)| *applies) {
            return Err(Error::invalid(refusal));
        }
        self.labels.iter().try_for_each(|(name, value)| check_label(name, value.as_deref()))
    }

    /// Checks the values, stores them in `settings`, and checks what they come to together.
    pub(crate) fn apply(
        &self,
        target: &BranchRef,
        settings: &mut Settings,
        profiles: &Profiles,
        now: Timestamp,
    ) -> Result<()> {
        self.check(target)?;
        fn put<T: Clone, U>(
            stored: &mut Option<U>,
            change: &Option<Option<T>>,
            convert: impl FnOnce(T) -> U,
        ) {
            if let Some(value) = change {
                *stored = value.clone().map(convert);
            }
        }
        settings.protected = self.protected.unwrap_or(settings.protected);
        put(&mut settings.expires_at, &self.ttl, |ttl| now.plus(ttl));
        for (name, value) in &self.labels {
            match value {
                Some(value) => settings.labels.insert(name.to_ascii_lowercase(), value.clone()),
                None => settings.labels.remove(&name.to_ascii_lowercase()),
            };
        }
        let tuning = &mut settings.tuning;
        put(&mut tuning.history_retention_ms, &self.history_retention, millis);
        tuning.access = self.access.map_or(tuning.access, Option::unwrap_or_default);
        put(&mut tuning.max_size_bytes, &self.max_size, |bytes| bytes);
        put(&mut tuning.max_connections, &self.max_connections, |count| count);
        put(&mut tuning.statement_timeout_ms, &self.statement_timeout, millis);
        put(&mut tuning.idle_timeout_ms, &self.idle_timeout, millis);
        put(&mut tuning.adaptive_idle_timeout_ms, &self.adaptive_idle_timeout, |(least, most)| {
            (millis(least), millis(most))
        });
        put(&mut tuning.idle_connection_timeout_ms, &self.idle_connection_timeout, millis);
        put(&mut tuning.keep_warm_ping_ms, &self.keep_warm_ping, millis);
        put(&mut tuning.warm_pool_size, &self.warm_pool_size, |size| size);
        put(&mut tuning.prewarm_schedule, &self.prewarm_schedule, |schedule| schedule);
        put(&mut tuning.prewarm_for_ms, &self.prewarm_for, millis);
        put(&mut tuning.min_profile, &self.min_profile, |name| name.to_ascii_lowercase());
        put(&mut tuning.max_profile, &self.max_profile, |name| name.to_ascii_lowercase());
        tuning.next_prewarm(now)?;
        if self.min_profile.is_some() || self.max_profile.is_some() {
            let allowed = profiles.within(tuning)?;
            let present = profiles.of(tuning);
            if !allowed.contains(present) {
                let is_below = profiles.rank(&present.name)? < profiles.rank(&allowed[0].name)?;
                let nearest = if is_below { &allowed[0] } else { &allowed[allowed.len() - 1] };
                tuning.profile = Some(nearest.name.clone());
            }
        }
        Ok(())
    }
}

pub(crate) fn check_label(name: &str, value: Option<&str>) -> Result<()> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
    if !(1..=MAX_LABEL_BYTES).contains(&name.len()) || !name.bytes().all(is_allowed) {
        let message = format!(
            "a label's name has 1 to {MAX_LABEL_BYTES} of a-z, 0-9, _, - and ., as in label.plan=pro"
        );
        return Err(Error::invalid(message));
    }
    let is_plain =
        |value: &str| value == value.trim() && !value.contains(char::is_control) && value != "none";
    if value.is_some_and(|value| !(1..=MAX_LABEL_BYTES).contains(&value.len()) || !is_plain(value)) {
        return Err(Error::invalid(format!(
            "the label {name} must have 1 to {MAX_LABEL_BYTES} bytes on one line, with no space around them, and not be \"none\""
        )));
    }
    Ok(())
}

/// Nothing is rounded down to zero, and the most is what JSON's numbers hold.
fn millis(time: Duration) -> u64 {
    if time.is_zero() { 0 } else { time.as_millis().clamp(1, 1 << 53) as u64 }
}

#[cfg(feature = "client")]
pub(crate) fn format_millis(time: Duration) -> String {
    time.to_text()
}
