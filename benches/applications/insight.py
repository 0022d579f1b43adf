"""Compares what the server reports with runs of the same visits on `lru`, and in other sizes of memory.

Run `python3 -m benches.applications VALUES --servers default lru default:HALF default:TWICE --json FILE`
for each application, and then `python3 -m benches.applications.insight FILE...`.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from . import report
from .report import Run

COLUMNS = (
    "application",
    "backend time saved against `lru`, reported",
    "renders saved against a run on `lru`",
    "curve",
    "misses per view in half the memory: predicted, and measured",
    "in twice the memory",
)


def row(run: Run, runs: Sequence[Run]) -> list[str]:
    others = {
        (other.server, other.megabytes): other.measures for other in runs if other.had_the_visits_of(run)
    }
    metrics, lru = run.measures.metrics, others["lru", run.megabytes]
    spent = metrics["backend_seconds_total"]
    gain = metrics["backend_saved_seconds_total"] - metrics["backend_lost_seconds_total"]
    error = metrics["backend_gain_error_ratio"] * spent
    [state] = (name.split('"')[1] for name in metrics if name.startswith("curve_info"))

    def misses(factor: float) -> str:
        predicted = metrics[f'simulated_misses_total{{memory="{factor}"}}']
        measured = others["default", int(factor * run.megabytes)].metrics["get_misses_total"]
        return f"{predicted:.2f}, {measured:.2f} ({predicted / measured - 1:+.0%})"

    reported = f"{gain / (spent + gain):+.0%} ± {100 * error / (spent + gain):.0f}"
    return [
        run.application,
        reported,
        f"{1 - run.measures.renders / lru.renders:+.0%}",
        state,
        misses(0.5),
        misses(2),
    ]


def main() -> None:
    runs = [run for path in sys.argv[1:] for run in report.load(Path(path))]
    with_lru = {(run.application, run.megabytes) for run in runs if run.server == "lru"}
    judged = (run for run in runs if run.server == "default" and (run.application, run.megabytes) in with_lru)
    for cells in [COLUMNS, ["---"] * len(COLUMNS), *(row(run, runs) for run in judged)]:
        print(f"| {' | '.join(cells)} |")


main()
