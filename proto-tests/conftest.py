import pytest
from harness.server import Server


@pytest.fixture
def server():
    with Server() as server:
        yield server


@pytest.fixture
def wire(server):
    with server.connect() as wire:
        yield wire


@pytest.fixture
def no_compression(monkeypatch):
    """For tests that fill a cache with copies of one value, which a dictionary would shrink to nothing."""
    monkeypatch.setenv("FORECACHED_COMPRESS", "off")
