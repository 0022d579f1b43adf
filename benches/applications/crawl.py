"""One run: the visits to a copy of a site, on a cache server that starts empty."""

import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from . import caches
from .application import Application, environment
from .browser import Browser
from .caches import Cache
from .processes import HOST, Process, free_port, serving
from .workload import EDITOR, Edit, Login, Return, Section, Step, View, WarmedUp


@dataclass(frozen=True)
class Measures:
    """Work is per page view after the warm-up, and includes that of the edits and logins among them."""

    renders: float
    queries: float | None
    cpu_ms: float
    returns: int
    logged_out: list[str]
    peak_resident_bytes: int
    items: int
    item_bytes: int
    evictions: int
    # forecached's metrics at the end. Counters are per page view after the warm-up.
    metrics: dict[str, float] = field(default_factory=dict)


@dataclass
class Visitors:
    application: Application
    port: int
    views: int = 0
    returns: int = 0
    logged_out: list[str] = field(default_factory=list)
    _idle: dict[str, Browser] = field(default_factory=dict)

    def take(self, step: View | Edit | Login | Return) -> None:
        match step:
            case View(page):
                self._view(page)
                self.views += 1
            case Edit(page, sections):
                self._edit(page, sections)
            case Login(user):
                self._idle[user] = self._log_in(user)
            case Return(user):
                self.returns += 1
                if not self.application.is_logged_in(self._idle.pop(user)):
                    self.logged_out.append(user)

    def _view(self, page: int) -> None:
        if "Part 0" not in self.application.view(Browser(self.port), page):
            raise RuntimeError(f"page {page} came without its text")

    def _edit(self, page: int, sections: list[Section]) -> None:
        # A new login each time, so that the edits are the same whichever sessions the cache has lost.
        self.application.edit(self._log_in(EDITOR), page, sections)

    def _log_in(self, user: str) -> Browser:
        browser = Browser(self.port)
        self.application.log_in(browser, user)
        return browser


def work_so_far(web: Process, data: Path) -> tuple[int, int, float]:
    renders, queries = (data / "renders").stat().st_size, (data / "queries").stat().st_size
    return renders, queries, web.cpu_seconds() * 1000


def crawl(application: Application, site: Path, cache: Cache, steps: Iterable[Step]) -> Measures:
    with tempfile.TemporaryDirectory() as folder, cache.running() as server:
        data = shutil.copytree(site / "data", Path(folder, "data"))
        for counter in ("renders", "queries"):
            (data / counter).write_bytes(b"")
        port = free_port()
        variables = environment(site, data, f"{HOST}:{server.port}")
        with serving(application.command(site, port), port, variables) as web:
            visitors = Visitors(application, port)
            for step in steps:
                if isinstance(step, WarmedUp):
                    before, metrics_before, visitors.views = work_so_far(web, data), cache.metrics(), 0
                else:
                    visitors.take(step)
            after = work_so_far(web, data)
        renders, queries, cpu_ms = ((a - b) / visitors.views for a, b in zip(after, before, strict=True))
        stats = caches.stats(server)
        return Measures(
            renders=renders,
            queries=queries or None,
            cpu_ms=cpu_ms,
            returns=visitors.returns,
            logged_out=visitors.logged_out,
            peak_resident_bytes=server.peak_resident_bytes(),
            items=int(stats["curr_items"]),
            item_bytes=int(stats["bytes"]),
            evictions=int(stats["evictions"]),
            metrics={
                name: (value - metrics_before.get(name, 0)) / visitors.views if "_total" in name else value
                for name, value in cache.metrics().items()
            },
        )
