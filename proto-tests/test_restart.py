"""Warm restart with -e, and a change of policy on SIGHUP."""

import resource
import signal
import time

import pytest
from harness.server import Server, failed_start, policies, wait_until
from harness.wire import numbered


@pytest.fixture
def file(tmp_path):
    return tmp_path / "snapshot"


@pytest.mark.parametrize("cause", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_items_come_back_whole_under_other_settings_and_only_once(file, cause):
    with Server("-e", file) as server, server.connect() as wire:
        wire.set(b"large", bytes(range(256)) * 2000)
        wire.set(b"brief", b"x", 1)
        started = time.monotonic()
        cas = wire.ask(b"ms key 5 F77 T500 c\r\nhello").split()[1]
        assert server.stop(cause) == 0
    assert file.stat().st_mode & 0o777 == 0o600
    # The time without a server must count against the TTLs.
    time.sleep(2)
    with Server("-e", file, "-m", "16", "-t", "1", "--policy", "arc") as server, server.connect() as wire:
        assert wire.get(b"large", b"brief") == [(b"large", bytes(range(256)) * 2000)]
        head = wire.ask(b"mg key f c t v").split()
        assert (head[2:4], wire.line()) == ([b"f77", cas], b"hello")
        assert 498 - (time.monotonic() - started) <= int(head[4][1:]) <= 498
        assert wire.ask(b"delete key") == b"DELETED"
    with Server("-e", file) as server:
        assert server.stats()["curr_items"] == "0"


def test_what_forecast_learned_survives(file):
    before, after = (f"zipf:keys=300k,requests={count}" for count in ["500k,seed=1", "60k,seed=2"])
    flags = ["-m", "8", "-t", "1"]
    with Server(*flags, "-e", file) as server:
        server.replay(before, "--pipeline", "256")
        server.stop()
    with Server(*flags, "-e", file) as restarted, Server(*flags) as unbroken:
        unbroken.replay(before, "--pipeline", "256")
        hit_ratios = [server.replay(after)["hit_ratio"] for server in [restarted, unbroken]]
    # Two runs differ by about 0.003, and a cold start is 0.2 behind.
    assert hit_ratios[0] == pytest.approx(hit_ratios[1], abs=0.015)


@pytest.mark.parametrize("policy", ["raven", "caris"])
def test_a_trained_network_survives(file, policy):
    flags = ["-m", "32", "-e", file, "--policy", policy, "--learner-cpu", "1"]
    load = ["zipf:keys=50k,requests=10k", "--value-size", "15000"]
    with Server(*flags) as server:
        wait_until(lambda: server.replay(*load) and server.metrics()["learner_runs_total"], 90)
        server.stop()
    with Server(*flags, "--tune", f"{policy}.online=false") as server:
        wait_until(lambda: server.replay(*load) and server.metrics()["policy_model_decisions_total"])


def test_a_foreign_or_damaged_file_is_set_aside(file):
    file.write_text("my notes")
    with Server("-e", file) as server, server.connect() as wire:
        assert "not a snapshot" in server.log()
        wire.fill(b"k", 1000, b"value")
        server.stop()
    cut = file.read_bytes()[:-1]
    file.write_bytes(cut)
    with Server("-e", file) as server:
        assert "cut off" in server.log() and server.stats()["curr_items"] == "0"
    assert [path.read_bytes() for path in sorted(file.parent.glob("*set-aside*"))] == [b"my notes", cut]


def test_a_file_that_could_not_be_saved_stops_the_start(file):
    assert "not a regular file" in failed_start("-e", file.parent)
    assert "cannot write in its folder" in failed_start("-e", file / "nowhere")
    with Server("-e", file):
        assert "another server uses it" in failed_start("-e", file)


def test_no_room_to_save_is_an_error_and_leaves_no_file(file):
    with Server("-e", file) as server, server.connect() as wire:
        wire.fill(b"k", 5000, b"v" * 1000)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
        assert server.stop() == 1
        assert f"cannot save to {file}" in server.log() and "too large" in server.log()
    assert [path.name for path in file.parent.iterdir()] == ["snapshot.lock"]


def test_a_kill_during_the_save_leaves_no_snapshot(file, faults):
    draft = file.with_suffix(".draft")
    with Server("-e", file, wrapper=faults.wrapper) as server, server.connect() as wire:
        wire.fill(b"k", 10_000, b"v" * 1000)
        faults.kill_during_the_save(server, file)
    assert not file.exists()
    with Server("-e", file) as server:
        assert server.stats()["curr_items"] == "0" and not draft.exists()


def test_the_policy_changes_on_sighup_and_no_item_is_lost(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text("")
    with Server("--config", config) as server, server.connect() as wire:
        wire.fill(b"k", 20_000, b"value")
        for policy in [*policies()[1:], "lru"]:
            config.write_text(f"policy = '{policy}'")
            server.signal_and_await(signal.SIGHUP, "reloaded on SIGHUP")
            assert server.stats("settings")["forecached_policy"] == policy
            assert len(wire.get(*(numbered(b"k", number) for number in range(20_000)))) == 20_000
        config.write_text("policy = 'mru'")
        server.signal_and_await(signal.SIGHUP, "unknown policy `mru`")
        assert 'policy="lru"' in server.http("/metrics")


def test_after_sighup_it_is_the_new_policy_that_evicts(tmp_path):
    config, loop = tmp_path / "config.toml", "loop:keys=10k,requests=100k"
    config.write_text("policy = 'lru'")
    with Server("--config", config, "-m", "8") as server:
        assert server.replay(loop, "--value-size", "1000")["hit_ratio"] == 0
        config.write_text("policy = 'cr-lfu'")
        server.signal_and_await(signal.SIGHUP, "reloaded on SIGHUP")
        wait_until(lambda: server.replay(loop, "--value-size", "1000")["hit_ratio"] > 0.6)
