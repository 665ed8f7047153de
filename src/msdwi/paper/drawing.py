"""The stage that draws a figure."""

from collections.abc import Callable
from pathlib import Path

from matplotlib import style

from msdwi.errors import InputError
from msdwi.paper.contents import FIGURES, Role
from msdwi.paper.fibre_figures import fig8, fig9
from msdwi.paper.method_figures import fig3, fig4, fig5, fig6, fig7, fig_s1
from msdwi.paper.model_figures import fig1, fig2
from msdwi.paper.page import FigurePage
from msdwi.paper.panels import column_titles
from msdwi.paper.shown import ShownSlices
from msdwi.settings.config import FitSettings

PLATES: dict[str, Callable[[ShownSlices, list[str]], FigurePage]] = dict(
    zip(FIGURES, (fig1, fig2, fig3, fig4, fig5, fig6, fig7, fig8, fig9, fig_s1), strict=True)
)


def draw(figure: str, shown: ShownSlices) -> FigurePage:
    if figure not in PLATES:
        raise InputError("--figure", f"is {figure}, but must be one of {', '.join(PLATES)}")
    return PLATES[figure](shown, column_titles(shown, FIGURES[figure][1]))


def draw_stage(figure: str, role: Role, fit: FitSettings) -> None:
    """Write figures/FIGURE.png and .pdf."""
    with style.context("default"):  # whatever the user's matplotlibrc says
        draw(figure, ShownSlices(role, fit)).save(Path("figures") / figure)
