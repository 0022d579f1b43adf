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
