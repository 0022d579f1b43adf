"""The miss-ratio curve, hot keys, prefixes, traces and the status page."""

import base64
import re
import signal
import subprocess

import pytest
from harness.server import FORECACHED, Server, http_get, run, wait_until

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
            wire.ask(b"mg %b b" % base64.b64encode(key))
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
        "Hit ratio",
        "Miss ratio by memory",
        "Memory by purpose",
        "Learner",
        "Compression",
        "Hot keys",
        "Key families",
    ]
    assert re.findall("<h2>(.*?)</h2>", page) == titles
    assert page.count("<polyline") == 3 and "<code>session:*</code>" in page and "has a model" in page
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
        heat(server, b"secret:1")
        assert ("secret:1" in http_get(port, "/", host)) == is_shown


def test_without_insight_the_page_says_so_and_http_never_changes_anything():
    with Server("--no-insight") as server:
        assert "no-insight" in server.http("/") and "simulated_reads_total" not in server.metrics()
        with server.connect(server.http_port) as wire:
            assert b" 405 " in wire.ask(b"POST / HTTP/1.0\r\n")
