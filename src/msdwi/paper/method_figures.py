"""Figures 3 to 7 and S1, which compare reconstructions."""

from dataclasses import replace

import numpy as np

from msdwi.paper import panels, scores
from msdwi.paper.contents import LABELS
from msdwi.paper.measures import rms
from msdwi.paper.page import FigurePage, shape_of, tag
from msdwi.paper.panels import Panel, PanelRow, caption, grid, zoom_rows
from msdwi.paper.sharpness import Transfer
from msdwi.paper.shown import TRUTH, ShownSlices
from msdwi.paper.zooms import choose

ZOOM_SHARE = 0.22  # of the brain's length
WINDOW = "Signal is in units of the window, which all methods share."
SCORED = "The number on an error map is over all the slices and directions used."
EXPLAINED = {
    "muse-tv": "MUSE, 2013 has the published steps and zero-fills partial Fourier; ours fills it in.",
    "irls-cs-weighted": "Weighted CS, our default, weights the filled-in rows by their local SNR.",
}


def _explained(methods: list[str]) -> str:
    return " ".join(text for method, text in EXPLAINED.items() if method in methods)


def _slice(shown: ShownSlices, number: int = 0) -> str:
    return f"Slice {shown.slices[number]}"


def _slice_rows(shown: ShownSlices, layer: Panel) -> list[PanelRow]:
    return [PanelRow(_slice(shown, number), layer, number, inset=True) for number in np.argsort(shown.slices).tolist()]


def _error_rows(shown: ShownSlices, *errors: Panel) -> list[PanelRow]:
    return [PanelRow(f"Error, {_slice(shown).lower()}", layer) for layer in errors if shown.truth]


def _scored(shown: ShownSlices) -> str:
    return SCORED if shown.truth else ""


def fig3(shown: ShownSlices, methods: list[str]) -> FigurePage:
    """A column for each shot, so the methods run down the page. The first two are the two solvers of one cost."""
    grey = panels.image(shown, methods)
    colour = panels.colour_fa(shown)
    error = panels.image_error(shown, grey)
    view = shown.views[0]
    box = panels.brain_box(shown)
    mask = shown.mask[:, :, 0]
    shots = {each: images[..., : panels.SHOWN_SHOTS] for each in methods if (images := shown[each].shots) is not None}
    count = shots[methods[0]].shape[-1]
    last = 2 * len(shots)
    text = f"{_slice(shown)}, first weighted volume: each shot's magnitude and phase, and their combination."
    text += " Under each combined image and colour FA is its error." * bool(shown.truth)
    text += " SVS and IRLS at p = 1 minimise one cost, and the last row is their difference. Plain IRLS has p = 0."
    headings = [*(f"Shot {shot + 1}" for shot in range(count)), "Combined", "Colour FA"]
    words = caption(shown, [], text, WINDOW, _scored(shown))
    plate = FigurePage("Figure 3. SVS against IRLS", headings, [shape_of(box)] * (last + 1), words, shown.simulated)
    for row, method in zip(range(0, last, 2), shots, strict=True):
        for shot, image in enumerate(np.moveaxis(shots[method], -1, 0)):
            ax = plate.panel(row, shot, view, abs(image), box, **grey.style)
            phase = np.where(mask, np.angle(image) / np.pi, np.nan)
            wheel = plate.panel(row + 1, shot, view, phase, box, **panels.PHASE)
        plate.panel(row, count, view, grey.of(method)[:, :, 0], box, **grey.style)
        plate.panel(row, count + 1, view, colour.of(method)[:, :, 0], box)
        plate.label(row, LABELS[method])
        plate.label(row + 1, "Phase")
        if shown.truth:
            for column, layer in enumerate((error, panels.angular_error(shown)), count):
                panel = plate.panel(row + 1, column, view, layer.of(method)[:, :, 0], box, **layer.style)
                tag(panel, f"error {layer.score(method) if layer.score else ''}")
    plate.colour_bar(0, ax, grey.name, scale=grey.scale)
    plate.colour_bar(1, wheel, "Phase / π", None if shown.truth else count)
    plate.colour_key(2)
    if shown.truth:
        plate.colour_bar(3, panel, layer.name)
        tag(plate.panel(last, count, view, grey.of(TRUTH)[:, :, 0], box, **grey.style), "truth")
        tag(plate.panel(last, count + 1, view, colour.of(TRUTH)[:, :, 0], box), "truth")
    for shot, difference in enumerate(np.moveaxis(abs(abs(shots[methods[0]]) - abs(shots[methods[1]])), -1, 0)):
        ax = plate.panel(last, shot, view, np.where(mask, difference, np.nan), box, **error.style)
        tag(ax, f"{rms(difference[mask]) / rms(shots[methods[0]][mask, shot]):.1%}")
    plate.label(last, "Difference, p = 1")
    plate.colour_bar(
        last, ax, "Difference, error" if shown.truth else "Difference", None if shown.truth else count, grey.scale
    )
    return plate


def fig4(shown: ShownSlices, methods: list[str]) -> FigurePage:
    grey, zooms = panels.image(shown, methods), choose(shown, ["detail"], ZOOM_SHARE, len(shown.slices))[:1]
    rows = _slice_rows(shown, grey) + _error_rows(shown, panels.image_error(shown, grey))
    words = caption(shown, zooms, "The first weighted volume.", _explained(methods), WINDOW, _scored(shown))
    return grid("Figure 4. Weighted images", words, shown, methods, rows, zooms)


def fig5(shown: ShownSlices, methods: list[str]) -> FigurePage:
    zooms = choose(shown, ["detail"], ZOOM_SHARE, len(shown.slices))[:1]
    rows = _slice_rows(shown, panels.fa(shown)) + _error_rows(shown, panels.fa_error(shown))
    words = caption(shown, zooms, _explained(methods), _scored(shown))
    return grid("Figure 5. Fractional anisotropy", words, shown, methods, rows, zooms)


def fig6(shown: ShownSlices, methods: list[str]) -> FigurePage:
    colour, zooms = panels.colour_fa(shown), choose(shown, ["detail", "detail"], ZOOM_SHARE)
    rows = [PanelRow(_slice(shown), colour, boxes=True), *zoom_rows(colour, zooms)]
    rows += _error_rows(shown, panels.angular_error(shown))
    words = caption(shown, zooms, _explained(methods), _scored(shown))
    return grid("Figure 6. Colour FA", words, shown, methods, rows, zooms)


def _draw_transfer(plate: FigurePage, row: int, shown: ShownSlices, methods: list[str]) -> None:
    """Each method's gain and noise against the phase-encode frequency, in two graphs across the page."""
    half = len(methods) / 2
    frequency = "Phase-encode frequency / Nyquist"
    gain_plot = plate.plot(row, 0, half, frequency, "Gain")
    noise_plot = plate.plot(row, half, half, frequency, "Noise in each band, %")
    for method in methods[:-1]:
        transfer = Transfer(scores.image_moments(shown, method))
        middles = (np.arange(len(transfer.gains)) + 0.5) / len(transfer.gains)
        gain_plot.plot(
            middles, transfer.gains, linewidth=1, label=f"{LABELS[method]}: blur {transfer.width:.2f} voxels"
        )
        noise_plot.plot(middles, 100 * transfer.noise_by_band, linewidth=1, label=f"in all {transfer.noise:.1%}")
    for plot in (gain_plot, noise_plot):
        plot.set(xlim=(0, 1), ylim=(0, None))
        plot.legend(fontsize=6, frameon=False, loc="lower left")


def fig7(shown: ShownSlices, methods: list[str]) -> FigurePage:
    grey, zooms = panels.image(shown, methods), choose(shown, ["detail"], ZOOM_SHARE)[:1]
    rows = [
        PanelRow("First weighted volume", grey, inset=True),
        PanelRow("Mean of the directions", panels.mean_image(shown, methods), inset=True),
        PanelRow("Colour FA", panels.colour_fa(shown), inset=True),
        *_error_rows(shown, panels.image_error(shown, grey)),
    ]
    words = caption(shown, zooms, f"{_slice(shown)}.", _explained(methods), WINDOW, _scored(shown))
    plate = grid("Figure 7. IRLS without and with CS", words, shown, methods, rows, zooms, 0.9 * bool(shown.truth))
    if shown.truth:
        _draw_transfer(plate, len(rows), shown, methods)
    return plate


def fig_s1(shown: ShownSlices, methods: list[str]) -> FigurePage:
    title, count, full = "Figure S1. FA from half the directions", int(shown.weighted.sum()), panels.fa(shown)
    zooms = choose(shown, ["detail"], ZOOM_SHARE)[:1]
    rows = [PanelRow(f"{count} directions", full, boxes=True), *zoom_rows(full, zooms)]
    halves = {method: maps.fa for method in methods if (maps := shown[method].half)}
    if not halves:
        words = caption(shown, zooms, "The first half of this scan's directions does not determine a tensor.")
        return grid(title, words, shown, methods, rows, zooms)
    half = replace(full, of=halves.__getitem__)
    change = panels.fa_difference("FA change", shown, lambda m: halves[m] - full.of(m), scores.fa_change)
    rows += [
        PanelRow(f"First {(count + 1) // 2}", half, boxes=True),
        *zoom_rows(half, zooms),
        PanelRow("Half − all", change),
    ]
    if shown.truth:
        error = panels.fa_difference("FA error", shown, lambda m: halves[m] - full.of(TRUTH), scores.half_fa_error)
        rows.append(PanelRow("Half − truth", error))
    text = f"{_slice(shown)}. Numbers are root mean squares over all the slices used."
    words = caption(shown, zooms, text, _explained(methods))
    return grid(title, words, shown, methods, rows, zooms)
