"""Each measure of one method on the slices shown, with its jackknife. NaN where it cannot be taken.

The units of an image's measures are the images, one for each slice and volume. Those of a map's are its blocks.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from msdwi.paper import measures
from msdwi.paper.measures import Jackknife, blocks
from msdwi.paper.sharpness import Transfer, band_moments
from msdwi.paper.shown import TRUTH, ShownSlices

DIRECTED_FA = 0.3  # a principal direction is judged where the true FA is above this


def directed(shown: ShownSlices) -> np.ndarray:
    return shown.tissue & (shown[TRUTH].tensor.fa > DIRECTED_FA)


def _over_blocks(
    statistic: Callable[[np.ndarray], float], values: np.ndarray, where: np.ndarray, shown: ShownSlices
) -> Jackknife:
    return Jackknife.of(statistic, values[where], blocks(where.shape, shown.scan.affine)[where])


@lru_cache(maxsize=16)
def image_moments(shown: ShownSlices, method: str) -> np.ndarray:
    """`sharpness.band_moments`, with each weighted image as a unit."""
    slices = np.indices(shown.mask.shape)[2]
    return np.concatenate(band_moments(shown[method].acquired, shown[TRUTH].acquired, shown.mask, slices))


def _of_map(shown: ShownSlices, method: str, name: str, statistic: Callable[[np.ndarray], float]) -> Jackknife:
    if not shown.tissue.any():
        return Jackknife()
    found, true = (getattr(shown[each].tensor, name).reshape(*shown.mask.shape, -1) for each in (method, TRUTH))
    units = blocks(shown.mask.shape, shown.scan.affine)
    return Jackknife.of(statistic, band_moments(found, true, shown.tissue, units).sum(0))


def _width(moments: np.ndarray) -> float:
    return Transfer(moments).width


def _noise(moments: np.ndarray) -> float:
    return Transfer(moments).noise


def image_width(shown: ShownSlices, method: str) -> Jackknife:
    return Jackknife.of(_width, image_moments(shown, method))


def image_noise(shown: ShownSlices, method: str) -> Jackknife:
    return Jackknife.of(_noise, image_moments(shown, method))


def full_resolution_noise(shown: ShownSlices, method: str) -> Jackknife:
    return Jackknife.of(lambda moments: Transfer(moments).noise_at_full_resolution, image_moments(shown, method))


def fa_width(shown: ShownSlices, method: str) -> Jackknife:
    return _of_map(shown, method, "fa", _width)


def fa_noise(shown: ShownSlices, method: str) -> Jackknife:
    return _of_map(shown, method, "fa", _noise)


def colour_width(shown: ShownSlices, method: str) -> Jackknife:
    return _of_map(shown, method, "colorfa", _width)


def colour_noise(shown: ShownSlices, method: str) -> Jackknife:
    return _of_map(shown, method, "colorfa", _noise)


def image_error(shown: ShownSlices, method: str) -> Jackknife:
    """`measures.image_error` of all the weighted images together."""
    truth = shown[TRUTH].acquired
    squares = np.square([shown[method].acquired - truth, truth], dtype=float)
    energies = np.einsum("eijsv,ijs->sve", squares, shown.mask).reshape(-1, 2)
    return Jackknife.of(lambda rows: float(np.sqrt(rows[:, 0].sum() / rows[:, 1].sum())), energies)


def fa_error(shown: ShownSlices, method: str) -> Jackknife:
    return _over_blocks(measures.rms, shown[method].tensor.fa - shown[TRUTH].tensor.fa, shown.tissue, shown)


def angular_error(shown: ShownSlices, method: str) -> Jackknife:
    angles = measures.angle_deg(shown[method].tensor.v1, shown[TRUTH].tensor.v1)
    return _over_blocks(measures.median, angles, directed(shown), shown)


def scatter(shown: ShownSlices, method: str) -> Jackknife:
    scatters = measures.scatter(shown[method].series.data[..., shown.weighted], shown.gradients[shown.weighted])
    return _over_blocks(measures.median, scatters, shown.tissue, shown)


def unacquired_detail(shown: ShownSlices, method: str) -> Jackknife:
    rows = measures.unacquired_rows(shown.scan.sampling, shown.scan.shape[1])
    if not rows.any():
        return Jackknife()
    power = measures.unacquired_power(shown[method].series.data[..., shown.weighted], rows)
    return _over_blocks(lambda values: float(np.sqrt(max(values.mean(), 0))), power, shown.mask, shown)


def fa_change(shown: ShownSlices, method: str) -> Jackknife:
    half = shown[method].half
    return _over_blocks(measures.rms, half.fa - shown[method].tensor.fa, shown.tissue, shown) if half else Jackknife()


def half_fa_error(shown: ShownSlices, method: str) -> Jackknife:
    half = shown[method].half
    return _over_blocks(measures.rms, half.fa - shown[TRUTH].tensor.fa, shown.tissue, shown) if half else Jackknife()


def direction_change(shown: ShownSlices, method: str) -> Jackknife:
    """Over the same voxels for every method: those where the scan's own fit finds a direction."""
    half = shown[method].half
    if not half:
        return Jackknife()
    where = shown.tissue & (shown.cut(shown.paths.tensor("fa")) > DIRECTED_FA)
    return _over_blocks(measures.median, measures.angle_deg(half.v1, shown[method].tensor.v1), where, shown)


Score = Callable[[ShownSlices, str], Jackknife]
AGAINST_TRUTH: dict[Score, str] = {
    image_error: "image error",
    image_width: "image blur",
    image_noise: "image noise",
    full_resolution_noise: "image noise at full resolution",
    fa_error: "FA error",
    fa_width: "FA blur",
    fa_noise: "FA noise",
    colour_width: "colour FA blur",
    colour_noise: "colour FA noise",
    angular_error: "angular error",
}
WITHOUT_TRUTH: dict[Score, str] = {
    scatter: "scatter between directions",
    unacquired_detail: "detail in unacquired k-space",
    fa_change: "FA change on halving the directions",
    direction_change: "angular change on halving the directions",
}
NAMES = AGAINST_TRUTH | WITHOUT_TRUTH
