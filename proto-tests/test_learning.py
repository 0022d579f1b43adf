"""The learned policies under live traffic, beside the simulator."""

import random
import subprocess

import pytest
from harness.server import FORECACHED, ROOT, Server, failed_start, run, wait_until


@pytest.mark.parametrize(
    ("policy", "tolerance"),
    [("lru", 0.02), ("cacheus", 0.02), ("forecast", 0.05), ("alps", 0.05), ("hr-cache", 0.05)],
)
def test_the_server_misses_as_the_simulator_does(policy, tolerance):
    trace = "zipf:keys=200k,requests=400k"
    # With large values the learner's growth hardly changes the number of items.
    with Server("--policy", policy, "-m", "48", "--learner-cpu", "1") as server:
        live = server.replay(trace, "--value-size", "4000")
        metrics = server.metrics()
    simulated = run("simulate", trace, "--policy", policy, "--size", str(int(metrics["items"])))
    assert 1 - live["hit_ratio"] == pytest.approx(simulated["miss_ratio"], rel=tolerance)
    assert metrics["get_misses_total"] == live["misses"]
    assert metrics["learner_failures_total"] == 0
    assert (metrics["learner_runs_total"] >= 2) == (policy not in ["lru", "cacheus"])


def test_alps_changes_its_expert_with_the_workload():
    experts = set()
    with Server("--policy", "alps", "-m", "8", "--learner-cpu", "1") as server:
        # The expert is seen only between traces, and may by chance be the same there.
        for trace in 4 * [
            "zipf:keys=100k,requests=300k",
            "loop:keys=12k,requests=300k",
            "phases:keys=40k,length=300k,requests=1200k",
        ]:
            server.replay(trace, "--value-size", "1000")
            experts |= {name for name, value in server.metrics().items() if "alps_expert" in name and value}
            if len(experts) > 1:
                break
    assert len(experts) > 1


def test_a_wrong_model_file_stops_the_start(tmp_path):
    (tmp_path / "notes.onnx").write_text("no model")
    message = failed_start("--policy", "alps", "--model", tmp_path / "notes.onnx")
    assert "notes.onnx" in message and "ONNX" in message


def miss_ratio_in_lockstep(server, keys, value_len):
    """A policy asks its learner only a few evictions ahead, and decides alone if the answer is late."""
    misses = 0
    with server.connect() as wire:
        for key in keys:
            if not wire.get(key):
                assert wire.set(key, random.randbytes(value_len)) == b"STORED"
                misses += 1
                if misses % 4 == 0:
                    wait_until(lambda: server.is_blocked("learner"))
    return misses / len(keys)


@pytest.mark.parametrize("policy", ["raven", "caris"])
def test_a_model_trained_ahead_decides_in_the_server_as_in_the_simulator(policy, tmp_path):
    model, trace = tmp_path / "model", tmp_path / "trace"
    command = [FORECACHED, "train", policy, "zipf:keys=10k,requests=16k,seed=1", "--size", "500"]
    assert b"Wrote" in subprocess.check_output([*command, "--out", model])
    ranks = range(1, 10_001)
    keys = [
        b"key:%d" % rank for rank in random.Random(1).choices(ranks, [rank**-0.9 for rank in ranks], k=16_000)
    ]
    trace.write_bytes(b"\n".join(keys))
    flags = ["--policy", policy, "--model", model, "--tune", f"{policy}.online=false"]
    with Server(*flags, "-m", "8", "--learner-cpu", "1") as server:
        live = miss_ratio_in_lockstep(server, keys, 15_000)
        metrics = server.metrics()
    size = ["--size", str(int(metrics["items"]))]
    simulated = run("simulate", trace, *flags, *size)["miss_ratio"]
    assert simulated < 0.97 * run("simulate", trace, "--policy", "lru", *size)["miss_ratio"]
    assert live == pytest.approx(simulated, rel=0.05)
    assert metrics["policy_model_decisions_total"] > 0.7 * metrics["policy_decisions_total"] > 0


@pytest.mark.parametrize("policy", ["raven", "caris"])
def test_a_server_trains_from_a_cold_start_under_full_load(policy):
    with Server("--policy", policy, "-m", "32", "--learner-cpu", "1") as server:

        def has_decided():
            server.replay("zipf:keys=50k,requests=50k", "--value-size", "8000")
            return server.metrics()["policy_model_decisions_total"] > 0

        wait_until(has_decided, 90)
        assert server.metrics()["learner_failures_total"] == 0


@pytest.mark.parametrize(("policy", "other"), [("raven", "caris"), ("caris", "raven")])
def test_a_version_1_model_still_works_and_is_no_other_policys(policy, other):
    model, case = ROOT / f"tests/files/version-1.{policy}", ["zipf:keys=3k,requests=8k", "--size", "100"]
    flags = ["--model", model, "--tune", f"{policy}.online=false", "--tune", "caris.buckets=16"]
    ours = run("simulate", *case, "--policy", policy, *flags)
    assert ours["miss_ratio"] < 0.95 * run("simulate", *case, "--policy", "lru")["miss_ratio"]
    assert f'a model for "{policy}"' in failed_start("--policy", other, "--model", model)


@pytest.mark.parametrize("policy", ["hr-cache", "cacheus", "w-tinylfu"])
def test_large_values_displace_small_ones_and_their_metadata_by_the_fourth_pass(policy, tmp_path):
    trace, keys = tmp_path / "passes", (16 << 20) // 60_000
    trace.write_text("".join(f"page:{number}\n" for number in range(keys)) * 4)
    with Server("--policy", policy, "-m", "32", "-t", "1") as server:
        server.replay("loop:keys=700k,requests=700k", "--value-size", "40")
        fourth = server.replay(str(trace), "--value-size", "60000", "--warmup", str(3 * keys))
    assert fourth["hit_ratio"] > 0.95


def test_what_alps_learns_survives_a_restart(tmp_path):
    flags = ["--policy", "alps", "-m", "8", "--learner-cpu", "1", "-e", tmp_path / "snapshot"]
    with Server(*flags) as server:
        server.replay("phases:keys=40k,length=200k,requests=1200k", "--value-size", "1000")
        assert server.metrics()["alps_fine_tunings_total"] > 0
        assert server.stop() == 0
    with Server(*flags) as server:
        wait_until(lambda: "restored its fine-tuned network" in server.log())
