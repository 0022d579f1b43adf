"""twemproxy, with the shipped config, in front of three nodes."""

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from benches.applications.processes import free_port, serving

from .server import PATIENCE, ROOT


@contextmanager
def twemproxy(ports: Sequence[int], is_patient: bool = True) -> Iterator[int]:
    """Yields its own port."""
    port, config = free_port(), (ROOT / "deploy" / "twemproxy.yml").read_text()
    if is_patient:
        # On a busy machine a slow node must not pass for a lost one.
        config = re.sub(r"timeout: \d+", f"timeout: {PATIENCE * 1000}", config)
    config = re.sub(
        r":(?:1121([123])|22121)\b", lambda old: f":{ports[int(old[1]) - 1] if old[1] else port}", config
    )
    with tempfile.NamedTemporaryFile("w") as file:
        print(config, file=file, flush=True)
        flags = ["-a", "127.0.0.1", "-s", str(free_port()), "-o", os.devnull]
        with serving(["nutcracker", "-c", file.name, *flags], port):
            yield port
