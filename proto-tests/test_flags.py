"""memcached's command lines, and what each flag promises."""

import os
import signal
import socket
import stat
import subprocess
from pathlib import Path

import pytest
from harness.server import FORECACHED, PATIENCE, Server, failed_start, wait_until
from harness.wire import Packet, Wire, numbered

from benches.applications.processes import free_port

COMMAND_LINES = {
    "the Docker image": ["--memory-limit=64", "--conn-limit=1024", "--threads=4"],
    "Bitnami": ["-u", "root", "-v", "-I", "5242880", "--memory-file=FILE"],
    "Loki": ["-m 8192", "--extended=modern,track_sizes", "-I 5m", "-c 16384", "-v", "-u root"],
    "abbreviated": ["--memory-l=32", "--con", "10", "-vv", "-rkU0", "-b", "64"],
}


@pytest.mark.parametrize("source", COMMAND_LINES)
def test_a_command_line_in_use_starts(source, tmp_path):
    flags = [flag.replace("FILE", str(tmp_path / "memory")) for flag in COMMAND_LINES[source]]
    with Server(*flags) as server, server.connect() as wire:
        assert wire.set(b"a", b"1") == b"STORED"


def test_only_root_looks_up_the_user():
    command = [FORECACHED, "-p", "0", "-s", "/nonexistent/socket", "--http", "off", "-u 11211"]
    as_nobody = {"user": 65534} if os.geteuid() == 0 else {}
    with open(FORECACHED, "rb") as program:
        # Run it by descriptor, since the user `nobody` may have no access to its directory.
        options = {"executable": f"/proc/self/fd/{program.fileno()}", "pass_fds": [program.fileno()]}
        run = subprocess.run(
            command, capture_output=True, text=True, timeout=PATIENCE, **options, **as_nobody
        )
    assert "cannot listen on /nonexistent/socket" in run.stderr


def test_debians_command_line_runs_in_the_background(tmp_path):
    port, pid_file = free_port(), tmp_path / "pid"
    command = [FORECACHED, "-d", "-m", "64", "-p", str(port), "-u", "root", "-l", "127.0.0.1", "-P", pid_file]
    subprocess.run([*command, "--http", "off"], capture_output=True, timeout=PATIENCE, check=True)
    pid = int(pid_file.read_text())
    try:
        with Wire(socket.create_connection(("127.0.0.1", port))) as wire:
            assert wire.stats()["pid"] == str(pid) and os.getsid(pid) == pid
        assert f"127.0.0.1:{port}" in failed_start("-d", "-p", str(port))
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not pid_file.exists())


def test_options_without_effect_are_named_in_one_line():
    with Server("-f", "1.1", "-n", "48", "-R", "5", "-L", "-o", "hashpower=20,no_lru_crawler") as server:
        [line] = [line for line in server.log().splitlines() if "does not have" in line]
        assert line.endswith("-f, -n, -R, -L, hashpower, no_lru_crawler")


def test_a_promise_that_would_be_broken_stops_the_start():
    assert "left open" in failed_start("-m 64 -Z")
    assert "system calls" in failed_start("-o", "drop_privileges")
    assert "no proxy" in failed_start("-o", "proxy_config=routes.lua")


def test_help_version_and_licence():
    def output(flag):
        return subprocess.check_output([FORECACHED, flag], text=True)

    assert all(word in output("-h") for word in ["unix-socket", "enable-ssl", "enable-sasl"])
    assert "ext_path" in output("-h") and "proxy_config" not in output("-h")
    assert output("-V").startswith("forecached ") and "Apache License" in output("-i")


def test_several_addresses_each_with_its_protocol():
    second, third = free_port(), free_port()
    addresses = ["-l", f"127.0.0.1,127.0.0.1:{second}", "-l", f"proto[binary]:localhost:{third}"]
    with Server(*addresses) as server, server.connect() as first:
        assert first.set(b"a", b"1") == b"STORED"
        assert server.connect(second).get(b"a") == [(b"a", b"1")]
        assert server.connect(third).exchange(Packet(0x00, b"a")).value == b"1"
        with server.connect(third) as text:
            text.send(b"get a\r\n")
            assert text.is_closed()


def test_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    port = free_port()
    with Server("-l", f"[::1]:{port}"), Wire(socket.create_connection(("::1", port))) as wire:
        assert f"tcp6:[::1]:{port}" in wire.stats("conns").values()


def test_any_free_port_is_reported_in_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("MEMCACHED_PORT_FILENAME", str(tmp_path / "ports"))
    with Server("-p", "-1", "-l", "127.0.0.1") as server:
        port = int((tmp_path / "ports").read_text().removeprefix("TCP INET: "))
        assert server.connect(port).ask(b"mn") == b"MN"


def test_a_unix_socket(tmp_path):
    path = tmp_path / "socket"
    with Server("-s", path):
        assert "another server" in failed_start("-s", path)
    # That one was killed, and left its socket behind.
    with Server("-s", path, "-a", "0660") as server, socket.socket(socket.AF_UNIX) as client:
        client.connect(str(path))
        assert Wire(client).set(b"a", b"1") == b"STORED"
        assert stat.S_IMODE(path.stat().st_mode) == 0o660
        pytest.raises(ConnectionRefusedError, server.connect)
        server.process.terminate()
        assert server.process.wait(PATIENCE) == 0 and not path.exists()
    path.write_text("mine")
    assert "no socket" in failed_start("-s", path) and path.read_text() == "mine"


def test_ascii_only():
    with Server("-B", "ascii") as server, server.connect() as wire:
        assert wire.ask(Packet(0x0B).encode()) == b"ERROR"


def test_what_can_be_turned_off():
    with Server("-C", "-F", "-X") as server, server.connect() as wire:
        wire.set(b"a", b"1")
        assert wire.ask(b"cas a 0 0 1 0\r\n2") == b"EXISTS"
        assert wire.ask(b"flush_all") == b"CLIENT_ERROR flush_all not allowed"
        assert server.connect().exchange(Packet(0x08)).status == 0x20
        assert wire.lines_until_end(b"gets a") == [b"VALUE a 0 1 0", b"1"]
        for dump in [b"stats cachedump 1 0", b"stats detail dump", b"lru_crawler metadump all"]:
            assert wire.ask(dump).endswith(b"not allowed")
        assert b"shutdown not enabled" in wire.ask(b"shutdown")


def test_without_evictions_a_full_cache_refuses():
    with Server("-M", "-m", "4") as server, server.connect() as wire:
        wire.fill(b"k", 5000, b"x" * 1000)
        assert wire.set(b"more", b"x" * 2000) == b"SERVER_ERROR out of memory storing object"
        assert wire.get(numbered(b"k", 0)) and wire.stats()["evictions"] == "0"


@pytest.mark.parametrize("command", [b"shutdown", b"shutdown graceful"])
def test_shutdown(command):
    with Server("-A") as server, server.connect() as wire:
        assert wire.ask(b"shutdown now") == b"CLIENT_ERROR invalid shutdown mode"
        wire.send(command + b"\r\n")
        assert wire.is_closed() and server.process.wait(PATIENCE) == 0


def test_a_prefix_delimiter_turns_detail_on():
    with Server("-D", "/") as server, server.connect() as wire:
        wire.set(b"user/1", b"1")
        assert wire.lines_until_end(b"stats detail dump") == [b"PREFIX user get 0 hit 0 set 1 del 0"]


def test_only_an_idle_connection_times_out():
    # The busy one is the older, so its first deadline passes no later than the idle one's.
    with Server("-t", "1", "-o", "idle_timeout=3") as server, server.connect() as busy:
        assert busy.ask(b"mn") == b"MN"
        with server.connect() as idle:
            wait_until(lambda: busy.stats()["idle_kicks"] == "1")
            assert idle.is_closed() and busy.stats()["idle_kicks"] == "1"


def test_a_connection_over_the_limit_can_wait():
    with Server("-c", "1", "-o", "no_maxconns_fast") as server:
        with server.connect() as first:
            assert first.ask(b"mn") == b"MN"
            second = server.connect()
            wait_until(lambda: first.stats()["listen_disabled_num"] == "1")
        assert second.ask(b"mn") == b"MN"


def test_memory_is_locked_or_a_warning_says_why_not():
    with Server("-k") as server:
        locked = Path(f"/proc/{server.process.pid}/status").read_text().split("VmLck:")[1].split()[0]
        assert (locked == "0") == ("ulimit -l" in server.log())
