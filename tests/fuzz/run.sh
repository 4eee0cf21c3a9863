#!/usr/bin/env bash
# tests/fuzz/run.sh [SECONDS [TARGET...]]    fuzzes each target, or those named, for 60 s or for SECONDS.
# Needs cargo-fuzz, a nightly toolchain and a C++ compiler. See docs/internals/fuzzing.md.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

seconds=${1:-60}
targets=("${@:2}")
if ((${#targets[@]} == 0)); then
    mapfile -t targets < <(basename --suffix .rs targets/*.rs)
fi
# The same versions as the product has.
[[ -e Cargo.lock ]] || cp ../../Cargo.lock .

status=0
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target"
    sample=../../crates/gateway/src/fuzzing/$target.json
    if [[ -e $sample ]]; then
        cp "$sample" "corpus/$target"
        lengths=(-max_len=4096)
    else
        # An edit takes a few bytes. Left to itself, a slow target would stay at one edit for minutes.
        lengths=(-max_len=48 -len_control=0)
    fi
    # These parsers have no unsafe code, so a sanitizer would only slow them. Overflow checks are on.
    cargo +nightly fuzz run --sanitizer none --codegen-units 16 "$target" -- \
        -max_total_time="$seconds" "${lengths[@]}" -timeout=10 -print_final_stats=1 || status=1
done
exit "$status"
