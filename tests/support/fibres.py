"""Series of known tensors, for the tests of the fits and of the gradient check."""

import numpy as np
from scipy.spatial.transform import Rotation

from msdwi.io.series import Series

AXIAL, RADIAL = 1.7e-3, 0.3e-3  # mm²/s


def spiral(count):
    """Directions spread over a hemisphere."""
    height, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.c_[np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height]


def scheme(*shells):
    """One b=0 volume, then a (b-value, directions) pair for each shell."""
    bvals = np.concatenate([[0.0], *(np.full(count, float(b)) for b, count in shells)])
    return bvals, np.vstack([np.zeros(3), *(spiral(count) for _, count in shells)])


def oblique(handedness, voxel_mm=(2.0, 2.0, 3.0)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", [20, -25, 35], degrees=True).as_matrix() * voxel_mm * [1, handedness, 1]
    affine[:3, 3] = [-11, 7, 23]
    return affine


def random_directions(rng, *shape):
    vectors = rng.normal(size=(*shape, 3))
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def signal(fibres, bvals, gradients):
    return np.exp(-bvals * (RADIAL + (AXIAL - RADIAL) * (fibres @ gradients.T) ** 2))


def series_of(fibres, affine, table, noise=0.0, seed=0):
    """`fibres` is a list of direction fields (i, j, k, 3) in world RAS, which share each voxel equally."""
    data = np.mean([signal(field, *table) for field in fibres], axis=0)
    real, imaginary = noise * np.random.default_rng(seed).normal(size=(2, *data.shape))
    return Series((500 * np.hypot(data + real, imaginary)).astype(np.float32), affine, *table)


def angle(first, second):
    """Degrees between two lines; 90 if either is absent."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    sine, cosine = np.linalg.norm(np.cross(first, second), axis=-1), abs((first * second).sum(-1))
    return np.where(sine + cosine > 0, np.degrees(np.arctan2(sine, cosine)), 90)
