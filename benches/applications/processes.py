"""Servers that last for one `with` block, and what Linux says that they used. The wire tests share these."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

HOST = "127.0.0.1"
START_SECONDS = 120

Command = Sequence[str | Path]


@dataclass
class Process:
    pid: int
    port: int

    def cpu_seconds(self) -> float:
        user, system = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def resident_bytes(self) -> int:
        return self._memory_bytes("VmRSS:")

    def peak_data_bytes(self) -> int:
        """Without the program's code, whose resident part depends on the build and on the page cache."""
        return self.peak_resident_bytes() - self.file_backed_bytes()

    def peak_resident_bytes(self) -> int:
        return self._memory_bytes("VmHWM:")

    def file_backed_bytes(self) -> int:
        return self._memory_bytes("RssFile:")

    def _memory_bytes(self, field: str) -> int:
        return int(Path(f"/proc/{self.pid}/status").read_text().split(field)[1].split()[0]) * 1024


def free_port() -> int:
    """Leaves the port in TIME_WAIT. For a minute Linux then gives it to nobody else who asks for any port."""
    with socket.create_server((HOST, 0)) as listener, socket.create_connection(listener.getsockname()):
        listener.accept()[0].close()
        return int(listener.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


@contextmanager
def serving(command: Command, port: int, environment: Mapping[str, str] | None = None) -> Iterator[Process]:
    """The block starts once the server listens. An error in it carries the end of the server's log."""
    with (
        tempfile.NamedTemporaryFile() as log,
        subprocess.Popen(command, env=environment, stdout=log, stderr=log) as process,
    ):
        try:
            deadline = time.monotonic() + START_SECONDS
            while not is_listening(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"{command[0]} did not start")
                time.sleep(0.05)
            yield Process(process.pid, port)
        except Exception as error:
            error.add_note(f"{command[0]} wrote:\n{Path(log.name).read_text(errors='replace')[-2000:]}")
            raise
        finally:
            process.kill()
