name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  # Weekly, because advisories appear without a commit.
  schedule:
    - cron: "17 5 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

defaults:
  run:
    shell: bash

jobs:
  test:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    container:
      # The tests install Debian 12 packages. 1.95 is the oldest supported compiler.
      image: rust:1.95-bookworm
      # An init reaps the daemons that tests start. The default seccomp profile blocks io_uring.
      options: --init --security-opt seccomp=unconfined
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: rustup component add clippy rustfmt
      - uses: actions/cache@v5
        with:
          path: |
            /usr/local/cargo/registry
            target/debug
            target/release
          key: test-1.95-${{ hashFiles('Cargo.lock', 'Cargo.toml') }}
      - run: .ci/run

  # The wire tests need Debian's packages.
  macos:
    if: github.event_name != 'schedule'
    runs-on: macos-15
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: cargo build --release --locked
      - run: cargo test --release --locked

  # The unit tests that reach `unsafe` code. Left out: the two uring.rs, because valgrind does not see what the
  # kernel writes through a ring, and main.rs and daemon.rs, which only the wire tests run. The pool maps its own
  # pages, so valgrind sees an access outside the pool, but not one that strays from page to page.
  valgrind:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: apt-get update -qq && apt-get install -qq --no-install-recommends valgrind
      - run: >-
          cargo test --release --locked --lib
          --config 'profile.release.package.forecached.strip="none"'
          --config 'target."cfg(unix)".runner="valgrind --quiet --error-exitcode=1"'
          -- memory:: simd:: learn::tests::
          store::compress::tests::any_length store::compress::tests::a_hot_item

  audit:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: cargo install --locked cargo-audit@0.22.1
      - run: cargo audit

  package:
    if: github.ref_type == 'tag'
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    # The binaries run on Debian 12's glibc and later ones.
    container: rust:1.95-bookworm
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - name: Check that the tag is the crate's version
        run: grep -xF "version = \"${GITHUB_REF_NAME#v}\"" <(grep -m1 '^version = ' Cargo.toml)
      - run: cargo build --release --locked
      - run: deploy/package.sh target/release/forecached dist
        env:
          DEB_MAINTAINER: ${{ vars.DEB_MAINTAINER }}
      - name: Install, run and purge the package
        run: |
          dpkg --install dist/*.deb
          forecached --config /etc/forecached.toml --daemon --pidfile /tmp/forecached.pid
          forecached replay kv:requests=10k --server 127.0.0.1:11211
          kill "$(cat /tmp/forecached.pid)"
          dpkg --purge forecached
      - uses: actions/upload-artifact@v6
        with:
          name: dist-${{ matrix.runner }}
          path: dist
          if-no-files-found: error

  release:
    needs: [test, valgrind, audit, package]
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v7
        with:
          pattern: dist-*
          merge-multiple: true
      - name: Merge and verify the checksums
        run: |
          cat ./*.sha256 >SHA256SUMS
          sha256sum --check SHA256SUMS
      - name: Publish
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
          PRERELEASE: ${{ contains(github.ref_name, '-') }}
        run: >-
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes --prerelease="$PRERELEASE"
          ./*.tar.gz ./*.deb SHA256SUMS
