"""The major white-matter bundles, sketched as curves through template coordinates (mm)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from msdwi.data.frames import unit
from msdwi.simulate.tissue import ORIGIN_MM, SHAPE, torque_mm


@dataclass(frozen=True)
class Bundle:
    """A tube around one curve, or a sheet swept through several. Given on the right, and mirrored to the left."""

    curves: list[list[tuple[int, int, int]]]
    radius_mm: float
    density: float = 1.0  # its share where bundles cross
    commissural: bool = False  # the curves start on the midline, and join their mirror images


BUNDLES = {
    "corpus callosum": Bundle(
        [
            [(0, 22, 0), (8, 25, -1), (16, 35, -4), (18, 52, -8)],
            [(0, 24, 8), (8, 27, 9), (16, 37, 11), (18, 54, 13)],
            [(0, 14, 20), (9, 16, 23), (17, 22, 31), (17, 32, 46)],
            [(0, -5, 26), (9, -5, 29), (18, -4, 38), (17, -2, 57)],
            [(0, -25, 25), (9, -26, 28), (19, -29, 38), (18, -36, 60)],
            [(0, -37, 19), (10, -40, 22), (20, -50, 30), (19, -62, 47)],
            [(0, -35, 9), (12, -41, 12), (25, -58, 14), (21, -86, 12)],
        ],
        radius_mm=6.0,
        density=1.5,
        commissural=True,
    ),
    "lateral callosal fibres": Bundle(
        [
            [(10, 12, 24), (24, 14, 27), (36, 16, 25), (48, 17, 20)],
            [(10, -8, 29), (24, -7, 32), (38, -6, 31), (54, -4, 29)],
            [(10, -28, 28), (24, -30, 33), (38, -33, 35), (53, -35, 37)],
        ],
        radius_mm=4.0,
        density=0.6,
    ),
    "corona radiata": Bundle(
        [
            [(3, -24, -48), (6, -20, -28), (12, -12, -11), (16, -1, 6), (24, 10, 24), (19, 20, 48)],
            [(4, -28, -48), (7, -24, -28), (15, -18, -11), (22, -13, 8), (26, -12, 28), (20, -12, 60)],
            [(5, -34, -48), (8, -29, -28), (18, -23, -11), (27, -25, 9), (28, -33, 28), (21, -46, 56)],
        ],
        radius_mm=5.5,
    ),
    "anterior thalamic radiation": Bundle([[(9, -14, 6), (14, 1, 7), (21, 17, 8), (24, 34, 8), (26, 50, 6)]], 6.0),
    "cingulum": Bundle(
        [[(8, 34, 6), (8, 26, 22), (7, 4, 34), (8, -24, 35), (10, -45, 24), (17, -43, 2), (24, -26, -18)]], 3.5, 2.5
    ),
    "superior longitudinal fasciculus": Bundle(
        [
            [(42, 14, 14), (35, -2, 24), (37, -22, 27), (39, -42, 23), (43, -46, 6), (50, -32, -8)],
            [(33, 20, 38), (31, -2, 33), (33, -22, 36), (34, -42, 33), (36, -56, 29), (37, -68, 26)],
        ],
        radius_mm=6.0,
    ),
    "sagittal stratum": Bundle(
        [
            [(41, 0, -28), (42, -20, -12), (40, -42, -6), (34, -66, -3), (22, -90, -3)],
            [(30, -18, 4), (34, -30, 6), (34, -46, 10), (31, -66, 11), (22, -88, 11)],
        ],
        radius_mm=5.5,
    ),
    "fronto-occipital fasciculus": Bundle(
        [[(28, 44, -2), (26, 22, -3), (31, 4, -9), (35, -14, -6), (37, -32, -2)]], 4.5
    ),
    "middle cerebellar peduncle": Bundle(
        [[(0, -19, -33), (12, -24, -33), (20, -42, -36), (25, -60, -38)]], 6.5, 1, True
    ),
}


def _resample(points: np.ndarray, axis: int) -> np.ndarray:
    """A spline through the points along one axis, sampled at least every millimetre."""
    count = points.shape[axis]
    if count == 1:
        return points
    steps = np.linalg.norm(np.diff(points, axis=axis), axis=-1).max(1 - axis)
    knots = np.r_[0, steps.cumsum()]
    return make_interp_spline(knots, points, min(3, count - 1), axis=axis)(np.arange(0, knots[-1], 0.7))


def _rasterise(curves: np.ndarray, radius_mm: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid voxels that a bundle reaches (flat, x fastest), how fully it fills them, and its direction there."""
    points = _resample(_resample(curves, 1), 0)
    points[..., 1] += torque_mm(points[..., 0])
    tangents = unit(np.gradient(points, axis=1)).reshape(-1, 3)
    points = np.rint(points.reshape(-1, 3) - ORIGIN_MM).astype(int)
    reach = int(2 * radius_mm)
    low = (points.min(0) - reach).clip(0)
    high = np.minimum(points.max(0) + reach + 1, SHAPE)
    spine = np.zeros((3, *(high - low)), np.float32)
    spine[:, *(points - low).T] = tangents.T
    flow = ndimage.gaussian_filter(spine, 0.75 * radius_mm, mode="constant", truncate=3, axes=(1, 2, 3))
    strength = np.linalg.norm(flow, axis=0)
    strength /= np.median(strength[*(points - low).T])
    voxels = np.nonzero(strength > 0.08)
    ramp = ((strength[voxels] - 0.08) / 0.6).clip(0, 1)
    index = np.ravel_multi_index(tuple(np.add(voxels, low[:, None])), SHAPE, order="F")
    return index, ramp**2 * (3 - 2 * ramp), unit(flow[:, *voxels].T)


def bundle_voxels() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each bundle of each side: flat voxel indices, weights and unit directions."""
    for bundle in BUNDLES.values():
        right = np.array(bundle.curves, float)
        left = right * [-1, 1, 1]
        for curves in [np.concatenate([left[:, :0:-1], right], 1)] if bundle.commissural else [left, right]:
            index, fill, directions = _rasterise(curves, bundle.radius_mm)
            yield index, bundle.density * fill, directions
