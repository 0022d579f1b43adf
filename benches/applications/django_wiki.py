"""django-wiki from PyPI, with its rendered articles and Django's sessions in memcached."""

import subprocess
import venv
from collections.abc import Iterable
from pathlib import Path

from .application import CONFIG, contents, environment
from .browser import Browser
from .processes import Command
from .workload import PASSWORD, Section, Workload

PROJECT = CONFIG / "django_project.py"


class DjangoWiki:
    site_name = "django-wiki"
    # Large pages fill the cache in few views. They expire after ten minutes, so a longer run renders more.
    workload = Workload(
        megabytes=16,
        pages=1500,
        sections_per_page=(4, 12),
        paragraphs_per_section=8,
        warm_up_views=1800,
        measured_views=1200,
        idle_views=(100, 500, 1250),
    )

    def build(self, site: Path, pages: Iterable[list[Section]]) -> None:
        venv.create(site / "python", with_pip=True)
        install = ("install", "-q", "--disable-pip-version-check", "-r", CONFIG / "requirements.txt")
        subprocess.run([site / "python/bin/pip", *install], check=True)
        given = contents(map(markdown, pages))
        subprocess.run([python(site), PROJECT, "build"], input=given, env=environment(site), check=True)

    def command(self, site: Path, port: int) -> Command:
        return [python(site), PROJECT, "serve", str(port)]

    def view(self, browser: Browser, page: int) -> str:
        return browser.get(f"/page-{page}/")

    def edit(self, browser: Browser, page: int, sections: list[Section]) -> None:
        form = {"title": f"Page {page}", "content": markdown(sections), "save": "1"}
        assert "successfully added" in browser.submit(f"/page-{page}/_edit/", form)

    def log_in(self, browser: Browser, user: str) -> None:
        assert shows_a_user(browser.submit("/_accounts/login/", {"username": user, "password": PASSWORD}))

    def is_logged_in(self, browser: Browser) -> bool:
        return shows_a_user(browser.get("/_search/"))  # The cheapest page, as it has no article.


def python(site: Path) -> Path:
    return site / "python/bin/python"


def shows_a_user(page: str) -> bool:
    return "/_accounts/logout/" in page


def markdown(sections: list[Section]) -> str:
    return "\n".join(
        f"## Part {n}\n\n{part.text} [Page {part.linked_page}](/page-{part.linked_page}/)\n"
        for n, part in enumerate(sections)
    )
