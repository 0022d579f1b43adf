"""--upgrade-socket: a new process takes over from a running one."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import ssl
import struct
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from harness import flash
from harness.checker import Checker
from harness.server import FORECACHED, MEMCACHED, PATIENCE, ROOT, Server, failed_start, wait_until
from harness.values import text
from harness.wire import Packet, Wire, numbered

HELLO, WELCOME, PREPARED, MANIFEST, READY, COMMIT, REFUSAL = 1, 2, 4, 6, 7, 8, 9


@pytest.fixture
def path():
    """Short, as the path of a socket must be, and open to other users."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        yield Path(folder) / "upgrade"


def first(path, *flags):
    return Server("--upgrade-socket", path, *flags)


def successor(old, path, *flags):
    return Server("--upgrade-socket", path, *flags, port=old.port, http_port=old.http_port)


def await_end(old, new):
    assert old.process.wait(PATIENCE) == 0, old.log()
    wait_until(lambda: "upgrade: done" in new.log())


@contextmanager
def traffic(server, may_lose=False):
    """Some clients keep their connections throughout, and one makes new ones."""

    def run(checker):
        with server.connect() as wire:
            while not stop.is_set():
                checker.run(wire, 20)
            checker.read_all(wire)

    def reconnect(checker):
        while not stop.wait(0.002):
            with server.connect() as wire:
                checker.run(wire, 2)

    stop, checkers = threading.Event(), [Checker(f"client{number}") for number in range(3)]
    with server.connect() as wire:
        for checker in checkers:
            checker.run(wire, 1000)
            checker.may_lose = may_lose
    with ThreadPoolExecutor(3) as pool:
        clients = [pool.submit(*job) for job in zip([run, run, reconnect], checkers, strict=True)]
        try:
            yield
        finally:
            stop.set()
        for client in clients:
            client.result()


def page(number):
    return text(1, number % 500, 100_000 if number % 1000 == 0 else 2000) + b"%d" % number


def write_pages(wire, count):
    for number in range(count):
        wire.send(b"set page:%d 3 5000 %d noreply\r\n%b\r\n" % (number, len(page(number)), page(number)))
    assert wire.ask(b"mn") == b"MN"


def held_pages(wire, count):
    found = {number: wire.get(b"page:%d" % number) for number in range(count)}
    assert all(items in ([], [(b"page:%d" % number, page(number))]) for number, items in found.items())
    return sum(map(len, found.values()))


@pytest.mark.parametrize(
    "flags", [["-m", "32"], ["-m", "20", "-t", "1", "--policy", "lru"]], ids=["same", "other"]
)
def test_under_traffic_no_client_sees_an_error_and_every_item_is_kept(path, flags):
    with first(path, "-m", "32") as old, old.connect() as wire:
        write_pages(wire, 11_000)
        wait_until(lambda: int(wire.stats()["compressed_items"]) > 0)
        assert wire.set(b"session", b"v", 5000) == b"STORED"
        cas = wire.ask(b"mg session c")
        with ExitStack() as stack, traffic(old):
            new = stack.enter_context(successor(old, path, *flags))
            await_end(old, new)
            assert wire.stats()["pid"] == str(new.pid) and held_pages(wire, 11_000) == 11_000
            assert re.fullmatch(rb"HD f3 t(4\d\d\d|5000)", wire.ask(b"mg page:7 f t"))
            assert new.metrics()["compress_dictionaries"] > 0
            await_end(new, stack.enter_context(successor(old, path, "-m", "64")))
            assert held_pages(wire, 11_000) == 11_000 and wire.ask(b"mg session c") == cas


@pytest.mark.parametrize("has_flash", [False, True], ids=["memory", "flash"])
def test_a_full_cache_evicts_nothing_until_writes_need_the_room(path, tmp_path, has_flash):
    # LRU has no ghosts, whose memory would be free in the new process.
    flags = ["-m", "64", "--policy", "lru", "--compress", "off"]
    flags += [f"--flash-file={tmp_path}/flash:64m"] * has_flash

    def items_at_rest():
        counts = [None, wire.stats()["curr_items"]]
        wait_until(
            lambda: time.sleep(0.4) or counts.append(wire.stats()["curr_items"]) or counts[-2] == counts[-1]
        )
        return int(counts[-1])

    with ExitStack() as stack:
        old = stack.enter_context(first(path, *flags))
        wire, written = stack.enter_context(old.connect()), 0
        # Each round leaves the open segment at another offset.
        for count in [40_000, 2100, 2100]:
            flash.write(wire, range(written, written := written + count))
            held = items_at_rest()
            assert int(wire.stats()["evictions"]) > 0
            new = stack.enter_context(successor(old, path, *flags))
            await_end(old, new)
            assert (items_at_rest(), wire.stats()["evictions"]) == (held, "0")
            old = new
        flash.write(wire, range(written, written + 5000))
        # Newest first, or the values that return to memory would evict those still to be read.
        held = items_at_rest()
        assert sum(flash.hits(wire, range(n, n + 100)) for n in range(written + 4900, -1, -100)) > 0.9 * held
        assert (
            not has_flash
            or new.metrics()["flash_lost_items_total"] == new.metrics()["flash_misses_total"] == 0
        )
        used = [name for name in new.metrics() if name.startswith("memory_bytes")]
        wait_until(lambda: sum(map(new.metrics().get, used)) <= 64 << 20)


def test_the_flash_and_the_memory_file_pass_too(path, tmp_path):
    flags = [
        "-m",
        "16",
        "--flash-file",
        f"{tmp_path}/flash:96m",
        "-e",
        tmp_path / "snapshot",
        "-P",
        tmp_path / "pid",
    ]
    value, flags = os.urandom(8000), [*flags, "--compress", "off"]

    def held(server):
        with server.connect() as wire:
            return sum(wire.get(key := numbered(b"item:", n)) == [(key, value)] for n in range(6000))

    with first(path, *flags) as old, old.connect() as wire:
        wire.fill(b"item:", 6000, value)
        assert int(wire.stats()["extstore_objects_used"]) > 3000
        before = held(old)
        with successor(old, path, *flags) as new:
            await_end(old, new)
            assert held(new) == before > 5000 and not (tmp_path / "snapshot").exists()
            assert (tmp_path / "pid").read_text() == f"{new.pid}\n"
            assert "another server uses it" in failed_start("--flash-file", f"{tmp_path}/flash:96m")
            # Three times its size, so that the old segments are reclaimed.
            wire.fill(b"more:", 36_000, value)
            wire.fill(b"item:", 6000, value)
            after = held(new)
            assert after > 0 and new.stop() == 0 and not path.exists()
    with first(path, *flags) as restarted:
        assert held(restarted) == after


def test_a_connection_goes_on_in_the_middle_of_a_request_or_of_a_reply(path):
    large, keys = os.urandom(900_000), [b"large:%d" % number for number in range(20)]
    with first(path) as old, ExitStack() as stack:
        reader = stack.enter_context(old.connect(receive_buffer=200_000))
        line, upload, skipped, binary, silent = (stack.enter_context(old.connect()) for _ in range(5))
        assert all(line.set(key, large) == b"STORED" for key in keys)
        packet = Packet(1, b"binary", bytes(8), b"value").encode()
        reader.send(b"gets %b\r\nmn\r\n" % b" ".join(keys))
        line.send(b"set small 0 0 5\r\nhe")
        upload.send(b"set upload 0 0 900000\r\n" + large[:500_000])
        skipped.send(b"ms skipped 2000000\r\n" + large)
        binary.send(packet[:-2])
        assert skipped.line() == b"SERVER_ERROR object too large for cache"
        wait_until(reader.has_input)
        with successor(old, path) as new:
            await_end(old, new)
            assert line.ask(b"llo") == upload.ask(large[500_000:]) == b"STORED"
            assert skipped.ask(bytes(1_100_000) + b"\r\nmn") == b"MN"
            binary.send(packet[-2:])
            assert binary.packet().status == 0 and silent.exchange(Packet(0, b"binary")).value == b"value"
            assert line.get(b"small", b"upload") == [(b"small", b"hello"), (b"upload", large)]
            for key in keys:
                assert re.fullmatch(rb"VALUE %b 0 900000 \d+" % key, reader.line())
                assert reader.reader.read(900_002) == large + b"\r\n"
            assert (reader.line(), reader.line()) == (b"END", b"MN")


def test_a_login_passes_and_the_lack_of_one_too(path, tmp_path):
    (tmp_path / "users").write_text("ann:secret\n")
    logins, refusal = ["-Y", tmp_path / "users"], b"CLIENT_ERROR unauthenticated"
    with first(path) as open_, open_.connect() as ann, open_.connect() as stranger:
        assert ann.ask(b"mn") == stranger.ask(b"mn") == b"MN"
        with successor(open_, path, *logins) as old:
            await_end(open_, old)
            assert stranger.ask(b"mn") == refusal and ann.set(b"login", b"ann secret") == b"STORED"
            with successor(old, path, *logins) as new:
                await_end(old, new)
                assert (ann.ask(b"mn"), stranger.ask(b"mn")) == (b"MN", refusal)


def test_a_tls_connection_is_closed_cleanly_and_a_unix_socket_stays(path, tmp_path):
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=server -keyout key -out certificate"
    subprocess.run(command.split(), cwd=tmp_path, capture_output=True, check=True)
    flags = ["-Z", "-o", f"ssl_chain_cert={tmp_path}/certificate,ssl_key={tmp_path}/key"]
    context = ssl.create_default_context(cafile=tmp_path / "certificate")
    context.check_hostname = False

    def connect():
        plain = socket.create_connection(("127.0.0.1", old.port), timeout=PATIENCE)
        return Wire(context.wrap_socket(plain, suppress_ragged_eofs=False))

    with first(path, *flags) as old, connect() as wire:
        assert wire.set(b"key", b"v") == b"STORED"
        with successor(old, path, *flags) as new, connect() as again:
            await_end(old, new)
            assert wire.is_closed() and again.get(b"key") == [(b"key", b"v")]

    unix = path.with_name("clients")
    with (
        first(path, "-s", unix) as old,
        successor(old, path, "-s", unix) as new,
        socket.socket(socket.AF_UNIX) as client,
    ):
        await_end(old, new)
        client.connect(str(unix))
        assert Wire(client).stats()["pid"] == str(new.pid)


class NewProcess:
    """Speaks version 1 of the exchange, as far as a test wants it to."""

    def __init__(self, path, versions=(1,)):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(PATIENCE)
        self.socket.connect(str(path))
        self.reader = self.socket.makefile("rb")
        self.send(HELLO, json.dumps({"versions": versions}).encode())

    def send(self, kind, *parts):
        body = b"".join(struct.pack("<Q", len(part)) + part for part in parts)
        self.socket.sendall(struct.pack("<BQ", kind, len(body)) + body)

    def read_until(self, wanted):
        while True:
            kind, length = struct.unpack("<BQ", self.reader.read(9))
            body = self.reader.read(length)
            if kind == wanted:
                return body

    def close(self):
        self.reader.close()
        self.socket.close()


def test_the_old_process_carries_on_if_the_new_one_fails_at_any_stage_before_it_serves(path):
    with first(path) as old, traffic(old):
        same = ["--upgrade-socket", path, "-p", str(old.port)]
        assert "flash file /absent/flash" in failed_start(*same, "--flash-file", "/absent/flash:64m")
        with old.connect() as one, old.connect() as two:
            assert one.ask(b"mn") == two.ask(b"mn") and "raise -c" in failed_start(*same, "-c", "1")
        later = NewProcess(path, [2])
        assert b"version 1" in later.read_until(REFUSAL)
        later.close()
        for stage in ("welcomed", "prepared", "paused", "hung"):
            failures, new = old.log().count("carries on"), NewProcess(path)
            new.read_until(WELCOME)
            if stage != "welcomed":
                new.send(PREPARED)
            if stage in ("paused", "hung"):
                new.read_until(MANIFEST if stage == "paused" else REFUSAL)
            new.close()
            wait_until(lambda: old.log().count("carries on") > failures)  # noqa: B023
        assert path.exists() and old.stats()["pid"] == str(old.pid)


def test_the_old_process_exits_if_the_new_one_is_killed_after_the_commit(path):
    with first(path) as old:
        new = NewProcess(path)
        new.read_until(WELCOME)
        new.send(PREPARED)
        new.read_until(MANIFEST)
        new.send(READY)
        new.read_until(COMMIT)
        new.close()
        assert old.process.wait(PATIENCE) == 1 and "has not taken all items" in old.log()
    with successor(old, path) as cold:
        assert cold.stats()["curr_items"] == "0"


def test_no_old_value_is_served_if_the_old_process_is_killed_meanwhile(path):
    with first(path, "-m", "256") as old, old.connect() as wire, ExitStack() as stack:
        wire.fill(b"item:", 1_000_000, b"v")
        with traffic(old, may_lose=True):
            new = stack.enter_context(successor(old, path, "-m", "256"))
            old.kill()
            wait_until(lambda: new.stats("warm")["0:state"] == "released")


@pytest.mark.parametrize("policy", ["lirs", "w-tinylfu", "forecast"])
def test_less_memory_keeps_the_items_that_were_read_and_counts_the_rest(path, policy):
    with first(path, "--compress", "off", "--policy", "lru") as old, old.connect() as wire:
        wire.fill(b"item:", 50_000, os.urandom(1000))
        hot = [numbered(b"item:", number) for number in range(0, 50_000, 50)]
        assert len(wire.get(*hot)) == 1000
        with successor(old, path, "-m", "16", "--compress", "off", "--policy", policy) as new:
            await_end(old, new)
            assert len(wire.get(*hot)) == 1000 and int(new.stats("warm")["0:not_kept"]) > 30_000


def test_a_delayed_flush_a_stop_and_another_upgrade_during_the_transfer_lose_nothing(path, tmp_path):
    flags = ["-m", "128", "-e", tmp_path / "snapshot"]
    with first(path, *flags) as earlier, earlier.connect() as wire:
        assert wire.set(b"outdated", b"v") == b"STORED" and earlier.stop() == 0
    with first(path, "-m", "128") as old, old.connect() as wire:
        wire.fill(b"item:", 600_000, b"v")
        with successor(old, path, *flags):
            assert wire.ask(b"flush_all 3600") == b"OK" and not (tmp_path / "snapshot").exists()
            with successor(old, path, *flags) as third:
                assert third.stop() == 0
    with first(path, *flags) as restarted, restarted.connect() as wire:
        assert wire.stats()["curr_items"] == "600000"
        assert re.fullmatch(rb"HD t3[3-6]\d\d", wire.ask(b"mg %b t" % numbered(b"item:", 0)))


def test_no_item_comes_after_a_flush_during_the_transfer(path):
    with first(path, "-m", "128") as old, old.connect() as wire:
        wire.fill(b"item:", 600_000, b"v")
        with successor(old, path, "-m", "128") as new:
            assert wire.ask(b"flush_all") == b"OK" and wire.get(numbered(b"item:", 599_999)) == []
            await_end(old, new)
            assert wire.stats()["curr_items"] == "0"


def test_a_new_process_that_is_stopped_before_it_serves_leaves_the_old_one(path):
    def catches_sigterm():
        status = Path(f"/proc/{new.pid}/status").read_text()
        return int(re.search(r"SigCgt:\s+(\w+)", status)[1], 16) >> signal.SIGTERM - 1 & 1

    with first(path) as old:
        # The start blocks on the port file, after it has paused the old process.
        os.mkfifo(fifo := path.with_name("ports.lck"))
        command = [FORECACHED, "--http", "off", "-p", str(old.port), "--upgrade-socket", path]
        variables = os.environ | {"MEMCACHED_PORT_FILENAME": str(path.with_name("ports"))}
        with subprocess.Popen(command, env=variables, stderr=subprocess.PIPE, text=True) as new:
            wait_until(catches_sigterm)
            new.terminate()
            fifo.read_bytes()
            assert "stopped before it took over" in new.communicate(timeout=PATIENCE)[1]
        assert old.stats()["pid"] == str(old.pid)


def test_a_warm_up_goes_on_and_an_abandoned_source_stays_unused(path):
    with Server(program=MEMCACHED) as source, source.connect() as direct:
        direct.fill(b"item:", 2, b"v")
        flags = ["--warm-from", source.address, "--warm-rate", "0", "--warm-timeout", "60000"]
        with first(path, *flags) as old, old.connect() as wire, successor(old, path, *flags) as new:
            await_end(old, new)
            assert len(wire.get(numbered(b"item:", 0))) == 1 and wire.ask(b"flush_all") == b"OK"
            wait_until(lambda: "gave up" in new.log())
            with successor(old, path, *flags) as third:
                await_end(new, third)
                assert wire.get(numbered(b"item:", 1)) == []


@pytest.mark.parametrize("have_moved", [False, True])
def test_the_new_process_knows_whether_the_clients_of_a_warm_up_have_moved(path, have_moved):
    with Server(program=MEMCACHED) as source, source.connect() as there, ExitStack() as stack:
        there.set(b"copied", b"old")
        flags = ["--warm-from", source.address, "--warm-timeout", str(PATIENCE * 1000)]
        old = stack.enter_context(first(path, *flags))
        wait_until(lambda: old.stats("warm")["0:state"] == "done")
        here = stack.enter_context(old.connect())
        if have_moved:
            here.set(b"session", b"v")
        there.set(b"uncopied", b"v")
        await_end(old, new := stack.enter_context(successor(old, path, *flags)))
        wait_until(lambda: new.stats("warm")["0:state"] == "done")
        there.set(b"copied", b"new")
        wanted = [(b"session", b"v"), (b"copied", b"old")] if have_moved else [(b"copied", b"new")]
        assert here.get(b"session", b"copied") == wanted


def test_a_server_that_must_not_evict_keeps_all_through_several_upgrades(path):
    flags = ["-m", "64", "-M", "--policy", "lru"]
    with ExitStack() as stack:
        old = stack.enter_context(first(path, *flags))
        wire = stack.enter_context(old.connect())
        for number in range(4):
            while wire.set(os.urandom(8).hex().encode(), bytes(10_000 >> number)) == b"STORED":
                pass
            held = wire.stats()["curr_items"]
            await_end(old, old := stack.enter_context(successor(old, path, *flags)))
            assert wire.stats()["curr_items"] == held
            # The margin ends at the next round of maintenance.
            uptime = wire.stats()["uptime"]
            wait_until(lambda: wire.stats()["uptime"] != uptime)  # noqa: B023


@pytest.mark.skipif(os.geteuid() != 0, reason="it needs other users")
def test_only_the_same_user_or_root_may_take_over(path):
    program = shutil.copy(FORECACHED, path.parent)
    with first(path, "-u", "daemon") as old:
        path.chmod(0o666)
        command = [program, "--http", "off", "-p", str(old.port), "--upgrade-socket", path]
        stranger = subprocess.run(command, user="nobody", capture_output=True, text=True, timeout=PATIENCE)
        assert stranger.returncode == 1 and "only the same user, or root" in stranger.stderr
        with successor(old, path, "-u", "daemon") as new:
            await_end(old, new)


@pytest.mark.parametrize("change", ["program", "settings"])
def test_sighup_starts_the_next_process_and_that_tells_systemd(path, tmp_path, change, monkeypatch):
    program, config, manager = (
        tmp_path / "forecached",
        tmp_path / "config.toml",
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM),
    )
    shutil.copy(FORECACHED, program)
    config.write_text("memory-limit = 32\n")
    manager.bind(str(path.with_name("notify")))
    manager.settimeout(PATIENCE)
    monkeypatch.setenv("NOTIFY_SOCKET", manager.getsockname())
    monkeypatch.setattr("harness.server.FORECACHED", str(program))
    with (
        manager,
        Server("--upgrade-socket", path, "--config", config, program=str(program)) as old,
        old.connect() as wire,
    ):
        assert wire.set(b"key", b"v") == b"STORED" and manager.recv(99) == b"READY=1"
        old.signal_and_await(signal.SIGHUP, "reloaded")
        if change == "program":
            Path(shutil.copy(FORECACHED, tmp_path / "next")).rename(program)
        else:
            config.write_text("memory-limit = 48\nthreads = 2\n")
        old.process.send_signal(signal.SIGHUP)
        pid = int(manager.recv(99).removeprefix(b"MAINPID="))
        try:
            assert manager.recv(99) == b"READY=1" and old.process.wait(PATIENCE) == 0
            assert wire.get(b"key") == [(b"key", b"v")] and wire.stats()["pid"] == str(pid)
            assert wire.stats()["limit_maxbytes"] == str((32 if change == "program" else 48) << 20)
            assert old.log().count("a new process is starting") == 1
        finally:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def test_the_commands_of_the_manual_work(path):
    page = (ROOT / "docs" / "migrating.md").read_text().replace("/run/forecached/upgrade", str(path))
    lines = re.findall(r"^forecached (.*--upgrade-socket.*?)(?: +#.*)?$", page, re.MULTILINE)
    before, after = map(shlex.split, lines)
    with Server(*before) as old, old.connect() as wire:
        assert wire.set(b"key", b"v") == b"STORED"
        with Server(*after, port=old.port, http_port=old.http_port) as new:
            await_end(old, new)
            assert wire.get(b"key") == [(b"key", b"v")]
