"""The masked voxels of a series, cleaned and in chunks."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from msdwi.data.notes import track
from msdwi.data.shells import is_b0
from msdwi.errors import InputError
from msdwi.io.layout import ScanPaths
from msdwi.io.series import Series, each_volume, load_image, open_image
from msdwi.models.requirements import Shell
from msdwi.numerics.parallel import in_order

if TYPE_CHECKING:
    from dipy.core.gradients import GradientTable

CHUNK = 4096
Voxels = tuple[np.ndarray, ...]  # their indices i, j and k


def load_mask(paths: ScanPaths) -> tuple[np.ndarray, np.ndarray, int]:
    """The brain mask, and the affine and number of volumes of the corrected series."""
    mask, affine = load_image(paths.mask)
    with open_image(paths.preproc) as image:
        if mask.shape != image.shape[:3] or not np.allclose(affine, image.affine, atol=1e-2):
            raise InputError(paths.mask, f"is not on the grid of {paths.preproc.name}")
        return mask > 0, np.array(image.affine), (*image.shape, 1)[3]


def load_masked(paths: ScanPaths, threads: int = 1) -> tuple[Series, np.ndarray]:
    """The corrected series and its brain mask."""
    mask = load_mask(paths)[0]
    return Series.load(paths.preproc, threads), mask


class BrainVoxels:
    """The corrected series within its mask, which is a third of it: a `series` of one row of voxels, and its `mask`."""

    def __init__(self, paths: ScanPaths, threads: int = 1) -> None:
        mask, affine, volumes = load_mask(paths)
        self.shape = mask.shape
        self.places = np.flatnonzero(mask.T)
        self.threads = threads
        self.mask = np.ones((len(self.places), 1, 1), bool)
        data = empty_map(self.mask, volumes)

        def take(volume: int, voxels: np.ndarray) -> None:
            data[:, 0, 0, volume] = voxels.T.take(self.places)

        each_volume(paths.preproc, take, threads)
        self.series = Series.with_table(paths.preproc, data, affine)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """A map of that row as an image (i, j, k, ...)."""
        image = np.zeros((*self.shape, *values.shape[3:]), np.float32, order="F")
        components = np.ndindex(values.shape[3:])
        list(in_order(lambda at: image.T[at].put(self.places, values.T[at]), components, self.threads))
        return image


def _volumes(series: Series, shell: Shell) -> np.ndarray:
    return np.r_[np.flatnonzero(is_b0(series.bvals)), shell.volumes]


def shell_table(series: Series, shell: Shell) -> "GradientTable":
    """DIPY's table, in world RAS, for the b=0 volumes and the shell."""
    from dipy.core.gradients import gradient_table  # a second's import, which the check and the report do without

    volumes = _volumes(series, shell)
    threshold = series.bvals[is_b0(series.bvals)].max()
    return gradient_table(series.bvals[volumes], bvecs=series.gradients[volumes], b0_threshold=threshold)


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
