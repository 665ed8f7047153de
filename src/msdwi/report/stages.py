"""The workflow's reporting stages."""

import logging
from pathlib import Path

import pandas as pd
from matplotlib import style

from msdwi.files import atomic, write_text
from msdwi.layout import ScanPaths
from msdwi.report import pictures
from msdwi.report.page import png, render_page
from msdwi.report.quality import quality_row, read_row, write_table
from msdwi.report.results import Results

log = logging.getLogger(__name__)


def report_stage(paths: ScanPaths, compared: bool) -> None:
    """Write a scan's HTML report, its overview picture and its row of the quality-control table."""
    results = Results(paths, compared)
    row = quality_row(results)
    with style.context("default"):  # not the user's matplotlibrc
        overview = png(pictures.overview(results))
        page = render_page(results, row, overview)
    with atomic(paths.overview) as scratch:
        scratch.write_bytes(overview)
    write_table(paths.qc, pd.DataFrame([row]))
    write_text(paths.report, page)
    log.info("Wrote %s, with %d warnings", paths.report, row["warnings"])


def study_stage(tables: list[Path], output: Path) -> None:
    """Join the scans' quality-control rows, in the order given."""
    write_table(output, pd.concat([read_row(table) for table in tables]))
