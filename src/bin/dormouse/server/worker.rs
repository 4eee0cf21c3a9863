//! `dormouse worker`: one branch's writer, started by `serve --launcher process` or `kubernetes`.

use dormouse::{Error, ErrorCode, Result, WorkerCommand};

use super::{builder, process};
use crate::Failure;
use crate::settings::Settings;
use crate::signals::Signals;

/// A host runs many workers, so each has few threads. SQL runs on others.
pub const THREADS: usize = 1;

/// This program, with `settings` in its environment, where other users cannot read them.
pub fn command(settings: &Settings) -> Result<WorkerCommand> {
    let program = std::env::current_exe().map_err(|cause| {
        let message =
            format!("cannot find this program, to start it as a worker: {cause}; use --launcher in-process");
        Error::new(ErrorCode::Unavailable, message)
    })?;
    let mut command = WorkerCommand::new(program).arg("worker");
    for (name, value) in settings.for_worker() {
        command = match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    Ok(command)
}

/// Pods that run this program, with those of `settings` that are not about this host.
#[cfg(feature = "kubernetes")]
pub fn pods(settings: &Settings) -> Result<dormouse::kubernetes::Options> {
    use dormouse::kubernetes::Options;
    use dormouse_kubernetes::SCRATCH;

    let is_bucket =
        ["s3:", "r2:", "gs:", "az:"].iter().any(|scheme| settings.store.to_lowercase().starts_with(scheme));
    if settings.pod_template.is_none() && !is_bucket {
        let store = &settings.store;
        return Err(Error::invalid(format!(
            "Pods cannot reach {store}; give --store a bucket, or mount it with a pod_template"
        )));
    }
    let read = |path: &std::path::PathBuf| {
        crate::settings::read_text(path)
            .map_err(|error| error.context(format_args!("cannot read {}", path.display())))
    };
    let mut options = Options::default();
    options.template = settings.pod_template.as_ref().map(read).transpose()?;
    options.image.clone_from(&settings.pod_image);
    options.secret.clone_from(&settings.pod_secret);
    options.namespace.clone_from(&settings.pod_namespace);
    options.variables = settings.for_pod();
    options.variables.insert("DORMOUSE_CACHE_DIR".into(), format!("{SCRATCH}/cache"));
    if let Ok(filter) = std::env::var("DORMOUSE_LOG") {
        options.variables.insert("DORMOUSE_LOG".into(), filter);
    }
    Ok(options)
}

pub async fn run() -> Result<(), Failure> {
    let mut signals = Signals::new()?;
    let settings = Settings::of_worker().map_err(Failure::WrongCall)?;
    process::prepare(&settings)?;
    builder::from_settings(&settings).run_worker(signals.next()).await.map_err(Failure::of_store)
}
