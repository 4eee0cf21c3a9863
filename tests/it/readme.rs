//! The README's tour, run as it is written.

use std::path::Path;

use tokio::process::Command;

use crate::server::{CommandOutput, Setup};

#[tokio::test]
async fn the_tour_prints_what_the_readme_shows() {
    let tour =
        include_str!("../../README.md").split("```console\n").nth(1).unwrap().split("```").next().unwrap();
    // `.ci/release` names one that it has installed.
    let binary = std::env::var("DORMOUSE_TEST_TOUR_BINARY").unwrap_or(env!("CARGO_BIN_EXE_dormouse").into());
    let server = Setup::new().running(&binary).start().await;
    let steps: Vec<_> =
        tour.split("$ dormouse ").skip(1).map(|step| step.split_once('\n').unwrap()).collect();
    assert!(steps.len() > 5);
    for (arguments, shown) in steps {
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-c", &format!("./dormouse {arguments}")])
            .env_clear()
            .env("DORMOUSE_URL", &server.control_url);
        shell.current_dir(Path::new(&binary).parent().unwrap());
        let printed = CommandOutput::of(&mut shell, b"").await.ok();
        assert_eq!(
            printed.replace(server.sql_url.trim_end_matches('/'), "http://127.0.0.1:7071"),
            shown,
            "{arguments}"
        );
    }
}
