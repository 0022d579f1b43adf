#!/usr/bin/env bash
# Installs what the tests need, builds forecached, and runs every test. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")"
source proto-tests/install.sh

cargo build --release --locked
# The release profile shares its dependencies with the build above. Our own code gets every check.
cargo test --release --locked \
    --config profile.release.package.forecached.debug-assertions=true \
    --config profile.release.package.forecached.overflow-checks=true
pytest "$@"
