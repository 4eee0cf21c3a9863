#!/usr/bin/env bash
# The store and fencing tests against MinIO, and the store tests against Azurite.
set -euo pipefail
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

# The last release that runs on Node 20.
azurite=azurite@3.35.0

# Starts Azurite with one empty container, and exports DORMOUSE_TEST_AZURE and the AZURE_* variables for it.
start_azurite() {
    install_once "$tools/azurite" $azurite npm_install "$tools/azurite" $azurite
    local port
    port=$(free_port)
    AZURE_STORAGE_ACCOUNT_KEY=$(printf dormouse-secret | base64)
    export AZURE_STORAGE_ACCOUNT_NAME=dormouse AZURE_STORAGE_ACCOUNT_KEY AZURE_STORAGE_USE_EMULATOR=true
    export AZURITE_BLOB_STORAGE_URL=http://127.0.0.1:$port DORMOUSE_TEST_AZURE=az://dormouse
    start azurite env AZURITE_ACCOUNTS="$AZURE_STORAGE_ACCOUNT_NAME:$AZURE_STORAGE_ACCOUNT_KEY" \
        "$tools/azurite/node_modules/.bin/azurite-blob" --blobHost 127.0.0.1 --blobPort "$port" \
        --disableTelemetry --inMemoryPersistence --silent
    await azurite create_container dormouse
}

create_container() {
    local account=$AZURE_STORAGE_ACCOUNT_NAME date version=x-ms-version:2021-12-02 signature
    date=x-ms-date:$(LC_ALL=C date -u '+%a, %d %b %Y %T GMT')
    # Shared Key signs the verb, eleven standard headers (none is sent), the x-ms ones and the resource.
    signature=$(printf 'PUT\n\n\n\n\n\n\n\n\n\n\n\n%s\n%s\n%s\nrestype:container' \
        "$date" $version "/$account/$account/$1" |
        openssl dgst -sha256 -hmac "$(base64 -d <<<"$AZURE_STORAGE_ACCOUNT_KEY")" -binary | base64)
    curl -fsS --max-time 10 -X PUT -H "$date" -H $version -H "Authorization: SharedKey $account:$signature" \
        "$AZURITE_BLOB_STORAGE_URL/$account/$1?restype=container"
}

need openssl
start_minio
start_azurite
ignored_tests on_s3
ignored_tests on_azure
