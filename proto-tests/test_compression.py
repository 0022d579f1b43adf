"""No client can tell that a value is compressed."""

import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from harness.server import Server, wait_until
from harness.values import text
from harness.wire import Packet

SIZES = {b"page:small": 500, b"page:inline": 16_000, b"page:large": 900_000}


def press(wire, until):
    """Writes pages, slowly enough for the compressor, until its stats say so."""
    for start in range(0, 200_000, 200):
        requests = (
            b"set page:%d 0 0 1000 noreply\r\n%b\r\n" % (n, text(1, n, 1000))
            for n in range(start, start + 200)
        )
        wire.send(b"".join(requests))
        time.sleep(0.02)
        stats = wire.stats()
        if until({name: int(value) for name, value in stats.items() if value.isdigit()}):
            return
        wait_until(lambda: int(wire.stats()["compress_backlog"]) < 1000)
    raise AssertionError(stats)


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
    flags = ["-m", "16", "-e", tmp_path / "snapshot"]
    with Server(*flags) as server, server.connect() as wire:
        for key, size in SIZES.items():
            wire.ask(b"set %b 5 1000 %d\r\n%b" % (key, size, text(1, size, size)))
        plain = replies(server, wire)
        press(
            wire,
            lambda stats: (
                stats["curr_items"] > 40_000 and stats["compressed_items"] > 0.98 * stats["curr_items"]
            ),
        )
        assert server.metrics()['family_compression_ratio{family="page:*"}'] > 4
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
        press(wire, lambda stats: stats["curr_items"] > 4500)
        wait_until(lambda: int(wire.stats()["compress_bytes_saved"]) > 5_000_000)
        wire.send(b"get large large\r\nmn\r\nquit\r\n")
        time.sleep(0.2)
        assert wire.reader.read() == b"VALUE large 0 7000000\r\n%b\r\n" % value * 2 + b"END\r\nMN\r\n"


def test_many_slow_readers_of_a_compressed_value_hold_no_buffers():
    value = text(1, 1, 6_000_000)
    with Server("-m", "16", "-I", "6m") as server, server.connect() as wire, ExitStack() as stack:
        wire.set(b"large", value)
        press(wire, lambda stats: stats["curr_items"] > 5500)
        wait_until(lambda: int(wire.stats()["compress_bytes_saved"]) > 4_500_000)
        readers = [stack.enter_context(server.connect()) for _ in range(20)]
        for reader in readers:
            reader.send(b"get large\r\n")
        wait_until(lambda: list(wire.stats("conns").values()).count("conn_mwrite") == 20)
        assert server.metrics()["buffer_bytes"] < 200_000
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

        cpu_before, rounds = server.cpu_seconds(), 0
        wire.send(b"append huge 0 0 1\r\n>\r\n")
        while not wire.has_input():
            assert all(len(other.get(*keys)) == len(keys) for other in others)
            rounds += 1
        # An append that takes no time to speak of holds up nobody either.
        assert rounds >= 5 or server.cpu_seconds() - cpu_before < 0.05
        assert wire.line() == b"STORED"
        assert wire.get(b"huge") == [(b"huge", value + b">")]


@pytest.mark.parametrize("flags", [["--compress", "off"], ["--no-compress", "page:*"], ["-M"]])
def test_it_can_be_turned_off(flags):
    with Server("-m", "8", *flags) as server, server.connect() as wire:
        press(wire, lambda stats: stats["evictions"] + stats["store_no_memory"] > 5000)
        assert wire.stats()["compressed_items"] == wire.stats()["compress_dictionaries"] == "0"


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


def test_replay_plays_a_users_records(tmp_path):
    for kind in (1, 2):
        (tmp_path / f"kind{kind}.jsonl").write_bytes(b"\n".join(text(kind, n, 800) for n in range(5000)))
    with Server("-m", "8") as server:
        server.replay(
            "zipf:keys=50k,requests=60k", "--rate", "20000", "--values", *map(str, tmp_path.iterdir())
        )
        ratios = [
            ratio for name, ratio in server.metrics().items() if 'compression_ratio{family="app:kind' in name
        ]
        assert len(ratios) == 2 and min(ratios) > 2
