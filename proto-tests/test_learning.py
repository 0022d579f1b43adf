"""The learned policies under live traffic, beside the simulator."""

import json
import subprocess

import pytest
from harness.server import FORECACHED, Server, failed_start


def run(*arguments):
    report = json.loads(subprocess.check_output([FORECACHED, *arguments, "--output", "json"]))
    return report[0] if isinstance(report, list) else report


@pytest.mark.parametrize(
    ("policy", "tolerance"), [("lru", 0.02), ("forecast", 0.05), ("alps", 0.05), ("hr-cache", 0.05)]
)
def test_the_server_misses_as_the_simulator_does(policy, tolerance):
    trace = "zipf:keys=200k,requests=400k"
    # With large values the learner's growth hardly changes the number of items.
    with Server("--policy", policy, "-m", "48", "--learner-cpu", "1") as server:
        live = run("replay", trace, "--server", server.address, "--value-size", "4000")
        metrics = server.metrics()
    simulated = run("simulate", trace, "--policy", policy, "--size", str(int(metrics["items"])))
    assert 1 - live["hit_ratio"] == pytest.approx(simulated["miss_ratio"], rel=tolerance)
    assert metrics["get_misses_total"] == live["misses"]
    assert metrics["learner_failures_total"] == 0
    assert (metrics["learner_runs_total"] >= 2) == (policy != "lru")


def test_alps_changes_its_expert_with_the_workload():
    experts = set()
    with Server("--policy", "alps", "-m", "8", "--learner-cpu", "1") as server:
        for trace in [
            "zipf:keys=100k,requests=300k",
            "loop:keys=12k,requests=300k",
            "phases:keys=40k,length=300k,requests=1200k",
        ]:
            run("replay", trace, "--server", server.address, "--value-size", "1000")
            experts |= {name for name, value in server.metrics().items() if "alps_expert" in name and value}
    assert len(experts) > 1


def test_a_wrong_model_file_stops_the_start(tmp_path):
    (tmp_path / "notes.onnx").write_text("no model")
    message = failed_start("--policy", "alps", "--model", tmp_path / "notes.onnx")
    assert "notes.onnx" in message and "ONNX" in message
