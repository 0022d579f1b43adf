"""Debian's MediaWiki, with its object, parser, message and session caches in memcached."""

import json
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .application import CONFIG, environment
from .browser import Browser
from .processes import HOST, Command
from .workload import ACCOUNTS, PASSWORD, Section, Workload

HOME = Path("/usr/share/mediawiki")
SETTINGS = CONFIG / "mediawiki.php"
# APCu would take over some of the caching, on the machines that happen to have it.
PHP = ("php", "-d", "opcache.enable_cli=1", "-d", "opcache.validate_timestamps=0", "-d", "apc.enabled=0")


class MediaWiki:
    site_name = "mediawiki"
    workload = Workload(
        megabytes=16,
        pages=5000,
        sections_per_page=(2, 20),
        paragraphs_per_section=1,
        warm_up_views=4000,
        measured_views=2000,
        idle_views=(200, 1000, 2500),
    )

    def __init__(self, client: str) -> None:
        self._client = client

    def build(self, site: Path, pages: Iterable[list[Section]]) -> None:
        def maintain(script: str, settings: Path, *arguments: str | Path, given: str = "") -> None:
            command: Command = [*PHP, HOME / "maintenance" / script, *arguments]
            variables = environment(site) | {"MW_CONFIG_FILE": str(settings)}
            subprocess.run(command, input=given.encode(), env=variables, stdout=subprocess.PIPE, check=True)

        database = ("--dbtype=sqlite", f"--dbpath={site}/data", "--dbname=wiki")
        wiki = (f"--confpath={site}", f"--server=http://{HOST}", "--scriptpath=", f"--pass={PASSWORD}")
        maintain("install.php", site / "LocalSettings.php", *database, *wiki, "Wiki", "Admin")
        maintain("importDump.php", SETTINGS, "--no-updates", "--quiet", given=dump(pages))
        maintain("eval.php", SETTINGS, given="".join(map(new_account, ACCOUNTS)))

    def command(self, site: Path, port: int) -> Command:
        variables = (f"MW_CONFIG_FILE={SETTINGS}", f"CLIENT={self._client}")
        return ["env", *variables, *PHP, "-q", "-S", f"{HOST}:{port}", "-t", HOME]

    def view(self, browser: Browser, page: int) -> str:
        """Through the API, which uses the parser cache as a reader does, and spares the run the skin."""
        return str(ask(browser, "parse", page=f"Page {page}", prop="text")["text"])

    def edit(self, browser: Browser, page: int, sections: list[Section]) -> None:
        token = ask(browser, "query", meta="tokens")["tokens"]["csrftoken"]
        answer = ask(browser, "edit", title=f"Page {page}", text=wikitext(sections), token=token)
        assert "newrevid" in answer, answer

    def log_in(self, browser: Browser, user: str) -> None:
        token = ask(browser, "query", meta="tokens", type="login")["tokens"]["logintoken"]
        form = {"username": user, "password": PASSWORD, "loginreturnurl": f"http://{HOST}/"}
        answer = ask(browser, "clientlogin", logintoken=token, **form)
        assert answer["status"] == "PASS", answer

    def is_logged_in(self, browser: Browser) -> bool:
        return "anon" not in ask(browser, "query", meta="userinfo")["userinfo"]


def ask(browser: Browser, action: str, **fields: str) -> Any:
    answer = json.loads(browser.post("/api.php", {"action": action, "format": "json", **fields}))
    assert action in answer, answer
    return answer[action]


def new_account(user: str) -> str:
    name = user.capitalize()
    secret = f"['username' => '{name}', 'password' => '{PASSWORD}', 'retype' => '{PASSWORD}']"
    return f"User::createNew('{name}')->changeAuthenticationData({secret});\n"


def wikitext(sections: list[Section]) -> str:
    return "\n".join(
        f"== Part {n} ==\n{{{{Note|{part.text[:30]}|{n}}}}}\n\n{part.text} [[Page {part.linked_page}]]\n"
        for n, part in enumerate(sections)
    )


def dump(pages: Iterable[list[Section]]) -> str:
    def entry(title: str, text: str) -> str:
        time = "<timestamp>2024-01-01T00:00:00Z</timestamp>"
        author = "<contributor><username>Admin</username></contributor>"
        return f"<page><title>{title}</title><revision>{time}{author}<text>{text}</text></revision></page>"

    template = entry("Template:Note", "''{{{1}}}'', in section {{{2}}}.")
    articles = "".join(entry(f"Page {page}", wikitext(sections)) for page, sections in enumerate(pages))
    return f'<mediawiki xml:lang="en">{template}{articles}</mediawiki>'
