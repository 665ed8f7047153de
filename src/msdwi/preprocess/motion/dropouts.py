"""Slices that lost signal: found by comparing each with its prediction from the rest of its shell, and replaced by it.

Both steps follow FSL's eddy (Andersson et al., NeuroImage 2016;141:556). The test is on the signal's ratio. The
prediction is carried to the damaged volume's own slices, and the repaired volume is then resampled like any other.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msdwi.data.shells import is_b0, shells
from msdwi.io.series import Series
from msdwi.preprocess.motion.groupwise import band_variances, leave_one_out
from msdwi.preprocess.motion.registration import diffusion_directions
from msdwi.preprocess.motion.transforms import Grid
from msdwi.preprocess.spline import resample

MAX_RATIO = 0.85  # a slice is flagged if it has less than this of the predicted signal ...
MIN_SCORE = 4.0  # ... and the loss is this many times the usual scatter
MIN_SCATTER = 0.01
MAD_TO_SD = 1.4826  # for a normal distribution
MIN_VOLUMES = 3  # with fewer in a shell, there is no telling which one is wrong
MIN_AREA = 0.1  # of the largest slice's brain
MATRIX = 48  # slices are averaged down to about this many pixels across
PASSES = 4

MIN_RESTORABLE = 0.25  # a slice with less of its signal is mostly noise
MIN_OTHER_DIRECTIONS = 6  # fewer do not determine a tensor, and so cannot predict another direction
MAX_VOXELS = 20_000  # from which the prediction learns the shell's anisotropy and noise


@dataclass(frozen=True, eq=False)
class Dropouts:
    """Arrays (volume, slice)."""

    ratio: np.ndarray  # the signal within the brain, over its prediction; 1 where a slice was not judged
    score: np.ndarray  # the loss, in standard deviations of the ratio

    @property
    def flagged(self) -> np.ndarray:
        return (self.ratio < MAX_RATIO) & (self.score > MIN_SCORE)

    def table(self) -> pd.DataFrame:
        """A row for each flagged slice."""
        table = pd.DataFrame(np.argwhere(self.flagged), columns=["volume", "slice"])
        return table.assign(signal_ratio=self.ratio[self.flagged], score=self.score[self.flagged])


def _shrink(image: np.ndarray, block: int) -> np.ndarray:
    """Average blocks of pixels in each slice, about the same centre to within half a pixel."""
    for axis in (1, 0):
        count, spare = divmod(image.shape[axis], block)
        image = np.moveaxis(image, axis, 0)[spare // 2 :][: count * block]
        image = np.moveaxis(image.reshape(count, block, *image.shape[1:]).mean(axis=1, dtype=np.float32), 0, axis)
    return image


def _judge(measured: np.ndarray, predicted: np.ndarray, usable: np.ndarray) -> Dropouts:
    """From the sums (volume, slice) over the brain."""
    usable = usable & (predicted > 0)
    ratio = np.ma.array(measured / np.where(usable, predicted, 1), mask=~usable)
    departure = np.abs(ratio - np.ma.median(ratio, axis=0))
    overall = max(np.ma.median(departure) if usable.any() else 0, MIN_SCATTER / MAD_TO_SD)
    scatter = MAD_TO_SD * np.maximum(np.ma.median(departure, axis=0).filled(0) * (len(ratio) >= 10), overall)
    return Dropouts(ratio.filled(1), (1 - ratio.filled(1)) / scatter)


def _judge_together(measured: np.ndarray, predicted: np.ndarray, usable: np.ndarray, together: np.ndarray) -> Dropouts:
    """Slices that were excited together lose signal together, so their summed signal may flag each of them."""
    alone = _judge(measured, predicted, usable)
    pooled = _judge((measured * usable) @ together, (predicted * usable) @ together, usable @ together)
    added = pooled.flagged & ~alone.flagged
    return Dropouts(np.where(added, pooled.ratio, alone.ratio), np.where(added, pooled.score, alone.score))


def _search_shell(
    volumes: np.ndarray,
    gradients: np.ndarray,
    transforms: np.ndarray,
    grid: Grid,
    brain: np.ndarray,
    together: np.ndarray,
    pool: Executor,
) -> Dropouts:
    """Predictions are carried to each volume's own slices, since resampling the volume would smear a dropout.

    A dropout corrupts the predictions that use it. So the first is the median volume, and each later one uses volumes
    whose dim slices were replaced by the prediction before.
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
    measured = (weights * volumes).sum(axis=(1, 2))
    predictor = leave_one_out(gradients).astype(np.float32)
    aligned = move(volumes, transforms)
    expected = np.broadcast_to(
        list(pool.map(lambda plane: np.median(plane, axis=0), aligned.swapaxes(0, 1))), volumes.shape
    )
    suspects = np.zeros(area.shape, bool)
    for done in range(PASSES):
        predicted = move(expected, inverses)
        found = _judge_together(
            measured, (weights * predicted).sum(axis=(1, 2)), area > MIN_AREA * area.max(), together
        )
        before = suspects
        suspects = (found.ratio < MAX_RATIO) & (found.score > MIN_SCORE / 2)
        if done and np.array_equal(before, suspects):
            break
        changed = (before | suspects).any(axis=1)
        if changed.any():
            aligned[changed] = move(np.where(suspects[:, None, None], predicted, volumes)[changed], transforms[changed])
        expected = np.tensordot(predictor, aligned, 1)
    return found


def judged_groups(bvals: np.ndarray) -> list[np.ndarray]:
    """The indices of the b=0 volumes and of each shell, where they are enough to be compared with each other."""
    groups = [np.flatnonzero(is_b0(bvals)), *shells(bvals).values()]
    return [members for members in groups if len(members) >= MIN_VOLUMES]


def slice_groups(sidecar: dict[str, Any], slices: int) -> np.ndarray:
    """A label for each slice, shared by those that a multiband scan excited together."""
    bands = sidecar.get("MultibandAccelerationFactor", 1)
    if bands > 1 and slices % bands == 0:
        return np.arange(slices) % (slices // bands)
    times = np.array(sidecar.get("SliceTiming", []))
    if len(times) == slices and np.ptp(times) > 0 and sidecar.get("SliceEncodingDirection", "k") == "k":
        return times
    return np.arange(slices)


def find_dropouts(
    series: Series, transforms: np.ndarray, mask: np.ndarray, excitations: np.ndarray | None, pool: Executor
) -> Dropouts:
    """Judge every slice of the uncorrected `series`, given its transforms (volume, 4, 4) and brain (i, j, k).

    `excitations` (slice,) are the labels of `slice_groups`; None means that each slice had its own.
    """
    labels = np.arange(mask.shape[2]) if excitations is None else excitations
    together = labels[:, None] == labels
    block = max(min(series.data.shape[:2]) // MATRIX, 1)
    brain = _shrink(mask, block)
    grid = Grid(np.array(brain.shape), series.voxel_mm * [block, block, 1])
    ratio = np.ones((len(series.bvals), mask.shape[2]))
    score = np.zeros_like(ratio)
    gradients = diffusion_directions(series)
    for members in judged_groups(series.bvals):
        volumes = np.array(list(pool.map(lambda member: _shrink(series.data[..., member], block), members)))
        volumes *= np.linalg.det(transforms[members])[:, None, None, None]
        found = _search_shell(volumes, gradients[members], transforms[members], grid, brain, together, pool)
        ratio[members] = found.ratio
        score[members] = found.score
    return Dropouts(ratio, score)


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
def roughly_repaired(data: np.ndarray, dropouts: Dropouts) -> Iterator[None]:
    """`_repair_roughly` for the length of the block, since a repaired copy would double the memory."""
    acquired = data.T[dropouts.flagged]
    _repair_roughly(data, dropouts.ratio, dropouts.flagged)
    try:
        yield
    finally:
        data.T[dropouts.flagged] = acquired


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

    list(pool.map(repair, np.flatnonzero(flagged[members].any(axis=1))))


def replace_dropouts(
    series: Series, dropouts: Dropouts, transforms: np.ndarray, mask: np.ndarray, pool: Executor
) -> np.ndarray:
    """Overwrite the flagged slices of the uncorrected `series`, and return which (volume, slice) were.

    `transforms` are (volume, 4, 4) and `mask` is the brain (i, j, k). Other dropouts enter a prediction scaled up.
    """
    gradients = diffusion_directions(series)
    replaced = np.zeros_like(dropouts.flagged)
    damaged = []
    for members in judged_groups(series.bvals):
        predictable = len(members) > MIN_OTHER_DIRECTIONS or not gradients[members].any()
        if predictable and dropouts.flagged[members].any():
            replaced[members] = dropouts.flagged[members]
            damaged.append(members)
    _repair_roughly(series.data, dropouts.ratio, replaced)
    grid = Grid.of(series.data.shape, series.affine)
    for members in damaged:
        _repair_shell(series.data, members, gradients, transforms, replaced, grid, mask, pool)
    return replaced
