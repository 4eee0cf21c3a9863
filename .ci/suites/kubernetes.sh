#!/usr/bin/env bash
# The Kubernetes launcher and the shipped manifests, against a real API server; see docs/guides/kubernetes.md.
#   kubernetes.sh          the tests
#   kubernetes.sh --bench  200 wakes at once, with the release build
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

install_once "$tools/kubernetes" 1.34 conda_install "$tools/kubernetes" kubernetes-server=1.34 kubernetes-client=1.34 etcd
export DORMOUSE_TEST_KUBERNETES=$tools/kubernetes/bin

if [[ ${1:-} == --bench ]]; then
    step cargo build --release
    DORMOUSE_TEST_POD_BINARY=$target/release/dormouse step cargo test --workspace -- --ignored --nocapture kubernetes_bench
    exit
fi
install_postgres
start_minio
ignored_tests on_kubernetes
