"""What the benchmark needs from an application."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

from .browser import Browser
from .processes import Command
from .workload import ACCOUNTS, PASSWORD, Section, Workload

ROOT = Path(__file__).resolve().parents[2]
CONFIG = Path(__file__).resolve().with_name("config")


class Application(Protocol):
    """An application as its makers ship it, set up by a file under config/ that reads `environment`.

    That file counts work by appending a byte to DATA/renders for each render and, where the framework has a
    hook for it, to DATA/queries for each query. Asking over HTTP would itself use the cache.
    """

    # Applications that differ only in their cache client share a site.
    site_name: str
    workload: Workload

    def build(self, site: Path, pages: Iterable[list[Section]]) -> None:
        """Makes the pages and the `ACCOUNTS`. All that a run changes must be in site/data."""

    def command(self, site: Path, port: int) -> Command:
        """A web server of one process, so that its CPU time is all the application's."""

    def view(self, browser: Browser, page: int) -> str: ...

    def edit(self, browser: Browser, page: int, sections: list[Section]) -> None: ...

    def log_in(self, browser: Browser, user: str) -> None: ...

    def is_logged_in(self, browser: Browser) -> bool: ...


def contents(pages: Iterable[str]) -> bytes:
    """What a new site is to hold, for the script that fills its database."""
    return json.dumps({"pages": list(pages), "accounts": ACCOUNTS, "password": PASSWORD}).encode()


def environment(site: Path, data: Path | None = None, cache: str = "") -> dict[str, str]:
    """While a site is built, it has its own data and no cache."""
    return os.environ | {"SITE": str(site), "DATA": str(data or site / "data"), "CACHE": cache}
