"""Auto-discovery, with `config get cluster`."""

import re
import signal
import subprocess
from contextlib import ExitStack

import pytest
from django_elastipymemcache.client import AWSElastiCacheClient
from harness.server import Server, failed_start, wait_until
from harness.wire import Packet

from benches.applications.processes import free_port

GET_CONFIG = 0x60


def discover(server):
    """The version and the nodes. As Thanos does, it sends a bare LF, and checks the length."""
    with server.connect() as wire:
        wire.send(b"config get cluster\n")
        head = wire.line()
        if not head.startswith(b"CONFIG"):
            return head
        payload = wire.reader.read(int(re.fullmatch(rb"CONFIG cluster 0 (\d+)", head)[1]))
        assert wire.reader.read(7) == b"\r\nEND\r\n"
    with server.connect() as wire:
        reply = wire.exchange(Packet(GET_CONFIG, b"cluster"))
        assert (reply.status, reply.extras, reply.key) == (0, bytes(4), b"")
    version, nodes, rest = payload.decode().split("\n")
    assert rest == "" and 0 < int(version) < 2**31
    assert reply.value == payload or int(reply.value.split()[0]) > int(version)
    return int(version), nodes.split(" ")


@pytest.fixture
def hosts(tmp_path):
    """A file that is all the DNS of a server with `own_dns` as its wrapper."""
    return tmp_path / "hosts"


@pytest.fixture
def own_dns(tmp_path, hosts):
    files = {"hosts": "", "nsswitch.conf": "hosts: files\n", "host.conf": "multi on\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    mounts = "".join(f"mount --bind {tmp_path / name} /etc/{name} && " for name in files)
    wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", mounts + 'exec "$@"', "sh"]
    if subprocess.run([*wrapper, "true"]).returncode != 0:
        pytest.skip("this system allows no mount namespace")
    return wrapper


def test_without_the_flag_it_is_an_unknown_command(server):
    assert discover(server) == b"ERROR"
    with server.connect() as wire:
        for request in [Packet(GET_CONFIG, b"cluster"), Packet(GET_CONFIG, extras=b"x", value=b"y")]:
            assert wire.exchange(request).status == 0x81


def test_a_real_client_finds_every_node_from_any_one():
    ports = sorted(free_port() for _ in range(3))
    names = [f"127.0.0.1:{port}" for port in ports]
    with ExitStack() as stack:
        orders = [names, names[::-1], names[1:] + names]
        nodes = [
            stack.enter_context(Server("--cluster-nodes", ",".join(order), port=port))
            for port, order in zip(ports, orders, strict=True)
        ]
        assert [discover(node)[1] for node in nodes] == [
            [f"127.0.0.1|127.0.0.1|{port}" for port in ports]
        ] * 3
        writer, reader = (AWSElastiCacheClient(names[at], default_noreply=False) for at in (0, 2))
        values = {f"key:{number}": b"%d" % number for number in range(300)}
        assert writer.set_many(values) == [] and reader.get_many(list(values)) == values
        assert all(int(node.stats()["curr_items"]) > 50 for node in nodes)


def test_a_name_is_followed_and_a_failed_look_up_keeps_the_list(hosts, own_dns):
    with Server("--cluster-nodes", "pool:11211,single:1", wrapper=own_dns) as server:
        assert discover(server).startswith(b"SERVER_ERROR") and "cannot look up pool" in server.log()
        hosts.write_text("127.0.0.3 pool\n127.0.0.2 pool\n127.0.0.9 single\n")
        wait_until(lambda: isinstance(discover(server), tuple))
        first = discover(server)
        assert first[1] == ["127.0.0.2|127.0.0.2|11211", "127.0.0.3|127.0.0.3|11211", "single|127.0.0.9|1"]

        hosts.write_text("127.0.0.9 single\n")
        wait_until(lambda: server.log().count("cannot look up pool") == 2)
        assert discover(server) == first

        hosts.write_text("127.0.0.3 pool\n127.0.0.4 pool\n127.0.0.2 pool\n")
        wait_until(lambda: discover(server) != first)
        version, nodes = discover(server)
        assert version > first[0] and nodes == [*first[1][:2], "127.0.0.4|127.0.0.4|11211", first[1][2]]


def test_the_version_rises_with_a_reload_and_across_quick_restarts(tmp_path):
    config, versions = tmp_path / "config.toml", []
    for port in (1, 3):
        config.write_text(f'cluster-nodes = ["127.0.0.1:{port}"]')
        with Server("--config", config) as server:
            versions.append(discover(server)[0])
            config.write_text(f'cluster-nodes = ["127.0.0.1:{port + 1}"]')
            server.signal_and_await(signal.SIGHUP, "cluster-nodes: version")
            version, nodes = discover(server)
            assert nodes == [f"127.0.0.1|127.0.0.1|{port + 1}"]
            versions.append(version)
    assert versions == sorted(set(versions))


@pytest.mark.parametrize("node", ["cache", "cache:0", "a b:1", "a|b:1", "*:1", "0.0.0.0:1", "/run/socket"])
def test_a_bad_node_is_refused(node):
    assert "write HOST:PORT" in failed_start("--cluster-nodes", node)
