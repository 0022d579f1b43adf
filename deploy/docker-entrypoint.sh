#!/bin/sh
# Flags alone go to the server. Anything else is a command, such as `memcached -m 256` or `sh`.
case "$1" in
-*) set -- forecached "$@" ;;
esac
exec "$@"
