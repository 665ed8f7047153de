"""The report of a scan with too few directions, and with missing samples."""

from dataclasses import replace

import numpy as np
import pytest
from support import fibres, reported

from msdwi.io.layout import ScanPaths
from msdwi.io.series import Series, save_image
from msdwi.models.requirements import skipped_fits
from msdwi.report.stages import report_stage
from msdwi.report.table import read_row

TABLES = {
    "b0": fibres.scheme(),
    "three": (np.array([0.0, 1000, 1000, 1000]), np.eye(4, 3, -1)),
    "ramp": (np.arange(13) * 110.0, fibres.scheme((1, 12))[1]),
}


@pytest.mark.parametrize(
    ("name", "pictures", "words"),
    [
        ("b0", [], "has only b=0 volumes"),
        ("three", ["diffusivity"], "apparent ones along 3 directions at b=1000"),
        ("ramp", ["anisotropy", "fibres"], "12 directions at b=110 to 1320"),
    ],
)
def test_the_page_has_what_the_table_allows(tmp_path, name, pictures, words):
    ball = reported.ball()
    table = TABLES[name]
    data = ball.data[..., :1] * fibres.signal(np.array([0.6, 0.8, 0]), *table).astype(np.float32)
    paths = ScanPaths(tmp_path, "sub-01")
    reported.finish(paths, replace(ball, data=data, bvals=table[0], gradients=table[1]))
    corrected = Series.load(paths.preproc)
    corrected.data[16, 15, 2, -1] = np.nan
    save_image(paths.preproc, corrected.data, corrected.affine)
    paths.qball("odf").write_text("an earlier run's")

    skipped = skipped_fits(*table)
    report_stage(paths, False, skipped)
    page = paths.report.read_text(encoding="utf-8")
    assert [picture for picture in ("diffusivity", "anisotropy", "fibres") if f'id="{picture}"' in page] == pictures
    assert words in page
    assert "The q-ball fit is skipped" in page
    row = read_row(paths.qc).iloc[0]
    assert (row["fa_median"] == "n/a") == (name != "ramp")
    assert row["md_median"] == ("n/a" if name == "b0" else "0.0007667")
