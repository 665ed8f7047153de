"""Figures 8 and 9, which compare the multi-shot scan with the single-shot scan."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from msdwi.models.outputs import odf_name
from msdwi.models.sharpening import glyph_sizes
from msdwi.paper.page import LETTERS, FigurePage, frame, outline, shape_of
from msdwi.paper.panels import brain_box, caption, voxel_size
from msdwi.paper.resolution import Fibres, Resolutions, direction_difference, peak_difference
from msdwi.paper.shown import FLUID_MD, ShownSlices
from msdwi.paper.zooms import Zoom, box_of, choose
from msdwi.report.glyphs import direction_lines, odf_glyphs
from msdwi.report.views import Box, brighten

ADC = {"vmin": 0, "vmax": 3e-3}  # mm²/s
ANGLE = {"cmap": "viridis", "vmin": 0, "vmax": 45}
ALONE = "This scan has no single-shot scan to compare with; name one in the scan sheet or with --single-shot."
Painter = Callable[[FigurePage, int, int, Fibres, Box], Axes]  # draws a panel, given its row and column


def _adc(plate: FigurePage, row: int, column: int, fibres: Fibres, box: Box) -> Axes:
    return plate.panel(row, column, fibres.view, fibres.md, box, **ADC)


def _lines(plate: FigurePage, row: int, column: int, fibres: Fibres, box: Box) -> Axes:
    ax, view = _adc(plate, row, column, fibres, box), fibres.view
    pixel_pt = 72 * plate.panel_in * view.pixel_mm.min() / (box[1] - box[0])
    direction_lines(ax, view, view.orient(fibres.v1), view.orient(fibres.md < FLUID_MD), min(0.2 * pixel_pt, 1.3))
    return ax


def _colour_fa(plate: FigurePage, row: int, column: int, fibres: Fibres, box: Box) -> Axes:
    return plate.panel(row, column, fibres.view, brighten(fibres.colorfa), box)


def _glyphs(plate: FigurePage, row: int, column: int, fibres: Fibres, box: Box, *, sharpened: bool) -> Axes:
    assert fibres.odf is not None
    ax, view = plate.panel(row, column, fibres.view, fibres.fa, box, vmin=0, vmax=2.5), fibres.view
    size = view.orient(glyph_sizes(fibres.odf) if sharpened else (0.7 + fibres.fa).clip(max=1))
    odf_glyphs(ax, view, view.orient(fibres.odf), view.orient(fibres.md < FLUID_MD), size)
    return ax


def _plate(
    title: str,
    text: str,
    shown: ShownSlices,
    zooms: list[Zoom],
    painters: tuple[Painter, Painter],
    difference: Callable[[Fibres, Fibres], np.ndarray],
) -> FigurePage:
    """A column for each scan: the whole slice, the zooms, and the angle to the truth or else between the scans."""
    scans = Resolutions(shown)
    columns = {f"Multi-shot, {voxel_size(shown.scan.affine)}": scans.multi_shot}
    if scans.single_shot:
        columns[f"Single-shot, {voxel_size(scans.single_shot_series.affine)}"] = scans.single_shot
    if scans.true:
        columns["Truth"] = scans.true
    measured = [fibres for fibres in (scans.multi_shot, scans.resampled) if fibres]
    angles = [difference(fibres, scans.true) for fibres in measured if scans.true]
    angles = angles or [difference(fibres, scans.multi_shot) for fibres in measured[1:]]
    whole, boxes = brain_box(shown), [box_of(scans.view, zoom) for zoom in zooms]
    shapes = [shape_of(box) for box in (whole, *boxes, *[whole] * bool(angles))]
    words = caption(shown, zooms, "" if scans.single_shot else ALONE, text)
    plate = FigurePage(title, list(columns), shapes, words, shown.simulated)
    for column, fibres in enumerate(columns.values()):
        outline(painters[0](plate, 0, column, fibres, whole), boxes)
        for number, box in enumerate(boxes):
            frame(painters[1](plate, 1 + number, column, fibres, box), number)
    for row, label in enumerate([f"Slice {scans.view.index}", *(f"Zoom {letter}" for letter in LETTERS[: len(boxes)])]):
        plate.label(row, label)
    plate.colour_key(1)
    if angles:
        last = len(shapes) - 1
        for column, angle in enumerate(angles):
            ax = plate.panel(last, column, scans.view, np.where(shown.tissue[:, :, 0], angle, np.nan), whole, **ANGLE)
        plate.label(last, "Error" if scans.true else "Between the scans")
        plate.colour_bar(last, ax, "Angle (°)", len(angles))
    return plate


def fig8(shown: ShownSlices, _: list[str]) -> FigurePage:
    text = "The tensor's principal direction over mean ADC; a line is as long as its share in the slice."
    text += " The truth's lines are the largest simulated fibre population." * bool(shown.truth)
    zooms = choose(shown, ["fold", "fold"], 0.14)
    plate = _plate("Figure 8. Principal direction", text, shown, zooms, (_adc, _lines), direction_difference)
    plate.colour_bar(0, plate.figure.axes[0], "ADC (10⁻³ mm²/s)", scale=1e3)
    return plate


def fig9(shown: ShownSlices, _: list[str]) -> FigurePage:
    sharpened = shown.fit.peaks_from == "fod"
    text = "Colour FA, and ODFs over FA. "
    text += f"{odf_name(shown.fit.peaks_from, shown.fit.odf)} are shown, "
    text += (
        "the tallest scaled down to fit their voxels."
        if sharpened
        else "min-max normalised, and larger where FA is higher."
    )
    text += " Angles are between their peaks, where both have one." * bool(shown.truth or shown.role.compared)
    text += " The truth is the same fit to noise-free images." * bool(shown.truth)
    zooms = choose(shown, ["bundle", "border"], 0.085)
    painters = _colour_fa, partial(_glyphs, sharpened=sharpened)
    return _plate("Figure 9. ODFs", text, shown, zooms, painters, peak_difference)
