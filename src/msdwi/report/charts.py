"""The report's charts over volumes and slices, and its pictures of what may be wrong with the reconstruction."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from msdwi.data.calibration import GHOST_LIMIT
from msdwi.data.results import Preview
from msdwi.preprocess.judge import MAX_RESIDUAL
from msdwi.preprocess.review import MAX_IMPOSSIBLE
from msdwi.recon.health import HIGH_RESIDUAL, mismatch_limit
from msdwi.report.results import Results
from msdwi.report.views import WIDTH_IN, Sheet, window

COLOURS = ("#d55e00", "#009e73", "#0072b2")
RESIDUAL_SCALE = (0.5, 2.0)  # fixed, so that a good scan looks even and reports can be compared
WORST = 6
LEAKAGE_WINDOW = 0.05  # of the source's


def _count_axes(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlabel("Volume")


def residuals(table: pd.DataFrame) -> Figure:
    """The data residual and the mismatch of the shots, by slice and volume."""
    panels = [
        (table["residual"], "Residual / noise", RESIDUAL_SCALE),
        (table["shot_mismatch"] / mismatch_limit(table["snr"].to_numpy()), "Shot mismatch / limit", (0, 1)),
    ]
    figure = Figure((WIDTH_IN, float(np.clip(1.5 + 0.1 * table["slice"].max(), 2, 4.5))), layout="constrained")
    stopped = table[~table["converged"].astype(bool)]
    for ax, (values, label, (low, high)) in zip(figure.subplots(1, 2), panels, strict=True):
        grid = table.assign(value=values).pivot(index="slice", columns="volume", values="value")
        grid = grid.reindex(columns=range(table["volume"].max() + 1))  # a run from NIfTI has no rows
        image = ax.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", vmin=low, vmax=high)
        figure.colorbar(image, label=label, extend="both" if low else "max", pad=0.01)
        if len(stopped):
            ax.plot(stopped["volume"], stopped["slice"], "x", color="red", ms=4, scalex=False, scaley=False)
        _count_axes(ax)
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        ax.set_ylabel("Slice")
    return figure


def poses(table: pd.DataFrame | None) -> Figure | None:
    """Of the shots that were registered, in every slice."""
    if table is None or table.empty:
        return None
    figure = Figure((WIDTH_IN, 2.4), layout="constrained")
    labels = {"trans_i_mm": "Along the readout (mm)", "trans_j_mm": "Along phase (mm)", "rot_k_deg": "Turn (°)"}
    places = table["volume"] + 0.8 * table["shot"] / (table["shot"].max() + 1)
    for ax, (column, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        ax.plot(places, table[column], ".", ms=3)
        ax.set_ylabel(label)
        _count_axes(ax)
    return figure


def slice_fit(results: Results) -> Figure:
    """Each slice's residual from its prediction, with the faults marked, and its share of impossible tensors."""
    table = results.slices
    grid = table.pivot(index="slice", columns="volume", values="residual")
    figure = Figure((WIDTH_IN, float(np.clip(1.8 + 0.06 * len(grid), 2.2, 4.5))), layout="constrained")
    ax, side = figure.subplots(1, 2, width_ratios=(6, 1), sharey=True)
    ax.set_facecolor("0.85")
    image = ax.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", vmin=0, vmax=MAX_RESIDUAL)
    figure.colorbar(image, ax=ax, label="Residual / noise", extend="max", pad=0.01)
    for fault, marker in {"lost_signal": "v", "moved": "o", "unexplained": "X"}.items():
        rows = table[table["fault"] == fault]
        if len(rows):
            style = {"color": "red", "mec": "white", "mew": 0.4, "ms": 5, "label": fault.replace("_", " ")}
            ax.plot(rows["volume"], rows["slice"], marker, scalex=False, scaley=False, **style)  # type: ignore[arg-type]
            ax.legend(ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0, fontsize=9)
    _count_axes(ax)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set_ylabel("Slice")
    impossible = 100 * np.array(results.quality["ImpossibleTensors"], float)
    side.barh(range(len(impossible)), impossible, color="0.3")
    side.axvline(100 * MAX_IMPOSSIBLE, color="red", lw=0.8)
    side.set(xlabel="Impossible tensors (%)", xlim=(0, np.nanmax([*impossible, 150 * MAX_IMPOSSIBLE])))
    side.set_ylim(-0.5, len(grid) - 0.5)
    return figure


def motion(table: pd.DataFrame) -> Figure:
    """No axis is shorter than its least range, so that a still head gives flat lines."""
    eddy = {"scale": "eddy_scale", "shear, read": "eddy_shear_read", "shear, slice": "eddy_shear_slice"}
    panels = [
        ("Translation (mm)", {axis: table[f"trans_{axis}"] for axis in "xyz"}, (-1, 1)),
        ("Rotation (°)", {axis: np.degrees(table[f"rot_{axis}"]) for axis in "xyz"}, (-1, 1)),
        ("Eddy currents (%)", {label: 100 * table[column] for label, column in eddy.items()}, (-1, 1)),
        ("Framewise displacement (mm)", {"": table["framewise_displacement"]}, (0, 2)),
    ]
    figure = Figure((WIDTH_IN, 4.6), layout="constrained")
    for ax, (title, curves, (low, high)) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        for (label, values), colour in zip(curves.items(), COLOURS if len(curves) > 1 else ["0.2"], strict=True):
            ax.plot(values, ".-", color=colour, label=label, lw=1, ms=3)
        ax.set_ylim(min(low, ax.get_ylim()[0]) if low else 0, max(high, ax.get_ylim()[1]))
        ax.set_title(title, loc="left", size=11)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", color="0.9")
        _count_axes(ax)
        if len(curves) > 1:
            ax.legend(ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0, fontsize=9)
    return figure


def worst_images(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the residuals' table that come nearest to a limit, or go furthest beyond one.

    `share` is of that limit, and `measure` names it. Wrong maps corrupt a whole slice, which then counts once.
    """
    shares = pd.DataFrame(
        {
            "shot mismatch": table["shot_mismatch"] / mismatch_limit(table["snr"].to_numpy()),
            "map ghost": table["map_ghost"].mask(table.duplicated(["slice", "map_ghost"]), 0) / GHOST_LIMIT,
            "residual": (table["residual"] - 1) / (HIGH_RESIDUAL - 1),
        }
    )
    return table.assign(share=shares.max(axis=1), measure=shares.idxmax(axis=1)).nlargest(WORST, "share")


def worst_sheet(results: Results, table: pd.DataFrame) -> Figure:
    worst = worst_images(table)
    sheet = Sheet(len(worst), WORST, results.main_view.extent, widest_in=2.4)
    images = results.reconstructed_images(worst["slice"].tolist(), worst["volume"].tolist())
    for row, (view, image) in zip(worst.itertuples(), images, strict=True):
        title = f"Slice {row.slice}, vol. {row.volume}: {max(row.share, 0):.0%}"
        ax = sheet.add(view, view.orient(image), title, **window(image))
        ax.text(0.02, 0.985, row.measure.replace(" ", "\n"), color="w", size=7, va="top", transform=ax.transAxes)
    return sheet.figure


def leaked_share(preview: Preview) -> float:
    """The most that any slice of the preview's group puts into another, over what it keeps."""
    norms = np.linalg.norm(preview.leakage, axis=(2, 3))
    return float((np.where(np.eye(len(norms)), 0, norms) / norms.diagonal().clip(1e-30)[:, None]).max())


def leakage_sheet(results: Results, preview: Preview) -> Figure:
    """A row for each source slice."""
    bands = len(preview.leakage)
    spacing = results.mask.shape[2] // bands
    slices = preview.index[0] % spacing + spacing * np.arange(bands)
    sheet = Sheet(bands**2, bands, results.main_view.extent, widest_in=2.4)
    for source, band in np.ndindex(bands, bands):
        view = results.view(slices[band])
        top = window(preview.leakage[source, source])["vmax"] * (1 if band == source else LEAKAGE_WINDOW)
        title = f"Slice {slices[source]}" + f" into {slices[band]}" * (band != source)
        sheet.add(view, view.orient(abs(preview.leakage[source, band]).T), title, vmin=0, vmax=top)
    return sheet.figure
