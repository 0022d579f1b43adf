"""Real applications under eviction pressure: whoever stays logged in on memcached stays logged in here."""

import json
import random
import subprocess
import sys
from pathlib import Path

import pytest
from harness.server import MEMCACHED, Server

APPLICATIONS = Path(__file__).parent / "applications"
CASES = {
    "django": (
        [sys.executable, "django_site.py"],
        [":1:views.decorators.cache.cache_page.", ":1:template.cache.sidebar.", ":1:django.contrib.sessions"],
    ),
    "php": (["php", "sessions.php"], ["page:", "memc.sess.key."]),
    "rack": (["ruby", "rack_site.rb"], ["shop:views/products/", "shop:rack:session:"]),
}


def visits():
    """Page numbers among logins and returns. The pages turn the cache over every 1,300 steps or so."""
    draw, due, steps = random.Random(1), {}, []
    for step in range(7000):
        steps.append(["page", int(1_000_000 ** draw.random())])
        users = [["return", user] for user in due.pop(step, [])] + [["login", step]] * (step % 20 == 0)
        for action, user in users:
            steps.append([action, user])
            if draw.random() < 0.6:
                due.setdefault(step + draw.randint(1, 700), []).append(user)
    return steps


def logged_out(server, command):
    """Each program plays the visits on its standard input, and prints the users who were not recognised."""
    arguments = [*command, str(server.port)]
    output = subprocess.check_output(arguments, cwd=APPLICATIONS, input=json.dumps(visits()), text=True)
    assert int(server.stats()["evictions"]) > 2000
    return set(json.loads(output))


@pytest.mark.parametrize("name", CASES)
def test_nobody_is_logged_out_who_stays_logged_in_on_memcached(name):
    command, families = CASES[name]
    with Server("-m", "8", program=MEMCACHED) as memcached, Server("-m", "8") as ours:
        users = logged_out(ours, command)
        assert not users or users <= logged_out(memcached, command)
        rows = ours.http("/").split("Key families")[1].split("<tr>")
        for family in families:
            assert any(f"<code>{family}" in row for row in rows), rows
        # Django adds a session after a miss, and then only reads it. The reserve alone protects those.
        treatment = "cache" if name == "django" else "state"
        sessions = [row for row in rows if f"<code>{families[-1]}" in row]
        assert any(f">{treatment}</td>" in row for row in sessions), sessions


def test_the_programs_notice_a_lost_session():
    with Server("-m", "8", "--policy", "cr-lfu") as server:
        assert logged_out(server, CASES["php"][0])
