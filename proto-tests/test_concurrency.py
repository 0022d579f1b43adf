"""Many clients at once: no lost update, no second winner, no wrong or torn value."""

import os
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import mean

import pytest
from harness.faults import allows_io_uring
from harness.server import Server, policies
from harness.soak import Soaker

CLIENTS = 6
SOAK_SECONDS = float(os.environ.get("SOAK_SECONDS", 0))


def run_concurrently(server, work):
    def connected(number):
        with server.connect() as wire:
            return work(wire, number)

    with ThreadPoolExecutor(CLIENTS) as pool:
        return list(pool.map(connected, range(CLIENTS)))


@pytest.mark.parametrize("policy", policies())
def test_no_incr_is_lost_and_each_add_and_cas_has_one_winner(policy):
    keys = [b"key%d" % number for number in range(500)]
    with Server("--policy", policy) as server, server.connect() as wire:
        wire.set(b"count", b"0")

        def race(requests):
            def play(wire, number):
                wire.send(b"".join(request % number for request in requests))
                return [wire.line() for _ in requests]

            return run_concurrently(server, play)

        counts = race([b"incr count 1%.0a\r\n"] * 2000)
        assert sorted(int(count) for replies in counts for count in replies) == list(
            range(1, CLIENTS * 2000 + 1)
        )

        def assert_one_winner_each(requests):
            for key, replies in zip(keys, zip(*race(requests), strict=True), strict=True):
                assert replies.count(b"STORED") == 1
                assert wire.get(key) == [(key, b"%d" % replies.index(b"STORED"))]

        assert_one_winner_each([b"add %b 0 0 1\r\n%%d\r\n" % key for key in keys])
        numbers = {key: wire.ask(b"mg %b c" % key).split(b"c")[1] for key in keys}
        assert_one_winner_each([b"cas %b 0 0 1 %b\r\n%%d\r\n" % pair for pair in numbers.items()])


@pytest.mark.parametrize("flags", [[], ["--no-io-uring"]])
def test_requests_that_arrive_together_each_get_their_own_replies(flags):
    values = {b"key%d" % number: os.urandom([9, 900, 90_000][number % 3]) for number in range(50)}
    with Server("-t", "1", *flags) as server, ExitStack() as stack:
        wires = {key: stack.enter_context(server.connect()) for key in values}
        quitter, vanisher = stack.enter_context(server.connect()), server.connect()
        for key, value in values.items():
            assert wires[key].set(key, value) == b"STORED"
        assert quitter.ask(b"mn") == vanisher.ask(b"mn") == b"MN"
        server.process.send_signal(signal.SIGSTOP)
        try:
            with vanisher:
                vanisher.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                vanisher.send(b"get key0\r\n")
            quitter.send(b"mn\r\nquit\r\n")
            for key, wire in wires.items():
                wire.send(b"mg %b v\r\nmn\r\n" % key)
        finally:
            server.process.send_signal(signal.SIGCONT)
        for key, value in values.items():
            expected = b"VA %d\r\n%b\r\nMN\r\n" % (len(value), value)
            assert wires[key].reader.read(len(expected)) == expected
            assert wires[key].ask(b"delete %b" % key) == b"DELETED"
        assert quitter.reader.read() == b"MN\r\n"


@pytest.mark.parametrize("flags", [[], ["--no-io-uring"]])
def test_a_worker_uses_io_uring_unless_the_system_or_the_flag_forbids_it(flags):
    with Server("-t", "1", *flags) as server, server.connect() as wire:
        assert wire.ask(b"mn") == b"MN"
        files = Path(f"/proc/{server.process.pid}/fd").iterdir()
        rings = sum("io_uring" in os.path.realpath(file) for file in files)
        single_issuer_and_deferred_tasks = 1 << 12 | 1 << 13
        assert rings == (allows_io_uring(single_issuer_and_deferred_tasks) and not flags)


@pytest.mark.parametrize("policy", policies())
def test_a_value_that_is_evicted_while_it_is_sent_arrives_whole(policy):
    with Server("--policy", policy, "-m", "24", "-I", "8m") as server:
        with server.connect() as writer, server.connect() as slow:
            value = os.urandom(7 << 20)
            writer.set(b"large", value)
            assert slow.ask(b"get large") == b"VALUE large 0 %d" % len(value)
            start = slow.reader.read(1000)
            writer.set(b"large", bytes(len(value)))
            writer.fill(b"other", 400, os.urandom(100_000))
            assert server.metrics()["evictions_total"] > 0
            assert start + slow.reader.read(len(value) - 1000) == value
        assert min(run_concurrently(server, lambda _, number: Soaker(server, number).run(150))) > 0


@pytest.mark.timeout(SOAK_SECONDS + 600)
def test_a_soak_reads_only_right_values_in_flat_memory():
    """It is 24 rounds long, and goes on until SOAK_SECONDS have passed."""
    with Server("-m", "16", "--compress-cpu", "1.5") as server, ThreadPoolExecutor(CLIENTS) as pool:
        clients, resident, insight = [Soaker(server, number) for number in range(CLIENTS)], [], []
        deadline = time.monotonic() + SOAK_SECONDS
        while len(resident) < 24 or time.monotonic() < deadline:
            hits, metrics = sum(pool.map(lambda client: client.run(250), clients)), server.metrics()
            resident.append(server.resident_bytes() / (1 << 20))
            insight.append(metrics["insight_memory_bytes"] / (1 << 20))
    third = len(resident) // 3
    middle, last = mean(resident[third:-third]), mean(resident[-third:])
    print(f"{hits} hits checked; {middle:.1f} MiB resident, then {last:.1f}; at most {max(resident):.1f}")
    assert hits > 0 and metrics["evictions_total"] > 0 and metrics["expirations_total"] > 0
    assert metrics["compressed_items"] > 0 and metrics["compress_dictionaries"] > 0
    # In a short soak the simulated caches are still filling, and the pool grows by huge pages of 2 MiB.
    assert last - middle < (2 if SOAK_SECONDS >= 600 else 5) and max(insight) < 5
    assert max(resident) < 1.02 * 16 + 16 + metrics["buffer_limit_bytes"] / (1 << 20)
