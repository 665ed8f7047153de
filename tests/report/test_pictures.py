"""Left and right in the finished pictures, and scans of awkward shapes."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from support import reported

from msdwi.io.layout import ScanPaths
from msdwi.report import pictures
from msdwi.report.results import Results
from msdwi.report.stages import report_stage

MARKER_SIDES = {"axial": "LA", "coronal": "LS", "sagittal": "AS"}


def nearest_letters(ax, score):
    """The two orientation marks nearest to where `score` of the rendered RGB is highest within a panel."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    left, bottom, right, top = np.rint(ax.bbox.extents).astype(int)
    values = score(np.asarray(canvas.buffer_rgba())[::-1, :, :3][bottom:top, left:right].astype(float))
    spot = np.median(np.argwhere(values > 0.85 * values.max()), axis=0)[::-1] / values.shape[::-1]
    marks = [text for text in ax.texts if text.get_text() in set("LRAPIS")]
    marks.sort(key=lambda text: np.linalg.norm(spot - text.get_position()))
    return {text.get_text() for text in marks[:2]}


def redness(rgb):
    return rgb[..., 0] - rgb[..., 1]


@pytest.mark.slow
@pytest.mark.parametrize("read_sign", [1, -1])
@pytest.mark.parametrize("plane", MARKER_SIDES)
def test_the_marker_is_on_its_own_side_in_every_panel(tmp_path, plane, read_sign):
    series = reported.ball(plane=plane, read_sign=read_sign)
    series.data[..., 1] = series.data[..., 0] * np.where(series.data[..., 0] > 150, 0.5, 0.3)
    results = Results(reported.finish(ScanPaths(tmp_path, "sub-01"), series, raw=True), False)
    before, after, colour = pictures.overview(results).axes
    expected = set(MARKER_SIDES[plane])
    assert nearest_letters(before, lambda rgb: rgb[..., 0] * (rgb[..., 0] < 140)) == expected
    assert nearest_letters(after, lambda rgb: rgb[..., 0]) == expected
    assert nearest_letters(colour, redness) == expected
    assert nearest_letters(pictures.anisotropy(results).axes[-3], redness) == expected


def test_directions_are_drawn_alike_from_fsls_convention(tmp_path):
    segments = []
    for convention in ("mrtrix", "fsl"):
        paths = reported.finish(ScanPaths(tmp_path / convention, "sub-01"), reported.ball(), convention=convention)
        segments.append(np.array(pictures.fibres(Results(paths, False)).axes[1].collections[0].get_segments()))
    assert len(segments[0]) > 100
    assert segments[1] == pytest.approx(segments[0], abs=1e-3)


def test_a_slab_stored_along_another_axis_is_shown_face_on(tmp_path):
    series = reported.ball((33, 31, 2))
    turned = replace(series, data=series.data.swapaxes(1, 2), affine=series.affine[:, [0, 2, 1, 3]])
    view = Results(reported.finish(ScanPaths(tmp_path, "sub-01"), turned), False).main_view
    assert (view.axis, view.letters) == (1, "RLPA")


@pytest.mark.parametrize(
    ("shape", "scale", "raw"), [((33, 31, 1), 1, True), ((9, 8, 1), 0, False), ((21, 20, 25), 1, False)]
)
def test_one_slice_an_empty_scan_and_a_whole_head_get_a_report(tmp_path, shape, scale, raw):
    series = reported.ball(shape)
    paths = reported.finish(ScanPaths(tmp_path, "sub-01"), replace(series, data=scale * series.data), raw=raw)
    report_stage(paths, False)
    page = paths.report.read_text(encoding="utf-8")
    assert ('id="shots"' in page) == ('id="residuals"' in page) == raw
    assert ('id="cross_sections"' in page) == (shape[2] > 1)
    assert ("mask is empty" in page) == (not scale)
    assert paths.overview.read_bytes().startswith(b"\x89PNG")
