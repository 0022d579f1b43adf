"""No client can tell that a value is compressed."""

import itertools
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from harness.server import PATIENCE, Server, wait_until
from harness.values import text
from harness.wire import Packet

from benches.applications.processes import Process

SIZES = {b"page:small": 500, b"page:inline": 16_000, b"page:large": 900_000}


def numbers(wire):
    return {name: int(value) for name, value in wire.stats().items() if value.isdigit()}


def write_pages(wire, pages):
    wire.send(b"".join(b"set page:%d 0 0 10000 noreply\r\n%b\r\n" % (n, text(1, n, 10_000)) for n in pages))


def await_compressor(wire):
    """It has nothing to do while a third of the memory is free."""

    def has_caught_up():
        stats = numbers(wire)
        plain_items = stats["curr_items"] - stats["compressed_items"]
        return stats["bytes"] < 0.7 * stats["limit_maxbytes"] or plain_items < 20

    wait_until(has_caught_up)


def press(wire, until):
    """Writes pages, no faster than they are compressed, until the stats say so."""
    for start in range(0, 20_000, 20):
        write_pages(wire, range(start, start + 20))
        await_compressor(wire)
        if until(stats := numbers(wire)):
            return
    raise AssertionError(stats)


def press_until_compressed(wire, value):
    """The pages account for no more of the savings than their own length."""
    press(
        wire,
        lambda stats: stats["compress_bytes_saved"] > 10_000 * stats["compressed_items"] + len(value) / 2,
    )


def replies(server, wire):
    found = []
    with server.connect() as binary:
        for key in SIZES:
            found.append(wire.get(key, key))
            found.append(binary.exchange(Packet(0x00, key)))
            found.append(wire.ask(b"mg %b s f c" % key))
            found.append(re.sub(rb"(exp|la|cls|fetch)=\w+", b"", wire.ask(b"me " + key)))
    return found


def test_every_reply_is_as_for_a_plain_value_also_after_a_restart(tmp_path):
    flags = ["-m", "8", "-e", tmp_path / "snapshot"]
    with Server(*flags) as server, server.connect() as wire:
        for key, size in SIZES.items():
            wire.ask(b"set %b 5 1000 %d\r\n%b" % (key, size, text(1, size, size)))
        plain = replies(server, wire)
        press(
            wire,
            lambda stats: (
                stats["curr_items"] > 2000 and stats["compressed_items"] > 0.98 * stats["curr_items"]
            ),
        )
        wait_until(lambda: server.metrics().get('family_compression_ratio{family="page:*"}', 0) > 4)
        assert replies(server, wire) == plain
        items = wire.stats()["curr_items"]
        assert server.stop() == 0
    with Server(*flags) as server, server.connect() as wire:
        assert wire.stats()["curr_items"] == items and replies(server, wire) == plain
        for key, size in SIZES.items():
            assert wire.ask(b"md %b I" % key) == b"HD" and wire.get(key) == [(key, text(1, size, size))]
            assert (
                wire.ask(b"append %b 0 0 1\r\n>" % key)
                == wire.ask(b"prepend %b 0 0 1\r\n<" % key)
                == b"STORED"
            )
            assert wire.get(key) == [(key, b"<%b>" % text(1, size, size))]
        wire.ask(b"flush_all")
        wait_until(lambda: wire.stats()["compress_dictionaries"] == "0")


def test_a_large_value_is_whole_for_a_slow_reader_that_pipelines_and_quits():
    value = text(1, 1, 7_000_000)
    with Server("-m", "16", "-I", "8m") as server, server.connect() as wire:
        wire.set(b"large", value)
        press_until_compressed(wire, value)
        wire.send(b"get large large\r\nmn\r\nquit\r\n")
        wait_until(lambda: "conn_mwrite" in server.stats("conns").values())
        assert wire.reader.read() == b"VALUE large 0 7000000\r\n%b\r\n" % value * 2 + b"END\r\nMN\r\n"


def test_many_slow_readers_of_a_compressed_value_hold_no_buffers():
    value = text(1, 1, 6_000_000)
    with Server("-m", "16", "-I", "6m") as server, server.connect() as wire, ExitStack() as stack:
        wire.set(b"large", value)
        press_until_compressed(wire, value)
        readers = [stack.enter_context(server.connect()) for _ in range(20)]
        for reader in readers:
            reader.send(b"get large\r\n")
        wait_until(lambda: list(wire.stats("conns").values()).count("conn_mwrite") == 20)
        # The plain value counts too, until the compressor has finished its batch.
        wait_until(lambda: server.metrics()["buffer_bytes"] < 200_000)
        assert all(reader.line() and reader.line() == value for reader in readers)


def test_others_are_served_during_an_append_to_a_huge_compressed_value():
    value, keys = text(1, 1, 1000) * 100_000, [b"small:%d" % number for number in range(200)]
    with Server("-m", "256", "-I", "128m", "-t", "2") as server, ExitStack() as stack:
        # One of the others shares the appender's worker, and their keys are in every shard.
        wire, *others = (stack.enter_context(server.connect()) for _ in range(3))
        assert all(wire.set(key, b"v") == b"STORED" for key in keys)
        assert wire.set(b"huge", value) == b"STORED"
        # Nothing is compressed until memory is short.
        wire.fill(b"noise:", 90, os.urandom(1_000_000))
        wait_until(lambda: int(wire.stats()["compress_bytes_saved"]) > 80_000_000)

        rounds = 0
        wire.send(b"append huge 0 0 1\r\n>\r\n")
        while not wire.has_input():
            assert all(len(other.get(*keys)) == len(keys) for other in others)
            rounds += 1
        assert wire.line() == b"STORED" and rounds >= 5
        assert wire.get(b"huge") == [(b"huge", value + b">")]


@pytest.mark.parametrize("flags", [["--compress", "off"], ["--no-compress", "page:*"], ["-M"]])
def test_it_can_be_turned_off(flags):
    def has_control_compressed():
        start = next(starts)
        for wire in (tested, control):
            write_pages(wire, range(start, start + 100))
        stats = numbers(tested)
        return (
            stats["evictions"] + stats["store_no_memory"] > 500 and numbers(control)["compressed_items"] > 100
        )

    starts = itertools.count(0, 100)
    with (
        Server("-m", "8", *flags) as server,
        Server("-m", "8") as other,
        server.connect() as tested,
        other.connect() as control,
    ):
        wait_until(has_control_compressed)
        assert tested.stats()["compressed_items"] == tested.stats()["compress_dictionaries"] == "0"


def test_no_write_is_lost_to_the_compressor_without_cas_numbers():
    def write(client):
        with server.connect() as wire:
            for round in range(40):
                for number in range(100):
                    key, seed = b"page:%d:%d" % (client, number), round * 100 + number
                    before = [(key, text(1 + (round - 1) // 10, seed - 100, 2000))]
                    assert wire.get(key) in ([], before)
                    wire.set(key, text(1 + round // 10, seed, 2000))

    with Server("-m", "4", "-C") as server, server.connect() as wire, ThreadPoolExecutor(4) as pool:
        press(wire, lambda stats: stats["evictions"] > 0)
        list(pool.map(write, range(4)))
        assert int(wire.stats()["compressed_items"]) > 0


@pytest.mark.parametrize("length", [1000, 100_000])
def test_bursts_of_overwrites_and_appends_evict_nothing_with_several_compressors_at_work(length):
    def value(client, number, version):
        return text(1, client * 100 + (number + version) % 100, length - 20) + b"%020d" % number

    def burst(client):
        with server.connect() as wire:
            keys = [b"page:%d:%d" % (client, number) for number in range(8_000_000 // length)]
            for version in range(3):
                values = [value(client, number, version) for number in range(len(keys))]
                items = zip(keys, values, strict=True)
                wire.send(b"".join(b"set %b 0 0 %d noreply\r\n%b\r\n" % (k, length, v) for k, v in items))
                wire.send(b"".join(b"append %b 0 0 1 noreply\r\n>\r\n" % key for key in keys))
                found = [item for key in keys for _, item in wire.get(key)]
                assert found == [value + b">" for value in values]

    flags = ["-m", "24", "--compress-cpu", "2"]
    with Server(*flags) as server, server.connect() as wire, ThreadPoolExecutor(4) as pool:
        press(wire, lambda stats: stats["compressed_items"] > 0 and stats["compress_dictionaries"] > 0)
        list(pool.map(burst, range(4)))
        metrics = server.metrics()
        assert metrics["evictions_total"] == 0
        assert "only 1 cores" in server.log() or metrics['thread_up{thread="compressor-1"}'] == 1


def test_many_large_overwrites_at_once_evict_nothing_from_a_cache_that_fits_only_compressed():
    def overwrite(client):
        with server.connect() as wire:
            for number in range(client, len(keys), 32):
                assert wire.set(keys[number], values[(number + 1) % 10]) == b"STORED"

    values, keys = [text(1, seed, 30_000) * 30 for seed in range(10)], []
    with Server("-m", "64") as server, server.connect() as wire, ThreadPoolExecutor(32) as pool:
        while (stats := numbers(wire))["compressed_items"] < 150 or stats["bytes"] < 40 << 20:
            keys.append(b"page:%d" % len(keys))
            assert wire.set(keys[-1], values[len(keys) % 10]) == b"STORED"
            wait_until(lambda: numbers(wire)["bytes"] < 48 << 20)
        list(pool.map(overwrite, range(32)))
        assert all(wire.get(key) == [(key, values[(number + 1) % 10])] for number, key in enumerate(keys))


def test_writes_compress_while_the_compressor_is_behind_and_the_metrics_say_so():
    with Server("-m", "16", "--compress-cpu", "0.01") as server, server.connect() as wire:
        write_pages(wire, range(1300))
        wait_until(lambda: server.metrics()["compress_dictionaries"] > 0)
        write_pages(wire, range(1300, 5000))
        assert wire.stats()["evictions"] == "0"
        metrics = server.metrics()
        assert metrics["compress_inline_total"] > 1000 and metrics["compress_backlog_bytes"] > 1 << 20


def test_the_compressor_gets_a_fair_share_of_a_busy_core():
    """Its CPU time is compared with a busy loop's on the same core, so other load makes no difference."""
    pinned = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
    with Server("-m", "128", wrapper=pinned) as server, server.connect() as wire:
        wire.fill(b"page:", 80_000, text(1, 1, 1000))
        with subprocess.Popen(
            [*pinned, "timeout", "120", "sh", "-c", "echo $$; while :; do :; done"], stdout=-1
        ) as job:
            try:
                loop = Process(int(job.stdout.readline()), 0)
                assert wire.ask(b"cache_memlimit 96") == b"OK"
                wait_until(lambda: wire.stats()["compressed_items"] != "0")
                before = float(wire.stats()["compress_cpu_seconds"]), loop.cpu_seconds()
                wait_until(lambda: int(wire.stats()["bytes"]) < 66 << 20)
                ours = float(wire.stats()["compress_cpu_seconds"]) - before[0]
                assert ours > (loop.cpu_seconds() - before[1] - 0.2) / 5
            finally:
                job.terminate()


def test_replay_plays_a_users_records(tmp_path):
    def has_compressed_both_kinds():
        trace = f"zipf:keys=50k,requests=100,alpha=0.1,seed={next(seeds)}"
        server.replay(trace, "--values", *map(str, tmp_path.iterdir()))
        await_compressor(wire)
        metrics = server.metrics()
        ratios = [ratio for name, ratio in metrics.items() if 'compression_ratio{family="app:kind' in name]
        return len(ratios) == 2 and min(ratios) > 2

    for kind in (1, 2):
        (tmp_path / f"kind{kind}.jsonl").write_bytes(b"\n".join(text(kind, n, 5000) for n in range(500)))
    seeds = itertools.count()
    with Server("-m", "8") as server, server.connect() as wire:
        wait_until(has_compressed_both_kinds, 2 * PATIENCE)
