//! The sizes that a writer can have.

use std::sync::Arc;

use dormouse_core::{Error, Result};

/// A named size. A writer has one for its whole life.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// What users call it.
    pub name: String,
    /// Its memory in bytes. Its work may take half of that, and a launcher may reserve and limit the whole.
    pub memory: u64,
    /// The same for CPU, in thousandths of a core. The autoscaler compares load with it.
    pub cpu_millis: u32,
    /// The bytes of each SQLite connection's page cache. None, here and below, is as the engine has it.
    pub sqlite_cache: Option<u64>,
    /// PostgreSQL's `shared_buffers`, in bytes.
    pub shared_buffers: Option<u64>,
    /// PostgreSQL's `work_mem`, in bytes.
    pub work_mem: Option<u64>,
    /// PostgreSQL's `max_connections`.
    pub max_connections: Option<u32>,
}

impl Profile {
    /// A profile that changes none of an engine's settings.
    pub fn new(name: impl Into<String>, memory: u64, cpu_millis: u32) -> Self {
        Self {
            name: name.into(),
            memory,
            cpu_millis,
            sqlite_cache: None,
            shared_buffers: None,
            work_mem: None,
            max_connections: None,
        }
    }

    /// Its share of the memory budget. In a worker the rest is for the cache, and for what the budget does not count.
    pub(crate) fn memory_share(&self) -> u64 {
        self.memory / 2
    }

    /// Refuses one that no engine could start with.
    fn check(&self) -> Result<()> {
        let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"_-".contains(&byte);
        let fits =
            |bytes: Option<u64>, least| bytes.is_none_or(|bytes| (least..self.memory).contains(&bytes));
        let rules = [
            (
                (1..=63).contains(&self.name.len()) && self.name.bytes().all(is_plain),
                "a name of a-z, 0-9, _ and -",
            ),
            (self.memory > 0, "its memory, such as \"1GiB\""),
            (self.cpu_millis > 0, "its cpus, such as 2"),
            (fits(self.sqlite_cache, 64 << 10), "a sqlite_cache from 64KiB to below its memory"),
            (fits(self.shared_buffers, 1 << 20), "shared_buffers from 1MiB to below its memory"),
            (fits(self.work_mem, 64 << 10), "a work_mem from 64KiB to below its memory"),
            (
                self.max_connections.is_none_or(|most| (10..=100_000).contains(&most)),
                "max_connections from 10 to 100000",
            ),
        ];
        for (is_met, need) in rules {
            if !is_met {
                return Err(Error::invalid(format!("the profile {:?} needs {need}", self.name)));
            }
        }
        Ok(())
    }
}

/// The profiles that a host knows. At first those are `small`, which is the default, `medium` and `large`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profiles {
    /// By CPU, and then by memory.
    all: Arc<Vec<Profile>>,
    default: String,
}

impl Default for Profiles {
    fn default() -> Self {
        let scaled = |name, factor: u64, cpus: u32| Profile {
            sqlite_cache: Some(factor * (16 << 20)),
            shared_buffers: Some(factor * (256 << 20)),
            work_mem: Some(factor * (16 << 20)),
            max_connections: Some(cpus * 100),
            ..Profile::new(name, factor << 30, cpus * 1000)
        };
        let all = vec![Profile::new("small", 512 << 20, 500), scaled("medium", 1, 2), scaled("large", 4, 4)];
        Self { all: all.into(), default: "small".into() }
    }
}

impl Profiles {
    /// Adds a profile, in place of any of the same name.
    #[must_use]
    pub fn with(mut self, profile: Profile) -> Self {
        let all = Arc::make_mut(&mut self.all);
        all.retain(|known| known.name != profile.name);
        all.push(profile);
        all.sort_by_key(|profile| (profile.cpu_millis, profile.memory));
        self
    }

    /// Names the profile of a branch that has not been scaled.
    #[must_use]
    pub fn with_default(self, name: impl Into<String>) -> Self {
        Self { default: name.into(), ..self }
    }

    /// Refuses a default that is not there, and a profile that no engine could start with.
    pub fn check(&self) -> Result<()> {
        self.all.iter().try_for_each(Profile::check)?;
        self.get(&self.default).map(drop).map_err(|error| error.context("default_profile"))
    }

    /// From the smallest to the largest.
    pub fn all(&self) -> &[Profile] {
        &self.all
    }

    /// The profile of this name.
    pub fn get(&self, name: &str) -> Result<&Profile> {
        self.rank(name).map(|rank| &self.all[rank])
    }

    /// A profile's place in [`all`](Profiles::all).
    pub fn rank(&self, name: &str) -> Result<usize> {
        self.all.iter().position(|profile| profile.name == name).ok_or_else(|| {
            let known = self.all.iter().map(|profile| profile.name.as_str()).collect::<Vec<_>>().join(", ");
            Error::invalid(format!(
                "there is no profile {name:?}; use one of {known}, or add it to the settings"
            ))
        })
    }

    /// The one that a branch's settings name. It is the default if they name none, or one that this host lacks.
    pub fn of(&self, tuning: &dormouse_store::Tuning) -> &Profile {
        let named = tuning.profile.as_deref().and_then(|name| self.get(name).ok());
        named.or_else(|| self.get(&self.default).ok()).unwrap_or(&self.all[0])
    }

    /// Those that the autoscaler may choose for a branch, which are all if it has no bounds.
    pub fn within(&self, tuning: &dormouse_store::Tuning) -> Result<&[Profile]> {
        let least = tuning.min_profile.as_deref().map_or(Ok(0), |name| self.rank(name))?;
        let most = tuning.max_profile.as_deref().map_or(Ok(self.all.len() - 1), |name| self.rank(name))?;
        if least > most {
            let least = &self.all[least].name;
            let most = &self.all[most].name;
            return Err(Error::invalid(format!(
                "min_profile {least} is larger than max_profile {most}; swap them"
            )));
        }
        Ok(&self.all[least..=most])
    }
}
