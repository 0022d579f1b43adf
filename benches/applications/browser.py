"""A visitor's browser: it keeps cookies, follows redirects and submits forms."""

import urllib.parse
import urllib.request
from collections.abc import Mapping
from html.parser import HTMLParser

from .processes import HOST

TIMEOUT_SECONDS = 120


class HiddenFields(HTMLParser):
    def __init__(self, page: str) -> None:
        super().__init__()
        self.values: dict[str, str] = {}
        self.feed(page)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        match tag, dict(attrs):
            case "input", {"type": "hidden", "name": str(name), "value": str(value)}:
                self.values[name] = value


class Browser:
    def __init__(self, port: int) -> None:
        self._origin = f"http://{HOST}:{port}"
        no_proxy = urllib.request.ProxyHandler({})
        self._opener = urllib.request.build_opener(no_proxy, urllib.request.HTTPCookieProcessor())

    def get(self, path: str) -> str:
        return self._fetch(path, None)

    def post(self, path: str, fields: Mapping[str, str]) -> str:
        return self._fetch(path, urllib.parse.urlencode(fields).encode())

    def submit(self, form: str, fields: Mapping[str, str], action: str | None = None) -> str:
        """Loads the form first, for its CSRF token and the like."""
        return self.post(action or form, {**HiddenFields(self.get(form)).values, **fields})

    def _fetch(self, path: str, body: bytes | None) -> str:
        with self._opener.open(self._origin + path, body, TIMEOUT_SECONDS) as reply:
            return str(reply.read().decode())
