"""The report's pictures of the brain."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import ndimage

from msdwi.data.results import Preview
from msdwi.data.shells import is_b0
from msdwi.io.layout import beside
from msdwi.io.series import load_image, open_image
from msdwi.models.outputs import load_map, odf_name
from msdwi.report.results import Results
from msdwi.report.views import OUTLINE, Box, Sheet, View, brighten, colour_key, outline, window

MONTAGE = 6  # slices in a row
ZOOM_PIXELS = 18
MAX_FLUID_MD = 3e-3  # mm²/s, drawn as white
THICK_MM = 60  # a slab with this much brain is also shown across its slices


def _cut_file(view: View, path: Path, volumes: Iterable[int] | None = None) -> np.ndarray:
    """`view.cut` of a 4-D image, which is never held whole."""
    with open_image(path) as image:
        plane = [view.index if axis == view.axis else slice(None) for axis in range(3)]
        chosen = range(image.shape[3]) if volumes is None else volumes
        return np.stack([view.orient(image.dataobj[*plane, volume]) for volume in chosen], axis=-1)


def overview(results: Results) -> Figure:
    """One weighted image before and after, and colour FA or, without a tensor, the mean b=0 image."""
    view = results.main_view
    if preview := results.preview:
        before = view.orient(preview.uncorrected.T)
        after = view.orient(preview.reconstructed.T)
        titles = ("Uncorrected", "Reconstructed")
    else:
        first = results.runs[0].paths
        volume = int(is_b0(np.loadtxt(beside(first.recon, ".bval"), ndmin=1)).argmin())
        before = np.nan_to_num(_cut_file(view, first.recon, [volume])[..., 0])
        after = view.cut(results.series.example)
        titles = ("As given", "After preprocessing")
    sheet = Sheet(3, 3, view.bounds(results.mask))
    grey = window(after, view.cut(results.mask))
    sheet.add(view, before, titles[0], **grey)
    sheet.add(view, after, titles[1], **grey)
    if results.colour_fa is None:
        ax = sheet.add(view, view.cut(results.series.b0), "b=0", **window(results.series.b0, results.mask))
    else:
        ax = sheet.add(view, brighten(view.cut(results.colour_fa)), "Colour FA")
    if results.simulated:
        ax.text(0.98, 0.01, "simulated", color="w", size=9, ha="right", transform=ax.transAxes, path_effects=OUTLINE)
    return sheet.figure


def thumbnail(results: Results) -> Figure:
    """For the study's page: the mean weighted image, then colour FA or b=0 within a slice and across the slices."""
    view = results.main_view
    across = results.views(1, (results.slice_axis + 2) % 3)[0]
    series = results.series
    last = series.b0 if results.colour_fa is None else brighten(results.colour_fa)
    figure = Figure((2.16, 0.72), facecolor="black")
    for place, (shown, image) in enumerate([(view, series.weighted), (view, last), (across, last)]):
        ax = figure.add_axes((place / 3, 0, 1 / 3, 1))
        grey = window(image, results.mask) if image.ndim == 3 else {}
        shown.show(ax, shown.cut(image), shown.bounds(results.mask, 4), interpolation="antialiased", **grey)
    return figure


def shot_phases(results: Results, preview: Preview) -> Figure:
    view = results.main_view
    wheel = ScalarMappable(cmap="twilight")
    sheet = Sheet(len(preview.shots), 8, view.bounds(results.mask), widest_in=2.4)
    for number, shot in enumerate(preview.shots):
        image = view.orient(shot.T)
        brightness = (5 * abs(image) / window(abs(image))["vmax"]).clip(0, 1)
        colours = colormaps["twilight"](np.angle(image) / (2 * np.pi) + 0.5)[..., :3]
        ax = sheet.add(view, colours * brightness[..., None], f"Shot {number}")
        if not number:
            colour_key(ax, wheel, ("−π", "π"))
    return sheet.figure


def coil_maps(results: Results, preview: Preview) -> Figure:
    view = results.main_view
    maps = preview.coil_maps[:MONTAGE]
    sheet = Sheet(len(maps), MONTAGE, view.extent, widest_in=2.4)
    for number, coil in enumerate(maps):
        ax = sheet.add(view, abs(view.orient(coil.T)), f"Coil {number}", cmap="magma", vmin=0)
        if not number:
            colour_key(ax, ax.images[0], ("0", "max"))
    return sheet.figure


def mask_outline(results: Results) -> Figure:
    views = results.views(MONTAGE)
    mask = results.mask
    rows = {"b=0": results.series.b0}
    if results.series.weighted.any():
        rows["Mean weighted"] = results.series.weighted
    sheet = Sheet(len(rows) * len(views), len(views), views[0].bounds(mask), widest_in=3)
    for name, volume in rows.items():
        grey = window(volume, mask)
        for view in views:
            ax = sheet.add(view, view.cut(volume), f"{name}, slice {view.index}", **grey)
            outline(ax, view, mask)
    return sheet.figure


def diffusivity(results: Results) -> Figure | None:
    """The mean diffusivity of a scan that has no tensor."""
    if results.tensor or results.md is None:
        return None
    views = results.views(MONTAGE)
    sheet = Sheet(len(views), len(views), views[0].bounds(results.mask), widest_in=3)
    for view in views:
        sheet.add(view, view.cut(results.md), f"MD, slice {view.index}", vmin=0, vmax=MAX_FLUID_MD)
    colour_key(sheet.figure.axes[0], sheet.figure.axes[0].images[0], ("0", f"{MAX_FLUID_MD:g}"))
    return sheet.figure


def anisotropy(results: Results) -> Figure | None:
    if results.fa is None or results.colour_fa is None:
        return None
    views = results.views(MONTAGE)
    sheet = Sheet(2 * len(views), len(views), views[0].bounds(results.mask), widest_in=3)
    for view in views:
        sheet.add(view, view.cut(results.fa), f"FA, slice {view.index}", vmin=0, vmax=1)
    colour_key(sheet.figure.axes[0], sheet.figure.axes[0].images[0], ("0", "1"))
    for view in views:
        sheet.add(view, brighten(view.cut(results.colour_fa)), f"Colour FA, slice {view.index}")
    return sheet.figure


def cross_sections(results: Results) -> Figure | None:
    """Colour FA along all three axes, where a fault of one slice shows as a stripe. None for a thin slab."""
    axis = results.slice_axis
    thickness_mm = np.moveaxis(results.mask, axis, 0).any((1, 2)).sum() * results.voxel_mm[axis]
    if results.colour_fa is None or thickness_mm < THICK_MM:
        return None
    views = [view for other in range(3) if other != axis for view in results.views(5, other)[:4][-2:]]
    sheet = Sheet(len(views), 4, views[0].bounds(results.mask))
    for view in views:
        title = f"{'ijk'[view.axis]} = {view.index}"
        sheet.add(view, brighten(view.cut(results.colour_fa)), title, view.bounds(results.mask))
    return sheet.figure


def _zoom(view: View, interest: np.ndarray) -> Box:
    """The square of whole pixels in which an oriented map is largest."""
    side_mm = ZOOM_PIXELS * view.pixel_mm.min()
    size = np.rint(side_mm / view.pixel_mm[::-1]).astype(int).clip(1, interest.shape)
    total = ndimage.uniform_filter(interest, size, mode="constant")
    corner = (np.unravel_index(total.argmax(), total.shape) - size // 2).clip(0, interest.shape - size)
    (bottom, left), (top, right) = np.array([corner, corner + size]) * view.pixel_mm[::-1]
    return left, right, bottom, top


def fibres(results: Results) -> Figure | None:
    """Principal directions and ODFs, where strong fibres run within the slice."""
    from msdwi.models.sharpening import glyph_sizes
    from msdwi.report.glyphs import direction_lines, odf_glyphs  # slow to import, so not before the others are begun

    if results.fa is None or results.colour_fa is None or results.md is None:
        return None
    view = results.main_view
    fa = view.cut(results.fa)
    inside = view.cut(results.mask)
    directions = view.cut(load_map(results.paths.tensor("v1"))[0])
    in_plane = 1 - (directions @ view.screen_axes[2]) ** 2
    box = _zoom(view, fa**2 * in_plane * ndimage.binary_erosion(inside, iterations=2))
    sheet = Sheet(3 if results.qball else 2, 3, box)
    ax = sheet.add(view, brighten(view.cut(results.colour_fa)), f"Slice {view.index}", view.bounds(results.mask))
    ax.add_patch(Rectangle((box[0], box[2]), box[1] - box[0], box[3] - box[2], fill=False, color="white"))
    ax = sheet.add(view, view.cut(results.md), "Principal direction over MD", box, vmin=0, vmax=MAX_FLUID_MD)
    direction_lines(ax, view, directions, inside, width=1.6)
    if results.qball:
        sharpened = results.qball["PeaksFrom"] == "fod"
        odf = _cut_file(view, results.paths.qball(results.qball["PeaksFrom"]))  # the same in every convention
        ax = sheet.add(
            view, fa, f"{odf_name(results.qball['PeaksFrom'], results.qball['Model'])} over FA", box, vmin=0, vmax=2.5
        )
        size = 1.1 * glyph_sizes(odf) if sharpened else (0.4 + 1.6 * fa).clip(max=1.1)
        odf_glyphs(ax, view, odf, inside, size, subdivisions=2 + sharpened)
    return sheet.figure


def comparison(results: Results) -> Figure:
    from msdwi.models.comparison import REGIONS  # likewise

    assert results.fa is not None
    view = results.main_view
    paths = results.paths
    single = view.cut(load_map(paths.aligned_map("fa"))[0])
    difference, angle, regions = (view.cut(load_image(paths.comparison_map(n))[0]) for n in ("fa", "angle", "regions"))
    sheet = Sheet(5, 5, view.bounds(results.mask))
    sheet.add(view, view.cut(results.fa), "FA, this scan", vmin=0, vmax=1)
    sheet.add(view, single, "FA, single-shot", vmin=0, vmax=1)
    compared = view.cut(results.mask) & (single > 0)
    ax = sheet.add(view, np.where(compared, difference, np.nan), "FA difference", cmap="RdBu_r", vmin=-0.3, vmax=0.3)
    colour_key(ax, ax.images[0], ("−0.3", "0.3"))
    ax = sheet.add(view, np.where(regions > 0, angle, np.nan), "Angle", cmap="viridis", vmin=0, vmax=45)
    colour_key(ax, ax.images[0], ("0°", "45°"))
    coloured = np.where(compared[..., None], [0.2] * 3, 0)
    coloured[regions == REGIONS["uniform"]] = (0.34, 0.71, 0.91)
    coloured[regions == REGIONS["border"]] = (0.9, 0.62, 0)
    sheet.add(view, coloured, "Regions")
    return sheet.figure
