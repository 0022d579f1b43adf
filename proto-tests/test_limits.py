"""Clients that stall, flood or send endless requests, against a server whose memory is capped."""

import os
import resource
import socket
import threading
import time
from contextlib import ExitStack

import pytest
from harness.server import PATIENCE, ROOT, Server, wait_until
from harness.wire import Packet, numbered

pytestmark = pytest.mark.usefixtures("no_compression")

MIB = 1 << 20


@pytest.fixture
def server():
    with Server("-m", "64") as server:
        # Pages are reserved 64 MiB at a time, and each thread has a stack.
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (400 * MIB, 400 * MIB))
        yield server


def is_serving(server):
    with server.connect() as wire:
        return wire.set(b"probe", b"value") == b"STORED" and wire.get(b"probe") == [(b"probe", b"value")]


@pytest.mark.parametrize(("start", "more"), [(b"set ", b"k"), (b"get", b" key"), (b"mg key", b" v")])
def test_a_line_without_end_is_refused(server, wire, start, more):
    with pytest.raises(ConnectionError):
        wire.send(start)
        for _ in range(1000):
            wire.send(more * 25_000)
    assert server.peak_data_bytes() < 24 * MIB and is_serving(server)


def test_a_huge_length_is_refused_before_its_bytes_and_takes_no_memory(server, wire):
    assert wire.ask(b"set key 0 0 2000000000") == b"SERVER_ERROR object too large for cache"
    with server.connect() as binary:
        request = Packet(1, b"key", bytes(8)).encode()
        binary.send(request[:8] + (10**9).to_bytes(4) + request[12:])
        assert binary.packet().value == b"Too large."
    with ExitStack() as stack:
        for number in range(500):
            stack.enter_context(server.connect()).send(b"set k%d 0 0 1000000\r\nx" % number)
        assert is_serving(server) and server.peak_data_bytes() < 24 * MIB


@pytest.mark.parametrize("policy", ["forecast", "lru"])
@pytest.mark.parametrize("value_len", [10_000, 1_000_000])
def test_stalled_readers_and_writers_share_one_bound(policy, value_len):
    def shed_uploads():
        """The longest stalled go first. A reader that is shed is closed, and a writer is not."""
        shed = server.metrics()["connections_shed_total"]
        return shed - (401 - int(wire.stats()["curr_connections"]))

    value = b"v" * value_len
    with Server("-m", "64", "--policy", policy) as server, ExitStack() as stack:
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (400 * MIB, 400 * MIB))
        wire = stack.enter_context(server.connect())
        wire.fill(b"filler", 100_000, b"v" * 1000)
        writers = []
        for number in range(200):
            # Each reader holds a value of its own, which later ones push out of the cache.
            assert wire.set(b"%d" % number, value) == b"STORED"
            reader = stack.enter_context(server.connect(receive_buffer=4096))
            reader.send(b"get%b\r\n" % (b" %d" % number * (10**9 // value_len)))
            writers.append(stack.enter_context(server.connect()))
            writers[-1].send(b"set upload%d 0 0 1000000\r\n%b" % (number, b"u" * 999_999))
            assert is_serving(server)
        print(f"peak: {server.peak_data_bytes() / MIB:.1f} MiB")
        assert server.peak_data_bytes() < 88 * MIB
        wait_until(lambda: shed_uploads() > 3)
        assert writers[0].ask(b"u") == b"SERVER_ERROR out of memory storing object"
        assert writers[0].get(b"upload0") == []
        assert wire.set(b"healthy", b"u" * 1_000_000) == b"STORED"
        stack.close()
        wait_until(lambda: server.metrics()["buffer_bytes"] == 0)


@pytest.mark.parametrize(("value_len", "first_part"), [(10_000, 4000), (10_000, 9000), (20_000, 1000)])
def test_many_sets_in_two_parts_are_stored_within_the_documented_memory(value_len, first_part):
    def connect():
        return stack.enter_context(socket.create_connection(("127.0.0.1", server.port), timeout=PATIENCE))

    count, (_, max_files) = 10_000, resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= max_files < count + 1000:
        pytest.skip("this system allows too few open files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max_files, max_files))
    with Server("-m", "64", "-c", str(count + 10)) as server, ExitStack() as stack:
        wire = stack.enter_context(server.connect())
        wire.fill(b"filler", 10_000, b"v" * 10_000)
        clients = [connect() for _ in range(count)]
        for number, client in enumerate(clients):
            client.sendall(b"mn\r\nset k%d 0 0 %d\r\n%b" % (number, value_len, b"v" * first_part))
        assert all(client.recv(100) == b"MN\r\n" for client in clients)
        for client in clients:
            client.sendall(b"v" * (value_len - first_part) + b"\r\n")
        assert all(client.recv(100) == b"STORED\r\n" for client in clients)
        assert wire.get(b"k9999") == [(b"k9999", b"v" * value_len)]
        assert server.peak_data_bytes() < (1.02 * 64 + 8 + 12) * MIB + count * 1024


def test_slow_readers_of_cached_values_are_not_shed(server, wire):
    wire.set(b"large", b"v" * 1_000_000)
    with ExitStack() as stack:
        readers = [stack.enter_context(server.connect()) for _ in range(100)]
        for reader in readers:
            reader.send(b"get%b\r\n" % (b" large" * 10))
        for reader in readers:
            assert reader.reader.read(10 * 1_000_025 + 5).endswith(b"v\r\nEND\r\n")


def test_a_deep_pipeline_does_not_starve_the_others_on_its_thread():
    with Server("-t", "1") as server, server.connect() as flooder:
        batch, is_done = b"set key 0 0 1 noreply\r\nv\r\n" * 100_000, threading.Event()

        def flood():
            for _ in range(1000):
                if not is_done.is_set():
                    flooder.send(batch)

        thread = threading.Thread(target=flood)
        thread.start()
        wait_until(lambda: server.stats()["cmd_set"] != "0")
        for _ in range(50):
            assert is_serving(server)
        was_flooded_throughout = thread.is_alive()
        is_done.set()
        thread.join()
    assert was_flooded_throughout


def test_out_of_file_descriptors_it_neither_spins_nor_exits(server, wire):
    assert wire.set(b"key", b"value") == b"STORED"
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (60, 60))
    with ExitStack() as stack:
        for port in [server.port, server.http_port] * 60:
            stack.enter_context(server.connect(port))
        wait_until(lambda: len(os.listdir(f"/proc/{server.pid}/fd")) == 60)
        assert server.cpu_share() < 0.1
        assert wire.get(b"key") == [(b"key", b"value")]
    assert is_serving(server) and server.http("/healthz") == "ok\n"


def test_a_step_of_the_wall_clock_moves_no_relative_expiry(tmp_path, monkeypatch):
    offset = tmp_path / "offset"
    offset.write_text("+0")
    [library] = ROOT.glob("target/test-tools/usr/lib/*/faketime/libfaketimeMT.so.1")
    monkeypatch.setenv("LD_PRELOAD", str(library))
    monkeypatch.setenv("FAKETIME_TIMESTAMP_FILE", str(offset))
    monkeypatch.setenv("FAKETIME_NO_CACHE", "1")
    monkeypatch.setenv("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    with Server() as server, server.connect() as wire:
        wire.set(b"key", b"value", 10_000)
        for days in [3, -3]:
            offset.write_text(f"{days:+}d")
            assert int(wire.stats()["time"]) == pytest.approx(time.time() + days * 86_400, abs=1000)
            assert 9000 <= int(wire.ask(b"mg key t").removeprefix(b"HD t")) <= 10_000


def test_each_process_spreads_the_same_keys_over_its_shards_differently():
    def shards():
        with Server("-m", "64") as server, server.connect() as wire:
            # Each of the 8 shards issues every eighth CAS number.
            replies = (wire.ask(b"ms %b 0 c\r\n" % numbered(b"k", number)) for number in range(400))
            return [int(reply.removeprefix(b"HD c")) % 8 for reply in replies]

    first, second = shards(), shards()
    assert len(set(first)) == 8 and sum(one == other for one, other in zip(first, second, strict=True)) < 100
