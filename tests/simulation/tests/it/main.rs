//! A few seeds of the simulation. `.ci/run simulation` runs many more.

use std::process::Command;

use dormouse_simulation::{replay, replay_command, run};

#[test]
fn the_first_seeds_pass_every_check() {
    for seed in 0..24 {
        assert_eq!(run(seed).failure, None, "to replay it: {}", replay_command(seed));
    }
}

#[test]
fn a_seed_gives_the_same_trace_each_time() {
    for seed in 100..103 {
        let first = replay(seed);
        let second = replay(seed);
        let lines = |trace: &str| trace.lines().count();
        assert!(lines(&first.trace) > 100, "seed {seed} did next to nothing");
        assert_eq!((first.digest, lines(&first.trace)), (second.digest, lines(&second.trace)), "seed {seed}");
        assert_eq!(run(seed).digest, first.digest, "keeping the trace changed seed {seed}");
        assert_ne!(run(seed + 1000).digest, first.digest);
    }
}

#[test]
fn every_mutant_still_applies() {
    let output = Command::new(env!("CARGO_BIN_EXE_mutants")).arg("--check").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
