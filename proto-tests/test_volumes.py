"""The flash tier on ext4, XFS and btrfs, with little room to spare."""

import os
import re
import socket
import subprocess

import pytest
from harness.flash import hits, noise, write
from harness.proxy import twemproxy
from harness.server import PATIENCE, Server, failed_start, wait_until
from harness.volumes import fill, free_megabytes, frozen, volume
from harness.wire import Wire

LENGTH = 50_000
KEYS_PER_MEGABYTE = 20


@pytest.fixture(params=["ext4", "xfs", "btrfs"])
def folder(request, tmp_path):
    with volume(tmp_path, request.param, 320) as mounted:
        yield mounted


def flags(folder, megabytes):
    return ["-m", "16", "-o", f"ext_path={folder}/flash:{megabytes}M", "-e", folder.parent / "snapshot"]


def overwrite(server, megabytes, passes):
    """Half of the flash is live. Returns the keys, which are at the last version."""
    keys = range(megabytes * KEYS_PER_MEGABYTE // 2)
    with server.connect() as wire:
        for version in range(2 * passes):
            write(wire, keys, version, LENGTH)
    metrics = server.metrics()
    assert metrics['flash_errors_total{cause="write"}'] == 0, server.log()
    assert metrics["flash_written_items_total"] > len(keys) * passes
    return keys


def held(server, keys, version):
    with server.connect() as wire:
        return hits(wire, keys, version, LENGTH)


def test_a_file_of_most_of_its_volume_takes_several_passes_and_a_restart(folder):
    fill(folder, 100)
    with Server(*flags(folder, 80)) as server:
        keys = overwrite(server, 80, 3)
        before = held(server, keys, 5)
        assert server.stop() == 0 and "flash file" not in server.log()
    # Others take the rest.
    fill(folder, 2)
    with Server(*flags(folder, 80)) as server:
        assert held(server, keys, 5) == before > len(keys) // 2 and "flash file" not in server.log()
        overwrite(server, 80, 2)


@pytest.mark.parametrize("megabytes", [320, 100_000])
def test_a_file_that_is_too_large_takes_what_fits_at_each_start(folder, megabytes):
    fill(folder, 80)
    sizes = []
    for _ in range(2):
        with Server(*flags(folder, megabytes)) as server:
            sizes.append(
                int(re.search(rf"WARN.* room for only (\d+) of its {megabytes} MiB", server.log())[1])
            )
            overwrite(server, sizes[-1], 1)
            assert free_megabytes(folder) > 4 and server.stop() == 0
    assert 64 <= sizes[0] <= sizes[1] <= sizes[0] + 2


def test_with_no_room_it_serves_from_memory_and_leaves_no_file(folder):
    fill(folder, 6)
    with Server(*flags(folder, 64)) as server, server.connect() as wire:
        assert "has no room" in server.log() and not (folder / "flash").exists()
        write(wire, range(10_000))
        assert hits(wire, range(9900, 10_000)) == 100


@pytest.mark.parametrize("filesystem", ["ext4", "ext2"], ids=["reserves", "cannot-reserve"])
def test_files_and_a_snapshot_share_a_volume_without_filling_it(tmp_path, filesystem):
    with volume(tmp_path, filesystem, 140) as folder:
        paths = f"ext_path={folder}/a:60M,ext_path={folder}/b:200M"
        flags = ["-m", "24", "-o", paths, "-e", folder / "snapshot"]
        with Server(*flags) as server:
            keys = overwrite(server, 120, 2)
            before = held(server, keys, 3)
            assert server.stop() == 0 and free_megabytes(folder) > 4
        with Server(*flags) as server:
            assert held(server, keys, 3) >= 0.9 * before > 0


def test_a_file_with_room_for_less_than_a_segment_costs_the_others_nothing(tmp_path):
    with volume(tmp_path, "ext4", 40) as folder:
        fill(folder, 20)
        first = [
            "-m",
            "16",
            "-e",
            tmp_path / "snapshot",
            "-o",
            f"ext_page_size=16,ext_path={tmp_path}/a:128M",
        ]
        with Server(*first) as server, server.connect() as wire:
            write(wire, range(1000), length=LENGTH)
            assert server.stop() == 0
        with Server(*first, "--flash-file", f"{folder}/b:64M") as server:
            assert "has no room" in server.log() and held(server, range(1000), 0) == 1000


def test_a_start_that_fails_at_a_later_file_takes_no_space(tmp_path):
    assert "No such file" in failed_start("-o", f"ext_path={tmp_path}/a:64M,ext_path={tmp_path}/no/b:8M")
    assert not os.listdir(tmp_path)


def test_a_sparse_file_that_another_program_left_gets_its_space(folder):
    fill(folder, 100)
    with open(folder / "flash", "wb") as file:
        file.write(noise(0, length=60 << 20))
        file.truncate(200 << 20)
    with Server(*flags(folder, 80)) as server:
        assert "flash file" not in server.log() and (folder / "flash").stat().st_blocks * 512 >= 80 << 20
        overwrite(server, 80, 2)


def test_a_file_that_is_copied_on_write_keeps_its_items_with_a_warning(tmp_path):
    with volume(tmp_path, "btrfs", 320) as folder:
        with Server(*flags(folder, 32)) as server:
            keys = overwrite(server, 32, 1)
            before = held(server, keys, 1)
            assert server.stop() == 0
        content = (folder / "flash").read_bytes()
        (folder / "flash").unlink()
        (folder / "flash").write_bytes(content)
        with Server(*flags(folder, 32)) as server:
            assert "copied on write" in server.log() and held(server, keys, 1) == before > 0


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as two users")
def test_a_file_of_another_owner_serves_if_the_group_may_write_it(tmp_path):
    path = tmp_path / "flash"
    path.touch()
    os.chown(path, 11211, 0)
    path.chmod(0o660)
    # Without these, root is as any other member of its group.
    wrapper = ["setpriv", "--bounding-set=-fowner,-dac_override"]
    with (
        Server("-m", "8", "--flash-file", f"{path}:64m", wrapper=wrapper) as server,
        server.connect() as wire,
    ):
        write(wire, range(5000))
        assert re.search("WARN.*cannot make it private", server.log()) and hits(wire, range(5000)) == 5000


def test_a_read_only_volume_is_named_with_its_usual_cause(tmp_path):
    with volume(tmp_path, "ext4", 32) as folder:
        subprocess.run(["mount", "-o", "remount,ro", folder], check=True)
        assert re.search("Read-only.*ReadWritePaths", failed_start("--flash-file", f"{folder}/flash:8m"))


def test_behind_the_shipped_proxy_a_frozen_volume_gives_no_error(tmp_path):
    with (
        volume(tmp_path, "ext4", 100) as folder,
        Server("-m", "8", "--flash-file", f"{folder}/flash:64m") as server,
        twemproxy([server.port] * 3, is_patient=False) as port,
        Wire(socket.create_connection(("127.0.0.1", port), timeout=PATIENCE)) as wire,
        frozen(folder),
    ):
        assert {wire.set(b"key:%d" % number, noise(number)) for number in range(4000)} == {b"STORED"}
        wait_until(lambda: "stalled" in server.log())
