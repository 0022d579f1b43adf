"""Backend time, the miss-ratio curve, advice, hot keys, prefixes, traces and the status page."""

import base64
import json
import os
import random
import re
import signal
import socket
import subprocess
import time
import zlib

import pytest
from harness.server import FORECACHED, Server, http_get, run, wait_until
from harness.wire import Wire, numbered

from benches.applications.processes import free_port

HOSTILE = b"<script>document.title='x'</script>\"\\\x1b[31m\xff=1+1"


def settled(server):
    """The metrics, once every read has been analysed. A busy machine may drop samples, and their counts."""

    def has_caught_up():
        metrics = server.metrics()
        if metrics["insight_dropped_samples_total"] > 0:
            return server.is_blocked("insight")
        return metrics["simulated_reads_total"] == metrics["get_hits_total"] + metrics["get_misses_total"]

    wait_until(has_caught_up)
    return server.metrics()


def test_the_curve_and_lru_agree_with_the_simulator():
    trace = "zipf:keys=200k,requests=400k"
    with Server("-m", "16") as server:
        server.replay(trace, "--value-size", "1000")
        metrics = settled(server)
    cases = [(f'misses_total{{memory="{factor}"}}', "forecast", factor) for factor in [0.25, 0.5, 1, 2, 4]]
    for name, policy, factor in [*cases, ("lru_misses_total", "lru", 1)]:
        whole = run("simulate", trace, "--policy", policy, "--size", str(int(factor * metrics["items"])))
        # Each process samples different keys, so allow for sampling error.
        assert metrics[f"simulated_{name}"] / metrics["simulated_reads_total"] == pytest.approx(
            whole["miss_ratio"], abs=0.04
        ), name


def by_family(metrics, name):
    return {key.split('"')[1]: value for key, value in metrics.items() if key.startswith(f"family_{name}{{")}


def section(server, title):
    """Its text, with a line for each row."""
    found = re.search(f"<h2>{title}</h2>(.*?)</section>", server.http("/"), re.DOTALL)
    rows = re.sub("</(tr|li)>", "\n", found[1] if found else "").replace("</td>", "|")
    return re.sub("<.*?>", "", rows).splitlines()


def test_backend_time_is_the_wait_for_fills_and_a_batch_counts_once(server, wire):
    started = time.monotonic()
    for batch in range(10):
        keys = [numbered(b"page:", 10 * batch + number) for number in range(10)]
        wire.get(*keys, b"never:filled")
        time.sleep(0.05)
        wire.send(b"".join(b"set %b 0 0 1 noreply\r\nv\r\n" % key for key in keys))
    wire.get(b"last")
    waited, metrics = time.monotonic() - started, settled(server)
    assert 0.5 <= metrics["backend_seconds_total"] <= waited
    assert metrics["backend_saved_seconds_total"] == metrics["backend_lost_seconds_total"] == 0
    assert metrics['curve_info{state="few_reads"}'] == 1
    assert "withheld. There have been too few reads" in section(server, "Miss ratio by memory")[0]


def test_the_families_add_up_with_those_that_only_miss(server, wire):
    server.replay("kv:requests=60k", "--rate", "20000")
    for _ in range(300):
        wire.get(*(os.urandom(16).hex().encode() for _ in range(100)))
    metrics = settled(server)
    if metrics["insight_dropped_samples_total"] == 0:
        assert sum(by_family(metrics, "misses_total").values()) == pytest.approx(
            metrics["get_misses_total"], rel=0.25
        )
    _, *rows, total, _ = (row.replace(",", "").split("|") for row in section(server, "Key families"))
    misses = {row[0]: int(row[2]) for row in rows}
    assert total[0] == "all" and sum(misses.values()) == pytest.approx(int(total[2]), abs=len(rows))
    assert int(total[2]) == pytest.approx(sum(by_family(metrics, "misses_total").values()), abs=100)
    assert misses["*"] > 10_000


def test_a_rare_large_key_and_its_client_come_first_by_bandwidth(server, wire):
    heavy = Wire(socket.create_connection(("127.0.0.1", server.port), source_address=("127.0.0.2", 0)))
    wire.fill(b"small:", 1000, b"v" * 20)
    wire.set(b"large", os.urandom(900_000))
    with heavy:
        for _ in range(30):
            wire.get(*(numbered(b"small:", number) for number in range(1000)))
            heavy.get(b"large")
    metrics = settled(server)
    key, _, share, _ = section(server, "Keys by bandwidth")[1].split("|")
    assert key == "large" and float(share.rstrip("%")) > 90
    assert sum(by_family(metrics, "read_bytes_total").values()) == pytest.approx(30 * 920_000, rel=0.2)
    assert section(server, "Largest items")[1].startswith("large|878.91 KiB|")
    wait_until(
        lambda: (
            [row.split("|")[0] for row in section(server, "Clients by bandwidth")[1:3]]
            == ["127.0.0.2", "127.0.0.1"]
        )
    )


def test_a_hit_that_sends_no_value_takes_no_bandwidth(server, wire):
    wire.set(b"large", os.urandom(900_000))
    wait_until(lambda: section(server, "Largest items")[1].startswith("large|"))
    assert {wire.ask(b"mg large t") for _ in range(200)} == {b"HD t-1"}
    metrics = settled(server)
    assert sum(by_family(metrics, "hits_total").values()) > 0
    assert sum(by_family(metrics, "read_bytes_total").values()) == 0


def test_markers_that_are_tested_with_add_get_no_advice_to_drop_them():
    with Server("-m", "4", "--compress", "off") as server, server.connect() as wire:
        for start in range(0, 180_000, 1000):
            wire.send(b"".join(b"add seen:%d 0 0 1 noreply\r\nx\r\n" % (start + n) * 2 for n in range(1000)))
            wire.get(*[b"absent"] * 20)
        assert settled(server)["state_evictions_total"] > 0
        assert "<h2>Advice" not in server.http("/")


@pytest.mark.usefixtures("no_compression")
def test_evicted_state_is_counted_by_family_and_a_family_that_is_never_read_gets_advice():
    with Server("-m", "8", "--refillable", "page:*") as server, server.connect() as wire:
        wire.fill(b"page:", 20_000, os.urandom(1000))
        metrics = server.metrics()
        assert metrics["state_evictions_total"] == 0 < metrics["evictions_total"]
        wait_until(lambda: "page:*" in by_family(server.metrics(), "memory_bytes"))
        for start in range(0, 30_000, 100):
            wire.send(
                b"".join(
                    b"set audit:%d 0 0 1000 noreply\r\n%b\r\n" % (start + n, os.urandom(1000))
                    for n in range(100)
                )
            )
            wire.get(*(b"absent:%d" % number for number in range(20)))
        wait_until(lambda: by_family(server.metrics(), "state_evictions_total").get("audit:*", 0) > 0)
        assert server.metrics()["state_evictions_total"] > 20_000
        [advice] = [line for line in section(server, "Advice") if "audit" in line]
        assert re.match(r"audit:\* holds .* never read.*--refillable 'audit:\*'", advice)
        for number in range(29_000, 30_000):
            wire.get(b"audit:%d" % number)
        assert not any("audit" in line for line in section(server, "Advice"))


def test_a_client_that_deflates_small_records_is_told_what_the_server_would_gain(server, wire):
    draw, fields = random.Random(1), ["identifier", "created_at", "display_name", "preferences", "last_login"]
    for number in range(3000):
        value = zlib.compress(
            json.dumps({f"account_{name}": draw.randrange(1000) for name in fields}).encode()
        )
        wire.send(b"set user:%d 0 0 %d noreply\r\n%b\r\n" % (number, len(value), value))
        wire.send(b"set token:%d 0 0 100 noreply\r\n%b\r\n" % (number, os.urandom(100)))
    wait_until(lambda: any("user:*" in line for line in section(server, "Advice")))
    [advice] = section(server, "Advice")
    assert 20 <= int(re.match(r"Clients compress user:\*.* took (\d+)% less memory", advice)[1]) < 80


def test_prefixes_are_counted(server, wire):
    wire.fill(b"small:", 20_000, b"v" * 60)
    wire.fill(b"large:", 20_000, b"v" * 1000)
    for _ in range(20):
        wire.get(*[b"large:00000000000001"] * 900, *[b"small:absent"] * 100)
    metrics = settled(server)
    large = {name.split("{")[0]: value for name, value in metrics.items() if '"large"' in name}
    assert large["prefix_memory_bytes"] == pytest.approx(20_000 * 1040, rel=0.15)
    assert large["prefix_written_bytes_total"] == pytest.approx(20_000 * 1040, rel=0.3)
    assert large["prefix_hits_total"] == pytest.approx(18_000, rel=0.3) and large["prefix_misses_total"] == 0
    assert metrics["hottest_key_ratio"] > 0.2


def test_prefixes_are_capped_and_never_a_whole_key():
    def labels_after_a_round():
        for number in range(200):
            wire.get(*[bytes([103 + number // 20, 103 + number % 20]) + b":1"] * 200, *[b"wholekey"] * 25)
        return [name for name in settled(server) if name.startswith("prefix_hits")]

    with Server("-t", "1") as server, server.connect() as wire:
        # A prefix is listed once it has been drawn a few times, and a fast client has fewer draws.
        wait_until(lambda: len(labels_after_a_round()) >= 65)
        for _ in range(10):
            labels = labels_after_a_round()
    assert len(labels) == 65 and not any("wholekey" in label for label in labels)


def test_a_trace_is_bounded_holds_no_key_and_can_be_simulated_and_trained_on(tmp_path):
    path, load = tmp_path / "trace.csv", "kv:keys=5k,requests=10k"
    with Server("--trace-file", path, "--trace-share", "1", "--trace-limit", "1m") as server:
        server.signal_and_await(signal.SIGUSR2, "recording 1 of the keys")
        live = server.replay(load)
        settled(server)
        server.signal_and_await(signal.SIGUSR2, "recorded")
        simulated = run("simulate", path, "--size", "64MiB", "--policy", "lru")
        assert simulated["miss_ratio"] == pytest.approx(1 - live["hit_ratio"], abs=0.005)
        assert "user" not in path.read_text() and path.stat().st_mode & 0o777 == 0o600
        subprocess.run([FORECACHED, "train", "caris", path, "--out", tmp_path / "model"], check=True)

        server.signal_and_await(signal.SIGUSR2, "File exists")
        path.unlink()
        server.signal_and_await(signal.SIGUSR2, "recording 1 of the keys")
        server.replay("kv:requests=60k")
        wait_until(lambda: server.log().count("recorded") == 2)
    assert 1_000_000 < path.stat().st_size <= 1 << 20 and path.read_text().endswith("\n")


def heat(server, key):
    with server.connect() as wire:
        for _ in range(200):
            if wire.ask(b"mg %b b v" % base64.b64encode(key)).startswith(b"VA"):
                wire.line()
    wait_until(lambda: server.metrics()["hottest_key_ratio"] > 0)


def test_the_page_in_chromium_shows_everything_and_keys_as_text(tmp_path):
    with Server("-m", "8", "-vv") as server:
        server.replay("kv:requests=70k", "--rate", "10000")
        for _ in range(30):
            heat(server, HOSTILE)
        settled(server)
        command = ["chromium", "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}", "--dump-dom"]
        offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        page = subprocess.check_output(
            [*command, *offline, f"http://127.0.0.1:{server.http_port}/"], text=True
        )
        elsewhere = server.log() + server.http("/metrics")
    titles = [
        "Backend time", "Miss ratio by memory", "Hit ratio", "Hot keys", "Keys by bandwidth", "Key families",
        "Clients by bandwidth", "Largest items", "Memory by purpose", "Compression", "Learner",
    ]  # fmt: skip
    assert [title for title in re.findall("<h2>(.*?)</h2>", page) if title != "Advice"] == titles
    assert "<polyline" in page and "<code>session:*</code>" in page and "has a model" in page
    assert "<script" not in page and "<title>forecached</title>" in page and not re.search("src=|//", page)
    assert r"""&lt;script&gt;document.title='x'&lt;/script&gt;"\x5c\x1b[31m\xff=1+1""" in page
    assert "script" not in elsewhere and "\x1b" not in elsewhere


@pytest.mark.parametrize(
    ("flags", "host", "is_shown"),
    [
        ([], "localhost:9151", True),
        ([], "rebound.example", False),
        (["-X"], "127.0.0.1", False),
        (["--http", "0.0.0.0:{port}"], "127.0.0.1", False),
        (["--http", "0.0.0.0:{port}", "--http-keys"], "cache.example", True),
    ],
)
def test_keys_are_shown_only_on_loopback_or_on_request(flags, host, is_shown):
    port = free_port()
    with Server("--http", f"127.0.0.1:{port}", *(flag.format(port=port) for flag in flags)) as server:
        server.http_port = port
        with server.connect() as wire:
            wire.set(b"secret:1", b"value")
        heat(server, b"secret:1")
        wait_until(lambda: "None stands out" not in http_get(port, "/", host))
        page = http_get(port, "/", host)
        assert (page.count("secret:1"), page.count("127.0.0.1")) == ((3, 1) if is_shown else (0, 0))


def test_without_insight_the_page_says_so_and_http_never_changes_anything():
    with Server("--no-insight") as server:
        assert "no-insight" in server.http("/") and "simulated_reads_total" not in server.metrics()
        with server.connect(server.http_port) as wire:
            assert b" 405 " in wire.ask(b"POST / HTTP/1.0\r\n")
