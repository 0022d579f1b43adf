"""A forecached or memcached process that lasts for one `with` block."""

import json
import os
import signal
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

from benches.applications.processes import Process, free_port, is_listening

from .wire import Wire

ROOT = Path(__file__).parents[2]
FORECACHED = str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / "forecached")
MEMCACHED = os.environ.get("MEMCACHED", "memcached")
# Only a broken server reaches this deadline, however busy the machine.
PATIENCE = 60


def wait_until(condition: Callable[[], object], seconds: float = PATIENCE) -> None:
    started = time.monotonic()
    while not condition():
        waited = time.monotonic() - started
        if waited > seconds:
            raise TimeoutError(f"the condition did not come true in {seconds} s")
        # A long wait leaves the processor to others.
        time.sleep(min(0.002 + waited / 4, 0.1))


def run(*arguments: str | Path) -> Any:
    """The first result of a `simulate` or a `replay`."""
    report = json.loads(subprocess.check_output([FORECACHED, *arguments, "--output", "json"]))
    return report[0] if isinstance(report, list) else report


def policies() -> list[str]:
    return failed_start("--policy", "?").split("choose from ")[1].splitlines()[0].split(", ")


def http_get(port: int, path: str, host: str = "127.0.0.1") -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", headers={"Host": host})
    with direct.open(request, timeout=PATIENCE) as reply:
        return str(reply.read().decode())


def failed_start(*flags: str | Path) -> str:
    """The error output of a start that must fail."""
    command: list[str | Path] = [FORECACHED, "-p", str(free_port()), "--http", "off", *flags]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert ended.returncode != 0 and "panicked" not in ended.stderr, ended.stderr
    return ended.stderr


class Server(Process):
    def __init__(
        self,
        *flags: str | Path,
        program: str = FORECACHED,
        http: bool = True,
        port: int = 0,
        http_port: int = 0,
        wrapper: Sequence[str] = (),
    ) -> None:
        self.port, self.http_port = port or free_port(), http_port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.is_ours = program == FORECACHED
        command: list[str | Path] = [*wrapper, program, "-p", str(self.port)]
        if not self.is_ours:
            command += ["-u", "root"] + ["-l", "127.0.0.1"] * ("-l" not in flags)
        elif http:
            command += ["--http", f"127.0.0.1:{self.http_port}"]
        self._log = tempfile.NamedTemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen([*command, *flags], stderr=self._log)
        self.pid = self.process.pid

    def __enter__(self) -> Self:
        try:
            wait_until(self._is_ready)
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        assert "panicked" not in self.log(), self.log()

    def _is_ready(self) -> bool:
        assert self.process.poll() is None, self.log()
        return "listening on" in self.log() if self.is_ours else is_listening(self.port)

    def log(self) -> str:
        return Path(self._log.name).read_text()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def stop(self, cause: int = signal.SIGTERM) -> int:
        self.process.send_signal(cause)
        return self.process.wait(PATIENCE)

    def signal_and_await(self, cause: int, message: str) -> None:
        before = self.log().count(message)
        self.process.send_signal(cause)
        wait_until(lambda: self.log().count(message) > before)

    def replay(self, trace: str, *flags: str) -> Any:
        return run("replay", trace, "--server", self.address, *flags)

    def connect(self, port: int | None = None, receive_buffer: int = 0) -> Wire:
        connection = socket.create_connection(("127.0.0.1", port or self.port), timeout=PATIENCE)
        if receive_buffer:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return Wire(connection)

    def stats(self, group: str = "") -> dict[str, str]:
        with self.connect() as wire:
            return wire.stats(group)

    def http(self, path: str) -> str:
        return http_get(self.http_port, path)

    def metrics(self) -> dict[str, float]:
        rows = (line.rsplit(" ", 1) for line in self.http("/metrics").splitlines() if line[0] != "#")
        return {name.removeprefix("forecached_"): float(value) for name, value in rows}

    def cpu_share(self) -> float:
        """The cores that it uses over the next second. A busy machine can only lower this."""
        before, started = self.cpu_seconds(), time.monotonic()
        time.sleep(1)
        return (self.cpu_seconds() - before) / (time.monotonic() - started)

    def is_blocked(self, thread_name: str) -> bool:
        """Whether the thread waits for work, rather than for a core or a timer."""
        threads = Path(f"/proc/{self.pid}/task").iterdir()
        [thread] = [thread for thread in threads if (thread / "comm").read_text().strip() == thread_name]
        return "futex" in (thread / "wchan").read_text()
