#!/usr/bin/env bash
# The deterministic simulation: its seeds, and that a seed gives the same run in any process, on any thread.
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

step cargo build --profile simulation -p dormouse-simulation --bin dormouse-simulation
simulation=$target/simulation/dormouse-simulation

step "$simulation"

"$simulation" --digests --seeds 200 --threads 1 >"$scratch/alone"
"$simulation" --digests --seeds 200 --threads 4 >"$scratch/together"
step diff "$scratch/alone" "$scratch/together"
