//! The setting `profiles`: `NAME.KEY=VALUE` items, which a file has as tables.

use std::collections::BTreeMap;

use dormouse::{Error, Profile, Result};
use dormouse_core::spelling;
use dormouse_writer::Profiles;

use super::values::{count, limit, pairs};

const KEYS: [&str; 6] = ["memory", "cpus", "sqlite_cache", "shared_buffers", "work_mem", "max_connections"];

/// The profiles that are named. One that is built in keeps the values that are not given.
pub fn parse(text: &str) -> Result<Vec<Profile>> {
    let built_in = Profiles::default();
    let mut named = BTreeMap::new();
    for (path, value) in pairs(text)? {
        let unnamed =
            || Error::invalid(format!("{path:?} names no profile; write an item such as large.memory=8GiB"));
        let (name, key) = path.split_once('.').ok_or_else(unnamed)?;
        let first = || built_in.get(name).cloned().unwrap_or_else(|_| Profile::new(name, 0, 0));
        set(named.entry(name.to_owned()).or_insert_with(first), key, &value)
            .map_err(|error| error.context(&path))?;
    }
    named.values().cloned().fold(built_in, Profiles::with).check()?;
    Ok(named.into_values().collect())
}

fn set(profile: &mut Profile, key: &str, text: &str) -> Result<()> {
    match key {
        "memory" => profile.memory = limit(text)?,
        "cpus" => {
            let cpus = text.parse::<f64>().ok().filter(|cpus| (0.001..=4096.0).contains(cpus));
            let cpus = cpus.ok_or_else(|| {
                Error::invalid(format!("{text:?} is not a number of cores; write one such as 0.5 or 4"))
            })?;
            profile.cpu_millis = (cpus * 1000.0).round() as u32;
        }
        "sqlite_cache" => profile.sqlite_cache = Some(limit(text)?),
        "shared_buffers" => profile.shared_buffers = Some(limit(text)?),
        "work_mem" => profile.work_mem = Some(limit(text)?),
        "max_connections" => profile.max_connections = Some(count(text)? as u32),
        _ => return Err(Error::invalid(spelling::unknown("key of a profile", key, KEYS))),
    }
    Ok(())
}
