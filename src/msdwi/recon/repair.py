"""Second solves, for images that the first shows to need one.

A spike is a discharge that puts a burst into every coil during one readout, and stripes across the image. It stands
out in the first solve's residual.
"""

from dataclasses import replace

import numpy as np

from msdwi.data.acquisition import Pattern, ky_of, odd_of, shot_of
from msdwi.data.results import SPIKE
from msdwi.recon.dispatch import Solver

SUSPECT = 1.03  # a shot is searched if its residual's energy is this many times that of the slice's better shots
OUTLIER = 12.0  # times the residual's power at the same kx in the neighbouring echoes, or the noise's if that is more
LEAST_SHARE = 0.1  # of the sample's own power; errors of the model, which follow the signal, are smaller
STANDS_OUT = 2.0  # the sample's power over its neighbours': a measured phantom's residual has peaks where it has none
LEAST_HEIGHT = 8.0  # times the noise; a lower spike adds under 1% to an image's error
SPIKE_ROUNDS = 4  # a large spike hides smaller ones
ECHO_SHARE = 0.2  # of an image's highest spike; lower peaks may be its own errors, and wait for the next round


def _suspects(residual_power: np.ndarray) -> np.ndarray:
    """Which shots to search, given the mean squared residual (image, shot) of each. The worst always is."""
    return np.asarray(residual_power >= min(SUSPECT * np.quantile(residual_power, 0.25), residual_power.max()))


def _power(echoes: np.ndarray) -> np.ndarray:
    return np.asarray(np.mean(abs(echoes) ** 2, axis=1))


def _neighbours(power: np.ndarray) -> np.ndarray:
    """For each sample (echo, kx), the lower of the echoes before and after it, at its highest within two columns."""
    padded = np.pad(power, [(1, 1), (2, 2)], "reflect")
    near = np.lib.stride_tricks.sliding_window_view(np.minimum(padded[:-2], padded[2:]), 5, axis=1)
    return np.asarray(near.max(-1))


def _spike_heights(measured: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The height of each echo's spike, or zero. One shot's echoes are (echo, coil, kx), in units of the noise."""
    if len(measured) < 2:
        return np.zeros(len(measured))
    power = _power(measured - model)
    floor = max(float(np.median(power)), 1) * (1 + 2 / measured.shape[1])  # the mean of few coils scatters more
    peaks = (power > OUTLIER * np.maximum(_neighbours(power), floor)) & (power > LEAST_HEIGHT**2)
    own = _power(measured)
    peaks &= (power > LEAST_SHARE * own) & (own > STANDS_OUT * _neighbours(own))
    return np.asarray(np.sqrt(power.max(1, where=peaks, initial=0)))


def repair_spikes(solver: Solver) -> list[tuple]:
    """Solve again without the echoes that have spikes, whose place the other echoes and coils fill.

    Returns the fields of a `FAULT` for each shot that had one.
    """
    encoding = solver.encoding
    shot_of_line = shot_of(encoding.patterns)
    found = np.zeros(solver.sound.shape)
    images = np.arange(len(found))
    for _ in range(SPIKE_ROUNDS):
        heights = np.zeros_like(found)
        for image, shot in np.argwhere(_suspects(solver.misfit / encoding.samples)):
            if image in images:
                own = shot_of_line == shot
                model = encoding.forward(shot, solver.shots[image, shot])
                measured = solver.lines.cropped(own).image(image) / np.float32(solver.unit)
                measured = np.where(solver.sound[image, own, None, None], measured, model)
                heights[image, own] = _spike_heights(measured, model)
        corrupted = heights > ECHO_SHARE * heights.max(1, keepdims=True)
        found[corrupted] = heights[corrupted]
        solver.sound &= ~corrupted
        images = np.flatnonzero(corrupted.any(1))
        solver.solve(images)
    by_shot = np.maximum.reduceat(found, np.flatnonzero(np.diff(shot_of_line, prepend=-1)), axis=1)
    places = map(tuple, np.argwhere(by_shot))
    return [(*place, band, SPIKE, by_shot[place]) for place in places for band in range(encoding.bands)]


def merge_shots_that_agree(solver: Solver) -> None:
    """With too few coils to unfold a shot, shots that fit the data as one image are better taken as one."""
    patterns = solver.encoding.patterns
    one_shot = Pattern(tuple(ky_of(patterns).tolist()), tuple(odd_of(patterns).tolist()))
    lines = solver.lines
    merged = Solver(replace(solver.encoding, patterns=(one_shot,)), lines, solver.unit, solver.settings, None)
    merged.solve(np.arange(len(lines)))
    agree = merged.misfit[:, 0] < 1.5 * solver.encoding.samples.sum()
    solver.shots[agree] = merged.shots[agree]
    solver.shrinkage[agree] = merged.shrinkage[agree]
    solver.explained[agree] = merged.explained[agree] / len(patterns)
    solver.misfit[agree] = merged.misfit[agree] / len(patterns)
    solver.converged[agree] = merged.converged[agree]
