#!/usr/bin/env bash
# The chaos test, with real processes; see docs/internals/chaos-tests.md.
#   chaos.sh                            a short run of the debug build, and proof that a run can fail
#   chaos.sh    --kills N [--seed S]    a run of the release build; --postgres BIN for that engine
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

logs=$target/chaos
disk=()

# Mounts a file system that the test can fill, where this user may.
mount_small_disk() {
    mkdir "$scratch/disk"
    if mount -t tmpfs -o size=256k tmpfs "$scratch/disk" 2>/dev/null; then
        trap 'umount --lazy "$scratch/disk"; clean_up' EXIT
        disk=(--small-disk "$scratch/disk")
    else
        echo "==> cannot mount a tmpfs, so a limit on file size stands in for a full disk"
    fi
}

# chaos NAME OPTION...
chaos() {
    "$binaries/dormouse-chaos" --binary "$binaries/dormouse" --s3 "${AWS_ENDPOINT_URL#http://}" \
        --store "$DORMOUSE_TEST_S3/$1" --folder "$logs/$1" "${disk[@]}" "${@:2}"
}

if (($# == 0)); then
    build_binary
    binaries=$target/debug
else
    step cargo build --release --package dormouse --package dormouse-chaos
    binaries=$target/release
fi
rm -rf "$logs"
start_minio
mount_small_disk

if (($# > 0)); then
    step chaos long "$@"
    exit
fi
step chaos short --kills 16
install_postgres
step chaos postgres --kills 16 --postgres "$DORMOUSE_TEST_POSTGRES"
echo "==> a store that drops writes must fail the test"
if chaos sabotage --sabotage >"$scratch/sabotage.log" 2>&1; then
    fail "the test passed, though the store dropped writes"
fi
grep 'was acknowledged, and is lost' "$scratch/sabotage.log" || fail "$(tail -n 2 "$scratch/sabotage.log")"
