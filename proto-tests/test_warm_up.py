"""--warm-from, with memcached and forecached as the source."""

import base64
import os
import re
import shlex
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from harness.checker import Checker
from harness.proxy import twemproxy
from harness.server import FORECACHED, MEMCACHED, PATIENCE, ROOT, Server, failed_start, wait_until
from harness.wire import Packet, Wire, numbered

from benches.applications.processes import free_port, is_listening

# On a busy machine a source must not pass for a slow one.
PATIENT = ["--warm-timeout", str(PATIENCE * 1000)]
both_programs = pytest.mark.parametrize("program", [MEMCACHED, FORECACHED], ids=["memcached", "forecached"])


def warming(source, *flags, **options):
    return Server(
        "--warm-from", source if isinstance(source, str) else source.address, *PATIENT, *flags, **options
    )


def warm(server, number=0):
    prefix = f"{number}:"
    rows = {name.removeprefix(prefix): value for name, value in server.stats("warm").items()}
    return {name: int(value) if value.isdigit() else value for name, value in rows.items()}


def await_state(server, state, number=0):
    wait_until(lambda: warm(server, number)["state"] == state)


def held(wire, prefix, numbers):
    return sum(len(wire.get(numbered(prefix, number))) for number in numbers)


@both_programs
def test_each_command_gets_the_answer_that_the_source_would_have_given(program):
    commands = [
        "get {0} absent {0}", "gat 100 {0}", "touch {0} 100", "add {0} 0 0 1\r\nx", "replace {0} 1 0 1\r\nx",
        "append {0} 0 0 1\r\n1", "prepend {0} 0 0 1\r\n1", "cas {0} 0 0 1 {1}\r\nx", "cas {0} 0 0 1 999\r\nx",
        "set {0} 0 0 1\r\nx", "incr {0} 1", "decr {0} 1", "delete {0}", "mg {0} v f s", "mg {0} N30 v",
        "ms {0} 1 ME\r\nx", "ms {0} 1 C{1}\r\nx", "md {0} C999", "md {0} I", "ma {0} v",
    ]  # fmt: skip

    def answers(wire, command, key, cas):
        wire.send(f"{command.format(key, cas)}\r\nmg {key} v f\r\nmn\r\n".encode())
        return list(iter(wire.line, b"MN"))

    with Server(program=program) as source, source.connect() as old:
        numbers = {}
        for key in (f"{kind}{number}" for kind in ("twin", "item") for number in range(len(commands))):
            old.ask(f"set {key} 7 1000 2\r\n41".encode())
            numbers[key] = int(old.ask(f"mg {key} c".encode())[4:])
        expected = [
            answers(old, command, f"twin{n}", numbers[f"twin{n}"]) for n, command in enumerate(commands)
        ]
        with warming(source, "--warm-rate", "0") as server, server.connect() as new:
            for number, command in enumerate(commands):
                found = answers(new, command, f"item{number}", numbers[f"item{number}"])
                assert [line.replace(b"item", b"twin") for line in found] == expected[number], command
            assert warm(server)["copied"] == 0 and warm(server)["state"] == "reading"


@both_programs
def test_it_copies_every_item_whole_and_lets_go_when_the_source_is_switched_off(program):
    large, binary_key = os.urandom(900_000), b"a b\r\n\x00\xff"
    with Server("-I", "4m", program=program) as source, source.connect() as old, source.connect() as packets:
        old.fill(b"item:", 20_000, b"v" * 100)
        assert (
            old.set(b"large", large)
            == old.set(b"too-large", large * 2)
            == old.set(b"%41\xc3", b"")
            == b"STORED"
        )
        assert packets.exchange(Packet(1, binary_key, bytes(8), b"binary")).status == 0
        old.ask(b"set session 4294967295 1000 1\r\ns")
        cas = old.ask(b"mg session c")
        with warming(source, "-m", "16") as server, server.connect() as new:
            await_state(server, "done")
            assert "can be switched off" in server.log() and "It can be switched off." in server.http("/")
            assert server.metrics()[f'warm_can_switch_off{{source="{source.address}"}}'] == 1
            assert (warm(server)["copied"], warm(server)["not_kept"], warm(server)["items_left"]) == (
                20_004,
                1,
                0,
            )
            assert old.stats()["curr_items"] == "20005"

            # A rollback stays safe for as long as the source runs.
            assert new.ask(b"delete " + numbered(b"item:", 0)) == b"DELETED" and held(old, b"item:", [0]) == 0
            assert new.ask(b"md %b b" % base64.b64encode(binary_key)) == b"HD"
            assert packets.exchange(Packet(0, binary_key)).status == 1
            source.kill()
            await_state(server, "released")
            assert held(new, b"item:", range(20_000)) == 19_999
            assert new.get(b"large", b"%41\xc3") == [(b"large", large), (b"%41\xc3", b"")]
            assert new.ask(b"mg session c") == cas
            assert re.fullmatch(rb"HD f4294967295 t(9\d\d|1000)", new.ask(b"mg session f t"))
            assert "ERROR" not in server.log()


@pytest.mark.parametrize("source_flags", [[], ["-C"]], ids=["cas", "no-cas"])
def test_when_not_all_fits_it_keeps_the_most_recently_used_and_what_was_written_here(source_flags):
    with Server("-m", "128", *source_flags, program=MEMCACHED) as source, source.connect() as old:
        old.fill(b"old:", 60_000, os.urandom(1000))
        filled = int(old.stats()["time"])
        wait_until(lambda: int(old.stats()["time"]) > filled)
        old.fill(b"recent:", 8000, os.urandom(1000))
        flags = ["-m", "16", "--compress", "off", "--warm-rate", "100", "--policy", "lru"]
        with warming(source, *flags) as server, server.connect() as new:
            new.fill(b"here:", 1000, os.urandom(1000))
            await_state(server, "done")
            assert held(new, b"recent:", range(8000)) == 8000 and held(new, b"here:", range(1000)) == 1000
            assert warm(server)["not_kept"] > 50_000 and int(new.stats()["curr_items"]) > 12_000
            assert server.peak_data_bytes() < (16 + 16) << 20


def test_the_copy_keeps_to_its_rate_and_waits_while_clients_still_write_to_the_source():
    with Server(program=MEMCACHED) as source, source.connect() as old:
        old.fill(b"item:", 4000, os.urandom(1000))
        stop = threading.Event()

        def write():
            while not stop.wait(0.005):
                old.set(b"busy", b"v")

        with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
            stack.callback(stop.set)
            pool.submit(write)
            server = stack.enter_context(warming(source, "--warm-rate", "2"))
            await_state(server, "waiting")
            assert warm(server)["copied"] == 0 and "still write" in server.log()
            stop.set()
            started = time.monotonic()
            await_state(server, "done")
            assert time.monotonic() - started > 2 and warm(server)["copied"] == 4001


@both_programs
@pytest.mark.parametrize("change", [b"delete item", b"incr item 1"])
def test_a_write_to_the_source_before_the_move_drops_the_copy_and_one_after_it_is_reported(program, change):
    with Server(program=program) as source, source.connect() as old:
        assert old.set(b"item", b"1") == old.set(b"other", b"1") == b"STORED"
        with warming(source) as server, server.connect() as new:
            await_state(server, "done")
            old.ask(change)
            assert new.get(b"item") == old.get(b"item")
            await_state(server, "done")
            assert new.get(b"other") == [(b"other", b"1")] and warm(server)["other_writes"] == 0
            old.set(b"late", b"1")
            wait_until(lambda: warm(server)["other_writes"] == 1 and "may serve old values" in server.log())


def test_a_check_that_comes_too_late_for_the_first_client_drops_nothing():
    with Server(program=MEMCACHED) as source, source.connect() as there:
        there.set(b"copied", b"v")
        with Server("--warm-from", source.address) as server, server.connect() as here:
            await_state(server, "done")
            source.process.send_signal(signal.SIGSTOP)
            there.send(b"set stray 0 0 1\r\nv\r\n")
            here.set(b"session", b"v")
            source.process.send_signal(signal.SIGCONT)
            wait_until(lambda: warm(server)["other_writes"] > 0 or "starts over" in server.log())
            await_state(server, "done")
            assert here.get(b"session") == [(b"session", b"v")]


def test_a_copy_waits_for_that_of_its_source():
    with Server(program=MEMCACHED) as first, first.connect() as old:
        old.fill(b"item:", 4000, b"v")
        with warming(first, "--warm-rate", "1") as second, warming(second) as third:
            await_state(third, "done")
            assert third.stats()["curr_items"] == "4000"


def test_a_burst_of_reads_does_not_cost_the_source():
    keys = [b"%0200d" % number for number in range(64)]
    with (
        Server(program=MEMCACHED) as source,
        warming(source, "--warm-rate", "0") as server,
        ExitStack() as stack,
    ):
        wait_until(lambda: "reading through" in server.log())
        wires = [stack.enter_context(server.connect()) for _ in range(200)]
        source.process.send_signal(signal.SIGSTOP)
        for wire in wires:
            wire.send(b"get %b\r\n" % b" ".join(keys))
        wait_until(lambda: int(server.stats()["bytes_read"]) > 200 * 64 * 200)
        source.process.send_signal(signal.SIGCONT)
        assert all(wire.line() == b"END" for wire in wires) and warm(server)["state"] == "reading"


@pytest.mark.parametrize("is_proxied", [False, True], ids=["direct", "twemproxy"])
def test_a_swap_under_traffic_misses_nothing_and_a_rollback_brings_no_old_value(is_proxied):
    def run_all(port, work):
        def run(checker):
            with source.connect(port) as wire:
                work(checker, wire)

        with ThreadPoolExecutor(len(checkers)) as pool:
            list(pool.map(run, checkers))

    def run_until_done(checker, wire):
        while warm(server)["state"] != "done":
            checker.run(wire, 50)
        checker.run(wire, 300)
        checker.read_all(wire)

    checkers = [Checker(f"client{number}", 2000) for number in range(4)]
    with ExitStack() as stack:
        source, *others = (stack.enter_context(Server(program=MEMCACHED)) for _ in range(3))

        def way_to(node):
            ports = [node.port] + [other.port for other in others]
            return stack.enter_context(twemproxy(ports)) if is_proxied else node.port

        before = way_to(source)
        run_all(before, lambda checker, wire: checker.run(wire, 5000))
        server = stack.enter_context(warming(source, "--warm-rate", "500k"))
        run_all(way_to(server), run_until_done)
        assert all(warm(server)[name] > 0 for name in ("hits", "copied", "deletes"))
        server.kill()
        for checker in checkers:
            checker.may_lose = True
        run_all(before, Checker.read_all)
        assert (
            0 < sum(checker.losses for checker in checkers) < sum(len(checker.values) for checker in checkers)
        )


def test_a_source_that_hangs_costs_only_hits_and_gets_its_deletes_afterwards():
    checker = Checker("client")
    with Server(program=MEMCACHED) as source, source.connect() as old:
        checker.run(old, 2000)
        with Server("--warm-from", source.address, "--warm-rate", "0") as server, server.connect() as new:
            checker.may_lose = True
            checker.run(new, 50)
            source.process.send_signal(signal.SIGSTOP)
            checker.run(new, 500)
            assert warm(server)["state"] == "slow" and checker.losses > 0
            source.process.send_signal(signal.SIGCONT)
            await_state(server, "reading")
            checker.read_all(old)
            checker.read_all(new)


def test_it_serves_while_the_source_is_absent_and_gives_up_when_too_many_deletes_wait():
    with Server("-m", "8", "--warm-from", f"127.0.0.1:{free_port()}") as server, server.connect() as wire:
        Checker("client").run(wire, 500)
        assert warm(server)["state"] in ("slow", "abandoned")
        wire.fill(b"item:", 20_000, b"v")
        assert warm(server)["state"] == "abandoned" and "may hold old values" in server.log()


@pytest.mark.parametrize("rate", ["32", "0"])
def test_no_flushed_value_comes_back_and_a_source_that_may_be_shared_is_not_flushed(rate):
    with Server(program=MEMCACHED) as source, source.connect() as old:
        old.fill(b"item:", 1000, b"v")
        with warming(source, "--warm-rate", rate) as server, server.connect() as new:
            assert held(new, b"item:", range(10)) == 10 and new.ask(b"flush_all") == b"OK"
            assert warm(server)["state"] == ("abandoned" if rate == "0" else "released")
            assert held(new, b"item:", range(1000)) == 0
            assert held(old, b"item:", range(1000)) == (1000 if rate == "0" else 0)


def test_a_node_takes_its_keys_from_several_sources_and_leaves_the_rest():
    with (
        Server(program=MEMCACHED) as first,
        Server() as second,
        first.connect() as one,
        second.connect() as two,
    ):
        one.fill(b"one:", 100, b"1")
        two.fill(b"two:", 100, b"2")
        assert one.set(b"both", b"old") == two.set(b"both", b"older") == b"STORED"
        with (
            warming(first, "--warm-from", second.address, "--warm-rate", "0") as server,
            server.connect() as new,
        ):
            keys = [numbered(prefix, number) for number in range(50) for prefix in (b"one:", b"two:")]
            assert [value for _, value in new.get(*keys)] == [b"1", b"2"] * 50
            assert new.get(b"both") == []
            wait_until(lambda: one.get(b"both") == two.get(b"both") == [])
            assert new.stats()["curr_items"] == "100" and held(one, b"one:", range(100)) == 100


def test_a_stale_item_keeps_its_lease_for_the_first_client():
    with Server(program=MEMCACHED) as source, source.connect() as old:
        assert old.set(b"page", b"v") == b"STORED" and old.ask(b"md page I") == b"HD"
        with warming(source) as server, server.connect() as new:
            await_state(server, "done")
            assert [set(new.ask(b"mg page").split()) for _ in range(2)] == [
                {b"HD", b"X", b"W"},
                {b"HD", b"X", b"Z"},
            ]
            wait_until(lambda: old.ask(b"mg page") == b"EN")


@both_programs
def test_a_source_that_forbids_dumps_is_read_through(program):
    with Server("-X", program=program) as source, source.connect() as old:
        old.fill(b"item:", 100, b"v")
        with warming(source) as server, server.connect() as new:
            wait_until(lambda: "lists no keys" in server.log())
            assert held(new, b"item:", range(100)) == 100 and warm(server)["state"] == "reading"


def test_values_on_the_sources_flash_are_copied(tmp_path):
    value, options = (
        os.urandom(5000),
        f"ext_page_size=8,ext_wbuf_size=2,ext_item_age=1,ext_path={tmp_path}/flash:64M",
    )
    with Server("-o", options, program=MEMCACHED) as source, source.connect() as old:
        old.fill(b"item:", 2000, value)
        wait_until(lambda: int(old.stats()["extstore_objects_used"]) > 1000)
        with warming(source) as server, server.connect() as new:
            await_state(server, "done")
            assert all(new.get(key := numbered(b"item:", n)) == [(key, value)] for n in range(2000))


@both_programs
def test_it_logs_in_and_says_why_it_cannot(program, tmp_path):
    for name, line in [("right", "ann:secret\n"), ("wrong", "ann:guess\n")]:
        (tmp_path / name).write_text(line)
    with Server("-Y", tmp_path / "right", program=program) as source, source.connect() as old:
        assert old.set(b"login", b"ann secret") == old.set(b"item", b"v") == b"STORED"
        for flags, cause in [
            ([], "needs a login"),
            (["--warm-auth-file", tmp_path / "wrong"], "refused the login"),
        ]:
            with warming(source, *flags) as server:
                wait_until(lambda: cause in server.log())  # noqa: B023
                assert "guess" not in server.log() and warm(server)["can_switch_off"] == 0
        with warming(source, "--warm-auth-file", tmp_path / "right") as server:
            await_state(server, "done")
            assert server.stats()["curr_items"] == "1"


@both_programs
def test_it_uses_tls_with_a_client_certificate_and_trusts_only_those_named(program, tmp_path):
    for name in ("server", "client"):
        command = (
            f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt"
        )
        subprocess.run(command.split(), cwd=tmp_path, capture_output=True, check=True)
    identity, plain = tmp_path / "client.pem", free_port()
    identity.write_text((tmp_path / "client.crt").read_text() + (tmp_path / "client.key").read_text())
    options = (
        "ssl_chain_cert={0}/server.crt,ssl_key={0}/server.key,ssl_ca_cert={0}/client.crt,ssl_verify_mode=2"
    )
    flags = ["-Z", "-o", options.format(tmp_path), "-l", f"127.0.0.1,notls:127.0.0.1:{plain}"]
    with Server(*flags, program=program) as source:
        wait_until(lambda: is_listening(plain))
        with source.connect(plain) as old:
            old.fill(b"item:", 1000, b"v" * 1000)
        secure = [f"tls:{source.address}", "--warm-cert", identity, "--warm-ca-cert"]
        with warming(*secure, tmp_path / "client.crt") as server:
            wait_until(lambda: "invalid peer certificate" in server.log())
        with warming(*secure, tmp_path / "server.crt") as server:
            await_state(server, "done")
            assert server.stats()["curr_items"] == "1000"


def test_the_source_may_be_on_a_unix_socket(tmp_path):
    path = str(tmp_path / "socket")
    with (
        subprocess.Popen([MEMCACHED, "-u", "root", "-s", path]) as source,
        socket.socket(socket.AF_UNIX) as unix,
    ):
        try:
            wait_until(lambda: unix.connect_ex(path) == 0)
            Wire(unix).fill(b"item:", 1000, b"v")
            with warming(path) as server:
                await_state(server, "done")
                source.terminate()
                await_state(server, "released")
                assert server.stats()["curr_items"] == "1000"
        finally:
            source.kill()


@pytest.mark.parametrize("count", [1, 2, 3])
def test_servers_that_name_each_other_in_a_circle_are_caught(count):
    ports = [free_port() for _ in range(count)]
    with ExitStack() as stack:
        servers = [warming(f"localhost:{ports[number - 1]}", port=port) for number, port in enumerate(ports)]
        servers = [stack.enter_context(server) for server in servers]
        wait_until(
            lambda: any("it is this server, or warms up from it" in server.log() for server in servers)
        )
        [caught, *_] = [server for server in servers if warm(server)["state"] == "abandoned"]
        with caught.connect() as wire:
            assert wire.get(b"absent") == [] and wire.set(b"key", b"v") == b"STORED"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--warm-from cache1", "HOST:PORT"),
        ("--warm-from :11211", "HOST:PORT"),
        ("--warm-from tcp://127.0.0.1:1", "HOST:PORT"),
        ("--warm-from 127.0.0.1:1,127.0.0.1:1", "twice"),
        ("--warm-from tls:127.0.0.1:1", "needs warm-ca-cert"),
        ("--warm-from 127.0.0.1:1 --warm-auth-file /absent", "/absent"),
        ("--warm-timeout 0", "from 1 to 60000"),
    ],
)
def test_a_bad_setting_names_its_cause(flags, cause):
    assert cause in failed_start(*flags.split())


def test_the_commands_of_the_manual_work():
    page = (ROOT / "docs" / "migrating.md").read_text().split("## Upgrade")[0]
    lines = [line for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL) for line in block.splitlines()]
    starts, [check] = (
        [line for line in lines if line.startswith("forecached") == wanted] for wanted in (True, False)
    )
    assert len(starts) == 2
    with Server(program=MEMCACHED) as first, Server(program=MEMCACHED) as second, first.connect() as old:
        old.set(b"item", b"v")
        for start in reversed(starts):
            start = start.replace("cache1:11211", first.address).replace("cache2:11211", second.address)
            flags = shlex.split(start.replace("-l 0.0.0.0", "-l 127.0.0.1"))[1:]
            with Server(*flags, *PATIENT) as server, server.connect() as new:
                assert new.get(b"item") == [(b"item", b"v")]
                if "--warm-rate" not in flags:
                    command = check.replace("127.0.0.1:9151", f"127.0.0.1:{server.http_port}")
                    wait_until(lambda: subprocess.getoutput(command).endswith("} 1"))  # noqa: B023
