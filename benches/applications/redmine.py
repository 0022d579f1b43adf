"""Debian's Redmine, a Rails application, with its formatted wiki text and its sessions in memcached.

Debian lets only root and the group www-data read Redmine's settings, so run it as one of those.
"""

import subprocess
from collections.abc import Iterable
from pathlib import Path

from .application import CONFIG, contents, environment
from .browser import Browser
from .processes import Command
from .workload import PASSWORD, Section, Workload

SCRIPT = CONFIG / "redmine.rb"
WIKI = "/projects/docs/wiki"


class Redmine:
    site_name = "redmine"
    # Rails deflates its values, so a cached byte takes long to make, and the cache is small to keep the run
    # short. Pages are of like sizes, because memcached has only eight slab pages to share among its classes.
    workload = Workload(
        megabytes=8,
        pages=1500,
        sections_per_page=(6, 10),
        paragraphs_per_section=11,
        warm_up_views=1200,
        measured_views=800,
        idle_views=(70, 330, 830),
    )

    def build(self, site: Path, pages: Iterable[list[Section]]) -> None:
        given = contents(map(textile, pages))
        subprocess.run(["ruby", SCRIPT, "build"], input=given, env=environment(site), check=True)

    def command(self, site: Path, port: int) -> Command:
        return ["ruby", SCRIPT, "serve", str(port)]

    def view(self, browser: Browser, page: int) -> str:
        return browser.get(f"{WIKI}/Page_{page}")

    def edit(self, browser: Browser, page: int, sections: list[Section]) -> None:
        path = f"{WIKI}/Page_{page}"
        assert "wiki-page" in browser.submit(f"{path}/edit", {"content[text]": textile(sections)}, path)

    def log_in(self, browser: Browser, user: str) -> None:
        assert shows_a_user(
            browser.submit("/login", {"username": user, "password": PASSWORD, "back_url": "/"})
        )

    def is_logged_in(self, browser: Browser) -> bool:
        return shows_a_user(browser.get("/"))


def shows_a_user(page: str) -> bool:
    return 'id="loggedas"' in page


def textile(sections: list[Section]) -> str:
    return "\n".join(
        f"h2. Part {n}\n\n{part.text} [[Page {part.linked_page}]]\n" for n, part in enumerate(sections)
    )
