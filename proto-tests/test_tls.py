"""-Z, with certificates made by the openssl command."""

import shutil
import ssl
import subprocess

import bmemcached
import pytest
from harness.server import Server, failed_start, wait_until
from harness.wire import Wire
from pymemcache.client.base import Client

from benches.applications.processes import free_port


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:false -addext subjectAltName=IP:127.0.0.1"
    for name, more in [
        ("ca", ""),
        ("server", signed),
        ("renewed", signed),
        ("client", signed),
        ("other", ""),
    ]:
        command = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key {more}"
        subprocess.run([*command.split(), "-out", f"{name}.crt"], cwd=folder, capture_output=True, check=True)
    return folder


def tls_flags(files, *options):
    return "-Z", "-o", ",".join([f"ssl_chain_cert={files}/server.crt,ssl_key={files}/server.key", *options])


def context(files, identity=None, newest=ssl.TLSVersion.TLSv1_3):
    context = ssl.create_default_context(cafile=files / "ca.crt")
    context.maximum_version = newest
    if identity:
        context.load_cert_chain(files / f"{identity}.crt", files / f"{identity}.key")
    return context


def connect(server, context, port=None):
    plain = server.connect(port)
    plain.reader.close()
    return Wire(context.wrap_socket(plain.socket, server_hostname="127.0.0.1"))


def is_served(server, context, port=None):
    try:
        with connect(server, context, port) as wire:
            wire.send(b"mn\r\n")
            return wire.reader.readline() == b"MN\r\n"
    except (ssl.SSLError, ConnectionError):
        return False


def test_real_clients(files, tmp_path):
    large = bytes(range(256)) * 3500
    with Server(*tls_flags(files)) as server:
        client = Client(server.address, tls_context=context(files))
        assert client.set("large", large, noreply=False) and client.get("large") == large
        assert client.get_many(["large"] * 20 + ["none"]) == {"large": large}
    (tmp_path / "users").write_text("ann:secret")
    with Server(*tls_flags(files), "-S", "-Y", tmp_path / "users") as server:
        client = bmemcached.Client([server.address], "ann", "secret", tls_context=context(files))
        assert client.set("a", "1") and client.get("a") == "1"


def test_a_plain_client_is_refused_and_counted(files):
    with Server(*tls_flags(files)) as server, server.connect() as plain:
        plain.send(b"version\r\n")
        assert b"VERSION" not in plain.reader.read()
        assert connect(server, context(files)).stats()["ssl_handshake_errors"] == "1"


@pytest.mark.parametrize(("mode", "served"), [(0, "111"), (1, "110"), (2, "010"), (3, "010")])
def test_client_certificates(files, mode, served):
    with Server(*tls_flags(files, f"ssl_verify_mode={mode},ssl_ca_cert={files}/ca.crt")) as server:
        outcomes = [is_served(server, context(files, identity)) for identity in (None, "client", "other")]
        assert outcomes == [digit == "1" for digit in served]


def test_each_address_has_its_own_security(files):
    plain, mutual = free_port(), free_port()
    addresses = f"notls:127.0.0.1:{plain},mtls:127.0.0.1:{mutual},127.0.0.1"
    with Server(*tls_flags(files, f"ssl_ca_cert={files}/ca.crt"), "-l", addresses) as server:
        assert is_served(server, context(files)) and server.connect(plain).ask(b"mn") == b"MN"
        assert [is_served(server, context(files, who), mutual) for who in (None, "client")] == [False, True]


def test_versions_ciphers_and_sessions(files):
    older = context(files, newest=ssl.TLSVersion.TLSv1_2)
    with Server(*tls_flags(files, "ssl_min_version=3")) as server:
        assert is_served(server, context(files)) and not is_served(server, older)
    with Server(*tls_flags(files, "ssl_ciphers=ECDHE+CHACHA20", "ssl_session_cache")) as server:
        first = connect(server, older).socket
        assert first.cipher()[0] == "ECDHE-RSA-CHACHA20-POLY1305"
        again = older.wrap_socket(server.connect().socket, server_hostname="127.0.0.1", session=first.session)
        assert again.session_reused


def test_refresh_certs(files, tmp_path):
    def served_name():
        return connect(server, context(files)).socket.getpeercert()["subject"][0][0][1]

    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    with Server(*tls_flags(tmp_path)) as server, connect(server, context(files)) as wire:
        shutil.copy(files / "renewed.crt", tmp_path / "server.crt")
        assert b"server.key" in wire.ask(b"refresh_certs") and served_name() == "server"
        shutil.copy(files / "renewed.key", tmp_path / "server.key")
        assert wire.ask(b"refresh_certs") == b"OK" and served_name() == "renewed"


def test_what_is_missing_is_named(files):
    assert "ssl_chain_cert" in failed_start("-Z")
    assert "private key" in failed_start("-Z", "-o", f"ssl_chain_cert={files}/server.crt")
    assert "no certificate" in failed_start("-Z", "-o", f"ssl_chain_cert={files}/server.key")
    with Server(*tls_flags(files, "ssl_verify_mode=2")) as server:
        assert "ssl_ca_cert" in server.log() and not is_served(server, context(files, "client"))


def test_the_idle_limit_waits_for_the_handshake(files):
    with Server(*tls_flags(files, "idle_timeout=2"), "-t", "1") as server, server.connect() as plain:
        with connect(server, context(files)) as later:
            assert later.is_closed()
        plain.reader.close()
        with Wire(context(files).wrap_socket(plain.socket, server_hostname="127.0.0.1")) as wire:
            assert wire.ask(b"mn") == b"MN"
            assert wire.is_closed()


def test_an_unfinished_handshake_and_a_slow_http_client_time_out(files):
    with (
        Server(*tls_flags(files)) as server,
        server.connect() as tls,
        server.connect(server.http_port) as http,
    ):
        tls.send(b"\x16\x03\x01")
        http.send(b"GET /metrics HTTP/1.1\r\n")
        assert server.http("/healthz") == "ok\n"
        assert tls.is_closed() and http.is_closed()


def issue(folder, name, *more, key="rsa:2048"):
    command = ["openssl", "req", "-x509", "-newkey", *key.split(), "-nodes", "-subj", f"/CN={name}", *more]
    files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
    subprocess.run([*command, *files], cwd=folder, capture_output=True, check=True)


def leaf_of(authority):
    extensions = ["-addext", "basicConstraints=CA:false", "-addext", "subjectAltName=IP:127.0.0.1"]
    return ["-CA", f"{authority}.crt", "-CAkey", f"{authority}.key", *extensions]


def test_an_intermediate_in_ssl_ca_cert_completes_the_chain(tmp_path):
    issue(tmp_path, "ca")
    issue(tmp_path, "middle", "-CA", "ca.crt", "-CAkey", "ca.key")
    issue(tmp_path, "server", *leaf_of("middle"))
    with Server(*tls_flags(tmp_path, f"ssl_ca_cert={tmp_path}/middle.crt")) as server:
        assert is_served(server, context(tmp_path))


def test_one_self_signed_certificate_is_both_authority_and_client(files):
    with Server(*tls_flags(files, f"ssl_verify_mode=2,ssl_ca_cert={files}/other.crt")) as server:
        assert is_served(server, context(files, "other")) and not is_served(server, context(files, "ca"))


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_p521_keys_on_every_side(tmp_path, version):
    key = "ec -pkeyopt ec_paramgen_curve:P-521"
    issue(tmp_path, "ca", key=key)
    issue(tmp_path, "stranger", "-addext", "basicConstraints=CA:false", key=key)
    for name in ("server", "client"):
        issue(tmp_path, name, *leaf_of("ca"), key=key)
    with Server(*tls_flags(tmp_path, f"ssl_verify_mode=2,ssl_ca_cert={tmp_path}/ca.crt")) as server:
        assert is_served(server, context(tmp_path, "client", version))
        assert not is_served(server, context(tmp_path, "stranger", version))


def test_a_server_name_with_a_port_is_explained(files):
    with Server(*tls_flags(files)) as server, server.connect() as plain:
        with pytest.raises(OSError):
            context(files).wrap_socket(plain.socket, server_hostname="localhost:11211")
        wait_until(lambda: "without the port" in server.log())
