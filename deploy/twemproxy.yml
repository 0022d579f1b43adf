# `nutcracker -c twemproxy.yml`: one address in front of three nodes.
forecached:
  listen: 127.0.0.1:22121
  hash: fnv1a_64
  distribution: ketama
  # A flash device that hangs holds a write for up to 500 ms, and a read for 2 seconds. Without flash, 500 will do.
  timeout: 4000
  # A key must never move. If it did while its node was away, that node would serve a stale value on its return.
  auto_eject_hosts: false
  # Keys follow the names, so a node's address can change.
  servers:
    - 127.0.0.1:11211:1 forecached-0
    - 127.0.0.1:11212:1 forecached-1
    - 127.0.0.1:11213:1 forecached-2
