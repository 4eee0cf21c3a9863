# shellcheck shell=bash
# What .ci/run and the suites share. Source it from the root of the repository.
# Whatever `start` starts is stopped, and $scratch is removed, when the script that sourced this ends.

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
tools=$target/tools
scratch=$(mktemp -d)
node=$tools/node-clients
python=$tools/python-clients
started=()
postgres_place=$tools
# Root's servers run as another user, who may not be able to reach the checkout.
((EUID != 0)) || postgres_place=/opt/dormouse-tests
DORMOUSE_TEST_DATA=$(realpath -m "${DORMOUSE_TEST_DATA:-../shared/data}")
export DORMOUSE_TEST_DATA

# No test may find the caller's cloud account, or reach loopback through a proxy.
unset "${!AWS_@}" "${!AZURE_@}" "${!GOOGLE_@}"
export no_proxy="127.0.0.1,localhost${no_proxy:+,$no_proxy}"
export NO_PROXY=$no_proxy

clean_up() {
    local pid
    for pid in "${started[@]}"; do
        kill -KILL "$pid" 2>/dev/null || true
        wait "$pid" 2>/dev/null || true
    done
    rm -rf "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

fail() {
    echo "error: $*" >&2
    exit 1
}

step() {
    echo "==> $*"
    "$@"
}

cargo() {
    command "${CARGO:-cargo}" "$@"
}

need() {
    command -v "$1" >/dev/null || fail "$1 is not installed; install it, and run this again"
}

# install_once DIR STAMP COMMAND...: fills DIR with COMMAND, unless that was already done for this STAMP.
install_once() {
    local dir=$1 stamp=$2
    shift 2
    [[ -f $dir/.stamp && $(<"$dir/.stamp") == "$dir $stamp" ]] && return
    echo "==> installing $dir"
    rm -rf "$dir"
    mkdir -p "$tools"
    "$@"
    echo "$dir $stamp" >"$dir/.stamp"
}

# conda_tool PACKAGE VERSION: puts a program from conda-forge on the PATH.
conda_tool() {
    install_once "$tools/$1" "$2" conda_install "$tools/$1" "$1=$2"
    PATH=$tools/$1/bin:$PATH
}

conda_install() {
    need micromamba
    micromamba create --quiet --yes --prefix "$1" --channel conda-forge "${@:2}"
}

# npm_install DIR ARGUMENT...
npm_install() {
    need npm
    mkdir -p "$1"
    npm install --prefix "$1" --no-audit --no-fund --ignore-scripts --loglevel=error "${@:2}"
}

# Installs the packages that tests/clients lists, in $node and $python.
install_clients() {
    need node
    need python3
    install_once "$node" "$(cat tests/clients/package*.json | cksum)" install_node_clients
    install_once "$python" "$(python3 -V) $(cksum <tests/clients/requirements.txt)" install_python_clients
}

install_node_clients() {
    mkdir "$node"
    cp tests/clients/package.json tests/clients/package-lock.json "$node"
    npm_install "$node"
}

install_python_clients() {
    python3 -m venv "$python"
    "$python/bin/pip" install --quiet --disable-pip-version-check -r tests/clients/requirements.txt
}

# Installs the newest and the oldest PostgreSQL that are supported, and exports their bin folders.
install_postgres() {
    install_conda_postgres newest postgresql=18 pgvector
    # conda-forge builds 15 without ICU.
    local oldest=/usr/lib/postgresql/15/bin
    if [[ ! -x $oldest/postgres ]]; then
        need apt-get
        step apt-get update --quiet
        step apt-get install --quiet --yes --no-install-recommends postgresql-15
    fi
    export DORMOUSE_TEST_POSTGRES=$postgres_place/postgres-newest/bin DORMOUSE_TEST_OLD_POSTGRES=$oldest
}

# Installs the version that the image ships, built with two releases of ICU, and exports their bin folders.
install_image_postgres() {
    local major
    major=$(sed -n 's/^ARG POSTGRES=postgresql-//p' Dockerfile)
    install_conda_postgres image "postgresql=$major" icu=78 pgvector
    install_conda_postgres other-icu "postgresql=$major" icu=75
    export DORMOUSE_TEST_IMAGE_POSTGRES=$postgres_place/postgres-image/bin
    export DORMOUSE_TEST_OTHER_ICU_POSTGRES=$postgres_place/postgres-other-icu/bin
}

# install_conda_postgres NAME PACKAGE...
install_conda_postgres() {
    install_once "$postgres_place/postgres-$1" "${*:2}" conda_install "$postgres_place/postgres-$1" "${@:2}"
}

free_port() {
    need python3
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

# start NAME COMMAND...: runs a service in the background.
start() {
    "${@:2}" </dev/null >"$scratch/$1.log" 2>&1 &
    started+=("$!")
}

# finish NAME: waits for the end of what was last started, shows its output, and fails if it did.
finish() {
    local status=0
    wait "${started[-1]}" || status=$?
    unset 'started[-1]'
    cat "$scratch/$1.log"
    return $status
}

# await NAME COMMAND...: repeats COMMAND until it succeeds, for as long as the last service started lives.
await() {
    local deadline=$((SECONDS + 60))
    until "${@:2}" >"$scratch/await.log" 2>&1; do
        if ((SECONDS > deadline)) || ! kill -0 "${started[-1]}" 2>/dev/null; then
            tail -n 20 "$scratch/$1.log" "$scratch/await.log" >&2
            fail "$1 did not start"
        fi
        sleep 0.2
    done
}

# Starts MinIO with one empty bucket, and exports DORMOUSE_TEST_S3 and the AWS_* variables for it.
start_minio() {
    need curl
    conda_tool minio-server 2025.01.20.14.49.07
    local address
    address=127.0.0.1:$(free_port)
    export AWS_ENDPOINT_URL=http://$address AWS_ALLOW_HTTP=true AWS_REGION=us-east-1
    export AWS_ACCESS_KEY_ID=dormouse AWS_SECRET_ACCESS_KEY=dormouse-secret DORMOUSE_TEST_S3=s3://dormouse
    start minio env MINIO_ROOT_USER=$AWS_ACCESS_KEY_ID MINIO_ROOT_PASSWORD=$AWS_SECRET_ACCESS_KEY \
        MINIO_UPDATE=off MINIO_BROWSER=off MINIO_CALLHOME_ENABLE=off \
        minio server --quiet --address "$address" --certs-dir "$scratch/minio-certs" "$scratch/minio"
    await minio curl -fsS --max-time 10 -X PUT --aws-sigv4 "aws:amz:$AWS_REGION:s3" \
        -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \
        "$AWS_ENDPOINT_URL/dormouse"
}

# ignored_tests FILTER...: runs the ignored Rust tests whose names have a FILTER, and fails if there is none.
ignored_tests() {
    step cargo test --workspace --tests -- --ignored "$@" | tee "$scratch/tests.log"
    grep -Eq '^test result: ok\. [1-9]' "$scratch/tests.log" || fail "no test has \"$1\" in its name"
}

# Builds the binary, and exports its path as DORMOUSE_TEST_BINARY.
build_binary() {
    # With --tests the features are those of `cargo test --workspace`, so nothing is built twice.
    step cargo build --workspace --bins --tests
    export DORMOUSE_TEST_BINARY=$target/debug/dormouse
}

# package_crates OPTION...: packages every crate that is published, into $target/package.
package_crates() {
    step cargo package --workspace --exclude dormouse-testkit --exclude dormouse-simulation --exclude dormouse-chaos \
        --allow-dirty --quiet "$@"
}
