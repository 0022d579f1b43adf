"""Real clients, through the whole of their interfaces."""

import subprocess

import bmemcached
import pytest
from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError, MemcacheUnknownCommandError


def test_memccapable(server):
    run = subprocess.run(
        ["memccapable", "-h", "127.0.0.1", "-p", str(server.port)], capture_output=True, text=True
    )
    assert (run.returncode, run.stdout.count("[pass]")) == (0, 54), run.stdout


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
    with pytest.raises(MemcacheUnknownCommandError):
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
