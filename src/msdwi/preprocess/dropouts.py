"""Slices that lost signal, found by comparing each with its prediction from the other volumes."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msdwi.preprocess.prediction import leave_one_out
from msdwi.preprocess.registration import encoding, groups
from msdwi.preprocess.spline import Blurred, resample
from msdwi.preprocess.transforms import Grid
from msdwi.series import Series

MAX_RATIO = 0.9  # a slice is flagged if it has less than this of the predicted signal ...
MIN_SCORE = 4.0  # ... and the loss is this many times the usual scatter
MIN_SCATTER = 0.01
MIN_VOLUMES = 3  # with fewer in a shell, there is no telling which one is wrong
MIN_AREA = 0.1  # of the largest slice's brain
MATRIX = 48  # slices are averaged down to about this many pixels across
MAX_PASSES = 4


@dataclass(frozen=True, eq=False)
class Dropouts:
    """Arrays (volume, slice)."""

    ratio: np.ndarray
    score: np.ndarray

    @property
    def flagged(self) -> np.ndarray:
        return (self.ratio < MAX_RATIO) & (self.score > MIN_SCORE)

    def table(self) -> pd.DataFrame:
        volumes, slices = where = np.nonzero(self.flagged)
        return pd.DataFrame(
            {"volume": volumes, "slice": slices, "signal_ratio": self.ratio[where], "score": self.score[where]}
        )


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
    overall = max(np.ma.median(departure) if usable.any() else 0, MIN_SCATTER / 1.4826)
    scatter = 1.4826 * np.maximum(np.ma.median(departure, axis=0).filled(0) * (len(ratio) >= 10), overall)
    return Dropouts(ratio.filled(1), (1 - ratio.filled(1)) / scatter)


def _search_shell(
    volumes: np.ndarray, gradients: np.ndarray, transforms: np.ndarray, grid: Grid, brain: np.ndarray, pool: Executor
) -> Dropouts:
    """Predictions are carried to each volume's own slices, since resampling the volume would smear a dropout."""
    grids, inverses = [grid] * len(volumes), np.linalg.inv(transforms)
    jacobians = np.linalg.det(transforms)[:, None, None, None]
    points, field = grid.positions(np.moveaxis(np.indices(brain.shape), 0, -1)), Blurred(brain, grid, 0)
    weights = np.array([field.sample(inverse, points)[0] * field.in_view(inverse, points) for inverse in inverses])
    area = weights.sum(axis=(1, 2))
    measured, predictor = (weights * volumes).sum(axis=(1, 2)), leave_one_out(gradients)
    mended, flagged = volumes, np.zeros(area.shape, bool)
    for _ in range(MAX_PASSES):
        aligned = np.array(list(pool.map(resample, mended, grids, transforms))) * jacobians
        predicted = np.array(list(pool.map(resample, np.tensordot(predictor, aligned, 1), grids, inverses))) / jacobians
        found = _judge(measured, (weights * predicted).sum(axis=(1, 2)), area > MIN_AREA * area.max())
        if np.array_equal(found.flagged, flagged):
            break
        flagged = found.flagged
        mended = np.where(flagged[:, None, None], predicted, volumes)  # a dropout spoils its neighbours' predictions
    return found


def find_dropouts(series: Series, transforms: np.ndarray, mask: np.ndarray, pool: Executor) -> Dropouts:
    """Judge every slice of the uncorrected `series`, given its transforms and the brain in the reference pose."""
    block = max(min(series.data.shape[:2]) // MATRIX, 1)
    brain = _shrink(mask, block)
    grid = Grid(np.array(brain.shape), series.voxel_mm * [block, block, 1])
    ratio, score = np.ones((len(series.bvals), mask.shape[2])), np.zeros((len(series.bvals), mask.shape[2]))
    for members in groups(series.bvals).values():
        if len(members) >= MIN_VOLUMES:
            volumes = np.array([_shrink(series.data[..., member], block) for member in members])
            found = _search_shell(volumes, encoding(series)[members], transforms[members], grid, brain, pool)
            ratio[members], score[members] = found.ratio, found.score
    return Dropouts(ratio, score)
