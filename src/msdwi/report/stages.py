"""The workflow's reporting stage."""

import logging

import pandas as pd
from matplotlib import style

from msdwi.data.notes import Notes
from msdwi.files import atomic, write_text
from msdwi.io.layout import ScanPaths
from msdwi.models.requirements import Skipped
from msdwi.report.page import draw_pictures, render_page
from msdwi.report.quality import quality_row
from msdwi.report.results import Results
from msdwi.report.table import write_table

log = logging.getLogger(__name__)


def report_stage(paths: ScanPaths, compared: bool, skipped: Skipped = Skipped(), threads: int = 1) -> None:  # noqa: B008 - frozen
    """Write a scan's HTML report, its overview picture, and its row and thumbnail for the study.

    Parameters
    ----------
    paths
        The scan's files, which the earlier stages have written.
    compared
        Whether the scan has a single-shot scan to be compared with.
    skipped
        The fits that its gradient table is too small for.
    threads
        How many slices are averaged, or pictures drawn, at once.
    """
    results = Results(paths, compared, skipped, threads)
    Notes(warnings=skipped.sentences).show()
    row = quality_row(results)
    with style.context("default"):  # not the user's matplotlibrc
        images = draw_pictures(results, threads)
    page = render_page(results, row, images)
    for path, name in ((paths.overview, "overview"), (paths.thumbnail, "thumbnail")):
        with atomic(path) as scratch:
            scratch.write_bytes(images[name])
    write_table(paths.qc, pd.DataFrame([row]))
    write_text(paths.report, page)
    log.info("Wrote %s, with %d warnings", paths.report, row["warnings"])
