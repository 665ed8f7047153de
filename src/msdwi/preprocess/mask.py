"""A brain mask that does not depend on coil shading.

No single threshold fits a head whose signal varies tenfold, so each voxel is compared with the brightest tissue near
it. That leaves a moat around the brain, and whatever passes the test beyond the moat is dropped for being dim.
A bright lesion would do the same to the brain around it, so the image is first capped at a multiple of its wide mean.
"""

import numpy as np
from scipy import ndimage

from msdwi.data.shells import is_b0
from msdwi.io.series import Series
from msdwi.numerics.parallel import in_order
from msdwi.preprocess.gaps import empty_slices
from msdwi.preprocess.motion.transforms import Grid
from msdwi.preprocess.spline import level_steps

# The constants were set on the measured brains and the shadings of tests/preprocess/test_mask.py.
# Lengths, as shares of the field of view: 1/100 is about 2 mm for a person
WORKING_VOXEL = 1 / 100
SPOT_RADIUS = 1 / 70  # smaller bright spots are not typical of the tissue
MARGIN = 1 / 80  # registration looks this far beyond the brain, to see its edge
MOAT = 1 / 20
SHADING_BLUR = 1 / 25
LESION_BLUR = 1 / 7  # wider than a lesion, and still able to follow the shading
BRIDGE_RADIUS = 1 / 50  # thinner structures, such as the scalp, are cut off
SULCUS_RADIUS = 1 / 45  # narrower gaps are closed

CORE_SHARE = 0.45  # of the brightest tissue nearby
LESION_CAP = 1.6  # times the wide mean. With CORE_SHARE, tissue of 0.7 times that mean is kept beside a lesion.
TISSUE_SHARE = 0.4  # of the mean tissue nearby
ATTENUATION_SHARE = 0.3  # of the bright tissue's log attenuation
MAX_FLOOR = 0.25  # of the bright tissue
MIN_ATTENUATION = 0.2  # an object with less is not water, or hardly weighted, and that test is dropped
PART_SIZE = 0.03  # of the main part's: a slab can cut a brain into several
PART_SIGNAL = 0.35  # of the main part's


def dilate(mask: np.ndarray, grid: Grid, radius_mm: float) -> np.ndarray:
    """Grow a boolean (i, j, k) by a ball, or by a disc within the slices of a thin slab."""
    squared = np.where(
        mask, np.float32(0), np.float32(np.inf)
    )  # the distance to the mask, found within the radius only
    reach_mm = radius_mm * (1 + 1e-6)
    for axis in np.flatnonzero(~grid.thin):
        nearest = np.moveaxis(squared, axis, 0)
        before = nearest.copy(order="K")
        for step in range(1, int(reach_mm / grid.voxel_mm[axis]) + 1):
            further = before + np.float32((step * grid.voxel_mm[axis]) ** 2)
            np.minimum(nearest[step:], further[:-step], out=nearest[step:])
            np.minimum(nearest[:-step], further[step:], out=nearest[:-step])
    return squared <= reach_mm**2


def erode(mask: np.ndarray, grid: Grid, radius_mm: float) -> np.ndarray:
    """Shrink a boolean (i, j, k) likewise. The image's border does not eat into it."""
    return ~dilate(~mask, grid, radius_mm)


def around(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """The region (i, j, k) in which to register a brain."""
    return dilate(mask, grid, MARGIN * grid.width_mm)


def _blur(image: np.ndarray, grid: Grid, blur_mm: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, np.where(grid.thin, 0, blur_mm / grid.voxel_mm), mode="nearest")


def _solid_parts(mask: np.ndarray, image: np.ndarray, grid: Grid) -> np.ndarray:
    """The large, bright parts of a mask, without what hangs on them by thin bridges."""
    radius_mm = BRIDGE_RADIUS * grid.width_mm
    labels, count = ndimage.label(erode(mask, grid, radius_mm))
    if not count:
        return mask
    parts = np.arange(1, count + 1)
    sizes = np.bincount(labels.ravel())[1:]
    signals = ndimage.mean(image, labels, parts)
    main = np.argmax(sizes * signals**0.25)  # a lesion is brighter than the brain, and the neck may be larger
    kept = parts[(sizes >= PART_SIZE * sizes[main]) & (signals >= PART_SIGNAL * signals[main])]
    return mask & dilate(np.isin(labels, kept), grid, 1.5 * radius_mm)


def _brightest_nearby(image: np.ndarray, grid: Grid) -> np.ndarray:
    def box(share: float) -> np.ndarray:
        return np.where(grid.thin, 1, 2 * np.rint(share * grid.width_mm / grid.voxel_mm) + 1).astype(int)

    envelope = ndimage.maximum_filter(ndimage.grey_opening(image, box(SPOT_RADIUS)), box(MOAT))
    return _blur(envelope, grid, MOAT * grid.width_mm / 2)


def _nearby_signal(image: np.ndarray, mask: np.ndarray, grid: Grid, blur_mm: float) -> np.ndarray:
    """The geometric mean of the masked image around each voxel, and its highest value far from the mask."""
    logarithm = np.log(np.where(mask, image, 1))
    weight = _blur(mask.astype(np.float32), grid, blur_mm)
    return np.exp((_blur(logarithm, grid, blur_mm) + 1e-3 * logarithm[mask].max()) / (weight + 1e-3))


def _above_noise(weighted: np.ndarray, b0: np.ndarray, grid: Grid) -> np.ndarray:
    """Where the signal falls with diffusion weighting, which shading does not change and noise does not do."""
    blur_mm = WORKING_VOXEL * grid.width_mm
    attenuation = np.log(_blur(b0, grid, blur_mm).clip(1e-6) / _blur(weighted, grid, blur_mm).clip(1e-6))
    typical = np.median(attenuation[weighted >= _bright(weighted)])
    return (attenuation > ATTENUATION_SHARE * typical) | (typical < MIN_ATTENUATION)


def _bright(image: np.ndarray) -> float:
    return float(np.percentile(image[image >= min(image.mean(), image.max())], 75))


def _without_floor(image: np.ndarray) -> np.ndarray:
    """Take off the noise floor of a magnitude image. The limit is for an object that leaves no background."""
    floor = min(np.percentile(image[image > 0], 10), MAX_FLOOR * _bright(image))
    return np.sqrt((image**2 - floor**2).clip(0))


def _core(image: np.ndarray, possible: np.ndarray, grid: Grid) -> np.ndarray:
    """What is surely tissue."""
    core = _solid_parts(possible & (image > CORE_SHARE * _brightest_nearby(image, grid)), image, grid)
    return core if core.any() else image > CORE_SHARE * image.max()


def _decimate(grid: Grid, spacing_mm: float) -> tuple[Grid, tuple, tuple]:
    """A coarser grid, the index that takes an image to it, and the index that brings it back."""
    steps = level_steps(grid, spacing_mm)
    sparse = tuple(slice(None, None, step) for step in steps)
    fine = np.ix_(*(np.arange(size) // step for size, step in zip(grid.shape, steps, strict=True)))
    return Grid(-(-grid.shape // steps), grid.voxel_mm * steps), sparse, fine


def _cap_lesions(image: np.ndarray, core: np.ndarray, grid: Grid) -> np.ndarray:
    """The mean is taken of the capped image, starting from the median, so that a lesion hardly raises it."""
    coarse, sparse, fine = _decimate(grid, LESION_BLUR * grid.width_mm / 4)
    if not core[sparse].any():
        return image
    level = np.median(image[core])
    for _ in range(2):
        capped = np.minimum(image[sparse], LESION_CAP * level)
        level = _nearby_signal(capped, core[sparse], coarse, LESION_BLUR * grid.width_mm)
    return np.minimum(image, LESION_CAP * level[fine])


def _tissue(image: np.ndarray, possible: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The tissue, and the threshold at each voxel."""
    image = _cap_lesions(image, _core(image, possible, grid), grid)
    core = _core(image, possible, grid)
    threshold = TISSUE_SHARE * _nearby_signal(image, core, grid, SHADING_BLUR * grid.width_mm)
    near = possible & dilate(core, grid, MOAT * grid.width_mm)
    return core | _solid_parts(near & (image > threshold), image, grid), threshold


def _fill(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """Add the sulci, and whatever is enclosed in any plane: the ventricles, and a centre that the coils hardly see."""
    radius_mm = SULCUS_RADIUS * grid.width_mm
    margins = np.where(grid.thin, 0, radius_mm // grid.voxel_mm + 1).astype(int)
    padded = np.pad(mask, np.c_[margins, margins], mode="edge")
    closed = erode(dilate(padded, grid, radius_mm), grid, radius_mm)
    closed = closed[tuple(slice(margin, margin + size) for margin, size in zip(margins, grid.shape, strict=True))]
    for normal in np.flatnonzero(grid.thin) if grid.thin.any() else range(3):
        in_plane = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_plane, normal, 0)[[0, 2]] = False
        labels = ndimage.label(~closed, in_plane)[0]
        rims = [labels.take([0, -1], axis).ravel() for axis in range(3) if axis != normal]
        enclosed = np.ones(labels.max() + 1, bool)
        enclosed[np.concatenate(rims)] = False
        closed |= enclosed[labels]
    return closed


def _average(series: Series, volumes: np.ndarray, threads: int) -> np.ndarray:
    slices = series.data.T.swapaxes(0, 1)
    return np.array(list(in_order(lambda images: images[volumes].mean(axis=0).clip(0), slices, threads))).T


def brain_mask(series: Series, threads: int = 1) -> np.ndarray:
    """The brain, or a phantom, as a boolean (i, j, k) array. It is empty only if the series has no signal."""
    grid = Grid.of(series.data.shape, series.affine)
    unweighted = is_b0(series.bvals)
    unweighted = unweighted if unweighted.any() else ~unweighted  # a run may have no b=0
    b0 = _average(series, unweighted, threads)
    weighted = b0 if unweighted.all() else _average(series, ~unweighted, threads)
    if not ((b0 > 0) & (weighted > 0)).any():
        return np.zeros(b0.shape, bool)
    voxel_mm = WORKING_VOXEL * grid.width_mm
    brightest = b0.max()
    weighted, b0 = in_order(lambda mean: _blur(mean / brightest, grid, voxel_mm / 2), (weighted, b0), threads)
    image = np.sqrt(np.multiply(*in_order(_without_floor, (weighted, b0), threads)))  # fluid is dark in only one
    coarse, sparse, fine = _decimate(grid, 1.4 * voxel_mm)
    possible = _above_noise(weighted[sparse], b0[sparse], coarse)
    tissue, threshold = _tissue(image[sparse], possible, coarse)
    tissue = dilate(tissue, coarse, 1.01 * coarse.voxel_mm.min())[fine] & (image > threshold[fine])
    return _fill(tissue, grid) & ~empty_slices(series)
