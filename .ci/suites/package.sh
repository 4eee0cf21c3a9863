#!/usr/bin/env bash
# What a release needs, and is quick to check. `.ci/release` has the rest.
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

package_crates --no-verify
conda_tool cargo-deny 0.19.0
step cargo-deny check licenses bans sources

echo "==> with no features, the library has no SQLite, HTTP or Kubernetes"
cargo tree --no-default-features --edges normal --prefix none --format '{p}' >"$scratch/bare"
grep -q '^ractor ' "$scratch/bare"
if grep -E '^(libsqlite3-sys|axum|hyper|kube|k8s-openapi|rustls) ' "$scratch/bare"; then
    fail "put those behind a feature"
fi

need python3
rm -rf "$target/doc/dormouse"
RUSTDOCFLAGS='-D warnings' step cargo doc --no-deps --features test-kit
python3 .ci/surface.py "$target/doc/dormouse" >"$scratch/library.txt"
[[ -z ${UPDATE_SURFACE:-} ]] || cp "$scratch/library.txt" tests/api/
step diff tests/api/library.txt "$scratch/library.txt" ||
    fail "the library's public items have changed; if that is meant, run this with UPDATE_SURFACE=1"
