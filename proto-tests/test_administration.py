"""The log of administrative commands, and what SIGHUP applies."""

import re
import signal

import pytest
from harness.server import PATIENCE, Server, wait_until
from harness.values import text
from harness.wire import Packet, numbered

FLUSH, QUIET_FLUSH, STAT = 0x08, 0x18, 0x10


def logged(server):
    return re.findall(r'INFO command from tcp:127\.0\.0\.1:\d+: "(.*?)": (.*)', server.log())


def run_each(server, commands):
    for count, command in enumerate(commands, len(logged(server)) + 1):
        with server.connect() as wire:
            wire.send(command.encode() + (b"" if isinstance(command, Packet) else b"\r\n"))
            wait_until(lambda: len(logged(server)) == count)  # noqa: B023


def test_each_is_logged_with_its_client_and_its_outcome(tmp_path):
    expected = {
        "flush_all 0": "OK",
        "flush_all soon": "CLIENT_ERROR invalid exptime argument",
        "cache_memlimit 32": "OK",
        "cache_memlimit 1": "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m",
        "verbosity 0": "OK",
        "stats reset": "RESET",
        "stats detail on": "OK",
        "stats cachedump 1 1": "dumping",
        "lru_crawler metadump all": "dumping",
        "slabs automove 1": "OK",
        "lru mode flat": "OK",
        "extstore item_age 5": "OK",
        "extstore max_frag 0.5": "OK, but it tunes what forecached does not have",
        "refresh_certs": "OK",
        "watch fetchers": "OK",
        "count_matching k*": "COUNT 0",
        "delete_matching k*": "OK, 0 items deleted",
        "shutdown": "OK",
    }
    with Server("-A", "--flash-file", f"{tmp_path}/flash:16m") as server, server.connect() as wire:
        assert wire.set(b"key", b"v") == b"STORED" and wire.stats() and wire.ask(b"bogus") == b"ERROR"
        assert wire.ask(b"  flush_all   noreply\r\nversion").startswith(b"VERSION")
        assert f'127.0.0.1:{wire.socket.getsockname()[1]}: "flush_all": OK' in server.log()
        run_each(server, expected)
        assert server.process.wait(PATIENCE) == 0 and logged(server)[1:] == list(expected.items())


def test_refusals_are_logged_in_both_protocols(tmp_path):
    with Server("-F", "-X") as server:
        commands = ["flush_all", "delete_matching *", "count_matching *", "watch", "lru_crawler mgdump all"]
        run_each(server, [*commands, Packet(FLUSH), "shutdown", Packet(STAT, b"detail on")])
        *forbidden, shutdown, detail = (outcome for _, outcome in logged(server))
        assert all("not allowed" in outcome for outcome in forbidden)
        assert (shutdown, detail) == ("SERVER_ERROR: shutdown not enabled", "refused (binary)")
    (tmp_path / "users").write_text("ann:sesame\n")
    with Server("-Y", tmp_path / "users") as server, server.connect() as wire:
        assert wire.set(b"login", b"flush_all secret").startswith(b"CLIENT_ERROR")
        assert wire.ask(b"delete_matching *") == b"CLIENT_ERROR unauthenticated"
        assert logged(server) == [("delete_matching *", "CLIENT_ERROR unauthenticated")]
    with Server("-S", "-Y", tmp_path / "users") as server:
        run_each(server, [Packet(FLUSH)])
        assert logged(server) == [("flush_all 0", "unauthenticated (binary)")]


def test_binary_commands_are_logged_under_their_text_names(server):
    run_each(server, [Packet(QUIET_FLUSH, extras=(5).to_bytes(4)), Packet(STAT, b"reset")])
    assert logged(server) == [("flush_all 5", "OK (binary)"), ("stats reset", "OK (binary)")]


def test_a_loop_neither_floods_the_log_nor_hides_another_command(server, wire):
    assert wire.ask(b"verbosity 0 noreply\r\n" * 50_000 + b"flush_all") == b"OK"
    assert server.stop() == 0 and ("flush_all", "OK") in logged(server)
    shown = logged(server).count(("verbosity 0", "OK"))
    omitted = re.findall(r"(\d+) more lines for verbosity from tcp:127.0.0.1 were left out", server.log())
    assert shown <= 60 and shown + sum(map(int, omitted)) == 50_000


def test_no_client_can_forge_a_line(server, wire):
    before = len(server.log().splitlines())
    wire.ask(b'flush_all x":\rOK\x1b[2J\xe2\x80\xa8')
    wire.ask(b"delete_matching \xe2\x80\xa8\\")
    wire.ask(b"watch " + b"x" * 2000)
    with server.connect() as binary:
        binary.exchange(Packet(STAT, b"detail \nINFO forged"))
    lines = server.log().splitlines()[before:]
    assert len(lines) == 4 and all(
        line.isascii() and line.isprintable() and len(line) < 500 for line in lines
    )
    assert r'"flush_all x\":\rOK\x1b[2J' in lines[0]


@pytest.fixture
def config(tmp_path):
    (tmp_path / "config.toml").write_text("")
    return tmp_path / "config.toml"


def reload(server, config, settings):
    config.write_text(settings)
    server.signal_and_await(signal.SIGHUP, "reloaded on SIGHUP")


@pytest.mark.parametrize("can_upgrade", [False, True])
def test_sighup_applies_the_memory_limit_in_place(config, no_compression, can_upgrade, tmp_path_factory):
    flags = ["--upgrade-socket", tmp_path_factory.mktemp("s") / "s"] * can_upgrade
    with Server("--config", config, *flags) as server, server.connect() as wire:
        wire.fill(b"k", 30_000, b"v" * 1000)
        reload(server, config, "memory-limit = 16")
        wait_until(lambda: int(wire.stats()["bytes"]) < 16 << 20)
        reload(server, config, "memory-limit = 128")
        wait_until(lambda: wire.fill(b"k", 80_000, b"v" * 1000) or int(wire.stats()["bytes"]) > 70 << 20)
        assert wire.ask(b"cache_memlimit 100") == b"OK"
        reload(server, config, "memory-limit = '128 MiB'\nkeep = ['a*']")
        assert (wire.stats()["limit_maxbytes"], wire.stats()["pid"]) == (str(100 << 20), str(server.pid))


def test_sighup_names_what_it_cannot_apply_and_applies_the_rest(config):
    config.write_text("memory-limit = 1024")
    with Server("--config", config) as server:
        for count in (1, 2):
            reload(
                server,
                config,
                "memory-limit = 8\nthreads = 2\nmax-item-size = '1024k'\ndisable-cas = true\nkeep = ['a*']",
            )
            assert server.log().count("not applied until a restart: threads, disable-cas\n") == count
            assert server.log().count("memory-limit is not applied: less than 64 MiB") == count
        assert server.log().count('keep is now ["a*"]') == 1
        config.write_text("memory-limit = 512\nkeep = ['a\\']")
        server.signal_and_await(signal.SIGHUP, "what was loaded before stays")
        assert server.stats()["limit_maxbytes"] == str(1024 << 20)


def test_a_new_keep_holds_for_the_items_that_are_stored_and_so_does_its_removal(config, no_compression):
    def held(numbers):
        return len(wire.get(*(numbered(b"k", number) for number in numbers)))

    def flood(start):
        for number in range(start, start + 40_000):
            wire.send(b"set %b 0 0 1000 noreply\r\n%b\r\n" % (numbered(b"k", number), b"v" * 1000))

    # Otherwise the first keys would be a small group of their own, and stay for that reason.
    flags = ["-m", "8", "--tune", "forecast.use-prefix=false"]
    with Server("--config", config, *flags) as server, server.connect() as wire:
        wire.fill(b"k", 200, b"v" * 1000)
        reload(server, config, f"keep = ['k{'0' * 17}??']")
        wait_until(lambda: "now apply to all items" in server.log())
        flood(1000)
        assert (held(range(100)), held(range(100, 200))) == (100, 0)
        reload(server, config, "")
        wait_until(lambda: server.log().count("now apply to all items") == 2)
        flood(100_000)
        assert held(range(100)) == 0


@pytest.mark.parametrize("more", ["", "objective = 'hits'"], ids=["same policy", "new policy"])
def test_a_lower_limit_spares_what_a_keep_in_the_same_reload_names(config, no_compression, more):
    config.write_text("memory-limit = 128")
    with Server("--config", config, "-t", "1") as server, server.connect() as wire:
        wire.fill(b"k", 600_000, b"v" * 100)
        reload(server, config, f"memory-limit = 16\nkeep = ['k*000']\n{more}")
        wait_until(lambda: int(wire.stats()["bytes"]) < 16 << 20)
        assert len(wire.get(*(numbered(b"k", number) for number in range(0, 600_000, 1000)))) == 600


def test_no_compress_holds_for_the_values_that_are_written_after_sighup(config):
    def write(prefix, numbers):
        for number in numbers:
            value = text(0, number, 2000)
            wire.send(b"set %b%d 0 0 %d noreply\r\n%b\r\n" % (prefix, number, len(value), value))

    with Server("--config", config, "-m", "16") as server, server.connect() as wire:
        reload(server, config, "no-compress = ['secret:*']")
        write(b"secret:", range(3000))
        write(b"page:", range(6000))
        wait_until(
            lambda: wire.stats()["compressed_items"] != "0" and wire.stats()["compress_backlog"] == "0"
        )
        assert wire.ask(b"delete_matching page:*") == b"OK"
        assert wire.stats()["compressed_items"] == "0" and int(wire.stats()["curr_items"]) > 1000
