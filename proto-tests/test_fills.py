"""However clients fill misses, the backend does less than behind memcached. `-rP` shows the ratios."""

import functools
import itertools
import random
from collections import deque

import pytest
from harness.server import MEMCACHED, Server

pytestmark = pytest.mark.usefixtures("no_compression")

VALUE = random.Random(1).randbytes(500)
KEYS, BATCH, WARM_UP, MEASURED = 90_000, 100, 3000, 3000
POPULARITY = list(itertools.accumulate(rank**-0.8 for rank in range(1, KEYS + 1)))
WORDS = [b"%c%cx" % pair for pair in itertools.product(b"ghkm", b"nprstvwz")]
CLIENTS = {
    "plain": {},
    "add": {"command": b"add"},
    "late": {"delay": 50_000 // BATCH},
    "write-through": {"updates": BATCH // 5},
    "200 families": {"families": 200},
}


def misses(server, command=b"set", delay=0, updates=0, families=1):
    @functools.cache
    def key(number):
        # Each application's words differ, or they would pass for tenants of one.
        application, kind = divmod(number % families, 20)
        return b"%b:%b%b:%d" % (WORDS[application], WORDS[application], WORDS[kind], number)

    def write(command, keys):
        return b"".join(b"%b %b 0 0 500 noreply\r\n%b\r\n" % (command, key, VALUE) for key in keys)

    def draw(count):
        return dict.fromkeys(map(key, seeded.choices(range(KEYS), cum_weights=POPULARITY, k=count)))

    seeded, pending, count = random.Random(1), deque([[]] * delay), 0
    with server.connect() as wire:
        for step in range(WARM_UP + MEASURED):
            missed = draw(BATCH)
            for hit, _ in wire.get(*missed):
                del missed[hit]
            count += len(missed) * (step >= WARM_UP)
            pending.append(missed)
            wire.send(write(command, pending.popleft()) + write(b"set", draw(updates)))
    return count


@pytest.mark.parametrize("client", CLIENTS)
def test_it_misses_less_than_memcached(client):
    with Server("-m", "16", program=MEMCACHED) as memcached, Server("-m", "16") as ours:
        ratio = misses(ours, **CLIENTS[client]) / misses(memcached, **CLIENTS[client])
    print(f"{client}: {ratio:.3f} of memcached's misses")
    assert ratio < 0.95


def test_it_times_the_fills_and_so_saves_backend_time():
    def lost_seconds(*flags, **options):
        with Server("-m", "8", *flags, **options) as server:
            pace = ["--warmup", "80000", "--rate", "20000"]
            return server.replay("costs:keys=47k,requests=160k", *pace)["miss_cost_seconds"]

    assert lost_seconds() < 0.85 * min(lost_seconds(program=MEMCACHED), lost_seconds("--objective", "hits"))
