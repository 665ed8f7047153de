"""A printed page's figure: a grid of panels with headings, colour bars and a caption. Lengths are in inches."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke

from msdwi.files import atomic
from msdwi.report.views import OUTLINE, Box, View, scale_bar

PAGE_IN, TALLEST_IN = 7.2, 8.0  # a journal's two columns, and the most that the panels take of its height
LEFT_IN, RIGHT_IN, TOP_IN, GAP_IN = 0.2, 0.5, 0.48, 0.025
PLOT_LEFT_IN = 0.42  # room for a graph's labels
PLOT_BELOW_IN = 0.26
WIDEST_IN = 2.0  # of a panel
CAPTION_PT, CHARACTERS_AN_INCH, LINE_IN = 6.5, 20.5, 0.115
DPI = 300
BOX_COLOURS = ("#ffd23f", "#4dd9ff", "#ff8ad8")
LETTERS = "ABC"


def shape_of(box: Box) -> float:
    """Height over width."""
    return (box[3] - box[2]) / (box[1] - box[0])


class FigurePage:
    """`shapes` has each row's height over a panel's width. Cells that get no panel stay blank."""

    def __init__(self, title: str, headings: list[str], shapes: list[float], caption: str, simulated: bool) -> None:
        self.panel_in = min((PAGE_IN - LEFT_IN - RIGHT_IN) / len(headings) - GAP_IN, WIDEST_IN)
        self.panel_in = min(self.panel_in, TALLEST_IN / sum(shapes))
        self.right_in = LEFT_IN + len(headings) * (self.panel_in + GAP_IN)
        self.heights_in = self.panel_in * np.array(shapes)
        width_in = max(self.right_in + RIGHT_IN, 0.7 * PAGE_IN)
        lines = textwrap.wrap(caption, int((width_in - LEFT_IN) * CHARACTERS_AN_INCH))
        self.tops_in = np.cumsum(self.heights_in[::-1] + GAP_IN)[::-1] + LINE_IN * (len(lines) + 1)
        height_in = self.tops_in[0] + TOP_IN
        self._whole: Box | None = None  # the first panel's box
        self.figure = Figure((width_in, height_in), facecolor="white")
        self._text(LEFT_IN, height_in - 0.16, title, size=9, weight="bold", va="center")
        if simulated:
            mark = {"size": 7, "weight": "bold", "color": "#b00020", "ha": "right", "va": "center"}
            self._text(width_in - 0.08, height_in - 0.16, "SIMULATED", **mark)
        for column, heading in enumerate(headings):
            self._text(self._left_in(column + 0.5), self.tops_in[0] + 0.05, heading, size=8, ha="center")
        self._text(LEFT_IN, LINE_IN * (len(lines) + 0.5), "\n".join(lines), size=CAPTION_PT, va="top")

    def _left_in(self, column: float) -> float:
        return LEFT_IN + column * (self.panel_in + GAP_IN)

    def _text(self, x_in: float, y_in: float, text: str, **style: Any) -> None:
        self.figure.text(x_in, y_in, text, transform=self.figure.dpi_scale_trans, parse_math=False, **style)

    def _axes(self, *place_in: float) -> Axes:
        left, bottom, width, height = np.divide(place_in, np.tile(self.figure.get_size_inches(), 2))
        return self.figure.add_axes((left, bottom, width, height))

    def panel(self, row: int, column: int, view: View, plane: np.ndarray, box: Box, **style: Any) -> Axes:
        """Draw a slice (i, j, ...). The first column gets a scale bar and, unless zoomed in, orientation marks."""
        height_in = self.heights_in[row]
        ax = self._axes(self._left_in(column), self.tops_in[row] - height_in, self.panel_in, height_in)
        view.show(ax, view.orient(plane), box, **style)
        self._whole = self._whole or box
        if column == 0:
            scale_bar(ax, size=5.5)
            ax.lines[-1].set_path_effects([withStroke(linewidth=3.2, foreground="black", capstyle="projecting")])
            if box == self._whole:
                view.mark(ax, size=6)
        return ax

    def matrix(self, row: int, column: int, values: np.ndarray, **style: Any) -> Axes:
        """Fill a cell with an array that is not a slice, with its first row at the bottom."""
        height_in = self.heights_in[row]
        ax = self._axes(self._left_in(column), self.tops_in[row] - height_in, self.panel_in, height_in)
        style = {"cmap": "gray"} | style
        ax.imshow(values, origin="lower", aspect="auto", interpolation="nearest", **style)
        ax.set_axis_off()
        return ax

    def plot(self, row: int, column: float, columns: float, x_label: str, y_label: str) -> Axes:
        """Axes for a graph that is `columns` cells wide, with its labels."""
        height_in = self.heights_in[row]
        left_in = self._left_in(column) + PLOT_LEFT_IN
        bottom_in = self.tops_in[row] - height_in + PLOT_BELOW_IN
        width_in = self._left_in(column + columns) - left_in - 2 * GAP_IN
        ax = self._axes(left_in, bottom_in, width_in, height_in - PLOT_BELOW_IN - 3 * GAP_IN)
        ax.set_xlabel(x_label, size=6.5, labelpad=1)
        ax.set_ylabel(y_label, size=6.5, labelpad=1)
        ax.tick_params(which="both", labelsize=6, length=1.5, width=0.4, pad=1)
        ax.spines[:].set_linewidth(0.4)
        ax.spines[["top", "right"]].set_visible(False)
        return ax

    def label(self, row: int, text: str) -> None:
        middle_in = self.tops_in[row] - self.heights_in[row] / 2
        self._text(LEFT_IN - 0.09, middle_in, text, size=7.5, rotation=90, ha="center", va="center")

    def colour_bar(self, row: int, ax: Axes, label: str, column: int | None = None, scale: float = 1) -> None:
        """The key to a panel's image, at the end of its row or in the blank cell `column`. Ticks are times `scale`."""
        left_in, height_in = self.right_in if column is None else self._left_in(column), self.heights_in[row]
        bar = self._axes(left_in + 0.02, self.tops_in[row] - 0.9 * height_in, 0.06, 0.8 * height_in)
        limits = ax.images[0].get_clim()
        key = self.figure.colorbar(ax.images[0], bar)
        key.set_ticks(limits, labels=[f"{limit * scale:.3g}".replace("-", "−") for limit in limits])
        bar.tick_params(labelsize=6, length=1.5, width=0.4, pad=1)
        bar.spines[:].set_linewidth(0.4)
        bar.text(1.8, 0.5, label, size=6.5, rotation=90, va="center", transform=bar.transAxes)

    def colour_key(self, row: int) -> None:
        """What red, green and blue mean, at the end of a row."""
        middle_in = self.tops_in[row] - self.heights_in[row] / 2
        for step, (text, colour) in enumerate((("R–L", "#d00000"), ("A–P", "#008a00"), ("S–I", "#1030e0"))):
            self._text(self.right_in + 0.04, middle_in + 0.13 * (1 - step), text, size=7, color=colour, va="center")

    def save(self, stem: Path) -> None:
        """As PNG and PDF, with no date in either, so that a repeat gives the same bytes."""
        for suffix, metadata in ((".png", {}), (".pdf", {"CreationDate": None})):
            with atomic(stem.with_suffix(suffix)) as scratch, rc_context({"pdf.fonttype": 42}):
                self.figure.savefig(scratch, dpi=DPI, metadata=metadata)


def tag(ax: Axes, text: str) -> None:
    """A few words in a panel's upper left corner."""
    ax.text(0.025, 0.98, text, color="w", size=6, va="top", transform=ax.transAxes, path_effects=OUTLINE)


def frame(ax: Axes, number: int) -> None:
    """Border a zoomed panel in the colour of its box."""
    ax.spines[:].set(visible=True, color=BOX_COLOURS[number], linewidth=0.8)


def outline(ax: Axes, boxes: list[Box], lettered: bool = True) -> None:
    """Show where the zooms lie."""
    for (left, right, bottom, top), colour, letter in zip(boxes, BOX_COLOURS, LETTERS, strict=False):
        ax.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, color=colour, linewidth=0.6))
        if lettered:
            ax.text(left, top, letter, color=colour, size=6.5, va="bottom", path_effects=OUTLINE, clip_on=True)


def corner(ax: Axes, share: float) -> Axes:
    """Axes in the upper right corner, `share` of the panel's width wide and high."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    height = min(share * (right - left) / (top - bottom), 0.98)
    inner = ax.inset_axes((0.99 - share, 0.99 - height, share, height))
    inner.set_anchor("NE")
    return inner


def make_room(ax: Axes, room: float) -> None:
    """Move the orientation marks back to the brain, in a panel that is wider by `room` for an inset."""
    for mark in ax.texts:
        x, y = mark.get_position()
        if x == 0.5:
            mark.set_x(0.5 / (1 + room))
        elif y == 0.5:
            mark.set_position((x / (1 + 0.7 * room), 0.35))


def inset(ax: Axes, view: View, plane: np.ndarray, box: Box, **style: Any) -> None:
    """Outline a box, and enlarge it in the panel's corner."""
    outline(ax, [box], lettered=False)
    inner = corner(ax, 0.37)
    view.show(inner, view.orient(plane), box, **style)
    frame(inner, 0)
