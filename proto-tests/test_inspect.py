"""`forecached inspect`, on memcached and on forecached."""

import base64
import csv
import json
import os
import pty
import re
import signal
import socket
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pytest
from harness.server import FORECACHED, MEMCACHED, PATIENCE, Server, run, wait_until
from harness.values import text
from harness.wire import Wire

from benches.applications.processes import free_port, is_listening

both_programs = pytest.mark.parametrize("program", [MEMCACHED, FORECACHED], ids=["memcached", "forecached"])
UNHURRIED = ["--rate", "1G"]


def inspect(*arguments: str | Path) -> subprocess.CompletedProcess[str]:
    ended = subprocess.run(
        [FORECACHED, "inspect", *arguments], capture_output=True, text=True, timeout=PATIENCE
    )
    assert "panicked" not in ended.stderr, ended.stderr
    return ended


def failure(*arguments: str | Path) -> str:
    ended = inspect(*arguments)
    assert ended.returncode != 0 and ended.stdout == ""
    return ended.stderr


def families(report: Any) -> dict[str, Any]:
    return {family["family"]: family for family in report["families"]}


def fill_shop(wire: Wire, pages: int = 2000) -> None:
    """Pages compress and have no TTL, and a quarter of them are read. Tokens are random, and last an hour."""
    for number in range(pages):
        wire.set(b"page:%d" % (7000 + number), text(0, number, 2000))
    for number in range(500):
        wire.set(b"token:%d" % (7000 + number), os.urandom(300), 3600)
    for number in range(pages // 4):
        wire.get(b"page:%d" % (7000 + number))


def dump(server: Server) -> list[bytes]:
    rows: list[bytes] = []

    def is_listed() -> bool:
        with server.connect() as wire:
            wire.send(b"lru_crawler metadump hash\r\n")
            rows.clear()
            while (line := wire.reader.readline()).startswith((b"key=", b"OK")):
                rows.append(line)
            return line.startswith(b"END")

    wait_until(is_listed)
    return sorted(rows)


@contextmanager
def imitation(
    send_dump: Callable[[socket.socket], None], mg: bytes = b"EN\r\n", stats: bytes = b"STAT time 5\r\n"
) -> Iterator[str]:
    """A server whose dump, and whose answers to `mg` and `stats`, a test chooses."""

    def serve(connection: socket.socket) -> None:
        answers = {b"mn": b"MN\r\n", b"stats": stats + b"END\r\n", b"mg": mg}
        with connection, connection.makefile("rb") as lines, suppress(OSError):
            for line in lines:
                if line.startswith(b"lru_crawler"):
                    return send_dump(connection)
                connection.sendall(answers.get(line.split()[0], b"ERROR\r\n"))

    def accept() -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=serve, args=(listener.accept()[0],), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


def rows(start: int, end: int) -> bytes:
    return b"".join(
        b"key=item%%3A%d exp=-1 la=1 fetch=no size=100\n" % number for number in range(start, end)
    )


@both_programs
def test_it_reports_each_family(program: str) -> None:
    with Server(program=program) as server, server.connect() as wire:
        fill_shop(wire)
        report, stats = run("inspect", server.address, *UNHURRIED), server.stats()
    assert list(families(report)) == ["page:*", "token:*"]
    pages, tokens = report["families"]
    assert (pages["items"], pages["unread_share"], pages["no_ttl_share"]) == (2000, 0.75, 1)
    assert (tokens["items"], tokens["unread_share"], tokens["no_ttl_share"]) == (500, 1, 0)
    assert pages["median_ttl_seconds"] is None and 3000 < tokens["median_ttl_seconds"] <= 3601
    assert pages["compression_ratio"] > 3 and tokens["compression_ratio"] == 1
    assert (report["items"], report["bytes"]) == (2500, pages["bytes"] + tokens["bytes"])
    if program == FORECACHED:
        assert report["slabs"] is None and report["program"].startswith("forecached")
    else:
        slabs = report["slabs"]
        assert slabs["item_bytes"] == report["bytes"] == int(stats["bytes"])
        assert 0 < slabs["rounding_bytes"] < slabs["item_bytes"] / 4 and slabs["unused_bytes"] > 0


def test_a_warm_up_keeps_every_item_with_its_flags_and_not_well_below_its_limit() -> None:
    with Server(program=MEMCACHED) as source, source.connect() as wire:
        wire.fill(b"small:", 50_000, os.urandom(20))
        for number in range(200):
            wire.set(b"large:%d" % number, os.urandom(17_000 + 200 * number))
        need = run("inspect", source.address, *UNHURRIED)["forecached"]
        limit, advised = need["memory_limit_mib"], need["flags"].split()
        assert float(advised[1]) == pytest.approx(1.15 * limit, abs=0.15)
        for flags, keeps_all in [(advised, True), (["-m", str(0.85 * limit)], False)]:
            with Server(*flags, "--warm-from", source.address) as new:
                wait_until(lambda: new.stats("warm")["0:state"] == "done")
                assert (new.stats()["curr_items"] == "50200") == keeps_all


def test_it_leaves_room_for_the_keys_of_a_source_that_is_listed_several_times() -> None:
    with Server(program=MEMCACHED) as source, source.connect() as wire:
        wire.fill(b"small:", 200_000, b"v" * 20)
        need = run("inspect", source.address, "--sample", "0")["forecached"]
        assert need["warm_up_bytes"] > 8 * 200_000 + need["memory_limit_mib"] * 2**20 / 16
        with Server(*need["flags"].split(), "--warm-from", source.address) as new:
            wait_until(lambda: new.stats("warm")["0:state"] == "done")
            assert new.stats()["curr_items"] == "200000"


@both_programs
def test_it_leaves_last_accesses_fetched_bits_and_leases(program: str) -> None:
    def items() -> list[bytes]:
        # forecached works out Unix times anew for each dump, and an old memcached renumbers a stale item.
        return [re.sub(rb" (exp|la)=\d+|(?<=stale).*cas=\d+", b"", row) for row in dump(server)]

    with Server(program=program) as server, server.connect() as wire:
        fill_shop(wire, 200)
        for key in (b"stale", b"leased"):
            assert wire.set(key, b"old") == b"STORED" and wire.ask(b"md %b I" % key) == b"HD"
        assert b"W" in wire.ask(b"mg leased u")
        wait_until(lambda: int(wire.ask(b"mg page:7199 l u").split(b"l")[1]) >= 2)
        before, report = items(), run("inspect", server.address, *UNHURRIED)
        assert sum(family["sampled_values"] for family in report["families"]) == 702
        assert items() == before
        assert int(wire.ask(b"mg page:7199 l u").split(b"l")[1]) >= 2
        assert set(wire.ask(b"mg stale").split()) == {b"HD", b"X", b"W"}
        assert set(wire.ask(b"mg leased").split()) == {b"HD", b"X", b"Z"}
        assert any("leases of 1 stale" in caveat for caveat in report["caveats"])


def test_it_leaves_the_order_of_eviction() -> None:
    with Server("-o", "no_lru_maintainer", program=MEMCACHED) as server, server.connect() as wire:
        fill_shop(wire, 200)
        before = wire.lines_until_end(b"lru_crawler metadump all")
        run("inspect", server.address, *UNHURRIED)
        assert wire.lines_until_end(b"lru_crawler metadump all") == before


def test_no_format_shows_a_key_or_a_value(tmp_path: Path) -> None:
    with Server(program=MEMCACHED) as server, server.connect() as wire:
        for number in range(100):
            wire.set(b"<img>:cart:%d:ann%d@example.org" % (987_600 + number, number), b"confidential" * 9)
        wire.set(b"lonesome", b"confidential")
        assert wire.ask(b"ms %b 1 b\r\nx" % base64.b64encode(b"a binary\r\nkey")) == b"HD"
        page = tmp_path / "report.html"
        shown = {
            form: inspect(server.address, "--output", form, "--html", page).stdout
            for form in ("table", "csv", "json")
        }
        hidden = inspect(server.address, "--hide-labels").stdout
    for output in [*shown.values(), page.read_text()]:
        assert "cart" in output and not re.search(r"9876\d\d\b|example|confid|lonesome|binary", output)
    assert "cart" not in hidden and "family-1" in hidden
    assert not re.search(r"<img|<script|<link|https?:", page.read_text())
    assert sum(int(row["sampled_values"]) for row in csv.DictReader(shown["csv"].splitlines())) == 102


def test_it_reads_no_more_than_its_sample_and_estimates_the_rest() -> None:
    with Server(program=MEMCACHED) as server, server.connect() as wire:
        fill_shop(wire, 10_000)
        nothing = run("inspect", server.address, "--sample", "0")
        assert server.stats()["cmd_get"] == "2500" and "no value was read" in nothing["caveats"][-1]
        part = run("inspect", server.address, "--sample", "1", *UNHURRIED)
        assert 100 < int(server.stats()["cmd_get"]) - 2500 < 1000
        whole = run("inspect", server.address, *UNHURRIED)["forecached"]
    assert part["forecached"]["item_bytes"] == pytest.approx(whole["item_bytes"], rel=0.15)
    assert nothing["forecached"]["memory_limit_mib"] == pytest.approx(
        whole["memory_limit_mib_without_compression"], rel=0.05
    )


def test_a_low_rate_holds_reads_back_and_an_interrupt_ends_them() -> None:
    with Server(program=MEMCACHED) as server, server.connect() as wire:
        wire.fill(b"item:", 100, b"v" * 200_000)
        with subprocess.Popen([FORECACHED, "inspect", server.address, "--rate", "1k"]) as process:
            wait_until(lambda: server.stats()["cmd_get"] != "0")
            uptime = int(server.stats()["uptime"])
            wait_until(lambda: int(server.stats()["uptime"]) > uptime + 1)
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE) == 1 and server.stats()["cmd_get"] == "1"


def test_its_memory_does_not_follow_the_number_of_keys() -> None:
    def peak_kib(keys: int) -> int:
        def send_dump(connection: socket.socket) -> None:
            for start in range(0, keys, 10_000):
                connection.sendall(rows(start, start + 10_000))
            connection.sendall(b"END\r\n")

        with imitation(send_dump) as address:
            command = [FORECACHED, "inspect", address, "--sample", "0", "--output", "json"]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
                assert process.stdout
                report, usage = json.load(process.stdout), os.wait4(process.pid, 0)[2]
        assert report["items"] == keys and report["families"][0]["items"] == pytest.approx(keys, rel=0.02)
        return usage.ru_maxrss

    assert peak_kib(1_200_000) < 1.2 * peak_kib(300_000)


@both_programs
def test_an_empty_server_gives_an_empty_report(program: str, tmp_path: Path) -> None:
    with Server("-I", "4m", program=program) as server:
        report = run("inspect", server.address)
        assert "holds no items" in inspect(server.address, "--html", tmp_path / "page").stdout
    assert (report["items"], report["families"], report["forecached"]["flags"]) == (0, [], "-m 8 -I 4194304")


def test_values_in_extstore_count_at_their_full_length(tmp_path: Path) -> None:
    options = f"ext_page_size=8,ext_wbuf_size=2,ext_item_age=1,ext_path={tmp_path}/flash:64M"
    with Server("-m", "16", "-o", options, program=MEMCACHED) as server, server.connect() as wire:
        for number in range(2000):
            wire.set(b"item:%d" % number, os.urandom(5000))
        wait_until(lambda: int(server.stats()["extstore_objects_written"]) > 1000)
        report = run("inspect", server.address, "--sample", "2", *UNHURRIED)
    assert report["slabs"]["item_bytes"] < 6e6 and report["slabs"]["dead_item_bytes"] < 1e6
    assert report["forecached"]["item_bytes"] == pytest.approx(10.3e6, rel=0.1)
    assert any("on flash" in caveat for caveat in report["caveats"])


@both_programs
def test_it_logs_in_and_says_why_it_cannot(program: str, tmp_path: Path) -> None:
    (tmp_path / "right").write_text("ann:secret\n")
    (tmp_path / "wrong").write_text("ann:guess\n")
    with Server("-Y", tmp_path / "right", program=program) as server:
        assert "needs a login, from --auth-file" in failure(server.address)
        assert "refused the login" in failure(server.address, "--auth-file", tmp_path / "wrong")
        assert run("inspect", server.address, "--auth-file", tmp_path / "right")["items"] == 0


def test_it_uses_tls(tmp_path: Path) -> None:
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=cache -keyout key -out cert"
    subprocess.run(command.split(), cwd=tmp_path, capture_output=True, check=True)
    options, plain = f"ssl_chain_cert={tmp_path}/cert,ssl_key={tmp_path}/key", free_port()
    with Server("-Z", "-o", options, "-l", f"127.0.0.1,notls:127.0.0.1:{plain}", program=MEMCACHED) as server:
        wait_until(lambda: is_listening(plain))
        with server.connect(plain) as wire:
            wire.fill(b"item:", 100, b"v")
        report = run("inspect", f"tls:{server.address}", "--ca-cert", tmp_path / "cert")
        assert (report["server"], report["families"][0]["sampled_values"]) == (f"tls:{server.address}", 100)
        assert "needs --ca-cert" in failure(f"tls:{server.address}")
        assert "may need tls:" in failure(server.address)


def test_it_uses_a_unix_socket(tmp_path: Path) -> None:
    with subprocess.Popen([MEMCACHED, "-u", "root", "-s", tmp_path / "socket"]) as server:
        try:
            wait_until(lambda: inspect(tmp_path / "socket").stdout.startswith("memcached 1.6"))
        finally:
            server.kill()


@both_programs
def test_a_server_that_forbids_dumps_is_named_as_one(program: str) -> None:
    with Server("-X", program=program) as server:
        assert "without -X" in failure(server.address)


def test_it_waits_for_a_busy_crawler_and_counts_only_a_whole_dump() -> None:
    answers = [b"BUSY currently processing\r\n"] * 2 + [
        rows(0, 5) + b"ERROR locked try again later\r\n",
        rows(0, 30) + b"END\r\n",
    ]
    with imitation(lambda connection: connection.sendall(answers.pop(0))) as address:
        assert "crawler is still busy" in failure(address, "--wait", "0")
        assert run("inspect", address)["items"] == 30


@pytest.mark.parametrize("cause", [signal.SIGINT, signal.SIGTERM, signal.SIGTSTP])
def test_a_dump_is_read_to_its_end_after_a_signal(cause: int) -> None:
    has_begun, may_go_on, has_ended = threading.Event(), threading.Event(), threading.Event()

    def send_dump(connection: socket.socket) -> None:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 64 << 10)
        connection.sendall(rows(0, 10))
        has_begun.set()
        may_go_on.wait(PATIENCE)
        connection.sendall(rows(10, 300_000) + b"END\r\n")
        has_ended.set()

    with (
        imitation(send_dump) as address,
        subprocess.Popen([FORECACHED, "inspect", address], stderr=subprocess.PIPE) as process,
    ):
        assert process.stderr and has_begun.wait(PATIENCE)
        process.send_signal(cause)
        assert b"stopping" in process.stderr.readline()
        may_go_on.set()
        assert has_ended.wait(PATIENCE) and b"interrupted" in process.stderr.read()
        assert process.wait(PATIENCE) == 1


def test_a_terminal_shows_progress() -> None:
    is_shown, (ours, theirs), shown = threading.Event(), pty.openpty(), b""

    def send_dump(connection: socket.socket) -> None:
        connection.sendall(rows(0, 50))
        is_shown.wait(PATIENCE)
        connection.sendall(b"END\r\n")

    with (
        imitation(send_dump, stats=b"STAT time 5\r\nSTAT curr_items 100\r\n") as address,
        open(ours, "rb", 0) as terminal,
        subprocess.Popen([FORECACHED, "inspect", address], stderr=theirs, env={"TERM": "xterm"}),
    ):
        os.close(theirs)
        while not re.search(rb"listing keys.* 50%", shown):
            shown += terminal.read(4096)
        is_shown.set()


@pytest.mark.parametrize(
    ("end", "mg", "cause"),
    [
        (b"key=ite", b"", "its list of keys broke off: it closed the connection\n"),
        pytest.param(b"key=" + b"k" * 5000, b"", "it sent an endless line", id="endless"),
        (b"END\r\n", b"VA 1 f0 c1\r\nconfidential\r\n", "a value of another length"),
        (b"END\r\n", b"confidential\r\n", "not one of the meta protocol"),
        (b"END\r\n", b"VA 9000 f0 c1\r\nconf", "cannot read its values: it has stopped answering"),
        (b"END\r\n", b"VA 1 f0 c1 X W\r\nx\r\n", "would not take back the lease"),
    ],
)
def test_a_server_that_fails_midway_gives_an_error_and_no_report(end: bytes, mg: bytes, cause: str) -> None:
    with imitation(lambda connection: connection.sendall(rows(0, 30) + end), mg) as address:
        message = failure(address)
    assert cause in message and "conf" not in message


def test_absurd_figures_cause_no_panic() -> None:
    most = b"%d" % (2**64 - 1)
    names = b"time curr_items bytes item_size_max total_malloced 1:chunk_size 1:used_chunks".split()
    listed = b"key=a exp=%b la=%b size=4294967295\nkey=b exp=0 la=0 size=0\nkey=%% size=x\nEND\r\n" % (
        most,
        most,
    )
    stats = b"".join(b"STAT %b %b\r\n" % (name, most) for name in names) + b"STAT version <b>\x1b\r\n"
    with imitation(lambda connection: connection.sendall(listed), b"VA 0 f0 c0\r\n\r\n", stats) as address:
        assert inspect(address).stdout.startswith("memcached b at")


def test_bad_arguments_are_named(tmp_path: Path) -> None:
    absent = tmp_path / "absent"
    assert "HOST:PORT" in failure("cache")
    assert f"cannot inspect {absent}" in failure(absent)
    assert "folder does not exist" in failure(absent, "--html", absent / "report.html")
    assert "at least 1 KiB" in failure(absent, "--rate", "0")


@pytest.mark.parametrize("stats", [b"", b"STAT time 5\r\nSTAT proxy_conn_requests 9\r\n"])
def test_a_proxy_is_not_taken_for_an_empty_cache(stats: bytes) -> None:
    with imitation(lambda connection: connection.sendall(b"END\r\n"), stats=stats) as address:
        assert "Inspect each server behind it" in failure(address)


def test_a_proxy_that_closes_on_meta_commands_is_suspected() -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=lambda: listener.accept()[0].close(), daemon=True).start()
        assert "be a proxy" in failure(f"127.0.0.1:{listener.getsockname()[1]}")
