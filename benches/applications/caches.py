"""The cache servers that are compared."""

import socket
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from .processes import HOST, Command, Process, free_port, serving

SERVERS = ("memcached", "lru", "default")


@dataclass(frozen=True)
class Cache:
    command: Command
    megabytes: int

    def running(self) -> AbstractContextManager[Process]:
        port = free_port()
        return serving([*self.command, "-l", HOST, "-p", str(port), "-m", str(self.megabytes)], port)


def command(server: str, memcached: Path, forecached: Path, flags: Sequence[str]) -> Command:
    if server == "memcached":
        return [memcached, "-u", "nobody"]  # It wants -u from root, and ignores it from anyone else.
    policy = ["--policy", "lru"] if server == "lru" else []
    # The HTTP port is fixed, so it would clash with any other forecached on the machine.
    return [forecached, "--http", "off", *policy, *flags]


def stats(cache: Process) -> dict[str, str]:
    with socket.create_connection((HOST, cache.port), timeout=20) as wire, wire.makefile() as reply:
        wire.sendall(b"stats\r\nquit\r\n")
        lines = (line.strip().split(maxsplit=2) for line in reply if line.startswith("STAT "))
        return {name: value for _, name, value in lines}
