"""Denoising by principal components and the Marchenko-Pastur law (Veraart et al., NeuroImage 2016;142:394).

A patch is a matrix of voxels by volumes. Noise of variance σ² alone gives an m × n matrix squared singular values of
at most σ² (√m + √n)², so the components above that edge are signal, and the others give σ². The signal components
are kept whole: shrinking them would lower the images' error a little, but FA too.

Each patch is denoised whole and overlapping patches are averaged, so patches can lie half their width apart.
"""

import itertools
import math

import numpy as np

from msdwi.data.notes import track
from msdwi.numerics.parallel import in_order
from msdwi.preprocess.filters import MIN_COMPONENTS

# Smaller patches keep more detail, until they have too few voxels to estimate the noise from. On simulated series of
# 31 and 61 volumes, these gave an error of FA as low as a patch of 5³ at every voxel does.
MIN_VOXELS = 64
VOXELS_PER_VOLUME = 2


def patch_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The smallest cube with enough voxels for a series (i, j, k, volume). A thin slab makes it flat and wider."""
    wanted = min(max(MIN_VOXELS, VOXELS_PER_VOLUME * shape[3]), math.prod(shape[:3]))
    candidates = (tuple(min(side, size) for size in shape[:3]) for side in itertools.count(1))
    return next(sides for sides in candidates if math.prod(sides) >= wanted)


def measured_volumes(data: np.ndarray) -> np.ndarray:
    """The numbers of the volumes of `data` (i, j, k, volume) that are not all zero."""
    return np.flatnonzero([volume.any() for volume in data.T])


def _starts(size: int, side: int) -> list[int]:
    """Patches that overlap by about half, from one end of an axis to the other."""
    steps = math.ceil((size - side) / math.ceil(side / 2))
    return [round(start) for start in np.linspace(0, size - side, steps + 1)]


def _rank_and_variance(values: np.ndarray, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's number of signal components, and its noise variance.

    `values` (patch, volume) are the squared singular values, largest first, of patches of so many `voxels`. The mean
    took one row from the noise, and each signal component takes a row and a column.
    """
    candidates = np.arange(values.shape[1])
    rows = (voxels[:, None] - 1 - candidates).clip(1)
    columns = values.shape[1] - candidates
    variances = np.cumsum(values[:, ::-1], axis=1)[:, ::-1] / (rows * columns)
    edges = variances * (np.sqrt(rows) + np.sqrt(columns)) ** 2
    ranks = (values <= edges).argmax(axis=1)
    return ranks, variances[np.arange(len(values)), ranks]


def _denoise_patches(patches: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Denoise `patches` (patch, voxel, volume), whose voxels are zero where they are not `present` (patch, voxel).

    Returns them with each one's noise variance, and its weight: the fewer components it kept, the less noise is left.
    """
    voxels = present.sum(axis=1)
    means = patches.sum(axis=1, keepdims=True) / voxels[:, None, None]
    centred = patches - means
    centred[~present] = 0
    values, vectors = np.linalg.eigh(centred.mT @ centred)
    ranks, variances = _rank_and_variance(values[:, ::-1].clip(0), voxels)
    components = np.arange(ranks.max())
    basis = vectors[:, :, -1 - components] * (components < ranks[:, None, None])
    denoised = centred @ basis @ basis.mT
    denoised += means
    return denoised, variances, voxels / (1 + ranks)


def _denoise_row(block: np.ndarray, side: int) -> np.ndarray:
    """Sum the weighted patches, `side` voxels long, along a `block` (volume, k, j, i) that is one patch wide and high.

    The result has two more volumes: the sums of the weighted noise levels, and of the weights.
    """
    volumes, *_, length = block.shape
    row = np.ascontiguousarray(block.reshape(volumes, -1, length).T, float)  # (i, voxel, volume)
    present = np.asarray(row.any(axis=2))
    sums = np.zeros((*present.shape, volumes + 2), np.float32)
    starts = [start for start in _starts(length, side) if present[start : start + side].sum() > MIN_COMPONENTS]
    if starts:
        places = np.add.outer(starts, np.arange(side))
        patches = row[places].reshape(len(starts), -1, volumes)
        denoised, variances, weights = _denoise_patches(patches, present[places].reshape(len(starts), -1))
        for start, patch, variance, weight in zip(starts, denoised, variances, weights, strict=True):
            sums[start : start + side, :, :volumes] += weight * patch.reshape(side, -1, volumes)
            sums[start : start + side, :, volumes:] += (weight * np.sqrt(variance), weight)
    return np.ascontiguousarray(sums.T).reshape(volumes + 2, *block.shape[1:])


def denoise(data: np.ndarray, threads: int = 1) -> np.ndarray:
    """Denoise a finite series (i, j, k, volume) in place, and return the noise's standard deviation (i, j, k).

    A sample of exactly zero was not measured, and stays zero. Voxels and volumes that have only such samples take
    no part. A speck of voxels too small to denoise is left as it is, with a noise of zero.
    """
    series = data.T
    volumes = measured_volumes(data)
    side_i, side_j, side_k = patch_shape((*data.shape[:3], len(volumes)))
    starts_j = _starts(data.shape[1], side_j)
    starts_k = _starts(data.shape[2], side_k)

    def denoise_row(corner: tuple[int, int]) -> np.ndarray:
        k, j = corner
        return _denoise_row(series[volumes, k : k + side_k, j : j + side_j], side_i)

    rows = in_order(denoise_row, itertools.product(starts_k, starts_j), threads)
    noise = np.zeros(series.shape[1:], np.float32)
    sums = np.zeros((side_k, len(volumes) + 2, *series.shape[2:]), np.float32)  # slice k is at k mod side_k
    for start, stop in track(itertools.pairwise([*starts_k, data.shape[2]]), "Denoising", len(starts_k)):
        for j in starts_j:
            row = next(rows)
            for k in range(side_k):
                sums[(start + k) % side_k, :, j : j + side_j] += row[:, k]
        for k in range(start, stop):  # no later patch reads these slices
            own = sums[k % side_k]
            acquired = series[volumes, k]
            reached = (own[-1] > 0) & acquired.any(axis=0)
            own /= np.where(reached, own[-1], np.inf)
            series[volumes, k] = np.where(reached & (acquired != 0), own[:-2], acquired)
            noise[k] = own[-2]
            own[:] = 0
    return noise.T
