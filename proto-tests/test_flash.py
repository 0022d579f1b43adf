"""No client can tell that a value is on flash."""

import fcntl
import os
import re
import struct
from contextlib import ExitStack

import pytest
from harness.flash import hits, noise, write
from harness.server import Server, failed_start, policies, run, wait_until
from harness.values import text
from harness.wire import Packet

READ_PATHS = [[], ["--no-io-uring"], ["--flash-page-cache"]]

EXPORTED = """compact_lost compact_rescues compact_skipped page_allocs page_evictions page_reclaims pages_free
pages_used objects_evicted objects_read objects_written objects_used bytes_evicted bytes_written bytes_read
bytes_used bytes_fragmented limit_maxbytes io_queue"""


@pytest.fixture
def flash(tmp_path):
    return ["-o", f"ext_path={tmp_path / 'flash'}:64m"]


def stat(wire, name):
    return int(wire.stats()[name])


VALUES = {
    b"small": noise(1, length=600),
    b"large": noise(2, length=900_000),
    b"text": text(1, 1, 200) * 400,
    b"number": b"41" + b" " * 600,
}
WITHOUT_VALUE = [
    b"touch @ 100", b"mg @ s f c k", b"mg @ T50 h", b"add @ 0 0 1\r\nx", b"cas @ 0 0 1 999999\r\nx",
    b"md @ I E9", b"md @ x", b"delete @", b"replace @ 0 0 1\r\nx", b"get absent",
]  # fmt: skip
WITH_VALUE = [
    b"gets @ @", b"gat 100 @", b"mg @ v s", b"mg c21hbGw= b v", b"append @ 0 0 1\r\n>",
    b"prepend @ 0 0 1\r\n<",
    b"append @ 0 0 20000\r\n" + b">" * 20_000, b"ms @ 1 MP\r\n<", b"incr @ 1", b"ma @ MD v",
]  # fmt: skip


def transcript(server, move):
    """The replies to each command, and the reads of flash that it took."""
    replies, reads = [], []
    with server.connect() as wire, server.connect() as binary:
        for command in [*WITHOUT_VALUE, *WITH_VALUE, None]:
            for key, value in VALUES.items():
                wire.ask(b"ms %b %d F5 E7\r\n%b" % (key, len(value), value))
            move(wire)
            before = wire.stats().get("extstore_objects_read", 0)
            for key in VALUES:
                if command:
                    wire.send(command.replace(b"@", key) + b"\r\nmn\r\n")
                    replies.append(list(iter(wire.line, b"MN")))
                else:
                    replies.append(binary.exchange(Packet(0x1D, key, struct.pack(">I", 100))))
                    replies.append(binary.exchange(Packet(0x0E, key, value=b">")).status)
            reads.append(int(wire.stats().get("extstore_objects_read", 0)) - int(before))
            replies.append(wire.get(*VALUES))
    return replies, reads


@pytest.mark.parametrize("flags", READ_PATHS[:2])
def test_every_command_replies_as_from_memory_and_reads_only_what_it_needs(flash, flags):
    def move(wire):
        assert wire.ask(b"extstore item_age 0") == b"OK"
        wait_until(lambda: stat(wire, "extstore_objects_used") == len(VALUES))
        wire.ask(b"extstore item_age 1000")

    with Server() as plain, Server(*flash, *flags, "--no-compress", "number") as server:
        replies, reads = transcript(server, move)
        assert replies == transcript(plain, lambda _: None)[0]
        assert not any(reads[: len(WITHOUT_VALUE)]) and all(reads[len(WITHOUT_VALUE) :])


@pytest.mark.parametrize("flags", READ_PATHS)
def test_nothing_is_evicted_while_flash_has_room(flash, flags):
    with Server("-m", "8", *flash, *flags) as server, server.connect() as wire:
        write(wire, range(10_000))
        write(wire, range(10_000, 10_020), length=500_000)
        assert hits(wire, range(10_000)) + hits(wire, range(10_000, 10_020), length=500_000) == 10_020
        stats, metrics = wire.stats(), server.metrics()
        assert stats["evictions"] == "0" and all(f"extstore_{name}" in stats for name in EXPORTED.split())
        assert 5 < float(stats["extstore_memory_pressure"]) < 25
        assert int(stats["get_extstore"]) == metrics["flash_hits_total"] > 8000
        live = sum(int(value) for name, value in wire.stats("extstore").items() if name.endswith(":bytes"))
        assert 42e6 < live < 52e6 and "drive writes per day" in server.http("/")
        wire.fill(b"small", 200_000, b"v" * 10)
        assert float(wire.stats()["extstore_memory_pressure"]) > 80
        assert server.peak_data_bytes() < (8 + 12 + 8) << 20
        wire.ask(b"flush_all")
        wait_until(lambda: stat(wire, "extstore_bytes_used") == 0)


@pytest.mark.parametrize(
    "policy", [name for name in policies() if name in ("alps", "hr-cache", "raven", "caris")]
)
def test_a_policy_with_a_model_serves_a_full_flash(flash, policy):
    with Server("-m", "16", "--policy", policy, *flash) as server:
        report = server.replay("zipf:keys=30k,requests=60k", "--value-size", "1000-12000")
        assert report["hit_ratio"] > 0.55 and server.metrics()["flash_evicted_items_total"] > 0


def test_a_hot_value_returns_to_memory_unless_that_is_turned_off(flash):
    with Server("-m", "8", *flash, "-o", "ext_recache_rate=0") as server, server.connect() as wire:
        write(wire, range(5000))
        assert all(wire.get(b"key:0") for _ in range(1000)) and stat(wire, "get_extstore") == 1000
        wire.ask(b"extstore recache_rate 1000000")
        assert all(wire.get(b"key:0") for _ in range(3000)) and stat(wire, "recache_from_extstore") == 1
        assert wire.ask(b"extstore max_frag 0.5") == wire.ask(b"extstore free_memchunks 1 2") == b"OK"
        assert wire.ask(b"extstore item_size x") == wire.ask(b"extstore size 1") == b"ERROR"


def test_values_are_compressed_on_their_way(flash):
    with Server("-m", "4", *flash) as server, server.connect() as wire:
        for number in range(5000):
            wire.set(b"page:%d" % number, noise(number, length=400) * 20)
        wire.ask(b"extstore item_age 0")
        wait_until(lambda: stat(wire, "extstore_objects_used") == 5000)
        # Each write is padded to a page, and how many there are depends on timing.
        assert stat(wire, "extstore_bytes_used") < 5000 * 1000
        assert stat(wire, "extstore_bytes_written") < 5000 * 2000
        assert all(wire.get(b"page:%d" % n)[0][1] == noise(n, length=400) * 20 for n in range(5000))


def test_without_evictions_a_full_flash_refuses_writes(tmp_path):
    with Server("-m", "4", "-M", "--flash-file", f"{tmp_path}/flash:8m") as server, server.connect() as wire:
        stored = sum(wire.set(b"key:%d" % number, noise(number)) == b"STORED" for number in range(4000))
        assert 2400 < stored < 3200 and hits(wire, range(4000)) == stored


def test_clients_that_do_not_read_hold_no_more_than_the_buffer_limit(flash):
    with Server("-m", "8", *flash) as server, server.connect() as wire, ExitStack() as stack:
        write(wire, range(60), length=900_000)
        for _ in range(100):
            stalled = stack.enter_context(server.connect())
            stalled.send(b"get %b\r\n" % b" ".join(b"key:%d" % number for number in range(50)))
        wait_until(lambda: server.metrics()["connections_shed_total"] > 50)
        with server.connect() as other:
            assert hits(other, range(60), length=900_000) == 60
        assert server.peak_data_bytes() < (8 + 12 + 12) << 20


@pytest.mark.parametrize(("clients", "count", "length"), [(1, 1000, 600), (30, 40, 200_000)])
def test_clients_that_do_not_read_cost_no_cpu(flash, clients, count, length):
    keys = [b"key:%d" % number for number in range(count)]
    with Server(*flash, "-o", "ext_item_age=0") as server, server.connect() as wire, ExitStack() as stack:
        write(wire, range(count), length=length)
        wait_until(lambda: stat(wire, "extstore_objects_used") == count)
        for _ in range(clients):
            stalled = stack.enter_context(server.connect(receive_buffer=4096))
            # More than the kernel's send buffer can take.
            stalled.send(b"get %b\r\n" % b" ".join(keys * (1 + 6_000_000 // (count * length))))
        wait_until(lambda: stat(wire, "get_extstore") > 0)
        wait_until(lambda: server.cpu_share() < 0.03, 10)
        assert stat(wire, "curr_connections") > 1 and hits(wire, range(count), length=length) == count


@pytest.mark.parametrize(
    "line",
    [
        "-m 8192 --extended=modern,track_sizes,ext_path=@:90M,ext_wbuf_size=16 -I 5m -c 16384 -v",
        "-m 6000 -I 2m -o ext_path=@:50m,ext_wbuf_size=32,ext_threads=10,ext_max_sleep=10000,"
        "slab_automove_freeratio=0.10,ext_recache_rate=0",
        "-o ext_page_size=8,ext_path=@:64m:default,ext_path=@2:0.125G:lowttl,ext_drop_unread,ext_io_depth=2",
    ],
)
def test_command_lines_in_use_start_with_a_private_file_of_their_size(tmp_path, line):
    path = tmp_path / "flash"
    path.write_bytes(b"left by memcached")
    with Server(*line.replace("@", str(path)).split()) as server:
        size = int(re.search(r"@:(\d+)", line)[1]) << 20
        assert (
            path.stat().st_mode & 0o777 == 0o600
            and path.stat().st_blocks * 512 >= size == path.stat().st_size
        )
        assert "another server uses it" in failed_start("--flash-file", f"{path}:1g")
        assert int(server.stats()["extstore_limit_maxbytes"]) > size * 0.9


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("ext_path=@", "write FILE:SIZE"),
        ("ext_path=@:64", "needs a unit"),
        ("ext_path=@:64m,ext_path=@:64m", "named twice"),
        ("ext_path=@/missing/file:64m", "No such file"),
        ("ext_path=/dev/null:64m", "not a regular file"),
        ("ext_path=@:64m,ext_item_size=big", "whole number"),
    ],
)
def test_a_bad_option_names_its_cause(tmp_path, option, cause):
    assert cause in failed_start("-o", option.replace("@", str(tmp_path / "flash")))


def test_an_impossible_size_takes_no_space(tmp_path):
    assert "at most 256 TiB" in failed_start("--flash-file", f"{tmp_path}/flash:1p")
    assert not os.listdir(tmp_path)


def test_a_record_lock_as_memcached_takes_it_excludes_and_is_excluded(tmp_path):
    flags = ["--flash-file", f"{tmp_path}/flash:8m"]
    with open(tmp_path / "flash", "w") as file:
        with Server(*flags), pytest.raises(BlockingIOError):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # With io_uring the kernel closes a process's files a moment after its end.
        fcntl.lockf(file, fcntl.LOCK_EX)
        assert "another server uses it" in failed_start(*flags)


def test_values_longer_than_a_segment_get_a_warning_whose_advice_works(tmp_path):
    flags = ["-m", "64", "-I", "8m", "-o", f"ext_path={tmp_path}/flash:128M,ext_wbuf_size=32"]
    with Server(*flags) as server:
        advice = re.search(r"stay in memory.* at least 128 MiB, and -o (\S+)", server.log())[1]
    with Server(*flags, "-o", advice) as server, server.connect() as wire:
        write(wire, range(12), length=7_000_000)
        assert hits(wire, range(12), length=7_000_000) == 12 and "stay in memory" not in server.log()


def test_simulate_agrees_with_the_server(flash):
    trace, sizes = "zipf:keys=40k,requests=150k,alpha=0.8", "1000-9000"
    simulated = run(
        "simulate",
        trace,
        "--item-size",
        sizes,
        "--size",
        "8MiB",
        "--flash-size",
        "64MiB",
        "--policy",
        "forecast",
    )
    with Server("-m", "8", *flash) as server:
        misses = 1 - server.replay(trace, "--value-size", sizes)["hit_ratio"]
        assert misses == pytest.approx(simulated["miss_ratio"], rel=0.08)
        assert server.metrics()["flash_written_bytes_total"] == pytest.approx(
            simulated["flash_written_bytes"], rel=0.25
        )
