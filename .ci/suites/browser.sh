#!/usr/bin/env bash
# The dashboard: its script's lints and types, and its tests in real Chromium.
#   browser.sh          the tests
#   browser.sh --bench  100,000 databases against 100 with the release build, and docs/images/dashboard.png
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

if ! command -v chromium >/dev/null; then
    if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
        fail "chromium is not on the PATH; install it, and run this again"
    fi
    step apt-get update -qq
    DEBIAN_FRONTEND=noninteractive step apt-get install --yes -qq --no-install-recommends chromium fonts-dejavu-core >/dev/null
fi
install_clients
export NODE_PATH=$node/node_modules TMPDIR=$scratch

if [[ ${1:-} == --bench ]]; then
    step cargo build --release
    DORMOUSE_TEST_BINARY=$target/release/dormouse step node tests/browser/bench.js
    exit
fi

step "$NODE_PATH/.bin/eslint" --max-warnings 0 src tests
step "$NODE_PATH/.bin/tsc" --project src/api/dashboard/jsconfig.json
build_binary
step node --test --test-reporter=spec tests/browser/*.test.js
