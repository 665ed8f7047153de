"""What a figure shows of a scan: rows of panels, one for each method, and the caption below them.

A row has one window for all its panels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msdwi.paper import scores
from msdwi.paper.contents import LABELS
from msdwi.paper.measures import angle_deg
from msdwi.paper.page import LETTERS, FigurePage, frame, inset, make_room, outline, shape_of, tag
from msdwi.paper.shown import TRUTH, ShownSlices
from msdwi.paper.zooms import Zoom, box_of
from msdwi.report.views import Box, brighten, window

ERROR_SHARE = 0.2  # of the image's window
FA_ERROR = {"cmap": "RdBu_r", "vmin": -0.25, "vmax": 0.25}
PHASE = {"cmap": "twilight", "vmin": -1, "vmax": 1}  # in units of π
SHOWN_SHOTS = 4  # at most
ROOM_FOR_INSET = 0.6  # of the brain's width


@dataclass(frozen=True)
class Panel:
    name: str
    of: Callable[[str], np.ndarray]  # a method's (i, j, slice shown, ...)
    style: dict[str, Any] = field(default_factory=dict)  # none for colour FA
    scale: float = 1.0  # from the values to the colour bar's labels
    score: Callable[[str], str] | None = None  # a layer with a score is a difference, and has no panel for the truth


def _within(where: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(where, values, np.nan)


def _grey(shown: ShownSlices, methods: list[str], of: Callable[[str], np.ndarray], name: str) -> Panel:
    """The window comes from all the columns together."""
    style = window(np.array([of(method)[shown.mask] for method in methods]), percentile=99.8)
    return Panel(name, of, style, 1 / style["vmax"])


def image(shown: ShownSlices, methods: list[str]) -> Panel:
    return _grey(shown, methods, lambda method: shown[method].acquired[..., 0], "Signal")


def mean_image(shown: ShownSlices, methods: list[str]) -> Panel:
    return _grey(shown, methods, lambda method: shown[method].mean_weighted, "Mean signal")


def image_error(shown: ShownSlices, grey: Panel) -> Panel:
    return Panel(
        "Image error",
        lambda method: _within(shown.mask, abs(grey.of(method) - grey.of(TRUTH))),
        {"cmap": "magma", "vmin": 0, "vmax": ERROR_SHARE * grey.style["vmax"]},
        grey.scale,
        lambda method: f"{scores.image_error(shown, method).value:.1%}",
    )


def fa(shown: ShownSlices) -> Panel:
    return Panel("FA", lambda method: shown[method].tensor.fa, {"vmin": 0, "vmax": 1})


def colour_fa(shown: ShownSlices) -> Panel:
    return Panel("Colour FA", lambda method: brighten(shown[method].tensor.colorfa))


def fa_difference(name: str, shown: ShownSlices, of: Callable[[str], np.ndarray], score: scores.Score) -> Panel:
    return Panel(name, lambda m: _within(shown.tissue, of(m)), FA_ERROR, score=lambda m: f"{score(shown, m).value:.3f}")


def fa_error(shown: ShownSlices) -> Panel:
    return fa_difference("FA error", shown, lambda m: shown[m].tensor.fa - shown[TRUTH].tensor.fa, scores.fa_error)


def angular_error(shown: ShownSlices) -> Panel:
    return Panel(
        "Angular error (°)",
        lambda method: _within(scores.directed(shown), angle_deg(shown[method].tensor.v1, shown[TRUTH].tensor.v1)),
        {"cmap": "viridis", "vmin": 0, "vmax": 15},
        score=lambda method: f"{scores.angular_error(shown, method).value:.1f}°",
    )


@dataclass(frozen=True)
class PanelRow:
    label: str
    layer: Panel
    number: int = 0  # which of the slices shown
    zoom: int | None = None  # the box that fills the panels; None for the whole brain
    boxes: bool = False  # whether the boxes are outlined
    inset: bool = False  # whether the first box is enlarged in a corner


def zoom_rows(layer: Panel, zooms: list[Zoom]) -> list[PanelRow]:
    return [PanelRow(f"Zoom {LETTERS[number]}", layer, zoom=number) for number in range(len(zooms))]


def brain_box(shown: ShownSlices, room: float = 0.0) -> Box:
    """Around the brain, with margins for the orientation marks and `room` on the right."""
    view = shown.views[0]
    left, right, bottom, top = view.bounds(shown.mask, 0)
    margin = 0.075 * max(right - left, top - bottom)
    return left - margin, right + margin + room * (right - left), bottom - margin, top + margin


def column_titles(shown: ShownSlices, methods: tuple[str, ...]) -> list[str]:
    return [*methods, TRUTH] if shown.truth else list(methods)


def grid(
    title: str,
    caption: str,
    shown: ShownSlices,
    methods: list[str],
    rows: list[PanelRow],
    zooms: list[Zoom],
    spare: float = 0,
) -> FigurePage:
    """A column for each method. `spare` is the shape of a last row that is left blank, if there is one."""
    insets = any(row.inset for row in rows)
    whole = brain_box(shown, ROOM_FOR_INSET * insets)
    boxes = [box_of(shown.views[0], zoom) for zoom in zooms]
    fields = [whole if row.zoom is None else boxes[row.zoom] for row in rows]
    headings = [LABELS.get(method, "Truth") for method in methods]
    shapes = [*map(shape_of, fields), *[spare] * bool(spare)]
    plate = FigurePage(title, headings, shapes, caption, shown.simulated)
    for position, (row, box) in enumerate(zip(rows, fields, strict=True)):
        layer, view = row.layer, shown.views[row.number]
        drawn = [method for method in methods if method != TRUTH or not layer.score]
        for column, method in enumerate(drawn):
            plane = layer.of(method)[:, :, row.number]
            ax = plate.panel(position, column, view, plane, box, **layer.style)
            if row.zoom is not None:
                frame(ax, row.zoom)
            if row.boxes:
                outline(ax, boxes)
            if row.inset:
                inset(ax, view, plane, boxes[0], **layer.style)
            if row.zoom is None and insets:
                make_room(ax, ROOM_FOR_INSET)
            if layer.score:
                tag(ax, layer.score(method))
        plate.label(position, row.label)
        if position and rows[position - 1].layer is layer:
            continue
        if layer.style:
            plate.colour_bar(position, ax, layer.name, len(drawn), layer.scale)
        else:
            plate.colour_key(position)
    return plate


def voxel_size(affine: np.ndarray) -> str:
    sides = [f"{side:.2g}" for side in np.linalg.norm(affine[:3, :3], axis=0)]
    return f"{sides[0] if len(set(sides)) == 1 else ' × '.join(sides)} mm"


def caption(shown: ShownSlices, zooms: list[Zoom], *sentences: str) -> str:
    """The scan's protocol, then the `sentences`, then where the zoom boxes lie."""
    scan = shown.scan
    facts = [
        f"{scan.shape[0]} × {scan.shape[1]}",
        voxel_size(scan.affine),
        f"{len(scan.sampling)} shots",
        f"{scan.sampling.any(0).sum()} of {scan.sampling.shape[1]} lines",
        f"{scan.coils} coils",
        f"{shown.weighted.sum()} directions at b = {shown.bvals[shown.weighted].mean():.0f} s/mm²",
        *[f"{scan.averages} averages"] * (scan.averages > 1),
    ]
    strength = f"{scan.field_strength_t:.2g} T " if scan.field_strength_t else ""
    source = f"{'Simulated ' if shown.simulated else ''}{strength}scan {shown.role.scan}: {', '.join(facts)}."
    boxes = ", ".join(f"{letter} {list(zoom)}" for letter, zoom in zip(LETTERS, zooms, strict=False))
    where = f"Zoom [i, j, width]: {boxes}.".replace(" ", "\N{NO-BREAK SPACE}") if zooms else ""
    return " ".join(filter(None, [source[0].upper() + source[1:], *sentences, where]))
