#!/bin/bash
# Installs the applications that Debian packages. django-wiki is installed when its site is built.
set -euo pipefail

packages=(mediawiki php-cli php-memcached php-sqlite3 python3-venv redmine redmine-sqlite ruby-dalli ruby-webrick zstd)

if [ "$(id -u)" != 0 ]; then exec sudo "$0"; fi

# MediaWiki depends on a web server, which Debian would start. This is its way to say no.
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    trap 'rm $policy' EXIT
    printf '#!/bin/sh\nexit 101\n' >$policy
    chmod +x $policy
fi
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${packages[@]}"
