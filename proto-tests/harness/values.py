"""Values that compress only with a dictionary, and that drift as their dialect changes."""

import functools
import random


@functools.cache
def words(dialect: int) -> list[bytes]:
    draw = random.Random(dialect)
    return [draw.randbytes(16).hex().encode() + b" " for _ in range(100)]


def text(dialect: int, seed: int, length: int) -> bytes:
    return b"".join(random.Random(seed).choices(words(dialect), k=length // 33 + 1))[:length]
