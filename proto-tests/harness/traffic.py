"""Random requests in all three protocols, and replies reduced to what two servers must agree on."""

import base64
import re
import struct
from collections.abc import Callable
from dataclasses import replace
from random import Random

from .wire import Packet, Wire

KEYS = [b"a", b"b", b"n", b"user:1", b"\x01\xff", b"k" * 250]
# Far apart, so that the seconds a test takes do not matter.
TTLS = [0, 0, 1000, 5000]
WRONG_CAS = 1 << 40
NOOP = 0x0A
QUIET = {0x00: 0x09, 0x0C: 0x0D, 0x0E: 0x19, 0x0F: 0x1A, 0x1D: 0x1E, 0x23: 0x24} | {
    opcode: opcode + 0x10 for opcode in range(1, 7)
}


class Requests:
    """The same seed gives the same requests, except for the CAS numbers from `cas_of`."""

    def __init__(self, seed: int, cas_of: Callable[[bytes], int], is_current: bool) -> None:
        self.random = Random(seed)
        self.cas_of = cas_of
        # Whether the peer has what memcached added after 1.6.18.
        self.is_current = is_current

    def _value(self) -> bytes:
        numbers = [b"0", b"7", b"100", b"18446744073709551615", b"18446744073709551616"]
        size = self.random.choice([0, 3, 3, 200, 5000, 20_000])
        return self.random.choice([self.random.choice(numbers), b"x\r\n" + self.random.randbytes(size), b""])

    def _cas(self, key: bytes) -> int:
        return self.cas_of(key) if self.random.random() < 0.7 else WRONG_CAS

    def _delta(self) -> int:
        return self.random.choice([0, 1, 93, 2**64 - 1])

    def text(self) -> bytes:
        pick = self.random.choice
        key, value, ttl = pick(KEYS), self._value(), pick([*TTLS, -1])
        keys = b" ".join(self.random.choices(KEYS, k=self.random.randint(1, 5)))
        head = b"%b %d %d %d" % (key, pick([0, 1, 2**32 - 1]), ttl, len(value))
        last = pick([b"", b"", b" ", b" noreply"])
        store = pick([b"set", b"set", b"add", b"replace", b"append", b"prepend"])
        mistakes = [b"", b"nonsense", b"get", b"incr a", b"incr a x", b"touch a x", b"delete " + b"k" * 251]
        requests = {
            b"%b %b%b\r\n%b" % (store, head, last, value): 30,
            b"cas %b %d%b\r\n%b" % (head, self._cas(key), last, value): 8,
            b"%b %b" % (pick([b"get", b"gets", b"get "]), keys): 25,
            b"%b %d %b" % (pick([b"gat", b"gats"]), pick(TTLS), keys): 5,
            b"%b %b %d%b" % (pick([b"incr", b"decr"]), key, self._delta(), last): 12,
            b"touch %b %d%b" % (key, ttl, last): 5,
            b"delete %b%b%b" % (key, pick([b"", b" 0"]), last): 7,
            b"flush_all" + last: 1,
            pick(mistakes): 3,
        }
        return self.random.choices(list(requests), list(requests.values()))[0] + b"\r\n"

    def meta(self) -> bytes:
        pick = self.random.choice
        verb, key, value = pick(["mg", "mg", "mg", "ms", "ms", "md", "ma"]), pick(KEYS[:5]), self._value()
        cas, ttl, new_cas = self._cas(key), pick(TTLS), self.random.randrange(1 << 50, 1 << 51)
        known, added = {
            "mg": (f"c f h l s t u v v T{ttl} N{pick(TTLS)} R3000", f"C{cas} E{new_cas}"),
            "ms": (f"c F{pick([0, 9])} T{ttl} C{cas} I M{pick('SEAPR')}", f"s N{pick(TTLS)} E{new_cas}"),
            "md": (f"C{cas} I T{ttl}", f"x E{new_cas}"),
            "ma": (f"c t v C{cas} N{ttl} J5 D{self._delta()} T{pick(TTLS)} M{pick('ID+-')}", f"E{new_cas}"),
        }[verb]
        choices = f"{known} q k O{self.random.randrange(99)} Px Ly {added if self.is_current else ''}".split()
        flags = list(dict.fromkeys(self.random.sample(choices, self.random.randint(0, 6))))
        if verb == "ma" and not self.is_current and any(flag[0] == "N" for flag in flags):
            flags = [flag for flag in flags if flag != "q"]
        if self.random.random() < 0.15:
            key, flags = base64.b64encode(key), [flag for flag in flags if verb + flag != "mgk"] + ["b"]
        words = [verb.encode(), key, *[b"%d" % len(value)] * (verb == "ms"), *map(str.encode, flags)]
        return b" ".join(words) + b"\r\n" + (value + b"\r\n" if verb == "ms" else b"")

    def binary(self) -> bytes:
        pick = self.random.choice
        key, value, ttl = pick(KEYS), self._value(), struct.pack(">I", pick(TTLS))
        cas, flags = pick([0, 0, self._cas(key)]), struct.pack(">I", pick([0, 1, 2**32 - 1]))
        counter = struct.pack(">QQ", self._delta(), 5) + pick([ttl, b"\xff" * 4])
        requests = [
            (Packet(pick([0x00, 0x0C]), key), 25),
            (Packet(pick([0x01, 0x01, 0x02, 0x03]), key, flags + ttl, value, cas), 25),
            (Packet(pick([0x0E, 0x0F]), key, value=value, cas=cas), 8),
            (Packet(0x04, key, cas=cas), 7),
            (Packet(pick([0x05, 0x06]), key, counter, cas=cas), 12),
            (Packet(pick([0x1C, 0x1D, 0x23]), key, ttl), 8),
            (Packet(pick([0x08, 0x18, 0x50])), 2),
        ]
        [(request, _)] = self.random.choices(requests, [weight for _, weight in requests])
        opcode = pick([request.opcode, QUIET.get(request.opcode, request.opcode)])
        return replace(request, opcode=opcode, opaque=self.random.getrandbits(32)).encode()


def is_arithmetic(request: bytes) -> bool:
    return request.startswith((b"incr", b"decr", b"ma", b"\x80\x05", b"\x80\x06", b"\x80\x15", b"\x80\x16"))


class Replies:
    """CAS numbers are renamed in the order they appear, and times are rounded."""

    def __init__(self) -> None:
        self.names = {0: 0}

    def _name(self, cas: int) -> int:
        return self.names.setdefault(cas, len(self.names))

    def _flag(self, word: bytes) -> bytes:
        if not re.fullmatch(rb"[clt]\d+", word):
            return word
        number = int(word[1:])
        return word[:1] + b"%d" % (self._name(number) if word[:1] == b"c" else round(number, -3))

    def text(self, wire: Wire) -> list[bytes]:
        """Reads up to the reply to `mn`."""
        replies = []
        for line in iter(wire.line, b"MN"):
            code, *words = line.replace(b"CLIENT_ERROR bad command line format", b"ERROR").split(b" ")
            length = {b"VALUE": 2, b"VA": 0}.get(code)
            if code == b"VALUE":
                words[3:] = [b"%d" % self._name(int(cas)) for cas in words[3:]]
            elif len(code) == 2:
                words = list(map(self._flag, words))
            replies.append(b" ".join([code, *words]))
            if length is not None:
                replies.append(wire.reader.read(int(words[length]) + 2))
        return replies

    def binary(self, wire: Wire) -> list[Packet]:
        """Reads up to the reply to a noop."""
        return [replace(packet, cas=self._name(packet.cas)) for packet in iter(wire.packet, Packet(NOOP))]
