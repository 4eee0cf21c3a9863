//! From settings to the library's builder.

use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;

use dormouse::sqlite::{self, SqliteEngine};
use dormouse::{Controller, ControllerBuilder, GatewayLimits, postgres};

use super::http;
use crate::settings::Settings;

pub fn from_settings(settings: &Settings) -> ControllerBuilder {
    let mut builder = Controller::builder(&settings.store)
        .engine(Arc::new(SqliteEngine::new().with_limits(sqlite_limits(settings))))
        .postgres(postgres_options(settings))
        .default_profile(&settings.default_profile);
    builder = settings.controller.apply_to(builder);
    for profile in settings.profiles.iter().flatten() {
        builder = builder.profile(profile.clone());
    }
    if let Some(folder) = cache_dir(settings) {
        builder = builder.cache_dir(folder);
    }
    with_peer_address(builder, settings)
}

/// Sets where other replicas and gateways reach this host's writers.
fn with_peer_address(builder: ControllerBuilder, settings: &Settings) -> ControllerBuilder {
    match (&settings.advertise_url, settings.peer_listen) {
        (Some(url), Some(address)) => builder.advertise_url(url).peer_listen(address),
        (Some(url), None) => builder.advertise_url(url),
        (None, address) => {
            let listener = if settings.no_gateway { settings.listen } else { settings.sql_listen };
            let mut free_port = http::reachable(listener);
            free_port.set_port(0);
            // The default URL names one interface, and so that alone is bound.
            builder.advertise_url(format!("http://{free_port}")).peer_listen(address.unwrap_or(free_port))
        }
    }
}

fn sqlite_limits(settings: &Settings) -> sqlite::Limits {
    let mut limits = sqlite::Limits::default();
    limits.statement_timeout = settings.statement_timeout;
    limits.lock_wait = settings.lock_wait;
    limits.max_result_bytes = settings.max_result_bytes.0;
    limits.max_import_bytes = settings.max_import_bytes;
    limits
}

fn postgres_options(settings: &Settings) -> postgres::Options {
    let mut options = postgres::Options::default();
    options.bin = settings.postgres_bin.clone().unwrap_or_default();
    options.user.clone_from(&settings.postgres_user);
    options.extensions = settings.postgres_extensions.clone().unwrap_or_default();
    options.settings = settings.postgres_settings.clone().unwrap_or_default();
    options.max_import_bytes = settings.max_import_bytes;
    options
}

pub fn gateway_limits(settings: &Settings) -> GatewayLimits {
    let mut limits = GatewayLimits::default();
    limits.transaction_timeout = settings.transaction_timeout;
    limits.max_request_bytes = settings.max_request_bytes.0;
    limits.max_streams = settings.max_streams;
    limits
}

fn cache_dir(settings: &Settings) -> Option<PathBuf> {
    // What is meant to live only in memory is not left on disk unasked.
    let wants_disk = settings.controller.cache_size > 0 && !settings.store.starts_with("memory:");
    match &settings.cache_dir {
        Some(folder) => Some(folder.clone()),
        None if wants_disk => default_cache_dir(),
        None => None,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_limits_are_the_librarys() {
        let settings = Settings::default();
        assert_eq!(sqlite_limits(&settings), sqlite::Limits::default());
        assert_eq!(gateway_limits(&settings), GatewayLimits::default());
        assert_eq!(settings.max_import_bytes, postgres::Options::default().max_import_bytes);
    }
}
