"""What monitoring tools read, and the commands that change or list the whole cache."""

import re
from urllib.parse import unquote_to_bytes

import pytest
from harness.server import Server, wait_until
from harness.wire import Packet, numbered

pytestmark = pytest.mark.usefixtures("no_compression")


def binary_stats(wire, group=b""):
    wire.send(Packet(0x10, group).encode())
    return {packet.key.decode(): packet.value.decode() for packet in iter(wire.packet, Packet(0x10))}


def test_what_memcached_exporter_needs(wire):
    wire.set(b"a", b"1")
    wire.set(b"b", b"x" * 100_000)
    cas = wire.ask(b"mg a c").removeprefix(b"HD c")
    assert [wire.ask(b"cas %b 0 0 1 %b\r\n2" % (key, cas)) for key in (b"a", b"a", b"c")] == [
        b"STORED",
        b"EXISTS",
        b"NOT_FOUND",
    ]
    general, slabs, items = wire.stats(), wire.stats("slabs"), wire.stats("items")
    assert [general[name] for name in ("cmd_set", "cas_hits", "cas_misses", "cas_badval")] == list("5111")
    assert all(re.fullmatch(r"\d+\.\d{6}", general[f"rusage_{kind}"]) for kind in ("user", "system"))
    assert not any(":" in name for name in general)
    assert re.fullmatch(r"1\.6\.\d+", general["version"]) and "forecached_version" in general
    assert wire.ask(b"version").decode() == "VERSION " + general["version"]

    ids = {name.split(":")[0] for name in slabs if ":" in name}
    assert len(ids) == 2 and all(1 <= int(slab) <= 63 for slab in ids)
    totals = [sum(int(slabs[f"{slab}:{name}"]) for slab in ids) for name in ("cas_hits", "cas_badval")]
    assert totals == [1, 1] and all(int(slabs[f"{slab}:cmd_set"]) for slab in ids)
    assert {items[f"items:{slab}:number"] for slab in ids} == {"1"}
    assert wire.stats("settings")["maxconns"] == "1024"
    assert sum(map(int, wire.stats("sizes").values())) == 2


def test_what_datadog_needs(server, wire):
    wire.set(b"a", b"x" * 5000)
    wire.get(b"a", b"b")
    with server.connect() as binary:
        stats = binary_stats(binary)
        expected = {"get_hits": "1", "cmd_get": "2", "limit_maxbytes": str(64 << 20), "curr_items": "1"}
        assert {name: stats[name] for name in expected} == expected and int(stats["bytes"]) > 5000
        for group in ["settings", "items", "slabs", "sizes", "conns"]:
            assert binary_stats(binary, group.encode()).keys() == wire.stats(group).keys()
        assert binary_stats(binary, b"reset") == {} and wire.stats()["cmd_get"] == "0"


def test_the_memory_limit_moves_both_ways():
    with Server("-m", "32", "-t", "1") as server, server.connect() as wire:
        wire.fill(b"k", 50_000, b"x" * 1000)
        assert wire.ask(b"cache_memlimit 8") == b"OK"
        wait_until(lambda: int(wire.stats()["bytes"]) < 8 << 20)
        assert wire.ask(b"cache_memlimit 64") == b"OK"
        wait_until(lambda: wire.fill(b"k", 50_000, b"x" * 1000) or wire.stats()["curr_items"] == "50000")


def test_verbosity_changes_the_log(server, wire):
    assert wire.ask(b"verbosity 2") == b"OK" and wire.stats("settings")["verbosity"] == "2"
    wait_until(lambda: server.stats() and " left" in server.log())


def test_a_dump_that_is_not_read_stalls_nobody(server, wire):
    wire.fill(b"k", 200_000, b"x")
    wire.set(b"a%\xff", b"x", exptime=1000)
    wire.send(b"lru_crawler metadump all\r\n")
    first = wire.reader.readline()
    with server.connect() as other:
        assert other.get(numbered(b"k", 7))
    rows = [first, *iter(wire.reader.readline, b"END\r\n")]
    found = [re.fullmatch(rb"key=([\w%]+) exp=(-1|\d{10}) [^\r]*\n", row) for row in rows]
    assert len({row[1] for row in found}) == 200_001
    assert [unquote_to_bytes(row[1]) for row in found if row[2] != b"-1"] == [b"a%\xff"]
    wire.send(b"lru_crawler mgdump all\r\n")
    assert sum(row.startswith(b"mg ") for row in iter(wire.line, b"EN")) == 200_001


def test_connections_are_listed_with_their_state(server, wire):
    with server.connect() as slow:
        slow.send(b"set a 0 0 5\r\nhe")
        wait_until(
            lambda: {"conn_listening", "conn_nread", "conn_parse_cmd"} <= set(wire.stats("conns").values())
        )


def test_slabs_are_reported_in_memcacheds_units():
    with Server("-m", "16") as server, server.connect() as wire:
        wire.fill(b"old", 7000, b"x" * 2000, 1000)
        wait_until(lambda: max(int(age) for name, age in wire.stats("items").items() if "age" in name) >= 2)
        wire.fill(b"new", 2000, b"x" * 2000, 1000)
        stats = {
            name.split(":")[-1]: int(value)
            for name, value in (wire.stats("slabs") | wire.stats("items")).items()
        }
    assert 14 <= stats["total_pages"] <= 16 and stats["chunks_per_page"] == (1 << 20) // stats["chunk_size"]
    assert stats["evicted_nonzero"] == stats["evicted"] > 0 and stats["evicted_time"] >= 1
    with Server("-m", "4", "-M") as server, server.connect() as wire:
        wire.fill(b"k", 3000, b"x" * 2000)
        refused = [value for name, value in wire.stats("items").items() if name.endswith("outofmemory")]
        assert refused == [wire.stats()["store_no_memory"]] != ["0"]


def test_small_replies_that_monitors_and_clients_rely_on(wire):
    assert wire.ask(b"ms k 1 E0 c\r\nv") not in (b"HD c0", b"HD")
    assert wire.ask(b"slabs automove 1 noreply\r\nstats extstore") == b"END"
