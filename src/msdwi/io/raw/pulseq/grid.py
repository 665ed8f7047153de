"""The field of view and the matrix that a Pulseq sequence was designed for, and each readout's row on that grid."""

import math
from pathlib import Path

import numpy as np

from msdwi.data.notes import Notes
from msdwi.errors import InputError
from msdwi.io.raw.pulseq.lines import SAME_K_PER_M, SequenceLines
from msdwi.io.raw.raw_file import EncodingSpace, Kind, Space, check_limit, refuse_acquisition

SAME_FOV = 0.01  # sizes that differ by less than this share agree
LEAST_OVERSAMPLING = 0.9  # of the readout: a rounded dwell time may leave it a little under 1
SHORTFALL = 3  # columns: the usual ramp-sampled designs round their samples down to a multiple of 4


def _smallest_step(ky: np.ndarray) -> float:
    """The spacing of the grid that the lines lie on. There must be two different ones."""
    steps = np.diff(np.sort(ky))
    steps = steps[steps > SAME_K_PER_M]
    return float(np.ptp(ky) / np.round(steps / steps.min()).sum())


def _is_even(kx: np.ndarray) -> bool:
    steps = abs(np.diff(kx))
    return bool(steps.min() > (1 - SAME_FOV) * steps.max())


def _agree(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=SAME_FOV)


def field_of_view(path: Path, lines: SequenceLines, stated_m: np.ndarray, notes: Notes) -> np.ndarray:
    """(read, phase, slab) in m. The FOV definition, `stated_m`, may mean that order or x, y and z.

    The trajectory chooses: lines lie a whole number of steps of 1 / FOV apart, and a readout's samples no more than
    one, which on a flat top they mostly divide evenly. Where it cannot, a square is likeliest.
    """
    imaging = lines.kind == Kind.IMAGE
    kx = lines.kx[lines.shape[imaging.argmax()]]
    widest_m = 1 / abs(np.diff(kx)).max()
    unfolded_m = 1 / _smallest_step(lines.ky[imaging])
    readings = [fov_m for fov_m in (stated_m[lines.axes], stated_m) if fov_m[:2].all()]
    if not readings:
        notes.warn(
            f"{path.name} defines no FOV, so a square one of {1000 * unfolded_m:.0f} mm is taken from the spacing of "
            "its lines. That is too small if the scan is accelerated."
        )
        return np.array([unfolded_m, unfolded_m, stated_m[lines.axes[2]]])

    evidence = {}  # for each possible FOV: whether it is as stated, and whether it divides the samples evenly
    for read_m, phase_m, slab_m in readings:
        height_m = unfolded_m * max(round(phase_m / unfolded_m), 1)
        height_m = phase_m if abs(height_m / phase_m - 1) < 2e-4 else height_m  # the file rounds its amplitudes
        squared = _agree(read_m, phase_m) and not _agree(height_m, phase_m)
        for width_m in (read_m, height_m)[: 1 + squared]:
            width_m = width_m if LEAST_OVERSAMPLING * width_m < widest_m else widest_m
            whole = _is_even(kx) and any(_agree(widest_m, factor * width_m) for factor in (1, 2, 4))
            evidence[width_m, height_m, slab_m] = width_m == read_m and _agree(height_m, phase_m), whole
    tied = [fov_m for fov_m in evidence if evidence[fov_m] == max(evidence.values())]
    chosen = max(tied, key=lambda fov_m: (_agree(*fov_m[:2]), round(fov_m[0] * fov_m[1], 5)))

    taken = f"{1000 * chosen[0]:.4g} × {1000 * chosen[1]:.4g} mm (read × phase) is taken"
    if not evidence[chosen][0]:
        notes.warn(f"The FOV definition of {path.name} does not fit the spacing of its samples and lines, so {taken}.")
    elif any((np.divide(other[:2], chosen[:2]) > 1 + SAME_FOV).any() for other in tied):
        notes.warn(f"The FOV definition of {path.name} may mean x, y and z or read, phase and slice; {taken}.")
    return np.array(chosen)


def _columns(kx: np.ndarray, fov_m: float) -> int:
    """The matrix that a readout resolves. A partial echo counts by its longer side, and ramps fall short."""
    edge = (abs(kx[1] - kx[0]) + abs(kx[-1] - kx[-2])) / 2
    columns = max(round((np.ptp(kx) + edge) * fov_m), math.floor(2 * abs(kx).max() * fov_m + 0.01))
    return columns if _is_even(kx) else columns + columns % 2


def _grid_rows(rows: np.ndarray, step: int, square: int) -> int:
    """The grid for `rows`, which count from the centre of k-space. `square` rows would give square voxels."""
    low = int(rows.min())
    high = int(rows.max())
    if step == 1 and abs(low + high) <= 1:
        return high - low + 1
    reach = 2 * max(-low, high)  # partial Fourier or acceleration may have left out the outermost rows
    if reach <= square <= reach + 2 * step:
        return square
    return reach + 1 if low == -high else reach + reach % 4  # matrices are mostly multiples of 4


def _designed_rows(rows: np.ndarray, excitation: np.ndarray) -> np.ndarray:
    """Of the image lines' `rows`, those that show the grid.

    An even grid has one row more on one side. Trains that were reversed by negating ky have it on the other.
    """
    trains = np.split(rows, np.flatnonzero(np.diff(excitation)) + 1)
    rising = np.concatenate([np.full(len(train), train[-1] >= train[0]) for train in trains])
    usual = rising == (rising[0] if rising.mean() == 0.5 else rising.mean() > 0.5)
    mirrored = rows.min() == -rows.max() == -abs(rows[usual]).max()
    return rows[usual] if mirrored else rows


def place_on_grid(
    path: Path, lines: SequenceLines, excitation: np.ndarray, fov_m: np.ndarray
) -> tuple[np.ndarray, EncodingSpace]:
    """Each readout's row, with the centre of k-space at rows // 2, and the grid. `fov_m` is (read, phase, slice).

    Rows on half steps, or one past the grid's end, are moved onto it: that puts only a linear phase on the image.
    """
    imaging = lines.kind == Kind.IMAGE
    ky = lines.ky * fov_m[1]
    ky -= (ky[imaging][abs(ky[imaging]).argmin()] + 0.25) % 1 - 0.25
    rows = np.round(ky).astype(np.int64)
    if abs(ky - rows)[imaging].max() > 0.2:
        raise refuse_acquisition(path, "non-Cartesian (unevenly spaced lines)")
    kx = lines.kx[lines.shape[imaging.argmax()]]
    nx = _columns(kx, fov_m[0])
    designed = _designed_rows(rows[imaging], excitation[imaging])
    step = round(_smallest_step(designed))
    count = _grid_rows(designed, step, round(nx * fov_m[1] / fov_m[0]))
    square = round(count * fov_m[0] / fov_m[1])
    if step == 1 and not _is_even(kx) and -1 <= square - nx <= SHORTFALL:
        nx = square
    if designed.max() >= count - count // 2:
        rows -= 1
    check_limit(path, "voxels along an in-plane axis", max(nx, count))
    if min(nx, count) < 8:
        raise InputError(path, f"resolves only {nx} × {count} voxels in its FOV; check that definition")
    width_mm, height_mm, thickness_mm = (1000 * fov_m).tolist()
    space = Space((nx, count), (width_mm, height_mm))
    return rows + count // 2, EncodingSpace(space, space, thickness_mm)
