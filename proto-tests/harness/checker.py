"""A client that reads, writes, counts and deletes its own keys, and knows what each must hold."""

import random

from .wire import Wire


class Checker:
    def __init__(self, name: str, keys: int = 300) -> None:
        self.random = random.Random(name)
        self.keys = [b"%b:%d" % (name.encode(), number) for number in range(keys)]
        self.values: dict[bytes, bytes] = {}
        # Otherwise a key that it has written must be there.
        self.may_lose = False
        self.losses = 0

    def run(self, wire: Wire, commands: int) -> None:
        for _ in range(commands):
            key = self.random.choice(self.keys)
            self.random.choice([self.get] * 5 + [self.set, self.set, self.add, self.incr, self.delete])(
                wire, key
            )

    def read_all(self, wire: Wire) -> None:
        for key in self.keys:
            self.get(wire, key)

    def _expect(self, key: bytes, was_there: bool) -> None:
        assert key in self.values or not was_there, f"{key!r} has come back"
        if key in self.values and not was_there:
            assert self.may_lose, f"{key!r} is lost"
            self.losses += 1

    def _new_value(self) -> bytes:
        return b"%d" % self.random.randrange(10**15, 2 * 10**15)

    def get(self, wire: Wire, key: bytes) -> None:
        found = wire.get(key)
        self._expect(key, bool(found))
        assert found in ([], [(key, self.values.get(key))]), f"{key!r} is wrong or old"

    def set(self, wire: Wire, key: bytes) -> None:
        self.values[key] = self._new_value()
        assert wire.set(key, self.values[key]) == b"STORED"

    def add(self, wire: Wire, key: bytes) -> None:
        value = self._new_value()
        is_stored = wire.ask(b"add %b 0 0 %d\r\n%b" % (key, len(value), value)) == b"STORED"
        self._expect(key, not is_stored)
        if is_stored:
            self.values[key] = value

    def incr(self, wire: Wire, key: bytes) -> None:
        reply = wire.ask(b"incr %b 1" % key)
        self._expect(key, reply != b"NOT_FOUND")
        old = self.values.pop(key, b"")
        if reply != b"NOT_FOUND":
            assert int(reply) == int(old) + 1, f"{key!r} is wrong or old"
            self.values[key] = reply

    def delete(self, wire: Wire, key: bytes) -> None:
        self._expect(key, wire.ask(b"delete " + key) == b"DELETED")
        self.values.pop(key, None)
