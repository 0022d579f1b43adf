"""Whatever starts memcached starts forecached, on hosts, in containers and under systemd."""

import os
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from harness.server import FORECACHED, MEMCACHED, PATIENCE, Server
from harness.wire import Wire

from benches.applications.processes import free_port, is_listening

SLOPPY = [
    ["-m", "128", ">>", "/var/log/memcached.log", "2>&1"],
    ["", "-m", "128", ""],
    ["-l", "127.0.0.1,"],
    ["-l", ";127.0.0.1"],
    ["-m 256 -I 10m"],
    ["-m", "128MB", "-c", "500x", "-t", " 2 ", "-I", "2M"],
    ["-m128", "-vc", "+300", "--threads=3 -v"],
    ["--verbose=2", "-b", "0", "-R", "2000000000", "-D", ":x", "-a", "0777x"],
    ["-U", "FREE"],
    ["-U", "off"],
    ["-o", "ext_wbuf_size=32"],
    ["-o", "", "-o", "modern,idle_timeout=10m"],
    ["-o", "hashpower=16 -v"],
    ["-P", "/nonexistent/pid"],
    ["-P", ""],
    ["-m", "128", "--", "-t", "1"],
    ["-W", "stray"],
]


@pytest.mark.parametrize("flags", SLOPPY, ids=" ".join)
def test_a_sloppy_command_line_gives_the_same_settings_as_in_memcached(flags, tmp_path, monkeypatch):
    # Given an empty -P, memcached leaves a file in its working directory.
    monkeypatch.chdir(tmp_path)

    def settings(program):
        with Server(
            *(str(free_port()) if flag == "FREE" else flag for flag in flags), program=program
        ) as server:
            found = server.stats("settings")
        return [
            found[name] for name in ("maxbytes", "maxconns", "num_threads", "item_size_max", "idle_timeout")
        ]

    assert settings(FORECACHED) == settings(MEMCACHED)


def test_what_is_ignored_is_logged():
    with Server("-m 128 -I 10m", ">>", "log", "-U", "11211") as server:
        [line] = [line for line in server.log().splitlines() if "ignored" in line]
        assert all(text in line for text in ("-I 10m", ">>", "log")) and "does not serve UDP" in server.log()
        assert ("running as root" in server.log()) == (os.geteuid() == 0)


@pytest.mark.parametrize("words", [["simulat"], ["-v", "replay"]])
def test_a_misspelt_or_misplaced_subcommand_is_an_error(words):
    assert subprocess.run([FORECACHED, *words], capture_output=True, timeout=PATIENCE).returncode == 2


@pytest.mark.skipif(os.geteuid() != 0, reason="only root changes its user")
def test_a_pid_file_after_the_change_of_user():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "pid"
        with Server("-u", "nobody", "-P", file) as server:
            assert "pidfile (-P): cannot write" in server.log()
        file.write_text("1\n")
        os.chown(folder, 65534, 65534)
        with Server("-u", "nobody", "-P", file) as server:
            assert int(file.read_text()) == server.process.pid


@pytest.mark.parametrize("http", ["[::]", "*"])
def test_every_interface_means_both_address_families(http):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    port = free_port()
    with Server("-l", "*", "--http", f"{http}:{port}") as server:
        for host in ("127.0.0.1", "::1"):
            with Wire(socket.create_connection((host, server.port))) as cache:
                assert cache.ask(b"mn") == b"MN"
            with Wire(socket.create_connection((host, port))) as web:
                assert b" 200 " in web.ask(b"GET /healthz HTTP/1.0\r\n")


def test_a_second_instance_with_an_images_defaults_serves_without_http(monkeypatch):
    monkeypatch.setenv("FORECACHED_DEFAULT_HTTP", f"127.0.0.1:{free_port()}")
    with Server(http=False), Server(http=False) as second:
        assert "no metrics" in second.log() and second.stats()["curr_items"] == "0"


@pytest.mark.parametrize("is_abstract", [False, True])
def test_systemd_is_told_when_the_server_is_ready_and_when_it_stops(is_abstract, tmp_path, monkeypatch):
    name = str(tmp_path / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" * is_abstract + name)
        systemd.settimeout(PATIENCE)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" * is_abstract + name)
        with Server() as server:
            assert systemd.recv(100) == b"READY=1" and is_listening(server.port)
            server.stop()
            assert systemd.recv(100) == b"STOPPING=1"
