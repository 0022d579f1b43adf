"""Values that do not compress, for tests of the flash tier."""

import random
from collections.abc import Iterable

from .wire import Wire


def noise(number: int, version: int = 0, length: int = 4000) -> bytes:
    return random.Random(number << 20 | version).randbytes(length)


def write(wire: Wire, numbers: Iterable[int], version: int = 0, length: int = 4000) -> None:
    for number in numbers:
        wire.send(b"set key:%d 0 0 %d noreply\r\n%b\r\n" % (number, length, noise(number, version, length)))
    assert wire.ask(b"mn") == b"MN"


def hits(wire: Wire, numbers: range, version: int = 0, length: int = 4000) -> int:
    """Reads the keys a hundred at a time, and checks each value and their order."""
    count = 0
    for start in range(0, len(numbers), 100):
        found = wire.get(*(b"key:%d" % number for number in numbers[start : start + 100]))
        order = [int(key[4:]) for key, _ in found]
        assert order == sorted(order)
        assert all(value == noise(int(key[4:]), version, length) for key, value in found)
        count += len(found)
    return count
