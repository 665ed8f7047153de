"""The head on its 1 mm grid: tissue, fibres and their signal, and a scalp beyond a skull that gives none."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from msdwi.data.frames import unit
from msdwi.simulate.bundles import bundle_voxels
from msdwi.simulate.coils import positions, spline_matrix
from msdwi.simulate.tissue import AIR, ORIGIN_MM, WHITE, template, tissue_maps

B0_SIGNAL = np.array([1.35, 1.0, 2.6])  # grey, white, fluid: proton density and T2 weighting
GREY_DIFFUSIVITY = (0.95e-3, 0.74e-3)  # mm²/s, along and across the radial direction
BUNDLE_DIFFUSIVITY = (1.6e-3, 0.34e-3)
FAN_DIFFUSIVITY = (1.35e-3, 0.44e-3)  # lower anisotropy stands for dispersion
FLUID_DIFFUSIVITY = 3.0e-3
BUNDLE_SLOTS = 3  # the most bundles that cross in one voxel
RESPONSE_STEPS = 4096

SKULL_MM = 7.0
SCALP_MM = 6.0
SCALP_DIFFUSIVITY = 0.7e-3  # mm²/s, isotropic: between muscle and the fat that suppression leaves
STEP_MM = 2  # of the grid that holds the distances
MARGIN_MM = 24  # around the template's grid
SCALP_NODES = np.linspace(-0.5, 0.5, 65)  # across the field of view; distances are read there and interpolated


@dataclass(frozen=True, eq=False)
class Brain:
    """Fibre population 0 is the fan, which is radial in the cortex; the others are bundles."""

    tissue: np.ndarray  # float32 (z, y, x, 4): `tissue_maps`, transposed so that an axial slice is contiguous
    voxels: np.ndarray  # (voxel,), rising flat indices of the grid points in and just around the brain
    directions: np.ndarray  # float32 (voxel, population, 3), unit vectors
    shares: np.ndarray  # float32 (voxel, population) of the white matter, summing to 1


def responses(bvalue: float) -> np.ndarray:
    """The signal of grey matter, the fan, a bundle and fluid (rows) against cos² of the angle to the gradient."""
    cos2 = np.linspace(0, 1, RESPONSE_STEPS + 1)
    along, across = np.array([GREY_DIFFUSIVITY, FAN_DIFFUSIVITY, BUNDLE_DIFFUSIVITY, (FLUID_DIFFUSIVITY,) * 2]).T
    decay = np.exp(-bvalue * (across[:, None] + np.outer(along - across, cos2)))
    return (B0_SIGNAL[[0, 1, 1, 2], None] * decay).astype(np.float32)


def _fan(tissue: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Directions down the gradient of blurred white matter.

    On a gyral blade's mid-plane the walls cancel, which leaves the way to the crown, where the fibres spread out.
    Under a sulcus, a wall or a ventricle they follow the surface instead, and bend sharply into the cortex, which
    they cross radially.
    """
    white = np.ascontiguousarray(tissue[..., WHITE])
    near, far = (ndimage.gaussian_filter(white, sigma_mm, truncate=3) for sigma_mm in (1.5, 5.0))
    depth = ndimage.uniform_filter(ndimage.uniform_filter(far, 15), 15)
    normal, inward = (
        np.stack([slope.ravel()[voxels] for slope in np.gradient(potential)[::-1]], -1)
        for potential in (near, far + 4 * depth)
    )
    away_from_crown = ((far.ravel()[voxels, None] - 0.2) / 0.2).clip(0, 1)
    across = (inward * normal).sum(1, keepdims=True) / ((normal**2).sum(1, keepdims=True) + 0.01**2)
    in_cortex = (1 - white.ravel()[voxels, None] / 0.55).clip(0) ** 2
    return unit(inward + normal * (10 * in_cortex - 0.95 * away_from_crown * across) + np.float32(1e-9))


@cache
def brain() -> Brain:
    """The one simulated subject. It does not depend on the seed."""
    tissue = np.ascontiguousarray(tissue_maps().swapaxes(0, 2))
    voxels = np.flatnonzero(tissue[..., AIR] < 0.99)
    row_of = np.full(tissue[..., AIR].size, -1, np.int32)
    row_of[voxels] = np.arange(len(voxels))
    directions = np.zeros((len(voxels), 1 + BUNDLE_SLOTS, 3), np.float32)
    shares = np.zeros(directions.shape[:2], np.float32)
    directions[:, 0] = _fan(tissue, voxels)
    for index, weights, along in bundle_voxels():
        rows = row_of[index]
        weakest = 1 + shares[rows, 1:].argmin(1)
        wins = (rows >= 0) & (weights > shares[rows, weakest])
        shares[rows[wins], weakest[wins]] = weights[wins]
        directions[rows[wins], weakest[wins]] = along[wins]
    shares[:, 0] = (1 - shares.sum(1)).clip(0)
    return Brain(tissue, voxels, directions, shares / shares.sum(1, keepdims=True))


@cache
def _distances_mm() -> np.ndarray:
    """The distance from the brain's smoothed outline."""
    coarse = np.pad(template("brain")[::STEP_MM, ::STEP_MM, ::STEP_MM], MARGIN_MM // STEP_MM)
    outside = ndimage.gaussian_filter(coarse, 2.0) < 0.4
    return ndimage.gaussian_filter(ndimage.distance_transform_edt(outside, STEP_MM).astype(np.float32), 1.0)


@cache
def _from_nodes(pixels: int) -> np.ndarray:
    return spline_matrix(len(SCALP_NODES), positions(pixels))


def scalp_fraction(nodes_mm: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """float32 `shape`: how much of each pixel is scalp, given the template coordinates (3, y, x) of `SCALP_NODES`."""
    indices = (nodes_mm - (ORIGIN_MM - MARGIN_MM)[:, None, None]) / STEP_MM
    at_nodes = ndimage.map_coordinates(_distances_mm(), indices, order=1, mode="nearest")
    distance_mm = _from_nodes(shape[0]) @ at_nodes @ _from_nodes(shape[1]).T
    return (0.5 + SCALP_MM / 2 - abs(distance_mm - SKULL_MM - SCALP_MM / 2)).clip(0, 1)
