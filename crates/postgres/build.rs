//! Compiles the libraries in `preload`, which the crate includes as bytes.

use std::path::PathBuf;

const GUARD: [&str; 12] = [
    "commits",
    "extensions",
    "files",
    "guard",
    "notify",
    "pages",
    "read_only",
    "roles",
    "secrets",
    "sequences",
    "session",
    "statements",
];

fn main() {
    println!("cargo::rerun-if-changed=preload");
    compile("guard", &GUARD);
    compile("passwd", &["passwd"]);
}

fn compile(library: &str, sources: &[&str]) {
    let output =
        PathBuf::from(std::env::var_os("OUT_DIR").expect("Cargo sets it")).join(format!("{library}.so"));
    let mut compiler = cc::Build::new().opt_level(2).debug(false).pic(true).get_compiler().to_command();
    // With `-z now`, a server that lacks a symbol fails at its start, and not in the middle of a commit.
    compiler.args(["-std=c11", "-D_GNU_SOURCE", "-shared", "-Wl,-z,now", "-o"]).arg(output);
    compiler.args(sources.iter().map(|name| format!("preload/{name}.c"))).arg("-ldl");
    let status = compiler.status().expect("the PostgreSQL engine needs a C compiler");
    assert!(status.success(), "cannot compile the library {library}");
}
