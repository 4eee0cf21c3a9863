#!/usr/bin/env bash
# tests/models/check.sh [PATTERN]    checks every variant of the models, or the rows that match, and prints a table.
# Needs spin and a C compiler. The rules are in docs/internals/protocol.md, and the method in docs/internals/models.md.
#
# "ok" means that the whole state space was searched and nothing failed. Any other verdict is the
# assertion that failed. The exit status is 1 if a row is not as expected.
set -uo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
pattern=${1:-.} rows=0 status=0
if ! command -v spin >/dev/null; then
    echo "error: spin is not installed; on Debian, run: apt-get install spin" >&2
    exit 2
fi
work=$(mktemp -d) && cd "$work" || exit 2
trap 'rm -rf "$work"' EXIT

row() {
    printf '| %-6s | %-44s | %9s | %4s | %-10s | %s\n' "$@"
}

# run MODEL EXPECTED [SWITCH...]
run() {
    local model=$1 expected=$2 began=$SECONDS optimize=-O0 code verdict note=
    shift 2
    [[ "$model $*" =~ $pattern ]] || return 0
    rows=$((rows + 1))
    [[ $expected == ok ]] && optimize=-O2
    { spin "${@/#/-D}" -a "$here/$model.pml" &&
        "${CC:-cc}" "$optimize" -w -DSAFETY -DNOREDUCE -DMEMLIM=5500 -o pan pan.c &&
        timeout "${LIMIT:-600}" ./pan -E -n -m100000 -w25; } >out 2>&1
    code=$?
    verdict=$(sed -n 's/.*assertion violated \([a-z0-9_]*\).*/\1/p' out | head -1)
    if [[ -z $verdict ]]; then
        verdict=incomplete
        ((code == 0)) && grep -q 'errors: 0' out && ! grep -Eq 'not completed|too small|MEMLIM' out && verdict=ok
    fi
    if [[ ! $verdict =~ ^($expected)$ ]]; then
        note="expected $expected" status=1
        [[ $verdict == incomplete ]] && head -n 5 out >&2
    fi
    row "$model" "${*:--}" "$(awk '/states, stored/ { print $1 }' out)" $((SECONDS - began)) "$verdict" "$note"
}

row model switches states secs verdict ''

# Default bounds: W=3 writers, N=5 positions, K=2 commits each.
run fence ok
run fence ok W=4 N=3 K=1
run fence witness WITNESS=1 N=3 K=1
run fence witness WITNESS=2
for rule in NONCE CLEAR_CLEAN FENCE REREAD SAME_BYTES ONE_AT_A_TIME FENCED_IS_FINAL EPOCH_CHECK \
    RECOVER_FIRST SETTLE CLOSE_FIRST DELETE_FENCE TOMBSTONE PUBLISH_FIRST KEEP_FENCES STAY_UNCLEAN; do
    run fence 'p1|p2' "NO_$rule" SKIP_P3 N=4 K=2
done
# This rule is needed for P3 alone.
run fence p3 NO_STOP_AT_HIGHER N=4 K=1
run fence ok NO_STOP_AT_HIGHER SKIP_P3 N=4 K=1
# The delete of a damaged log may stop a later writer, which loses nothing.
run fence ok UNREAD SKIP_P3 N=4 K=1
run fence p3 UNREAD N=4 K=1
run fence 'p1|p2' UNREAD NO_UNREAD_FENCE SKIP_P3 N=4 K=1
# Large commits.
run fence ok LARGE N=3 K=2
for rule in SETTLE CONFIRM BEFORE_APPEND; do
    run fence 'p1|p2' LARGE "NO_LARGE_$rule" SKIP_P3 N=3 K=2
done
# Ways to be rid of fence entries.
run fence ok NO_KEEP_FENCES GET_AFTER_PUT SKIP_P3 N=4 K=1
run fence ok FREE_IF_ALL_DEAD N=3 K=1
run fence 'p1|p2' FREE_IF_LAST_DEAD SKIP_P3 N=3 K=1

# Default bounds: root, child and grandchild; LOG=2 entries and UPLOADS=2 compactions in the root.
run branch ok
run branch ok T2=1 T3=0 LOG=1 UPLOADS=1
run branch ok T2=1 LOG=0 UPLOADS=0
run branch witness WITNESS=1
run branch witness WITNESS=2
for rule in PINS PIN_FIRST SAME_LAYERS OBJECTS_FIRST RECORD_FIRST MARK \
    ABORT_FIRST CHILD_CHECK GRANDCHILD_CHECK CHILD_FIRST KEEP_TOMBSTONES; do
    run branch safe "NO_$rule"
done
run branch safe NO_REREAD LOG=0 UPLOADS=1
run branch safe NO_FRESH_ID LOG=0 UPLOADS=1
run branch safe NO_SAME_TIMELINE T2=1 LOG=0 UPLOADS=0
run branch fresh NO_SAME_FLOOR
run branch fresh NO_STILL_CLEAN
run branch ok LARGE
run branch fresh LARGE NO_NEW_LAYERS
# The alternative: pins in the parent's own record.
run branch ok PIN_IN_RECORD

# Two resets, and a child or a reader.
run reset ok
run reset ok READER
run reset witness WITNESS=1
run reset witness WITNESS=2
for rule in KEEP_FORMER STILL_KEPT FORMER_PINS HEIR_CHECK; do
    run reset safe "NO_$rule" SKIP_REACHABLE
done
run reset safe READER NO_READER_PIN
run reset reachable NO_WAY_BACK

# Two resets and a create, whose replies are lost.
run once ok
run once witness WITNESS=1
for rule in LOOK_BACK RESET_UNKNOWN CREATE_UNKNOWN; do
    run once once "NO_$rule"
done

# A writer whose lease rides on its host's record.
run host ok
run host ok SKEW RENEWALS=3
run host witness WITNESS=1
run host witness WITNESS=2
for rule in NOTICE_FIRST NEW_NOTICE KEEP_NOTICE ANSWER_BY_CAS; do
    run host aware "NO_$rule"
done
for rule in REVOKE REVOKE_BY_CAS HOST_DEADLINE WAIT_FOR_END; do
    run host exclusive "NO_$rule"
done
run host aware SKEW RENEWALS=3 NO_REVOKED_IS_FINAL
run host freed NO_LIST_ENDED
run host logged NO_FOLD

# A delete that is kept.
run undelete ok
run undelete witness WITNESS=1
for rule in COPY_FIRST UNDELETE_CAS KEEP_LISTED LOOK_AGAIN PENDING_COPY; do
    run undelete safe "NO_$rule"
done
run undelete kept NO_CARRY_LIST
run undelete asked NO_NEW_ID

# Two backups of a branch that is written and collected.
run backup ok
run backup witness WITNESS=1
run backup fresh NO_REREAD
run backup whole NO_OBJECTS_FIRST
run backup whole NO_COLLECT_LAST
run backup writable NO_HIGH_FLOOR

if ((rows == 0)); then
    echo "error: no row matches $pattern; try fence, branch, reset, once, host, undelete or backup" >&2
    exit 2
fi
exit "$status"
