"""Measures what clients see during a swap from memcached, and during an upgrade.

After ./test.sh: `source proto-tests/install.sh; PYTHONPATH=proto-tests python3 -m benches.migration`.
The variable MEMCACHED names the memcached to use.
"""

import argparse
import itertools
import multiprocessing
import os
import random
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from multiprocessing.connection import Connection

from harness.checker import Checker
from harness.proxy import twemproxy
from harness.server import MEMCACHED, Server, wait_until
from harness.wire import Wire, numbered

KEYS = 300_000
KEYS_PER_GET = 10
SECONDS = 8


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*columns: str) -> None:
    print()
    print_row(*columns)
    print_row(*["---"] * len(columns))


class LookAside:
    """Reads keys by Zipf's law, and fills its misses. A checking client runs between its reads."""

    def __init__(self) -> None:
        self.random, self.value, self.checker = random.Random(1), os.urandom(500), Checker("checked")
        self.weights = list(itertools.accumulate((rank + 1) ** -0.9 for rank in range(KEYS)))

    def run_for_a_second(self, wire: Wire) -> float:
        """Returns the miss ratio."""
        reads, misses, end = 0, 0, time.monotonic() + 1
        while time.monotonic() < end:
            ranks = self.random.choices(range(KEYS), cum_weights=self.weights, k=KEYS_PER_GET)
            keys = {numbered(b"item:", rank) for rank in ranks}
            missed = keys - dict(wire.get(*keys)).keys()
            for key in missed:
                wire.set(key, self.value)
            self.checker.run(wire, 1)
            reads, misses = reads + len(keys), misses + len(missed)
        return misses / reads


def swap(is_proxied: bool, is_warm: bool) -> None:
    load, memory = LookAside(), "32" if is_proxied else "96"
    with ExitStack() as stack:
        old, *others = (stack.enter_context(Server("-m", memory, program=MEMCACHED)) for _ in range(3))

        def connect(node: Server) -> Wire:
            ports = [server.port for server in (node, *others)]
            return stack.enter_context(
                node.connect(stack.enter_context(twemproxy(ports)) if is_proxied else None)
            )

        wire = connect(old)
        while int(old.stats()["evictions"]) < int(old.stats()["curr_items"]) / 4 + 1:
            load.run_for_a_second(wire)
        usual = sum(load.run_for_a_second(wire) for _ in range(3)) / 3
        load.checker.may_lose = not is_warm
        new = stack.enter_context(Server("-m", memory, *["--warm-from", old.address] * is_warm))
        wire = connect(new)
        ratios = [load.run_for_a_second(wire) / usual for _ in range(SECONDS)]
        assert not is_warm or new.stats("warm")["0:state"] == "done"
        old.kill()
        ratios += [load.run_for_a_second(wire) / usual for _ in range(SECONDS)]
    way, start = "twemproxy, one node of three" if is_proxied else "direct", "warm" if is_warm else "cold"
    print_row(way, start, f"{usual:.3f}", f"{ratios[0]:.2f}", f"{max(ratios):.2f}", f"{ratios[-1]:.2f}")


def check(server: Server, channel: Connection) -> None:
    """Sends a command each millisecond until it is told to stop, and then their times in milliseconds."""
    checker, waits = Checker("checked"), []
    with server.connect() as wire:
        checker.run(wire, 3000)
        channel.send(None)
        while not channel.poll(0.001):
            started = time.monotonic()
            checker.run(wire, 1)
            waits.append((time.monotonic() - started) * 1000)
        checker.read_all(wire)
    channel.send(sorted(waits))


def upgrade(megabytes: int, value_len: int, flash: Sequence[str], folder: str) -> None:
    # Each batch repeats one value, which would compress to nothing.
    flags = ["-m", str(megabytes), "--compress", "off", "--upgrade-socket", f"{folder}/upgrade", *flash]
    with Server(*flags) as old, old.connect() as wire:
        step = (megabytes << 20) // (value_len + 50) // 50
        for batch in itertools.count():
            wire.fill(b"%03d:" % batch, step, os.urandom(value_len))
            stats = wire.stats()
            if int(stats["evictions"]) > 0 or int(stats.get("extstore_bytes_used", 0)) > megabytes << 20:
                break
        ours, theirs = multiprocessing.Pipe()
        client = multiprocessing.get_context("fork").Process(target=check, args=(old, theirs), daemon=True)
        client.start()
        theirs.close()
        ours.recv()
        items, peak, started = int(wire.stats()["curr_items"]), 0, time.monotonic()
        with Server(*flags, port=old.port, http_port=old.http_port) as new:
            while "upgrade: done" not in new.log():
                peak = max(peak, sum(resident_bytes(server) for server in (old, new)))
                time.sleep(0.1)
            seconds = time.monotonic() - started
            wait_until(lambda: old.process.poll() == 0)
            ours.send(None)
            waits, counts, evicted = ours.recv(), wire.stats("warm"), wire.stats()["evictions"]
            passed = int(counts["0:copied"]) + int(counts["0:hits"])
    tails = (f"{wait:.1f}" for wait in (waits[len(waits) * 99 // 100], waits[-1]))
    print_row(value_len, bool(flash), items, passed, evicted, f"{seconds:.0f}", *tails, peak >> 20)


def resident_bytes(server: Server) -> int:
    try:
        return server.resident_bytes()
    except (OSError, IndexError):  # It has just ended.
        return 0


def main() -> None:
    parser = argparse.ArgumentParser("python3 -m benches.migration", description=__doc__)
    parser.add_argument("--only", choices=["swap", "upgrade"])
    parser.add_argument(
        "-m", type=int, default=4096, metavar="MB", help="for the upgrade; flash has twice that"
    )
    options = parser.parse_args()
    if options.only != "upgrade":
        print_header("clients", "start", "usual miss ratio", "first second, to that", "worst", "last")
        for is_proxied, is_warm in itertools.product([False, True], repeat=2):
            swap(is_proxied, is_warm)
    if options.only != "swap":
        columns = ["value bytes", "flash", "items", "passed", "evicted", "seconds", "p99, ms", "max"]
        print_header(*columns, "peak resident MiB of both")
        for value_len, has_flash in [(100, False), (2000, False), (2000, True)]:
            with tempfile.TemporaryDirectory() as folder:
                upgrade(
                    options.m,
                    value_len,
                    [f"--flash-file={folder}/flash:{2 * options.m}m"] * has_flash,
                    folder,
                )


main()
