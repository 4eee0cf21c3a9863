//! The sizes of a host's budgets for memory and temporary space.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

use dormouse_core::format_size;
use dormouse_store::{Config as StoreConfig, Options as StoreOptions};
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

use super::settings::Settings;
use crate::{Error, Result};

/// With less, one large commit could not be uploaded.
const MIN_MEMORY_BYTES: u64 = 128 << 20;

pub(super) fn check(settings: &Settings) -> Result<()> {
    if settings.memory_budget.is_some_and(|bytes| bytes < MIN_MEMORY_BYTES) {
        let least = format_size(MIN_MEMORY_BYTES);
        return Err(Error::invalid(format!("memory_budget is too small to work in; use at least {least}")));
    }
    if settings.memory_budget.is_some_and(|bytes| cache_bytes(settings, bytes) > bytes / 4 * 3) {
        return Err(Error::invalid(
            "memory_cache_size is over three quarters of memory_budget, which includes it; lower the one or raise the other",
        ));
    }
    if settings.temp_budget == Some(0) {
        return Err(Error::invalid("temp_budget is zero; set it above that, such as 10GB"));
    }
    Ok(())
}

/// Gives the cache its part of the memory budget, and tenants' work the rest.
pub(super) fn apply(settings: &Settings, config: &mut StoreConfig) {
    let memory = settings.memory_budget.unwrap_or_else(default_memory);
    let cache = cache_bytes(settings, memory);
    config.options.memory_cache_size = cache;
    let temp_space = settings.temp_budget.unwrap_or_else(default_temp_space);
    // A cache that was chosen to be larger than the default budget allows comes on top of it.
    config.env = config.env.clone().with_budgets(memory.saturating_sub(cache).max(memory / 4), temp_space);
}

/// Has a server and its workers, which all name one `store`, keep within one budget for their temporary folder.
pub(super) fn share_temp_space(config: &StoreConfig, store: impl Hash) {
    let mut hasher = DefaultHasher::new();
    store.hash(&mut hasher);
    config.env.temp_space().share_with_siblings(std::env::temp_dir(), &format!("{:x}", hasher.finish()));
}

/// The default cache shrinks with the budget.
fn cache_bytes(settings: &Settings, budget: u64) -> u64 {
    let chosen = settings.memory_cache_size;
    if chosen == StoreOptions::default().memory_cache_size { chosen.min(budget / 4) } else { chosen }
}

/// The budget of a process that is killed if it takes more than `limit`.
pub(super) fn within(limit: u64) -> u64 {
    (limit / 4 * 3).max(MIN_MEMORY_BYTES)
}

/// A cgroup is mostly this process's own, and a machine is shared.
fn default_memory() -> u64 {
    static BYTES: LazyLock<Option<u64>> = LazyLock::new(|| {
        let mut system = System::new().ok()?;
        system.refresh_memory();
        let pid = sysinfo::get_current_pid().ok()?;
        system.refresh_processes_specifics(
            ProcessesToUpdate::Some(&[pid]),
            false,
            ProcessRefreshKind::nothing().without_tasks(),
        );
        let cgroup = system.process(pid).and_then(|process| process.cgroup_limits());
        let of_machine = (system.total_memory() / 2).max(MIN_MEMORY_BYTES);
        Some(cgroup.map_or(of_machine, |cgroup| within(cgroup.total_memory).min(of_machine)))
    });
    BYTES.unwrap_or(1 << 30)
}

/// The store or the disk cache may be on the same disk. A folder that is not there fails when it is used.
fn default_temp_space() -> u64 {
    rustix::fs::statvfs(std::env::temp_dir()).map_or(1 << 30, |disk| disk.f_bavail * disk.f_frsize / 2)
}
