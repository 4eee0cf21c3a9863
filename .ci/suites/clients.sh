#!/usr/bin/env bash
# Stock clients, ORMs, schemathesis and a terminal, against `dormouse serve` on a folder and on MinIO.
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

tests=tests/clients

[[ -f $DORMOUSE_TEST_DATA/chinook.sqlite.sql ]] ||
    fail "$DORMOUSE_TEST_DATA has no chinook.sqlite.sql; set DORMOUSE_TEST_DATA to a folder that has Chinook's SQLite script under that name"
install_clients
install_postgres

step "$python/bin/ruff" check --no-cache $tests benches .ci
step "$python/bin/ruff" format --no-cache --check $tests benches .ci
step "$python/bin/mypy" --cache-dir "$scratch/mypy" --python-version 3.12

build_binary
start_minio
# Root's PostgreSQL runs as another user.
chmod 711 "$scratch"
export TMPDIR=$scratch
export NODE_PATH=$node/node_modules
step node --test --test-reporter=spec $tests/*.test.js
step "$python/bin/python" -B -m pytest -p no:cacheprovider $tests
