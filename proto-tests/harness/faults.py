"""Switches the faults of faults.c, and tells whether io_uring can be tested."""

import ctypes
import os
import platform
import subprocess
from pathlib import Path

from .server import Server, wait_until


def compile_library(folder: Path) -> Path:
    library, source = folder / "faults.so", Path(__file__).with_suffix(".c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return library


class Faults:
    def __init__(self, library: Path, file: Path) -> None:
        self._file = file
        self.wrapper = ["env", f"LD_PRELOAD={library}", f"FAULTS={file}"]

    def set(self, words: str = "") -> None:
        self._file.write_text(words)

    def kill_during_the_save(self, server: Server, snapshot: Path) -> None:
        """The cache must hold well over 1 MiB."""
        draft = snapshot.with_suffix(".draft")
        self.set("hang-save")
        server.process.terminate()
        wait_until(lambda: draft.exists() and draft.stat().st_size > 1 << 20)
        server.kill()
        self.set()


def allows_io_uring(flags: int = 0) -> bool:
    if platform.machine() not in ["x86_64", "aarch64"]:
        return False
    io_uring_setup, parameters = 425, (ctypes.c_uint32 * 30)(0, 0, flags)
    ring: int = ctypes.CDLL(None).syscall(io_uring_setup, 1, parameters)
    if ring >= 0:
        os.close(ring)
    return ring >= 0
