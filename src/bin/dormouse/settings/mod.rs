//! The settings of `serve`, `gateway` and a worker, from a file, the environment and flags.
//!
//! | module | job |
//! |---|---|
//! | `table` | the settings that only the binary has |
//! | `controller` | those that it shares with the library, from `src/builder/settings/table.rs` |
//! | `setting` | one row of either table |
//! | `values`, `profiles` | parsing values, and showing defaults |
//! | `file` | reading TOML |

mod controller;
mod file;
mod profiles;
mod setting;
mod table;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::{Arg, ArgMatches, Args, Command, FromArgMatches, value_parser};
use dormouse::{Error, Result};
use dormouse_core::spelling;
use dormouse_writer::{Profiles, Timing};
#[cfg(feature = "kubernetes")]
pub use file::read_text;
use setting::{Setting, Tag};
pub use table::{DEFAULT_STORE, Settings};
pub use values::{Launcher, LogFormat};
#[cfg(feature = "bench")]
pub use values::{path, size};

use crate::args::ClientOptions;
use crate::output;

/// An unknown variable that is this much like a setting's is probably a typo. Others are left alone:
/// Kubernetes, for one, sets `DORMOUSE_PORT` for a service of that name.
const LIKELY_TYPO: f64 = 0.8;

/// A setting's value as it was written, and where.
struct Given {
    text: String,
    origin: String,
}

/// What `serve`, or else `gateway`, was given on its command line.
pub struct Flags<const SERVE: bool>(ArgMatches);

impl<const SERVE: bool> Args for Flags<SERVE> {
    fn augment_args(command: Command) -> Command {
        let config = Arg::new("config")
            .long("config")
            .value_name("FILE")
            .value_parser(value_parser!(PathBuf))
            .help("A TOML file of settings, with keys such as idle_timeout");
        // `--token` is common to all commands.
        let flags = Self::settings().filter(|setting| setting.key != "token").map(|setting| {
            let default =
                setting.default.as_ref().map(|text| format!(" [default: {text}]")).unwrap_or_default();
            let flag = Arg::new(setting.key)
                .long(setting.flag())
                .value_name(setting.value_name)
                .allow_negative_numbers(true)
                .help(format!("{}{default}", setting.help));
            if setting.value_name == "BOOL" {
                flag.num_args(0..=1).default_missing_value("true")
            } else {
                flag
            }
        });
        command.arg(config).args(flags)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<const SERVE: bool> FromArgMatches for Flags<SERVE> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0 = matches.clone();
        Ok(())
    }
}

impl<const SERVE: bool> Flags<SERVE> {
    fn settings() -> impl Iterator<Item = &'static Setting> {
        Setting::all().filter(|setting| {
            if SERVE {
                !setting.has(Tag::GatewayOnly)
            } else {
                setting.has(Tag::Gateway) || setting.has(Tag::GatewayOnly)
            }
        })
    }

    /// Reads every source, and checks the result. It opens no port and no store.
    pub fn resolve(&self, common: &ClientOptions) -> Result<Settings> {
        if common.url.is_some() {
            let cure = if SERVE { "`serve` takes --listen" } else { "`gateway` takes --control" };
            return Err(Error::invalid(format!("--url is for commands that call a server; {cure}")));
        }
        let config = self.0.get_one::<PathBuf>("config").cloned();
        let mut given = match config.or(variable("DORMOUSE_CONFIG")?.map(PathBuf::from)) {
            Some(path) => file::read(&path)?,
            None => BTreeMap::new(),
        };
        let mut settings = Settings::default();
        for setting in Self::settings() {
            let flag =
                if setting.key == "token" { common.token.as_ref() } else { self.0.get_one(setting.key) };
            if let Some(text) = flag.cloned() {
                given.insert(setting.key, Given { text, origin: format!("--{}", setting.flag()) });
            } else if let Some(text) = variable(&setting.variable())? {
                given.insert(setting.key, Given { text, origin: setting.variable() });
            }
            if let Some(Given { text, origin }) = given.get(setting.key) {
                (setting.set)(&mut settings, text.trim()).map_err(|error| error.context(origin))?;
                settings.given.insert(setting.key, text.trim().to_owned());
            }
        }
        check_together(&settings, &given)?;
        if !SERVE && settings.control.as_ref().is_none_or(Vec::is_empty) {
            return Err(Error::invalid(
                "a gateway needs a controller to wake branches; give --control http://127.0.0.1:7070, or several with commas",
            ));
        }
        warn_of_typos();
        Ok(settings)
    }
}

impl Settings {
    /// The variables from which a worker gets these settings. One that is none must be removed.
    pub fn for_worker(&self) -> impl Iterator<Item = (String, Option<&str>)> {
        Setting::all().map(|setting| (setting.variable(), self.text_for_worker(setting)))
    }

    /// The variables for a Pod: the settings that were given, and are not about this host.
    #[cfg(feature = "kubernetes")]
    pub fn for_pod(&self) -> BTreeMap<String, String> {
        let wanted = Setting::all().filter(|setting| !setting.has(Tag::HostOnly));
        wanted
            .filter_map(|setting| Some((setting.variable(), self.text_for_worker(setting)?.to_owned())))
            .collect()
    }

    /// A worker never gets the admin token.
    fn text_for_worker(&self, setting: &Setting) -> Option<&str> {
        if setting.key == "token" { None } else { self.given.get(setting.key).map(String::as_str) }
    }

    /// What [`for_worker`](Self::for_worker) set. It reads no file: that may have changed since the server started.
    pub fn of_worker() -> Result<Self> {
        let mut settings = Self::default();
        for setting in Setting::all() {
            if let Some(text) = variable(&setting.variable())? {
                (setting.set)(&mut settings, &text).map_err(|error| error.context(setting.variable()))?;
            }
        }
        Ok(settings)
    }
}

fn check_together(settings: &Settings, given: &BTreeMap<&str, Given>) -> Result<()> {
    let blame = |key: &str, error: Error| error.context(given.get(key).map_or(key, |given| &given.origin));
    let controller = &settings.controller;
    for (key, heartbeat) in [("lease_ttl", None), ("heartbeat_interval", controller.heartbeat_interval)] {
        Timing::new(controller.lease_ttl, heartbeat, controller.drain_deadline)
            .map_err(|error| blame(key, error))?;
    }
    let profiles = settings.profiles.iter().flatten().cloned().fold(Profiles::default(), Profiles::with);
    profiles.get(&settings.default_profile).map_err(|error| blame("default_profile", error))?;
    for (key, address) in [("listen", settings.listen), ("sql_listen", settings.sql_listen)] {
        let is_bound = key == "listen" || !settings.no_gateway;
        if is_bound && settings.token.is_none() && !address.ip().to_canonical().is_loopback() {
            let message = format!(
                "other hosts can reach {address}, so it needs a token; set DORMOUSE_TOKEN, or listen on 127.0.0.1"
            );
            return Err(blame(key, Error::invalid(message)));
        }
    }
    Ok(())
}

/// An empty variable is one that is not set.
pub fn variable(name: &str) -> Result<Option<String>> {
    let text = std::env::var_os(name).unwrap_or_default().into_string();
    let text = text.map_err(|_| Error::invalid(format!("{name} is not UTF-8; set it again")))?;
    Ok(Some(text).filter(|text| !text.trim().is_empty()))
}

fn warn_of_typos() {
    for (name, _) in std::env::vars_os() {
        let Some(given) = name.to_str().and_then(|name| name.strip_prefix("DORMOUSE_")) else { continue };
        if let Some((key, likeness)) = spelling::nearest(given, Setting::keys())
            && likeness >= LIKELY_TYPO
            && key.to_uppercase() != given
        {
            let key = key.to_uppercase();
            output::note(format_args!(
                "warning: DORMOUSE_{given} is not a setting; the nearest is DORMOUSE_{key}"
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_default_in_the_help_can_be_given_as_a_value() {
        let mut settings = Settings::default();
        for setting in Setting::all() {
            if let Some(default) = &setting.default {
                assert_eq!((setting.set)(&mut settings, default), Ok(()), "{}", setting.key);
            }
        }
    }
}
