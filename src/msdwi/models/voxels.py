"""The masked voxels of a series, cleaned and in chunks."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from msdwi.data.notes import track
from msdwi.data.shells import is_b0
from msdwi.errors import InputError
from msdwi.io.layout import ScanPaths
from msdwi.io.series import Series, load_image
from msdwi.models.requirements import Shell
from msdwi.numerics.parallel import in_order

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

CHUNK = 4096
Voxels = tuple[np.ndarray, ...]  # their indices i, j and k


def load_masked(paths: ScanPaths) -> tuple[Series, np.ndarray]:
    """The corrected series and its brain mask."""
    series = Series.load(paths.preproc)
    mask, affine = load_image(paths.mask)
    if mask.shape != series.data.shape[:3] or not np.allclose(affine, series.affine, atol=1e-2):
        raise InputError(paths.mask, f"is not on the grid of {paths.preproc.name}")
    return series, mask > 0


def _volumes(series: Series, shell: Shell) -> np.ndarray:
    return np.r_[np.flatnonzero(is_b0(series.bvals)), shell.volumes]


def shell_table(series: Series, shell: Shell) -> "GradientTable":
    """DIPY's table, in world RAS, for the b=0 volumes and the shell."""
    from dipy.core.gradients import gradient_table  # a second's import, which the check and the report do without

    volumes = _volumes(series, shell)
    threshold = series.bvals[is_b0(series.bvals)].max()
    return gradient_table(series.bvals[volumes], bvecs=series.gradients[volumes], b0_threshold=threshold)


def finite_mean(data: np.ndarray, chosen: np.ndarray, threads: int = 1) -> np.ndarray:
    """The mean (i, j, k) of the volumes where `chosen` is true, without missing samples; zero where there are none."""

    def of_slice(index: int) -> np.ndarray:
        samples = data.T[chosen, index]
        present = np.isfinite(samples)
        return samples.sum(axis=0, where=present) / present.sum(axis=0, dtype=np.float32).clip(1)

    return np.array(list(in_order(of_slice, range(data.shape[2]), threads)), np.float32).T


def empty_map(mask: np.ndarray, *components: int) -> np.ndarray:
    """Zeros, laid out as in a NIfTI file."""
    return np.zeros((*mask.shape, *components), np.float32, order="F")


def fit_voxels(
    fit: Callable[[Voxels, np.ndarray], None], series: Series, mask: np.ndarray, shell: Shell, label: str, threads: int
) -> None:
    """Give `fit` chunks of voxels with their signal over its b=0 mean, (voxel, volume) in the order of `shell_table`.

    Voxels with a non-finite sample, or with no b=0 or no weighted signal, are left out. A sample at or below zero
    becomes its voxel's smallest positive one, a floor that does not depend on the data's units.
    """
    volumes = _volumes(series, shell)
    unweighted = is_b0(series.bvals)[volumes]
    voxels = np.argwhere(mask.T)[:, ::-1]
    starts = range(0, len(voxels), CHUNK)

    def fit_chunk(start: int) -> None:
        chunk = voxels[start : start + CHUNK]
        signal = series.data[tuple(chunk.T)][:, volumes]
        signal[~np.isfinite(signal).all(1)] = 0
        positive = signal > 0
        usable = positive[:, unweighted].any(1) & positive[:, ~unweighted].any(1)
        if usable.any():
            signal = signal[usable].astype(float)
            positive = positive[usable]
            signal = np.maximum(signal, signal.min(1, where=positive, initial=np.inf, keepdims=True))
            fit(tuple(chunk[usable].T), signal / signal[:, unweighted].mean(1, keepdims=True))

    list(track(in_order(fit_chunk, starts, threads), label, len(starts)))
