"""The results, as a Markdown table and as JSON."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from .crawl import Measures

COLUMNS = (
    "application",
    "server",
    "-m",
    "renders per view",
    "of memcached's",
    "queries per view",
    "CPU ms per view",
    "logins lost",
    "of those, kept by memcached",
    "peak resident MiB",
    "items",
    "evictions",
)
UNKNOWN = "-"


@dataclass(frozen=True)
class Run:
    application: str
    scale: float
    seed: int
    server: str
    megabytes: int
    seconds: float
    measures: Measures

    def had_the_visits_of(self, other: "Run") -> bool:
        return (self.application, self.scale, self.seed) == (other.application, other.scale, other.seed)


def save(runs: Sequence[Run], path: Path) -> None:
    path.write_text(json.dumps([asdict(run) for run in runs], indent=2) + "\n")


def load(path: Path) -> list[Run]:
    return [Run(**run | {"measures": Measures(**run["measures"])}) for run in json.loads(path.read_text())]


def table(runs: Sequence[Run]) -> str:
    rows = [COLUMNS, ["---"] * len(COLUMNS), *(row(run, on_memcached(run, runs)) for run in runs)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)


def on_memcached(run: Run, runs: Sequence[Run]) -> Measures | None:
    """The same visits on memcached, at the nearest -m."""
    peers = [peer for peer in runs if peer.server == "memcached" and peer.had_the_visits_of(run)]
    return min(peers, key=lambda peer: abs(peer.megabytes - run.megabytes)).measures if peers else None


def row(run: Run, memcached: Measures | None) -> list[str]:
    measures = run.measures
    return [
        run.application,
        run.server,
        str(run.megabytes),
        f"{measures.renders:.3f}",
        f"{measures.renders / memcached.renders:.2f}" if memcached and memcached.renders else UNKNOWN,
        f"{measures.queries:.1f}" if measures.queries else UNKNOWN,
        f"{measures.cpu_ms:.1f}",
        f"{len(measures.logged_out)} of {measures.returns}",
        str(len(set(measures.logged_out) - set(memcached.logged_out))) if memcached else UNKNOWN,
        f"{measures.peak_resident_bytes / 2**20:.1f}",
        f"{measures.items:,}",
        f"{measures.evictions:,}",
    ]
