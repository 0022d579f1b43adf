"""delete_matching, count_matching and `forecached delete`."""

import socket
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import flash
from harness.server import FORECACHED, MEMCACHED, PATIENCE, Server, wait_until
from harness.wire import Packet, numbered

from benches.applications.processes import free_port

PATIENT = ["--warm-timeout", str(PATIENCE * 1000)]
# It backtracks on the keys of `fill_slowly_matched`, so that a scan takes a step for each.
SLOW_PATTERN = b"*" + b"a" * 120 + b"?b*"


@pytest.fixture
def folder():
    """Short, as the path of a socket must be."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def held(wire, prefix, count):
    keys = [numbered(prefix, number) for number in range(count)]
    return sum(len(wire.get(*keys[start : start + 500])) for start in range(0, count, 500))


def fill_two_kinds(wire, count):
    wire.fill(b"bad:", count, b"v")
    wire.fill(b"good:", count, b"v")


def fill_slowly_matched(wire, count):
    """Every other key matches."""
    for number in range(count):
        wire.send(b"set %b%c%d 0 0 1 noreply\r\nv\r\n" % (b"a" * 240, b"bc"[number % 2], number))
    assert wire.ask(b"mn") == b"MN"


def test_it_deletes_the_keys_that_match_and_counts_them(server, wire):
    keys = [b"user:1", b"user:22", b"user:", b"xuser:1", b"a*b", b"axb", b"a\\b", "\u00a0x".encode()]
    for key in keys:
        wire.set(key, b"v")
    wire.set(b"user:expired", b"v", -1)
    with server.connect() as binary, server.connect() as watcher:
        assert binary.exchange(Packet(1, b"user: \n\xff", bytes(8), b"v")).status == 0
        assert watcher.ask(b"watch deletions") == b"OK"
        for pattern, count in [
            (b"user:?", 1),
            (b"user:*", 3),
            (rb"a\*b", 1),
            (rb"a\\b", 1),
            (b"\xc2\xa0*", 1),
        ]:
            assert wire.ask(b"count_matching " + pattern) == b"COUNT %d" % count
            assert wire.ask(b"delete_matching " + pattern) == b"OK"
            assert wire.ask(b"count_matching " + pattern) == b"COUNT 0"
        assert b"key=user%3A1 cmd=delete_matching" in watcher.line()
    assert [key for key, _ in wire.get(*keys)] == [b"xuser:1", b"axb"]
    assert (wire.stats()["cmd_delete_matching"], wire.stats()["delete_matching_items"]) == ("5", "7")
    wire.send(b"set k 0 0 1\r\na\r\ndelete_matching k\r\nadd k 0 0 1\r\nb\r\nappend k 0 0 1\r\nc\r\n")
    assert [wire.line() for _ in range(4)] == [b"STORED", b"OK", b"STORED", b"STORED"]
    assert wire.get(b"k") == [(b"k", b"bc")]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (b"", b"one key pattern"),
        (b"* noreply", b"one key pattern"),
        (b"*" * 251, b"at most 250"),
        (b"*\\", b"must precede"),
        (b"*\xff", b"UTF-8"),
        (b"\t*", b"control characters"),
    ],
    ids=["none", "two", "long", "escape", "bytes", "tab"],
)
def test_a_bad_pattern_names_its_cause_and_deletes_nothing(wire, arguments, cause):
    wire.set(b"key", b"v")
    for command in (b"delete_matching ", b"count_matching "):
        reply = wire.ask(command + arguments)
        assert reply.startswith(b"CLIENT_ERROR") and cause in reply
    assert wire.get(b"key")


def test_no_item_is_skipped_while_others_write_delete_and_evict(no_compression):
    def churn(number):
        with server.connect() as wire:
            while not stop.is_set():
                wire.fill(b"churn%d:" % number, 300, b"v" * 3000)
                wire.send(
                    b"".join(b"delete %b noreply\r\n" % numbered(b"churn%d:" % number, n) for n in range(150))
                )

    stop = threading.Event()
    with (
        Server("-m", "16", "--policy", "lru") as server,
        server.connect() as wire,
        ThreadPoolExecutor() as pool,
    ):
        clients = [pool.submit(churn, number) for number in range(2)]
        try:
            for _ in range(3):
                wire.fill(b"bad:", 100_000, b"v" * 100)
                assert wire.ask(b"delete_matching bad:*") == b"OK"
                assert held(wire, b"bad:", 100_000) == 0
        finally:
            stop.set()
        for client in clients:
            client.result()
        assert int(wire.stats()["evictions"]) > 0 and int(wire.stats()["delete_matching_items"]) > 100_000


def test_values_on_flash_go_too_and_no_restart_brings_them_back(tmp_path):
    flags = ["-m", "8", "--flash-file", f"{tmp_path}/flash:64m", "-e", tmp_path / "snapshot"]
    with Server(*flags) as server, server.connect() as wire:
        flash.write(wire, range(6000))
        kept = flash.hits(wire, range(1, 6000, 2))
        assert int(wire.stats()["extstore_objects_used"]) > 3000
        for digit in b"02468":
            assert wire.ask(b"delete_matching key:*%c" % digit) == b"OK"
        assert server.stop() == 0
    with Server(*flags) as server, server.connect() as wire:
        assert flash.hits(wire, range(0, 6000, 2)) == 0 and flash.hits(wire, range(1, 6000, 2)) > kept * 0.9


def begin_slow_deletion(server, wire):
    fill_slowly_matched(wire, 40_000)
    wire.send(b"delete_matching %b\r\n" % SLOW_PATTERN)
    wait_until(lambda: server.stats()["delete_matching_items"] != "0")


def test_a_stop_in_the_middle_gives_no_ok_and_says_so(tmp_path):
    with Server("-t", "1", "-e", tmp_path / "snapshot") as server, server.connect() as wire:
        begin_slow_deletion(server, wire)
        assert server.stop() == 0
        is_confirmed = wire.reader.readline() == b"OK\r\n"
        assert is_confirmed or "has not ended: send it again" in server.log()
    with Server("-e", tmp_path / "snapshot") as server, server.connect() as wire:
        assert not is_confirmed or wire.stats()["curr_items"] == "20000"
        assert wire.ask(b"delete_matching " + SLOW_PATTERN) == b"OK" and wire.stats()["curr_items"] == "20000"


def test_an_upgrade_in_the_middle_ends_it_in_the_new_process(folder):
    flags = ["--upgrade-socket", folder / "upgrade"]
    with Server(*flags) as old, old.connect() as wire:
        begin_slow_deletion(old, wire)
        with Server(*flags, port=old.port, http_port=old.http_port) as new:
            assert wire.line() == b"OK"
            wait_until(lambda: "upgrade: done" in new.log())
            assert wire.stats()["curr_items"] == "20000"


@pytest.mark.parametrize("program", [MEMCACHED, FORECACHED], ids=["memcached", "forecached"])
def test_a_source_that_is_being_copied_has_lost_the_items_too_by_the_ok(program):
    with Server(program=program) as source, source.connect() as old:
        # The keys of one kind do not fit one list.
        fill_two_kinds(old, 20_000)
        flags = ["--warm-from", source.address, "--warm-rate", "4", "-m", "16", *PATIENT]
        with Server(*flags) as server, server.connect() as new:
            wait_until(lambda: server.stats("warm")["0:copied"] != "0")
            assert new.ask(b"delete_matching bad:*") == b"OK"
            assert (
                old.stats()["curr_items"] == "20000" and server.stats("warm")["0:holds_deleted_items"] == "0"
            )
            wait_until(lambda: server.stats("warm")["0:state"] == "done")
            assert (held(new, b"bad:", 20_000), held(new, b"good:", 20_000)) == (0, 20_000)
            assert "still" not in server.log()


@pytest.mark.parametrize(("source_flags", "flags"), [(["-X"], []), ([], ["--warm-rate", "0"])])
def test_a_source_that_cannot_be_purged_is_named_and_not_believed_even_after_an_upgrade(
    folder, source_flags, flags
):
    with Server(*source_flags, program=MEMCACHED) as source, source.connect() as old:
        fill_two_kinds(old, 100)
        flags = [*flags, "--warm-from", source.address, "--upgrade-socket", folder / "upgrade", *PATIENT]
        with Server(*flags) as first, first.connect() as wire:
            assert held(wire, b"bad:", 10) == 10
            assert (
                f"its source {source.address} still holds"
                in delete("bad:*", "--server", first.address).stdout
            )
            assert f"{source.address} still holds such items: flush it before a rollback" in first.log()
            assert (held(wire, b"bad:", 100), held(wire, b"good:", 50), held(old, b"bad:", 100)) == (
                0,
                50,
                100,
            )
            wire.set(b"bad:later", b"v")
            with Server(*flags, port=first.port, http_port=first.http_port) as second:
                assert first.process.wait(PATIENCE) == 0
                assert (held(wire, b"bad:", 100), held(wire, b"good:", 100)) == (0, 100) and wire.get(
                    b"bad:later"
                )
                assert second.stats("warm")["0:holds_deleted_items"] == "1"
                assert second.stop() == 0 and "flush or restart it" in second.log()


def test_a_source_whose_crawler_is_stuck_is_named_and_not_awaited():
    with Server(program=MEMCACHED) as source, source.connect(receive_buffer=4096) as stalled:
        stalled.fill(b"bad:", 200_000, b"v")
        stalled.send(b"lru_crawler metadump all\r\n")
        wait_until(stalled.has_input)
        with Server("--warm-from", source.address, *PATIENT) as server, server.connect() as wire:
            assert "still holds" in delete("bad:*", "--server", server.address).stdout
            assert held(wire, b"bad:", 10) == 0


def test_too_many_patterns_end_the_reading_of_a_source():
    with Server("-X") as source, source.connect() as old:
        fill_two_kinds(old, 10)
        with Server("--warm-from", source.address, *PATIENT) as server, server.connect() as new:
            for number in range(200):
                assert new.ask(b"delete_matching " + numbered(b"bad:", number)) == b"OK"
            assert held(new, b"bad:", 10) == 0 and server.log().count("too many patterns") == 1


def test_a_deletion_at_the_source_before_the_move_drops_the_copy():
    with Server() as source, source.connect() as old:
        fill_two_kinds(old, 100)
        with Server("--warm-from", source.address, *PATIENT) as server:
            wait_until(lambda: server.stats("warm")["0:state"] == "done")
            assert old.ask(b"delete_matching bad:*") == b"OK"
            with server.connect() as new:
                assert (held(new, b"bad:", 100), held(new, b"good:", 100)) == (0, 100)


def delete(*arguments):
    return subprocess.run(
        [FORECACHED, "delete", *arguments], capture_output=True, text=True, timeout=PATIENCE
    )


def test_the_tool_reports_each_node_of_a_pool():
    dead = f"127.0.0.1:{free_port()}"
    with Server() as one, Server("-X") as two, Server("-F") as strict, Server(program=MEMCACHED) as theirs:
        for server in (one, two, strict):
            with server.connect() as wire:
                fill_two_kinds(wire, 10)
        pool = ["--server", dead, one.address, f"{two.address},{strict.address}", "--server", theirs.address]
        counted = delete("bad:*", *pool, one.address, "--dry-run")
        assert counted.returncode == 1 and one.stats()["curr_items"] == "20"
        assert counted.stdout.splitlines()[1:4] == [
            f"{one.address}: 10 items match",
            f"{two.address}: FAILED: it refuses count_matching, since it runs with -X",
            f"{strict.address}: 10 items match",
        ]
        deleted = delete("bad:*", *pool)
        assert deleted.returncode == 1 and "3 of 5 servers failed" in deleted.stderr
        first, *rest = deleted.stdout.splitlines()
        assert first.startswith(f"{dead}: FAILED: Connection refused") and rest == [
            f"{one.address}: deleted",
            f"{two.address}: deleted",
            f"{strict.address}: FAILED: it refuses delete_matching, since it runs with -F",
            f"{theirs.address}: FAILED: it lacks delete_matching, as memcached does",
        ]
        assert [server.stats()["curr_items"] for server in (one, two, strict)] == ["10", "10", "20"]
        assert delete("good:*", "--server", one.address, two.address).returncode == 0
        for pattern in ("a b", "a\r\nflush_all", "", "a\\"):
            refused = delete(pattern, "--server", one.address)
            assert refused.returncode == 2 and "key pattern" in refused.stderr


def test_the_tool_does_not_wait_for_one_node_before_it_asks_the_next():
    with socket.create_server(("127.0.0.1", 0)) as listener, Server() as server, ThreadPoolExecutor() as pool:
        listener.settimeout(PATIENCE)
        silent = f"127.0.0.1:{listener.getsockname()[1]}"
        tool = pool.submit(delete, "*", "--server", silent, server.address, "--timeout", "5")
        with listener.accept()[0] as connection:
            connection.sendall(b"MN\r\n")
            wait_until(lambda: server.stats()["cmd_delete_matching"] == "1")
            assert not tool.done()
            assert f"{silent}: FAILED: it has not answered in 5 s" in tool.result().stdout


def test_the_tool_logs_in_and_uses_tls_and_unix_sockets(folder):
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=server -keyout key -out cert"
    subprocess.run(command.split(), cwd=folder, capture_output=True, check=True)
    (folder / "users").write_text("ann:sesame\n")
    tls = ["-Z", "-o", f"ssl_chain_cert={folder}/cert,ssl_key={folder}/key"]
    with Server("-Y", folder / "users", *tls) as secure, Server("-s", folder / "socket") as local:
        pool = ["--server", f"tls:{secure.address}", folder / "socket", "--ca-cert", folder / "cert"]
        assert "it needs a login, from --auth-file" in delete("*", *pool).stdout
        assert "delete_matching" not in secure.log()
        assert delete("*", *pool, "--auth-file", folder / "users").returncode == 0
        assert all('"delete_matching *": OK' in server.log() for server in (secure, local))
