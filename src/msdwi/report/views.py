"""Slices turned for display by their affine, and grids of them on black panels, cropped alike.

Slices are shown as on a scanner: axial and coronal ones with the subject's right on the left, sagittal ones facing
left. They are flipped and transposed but never resampled. Plot coordinates are millimetres from the lower left corner.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke
from nibabel.orientations import io_orientation

from msdwi.data.frames import TOWARDS, voxel_axes

Box = tuple[float, float, float, float]  # left, right, bottom, top, in plot coordinates
LETTERS = [(start[0] + end[0]).upper() for start, end in TOWARDS]  # where each world axis starts and ends
SCREEN = {0: ((1, -1), (2, 1)), 1: ((0, -1), (2, 1)), 2: ((0, -1), (1, 1))}  # normal: (axis, sign) rightward, upward
OUTLINE = [withStroke(linewidth=2, foreground="black")]

WIDTH_IN = 12.0
TITLE_IN = 0.3
FRAME = "#30353c"  # parts the panels, so that no letter can be taken for its neighbour's
FULL_COLOUR_FA = 0.8  # the FA that is drawn at full brightness


@dataclass(frozen=True, eq=False)
class View:
    affine: np.ndarray
    shape: tuple[int, ...]  # of the volume; axes beyond the third are ignored
    index: int  # of the slice
    axis: int = 2  # the voxel axis across the slice

    @cached_property
    def _layout(self) -> list[tuple[int, int, str]]:
        """For rightward and upward: the voxel axis, 1 or -1 as it runs that way or back, and its two letters."""
        nearest = io_orientation(self.affine).astype(int)
        layout = []
        for world, sign in SCREEN[nearest[self.axis, 0]]:
            axis = nearest[:, 0].tolist().index(world)
            layout.append((axis, int(sign * nearest[axis, 1]), LETTERS[world][::sign]))
        return layout

    @property
    def letters(self) -> str:
        """The anatomical directions at the left, right, bottom and top edge."""
        return "".join(letters for _, _, letters in self._layout)

    @property
    def pixel_mm(self) -> np.ndarray:
        """Width and height."""
        return np.array([np.linalg.norm(self.affine[:3, axis]) for axis, _, _ in self._layout])

    @property
    def extent(self) -> Box:
        width, height = self.pixel_mm * [self.shape[axis] for axis, _, _ in self._layout]
        return 0.0, width, 0.0, height

    @property
    def screen_axes(self) -> np.ndarray:
        """Rows: the world directions that point right, up and at the viewer."""
        right, up = (sign * voxel_axes(self.affine)[:, axis] for axis, sign, _ in self._layout)
        return np.array([right, up, np.cross(right, up)])

    def orient(self, plane: np.ndarray) -> np.ndarray:
        """A slice in voxel order, (i, j, ...) for axis 2, as (row, column, ...) with row 0 at the bottom."""
        (across, rightward, _), (up, upward, _) = self._layout
        return (plane.swapaxes(0, 1) if across < up else plane)[::upward, ::rightward]

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """This slice of a volume (i, j, k, ...), oriented."""
        return self.orient(np.moveaxis(volume, self.axis, 0)[self.index])

    def centres(self) -> np.ndarray:
        """(row, column, 2): each pixel's plot coordinates."""
        columns, rows = (np.arange(self.shape[axis]) + 0.5 for axis, _, _ in self._layout)
        return np.stack(np.meshgrid(columns, rows), -1) * self.pixel_mm

    def locate(self, world_mm: np.ndarray) -> np.ndarray:
        """The plot coordinates of a world point, projected onto the slice."""
        voxel = np.linalg.solve(self.affine, [*world_mm, 1])[:3] + 0.5
        return self.pixel_mm * [voxel[a] if sign > 0 else self.shape[a] - voxel[a] for a, sign, _ in self._layout]

    def bounds(self, mask: np.ndarray, margin_mm: float = 12.0) -> Box:
        """The box around a mask's shadow through all slices; the whole slice if the mask is empty."""
        points = self.centres()[self.orient(np.asarray(mask.any(self.axis)))]
        if not len(points):
            return self.extent
        low = points.min(0) - margin_mm
        high = points.max(0) + margin_mm
        return low[0], high[0], low[1], high[1]

    def show(self, ax: Axes, image: np.ndarray, box: Box | None = None, **style: Any) -> AxesImage:
        """Draw an oriented image, grey or RGB, on black. `box` zooms; `style` goes to `imshow`."""
        style = {"cmap": "gray", "interpolation": "nearest"} | style
        drawn = ax.imshow(image, origin="lower", extent=self.extent, **style)
        left, right, bottom, top = box or self.extent
        ax.set(xlim=(left, right), ylim=(bottom, top), xticks=[], yticks=[], facecolor="black")
        ax.spines[:].set_visible(False)
        return drawn

    def mark(self, ax: Axes, size: float = 9) -> None:
        """Write the anatomical direction at each edge."""
        places = [(0.015, 0.5, "left", "center"), (0.985, 0.5, "right", "center")]
        places += [(0.5, 0.01, "center", "bottom"), (0.5, 0.985, "center", "top")]
        for letter, (x, y, across, up) in zip(self.letters, places, strict=True):
            ax.text(x, y, letter, ha=across, va=up, transform=ax.transAxes, color="w", size=size, path_effects=OUTLINE)


def scale_bar(ax: Axes, size: float = 8) -> None:
    """A round length of at most a quarter of the width, at the lower right. Call it once the zoom is set."""
    left, right = ax.get_xlim()
    bottom, top = ax.get_ylim()
    decade = 10 ** np.floor(np.log10((right - left) / 4))
    length = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= (right - left) / 4)
    end = right - 0.03 * (right - left)
    height = bottom + 0.03 * (top - bottom)
    ax.plot([end - length, end], [height] * 2, color="w", lw=2, solid_capstyle="butt", scalex=False, scaley=False)
    label = {"ha": "right", "va": "bottom", "color": "w", "size": size, "path_effects": OUTLINE}
    ax.annotate(f"{length:g} mm", (end, height), (0, 2), textcoords="offset points", **label)  # type: ignore[arg-type]


def window(image: np.ndarray, mask: np.ndarray | None = None, percentile: float = 99.5) -> dict[str, Any]:
    """`vmin` and `vmax` for a magnitude image, from its finite values within the mask, if that has any."""
    values = image[mask] if mask is not None and mask.any() else image
    values = values[np.isfinite(values)]
    top = float(np.percentile(values, percentile)) if values.size else 0.0
    return {"vmin": 0.0, "vmax": top if top > 0 else 1.0}


def brighten(colour_fa: np.ndarray) -> np.ndarray:
    return (colour_fa / FULL_COLOUR_FA).clip(0, 1)


class Sheet:
    """Panels are filled row by row. Each gets its orientation marks, and the first a scale bar."""

    def __init__(self, panels: int, columns: int, box: Box, widest_in: float = 4.0) -> None:
        self.columns = min(columns, panels)
        self.rows = -(-panels // columns)
        width_in = min(WIDTH_IN / self.columns, widest_in)
        self.height_in = width_in * float(np.clip((box[3] - box[2]) / (box[1] - box[0]), 0.2, 1.5)) + TITLE_IN
        self.figure = Figure((width_in * self.columns, self.height_in * self.rows), facecolor=FRAME)
        self.box = box
        self.filled = 0

    def add(self, view: View, image: np.ndarray, title: str, box: Box | None = None, **style: Any) -> Axes:
        """Draw an oriented image in the next panel."""
        row, column = divmod(self.filled, self.columns)
        left = (column + 0.015) / self.columns
        bottom = 1 - (row + 0.99) / self.rows
        ax = self.figure.add_axes((left, bottom, 0.97 / self.columns, (0.97 - TITLE_IN / self.height_in) / self.rows))
        view.show(ax, image, box or self.box, **style)
        view.mark(ax)
        ax.set_title(title, color="white", size=10, pad=4, parse_math=False)
        if not self.filled or box:
            scale_bar(ax)
        self.filled += 1
        return ax


def outline(ax: Axes, view: View, mask: np.ndarray) -> None:
    """Draw the edge of a mask (i, j, k) over a panel."""
    inside = np.pad(view.cut(mask), 1)
    if inside.any():
        x, y = ((np.arange(n) - 0.5) * mm for n, mm in zip(inside.shape[::-1], view.pixel_mm, strict=True))
        ax.contour(x, y, inside, [0.5], colors="#ffb000", linewidths=0.7)


def colour_key(ax: Axes, colours: ScalarMappable, labels: tuple[str, str]) -> None:
    """A small colour bar in a panel's lower left corner, labelled at its ends."""
    key = ax.inset_axes((0.03, 0.03, 0.035, 0.2))
    key.imshow(np.linspace(0, 1, 64)[:, None], cmap=colours.get_cmap(), aspect="auto", origin="lower")
    key.set_axis_off()
    for height, label, align in zip((0, 1), labels, ("bottom", "top"), strict=True):
        key.text(1.3, height, label, color="white", size=8, va=align, transform=key.transAxes)
