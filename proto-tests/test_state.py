"""Nothing is lost that memcached would keep: sessions, large values, and writes that make progress."""

import hashlib
import random
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from harness.server import MEMCACHED, PATIENCE, Server, wait_until
from harness.wire import numbered
from pymemcache.client.base import Client

pytestmark = pytest.mark.usefixtures("no_compression")

NOISE = random.Random(1).randbytes(2_000_000)


def store(key, size, exptime=0):
    start = hash(key) % 100_000
    return b"set %b 0 %d %d noreply\r\n%b\r\n" % (key, exptime, size, NOISE[start : start + size])


def test_a_few_new_items_outlast_older_ones_that_nobody_read():
    with Server("-m", "64") as server, server.connect() as wire:
        wire.send(b"".join(store(b"anon:%d" % number, 300) for number in range(300_000)))
        users = [b"user:u%d" % number for number in range(100)]
        wire.send(b"".join(store(user, 400, 30 * 86_400) for user in users))
        wire.send(b"".join(store(b"anon:%d" % number, 300) for number in range(300_000, 310_000)))
        assert len(wire.get(*users)) == 100 and int(wire.stats()["evictions"]) > 100_000


def test_returning_sessions_survive_a_flood_of_sessions_that_never_return():
    draw, due, visits, lost = random.Random(1), {}, 0, 0

    def new_key():
        return b"rails:session:%032x" % draw.getrandbits(128)

    with Server("-m", "32") as server, server.connect() as wire:
        for step in range(1000):
            wire.send(b"".join(store(new_key(), 300) for _ in range(500)))
            returning = due.pop(step, [])
            visits += len(returning)
            lost += sum(not wire.get(key) for key in returning)
            for key in [*returning, new_key(), new_key()]:
                wire.send(store(key, 400, 86_400))
                if key not in returning or draw.random() < 0.8:
                    due.setdefault(step + draw.randint(1, 60), []).append(key)
    assert visits > 5000 and lost == 0


def test_sessions_and_codes_survive_look_aside_traffic_in_their_namespace():
    draw, due, uses, lost = random.Random(1), {}, 0, 0
    with Server("-m", "32") as server, server.connect() as wire:
        for step in range(2500):
            pages = {b"app:%d" % int(20_000_000 ** draw.random()) for _ in range(600)}
            missed = pages - {key for key, _ in wire.get(*pages)}
            wire.send(b"".join(store(key, 300) for key in missed))
            session, code = (b"app:%032x" % draw.getrandbits(128) for _ in range(2))
            assert not wire.get(session)
            wire.send(store(session, 2000) + store(code, 60))
            for key in (session, code):
                if draw.random() < 1 / 3:
                    due.setdefault(step + draw.randint(1, 80), []).append((key, key is session))
            for key, is_session in due.pop(step, []):
                uses, lost = uses + 1, lost + (not wire.get(key))
                wire.send(store(key, 2000) if is_session else b"")
        assert int(wire.stats()["evictions"]) > 300_000
    assert uses > 1000 and lost == 0


def view_pages(wire, draw, name, size, count=100):
    pages = dict.fromkeys(name(int(2_000_000 ** draw.random())) for _ in range(count))
    wire.send(b"".join(store(key, size) for key in pages.keys() - dict(wire.get(*pages)).keys()))


@pytest.mark.parametrize("prefix", [b"app:", b""])
def test_sessions_that_look_like_the_pages_and_are_written_well_after_their_read_are_not_lost(prefix):
    def name(number):
        return prefix + hashlib.md5(b"%d" % number).hexdigest().encode()

    draw, due, were_read, uses, lost = random.Random(1), {}, [], 0, 0
    with Server("-m", "16") as server, server.connect() as wire:
        for step in range(6000):
            view_pages(wire, draw, name, 500)
            session = name(-1 - step)
            assert not wire.get(session)
            wire.send(b"".join(store(key, 500) for key in [session, *were_read]))
            if draw.random() < 0.1:
                due.setdefault(step + draw.randint(1, 300), []).append(session)
            were_read = due.pop(step, [])
            uses, lost = uses + len(were_read), lost + sum(not wire.get(key) for key in were_read)
        assert int(wire.stats()["evictions"]) > 150_000
    print(f"{lost} of {uses} lost")
    assert uses > 500 and lost == 0


@pytest.mark.parametrize("follows_a_miss", [False, True])
def test_a_small_family_outlives_many_turnovers_as_it_does_on_memcached(follows_a_miss):
    def logins_held(server):
        draw, logins = random.Random(1), [b"login:%032x" % number for number in range(1500)]
        with server.connect() as wire:
            for login in logins:
                assert not (follows_a_miss and wire.get(login))
                wire.send(store(login, 300, 86_400))
                assert wire.get(login)
                view_pages(wire, draw, lambda number: b"page:%d" % number, 4000, 40)
            assert int(wire.stats()["evictions"]) > 20_000
            return len(wire.get(*logins))

    with Server("-m", "16", program=MEMCACHED) as memcached, Server("-m", "16") as ours:
        assert logins_held(ours) == logins_held(memcached) == 1500


def test_a_small_family_survives_a_deep_cut_of_the_memory():
    with Server("-m", "256") as server, server.connect() as wire:
        wire.fill(b"session:", 1000, NOISE[:200], 7200)
        wire.fill(b"page:", 80_000, NOISE[:4000])
        assert wire.ask(b"cache_memlimit 24") == b"OK"
        wait_until(lambda: int(wire.stats()["bytes"]) < 24 << 20)
        assert len(wire.get(*(numbered(b"session:", number) for number in range(1000)))) == 1000


def test_kept_keys_go_last_and_refillable_ones_first_also_after_a_reload(tmp_path):
    def held(prefix, count):
        return len(wire.get(*(numbered(prefix, number) for number in range(count))))

    config, draw = tmp_path / "config.toml", random.Random(1)
    settings = 'keep = ["token:*"]\nrefillable = ["log:*"]\n'
    config.write_text(settings + 'objective = "hits"')
    with Server("-m", "16", "--config", config) as server, server.connect() as wire:
        wire.fill(b"token:", 10_000, NOISE[:700])
        config.write_text(settings)
        server.signal_and_await(signal.SIGHUP, "the policy is now forecast")
        for step in range(1500):
            view_pages(wire, draw, lambda number: b"page:%d" % number, 700)
            for prefix in (b"log:", b"event:"):
                wire.send(b"".join(store(numbered(prefix, 10 * step + one), 700) for one in range(10)))
        assert held(b"token:", 10_000) == 10_000
        assert held(b"log:", 15_000) < held(b"event:", 15_000) / 2


@pytest.mark.parametrize("flags", [[], ["-M"], ["-t", "64"]])
def test_large_values_fill_nine_tenths_of_the_memory_before_any_is_lost(flags):
    with Server("-m", "1024", *flags) as server, server.connect() as wire:
        assert all(wire.set(b"%d" % number, NOISE[:1_000_000]) == b"STORED" for number in range(970))
        assert (wire.stats()["evictions"], wire.stats()["curr_items"]) == ("0", "970")


@pytest.mark.parametrize("is_full", [False, True])
def test_writers_that_pause_halfway_are_all_stored(is_full):
    with Server("-m", "64") as server, server.connect() as wire, ExitStack() as stack:
        wire.fill(b"filler", 100_000 * is_full, NOISE[:1000])
        writers = [stack.enter_context(server.connect()) for _ in range(30)]
        for number, writer in enumerate(writers):
            writer.send(b"set %d 0 0 900000\r\n%b" % (number, NOISE[:450_000]))
        wait_until(lambda: server.metrics()['memory_bytes{purpose="uploads"}'] > 0)
        for writer in writers:
            writer.send(NOISE[450_000:900_000] + b"\r\n")
        assert [writer.line() for writer in writers] == [b"STORED"] * 30
        assert all(wire.get(b"%d" % number)[0][1] == NOISE[:900_000] for number in range(30))
        wait_until(lambda: server.metrics()['memory_bytes{purpose="uploads"}'] == 0)


def test_many_threads_that_write_large_values_are_never_refused():
    def write(thread):
        client = Client(("127.0.0.1", server.port), default_noreply=False, timeout=PATIENCE)
        stored = [client.set(f"{thread}:{number}", NOISE[:1_500_000]) for number in range(10)]
        client.close()
        return stored

    with Server("-m", "256", "-I", "2m") as server, ThreadPoolExecutor(64) as pool:
        assert list(pool.map(write, range(64))) == [[True] * 10] * 64


def test_stalled_writers_evict_little():
    with Server("-m", "64") as server, server.connect() as wire, ExitStack() as stack:
        wire.fill(b"filler", 100_000, NOISE[:1000])
        before = int(wire.stats()["curr_items"])
        for number in range(100):
            stack.enter_context(server.connect()).send(b"set %d 0 0 900000\r\n%b" % (number, NOISE[:500_000]))
        wait_until(lambda: server.metrics()["connections_shed_total"] > 20)
        assert int(wire.stats()["curr_items"]) > 0.92 * before


def test_families_are_labelled_and_survive_a_warm_restart(tmp_path):
    def labels(server):
        return {name.split('"')[1] for name in server.metrics() if name.startswith("family_memory_bytes")}

    wanted = {"shop:page:*", "shop:cart:*"}
    with Server("-e", tmp_path / "snapshot") as server, server.connect() as wire:
        for prefix in (b"shop:page:", b"shop:cart:"):
            wire.fill(prefix, 5000, b"v")
        wait_until(lambda: labels(server) >= wanted)
        assert server.stop() == 0
    with Server("-e", tmp_path / "snapshot") as server, server.connect() as wire:
        assert labels(server) >= wanted and wire.get(numbered(b"shop:cart:", 7))
