#!/usr/bin/env bash
# Dormouse, Graft, SlateDB and Litestream's VFS on one MinIO, behind a proxy that delays each request.
# It installs them under target/tools. docs/reference/performance.md has the method.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

here=benches/peers
peers=$tools/peers
sysroot=$peers/x86_64-conda-linux-gnu/sysroot

install_peers() {
    need micromamba
    micromamba create --quiet --yes --prefix "$peers" --channel conda-forge \
        python=3.12 pip litestream=0.5.10 sysroot_linux-64=2.39
    "$peers/bin/python" -m pip install --quiet --root-user-action=ignore -r $here/requirements.txt
}

install_once "$peers" "$(cksum <$here/requirements.txt)" install_peers
step cargo build --release
start_minio

direct=$AWS_ENDPOINT_URL
port=$(free_port)
start proxy "$peers/bin/python" -B $here/proxy.py "$port" "${direct##*:}" "${DELAY_MS:-20}"
await proxy curl -fsS "http://127.0.0.1:$port/minio/health/live"

# Graft's package needs glibc 2.39, so the samples run under conda-forge's.
export PEERS_PYTHON="$sysroot/lib64/ld-linux-x86-64.so.2 --library-path $sysroot/lib64:$peers/lib $peers/bin/python"
export PATH=$target/release:$peers/bin:$PATH TMPDIR=$scratch AWS_EC2_METADATA_DISABLED=true
python -B $here/compare.py "$direct" "http://127.0.0.1:$port" "$@"
