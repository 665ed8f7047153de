"""The frames in which directions are stated, as matrices whose columns are the frame's axes in world RAS."""

import numpy as np

LPS_AXES = np.diag([-1.0, -1.0, 1.0])


def voxel_axes(affine: np.ndarray) -> np.ndarray:
    """Unit vectors along the image's three axes."""
    return affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)


def fsl_axes(affine: np.ndarray) -> np.ndarray:
    """FSL's frame: the voxel axes, with the first reversed where they are right-handed."""
    axes = voxel_axes(affine)
    return axes * [-np.sign(np.linalg.det(axes)), 1, 1]


def unit(vectors: np.ndarray) -> np.ndarray:
    """Normalise along the last axis; zero vectors stay zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)


def to_world(vectors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return unit(vectors @ axes.T)


def from_world(vectors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return unit(vectors @ np.linalg.inv(axes).T)
