"""Measures the work that real applications do on memcached, on forecached's `lru` and on its default.

Run benches/applications/install.sh once, then `python3 -m benches.applications VALUES`.
"""

import argparse
import shlex
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from . import caches, report, sites
from .application import ROOT, Application
from .caches import SERVERS, Cache
from .crawl import crawl
from .django_wiki import DjangoWiki
from .mediawiki import MediaWiki
from .redmine import Redmine
from .report import Run
from .texts import Texts

APPLICATIONS: dict[str, Application] = {
    "mediawiki-php": MediaWiki("memcached-php"),
    "mediawiki-pecl": MediaWiki("memcached-pecl"),
    "django-wiki": DjangoWiki(),
    "redmine": Redmine(),
}


def server_and_megabytes(text: str) -> tuple[str, int | None]:
    server, _, megabytes = text.partition(":")
    if server not in SERVERS:
        raise argparse.ArgumentTypeError(f"choose from {', '.join(SERVERS)}")
    return server, int(megabytes) if megabytes else None


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python3 -m benches.applications", description=__doc__)
    option = parser.add_argument
    option("values", type=Path, help="a folder of .zst value files, for the text of the pages")
    option("--applications", nargs="+", choices=APPLICATIONS, default=list(APPLICATIONS))
    option(
        "--servers",
        nargs="+",
        type=server_and_megabytes,
        default=[(server, None) for server in SERVERS],
        metavar="SERVER[:MB]",
        help=f"any of {', '.join(SERVERS)}, each with its own -m if you like",
    )
    option("-m", type=int, metavar="MB", help="the servers' -m (default: a third of the working set)")
    option("--scale", type=float, default=1.0, help="multiplies pages, views, idle times and the default -m")
    option("--seed", type=int, default=0, help="chooses the views and the edits")
    option("--memcached", type=Path, default="memcached", metavar="PROGRAM")
    option("--forecached", type=Path, default=ROOT / "target/release/forecached", metavar="PROGRAM")
    option("--flags", type=shlex.split, default=[], help="more flags for forecached, as --flags='-t 1'")
    option("--sites", type=Path, default=ROOT / "target/sites", help="the folder that keeps built sites")
    option("--json", type=Path, metavar="FILE", help="also write the new results here, for --beside")
    option("--beside", type=Path, nargs="+", default=[], metavar="FILE", help="also show earlier results")
    return parser.parse_args()


def measure(options: argparse.Namespace) -> Iterator[Run]:
    texts = Texts(options.values)
    for name in options.applications:
        application = APPLICATIONS[name]
        workload = application.workload.scaled(options.scale)
        site = sites.built(application, workload, texts, options.sites)
        for server, megabytes in options.servers:
            command = caches.command(server, options.memcached, options.forecached, options.flags)
            cache = Cache(command, megabytes or options.m or workload.megabytes)
            print(f"running {name} on {server}, -m {cache.megabytes}", file=sys.stderr)
            start = time.monotonic()
            measures = crawl(application, site, cache, workload.visits(texts, options.seed))
            seconds = time.monotonic() - start
            yield Run(name, options.scale, options.seed, server, cache.megabytes, seconds, measures)


def main() -> None:
    options = parse_options()
    earlier = [run for path in options.beside for run in report.load(path)]
    runs = []
    for run in measure(options):
        runs.append(run)
        if options.json:  # After each run, since a failure in the next should not cost minutes of results.
            report.save(runs, options.json)
    print(report.table(earlier + runs))


main()
