//! Shows that the simulation can fail: breaks each rule of `mutants.txt`, and expects a seed to notice.
//!
//! All the edits go into one scratch copy, each behind a switch, so that one build serves them all.

mod patch;

use std::collections::BTreeMap;
use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use clap::Parser;

/// Breaks each safety rule in a scratch copy, and fails unless the simulation notices.
#[derive(Parser)]
struct Arguments {
    /// Only these mutants.
    names: Vec<String>,
    /// How many seeds each may take. The default is what CI runs.
    #[arg(long, default_value_t = dormouse_simulation::CI_SEEDS)]
    seeds: u64,
    /// How many seeds to run at once [default: one for each CPU]
    #[arg(long)]
    threads: Option<u16>,
    /// Only check that every edit still applies.
    #[arg(long)]
    check: bool,
}

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize()?;
    let mut mutants = patch::parse(&fs::read_to_string(root.join("tests/simulation/mutants.txt"))?)?;
    let edited = patch::apply(&root, &mutants)?;
    if let Some(name) = arguments.names.iter().find(|name| mutants.iter().all(|it| it.name != **name)) {
        return Err(format!("there is no mutant {name:?}; see tests/simulation/mutants.txt").into());
    }
    if arguments.check {
        println!("all {} mutants apply", mutants.len());
        return Ok(());
    }
    let simulation = build(&root, &edited)?;
    if arguments.names.is_empty() {
        if let Some(failure) = first_failure(&simulation, "", arguments)? {
            return Err(format!("with no mutant switched on, {failure}").into());
        }
    } else {
        mutants.retain(|mutant| arguments.names.contains(&mutant.name));
    }

    let mut wrong = Vec::new();
    for patch::Mutant { name, breaks, harmless, .. } in &mutants {
        let failure = first_failure(&simulation, name, arguments)?;
        match &failure {
            Some(failure) => println!("caught    {name}: {failure}"),
            None if harmless.is_empty() => println!("SURVIVED  {name}: {breaks}"),
            None => println!("harmless  {name}: {harmless}"),
        }
        let must_be_caught = harmless.is_empty();
        if failure.is_some() != must_be_caught {
            wrong.push(name.as_str());
        }
    }
    println!("to replay one: {}=NAME {} --replay SEED", patch::SWITCH, simulation.display());
    if !wrong.is_empty() {
        return Err(
            format!("these survived, or were caught though marked harmless: {}", wrong.join(" ")).into()
        );
    }
    Ok(())
}

/// Builds the simulation in `target/mutants`, from a copy of the sources with the edits made.
fn build(root: &Path, edited: &BTreeMap<String, String>) -> Result<PathBuf> {
    let scratch = root.join("target/mutants");
    let listed = Command::new("git")
        .args(["ls-files", "-z", "-co", "--exclude-standard"])
        .current_dir(root)
        .output()?;
    for file in
        String::from_utf8(listed.stdout)?.split_terminator('\0').filter(|file| root.join(file).is_file())
    {
        let content =
            edited.get(file).map_or_else(|| fs::read(root.join(file)), |text| Ok(text.clone().into()))?;
        let copy = scratch.join(file);
        // A file that is left alone is not compiled again.
        if fs::read(&copy).ok().as_ref() != Some(&content) {
            fs::create_dir_all(copy.parent().unwrap_or(&scratch))?;
            fs::write(copy, content)?;
        }
    }
    let built = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
        .args([
            "build",
            "--profile",
            "simulation",
            "-p",
            "dormouse-simulation",
            "--bin",
            "dormouse-simulation",
        ])
        .args(["--target-dir", "target", "--message-format", "short"])
        .current_dir(&scratch)
        .status()?;
    if !built.success() {
        return Err("the mutants do not build; update tests/simulation/mutants.txt to match the code".into());
    }
    Ok(scratch.join("target/simulation/dormouse-simulation"))
}

/// The first seed that fails with this mutant switched on, and why.
fn first_failure(simulation: &Path, mutant: &str, arguments: &Arguments) -> Result<Option<String>> {
    let output = Command::new(simulation)
        .args(["--digests", "--seeds", &arguments.seeds.to_string()])
        .args(arguments.threads.map(|threads| format!("--threads={threads}")))
        .env(patch::SWITCH, mutant)
        .output()?;
    let report = String::from_utf8_lossy(&output.stdout);
    match report.lines().find(|line| line.starts_with("seed ") && line.contains(" FAILED: ")) {
        None if !output.status.success() => {
            Err(format!("the simulation ended with {}", output.status).into())
        }
        failure => Ok(failure.map(|line| line.replace(" FAILED:", ","))),
    }
}
