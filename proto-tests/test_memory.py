"""What the system charges the process, and what happens when it refuses more."""

import os
import random
import re
import socket
import tempfile
import threading
from pathlib import Path

import pytest
from harness.server import Server, wait_until

pytestmark = pytest.mark.usefixtures("no_compression")

MIB = 1 << 20
NOISE = random.Random(1).randbytes(1_000_000)


def proc(server, name):
    return Path(f"/proc/{server.process.pid}/{name}").read_text()


def huge_bytes(server):
    return int(re.search(r"AnonHugePages: +(\d+)", proc(server, "smaps_rollup"))[1]) << 10


def test_mappings_do_not_grow_with_the_cache():
    with Server("-m", "1024") as server, server.connect() as wire:
        wire.fill(b"a", 5000, NOISE[:10_000])
        before = proc(server, "maps").count("\n")
        wire.fill(b"b", 90_000, NOISE[:10_000])
        assert proc(server, "maps").count("\n") <= before + 10


@pytest.mark.parametrize("value_len", [1000, 300_000])
@pytest.mark.parametrize("limit", ["--as=1073741824", "--as=419430400", "--data=314572800"])
def test_under_a_limit_of_the_system_it_evicts_and_keeps_serving(limit, value_len):
    with Server("-m", "512", wrapper=["prlimit", limit]) as server, server.connect() as wire:
        wire.fill(b"k", 600 * MIB // value_len, NOISE[:value_len])
        assert wire.set(b"last", NOISE[:value_len]) == b"STORED" and wire.get(b"last")
        assert int(wire.stats()["bytes"]) > (480 if "1073" in limit else 100) * MIB


@pytest.mark.parametrize("flags", [["-t", "32"], ["-I", "64m"]])
def test_many_threads_or_large_items_leave_room_under_a_tight_limit(flags):
    with (
        Server("-m", "256", *flags, wrapper=["prlimit", "--as=314572800"]) as server,
        server.connect() as wire,
    ):
        wire.fill(b"large", 2500, NOISE[:100_000])
        wire.fill(b"small", 600_000, NOISE[:10])
        assert int(wire.stats()["curr_items"]) > 100_000


def test_on_a_ram_disk_another_programs_file_is_only_set_aside():
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        (Path(folder) / "image").write_bytes(bytes(2 * MIB))
        with Server("-e", Path(folder) / "image"):
            assert (Path(folder) / "image.set-aside-1").stat().st_size == 2 * MIB


def test_huge_pages_are_split_when_partly_free_and_come_back():
    with Server("-m", "256") as server, server.connect() as wire:
        for number in range(1000):
            wire.fill(b"%d:" % number, 100, NOISE[:1000])
            wire.set(b"brief%d" % number, NOISE[:100_000], 3)
        if huge_bytes(server) < 100 * MIB:
            pytest.skip("this system grants no huge pages")
        wait_until(lambda: server.resident_bytes() < 135 * MIB)
        can_collapse = tuple(map(int, os.uname().release.split(".")[:2])) >= (6, 1)
        for _ in range(2):
            wire.fill(b"refill", 300_000, NOISE[:1000])
            wait_until(lambda: huge_bytes(server) > 220 * MIB or not can_collapse)
            assert server.resident_bytes() < 280 * MIB and wire.ask(b"flush_all") == b"OK"
            wait_until(lambda: server.resident_bytes() < 30 * MIB)


def test_on_a_ram_disk_the_file_and_the_process_together_stay_near_the_limit():
    def watch(server):
        while not is_done.wait(0.005):
            try:
                sizes = [path.stat().st_blocks * 512 for path in file.parent.iterdir()]
                totals.append(sum(sizes) + server.resident_bytes())
            except (OSError, IndexError):
                continue

    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        file, totals = Path(folder) / "memory", []
        file.write_bytes(bytes(40 * MIB))
        file.with_suffix(".meta").write_text("Tmain\n")
        for is_first in (True, False):
            server, is_done = Server("-m", "40", "-e", file), threading.Event()
            watcher = threading.Thread(target=watch, args=[server])
            with server, server.connect() as wire:
                assert [path.name for path in file.parent.iterdir()] == ["memory.lock"]
                watcher.start()
                wire.fill(b"k", 35_000 * is_first, NOISE[:1000])
                assert wire.stats()["curr_items"] == "35000" and server.stop() == 0
            is_done.set()
            watcher.join()
        assert max(totals) < 68 * MIB


def test_nothing_is_accepted_before_a_restore_ends(tmp_path):
    file = tmp_path / "snapshot"
    with Server("-m", "256", "-e", file) as server, server.connect() as wire:
        wire.fill(b"k", 500_000, NOISE[:100])
        server.stop()

    def is_accepted():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", server.port)) == 0

    server = Server("-m", "256", "-e", file)
    wait_until(is_accepted)
    was_restored = not file.exists()
    with server:
        assert was_restored
