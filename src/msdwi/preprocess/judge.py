"""The judge: each slice is compared with its prediction from the rest of its shell, and replaced if it does not fit.

This follows FSL's eddy (Andersson et al., NeuroImage 2016;141:556), which tests the signal's ratio. Here the whole
residual is judged too, so a fault need not be of a known kind. The prediction is carried to the damaged volume's own
slices, and the repaired volume is then resampled like any other. Slices lie along k.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import ndimage

from msdwi.data.shells import is_b0, shells
from msdwi.io.series import Series
from msdwi.preprocess.motion.groupwise import band_variances, leave_one_out
from msdwi.preprocess.motion.registration import diffusion_directions, in_parts
from msdwi.preprocess.motion.transforms import THIN, Grid
from msdwi.preprocess.spline import resample

MAX_RATIO = 0.85  # a slice has lost signal if it has less than this of the prediction ...
MIN_SCORE = 4.0  # ... and the loss is this many times the usual scatter
MIN_SCATTER = 0.01
B0_SCATTER = 0.02  # no direction changes these, and there are often too few to measure it
MAD_TO_SD = 1.4826  # for a normal distribution
# The next eight were set on two measured heads, a cord, fibre phantoms and the tests' simulated head
MAX_RESIDUAL = 2.4  # times the noise. The heads' worst slice has 2.1, from eddy currents that are not linear.
MAX_VOLUME_RESIDUAL = 1.6  # the same for a volume's median slice. The heads have up to 1.3.
MAX_UNEVEN = 0.08  # of the signal, likewise. The heads have up to 0.07, and a turn by 5 degrees gives 0.09 to 0.14.
NOISE_FLOOR = 0.04  # of the signal: what interpolation, pulsation and the coils' shading leave at any SNR
ANISOTROPY_ERROR = 0.5  # the share of a shell's variation with direction that a prediction may miss
ONE_FIBRE_RATIO = 1.1  # of a shell's bright volumes to its median one
MAX_LONE_RATIO = 0.7  # for the only b=0 volume
QUIET_SHARE = 0.3  # of a shell's volumes: those that fit best show the noise
MIN_VOLUMES = 3  # with fewer in a shell, there is no telling which one is wrong
MIN_AREA = 0.1  # of the largest slice's brain
MATRIX = 48  # slices are averaged down to about this many pixels across
PASSES = 4
MAX_COMPARED = 32  # volumes with which the only b=0 is compared

MIN_RESTORABLE = 0.25  # a slice with less of its signal is mostly noise
MIN_OTHER_DIRECTIONS = 6  # fewer do not determine a tensor, and so cannot predict another direction
MAX_FLAGGED = 0.5  # of a shell's volumes in one slice; the rest are then too few to trust
MAX_VOXELS = 20_000  # from which the prediction learns the shell's anisotropy and noise


@dataclass(frozen=True, eq=False)
class SliceFit:
    """Arrays (volume, slice), which are NaN where a slice was not judged in that way."""

    ratio: np.ndarray  # the signal within the brain, over its prediction
    score: np.ndarray  # the loss, in standard deviations of the ratio
    residual: np.ndarray  # the root mean square difference from the prediction, over the noise
    uneven: np.ndarray  # the part of it that is a rigid move of the slice against its neighbours, over the signal
    one_fibre: bool  # if so, a fault that all slices of a weighted volume share was taken for anisotropy

    @property
    def lost(self) -> np.ndarray:
        return (self.ratio < MAX_RATIO) & (self.score > MIN_SCORE)

    def _beyond(self, values: np.ndarray, limit: float) -> np.ndarray:
        """The slices that share in it, of the volumes whose median slice is beyond the limit."""
        medians = _usual(np.where(self.lost, np.nan, values), "higher", otherwise=0)
        return (medians > limit) & (values > limit / 2)

    @property
    def moved(self) -> np.ndarray:
        alone = (self.residual > MAX_RESIDUAL) & (self.uneven > 2 * MAX_UNEVEN)
        return (self._beyond(self.uneven, MAX_UNEVEN) | alone) & ~self.lost

    @property
    def flagged(self) -> np.ndarray:
        misfit = self._beyond(self.residual, MAX_VOLUME_RESIDUAL) | (self.residual > MAX_RESIDUAL)
        return self.lost | self.moved | misfit

    @property
    def faults(self) -> np.ndarray:
        """A word for each slice."""
        cases = [self.lost, self.moved, self.flagged, np.isnan(self.ratio)]
        return np.select(cases, ["lost_signal", "moved", "unexplained", "not_judged"], "none")

    def table(self) -> pd.DataFrame:
        """A row for each slice of each volume."""
        volumes, slices = np.indices(self.ratio.shape)
        columns: dict[str, Any] = {"volume": volumes, "slice": slices, "signal_ratio": self.ratio, "score": self.score}
        columns |= {"residual": self.residual, "fault": self.faults}
        return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def shrink(image: np.ndarray, block: int) -> np.ndarray:
    """Average blocks of pixels in each slice, about the same centre to within half a pixel."""
    for axis in (1, 0):
        count, spare = divmod(image.shape[axis], block)
        image = np.moveaxis(image, axis, 0)[spare // 2 :][: count * block]
        image = np.moveaxis(image.reshape(count, block, *image.shape[1:]).mean(axis=1, dtype=np.float32), 0, axis)
    return image


def _loss(measured: np.ndarray, predicted: np.ndarray, usable: np.ndarray, weighted: bool) -> np.ndarray:
    """The ratio and the score (2, volume, slice), from the sums (volume, slice) over the brain."""
    usable = usable & (predicted > 0)
    ratio = np.ma.array(measured / np.where(usable, predicted, 1), mask=~usable)
    departure = np.abs(ratio - np.ma.median(ratio, axis=0))
    overall = max(np.ma.median(departure) if usable.any() else 0, MIN_SCATTER / MAD_TO_SD)
    scatter = MAD_TO_SD * np.maximum(np.ma.median(departure, axis=0).filled(0) * (len(ratio) >= 10), overall)
    return np.array([ratio.filled(np.nan), (1 - ratio.filled(np.nan)) / (scatter if weighted else B0_SCATTER)])


def _loss_together(
    measured: np.ndarray, predicted: np.ndarray, usable: np.ndarray, together: np.ndarray, weighted: bool
) -> np.ndarray:
    """Slices that were excited together lose signal together, so their summed signal may flag each of them."""
    alone = _loss(measured, predicted, usable, weighted)
    pooled = _loss((measured * usable) @ together, (predicted * usable) @ together, usable @ together, weighted)
    lost_alone, lost_pooled = ((ratio < MAX_RATIO) & (score > MIN_SCORE) for ratio, score in (alone, pooled))
    return np.where(lost_pooled & ~lost_alone, pooled, alone)


def _difference(volume: np.ndarray, predicted: np.ndarray, typical: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Mean squares (6, slice) within the `brain`. All are (i, j, k), and `typical` is the shell's median volume.

    They are of the prediction; its departure from `typical`, and the volume's; the residual; the part of that which a
    rigid move of the slice explains; and the part of that move which its neighbours lack. A slice may have its own
    gain, as far as that is no fault.
    """
    area = brain.sum(axis=(0, 1)).clip(1)
    level = (typical * brain).sum(axis=(0, 1)) / area + 1e-30
    weight = brain / np.maximum(typical / level, 1)  # piled-up signal must not have all the say

    def rows(image: np.ndarray) -> np.ndarray:
        return (image * weight).T.reshape(len(area), -1)

    slopes = [np.gradient(predicted, axis=a) if size >= THIN else 0 * predicted for a, size in enumerate(brain.shape)]
    i, j, _ = np.ogrid[: brain.shape[0], : brain.shape[1], :1]
    changes = [predicted, *slopes, i * slopes[1] - j * slopes[0], i * slopes[2], j * slopes[2]]
    design = np.stack(list(map(rows, changes)), axis=-1)
    measured, expected, design = rows(volume), design[..., 0], design[..., 1:]
    power = np.vecdot(expected, expected) + 1e-30
    gain = np.vecdot(measured, expected) / power
    residual = measured - gain.clip(MAX_RATIO, 1 / MAX_RATIO)[:, None] * expected
    normal = design.mT @ design
    moves = np.matvec(np.linalg.pinv(normal, hermitian=True), np.vecmat(measured - gain[:, None] * expected, design))
    jumps = moves - ndimage.convolve1d(moves, [0.5, 0, 0.5], axis=0, mode="mirror")
    explained, uneven = (np.vecdot(move, np.matvec(normal, move)) for move in (moves, jumps))
    squares = [np.vecdot(part, part) for part in (rows(predicted - typical), rows(volume - typical), residual)]
    by_chance = design.shape[-1] * squares[-1] / area
    return np.array([power, *squares, explained, (np.minimum(explained, uneven / 2) - by_chance).clip(0)]) / area


def _over_noise(differences: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The residual and its uneven part (2, volume, slice), from each volume's `_difference`.

    The noise is what a slice's best volumes leave once their moves are allowed for, with the prediction's own error:
    the anisotropy that it misses and, the more the smaller the shell, the smooth misalignment that is left.
    """
    power, anisotropy, departures, squares, explained, uneven = differences.swapaxes(0, 1)
    variance = np.ones_like(squares)
    for index in np.flatnonzero(usable.any(axis=0)):
        own = usable[:, index], index
        quiet = np.quantile((squares - explained)[own].clip(0), QUIET_SHARE)
        spread = np.quantile((departures - explained)[own].clip(0), 1 - QUIET_SHARE / 2)
        missed = ANISOTROPY_ERROR**2 * anisotropy[:, index].clip(spread - quiet)
        variance[:, index] = quiet + missed + NOISE_FLOOR**2 * np.median(power[own]) + 1e-30
    variance += (explained - uneven).clip(0) * MIN_OTHER_DIRECTIONS / len(usable)
    return np.where(usable, np.sqrt([squares / variance, uneven / power]), np.nan)


def _has_one_fibre(series: Series, mask: np.ndarray) -> bool:
    """Whether the direction alone makes whole volumes bright, as in a fibre phantom or a spinal cord."""
    levels = series.data[tuple(np.argwhere(mask)[:: mask.sum() // 2000 + 1].T)].sum(axis=0)
    own = (levels[members] for members in shells(series.bvals).values() if len(members) >= MIN_VOLUMES)
    return any(np.quantile(level, 0.85) > ONE_FIBRE_RATIO * np.median(level) for level in own)


def _usual(values: np.ndarray, side: Literal["lower", "higher"], otherwise: float = 1.0) -> np.ndarray:
    """The median (volume, 1) of the finite `values` (volume, slice); of two, that `side`."""
    rows = (row[np.isfinite(row)] for row in values)
    return np.array([[np.quantile(row, 0.5, method=side) if len(row) else otherwise] for row in rows])


def _search_shell(
    volumes: np.ndarray,
    gradients: np.ndarray,
    transforms: np.ndarray,
    grid: Grid,
    brain: np.ndarray,
    together: np.ndarray,
    one_fibre: bool,
    pool: Executor,
) -> np.ndarray:
    """The first fields (4, volume, slice) of a `SliceFit`.

    Predictions are carried to each volume's own slices, since resampling the volume would smear a dropout.

    A fault corrupts the predictions that use it. So the first is the median volume, or of two volumes the brighter
    slice, and each later one uses volumes whose suspect slices were replaced by the prediction before.
    With `one_fibre` a whole volume is hard to predict, so each slice is judged against the others of its volume.
    """

    def move(images: np.ndarray, by: np.ndarray) -> np.ndarray:
        return np.array(list(pool.map(resample, images, [grid] * len(by), by)))

    def in_view(by: np.ndarray) -> np.ndarray:
        """The voxels that need next to no extrapolation."""
        return np.array(list(pool.map(lambda transform: grid.within(grid, transform, margin=-0.25), by)))

    inverses = np.linalg.inv(transforms)
    known = brain * (in_view(transforms).mean(axis=0) > 0.75)
    weights = (move(np.broadcast_to(known, volumes.shape), inverses) > 0.5) & in_view(inverses)
    area = weights.sum(axis=(1, 2))
    usable = area > MIN_AREA * area.max()
    measured = (weights * volumes).sum(axis=(1, 2))
    predictor = leave_one_out(gradients).astype(np.float32)
    aligned = move(volumes, transforms)
    if len(volumes) >= MIN_VOLUMES:
        typical = np.array(list(pool.map(lambda plane: np.median(plane, axis=0), aligned.swapaxes(0, 1))))
    else:
        typical = np.where((known * (aligned[0] - aligned[1])).sum(axis=(0, 1)) > 0, *aligned)
    predicted = typical = move(np.broadcast_to(typical, volumes.shape), inverses)
    suspects = np.zeros(area.shape, bool)
    for done in range(PASSES):
        expected = (weights * predicted).sum(axis=(1, 2))
        if one_fibre:
            expected *= _usual(measured / np.where(usable & (expected > 0), expected, np.nan), "higher").clip(0.2)
        loss = _loss_together(measured, expected, usable, together, bool(gradients.any()))
        differences = np.array(list(pool.map(_difference, volumes, predicted, typical, weights)))
        found = np.concatenate([loss, _over_noise(differences, ~np.isnan(loss[0]) & (len(volumes) >= MIN_VOLUMES))])
        if one_fibre:
            found[2] /= _usual(found[2], "lower").clip(1)
        fit = SliceFit(found[0], found[1], found[2], found[3], one_fibre)
        before = suspects
        suspects = (fit.ratio < MAX_RATIO) & (fit.score > MIN_SCORE / 2) | fit.flagged
        if done and np.array_equal(before, suspects):
            break
        changed = (before | suspects).any(axis=1)
        if changed.any():
            aligned[changed] = move(np.where(suspects[:, None, None], predicted, volumes)[changed], transforms[changed])
        predicted = move(np.tensordot(predictor, aligned, 1), inverses)
    return found


def _search_lone_b0(b0: np.ndarray, weighted: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """The ratio and the score (2, slice) of the only b=0 volume (i, j, k), given the mean of the `weighted` ones.

    Nothing predicts its voxels. But the tissue's attenuation is much the same as in the two slices on either side.
    """

    def level(index: int) -> float:
        """Of the brighter half: a mask may hold more than brain, and a lesion must not decide."""
        own, others = b0[..., index][brain[..., index]], weighted[..., index][brain[..., index]]
        return float(np.median((own / others)[others >= np.median(others)]))

    brain = brain & (weighted > 0)
    area = brain.sum(axis=(0, 1))
    usable = np.flatnonzero(area > MIN_AREA * area.max())
    levels = np.array([level(int(index)) for index in usable])
    ratio = np.full(len(area), np.nan)
    for place, index in enumerate(usable if len(usable) > 1 else ()):
        nearest = np.argsort(abs(usable - index), kind="stable")[1:5]
        ratio[index] = levels[place] / max(np.median(levels[nearest]), 1e-6)
    return np.array([ratio, (1 - ratio) * MIN_SCORE / (1 - MAX_LONE_RATIO)])


def judged_groups(bvals: np.ndarray) -> list[np.ndarray]:
    """The indices of the b=0 volumes and of each shell, where they are enough to be compared with each other."""
    unweighted = np.flatnonzero(is_b0(bvals))
    groups = [members for members in shells(bvals).values() if len(members) >= MIN_VOLUMES]
    return [part for members in [unweighted] * (len(unweighted) > 1) + groups for part in in_parts(members)]


def slice_groups(sidecar: dict[str, Any], slices: int) -> np.ndarray:
    """A label for each slice, shared by those that a multiband scan excited together."""
    bands = sidecar.get("MultibandAccelerationFactor", 1)
    if bands > 1 and slices % bands == 0:
        return np.arange(slices) % (slices // bands)
    times = np.array(sidecar.get("SliceTiming", []))
    if len(times) == slices and np.ptp(times) > 0:
        return times[::-1] if sidecar.get("SliceEncodingDirection", "").endswith("-") else times
    return np.arange(slices)


def judge_slices(
    series: Series, transforms: np.ndarray, mask: np.ndarray, excitations: np.ndarray | None, pool: Executor
) -> SliceFit:
    """Judge every slice of the uncorrected `series`, given its transforms (volume, 4, 4) and brain (i, j, k).

    `excitations` (slice,) are the labels of `slice_groups`; None means that each slice had its own.
    """
    labels = np.arange(mask.shape[2]) if excitations is None else excitations
    together = labels[:, None] == labels
    block = max(min(series.data.shape[:2]) // MATRIX, 1)
    brain = shrink(mask, block)
    grid = Grid(np.array(brain.shape), series.voxel_mm * [block, block, 1])
    found = np.full((4, len(series.bvals), mask.shape[2]), np.nan)
    one_fibre = _has_one_fibre(series, mask)
    gradients = diffusion_directions(series)
    for members in judged_groups(series.bvals):
        volumes = np.array(list(pool.map(lambda member: shrink(series.data[..., member], block), members)))
        volumes *= np.linalg.det(transforms[members])[:, None, None, None]
        directions, by = gradients[members], transforms[members]
        relative = one_fibre and bool(directions.any())
        found[:, members] = _search_shell(volumes, directions, by, grid, brain, together, relative, pool)
    unweighted = is_b0(series.bvals)
    if unweighted.sum() == 1 and len(unweighted) > 1:
        lone = unweighted.argmax()
        lowest = np.argsort(series.bvals, kind="stable")[1:MAX_COMPARED]
        seen = transforms @ np.linalg.inv(transforms[lone])
        weighted = sum(pool.map(lambda v: resample(shrink(series.data[..., v], block), grid, seen[v]), lowest))
        found[:2, lone] = _search_lone_b0(shrink(series.data[..., lone], block), np.asarray(weighted), brain > 0.5)
    return SliceFit(found[0], found[1], found[2], found[3], one_fibre)


def _repair_roughly(data: np.ndarray, ratio: np.ndarray, flagged: np.ndarray) -> None:
    """Scale up the slices of `data` (i, j, k, volume) that are flagged in (volume, slice), or interpolate lost ones."""
    for volume, index in np.argwhere(flagged):
        sound = np.flatnonzero(~flagged[volume])
        if ratio[volume, index] > MIN_RESTORABLE:
            data[:, :, index, volume] /= ratio[volume, index]
        elif len(sound):
            distance = np.abs(sound - index)
            data[:, :, index, volume] = data[..., volume][:, :, sound[distance == distance.min()]].mean(axis=-1)


@contextmanager
def roughly_repaired(data: np.ndarray, fit: SliceFit) -> Iterator[None]:
    """`_repair_roughly` for the length of the block, since a repaired copy would double the memory."""
    acquired = data.T[fit.lost]
    _repair_roughly(data, fit.ratio, fit.lost)
    try:
        yield
    finally:
        data.T[fit.lost] = acquired


def _repair_shell(
    data: np.ndarray,
    members: np.ndarray,
    gradients: np.ndarray,
    transforms: np.ndarray,
    flagged: np.ndarray,
    grid: Grid,
    mask: np.ndarray,
    pool: Executor,
) -> None:
    """Overwrite the flagged slices of these volumes of `data`."""
    jacobians = np.linalg.det(transforms).astype(np.float32)
    aligned = np.empty((len(members), *mask.T.shape), np.float32)  # (volume, k, j, i)

    def align(row: int) -> None:
        volume = members[row]
        np.multiply(jacobians[volume], resample(data[..., volume], grid, transforms[volume]).T, out=aligned[row])

    list(pool.map(align, range(len(members))))
    brain = np.flatnonzero(mask.T)
    signals = aligned.reshape(len(members), -1)[:, brain[:: len(brain) // MAX_VOXELS + 1]]
    predictor = leave_one_out(gradients[members], band_variances(gradients[members], signals)).astype(np.float32)

    def repair(row: int) -> None:
        volume = members[row]
        predicted = np.tensordot(predictor[row], aligned, 1).T / jacobians[volume]
        predicted = resample(predicted, grid, np.linalg.inv(transforms[volume]))
        data[:, :, flagged[volume], volume] = predicted[:, :, flagged[volume]].clip(0)

    damaged = np.flatnonzero(flagged[members].any(axis=1))
    list(pool.map(repair, damaged))
    if len(damaged) > 1:  # they have entered each other's predictions
        list(pool.map(align, damaged))
        list(pool.map(repair, damaged))


def replace_slices(
    series: Series, fit: SliceFit, transforms: np.ndarray, mask: np.ndarray, pool: Executor
) -> np.ndarray:
    """Overwrite the flagged slices of the uncorrected `series`, and return which (volume, slice) were.

    `transforms` are (volume, 4, 4) and `mask` is the brain (i, j, k). Other dropouts enter a prediction scaled up.
    """
    gradients = diffusion_directions(series)
    flagged = fit.flagged
    replaced = np.zeros_like(flagged)
    for members in judged_groups(series.bvals):
        if len(members) > MIN_OTHER_DIRECTIONS or not gradients[members].any():
            replaced[members] = flagged[members] & (flagged[members].mean(axis=0) <= MAX_FLAGGED)
    _repair_roughly(series.data, fit.ratio, replaced & fit.lost)
    grid = Grid.of(series.data.shape, series.affine)
    for members in judged_groups(series.bvals):
        if replaced[members].any():
            _repair_shell(series.data, members, gradients, transforms, replaced, grid, mask, pool)
    return replaced
