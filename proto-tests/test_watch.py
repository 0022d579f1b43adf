"""The `watch` command."""

import itertools
import re

import pytest
from harness.server import FORECACHED, MEMCACHED, Server, wait_until

pytestmark = pytest.mark.usefixtures("no_compression")

REQUESTS = [b"set a%20 0 100 2\r\nhi", b"add a%20 0 0 1\r\nx", b"mg a%20", b"mg b", b"append a%20 0 0 1\r\n!"]


def watcher(server, topics):
    wire = server.connect()
    assert wire.ask(b"watch " + topics) == b"OK"
    return wire


def test_the_lines_are_memcacheds():
    def lines(program):
        with Server(program=program) as server, server.connect() as wire:
            watching = watcher(server, b"fetchers mutations")
            # memcached's workers learn of a watcher a little later.
            wait_until(lambda: wire.ask(b"mg early") and watching.has_input())
            for request in REQUESTS:
                wire.ask(request)
            heard = (line for line in iter(watching.line, None) if b"key=early" not in line)
            # Slab ids differ, and memcached gives an append the item's TTL.
            return [
                re.sub(rb"(ts|gid|clsid|cfd|ttl)=[\d.]+", rb"\1", line) for line in itertools.islice(heard, 8)
            ]

    assert lines(FORECACHED) == lines(MEMCACHED)


def test_evictions_deletions_and_connections():
    with Server("-m", "4") as server, watcher(server, b"evictions deletions connevents") as watching:
        with server.connect() as wire:
            wire.set(b"a", b"12345")
            wire.ask(b"md a")
            wire.fill(b"k", 5000, b"v" * 1000, 100)
        for pattern in [
            rb"conn_new rip=127.0.0.1 rport=\d+ transport=tcp cfd=\d+",
            rb"deleted key=a cmd=md clsid=\d+ size=5",
            rb"eviction key=k\d+ fetch=no ttl=\d+ la=\d+ clsid=\d+ size=1000",
        ]:
            assert re.fullmatch(rb"ts=\d+\.\d+ gid=\d+ type=" + pattern, watching.line())
        assert b"reason=normal" in next(line for line in iter(watching.line, None) if b"conn_close" in line)


def test_a_write_to_flash_is_among_the_evictions_as_in_memcached(tmp_path):
    for name, program in enumerate([FORECACHED, MEMCACHED]):
        options = f"ext_page_size=8,ext_wbuf_size=2,ext_item_age=1,ext_path={tmp_path}/{name}:64m"
        with Server("-o", options, program=program) as server, watcher(server, b"evictions") as watching:
            with server.connect() as wire:
                wire.fill(b"k", 50, b"v" * 5000)
            line = rb"ts=\S+ gid=\d+ type=extwrite key=k\d+ fetch=no ttl=-1 la=\d+ clsid=\d+ bucket=0"
            assert re.fullmatch(line, watching.line())


def test_a_slow_watcher_is_told_what_it_missed_and_delays_nobody(server, wire):
    with watcher(server, b"mutations") as watching:
        wire.fill(b"k", 200_000, b"v")
        seen = 0
        while seen < 200_000:
            line = watching.line()
            seen += int(line.removeprefix(b"skipped=")) if line.startswith(b"skipped=") else 1
        assert seen == 200_000 and int(wire.stats()["log_watcher_skipped"]) > 0
    wait_until(lambda: wire.stats()["log_watchers"] == "0")


@pytest.mark.parametrize("flag", ["-W", "-X", "-Y"])
def test_it_can_be_forbidden(flag, tmp_path):
    (tmp_path / "users").write_text("ann:secret")
    with Server(flag, *[tmp_path / "users"] * (flag == "-Y")) as server, server.connect() as wire:
        assert wire.ask(b"watch").startswith(b"CLIENT_ERROR")
