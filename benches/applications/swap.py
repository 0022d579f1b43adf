"""Measures MediaWiki's work when its memcached stays, and when forecached replaces it, cold or warm.

Run benches/applications/install.sh once, then `python3 -m benches.applications.swap VALUES`.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from . import caches, sites
from .application import ROOT, environment
from .caches import Cache
from .crawl import Visitors, work_so_far
from .mediawiki import MediaWiki
from .processes import HOST, Process, free_port, serving
from .texts import Texts
from .workload import Step, WarmedUp

# Renders are counted over this many views after the swap, and over all.
FIRST_VIEWS = (50, 250)
WIKI = MediaWiki("memcached-php")


def measure(swap: str, site: Path, steps: Iterable[Step], options: argparse.Namespace) -> list[str]:
    def start(server: str, *flags: str) -> Process:
        command = caches.command(server, options.memcached, options.forecached, flags)
        return servers.enter_context(Cache(command, WIKI.workload.scaled(options.scale).megabytes).running())

    def serve_from(cache: Process) -> Process:
        web_server.close()
        variables = environment(site, data, f"{HOST}:{cache.port}")
        return web_server.enter_context(serving(WIKI.command(site, port), port, variables))

    with tempfile.TemporaryDirectory() as folder, ExitStack() as servers, ExitStack() as web_server:
        data, port = shutil.copytree(site / "data", Path(folder, "data")), free_port()
        for counter in ("renders", "queries"):
            (data / counter).write_bytes(b"")
        old, visitors, renders = start("memcached"), Visitors(WIKI, port), {}
        web = serve_from(old)
        for step in steps:
            if isinstance(step, WarmedUp):
                flags = ["--warm-from", f"{HOST}:{old.port}"] if swap == "warm" else []
                web = serve_from(old if swap == "none" else start("default", *flags))
                visitors.views, visitors.returns, visitors.logged_out = 0, 0, []
            else:
                visitors.take(step)
            if isinstance(step, WarmedUp) or visitors.views > 0:
                renders[visitors.views] = work_so_far(web, data)[0]
    per_view = [f"{(renders[views] - renders[0]) / views:.3f}" for views in (*FIRST_VIEWS, visitors.views)]
    return [swap, *per_view, f"{len(visitors.logged_out)} of {visitors.returns}"]


def main() -> None:
    parser = argparse.ArgumentParser("python3 -m benches.applications.swap", description=__doc__)
    option = parser.add_argument
    option("values", type=Path, help="a folder of .zst value files, for the text of the pages")
    option("--scale", type=float, default=1.0, help="multiplies pages, views, idle times and -m")
    option("--memcached", type=Path, default="memcached", metavar="PROGRAM")
    option("--forecached", type=Path, default=ROOT / "target/release/forecached", metavar="PROGRAM")
    option("--sites", type=Path, default=ROOT / "target/sites", help="the folder that keeps built sites")
    options = parser.parse_args()
    texts, workload = Texts(options.values), WIKI.workload.scaled(options.scale)
    site = sites.built(WIKI, workload, texts, options.sites)
    columns = ["swap", *(f"renders per view, first {views}" for views in FIRST_VIEWS), "all", "logins lost"]
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for swap in ("none", "cold", "warm"):
        print(f"| {' | '.join(measure(swap, site, workload.visits(texts, 0), options))} |", flush=True)


main()
