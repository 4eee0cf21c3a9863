#!/usr/bin/env bash
# The stock libSQL clients for JavaScript and Python, against `dormouse serve` on a folder and on MinIO.
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

tests=tests/clients
node=$tools/node-clients
python=$tools/python-clients

install_node_clients() {
    mkdir "$node"
    cp $tests/package.json $tests/package-lock.json "$node"
    npm_install "$node"
}

install_python_clients() {
    python3 -m venv "$python"
    "$python/bin/pip" install --quiet --disable-pip-version-check -r $tests/requirements.txt
}

[[ -f $DORMOUSE_TEST_DATA/chinook.sqlite.sql ]] ||
    fail "$DORMOUSE_TEST_DATA has no chinook.sqlite.sql; set DORMOUSE_TEST_DATA to a folder that has Chinook's SQLite script under that name"
need node
need python3
install_once "$node" "$(cat $tests/package*.json | cksum)" install_node_clients
install_once "$python" "$(python3 -V) $(cksum <$tests/requirements.txt)" install_python_clients

step "$python/bin/ruff" check --no-cache $tests benches
step "$python/bin/ruff" format --no-cache --check $tests benches
step "$python/bin/mypy" --cache-dir "$scratch/mypy" --python-version 3.12

build_binary
start_minio
export TMPDIR=$scratch
NODE_PATH=$node/node_modules step node --test --test-reporter=spec $tests/*.test.js
step "$python/bin/python" -B -m pytest -p no:cacheprovider $tests
