"""The scan's own motion correction, applied within single slices."""

import numpy as np
import pandas as pd

from msdwi.gradients.frames import voxel_axes
from msdwi.preprocess.spline import resample
from msdwi.preprocess.transforms import Grid, compose

PHASE_AXIS = 1  # of every reconstructed scan


def transforms_from(motion: pd.DataFrame, affine: np.ndarray) -> np.ndarray:
    """The inverse of `preprocess.motion.motion_table`."""
    axes = voxel_axes(affine)
    translation_mm = motion[["trans_x", "trans_y", "trans_z"]].to_numpy(float) @ axes
    translation_mm[:, PHASE_AXIS] += motion["eddy_shift"].to_numpy()
    rotation = motion[["rot_x", "rot_y", "rot_z"]].to_numpy(float) @ axes * np.sign(np.linalg.det(axes))
    eddy = motion[["eddy_shear_read", "eddy_scale", "eddy_shear_slice"]].to_numpy(float)
    return compose(np.c_[translation_mm, rotation, eddy], PHASE_AXIS)


def align_in_plane(images: np.ndarray, slices: list[int], grid: Grid, transforms: np.ndarray) -> np.ndarray:
    """Move `slices` (i, j, slice, volume) of a scan on `grid`. Motion across them stays: they have no neighbours."""
    plane, aligned = Grid(np.r_[grid.shape[:2], 1], grid.voxel_mm), np.empty_like(images)
    heights_mm = grid.positions(np.outer(slices, (0, 0, 1)))[:, 2]
    for number, volume in np.ndindex(images.shape[2:]):
        flat = np.eye(4)
        flat[:2, :2] = transforms[volume, :2, :2]
        flat[:2, 3] = transforms[volume, :2, 3] + heights_mm[number] * transforms[volume, :2, 2]
        aligned[:, :, number, volume] = resample(images[:, :, [number], volume], plane, flat)[:, :, 0].clip(0)
    return aligned
