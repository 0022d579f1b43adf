"""Builds each site once, and keeps it for later runs."""

import hashlib
import shutil
import sys
from pathlib import Path

from .application import Application
from .texts import Texts
from .workload import Workload


def built(application: Application, workload: Workload, texts: Texts, folder: Path) -> Path:
    contents = (texts.digest, workload.sections_per_page, workload.paragraphs_per_section)
    digest = hashlib.sha256(repr(contents).encode()).hexdigest()[:8]
    site = folder.resolve() / f"{application.site_name}-{workload.pages}-{digest}"
    finished = site / "finished"
    if not finished.exists():
        print(f"building {site}", file=sys.stderr)
        shutil.rmtree(site, ignore_errors=True)
        (site / "data").mkdir(parents=True)
        application.build(site, (workload.page(texts, page) for page in range(workload.pages)))
        finished.touch()
    return site
