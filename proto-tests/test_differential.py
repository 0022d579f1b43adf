"""Sends the same random requests to forecached and memcached. MEMCACHED overrides the latter's path."""

import os
import socket
import time
from random import Random

import pytest
from harness.server import MEMCACHED, Server
from harness.traffic import NOOP, WRONG_CAS, Replies, Requests, is_arithmetic
from harness.wire import Packet

BATCHES = 400


def send_in_pieces(wire, data, random):
    wire.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while data:
        size = random.choice([1, random.randint(1, 40), random.randint(1, len(data)), len(data)])
        wire.send(data[:size])
        data = data[size:]
        # Lets the server read this piece alone.
        time.sleep(0.0001)


def conversation(server, seed, protocols, is_current):
    """Yields each batch of requests, with its replies."""
    with server.connect() as text, server.connect() as binary:

        def cas_of(key):
            line = text.ask(b"me " + key)
            return int(line.split(b" cas=")[1].split()[0]) if line != b"EN" else WRONG_CAS

        requests, replies = Requests(seed, cas_of, is_current), Replies()
        random, cuts = Random(seed), Random(seed)
        for _ in range(BATCHES):
            protocol = random.choice(protocols)
            batch = [getattr(requests, protocol)() for _ in range(random.randint(1, 6))]
            # memcached pads a counter only if no unsent reply holds it, which depends on read boundaries.
            batch.sort(key=is_arithmetic, reverse=True)
            if protocol == "binary":
                send_in_pieces(binary, b"".join(batch) + Packet(NOOP).encode(), cuts)
                yield batch, replies.binary(binary)
            else:
                send_in_pieces(text, b"".join(batch) + b"mn\r\n", cuts)
                yield batch, replies.text(text)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 3))))
@pytest.mark.parametrize("protocols", ["text", "meta", "binary", "text meta binary"])
def test_the_replies_are_memcacheds(protocols, seed):
    with Server() as ours, Server("-o", "no_lru_maintainer,no_lru_crawler", program=MEMCACHED) as theirs:
        is_current = int(theirs.stats()["version"].split(".")[2]) >= 45
        talks = (conversation(server, seed, protocols.split(), is_current) for server in (ours, theirs))
        history = []
        for (batch, replies), (_, expected) in zip(*talks, strict=True):
            history += [repr(request[:120]) for request in batch]
            assert replies == expected, "\n".join(history[-20:])
