#!/usr/bin/env bash
# The PostgreSQL engine, with three real major versions, their own programs, psycopg and node-postgres.
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

[[ -f $DORMOUSE_TEST_DATA/pagila-schema.sql ]] ||
    fail "$DORMOUSE_TEST_DATA has no pagila-schema.sql; set DORMOUSE_TEST_DATA to a folder that has Pagila's two files"
install_postgres
install_image_postgres
install_clients
start_minio
export DORMOUSE_TEST_PYTHON=$python/bin/python NODE_PATH=$node/node_modules
ignored_tests on_postgres

# Again on the version that the image ships, for all that depends on a server's insides.
for part in access:: durability:: fill::a_wake handoffs::an_idle moving::a_cluster roles:: sleep:: tenants:: unlogged::; do
    parts+=("postgres::$part")
done
DORMOUSE_TEST_POSTGRES=$DORMOUSE_TEST_IMAGE_POSTGRES ignored_tests "${parts[@]}"
