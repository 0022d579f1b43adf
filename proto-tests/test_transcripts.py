"""Every transcript runs against memcached too, so that it records memcached's behaviour and not ours."""

from pathlib import Path

import pytest
from harness.server import FORECACHED, MEMCACHED, Server
from harness.transcript import Player, cases

CASES = {
    f"{path.stem}: {title}": steps
    for path in sorted(Path(__file__).with_name("transcripts").glob("*.txt"))
    for title, steps in cases(path).items()
}


@pytest.mark.parametrize("program", [FORECACHED, MEMCACHED], ids=["forecached", "memcached"])
@pytest.mark.parametrize("case", CASES)
def test_transcript(case, program):
    with Server(program=program) as server, server.connect() as wire:
        Player(wire).play(CASES[case])
