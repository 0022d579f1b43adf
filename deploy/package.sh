#!/usr/bin/env bash
# Packages a built binary as a release archive and a Debian package, with a checksum file for both.
# Run it on the Debian release and architecture that built the binary: the package's dependencies are
# read from this system's libraries. It needs dpkg-dev, and does not need root.
set -euo pipefail
umask 022

if [ $# != 2 ] || [ ! -f "$1" ] || [ ! -x "$1" ]; then
    echo "usage: $0 BINARY OUTPUT_DIRECTORY (BINARY must be an executable file)" >&2
    exit 2
fi
binary=$(realpath "$1")
mkdir -p "$2"
out=$(realpath "$2")
cd "$(dirname "$0")/.."

version=$(sed -n '/^version = /{s/.*"\(.*\)".*/\1/p;q}' Cargo.toml)
if ! "$binary" --version | grep -wF "$version" >/dev/null; then
    echo "$binary is not version $version, which Cargo.toml names" >&2
    exit 1
fi
maintainer=${DEB_MAINTAINER:-forecached maintainers <forecached@example.invalid>}
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# The archive's unit runs /usr/local/bin/forecached.
name=forecached-$version-linux-$(uname -m)
install -D "$binary" "$stage/$name/forecached"
install -m 644 README.md LICENSE config.toml deploy/forecached.service "$stage/$name"
cp -r docs CONTRIBUTING.md "$stage/$name"
tar -C "$stage" --sort=name --owner=0 --group=0 --numeric-owner -czf "$out/$name.tar.gz" "$name"

# dpkg-shlibdeps expects the layout of a source package.
root=$stage/debian/forecached
doc=$root/usr/share/doc/forecached
install -D "$binary" "$root/usr/bin/forecached"
install -D -m 644 config.toml "$root/etc/forecached.toml"
install -D -m 644 -t "$root/lib/systemd/system" deploy/forecached.service
sed -i 's|/usr/local/bin/|/usr/bin/|' "$root/lib/systemd/system/forecached.service"
install -D -m 644 -t "$doc" README.md config.toml
install -m 644 LICENSE "$doc/copyright"
cp -r docs CONTRIBUTING.md "$doc"
size=$(du -sk "$root" | cut -f1)
install -D -t "$root/DEBIAN" deploy/debian/{postinst,prerm,postrm}
echo /etc/forecached.toml >"$root/DEBIAN/conffiles"
(cd "$root" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)

touch "$stage/debian/control"
depends=$(cd "$stage" && dpkg-shlibdeps -O "$root/usr/bin/forecached")
architecture=$(dpkg --print-architecture)
# A tilde sorts a pre-release, such as 1.0.0-rc.1, before its release.
cat >"$root/DEBIAN/control" <<END
Package: forecached
Version: ${version/-/\~}
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $size
Depends: ${depends#shlibs:Depends=}
Section: web
Priority: optional
Description: memcached-compatible cache server with learned eviction
 forecached speaks memcached's text, meta and binary protocols and accepts its
 flags. A background thread trains the eviction model from sampled traffic.
END
deb=forecached_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$out/$deb"

cd "$out"
sha256sum "$name.tar.gz" "$deb" | tee "$name.sha256"
