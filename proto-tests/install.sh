# Sourced from the project's root: installs the tests' clients and peers, and puts them on PATH.
# Servers are unpacked under target/, because installing them would start them as services.

tools=$PWD/target/test-tools
installed=(btrfs-progs chromium e2fsprogs fonts-dejavu-core libmemcached-tools libevent-2.1-7 libsasl2-2 libyaml-0-2
    openssl perl php-cli php-memcached python3-venv ruby ruby-connection-pool ruby-dalli ruby-rack systemd xfsprogs)
unpacked=(libfaketime memcached nutcracker prometheus)

as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

wanted="${installed[*]} ${unpacked[*]} $(cat proto-tests/requirements.txt)"
if [ "$(cat "$tools/contents" 2>/dev/null)" != "$wanted" ] || ! command -v memccapable >/dev/null; then
    if ! command -v apt-get >/dev/null; then
        echo "The wire tests need Debian's packages. \`cargo test --release\` runs the rest." >&2
        exit 1
    fi
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${installed[@]}"
    rm -rf "$tools"
    mkdir -p "$tools"
    (cd "$tools" && apt-get download -qq "${unpacked[@]}" && for deb in *.deb; do dpkg -x "$deb" .; done)
    python3 -m venv "$tools/python"
    "$tools/python/bin/pip" install -q --disable-pip-version-check -r proto-tests/requirements.txt
    echo "$wanted" >"$tools/contents"
fi
export PATH=$tools/python/bin:$tools/usr/bin:$tools/usr/sbin:$tools/usr/share/memcached/scripts:$PATH
