#!/usr/bin/env bash
# A host's other crates choose the one SQLite that a program links. They must resolve beside Dormouse, and the engine must
# work with the oldest rusqlite that it accepts. Cargo.lock has the newest, so every other test runs on that.
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

host=$scratch/host
step cargo new --quiet --vcs none "$host"
step cargo add --quiet --manifest-path "$host/Cargo.toml" --path . --no-default-features --features sqlite
cp "$host/Cargo.toml" "$scratch/alone.toml"
for crate in "sqlx --features postgres" "sqlx --features sqlite" "diesel --features sqlite" rusqlite_migration; do
    cp "$scratch/alone.toml" "$host/Cargo.toml"
    rm -f "$host/Cargo.lock"
    # shellcheck disable=SC2086 # It has the crate's flags too.
    step cargo add --quiet --manifest-path "$host/Cargo.toml" $crate
    step cargo generate-lockfile --quiet --manifest-path "$host/Cargo.toml"
done

read -r oldest too_new < <(sed -n 's/^rusqlite = { version = ">=\([0-9.]*\), <\([0-9.]*\)".*/\1 \2/p' Cargo.toml)
newest=0.$((${too_new#0.} - 1))
[[ $(cargo pkgid rusqlite) == *@$newest.* ]] || fail "Cargo.lock must have rusqlite $newest, the newest that is accepted"

# A copy, so that Cargo.lock is left as it is.
mkdir "$scratch/copy"
git ls-files -z --cached --others --exclude-standard | tar --null --files-from=- --ignore-failed-read -cf - | tar -xf - -C "$scratch/copy"
cd "$scratch/copy"
step cargo update --quiet rusqlite --precise "$oldest.0"
step cargo test --target-dir "$target" -p dormouse-sqlite --tests
