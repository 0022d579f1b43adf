"""Real client libraries, across their whole APIs."""

import subprocess
from pathlib import Path

import bmemcached
import meta_memcache as meta
import pytest
from harness.server import PATIENCE, Server
from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError

SCRIPTS = Path(__file__).with_name("clients")


def output(*command, **options):
    run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def test_memccapable(server):
    assert output("memccapable", "-h", "127.0.0.1", "-p", str(server.port)).count("[pass]") == 54


@pytest.mark.parametrize("noreply", [False, True])
def test_pymemcache(server, noreply):
    client = Client(server.address, default_noreply=noreply, serde=serde.pickle_serde)
    assert client.version().startswith(b"1.6.")
    assert client.set("object", {"a": [1, 2]}) and client.get("object") == {"a": [1, 2]}
    assert client.set_many({"a": b"1", "b": "two"}) == []
    assert client.get_many(["a", "b", "c"]) == {"a": b"1", "b": "two"}
    assert (client.add("a", b"x"), client.replace("c", b"x")) == (noreply, noreply)
    assert client.add("c", b"3") and client.replace("c", b"4")
    assert client.append("c", b"5") and client.prepend("c", b"3")
    assert (client.incr("c", 5), client.decr("c", 50), client.incr("none", 1)) == (350, 300, None)

    value, token = client.gets("a")
    assert client.gets_many(["a"]) == {"a": (value, token)}
    assert [client.cas(key, b"2", token) for key in ("a", "a", "none")] == [True, False, None]
    assert client.touch("a", -1) and client.get("a", "gone") == "gone"
    assert client.delete("b") and client.delete_many(["c", "object"])
    assert client.get_many(["b", "c", "object"]) == {}

    client["large"] = b"x" * 1_000_000
    assert client["large"] == b"x" * 1_000_000
    assert client.stats()[b"curr_items"] == 1
    assert client.stats("settings")[b"item_size_max"] == 1 << 20
    assert client.raw_command("verbosity 0") == b"OK"
    with pytest.raises(MemcacheServerError, match="too large"):
        client.set("huge", b"x" * 2_000_000, noreply=False)
    with pytest.raises(MemcacheClientError, match="non-numeric"):
        client.incr("large", 1)
    assert client.cache_memlimit(128) and client.stats()[b"limit_maxbytes"] == 128 << 20
    with pytest.raises(MemcacheServerError, match="not enabled"):
        client.shutdown()
    assert client.flush_all() and client.get("large") is None
    client.quit()


def test_python_binary_memcached(server):
    client = bmemcached.Client([server.address])
    assert client.set("object", {"a": [1, 2]}) and client.get("object") == {"a": [1, 2]}
    assert client.set_multi({"a": "one", "b": 2}) == []
    assert client.get_multi(["a", "b", "c"]) == {"a": "one", "b": 2}
    assert (client.add("a", "x"), client.replace("c", "x")) == (False, False)
    assert client.add("c", "3") and client.replace("c", "4") and client.get("c") == "4"
    assert (client.incr("n", 5, default=10), client.incr("n", 5), client.decr("n", 100)) == (10, 15, 0)

    value, token = client.gets("a")
    assert client.get_multi(["a"], get_cas=True) == {"a": (value, token)}
    assert [client.cas("a", "two", token), client.cas("a", "three", token)] == [True, False]
    assert not client.delete("a", cas=token)
    assert client.delete("a") and client.delete_multi(["b", "c"])
    assert client.get_multi(["a", "b", "c"]) == {}

    large = bytes(range(256)) * 3000
    assert client.set("large", large, compress_level=0) and client.get("large") == large
    assert client.stats()[server.address]["curr_items"] == b"3"
    assert client.flush_all() and client.get("large") is None
    client.disconnect_all()


def test_meta_memcache(server):
    client = meta.CacheClient.cache_client_from_servers(
        [meta.ServerAddress("127.0.0.1", server.port)], meta.connection_pool_factory_builder()
    )
    assert client.set("object", {"a": [1, 2]}, ttl=60) and client.get("object") == {"a": [1, 2]}
    assert client.set("with spaces é", "x", ttl=60) and client.get("with spaces é") == "x"
    assert client.multi_get(["object", "none"]) == {meta.Key("object"): {"a": [1, 2]}, meta.Key("none"): None}
    _, token = client.get_cas("object")
    assert [client.set("object", value, ttl=60, cas_token=token) for value in (1, 2)] == [True, False]
    assert not client.set("object", 3, ttl=60, set_mode=meta.SetMode.ADD)
    counts = [client.delta_initialize_and_get("n", by, initial_value=10, initial_ttl=60) for by in (1, 5, -3)]
    assert counts == [10, 15, 12]

    # A miss grants a lease to refill, which only one reader wins.
    assert client.delete("object", stale_policy=meta.StalePolicy(mark_stale_on_deletion_ttl=30))
    assert [client.get("object"), client.get("object")] == [None, 1]
    assert client.set("soon", "old", ttl=10)
    assert [client.get("soon", recache_policy=meta.RecachePolicy(ttl=30)) for _ in range(2)] == [None, "old"]
    assert client.get_or_lease("leased", meta.LeasePolicy()) is None
    refill = {"lease_wait_fn": lambda _: client.set("leased", "filled", ttl=60)}
    assert client.get_or_lease("leased", meta.LeasePolicy(), **refill) == "filled"
    assert client.touch("n", 100) and client.delete("n") and not client.touch("n", 100)


@pytest.mark.parametrize("protocol", ["text", "binary"])
def test_php_memcached(server, protocol):
    assert output("php", SCRIPTS / "memcached.php", str(server.port), protocol) == "passed\n"


@pytest.mark.parametrize("login", [[], ["ann", "secret"]], ids=["open", "sasl"])
def test_dalli(tmp_path, login):
    (tmp_path / "users").write_text("ann:secret")
    with Server(*(["-S", "-Y", tmp_path / "users"] if login else [])) as server:
        assert output("/usr/bin/ruby", SCRIPTS / "dalli.rb", server.address, *login).endswith("passed\n")


@pytest.mark.parametrize("protocol", [[], ["--binary"]], ids=["text", "binary"])
def test_libmemcached_tools(server, tmp_path, protocol):
    def tool(name, *arguments):
        return output(name, f"--servers={server.address}", *protocol, *arguments, cwd=tmp_path)

    (tmp_path / "note").write_text("hello")
    tool("memccp", "note")
    assert tool("memccat", "note").strip() == "hello" and "curr_items: 1" in tool("memcstat")
    tool("memctouch", "--expire=100", "note")
    assert output("memcdump", f"--servers={server.address}") == "note\n"
    tool("memcrm", "note")
    assert "curr_items: 0" in tool("memcstat")
    tool("memcslap", "--test=get", "--execute-number=500")
    tool("memcflush")
    assert (server.stats()["get_hits"], server.stats()["curr_items"]) == ("501", "0")


def test_memcached_tool(server, wire):
    wire.set(b"a%b", b"hello")
    assert output("memcached-tool", server.address, "display").splitlines()[1].split()[4] == "1"
    assert ["curr_items", "1"] in map(
        str.split, output("memcached-tool", server.address, "stats").splitlines()
    )
    assert output("memcached-tool", server.address, "dump").splitlines()[-2:] == ["add a%b 0 0 5", "hello"]
