"""One connection, with no client library in between."""

import select
import socket
import struct
from dataclasses import dataclass
from typing import Self

HEADER = struct.Struct(">BBHBBHIIQ")


@dataclass
class Packet:
    opcode: int
    key: bytes = b""
    extras: bytes = b""
    value: bytes = b""
    cas: int = 0
    status: int = 0
    opaque: int = 0

    def encode(self) -> bytes:
        body = self.extras + self.key + self.value
        lengths = (len(self.key), len(self.extras), 0, 0, len(body))
        return HEADER.pack(0x80, self.opcode, *lengths, self.opaque, self.cas) + body


class Wire:
    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self.reader = connection.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.reader.close()
        self.socket.close()

    def send(self, data: bytes) -> None:
        self.socket.sendall(data)

    def line(self) -> bytes:
        """The next line without its end. Fails if the server has closed."""
        line = self.reader.readline()
        assert line.endswith(b"\n"), f"closed after {line!r}"
        return line.removesuffix(b"\n").removesuffix(b"\r")

    def ask(self, request: bytes) -> bytes:
        self.send(request + b"\r\n")
        return self.line()

    def lines_until_end(self, request: bytes) -> list[bytes]:
        self.send(request + b"\r\n")
        return list(iter(self.line, b"END"))

    def set(self, key: bytes, value: bytes, exptime: int = 0) -> bytes:
        return self.ask(b"set %b 0 %d %d\r\n%b" % (key, exptime, len(value), value))

    def get(self, *keys: bytes) -> list[tuple[bytes, bytes]]:
        self.send(b"get %b\r\n" % b" ".join(keys))
        heads = (line.split(b" ") for line in iter(self.line, b"END"))
        return [(key, self.reader.read(int(length) + 2)[:-2]) for _, key, _, length in heads]

    def fill(self, prefix: bytes, count: int, value: bytes, exptime: int = 0) -> None:
        """Stores `count` items under keys of 20 bytes."""
        rest = b" 0 %d %d noreply\r\n%b\r\n" % (exptime, len(value), value)
        batch = max(1, 200_000 // len(rest))
        for start in range(0, count, batch):
            numbers = range(start, min(start + batch, count))
            self.send(b"".join(b"set " + numbered(prefix, number) + rest for number in numbers))
        assert self.ask(b"version").startswith(b"VERSION")

    def stats(self, group: str = "") -> dict[str, str]:
        rows = (line.decode().split(" ", 2) for line in self.lines_until_end(f"stats {group}".encode()))
        return {name: value for _, name, value in rows}

    def packet(self) -> Packet:
        magic, opcode, key_len, extras_len, _, status, length, opaque, cas = HEADER.unpack(
            self.reader.read(24)
        )
        assert magic == 0x81
        extras, key = self.reader.read(extras_len), self.reader.read(key_len)
        return Packet(
            opcode, key, extras, self.reader.read(length - extras_len - key_len), cas, status, opaque
        )

    def exchange(self, request: Packet) -> Packet:
        self.send(request.encode())
        return self.packet()

    def has_input(self) -> bool:
        """Does not see what an earlier read has buffered."""
        return bool(select.select([self.socket], [], [], 0)[0])

    def is_closed(self) -> bool:
        try:
            return self.reader.read(1) == b""
        except ConnectionResetError:
            return True


def numbered(prefix: bytes, number: int) -> bytes:
    return b"%b%0*d" % (prefix, 20 - len(prefix), number)
