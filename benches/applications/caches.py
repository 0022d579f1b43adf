"""The cache servers that are compared."""

import socket
import urllib.request
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

from .processes import HOST, Command, Process, free_port, serving

SERVERS = ("memcached", "lru", "default")


@dataclass(frozen=True)
class Cache:
    command: Command
    megabytes: int
    http_port: int = field(default_factory=free_port)

    def running(self) -> AbstractContextManager[Process]:
        port = free_port()
        http = ["--http", f"{HOST}:{self.http_port}"] if self.is_forecached() else []
        return serving([*self.command, *http, "-l", HOST, "-p", str(port), "-m", str(self.megabytes)], port)

    def is_forecached(self) -> bool:
        return "--policy" in self.command

    def metrics(self) -> dict[str, float]:
        """By their names without `forecached_`. memcached has none."""
        if not self.is_forecached():
            return {}
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{HOST}:{self.http_port}/metrics", timeout=20) as reply:
            rows = (line.rsplit(" ", 1) for line in reply.read().decode().splitlines() if line[0] != "#")
            return {name.removeprefix("forecached_"): float(value) for name, value in rows}


def command(server: str, memcached: Path, forecached: Path, flags: Sequence[str]) -> Command:
    if server == "memcached":
        return [memcached, "-u", "nobody"]  # It wants -u from root, and ignores it from anyone else.
    return [forecached, "--policy", "lru" if server == "lru" else "forecast", *flags]


def stats(cache: Process) -> dict[str, str]:
    with socket.create_connection((HOST, cache.port), timeout=20) as wire, wire.makefile() as reply:
        wire.sendall(b"stats\r\nquit\r\n")
        lines = (line.strip().split(maxsplit=2) for line in reply if line.startswith("STAT "))
        return {name: value for _, name, value in lines}
