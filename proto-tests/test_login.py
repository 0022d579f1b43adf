"""-Y and -S."""

import signal
import socket

import bmemcached
import pytest
from harness.server import FORECACHED, MEMCACHED, Server, failed_start, wait_until
from harness.wire import Packet

PASSWORD = b"open sesame"
MECHANISMS, AUTH, STEP, VERSION = 0x20, 0x21, 0x22, 0x0B


@pytest.fixture
def users(tmp_path):
    (tmp_path / "users").write_bytes(b"bob:other\nann:%b\n" % PASSWORD)
    return tmp_path / "users"


def sasl(server, user=b"ann", password=PASSWORD):
    wire = server.connect()
    return wire, wire.exchange(Packet(AUTH, b"PLAIN", value=b"\0%b\0%b" % (user, password))).status


@pytest.mark.parametrize("program", [FORECACHED, MEMCACHED], ids=["forecached", "memcached"])
def test_a_text_login(users, program):
    with Server("-Y", users, program=program) as server, server.connect() as wire:
        assert wire.ask(b"get some-key") == b"CLIENT_ERROR unauthenticated"
        assert wire.set(b"any", b"ann other") == b"CLIENT_ERROR authentication failure"
        assert wire.set(b"any", b"ann") == b"CLIENT_ERROR bad authentication token format"
        assert wire.set(b"any", b"bob other") == b"STORED"
        assert wire.get(b"any") == []
        assert (wire.stats()["auth_cmds"], wire.stats()["auth_errors"]) == ("2", "1")


def test_before_a_text_login_nothing_is_revealed_or_changed(users):
    with Server("-Y", users, "-A", "-vvv") as server, server.connect() as owner, server.connect() as wire:
        owner.send(b"set any 0 0 15\r\nann %b\r\nset a 0 0 1\r\n1\r\n" % PASSWORD)
        assert [owner.line(), owner.line()] == [b"STORED"] * 2
        commands = "get a,mg a v,me a,md a,ma a,delete a,incr a 1,touch a -1,append a 0 0 1,flush_all,stats"
        for command in [*commands.split(","), "version", "shutdown", "lru_crawler metadump all"]:
            assert wire.ask(command.encode()) == b"CLIENT_ERROR unauthenticated"
        assert wire.ask(Packet(0x04, b"a").encode()) == b"CLIENT_ERROR unauthenticated"
        assert wire.ask(b"set a 0 0 2000000") == b"CLIENT_ERROR auth token too long"
        assert wire.set(b"a", b"sesame ann") == b"CLIENT_ERROR authentication failure"
        assert owner.get(b"a") == [(b"a", b"1")]
        assert "sesame" not in server.log() + str(owner.stats("settings")) + server.http("/metrics")


def test_before_a_sasl_login_nothing_is_revealed_or_changed(users):
    with Server("-S", "-Y", users, "-vvv") as server:
        owner, status = sasl(server)
        assert status == owner.exchange(Packet(0x01, b"a", bytes(8), b"1")).status == 0
        for opcode in set(range(256)) - {MECHANISMS, AUTH, STEP, VERSION}:
            for key, extras in [(b"", 0), (b"a", 0), (b"a", 4), (b"a", 8), (b"a", 20)]:
                with server.connect() as wire:
                    assert wire.exchange(Packet(opcode, key, bytes(extras))).status in (0x20, 0x04)
                    assert wire.is_closed()
        with server.connect() as text:
            text.send(b"get a\r\n")
            assert text.is_closed()
        assert owner.exchange(Packet(0x00, b"a")).value == b"1"
        assert "sesame" not in server.log()


def test_the_steps_of_sasl(users):
    with Server("-S", "-Y", users) as server:
        wire, status = sasl(server, password=b"other")
        assert status == 0x20 and wire.exchange(Packet(MECHANISMS)).value == b"PLAIN"
        assert wire.exchange(Packet(VERSION)).value.startswith(b"1.6.")
        for opcode, mechanism in [(STEP, b"PLAIN"), (AUTH, b"CRAM-MD5")]:
            assert wire.exchange(Packet(opcode, mechanism, value=b"\0bob\0other")).status == 0x20
        assert '"sasl CRAM-MD5": refused: the only mechanism is PLAIN' in server.log()
        for _ in range(2):
            assert wire.exchange(Packet(AUTH, b"PLAIN", value=b"x\0bob\0other")).value == b"Authenticated"
        assert wire.exchange(Packet(AUTH, b"PLAIN", value=b"\0bob\0wrong")).status == 0x20
        assert wire.is_closed()


def test_a_real_client_logs_in_with_memcacheds_password_file(users, monkeypatch):
    users.write_text(f"ann@{socket.gethostname()}:secret\n")
    monkeypatch.setenv("MEMCACHED_SASL_PWDB", str(users))
    with Server("-S") as server:
        client = bmemcached.Client([server.address], "ann", "secret")
        assert client.set("a", "1") and client.get("a") == "1"
        with pytest.raises(bmemcached.exceptions.MemcachedException):
            bmemcached.Client([server.address], "ann", "wrong").get("a")


def test_sighup_reads_the_passwords_again(users):
    with Server("-S", "-Y", users) as server:
        for text, logged in [("ann:new\n", "reloaded"), ("nonsense\n", "line 1")]:
            users.write_text(text)
            server.process.send_signal(signal.SIGHUP)
            wait_until(lambda logged=logged: logged in server.log())
            assert (sasl(server)[1], sasl(server, password=b"new")[1]) == (0x20, 0)
    assert "line 1" in failed_start("-Y", users)
