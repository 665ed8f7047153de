"""The frames in which directions are stated, as matrices whose columns are the frame's axes in world RAS."""

import numpy as np

LPS_AXES = np.diag([-1.0, -1.0, 1.0])
TOWARDS = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))  # each world axis, from - to +


def voxel_axes(affine: np.ndarray) -> np.ndarray:
    """Unit vectors along the image's three axes."""
    return affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)


def axis_directions(affine: np.ndarray) -> list[str]:
    """Where each voxel axis points most nearly, such as ["left", "anterior", "superior"]."""
    axes = voxel_axes(affine)
    nearest = abs(axes).argmax(axis=0)
    return [TOWARDS[world][int(axes[world, axis] > 0)] for axis, world in enumerate(nearest)]


def slice_plane(affine: np.ndarray, slice_axis: int = 2) -> str:
    """Such as "axial" or "sagittal, oblique by 4.2 degrees": the most that a voxel axis is off its world axis."""
    axes = abs(voxel_axes(affine))
    plane = ("sagittal", "coronal", "axial")[axes[:, slice_axis].argmax()]
    tilt_deg = np.degrees(np.arccos(min(axes.max(axis=0).min(), 1)))
    return plane + (f", oblique by {tilt_deg:.1f} degrees" if tilt_deg >= 0.05 else "")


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
