"""Second solves, for images that the first shows to need one."""

from dataclasses import replace

import numpy as np

from msdwi.data.acquisition import Pattern, ky_of, odd_of, shot_of
from msdwi.data.results import SPIKE
from msdwi.recon import spikes
from msdwi.recon.solutions import Solutions

SPIKE_ROUNDS = 4  # a large spike hides smaller ones
ECHO_SHARE = 0.2  # of an image's highest spike; lower peaks may be its own errors, and wait for the next round


def mend_spikes(solver: Solutions) -> list[tuple]:
    """Solve again without the echoes that have spikes, whose place the other echoes and coils fill.

    Returns the fields of a `FAULT` for each shot that had one.
    """
    encoding = solver.encoding
    shot_of_line = shot_of(encoding.patterns)
    found = np.zeros(solver.sound.shape)
    images = np.arange(len(found))
    for _ in range(SPIKE_ROUNDS):
        heights = np.zeros_like(found)
        for image, shot in np.argwhere(spikes.suspects(solver.misfit / encoding.samples)):
            if image in images:
                own = shot_of_line == shot
                model = encoding.forward(shot, solver.shots[image, shot])
                measured = solver.lines.cropped(own).image(image) / np.float32(solver.unit)
                heights[image, own] = spikes.heights(
                    np.where(solver.sound[image, own, None, None], measured, model), model
                )
        spoilt = heights > ECHO_SHARE * heights.max(1, keepdims=True)
        found[spoilt] = heights[spoilt]
        solver.sound &= ~spoilt
        images = np.flatnonzero(spoilt.any(1))
        solver.solve(images)
    by_shot = np.maximum.reduceat(found, np.flatnonzero(np.diff(shot_of_line, prepend=-1)), axis=1)
    places = map(tuple, np.argwhere(by_shot))
    return [(*place, band, SPIKE, by_shot[place]) for place in places for band in range(encoding.bands)]


def merge_shots_that_agree(solver: Solutions) -> None:
    """With too few coils to unfold a shot, shots that fit the data as one image are better taken as one."""
    patterns = solver.encoding.patterns
    one_shot = Pattern(tuple(ky_of(patterns).tolist()), tuple(odd_of(patterns).tolist()))
    lines = solver.lines
    merged = Solutions(replace(solver.encoding, patterns=(one_shot,)), lines, solver.unit, solver.settings, None)
    merged.solve(np.arange(len(lines)))
    agree = merged.misfit[:, 0] < 1.5 * solver.encoding.samples.sum()
    solver.shots[agree] = merged.shots[agree]
    solver.shrinkage[agree] = merged.shrinkage[agree]
    solver.explained[agree] = merged.explained[agree] / len(patterns)
    solver.misfit[agree] = merged.misfit[agree] / len(patterns)
    solver.converged[agree] = merged.converged[agree]
