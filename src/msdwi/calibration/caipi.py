"""The CAIPI shift of a multiband scan, which files do not settle, from the data.

Its readings are ranked as in `readings`, with the same margin. But no phase parts the bands without their coil maps,
so the cost is the logarithm of the `Misfit` through those.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msdwi.calibration.misfit import Misfit
from msdwi.calibration.phases import PLANE
from msdwi.calibration.readings import contenders
from msdwi.data.acquisition import Caipi, Patterns
from msdwi.data.calibration import CaipiSearch, Sensitivities
from msdwi.numerics.fourier import positions, to_image
from msdwi.recon.encoding import Encoding

SHIFTS = (2, 3, 4)  # that scanners offer; the number of bands is tried too
FINALISTS = 3  # the best candidates are judged again, with the shots' and polarities' phases fitted


def _candidates(bands: int, shift: int | None, by_line: Sequence[bool]) -> list[Caipi]:
    sizes = sorted({*SHIFTS, bands})
    shifts = [0, *sizes, *(-size for size in sizes if size > 2)] if shift is None else [shift]
    found = [Caipi(n, band, line) for n in shifts for line in by_line for band in range(min(bands, abs(n)))]
    return found + [Caipi()] * (0 in shifts)


def _shot_shifts(caipi: Caipi, patterns: Patterns, bands: int) -> tuple[float, ...]:
    """Each band's phase step within a shot. Candidates that agree in it give the same images."""
    phases = max(caipi.applied(patterns, bands), key=lambda pattern: len(pattern.ky)).band_phases(bands)
    return tuple(np.round(phases[:, 1] / phases[:, 0], 3).tolist())


def find_caipi(
    slices: Sequence[Sensitivities],
    lines: np.ndarray,
    patterns: Patterns,
    rows: int,
    shift: int | None = None,
    half_turn: bool = False,
) -> CaipiSearch:
    """The phases under which the maps of a group's `slices` best explain its unweighted `lines` (line, coil, kx).

    A `shift` that the user states is kept, and is `clear` unless another fits clearly better. A ghost that was fitted
    without navigators may be out by a `half_turn`, which adds as much to every band's step.
    """
    bands = len(slices)

    def cost(caipi: Caipi, stages: tuple[int, ...]) -> float:
        misfit = Misfit(lines, Encoding.of(slices, caipi.applied(patterns, bands), rows)).fit(stages)[1]
        return math.log(misfit + 1e-12)

    def finalists(shift: int | None) -> list[Caipi]:
        readings = _candidates(bands, shift, [False, True] if len(patterns) > 1 else [False])
        if half_turn:
            readings += [
                replace(one, still_band=one.still_band + one.shift / 2) for one in readings if abs(one.shift) > 2
            ]
        distinct: dict[tuple[float, ...], Caipi] = {}
        for caipi in sorted(readings, key=lambda caipi: cost(caipi, ())):
            distinct.setdefault(_shot_shifts(caipi, patterns, bands), caipi)
        return list(distinct.values())[:FINALISTS]

    free = finalists(None)
    allowed = free if shift is None else finalists(shift)
    costs = {caipi: cost(caipi, (PLANE,)) for caipi in dict.fromkeys(allowed + free)}
    best = min(allowed, key=costs.__getitem__)
    close = contenders(costs)
    return CaipiSearch(best, math.exp(costs[best]), close == [best] if shift is None else best in close)


def _centre_of_mass(kspace: np.ndarray) -> complex:
    """exp(2πi y) of an image (coil, ky, kx) along y, shortened by its spread."""
    profile = (abs(to_image(kspace, axes=(-2,))) ** 2).sum((0, 2))
    return complex(profile @ np.exp(2j * np.pi * positions(len(profile))) / (profile.sum() or 1))


def reference_shifts(references: Sequence[np.ndarray]) -> np.ndarray:
    """By how much of the field of view each band of a reference scan is shifted. Some sequences blip that scan too.

    `references` are a group's k-spaces (coil, ky, kx). The bands are taken to be unshifted, unless a CAIPI shift
    would line them up far better.
    """
    centres = np.array([_centre_of_mass(kspace) for kspace in references])
    bands = np.arange(len(centres))
    options = [(bands - one.still_band) / one.shift for one in _candidates(len(bands), None, [False]) if one.shift]
    moved = np.exp(-2j * np.pi * np.array(options)) @ centres
    lined_up = abs(moved) > max(0.9 * abs(moved).max(), 1.15 * abs(centres.sum()))
    return options[np.where(lined_up, moved.real, -np.inf).argmax()] if lined_up.any() else 0.0 * bands


def unshifted(kspace: np.ndarray, shift: float) -> np.ndarray:
    """k-space (coil, ky, kx), with its image moved back by that share of the field of view."""
    ky = np.arange(kspace.shape[1]) - kspace.shape[1] // 2
    return kspace * np.exp(2j * np.pi * shift * ky).astype(np.complex64)[:, None]
