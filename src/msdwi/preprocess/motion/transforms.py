"""The geometry of motion and eddy currents.

Positions are in mm along the image's axes, from its centre. A transform is a 4 × 4 matrix that takes a point of the
reference head to where one volume shows it. The head moves, y = R x + t, and eddy currents then displace it along
the phase-encode axis p, to y + (e · y) p. The nine parameters are t, the rotation vector of R, and e. A uniform eddy
shift looks exactly like a translation, so it is part of t here.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

TRANSLATION, ROTATION, EDDY = slice(0, 3), slice(3, 6), slice(6, 9)
THIN = 5  # with fewer voxels than this along an axis, motion along it cannot be measured


@dataclass(frozen=True, eq=False)
class Grid:
    """An image's voxels, without their place in the world."""

    shape: np.ndarray  # (3,)
    voxel_mm: np.ndarray  # (3,)

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: np.ndarray) -> Self:
        """The grid of an image or series of this shape, with this voxel-to-world affine."""
        return cls(np.array(shape[:3]), np.linalg.norm(affine[:3, :3], axis=0))

    @property
    def thin(self) -> np.ndarray:
        """(3,): the axes that are too short to show motion, as the slice axis of a thin slab is."""
        return self.shape < THIN

    @property
    def extent_mm(self) -> np.ndarray:
        return self.shape * self.voxel_mm

    @property
    def width_mm(self) -> float:
        """The longest side. Lengths scale with it, so that a mouse is treated as a person is."""
        return float(self.extent_mm.max())

    @property
    def to_mm(self) -> np.ndarray:
        """(4, 4): from voxel indices to positions."""
        matrix = np.diag([*self.voxel_mm, 1.0])
        matrix[:3, 3] = -self.voxel_mm * (self.shape - 1) / 2
        return matrix

    @property
    def to_voxel(self) -> np.ndarray:
        """(4, 4): from positions to voxel indices."""
        return np.linalg.inv(self.to_mm)

    def positions(self, indices: np.ndarray) -> np.ndarray:
        """Of voxel indices (..., 3), in mm."""
        return (indices - (self.shape - 1) / 2) * self.voxel_mm

    def contains(self, positions: np.ndarray) -> np.ndarray:
        """Which positions (..., 3) lie within a voxel of the grid."""
        return np.all(np.abs(positions) <= self.extent_mm / 2, axis=-1)

    def within(self, other: "Grid", transform: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Boolean (i, j, k): the voxels x with transform · x in the other grid, widened by `margin` voxels."""
        matrix = other.to_voxel @ transform @ self.to_mm
        i, j, k = np.indices(tuple(self.shape), sparse=True)
        inside = np.ones(self.shape, bool)
        for row, size in zip(matrix[:3], other.shape, strict=True):
            index = row[0] * i + row[1] * j + row[2] * k + row[3]
            inside &= np.abs(index - (size - 1) / 2) < size / 2 + margin
        return inside

    def largest_move(self, region: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
        """How far apart, in voxels along any axis, two transforms put the voxels of a boolean `region`."""
        change = first - second
        moves_mm = self.positions(np.argwhere(region)) @ change[:3, :3].T + change[:3, 3]
        return float(abs(moves_mm / self.voxel_mm).max(initial=0))

    def to_world(self, affine: np.ndarray) -> np.ndarray:
        """From this grid's positions to the world, given its image's affine."""
        return affine @ self.to_voxel

    def measurable(self, generators: np.ndarray) -> np.ndarray:
        """Which generators neither move along a thin axis nor vary along it."""
        thin = np.flatnonzero(self.thin)
        return np.logical_not(generators[:, thin].any(axis=(1, 2)) | generators[:, :, thin].any(axis=(1, 2)))


def between(grid: Grid, affine: np.ndarray, other: Grid, other_affine: np.ndarray) -> np.ndarray:
    """(4, 4): from positions on one image's grid to the same place in the scanner on another's."""
    return np.linalg.solve(other.to_world(other_affine), grid.to_world(affine))


def affine_generators() -> np.ndarray:
    """(12, 4, 4): the derivative of a transform by each of its entries."""
    return np.eye(16)[:12].reshape(12, 4, 4)


def rigid_generators() -> np.ndarray:
    """(6, 4, 4): the derivative of a transform, at the identity, by translation (mm) and rotation (radians)."""
    generators = np.zeros((6, 4, 4))
    generators[TRANSLATION, :3, 3] = np.eye(3)
    generators[ROTATION, :3, :3] = np.cross(np.eye(3)[None], np.eye(3)[:, None])
    return generators


def model_generators(phase_axis: int) -> np.ndarray:
    """(9, 4, 4): the derivative of a transform, at the identity, by the rigid and the eddy-current parameters."""
    return np.concatenate([rigid_generators(), affine_generators()[4 * phase_axis : 4 * phase_axis + 3]])


def sensitivity(slopes: np.ndarray, points: np.ndarray, generators: np.ndarray) -> np.ndarray:
    """How an image with these spatial derivatives at `points` changes along each generator: (..., generator)."""
    homogeneous = np.concatenate([points, np.ones_like(points[..., :1])], axis=-1)
    products = slopes[..., :, None] * homogeneous[..., None, :]
    return products.reshape(*points.shape[:-1], 12) @ generators[:, :3].reshape(-1, 12).T


def compose(parameters: np.ndarray, phase_axis: int) -> np.ndarray:
    """Transforms (volume, 4, 4) from parameters (volume, 9): t in mm, the rotation vector in radians, and e."""
    transforms = np.tile(np.eye(4), (len(parameters), 1, 1))
    transforms[:, :3, :3] = Rotation.from_rotvec(parameters[:, ROTATION]).as_matrix()
    transforms[:, :3, 3] = parameters[:, TRANSLATION]
    transforms[:, phase_axis] += np.einsum("vi,vij->vj", parameters[:, EDDY], transforms[:, :3])
    return transforms


def decompose(transforms: np.ndarray, phase_axis: int) -> np.ndarray:
    """The inverse of `compose`. Of a general affine transform it gives the nearest parameters."""
    rows = transforms[:, :3, :3].copy()
    rows[:, phase_axis] = np.cross(rows[:, phase_axis - 2], rows[:, phase_axis - 1])  # eddy currents spare those two
    left, _, right = np.linalg.svd(rows)
    rotations = left @ right
    eddy = np.einsum("vij,vj->vi", rotations, transforms[:, phase_axis, :3]) - np.eye(3)[phase_axis]
    translations = transforms[:, :3, 3].copy()
    translations[:, phase_axis] -= (eddy * translations).sum(axis=1) / (1 + eddy[:, phase_axis])
    return np.c_[translations, Rotation.from_matrix(rotations).as_rotvec(), eddy]
