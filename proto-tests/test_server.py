"""Startup, shutdown, limits and metrics, as an operator sees them."""

import signal
import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import pytest
from harness.server import PATIENCE, Server, failed_start, wait_until
from harness.wire import Packet, numbered

pytestmark = pytest.mark.usefixtures("no_compression")


def test_without_an_address_it_serves_loopback_and_says_so(server):
    addresses = [line.split()[-1] for line in server.log().splitlines() if "listening on" in line]
    assert {server.address} <= set(addresses) <= {server.address, f"[::1]:{server.port}"}
    assert "loopback only" in server.log()


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_stops_it_cleanly(server, wire, stop):
    assert wire.set(b"a", b"1") == b"STORED"
    server.process.send_signal(stop)
    assert server.process.wait(PATIENCE) == 0
    assert wire.is_closed()


def test_a_taken_default_http_port_is_a_warning():
    with socket.socket() as squatter:
        squatter.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # Another program may have it already.
        with suppress(OSError):
            squatter.bind(("127.0.0.1", 9151))
            squatter.listen()
        with Server(http=False) as server:
            assert "127.0.0.1:9151" in server.log() and server.stats()["curr_items"] == "0"


def test_a_start_that_cannot_work_names_the_cause(server):
    assert server.address in failed_start("--http", server.address)
    assert server.address in failed_start("-l", server.address)
    assert "lru, fifo" in failed_start("--policy", "mru")
    assert "missing.toml" in failed_start("--config", "missing.toml")


def test_the_connection_limit():
    with Server("-c", "2") as server, server.connect() as first, server.connect() as second:
        assert first.set(b"a", b"1") == second.set(b"b", b"2") == b"STORED"
        with server.connect() as third:
            assert third.line() == b"ERROR Too many open connections" and third.is_closed()
        assert first.stats()["rejected_connections"] == "1"


def test_metrics_count_what_happened(server, wire):
    wire.set(b"a", b"12345")
    assert len(wire.get(b"a", b"b", b"a")) == 2
    assert wire.ask(b"stats reset") == b"RESET" and wire.stats()["get_hits"] == "0"
    metrics = server.metrics()
    expected = {
        "get_hits_total": 2,
        "get_misses_total": 1,
        "get_hit_bytes_total": 10,
        "items": 1,
        "connections": 1,
    }
    assert {name: metrics[name] for name in expected} == expected
    assert metrics['commands_total{command="set"}'] == 1 and metrics["request_duration_seconds_count"] >= 2
    assert server.http("/healthz") == "ok\n"


def test_promtool_finds_nothing(server):
    run = subprocess.run(
        ["promtool", "check", "metrics"], input=server.http("/metrics"), capture_output=True, text=True
    )
    assert (run.returncode, run.stdout + run.stderr) == (0, "")


def test_expired_items_go_without_being_asked_for(server, wire):
    wire.fill(b"short", 20_000, b"x", exptime=1)
    wire.fill(b"long", 100, b"x")
    wait_until(lambda: server.metrics()["items"] == 100)
    assert server.metrics()["expirations_total"] == 20_000


def test_the_limit_bounds_every_use_of_memory():
    with Server("-m", "32") as server, server.connect() as wire:
        for count, size in [(800_000, 10), (2000, 50_000), (100_000, 700)]:
            wire.fill(b"size%d-" % size, count, b"x" * size)
            used = sum(value for name, value in server.metrics().items() if name.startswith("memory_bytes"))
            assert 0.95 < used / (32 << 20) < 1.01
        # How much of the binary is mapped depends on the page cache, and the pool grows by huge pages.
        assert server.peak_data_bytes() < (1.02 * 32 + 11) * 2**20


def test_a_long_get_answers_in_order(wire):
    wire.fill(b"k", 5000, b"value")
    numbers = [number * 7 % 7500 for number in range(10_000)]
    found = wire.get(*(numbered(b"k", number) for number in numbers))
    assert found == [(numbered(b"k", number), b"value") for number in numbers if number < 5000]


@pytest.mark.parametrize("key", [b"a\tb", b"\x10ab", b"a\rb", b"ab "])
def test_the_longest_get_of_odd_keys_is_answered(wire, key):
    assert wire.get(*[key] * 1_000_000) == []


@pytest.mark.parametrize("sent", [100, 40_000])
def test_replies_arrive_though_the_client_stops_within_a_large_value(server, sent):
    for _ in range(20):
        with server.connect() as wire:
            # The requests and the end of the stream then come together.
            wire.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
            wire.send(b"set a 0 0 1\r\n1\r\nincr a 1\r\nset big 0 0 100000\r\n" + b"x" * sent)
            wire.socket.shutdown(socket.SHUT_WR)
            assert wire.reader.read() == b"STORED\r\n2\r\n"


def test_a_refused_client_sees_an_orderly_end(wire):
    wire.send(b"x" * 50_000)
    assert wire.reader.read() == b"CLIENT_ERROR line too long\r\n"


def test_quiet_gets_are_answered_before_the_noop(server, wire):
    wire.set(b"a", b"x" * 100)
    with server.connect() as binary:
        requests = b"".join(Packet(0x0D, b"a", opaque=number).encode() for number in range(100_000))
        sender = threading.Thread(target=binary.send, args=[requests])
        sender.start()
        assert all(binary.packet().opaque == number for number in range(100_000))
        sender.join()


def test_root_becomes_the_user_it_is_given():
    with Server("-u", "nobody") as server:
        owner = Path(f"/proc/{server.process.pid}/status").read_text().split("Uid:")[1].split()[0]
        assert owner != "0"


def test_an_old_clients_delete_with_a_time_deletes(wire):
    for last in [b"60", b"60 noreplY", b"noreplY"]:
        wire.set(b"a", b"1")
        assert wire.ask(b"delete a " + last) == b"DELETED"


def test_the_largest_binary_expiry_is_far_in_the_future(wire):
    assert wire.exchange(Packet(0x01, b"a", bytes(4) + b"\xff" * 4, b"1")).status == 0
    assert wire.exchange(Packet(0x00, b"a")).value == b"1"
