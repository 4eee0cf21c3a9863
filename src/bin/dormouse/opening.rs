//! From settings to the library's builder.

use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;

use dormouse::sqlite::SqliteEngine;
use dormouse::{Controller, ControllerBuilder};

use crate::ports;
use crate::settings::Settings;

fn in_memory(settings: &Settings) -> ControllerBuilder {
    let mut own_port =
        ports::reachable(if settings.no_gateway { settings.listen } else { settings.sql_listen });
    own_port.set_port(0);
    let mut builder = Controller::builder(&settings.store)
        .engine(Arc::new(SqliteEngine::new().with_limits(settings.sqlite.clone())))
        .postgres(settings.postgres.clone())
        .advertise_url(settings.advertise_url.clone().unwrap_or(format!("http://{own_port}")))
        .spare_workers(settings.spare_workers)
        .single_replica(settings.single_replica)
        .reconciler_lease_ttl(settings.reconciler_lease_ttl)
        .orphan_grace(settings.orphan_grace)
        .idle_timeout(settings.idle_timeout)
        .warm_deadline(settings.warm_deadline)
        .drain_deadline(settings.drain_deadline)
        .lease_ttl(settings.lease_ttl)
        .warm_pool_size(settings.warm_pool_size)
        .default_profile(&settings.default_profile)
        .freeze_deadline(settings.freeze_deadline)
        .scale_cooldown(settings.scale_cooldown)
        .scale_down_delay(settings.scale_down_delay)
        .history_retention(settings.history_retention)
        .reconcile_interval(settings.reconcile_interval)
        .cache_size(settings.cache_size)
        .memory_cache_size(settings.memory_cache_size);
    builder = settings.profiles.iter().cloned().fold(builder, ControllerBuilder::profile);
    if let Some(instances) = settings.max_instances {
        builder = builder.max_instances(instances);
    }
    if let Some(interval) = settings.heartbeat_interval {
        builder = builder.heartbeat_interval(interval);
    }
    if let Some(warms) = settings.max_concurrent_warms {
        builder = builder.max_concurrent_warms(warms);
    }
    // The default URL names one interface, and so that alone is bound.
    match settings.peer_listen.or(settings.advertise_url.is_none().then_some(own_port)) {
        Some(address) => builder.peer_listen(address),
        None => builder,
    }
}

pub fn builder(settings: &Settings) -> ControllerBuilder {
    // What is meant to live only in memory is not left on disk unasked.
    let wants_disk = settings.cache_size > 0 && !settings.store.starts_with("memory:");
    match settings.cache_dir.clone().or_else(|| wants_disk.then(default_cache_dir).flatten()) {
        Some(folder) => in_memory(settings).cache_dir(folder),
        None => in_memory(settings),
    }
}

/// None where the user has no cache folder to write to, as in many containers.
fn default_cache_dir() -> Option<PathBuf> {
    let in_home = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let folder =
        named.or_else(|| Some(std::env::home_dir()?.join(in_home))).map(|path| path.join("dormouse"));
    let usable = folder.filter(|folder| {
        // It holds the databases' pages, so it is for this user alone.
        let made = std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
        made.and_then(|()| tempfile::tempfile_in(folder)).is_ok()
    });
    if usable.is_none() {
        tracing::warn!("this user has no cache folder to write to, so only memory is used; set cache_dir");
    }
    usable
}
