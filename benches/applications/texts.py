"""The text of the pages, made from files of real records so that it compresses as real text does."""

import hashlib
import random
import re
import struct
import subprocess
from collections.abc import Iterator
from pathlib import Path

# Bounded, so that a site's size does not depend on which records it was given.
SHORTEST_PARAGRAPH, LONGEST_PARAGRAPH = 300, 500


def records(path: Path) -> Iterator[bytes]:
    """A value file is a zstd-compressed run of records, each after its little-endian 32-bit length."""
    data, at = subprocess.check_output(["zstd", "-dc", path]), 0
    while at < len(data):
        (length,) = struct.unpack_from("<I", data, at)
        yield data[at + 4 : at + 4 + length]
        at += 4 + length


def words(record: bytes) -> str:
    """The record with nothing left that a wiki would take for markup."""
    untagged = re.sub(r"<[^>]*>", " ", record.decode(errors="ignore"))
    return " ".join(re.findall(r"[^\W_]+[.,]?", untagged))


class Texts:
    def __init__(self, folder: Path) -> None:
        texts = (words(record) for path in sorted(folder.glob("*.zst")) for record in records(path))
        self._paragraphs = [text[:LONGEST_PARAGRAPH] for text in texts if len(text) >= SHORTEST_PARAGRAPH]
        if len(self._paragraphs) < 1000:
            raise SystemExit(f"the .zst files in {folder} hold fewer than 1,000 records with enough text")
        self.digest = hashlib.sha256("".join(self._paragraphs).encode()).hexdigest()

    def paragraphs(self, draw: random.Random, count: int) -> str:
        return "\n\n".join(draw.sample(self._paragraphs, count))
