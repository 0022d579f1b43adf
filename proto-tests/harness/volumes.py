"""Small filesystems on loop devices."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytest


@contextmanager
def volume(folder: Path, filesystem: str, megabytes: int) -> Iterator[Path]:
    """Yields where it is mounted, or skips the test if this system does not allow that."""
    image, mounted = folder / "volume.img", folder / "volume"
    mounted.mkdir()
    with image.open("wb") as file:
        file.truncate(megabytes << 20)
    try:
        subprocess.run([f"/sbin/mkfs.{filesystem}", "-q", image], check=True, capture_output=True)
        mount = subprocess.run(["mount", "-o", "loop", image, mounted], capture_output=True, text=True)
        if mount.returncode != 0:
            pytest.skip(f"cannot mount {filesystem}: {mount.stderr}")
        try:
            yield mounted
        finally:
            # With io_uring the kernel closes a process's files a moment after its end.
            subprocess.run(["umount", "--lazy", mounted], check=True)
    finally:
        image.unlink()


def free_megabytes(folder: Path) -> float:
    subprocess.run(["sync", "--file-system", folder], check=True)
    found = os.statvfs(folder)
    return found.f_bavail * found.f_frsize / (1 << 20)


def fill(folder: Path, leave_megabytes: int) -> None:
    with (folder / "filler").open("ab") as file:
        os.posix_fallocate(file.fileno(), file.tell(), int(free_megabytes(folder) - leave_megabytes) << 20)


@contextmanager
def frozen(folder: Path) -> Iterator[None]:
    """Writes hang meanwhile."""
    subprocess.run(["/sbin/fsfreeze", "--freeze", folder], check=True)
    try:
        yield
    finally:
        subprocess.run(["/sbin/fsfreeze", "--unfreeze", folder], check=True)
