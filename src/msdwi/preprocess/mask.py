"""A brain mask that does not depend on coil shading.

No single threshold fits a head whose signal varies tenfold. The mask starts at the brightest tissue and grows: at
each step it takes in whatever reaches a fixed share of the signal that the mask has nearby.
"""

import numpy as np
from scipy import ndimage

from msdwi.gradients.shells import is_b0
from msdwi.preprocess.transforms import Grid
from msdwi.series import Series

# Lengths, as shares of the field of view: 1/100 is about 2 mm for a person
WORKING_VOXEL = 1 / 100
SHADING_BLUR = 1 / 25
BRIDGE_RADIUS = 1 / 60  # thinner structures, such as the scalp, are cut off
SULCUS_RADIUS = 1 / 45  # narrower gaps are closed

TISSUE_SHARE = 0.45  # of the signal nearby
ATTENUATION_SHARE = 0.3  # of the seed's log attenuation: noise does not fall with diffusion weighting
MIN_ATTENUATION = 0.2  # a seed with less is not water, or hardly weighted, and that test is dropped
PART_SHARE = 0.1  # of the largest part: a slab can cut a brain into several
MAX_STEPS = 30


def dilate(mask: np.ndarray, grid: Grid, radius_mm: float) -> np.ndarray:
    """Grow by a ball, or by a disc within the slices of a thin slab."""
    if not mask.any():
        return mask
    spacing = np.where(grid.thin, 2 * radius_mm, grid.voxel_mm)
    return ndimage.distance_transform_edt(~mask, spacing) <= radius_mm


def erode(mask: np.ndarray, grid: Grid, radius_mm: float) -> np.ndarray:
    return ~dilate(~mask, grid, radius_mm)


def _blur(image: np.ndarray, grid: Grid, blur_mm: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, np.where(grid.thin, 0, blur_mm / grid.voxel_mm), mode="nearest")


def _solid_parts(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """The large parts of a mask, without what hangs on them by thin bridges."""
    radius_mm = BRIDGE_RADIUS * grid.width_mm
    labels, count = ndimage.label(erode(mask, grid, radius_mm))
    if not count:
        return mask
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return mask & dilate((sizes >= PART_SHARE * sizes.max())[labels], grid, 1.5 * radius_mm)


def _nearby_signal(image: np.ndarray, mask: np.ndarray, grid: Grid) -> np.ndarray:
    """The geometric mean of the masked image around each voxel, and its highest value far from the mask."""
    blur_mm = SHADING_BLUR * grid.width_mm
    logarithm = np.log(np.where(mask, image, 1))
    weight = _blur(mask.astype(np.float32), grid, blur_mm)
    return np.exp((_blur(logarithm, grid, blur_mm) + 1e-3 * logarithm[mask].max()) / (weight + 1e-3))


def _possible(image: np.ndarray, b0: np.ndarray, seed: np.ndarray, grid: Grid) -> np.ndarray:
    """Where there is more than noise, by tests that shading does not affect."""
    blur_mm = WORKING_VOXEL * grid.width_mm
    weighted, unweighted = _blur(image, grid, blur_mm), _blur(b0, grid, blur_mm)
    attenuation = np.log(unweighted.clip(1e-6) / weighted.clip(1e-6))
    if (typical := np.median(attenuation[seed])) > MIN_ATTENUATION:
        return attenuation > ATTENUATION_SHARE * typical
    background = np.percentile(weighted[image > 0], 5)
    return weighted > min(2.5 * background, TISSUE_SHARE * np.median(weighted[seed]))


def _grow(image: np.ndarray, b0: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The tissue, and the threshold at each voxel."""
    bright = np.percentile(image[image > image.mean() / 2], 95)
    mask = _solid_parts(image > TISSUE_SHARE * bright, grid)
    possible = _possible(image, b0, mask, grid)
    for _ in range(MAX_STEPS):
        threshold = TISSUE_SHARE * _nearby_signal(image, mask, grid)
        before, mask = mask, _solid_parts(possible & (image > threshold), grid)
        if not mask.any() or np.count_nonzero(mask != before) < 0.002 * mask.sum():
            break
    return mask, threshold


def _fill(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """Add the sulci and the ventricles, which are dark under diffusion weighting."""
    radius_mm = SULCUS_RADIUS * grid.width_mm
    margins = np.where(grid.thin, 0, radius_mm // grid.voxel_mm + 1).astype(int)
    padded = np.pad(mask, np.c_[margins, margins], mode="edge")
    closed = erode(dilate(padded, grid, radius_mm), grid, radius_mm)
    closed = closed[tuple(slice(margin, margin + size) for margin, size in zip(margins, grid.shape, strict=True))]
    in_plane = ndimage.generate_binary_structure(3, 1)
    np.moveaxis(in_plane, np.argmin(grid.shape) if grid.thin.any() else 2, 0)[[0, 2]] = False
    return ndimage.binary_fill_holes(closed, in_plane)


def _average(series: Series, volumes: np.ndarray) -> np.ndarray:
    return series.data.mean(axis=-1, where=volumes)


def brain_mask(series: Series) -> np.ndarray:
    """The brain, or a phantom, as a boolean (i, j, k) array. It is empty only if the series has no signal."""
    grid, unweighted = Grid.of(series.data.shape, series.affine), is_b0(series.bvals)
    b0 = _average(series, unweighted)
    image = b0 if unweighted.all() else _average(series, ~unweighted)
    if not (image > 0).any():
        return np.zeros(image.shape, bool)
    scale = image.max()
    image, b0 = (_blur(x.clip(0) / scale, grid, WORKING_VOXEL * grid.width_mm / 2) for x in (image, b0))
    steps = np.clip(np.rint(WORKING_VOXEL * grid.width_mm / grid.voxel_mm), 1, np.maximum(grid.shape // 8, 1)).astype(
        int
    )
    sparse = tuple(slice(None, None, step) for step in steps)
    coarse = Grid(np.array(image[sparse].shape), grid.voxel_mm * steps)
    tissue, threshold = _grow(image[sparse], b0[sparse], coarse)
    limit = np.where(ndimage.binary_dilation(tissue), threshold, np.inf)
    limit = limit[np.ix_(*(np.arange(size) // step for size, step in zip(grid.shape, steps, strict=True)))]
    return _fill(image > limit, grid) & series.data.any(axis=(0, 1, 3))
