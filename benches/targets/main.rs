//! Dormouse's speed and memory targets, each beside its baseline in the same run.
//!
//! `cargo bench --bench targets [wake|commit|history|size]` prints a table, and exits 1 if one is missed.
//! `docs/performance.md` has the method.

mod commits;
mod rig;
mod size;
mod wakes;

use std::process::ExitCode;

use rig::Table;

fn main() -> ExitCode {
    let runtime = tokio::runtime::Runtime::new().expect("a runtime starts");
    if let Some(folder) = std::env::var_os(size::IMPORT_IN) {
        runtime.block_on(size::import_alone(folder.as_ref()));
        return ExitCode::SUCCESS;
    }
    let only: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let wanted = |part: &str| only.is_empty() || only.iter().any(|name| name == part);
    // On a worker, as a host's own code would be.
    let parts = ["wake", "commit", "history", "size"].map(wanted);
    let run = runtime.spawn(async move {
        let mut table = Table::new().await;
        if parts[0] {
            wakes::small(&mut table).await;
        }
        if parts[1] {
            commits::run(&mut table).await;
        }
        if parts[2] {
            wakes::after_history(&mut table).await;
        }
        if parts[3] {
            size::run(&mut table).await;
        }
        table.exit_code()
    });
    runtime.block_on(run).expect("the bench does not panic")
}
