r"""Plays a transcript of requests and replies.

    == a title        starts a case, on a new connection to an empty cache
    > line            is sent, with CRLF unless it ends in a backslash
    < line            is expected; `*` stands for any text
    >> opcode k=v     a binary request; `extras` is in hexadecimal
    << opcode k=v     the expected reply; a field left out is empty, but `cas` and an error's value are free
    gone key          waits until a get of the key misses
    closed            the server has closed the connection

Text takes Python's escapes, and `{x*250}` repeats. In a reply `{name}` remembers a number; in a
request it is that number.
"""

import re
from dataclasses import replace
from pathlib import Path

from .server import wait_until
from .wire import Packet, Wire

OPCODE_NAMES = (
    "get set add replace delete incr decr quit flush getq noop version getk getkq append prepend stat "
    "setq addq replaceq deleteq incrq decrq quitq flushq appendq prependq verbosity touch gat gatq - "
    "sasl-list sasl-auth sasl-step gatk gatkq"
)
OPCODES = OPCODE_NAMES.split()


def cases(path: Path) -> dict[str, list[str]]:
    sections = [section.splitlines() for section in re.split(r"^== ", path.read_text(), flags=re.M)[1:]]
    return {title: [step for step in steps if step and step[0] != "#"] for title, *steps in sections}


class Player:
    def __init__(self, wire: Wire) -> None:
        self.wire = wire
        self.numbers: dict[str, str] = {}

    def play(self, steps: list[str]) -> None:
        for step in steps:
            kind, _, text = step.partition(" ")
            if kind == ">":
                self.wire.send(self._bytes(text[:-1] if text.endswith("\\") else text + r"\r\n"))
            elif kind == "<":
                self._expect_line(text)
            elif kind == ">>":
                self.wire.send(self._packet(text).encode())
            elif kind == "<<":
                self._expect_packet(text)
            elif kind == "gone":
                self._await_miss(self._bytes(text))
            else:
                assert step == "closed" and self.wire.is_closed(), step
        if steps[-1] != "closed":
            is_binary = any(step.startswith(">>") for step in steps)
            self._expect_nothing_more(is_binary)

    def _await_miss(self, key: bytes) -> None:
        wait_until(lambda: not self.wire.get(key))

    def _expect_nothing_more(self, is_binary: bool) -> None:
        if is_binary:
            assert self.wire.exchange(Packet(0x0A, opaque=77)) == Packet(0x0A, opaque=77)
        else:
            assert self.wire.ask(b"version").startswith(b"VERSION")

    def _bytes(self, text: str) -> bytes:
        text = re.sub(r"\{([^{}]+)\*(\d+)\}", lambda repeat: repeat[1] * int(repeat[2]), text)
        text = re.sub(r"\{(\w+)\}", lambda name: self.numbers.get(name[1], name[0]), text)
        return text.encode().decode("unicode_escape").encode("latin-1")

    def _expect_line(self, text: str) -> None:
        expected, line = self._bytes(text), self.wire.line()
        if line != expected:
            pattern = re.sub(rb"\\\{(\w+)\\\}", rb"(?P<\1>\\d+)", re.escape(expected)).replace(rb"\*", b".*")
            found = re.fullmatch(pattern, line)
            assert found, f"expected {text}, got {line[:200]!r}"
            self.numbers |= {name: number.decode() for name, number in found.groupdict().items()}

    def _packet(self, text: str) -> Packet:
        name, *pairs = text.split()
        fields = {field: self._bytes(value) for field, value in (pair.split("=", 1) for pair in pairs)}
        return Packet(
            OPCODES.index(name) if name in OPCODES else int(name, 0),
            key=fields.get("key", b""),
            extras=bytes.fromhex(fields.get("extras", b"").decode().replace("_", "")),
            value=fields.get("value", b""),
            cas=int(fields.get("cas", 0)),
            status=int(fields.get("status", b"0"), 0),
            opaque=int(fields.get("opaque", 0)),
        )

    def _expect_packet(self, text: str) -> None:
        reply = self.wire.packet()
        if name := re.search(r"cas=\{(\w+)\}", text):
            self.numbers.setdefault(name[1], str(reply.cas))
        expected = self._packet(text)
        is_value_free = expected.status != 0 or expected.value == b"*"
        expected = replace(expected, cas=expected.cas or reply.cas)
        assert reply == replace(expected, value=reply.value if is_value_free else expected.value), (
            text,
            reply,
        )
