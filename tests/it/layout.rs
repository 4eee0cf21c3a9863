//! The direction of the workspace's dependencies.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use serde_json::Value;

/// Each crate of the workspace and what it depends on directly, for its tests too.
fn dependencies() -> BTreeMap<String, Vec<String>> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["metadata", "--format-version=1", "--no-deps", "--offline"])
        .current_dir(env!("CARGO_MANIFEST_DIR"));
    let metadata: Value = serde_json::from_slice(&cargo.output().unwrap().stdout).unwrap();
    let name = |item: &Value| item["name"].as_str().unwrap().to_owned();
    let packages = metadata["packages"].as_array().unwrap().iter();
    packages
        .map(|package| {
            (name(package), package["dependencies"].as_array().unwrap().iter().map(name).collect())
        })
        .collect()
}

#[test]
fn no_crate_of_the_data_plane_reaches_the_control_plane() {
    let dependencies = dependencies();
    let reaches_control = |start: &str| {
        let mut reached = BTreeSet::new();
        let mut next = dependencies[start].clone();
        while let Some(name) = next.pop() {
            if reached.insert(name.clone()) {
                next.extend(dependencies.get(&name).into_iter().flatten().cloned());
            }
        }
        reached.contains("dormouse-control")
    };
    assert!(reaches_control("dormouse"));
    for data_plane in [
        "core",
        "store",
        "writer",
        "files",
        "sqlite",
        "postgres",
        "gateway",
        "link",
        "delayed-store",
        "testkit",
    ] {
        assert!(
            !reaches_control(&format!("dormouse-{data_plane}")),
            "dormouse-{data_plane} depends on the control plane"
        );
    }
}
