"""Samples that are missing. They are bridged for the filters and the registration, and marked again afterwards."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from msdwi.io.series import Series
from msdwi.numerics.parallel import in_order

BRIDGED_VOXELS = 3  # further into a gap, which is then a masked background, samples become zero
MAX_SHARE = 0.1  # of a resampled value that may come from missing samples; the nearest sample gives at least 0.2


def bridge_samples(series: Series, threads: int = 1) -> tuple[Series, dict[int, np.ndarray]]:
    """The series with each NaN replaced by the nearest sample, and where they were (i, j, k), by volume."""
    whole = in_order(lambda volume: np.isfinite(volume).all(), series.data.T, threads)
    missing = {volume: ~np.isfinite(series.data[..., volume]) for volume, finite in enumerate(whole) if not finite}
    if not missing:
        return series, missing
    data = np.nan_to_num(series.data, nan=0, posinf=0, neginf=0)
    for volume, gap in missing.items():
        if not gap.all():
            distance, nearest = ndimage.distance_transform_edt(gap, return_indices=True)
            data[..., volume] = data[..., volume][tuple(nearest)] * (distance <= BRIDGED_VOXELS)
    return replace(series, data=data), missing


def finite_mean(data: np.ndarray, chosen: np.ndarray, threads: int = 1) -> np.ndarray:
    """The mean (i, j, k) of the volumes where `chosen` is true, without missing samples; zero where there are none."""

    def of_slice(index: int) -> np.ndarray:
        samples = data.T[chosen, index]
        present = np.isfinite(samples)
        return samples.sum(axis=0, where=present) / present.sum(axis=0, dtype=np.float32).clip(1)

    return np.array(list(in_order(of_slice, range(data.shape[2]), threads)), np.float32).T


def with_slices_missing(
    missing: dict[int, np.ndarray], empty: np.ndarray, shape: tuple[int, ...]
) -> dict[int, np.ndarray]:
    """The missing samples of a series of this shape, with its `empty` slices added in every volume."""
    if not empty.any():
        return missing
    whole_slices = np.broadcast_to(empty, shape[:3])
    return {volume: whole_slices | missing[volume] if volume in missing else whole_slices for volume in range(shape[3])}


def empty_slices(series: Series) -> np.ndarray:
    """Boolean (slice,): those that are zero in every volume, as where a slice was not acquired."""
    return np.array([not any(image.any() for image in images) for images in series.data.T.swapaxes(0, 1)])


def bridge_slices(series: Series, empty: np.ndarray) -> Series:
    """Fill each from its nearest neighbour: an edge that stays put in the scanner would hide motion, and would ring."""
    if not empty.any() or empty.all():
        return series
    present = np.flatnonzero(~empty)
    distances = np.abs(np.arange(len(empty))[:, None] - present)
    nearest = present[distances.argmin(axis=1)]
    return replace(series, data=series.data.T[:, nearest].T)
