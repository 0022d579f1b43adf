import pytest
from harness.faults import Faults, compile_library
from harness.server import Server


@pytest.fixture
def server():
    with Server() as server:
        yield server


@pytest.fixture
def wire(server):
    with server.connect() as wire:
        yield wire


@pytest.fixture(scope="session")
def fault_library(tmp_path_factory):
    return compile_library(tmp_path_factory.mktemp("faults"))


@pytest.fixture
def faults(fault_library, tmp_path):
    return Faults(fault_library, tmp_path / "faults")


@pytest.fixture
def no_compression(monkeypatch):
    """For tests that fill a cache with copies of one value, which a dictionary would shrink to nothing."""
    monkeypatch.setenv("FORECACHED_COMPRESS", "off")
