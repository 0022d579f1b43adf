"""A failing device, a crash or a stale snapshot costs hits, and never gives a wrong value."""

import random
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness.flash import hits, write
from harness.server import Server, wait_until
from harness.soak import Soaker

KEYS = range(5000)


@pytest.fixture
def flags(tmp_path):
    return ["-m", "8", "--flash-file", f"{tmp_path}/flash:64m", "-e", tmp_path / "snapshot"]


@pytest.fixture
def faulty(tmp_path, flags):
    """A server, a connection, and a function that sets the device's faults."""
    library, faults = tmp_path / "faults.so", tmp_path / "faults"
    source = Path(__file__).parent / "harness" / "faults.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    wrapper = ["env", f"LD_PRELOAD={library}", f"FAULTS={faults}"]
    with Server(*flags, "-t", "1", "--no-io-uring", wrapper=wrapper) as server, server.connect() as wire:
        write(wire, KEYS)
        yield server, wire, faults.write_text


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
    set_faults("")
    written = server.metrics()["flash_written_items_total"]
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


def test_a_file_that_is_cut_off_costs_its_items(tmp_path, flags):
    with Server(*flags) as server, server.connect() as wire:
        write(wire, KEYS)
        (tmp_path / "flash").write_bytes(b"")
        assert hits(wire, KEYS) < 2500 and "is a miss" in server.log()
        write(wire, KEYS, version=1)
        assert hits(wire, KEYS, version=1) == len(KEYS)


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


def test_no_old_value_returns_after_a_kill_at_any_moment(flags):
    draw = random.Random(1)
    for version in range(1, 9):
        with Server(*flags) as server, server.connect() as wire:
            assert hits(wire, KEYS, version - 1) in (0, len(KEYS))
            write(wire, KEYS, version)
            # During the writer's last batches, or during the save.
            if version % 2:
                server.process.terminate()
            time.sleep(draw.random() * 0.05)


def test_a_soak_through_a_full_flash_sees_no_wrong_value(tmp_path):
    files = [f"--flash-file={tmp_path}/{name}:4m" for name in "ab"]
    with Server("-m", "8", *files) as server, ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(lambda number: Soaker(server, number).run(10), range(4))) > 1000
        metrics = server.metrics()
        assert metrics["flash_hits_total"] > 500 and metrics["flash_rewritten_items_total"] > 0
        assert metrics["flash_lost_items_total"] == 0 and server.peak_resident_bytes() < (8 + 12 + 20) << 20
