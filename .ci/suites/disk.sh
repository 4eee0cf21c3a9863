#!/usr/bin/env bash
# A store on a disk that really fills up. It mounts a small tmpfs, so it needs root.
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

export DORMOUSE_TEST_SMALL_DISK=$scratch/disk
mkdir "$DORMOUSE_TEST_SMALL_DISK"
mount -t tmpfs -o size=2m tmpfs "$DORMOUSE_TEST_SMALL_DISK" || fail "cannot mount a tmpfs; run this suite as root"
trap 'umount --lazy "$DORMOUSE_TEST_SMALL_DISK"; clean_up' EXIT
ignored_tests on_a_small_disk
