"""A failing device, a crash or a stale snapshot costs hits, and never gives a wrong value."""

import os
import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness.faults import allows_io_uring
from harness.flash import hits, write
from harness.server import Server, wait_until
from harness.soak import Soaker

KEYS = range(5000)
PAGE = 4096


@pytest.fixture
def flags(tmp_path):
    return ["-m", "8", "--flash-file", f"{tmp_path}/flash:64m", "-e", tmp_path / "snapshot"]


@pytest.fixture
def faulty(flags, faults):
    """A server, a connection, and a function that sets the device's faults."""
    with (
        Server(*flags, "-t", "1", "--no-io-uring", wrapper=faults.wrapper) as server,
        server.connect() as wire,
    ):
        write(wire, KEYS)
        yield server, wire, faults.set


def errors(server, cause):
    return server.metrics()[f'flash_errors_total{{cause="{cause}"}}']


@pytest.mark.parametrize(("fault", "cause"), [("fail-write", "write"), ("hang-write", "timeout")])
def test_while_writes_fail_memory_evicts_and_flash_still_serves(faulty, fault, cause):
    server, wire, set_faults = faulty
    set_faults(fault)
    write(wire, range(5000, 10_000))
    wait_until(lambda: errors(server, cause) > 0)
    assert (
        "WARN" in server.log() and hits(wire, range(2000)) == 2000 and hits(wire, range(9900, 10_000)) == 100
    )
    written = server.metrics()["flash_written_items_total"]
    set_faults("")
    wait_until(lambda: server.metrics()["flash_written_items_total"] > written)
    wait_until(lambda: write(wire, range(10_000, 13_000)) or hits(wire, range(10_000, 13_000)) == 3000)


def test_a_slow_device_slows_writers_and_loses_nothing(faulty):
    _, wire, set_faults = faulty
    set_faults("slow-write")
    write(wire, range(5000, 8000))
    assert hits(wire, range(8000)) == 8000


@pytest.mark.parametrize(("fault", "cause"), [("fail-read", "read"), ("lose-write", "checksum")])
def test_a_bad_read_is_a_miss_for_every_command(faulty, fault, cause):
    server, wire, set_faults = faulty
    set_faults(fault)
    for _ in range(4):
        write(wire, KEYS, version=1)
    assert wire.ask(b"append key:1 0 0 1\r\nx") == b"NOT_STORED" and wire.ask(b"incr key:2 1") == b"NOT_FOUND"
    assert hits(wire, KEYS, version=1) < 2100 and wire.ask(b"add key:3 0 0 1\r\nx") == b"STORED"
    assert errors(server, cause) > 2000 and 1 <= server.log().count("WARN") <= 3


def test_a_hung_read_holds_up_no_other_client_and_becomes_a_miss(faulty):
    server, wire, set_faults = faulty
    set_faults("hang-read")
    wire.send(b"get key:1\r\n")
    with server.connect() as other:
        wait_until(lambda: other.stats()["extstore_io_queue"] == "1")
        assert hits(other, range(4990, 5000)) == 10 and errors(server, "timeout") == 0
        assert wire.line() == b"END" and server.metrics()["flash_stalled"] == 1
        assert hits(other, range(2, 100)) == 0 and errors(server, "timeout") == 1
    set_faults("")
    wait_until(lambda: server.metrics()["flash_stalled"] == 0)
    assert hits(wire, range(100, 5000)) == 4900


def test_the_reads_of_a_multi_get_overlap(faulty):
    server, wire, set_faults = faulty
    set_faults("hang-read")
    wire.send(b"get key:1 key:2 absent key:3\r\nmg key:4 v\r\ndelete key:5\r\nget key:5\r\n")
    wait_until(lambda: server.stats()["extstore_io_queue"] == "5")
    set_faults("")
    assert b"DELETED\r\n" in iter(wire.reader.readline, b"") and wire.line() == b"END"


# The damaged file, from its bytes now and before the last round of writes, and the error to expect.
DAMAGE = {
    "emptied": (lambda now, earlier: b"", "read"),
    "cut within a record": (lambda now, earlier: now[: PAGE + 2000], "read"),
    "zeroed": (lambda now, earlier: bytes(len(now)), "checksum"),
    "overwritten": (lambda now, earlier: os.urandom(PAGE) * (len(now) // PAGE), "checksum"),
    "shifted by a page": (lambda now, earlier: now[PAGE:] + now[:PAGE], "checksum"),
    "rolled back": (lambda now, earlier: earlier, "checksum"),
}
WITH_IO_URING = pytest.mark.skipif(not allows_io_uring(), reason="this system forbids io_uring, or has none")


@pytest.mark.parametrize(
    ("reader", "damage"),
    [
        *(pytest.param("io_uring", damage, marks=WITH_IO_URING) for damage in DAMAGE),
        ("threads", "emptied"),
        ("threads", "cut within a record"),
    ],
)
def test_a_damaged_file_costs_the_items_in_it_and_no_others(tmp_path, flags, faults, reader, damage):
    def move_to_flash(version):
        write(wire, keys, version)
        assert wire.ask(b"extstore item_age 0") == b"OK"
        wait_until(lambda: server.metrics()["flash_items"] == len(keys))
        assert wire.ask(b"extstore item_age 1000") == b"OK"
        return file.read_bytes()

    (damaged, cause), file, keys = DAMAGE[damage], tmp_path / "flash", range(500)
    flags += ["-o", "ext_recache_rate=0", *["--no-io-uring"] * (reader == "threads")]
    with Server(*flags, wrapper=faults.wrapper) as server, server.connect() as wire:
        earlier, now = move_to_flash(0), move_to_flash(1)
        # With preadv failing, a hit proves that the read went through io_uring.
        faults.set("fail-read" if reader == "io_uring" else "")
        assert hits(wire, keys, version=1) == server.metrics()["flash_hits_total"] == len(keys)
        faults.set()

        write(wire, range(500, 600))
        file.write_bytes(damaged(now, earlier))
        assert hits(wire, keys, version=1) == 0 and hits(wire, range(500, 600)) == 100
        assert errors(server, cause) == server.metrics()["flash_lost_items_total"] == len(keys)
        assert "is a miss" in server.log()
        write(wire, KEYS, version=2)
        assert hits(wire, KEYS, version=2) == len(KEYS)


def test_a_restart_keeps_the_flash_and_an_old_snapshot_brings_nothing_back(tmp_path, flags):
    with Server(*flags) as server, server.connect() as wire:
        write(wire, KEYS)
        assert server.stop() == 0
    shutil.copy(tmp_path / "snapshot", tmp_path / "old")
    with Server(*flags) as server, server.connect() as wire:
        assert hits(wire, KEYS) == len(KEYS)
        wire.ask(b"delete key:1")
        assert server.stop() == 0
    shutil.copy(tmp_path / "old", tmp_path / "snapshot")
    with Server(*flags) as server, server.connect() as wire:
        assert hits(wire, KEYS) == 0 and "have been used since" in server.log()


@pytest.mark.parametrize("moment", ["while serving", "before the seal", "during the save", "at random"])
def test_a_stop_keeps_every_value_and_after_a_kill_no_old_one_returns(tmp_path, flags, faults, moment):
    def start():
        return Server(*flags, wrapper=faults.wrapper)

    with start() as server, server.connect() as wire:
        write(wire, KEYS)
        assert server.stop() == 0
    with start() as server, server.connect() as wire:
        assert hits(wire, KEYS) == len(KEYS) and server.metrics()["flash_hits_total"] > 2000
        write(wire, KEYS, version=1)
        if moment == "before the seal":
            faults.set("hang-write")
            server.process.terminate()
            assert wire.is_closed()
        elif moment == "during the save":
            faults.kill_during_the_save(server, tmp_path / "snapshot")
        elif moment == "at random":
            server.process.terminate()
            time.sleep(random.random() * 0.05)
    faults.set()
    is_saved = (tmp_path / "snapshot").exists()
    assert not is_saved or moment == "at random"
    with start() as server, server.connect() as wire:
        assert hits(wire, KEYS, version=1) == len(KEYS) * is_saved
        write(wire, KEYS, version=2)
        assert server.stop() == 0
    with start() as server, server.connect() as wire:
        assert hits(wire, KEYS, version=2) == len(KEYS)


def test_a_soak_through_a_full_flash_sees_no_wrong_value(tmp_path):
    files = [f"--flash-file={tmp_path}/{name}:4m" for name in "ab"]
    with Server("-m", "8", *files) as server, ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(lambda number: Soaker(server, number).run(3000), range(4))) > 1000
        metrics = server.metrics()
        assert metrics["flash_hits_total"] > 500 and metrics["flash_rewritten_items_total"] > 0
        assert metrics["flash_lost_items_total"] == 0 and server.peak_data_bytes() < (8 + 12 + 12) << 20
