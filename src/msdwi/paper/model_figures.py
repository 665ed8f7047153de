"""Figures 1 and 2, which are schematics in the paper. Here they are drawn from one reconstructed image."""

import numpy as np

from msdwi.numerics.fourier import centre, to_image, to_kspace
from msdwi.paper import panels
from msdwi.paper.page import FigurePage, shape_of, tag
from msdwi.paper.panels import caption
from msdwi.paper.shown import ShownSlices
from msdwi.recon.baselines.lifted import Lifting, spectrum
from msdwi.report.views import window
from msdwi.settings.config import ReconstructSettings

SIZE = ReconstructSettings.filter_size
DECADES = {"vmin": -3.5, "vmax": 0}


def _shots(shown: ShownSlices, methods: list[str]) -> np.ndarray:
    """Complex (shot, j, i)."""
    shots = shown[methods[0]].shots
    assert shots is not None
    return shots.T


def _lifted(shots: np.ndarray) -> np.ndarray:
    return Lifting(SIZE, False, np.ones(shots.shape[1:], bool)).forward(shots)


def _decades(values: np.ndarray, peak: float) -> np.ndarray:
    return np.log10(abs(values) / peak + 1e-9)


def _sampling(shown: ShownSlices) -> np.ndarray:
    """bool (shot, ky) on the image's grid, which has fewer rows than were encoded if the phase was oversampled."""
    sampling = shown.scan.sampling
    rows = shown.scan.shape[1]
    nearest = np.rint((np.arange(rows) - rows // 2) * sampling.shape[1] / rows).astype(int) + sampling.shape[1] // 2
    return sampling[sampling.any(1)][:, nearest.clip(0, sampling.shape[1] - 1)]


def filter_responses(taps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The images (shot, y, x) by which a row `taps` (shot × r²) on `Lifting`'s matrix multiplies the shots."""
    kernels = np.zeros((len(taps) // SIZE**2, *shape), np.complex64)
    kernels[:, centre(shape[0], SIZE), centre(shape[1], SIZE)] = taps.reshape(-1, SIZE, SIZE)
    return to_kspace(kernels) * np.sqrt(kernels[0].size)


def fig1(shown: ShownSlices, methods: list[str]) -> FigurePage:
    """A column for each shot, and below them the lifted matrix."""
    shots = _shots(shown, methods)
    kspace = to_kspace(shots)
    sampled = kspace * _sampling(shown)[: len(shots), :, None]
    aliased = to_image(sampled)
    view = shown.views[0]
    box = panels.brain_box(shown)
    mask = shown.mask[:, :, 0]
    peak = abs(kspace).max()
    grey = window(abs(shots)[:, mask.T], percentile=99.8)
    count = min(len(shots), panels.SHOWN_SHOTS)
    words = caption(
        shown,
        [],
        f"Slice {shown.slices[0]}, first weighted volume, by IRLS. The top two rows keep, of its result, only the",
        f"lines that each shot acquired. Each row of the lifted matrix H holds one {SIZE} × {SIZE} patch of every",
        "shot's k-space; those around the centre are shown. Filling in the other lines lowers its rank.",
    )
    columns = panels.SHOWN_SHOTS
    headings = [f"Shot {shot + 1}" * (shot < count) for shot in range(columns)]
    shapes = [0.8, *[shape_of(box)] * 3, 1.3]
    plate = FigurePage("Figure 1. The shots and their lifted matrix", headings, shapes, words, shown.simulated)
    for shot in range(count):
        phase = np.where(mask, np.angle(shots[shot].T) / np.pi, np.nan)
        drawn = [
            plate.matrix(0, shot, _decades(sampled[shot], peak), **DECADES),
            plate.panel(1, shot, view, len(shots) ** 0.5 * abs(aliased[shot].T), box, **grey),
            plate.panel(2, shot, view, abs(shots[shot].T), box, **grey),
            plate.panel(3, shot, view, phase, box, **panels.PHASE),
        ]
    labels = ("Its lines (ky up)", "Their image", "Recovered", "Its phase")
    keys = (("log₁₀ signal", 1), ("Signal", 1 / grey["vmax"]), ("Signal", 1 / grey["vmax"]), ("Phase / π", 1))
    for row, (ax, label, (key, scale)) in enumerate(zip(drawn, labels, keys, strict=True)):
        plate.label(row, label)
        plate.colour_bar(row, ax, key, scale=scale)

    plot = plate.plot(4, 2, 2, "Index", "Singular value / largest")
    for column, (name, images) in enumerate({"zero-filled": aliased, "recovered": shots}.items()):
        middle = to_image(to_kspace(images)[:, centre(shots.shape[1], 2 * SIZE), centre(shots.shape[2], 3 * SIZE)])
        tag(plate.matrix(4, column, _decades(_lifted(middle).T, peak), **DECADES), f"H, {name}")
        values = np.sqrt(spectrum(_lifted(images))[0][::-1])
        plot.semilogy(np.arange(len(values)) + 1, values / values[0], label=name, linewidth=1)
    plot.set_ylim(bottom=max(plot.get_ylim()[0], 1e-4))
    plot.legend(fontsize=6, frameon=False)
    plate.label(4, "Lifted matrix")
    return plate


def fig2(shown: ShownSlices, methods: list[str]) -> FigurePage:
    """A column for each shot, and one for their sum."""
    shots = _shots(shown, methods)
    vectors = spectrum(_lifted(shots))[1].conj().T
    examples = {"Annihilating": vectors[len(vectors) // 4], "Signal": vectors[-1]}
    view = shown.views[0]
    box = panels.brain_box(shown)
    count = min(len(shots), panels.SHOWN_SHOTS)
    words = caption(
        shown,
        [],
        f"Each singular vector of Figure 1's H is a {SIZE} × {SIZE} k-space filter for every shot, which",
        "multiplies its image by a smooth response. Above, that of the lower quartile of the singular values: the",
        "filtered shots cancel. Below, that of the largest: they add. IRLS penalises the sum, most for the first kind.",
        "Numbers are the sum's norm over that of the filtered shots.",
    )
    headings = [*(f"Shot {shot + 1}" for shot in range(count)), "Sum of all shots"]
    shapes = [1, shape_of(box), shape_of(box)] * 2
    plate = FigurePage("Figure 2. Annihilating filters", headings, shapes, words, shown.simulated)
    for row, (name, taps) in zip((0, 3), examples.items(), strict=True):
        responses = filter_responses(taps, shots.shape[1:])
        filtered = responses * shots
        total = filtered.sum(0)
        grey = window(abs(np.r_[filtered, total[None]]).max(0), shown.mask[:, :, 0].T)
        tap_sizes = abs(taps).reshape(-1, SIZE, SIZE)
        response_style = {"cmap": "viridis", "vmin": 0, "vmax": abs(responses).max()}
        for shot in range(count):
            kernel = plate.matrix(row, shot, tap_sizes[shot], cmap="viridis", vmin=0, vmax=tap_sizes.max())
            response = plate.panel(row + 1, shot, view, abs(responses[shot].T), box, **response_style)
            plate.panel(row + 2, shot, view, abs(filtered[shot].T), box, **grey)
        ax = plate.panel(row + 2, count, view, abs(total.T), box, **grey)
        tag(ax, f"{np.linalg.norm(total) / np.linalg.norm(filtered):.2f}")
        for offset, label in enumerate((f"{name} filter", "Its response", "Filtered shot")):
            plate.label(row + offset, label)
        plate.colour_bar(row, kernel, "Magnitude", count, 1 / tap_sizes.max())
        plate.colour_bar(row + 1, response, "Magnitude", count, 1 / abs(responses).max())
        plate.colour_bar(row + 2, ax, "Signal", scale=1 / grey["vmax"])
    return plate
