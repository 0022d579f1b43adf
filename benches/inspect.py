"""Compares the -m that `forecached inspect` gives with the least at which `--warm-from` keeps every item.

After ./test.sh and benches/applications/install.sh:
`source proto-tests/install.sh; PYTHONPATH=proto-tests python3 -m benches.inspect VALUES`.
The variable MEMCACHED names the memcached to use.
"""

import argparse
import shutil
import tempfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

from harness.server import MEMCACHED, ROOT, Server, run, wait_until

from .applications import sites
from .applications.application import environment
from .applications.crawl import Visitors
from .applications.mediawiki import MediaWiki
from .applications.processes import free_port, serving
from .applications.texts import Texts, records
from .applications.workload import WarmedUp

WIKI = MediaWiki("memcached-php")
# The search for the least -m ends when its bounds are this close.
PRECISION = 1.02
MIN_MEGABYTES = 2.0


def fill_with_records(cache: Server, paths: Iterable[Path], copies: int = 1) -> None:
    """Each file is one family."""
    with cache.connect() as wire:
        for path in paths:
            family = path.name.split(".")[0].replace("-", ":").encode()
            for number, value in enumerate(list(records(path)) * copies):
                wire.send(b"set %b:%d 0 0 %d noreply\r\n%b\r\n" % (family, number, len(value), value))
        wire.ask(b"version")


def fill_by_mediawiki(cache: Server, texts: Texts, folder: Path) -> None:
    site = sites.built(WIKI, WIKI.workload, texts, folder)
    with tempfile.TemporaryDirectory() as scratch:
        data, port = shutil.copytree(site / "data", Path(scratch, "data")), free_port()
        with serving(WIKI.command(site, port), port, environment(site, data, cache.address)):
            visitors = Visitors(WIKI, port)
            for step in WIKI.workload.visits(texts, 0):
                if isinstance(step, WarmedUp):
                    return
                visitors.take(step)


def keeps_every_item(source: str, megabytes: float, flags: Sequence[str]) -> bool:
    def lost() -> int:
        copied, stats = int(wire.stats("warm")["0:copied"]), wire.stats()
        return copied - int(stats["curr_items"]) - int(stats["reclaimed"])

    with Server("-m", f"{megabytes:.3f}", "--warm-from", source, *flags) as new, new.connect() as wire:
        wait_until(
            lambda: (warm := wire.stats("warm"))["0:state"] == "done" or warm["0:not_kept"] != "0", 600
        )
        return wire.stats("warm")["0:not_kept"] == "0" and lost() <= 0


def least_limit(source: str, bounds: tuple[float, float], flags: Sequence[str]) -> float:
    low, high = bounds
    while high / low > PRECISION:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if keeps_every_item(source, middle, flags) else (middle, high)
    if low == bounds[0] > MIN_MEGABYTES or high == bounds[1]:
        raise SystemExit(f"the least -m for {source} is not within {bounds}")
    return high


def measure(name: str, source: str) -> None:
    report = run("inspect", source)
    need = report["forecached"]
    estimate, flags = need["memory_limit_mib"], need["flags"].split()[2:]
    bounds = max(estimate / 1.5, MIN_MEGABYTES), 1.5 * need["memory_limit_mib_without_compression"]
    least, at_default_rate = (least_limit(source, bounds, given) for given in (flags, []))
    cells = [name, f"{report['items']:,}", f"{report['bytes'] / 2**20:.1f}", f"{estimate:g}"]
    cells += [f"{least:.1f}", f"{estimate / least - 1:+.0%}", f"{at_default_rate:.1f}"]
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python3 -m benches.inspect", description=__doc__)
    option = parser.add_argument
    option("values", type=Path, help="a folder of .zst value files")
    option("--only", choices=["sets", "mix", "mediawiki"])
    option("--server", metavar="HOST:PORT", help="measure only this server, which must get no writes")
    option("--sites", type=Path, default=ROOT / "target/sites", help="the folder that keeps built sites")
    options = parser.parse_args()
    columns = ["cache", "items", "MiB", "inspect gives", "least -m", "error", "least at the default rate"]
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    if options.server:
        return measure(options.server, options.server)

    def case(kind: str, name: str, fill: Callable[[Server], None]) -> None:
        if options.only in (None, kind):
            with Server("-m", "1024", program=MEMCACHED) as cache:
                fill(cache)
                measure(name, cache.address)

    paths = sorted(options.values.glob("*.zst"))
    for path in paths:
        case("sets", path.name.split(".")[0], partial(fill_with_records, paths=[path]))
    case("mix", "all sets, three times", partial(fill_with_records, paths=paths, copies=3))
    case(
        "mediawiki", "MediaWiki", lambda cache: fill_by_mediawiki(cache, Texts(options.values), options.sites)
    )


main()
