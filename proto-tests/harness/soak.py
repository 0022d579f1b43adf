"""A client that writes values of mixed sizes and TTLs, and checks every one that it reads."""

import random
import time
from dataclasses import dataclass

from .server import Server
from .values import text
from .wire import Wire


@dataclass
class Written:
    seed: int
    length: int
    expires_at: float
    dialect: int

    def value(self) -> bytes:
        # A third do not compress, so that the cache fills.
        if self.seed % 3 == 0:
            return random.Random(self.seed).randbytes(self.length)
        return text(self.dialect, self.seed, self.length)


class Soaker:
    """Uses keys that no other client writes, so it knows the last value of each."""

    def __init__(self, server: Server, number: int) -> None:
        self.server, self.number, self.random = server, number, random.Random(number)
        self.written: dict[bytes, Written] = {}
        self.hits = self.steps = 0

    def run(self, steps: int) -> int:
        """Goes on from where it stopped, and returns its hits so far."""
        last = self.steps + steps
        while self.steps < last:
            with self.server.connect() as wire:
                for _ in range(min(self.random.randrange(200), last - self.steps)):
                    self._step(wire)
                # Some leave in the middle of a write, which must then have no effect.
                if self.random.random() < 0.3:
                    wire.send(b"set %b 0 0 100000\r\n%b" % (self._key(), b"?" * 50_000))
        return self.hits

    def _key(self) -> bytes:
        return b"soak:%d:%d" % (self.number, 20_000 ** self.random.random())

    def _step(self, wire: Wire) -> None:
        self.steps += 1
        sent_at = time.monotonic()
        for key, value in wire.get(*(self._key() for _ in range(8))):
            assert value == self.written[key].value() and sent_at < self.written[key].expires_at, key
            self.hits += 1
        key = self._key()
        if self.random.random() < 0.05:
            wire.ask(b"delete " + key)
            self.written.pop(key, None)
            return
        max_length = self.random.choices([100, 2000, 30_000, 1_000_000], [45, 35, 19, 1])[0]
        ttl = self.random.choice([0, 0, 1, 5, 60])
        # The values drift, so that dictionaries change.
        length, dialect = self.random.randrange(max_length), self.steps // 1500
        written = Written(self.random.getrandbits(64), length, float("inf"), dialect)
        assert wire.set(key, written.value(), ttl) == b"STORED"
        if ttl:
            written.expires_at = time.monotonic() + ttl
        self.written[key] = written
