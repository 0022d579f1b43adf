"""The files in deploy/ and grafana/, with the programs that read them."""

import json
import os
import re
import socket
import subprocess
import time
import urllib.error
import urllib.parse
from contextlib import ExitStack

import pytest
import yaml
from harness.proxy import twemproxy
from harness.server import FORECACHED, PATIENCE, ROOT, Server, http_get
from harness.wire import Wire

from benches.applications.processes import free_port, serving

DEPLOY = ROOT / "deploy"


def test_every_panel_and_alert_finds_its_data_in_prometheus(tmp_path):
    dashboard = json.loads((ROOT / "grafana/dashboards/forecached.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    queries += set(re.findall(r"forecached_\w+", (DEPLOY / "alerts.yml").read_text()))
    port = free_port()

    def has_data(query):
        query = query.replace("$instance", ".*").replace("$__rate_interval", "30s")
        try:
            reply = http_get(port, "/api/v1/query?" + urllib.parse.urlencode({"query": query}))
        except urllib.error.HTTPError as error:
            assert error.code == 503, query
            return False
        return any(series["value"][1] != "NaN" for series in json.loads(reply)["data"]["result"])

    def lacking():
        plain.replay("kv:requests=50k")
        with_flash.replay("kv:requests=50k")
        return [query for query in queries if not has_data(query)]

    # The curve is withheld where so small a flash loses values.
    flash = ["--flash-file", f"{tmp_path}/flash:4m", "-o", "ext_item_age=0"]
    with Server("-m", "8") as plain, Server("-m", "8", *flash) as with_flash:
        config = (DEPLOY / "prometheus.yml").read_text().replace("15s", "1s")
        config = config.replace(
            "forecached:9151", f'127.0.0.1:{plain.http_port}", "127.0.0.1:{with_flash.http_port}'
        )
        (tmp_path / "prometheus.yml").write_text(config.replace("alerts.yml", str(DEPLOY / "alerts.yml")))
        flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]
        with serving(["prometheus", *flags, f"--web.listen-address=127.0.0.1:{port}"], port):
            deadline = time.monotonic() + 60
            while (missing := lacking()) and time.monotonic() < deadline:
                pass
            assert missing == []


def test_each_alert_fires_when_it_should():
    subprocess.run(["promtool", "test", "rules", "alerts_test.yml"], cwd=DEPLOY, check=True)
    alerts, tested = ((DEPLOY / name).read_text() for name in ["alerts.yml", "alerts_test.yml"])
    assert re.findall(r"alert: (\w+)", alerts) == re.findall(r"alertname: (\w+)", tested)


def test_each_alert_links_to_its_section_of_the_runbook():
    [group] = yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"]
    sections = re.findall(r"^## (\w+)", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
    assert [rule["alert"] for rule in group["rules"]] == sections
    for rule in group["rules"]:
        assert rule["annotations"]["runbook_url"].endswith(f"/docs/runbook.md#{rule['alert'].lower()}")


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "forecached.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/usr/local/bin/forecached", FORECACHED))
    verdict = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verdict.returncode == 0 and unit.name not in verdict.stderr, verdict.stderr


def needed_memory(server):
    """As docs/operations.md has it, without the connections."""
    metrics = server.metrics()
    return 1.02 * metrics["memory_limit_bytes"] + metrics["buffer_limit_bytes"] + (16 << 20)


def test_the_manifests_arguments_start_a_server_within_their_memory(tmp_path):
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["forecached"]
    launches = [(compose["command"], compose["mem_limit"])]
    for manifest in DEPLOY.glob("kubernetes*.yaml"):
        _, stateful_set, _ = yaml.safe_load_all(manifest.read_text())
        [container] = stateful_set["spec"]["template"]["spec"]["containers"]
        launches.append((container["args"], container["resources"]["limits"]["memory"]))
    for arguments, limit in launches:
        with Server(
            *(re.sub(r"^/flash/cache:.*", f"{tmp_path}/cache:9m", word) for word in arguments)
        ) as server:
            assert needed_memory(server) <= int(limit.rstrip("Mmi")) << 20
            assert server.http(container["readinessProbe"]["httpGet"]["path"]) == "ok\n"


LOKI = "--extended=modern,track_sizes"
MIMIR = "--extended=modern"
# Each cache's default -m and -I in MiB, its options, and the connections that docs/fleets.md says fit.
CHART_CACHES = {
    "loki-chunks": (8192, 5, [LOKI], 16384),
    "loki-chunks-on-flash": (8192, 5, [LOKI + ",ext_path={data}/file:64M,ext_wbuf_size=16"], 16384),
    "loki-results": (1024, 5, [LOKI], 8000),
    "loki-results-on-flash": (1024, 5, [LOKI + ",ext_path={data}/file:64M,ext_wbuf_size=16"], 8000),
    "mimir-chunks": (8192, 1, [MIMIR], 16384),
    "mimir-index": (2048, 5, [MIMIR], 16384),
    "mimir-metadata": (512, 1, [MIMIR], 2000),
    "mimir-results": (512, 5, [MIMIR], 2000),
    "mimir-results-in-older-charts": (512, 5, ["-o", "modern"], 2000),
    "mimir-results-with-extra-args": (512, 5, [MIMIR, "-t 2", "--buffer-limit 32m"], 8000),
}


@pytest.mark.parametrize("cache", CHART_CACHES)
def test_a_helm_charts_arguments_start_a_server_within_the_pods_limit(cache, tmp_path):
    memory, item, options, connections = CHART_CACHES[cache]
    arguments = [f"-m {memory}", *options, f"-I {item}m", "-c 16384", "-v", "-u 11211"]
    # The pod's user is not root, so -u is ignored, although it names no account.
    as_pod = ["unshare", "--user", "--map-user=11211", "--map-group=11211"] if os.geteuid() == 0 else []
    if subprocess.run([*as_pod, "true"]).returncode != 0:
        pytest.skip("this system allows no user namespace")
    with Server(*(word.format(data=tmp_path) for word in arguments), wrapper=as_pod) as server:
        settings = server.stats("settings")
        assert (int(settings["maxbytes"]), int(settings["item_size_max"])) == (memory << 20, item << 20)
        assert (tmp_path / "file").exists() == cache.endswith("on-flash")
        assert needed_memory(server) + connections * (5 << 10) <= round(1.2 * memory) << 20
        with server.connect() as wire:
            value = os.urandom((item << 20) - 100)
            assert wire.set(b"chunk", value) == b"STORED" and wire.get(b"chunk") == [(b"chunk", value)]


@pytest.mark.parametrize("name", ["kubernetes.yaml", "kubernetes-flash.yaml"])
def test_a_rollout_keeps_every_name_and_takes_one_pod_at_a_time(name):
    service, stateful_set, budget = (part["spec"] for part in yaml.safe_load_all((DEPLOY / name).read_text()))
    assert service["publishNotReadyAddresses"] and stateful_set["minReadySeconds"] > 0
    assert budget["maxUnavailable"] == 1 and budget["selector"] == stateful_set["selector"]


def test_behind_twemproxy_a_lost_node_loses_only_its_own_keys(tmp_path):
    keys, ports = [b"key:%d" % number for number in range(900)], [free_port() for _ in range(3)]
    written = {}

    def write_all(version, at_half=lambda: None):
        for key in keys:
            if key == keys[len(keys) // 2]:
                at_half()
            if wire.set(key, key + version) == b"STORED":
                written[key] = key + version

    def found_keys():
        found = set()
        for key in keys:
            if wire.ask(b"get " + key).startswith(b"VALUE"):
                assert (wire.line(), wire.line()) == (written[key], b"END")
                found.add(key)
        return found

    with ExitStack() as stack:

        def start(node):
            return stack.enter_context(Server("-e", tmp_path / f"node{node}", port=ports[node]))

        nodes = [start(node) for node in range(3)]
        proxy = stack.enter_context(twemproxy(ports))
        wire = stack.enter_context(Wire(socket.create_connection(("127.0.0.1", proxy), timeout=PATIENCE)))
        write_all(b"-first")
        with nodes[0].connect() as direct:
            its_own = {key for key, _ in direct.get(*keys)}
        assert 100 < len(its_own) < 600

        write_all(b"-second", at_half=lambda: nodes[0].stop(9))
        assert found_keys() == set(keys) - its_own
        nodes[0] = start(0)
        assert found_keys() == set(keys) - its_own

        write_all(b"-third")
        assert nodes[0].stop() == 0
        assert found_keys() == set(keys) - its_own
        start(0)
        assert found_keys() == set(keys)
