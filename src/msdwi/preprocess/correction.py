"""The correction of a series in memory."""

from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from msdwi.preprocess.dropouts import Dropouts, find_dropouts
from msdwi.preprocess.mask import brain_mask, dilate
from msdwi.preprocess.motion import rotate_gradients
from msdwi.preprocess.registration import register_affine, register_model, undistort
from msdwi.preprocess.spline import resample
from msdwi.preprocess.transforms import Grid
from msdwi.series import Series

MARGIN = 1 / 40  # of the width: registration looks this far beyond the brain, to see its edge


@dataclass(frozen=True, eq=False)
class Corrected:
    series: Series
    mask: np.ndarray
    transforms: np.ndarray  # (volume, 4, 4), as `transforms` defines them
    dropouts: Dropouts


def _register(series: Series, mask: np.ndarray, method: str, phase_axis: int, pool: Executor) -> np.ndarray:
    if method == "none" or not mask.any() or len(series.bvals) == 1:
        return np.tile(np.eye(4), (len(series.bvals), 1, 1))
    grid = Grid.of(series.data.shape, series.affine)
    region = dilate(mask, grid, MARGIN * grid.width_mm)
    return (
        register_model(series, region, phase_axis, pool) if method == "model" else register_affine(series, region, pool)
    )


def correct(series: Series, method: str = "model", phase_axis: int = 1, threads: int = 1) -> Corrected:
    """Bring every volume to the pose of the first b=0 volume. `method` is a value of the `correction` setting."""
    grid = Grid.of(series.data.shape, series.affine)
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        mask = brain_mask(series)
        transforms = _register(series, mask, method, phase_axis, pool)
        dropouts = find_dropouts(series, transforms, mask, pool)
        if method == "none":
            return Corrected(series, mask, transforms, dropouts)
        data, move = np.empty(series.data.shape, np.float32, order="F"), undistort if method == "model" else resample

        def place(volume: int) -> None:
            data[..., volume] = move(series.data[..., volume], grid, transforms[volume]).clip(0)

        list(pool.map(place, range(len(transforms))))
        gradients = rotate_gradients(series, transforms, phase_axis) if method == "model" else series.gradients
        corrected = replace(series, data=data, gradients=gradients)
        return Corrected(corrected, brain_mask(corrected), transforms, dropouts)
