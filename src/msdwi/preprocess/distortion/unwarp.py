"""The one resampling that undoes motion, eddy currents and susceptibility distortion."""

from functools import cached_property

import numpy as np

from msdwi.preprocess.motion.transforms import Grid
from msdwi.preprocess.spline import resample


class Unwarper:
    """Brings volumes to `grid`, on which the head lies undistorted in its reference pose.

    `field` (i, j, k) is on that grid, so it moves with the head. A volume shows the point x of the head at
    transform · x + field(x) · shift_mm, where `shift_mm` (3,) lies along the volume's own phase-encode axis.
    """

    def __init__(self, grid: Grid, field: np.ndarray | None = None) -> None:
        self.grid = grid
        self.field = None if field is None else np.asfortranarray(field, np.float32)

    @cached_property
    def _field_gradient(self) -> np.ndarray:
        """(i, j, k, 3), per mm."""
        assert self.field is not None
        gradient = np.zeros((*self.field.shape, 3), np.float32, order="F")
        for axis in np.flatnonzero(self.grid.shape > 1):
            gradient[..., axis] = np.gradient(self.field, self.grid.voxel_mm[axis], axis=axis)
        return gradient

    def moved(self, transform: np.ndarray, grid: Grid) -> "Unwarper":
        """The same field on another grid, which shows the point x of the head at transform · x."""
        if self.field is None:
            return Unwarper(grid)
        return Unwarper(grid, resample(self.field, self.grid, np.linalg.inv(transform), grid))

    def jacobian(self, transform: np.ndarray, shift_mm: np.ndarray) -> np.ndarray:
        """The field's part of the Jacobian determinant, (i, j, k) or a scalar. Under 1, signal piled up."""
        if self.field is None:
            return np.ones((), np.float32)
        direction = np.linalg.solve(transform[:3, :3], shift_mm).astype(np.float32)
        return 1 + np.tensordot(direction, self._field_gradient.T, 1).T

    def sample(self, volume: np.ndarray, grid: Grid, transform: np.ndarray, shift_mm: np.ndarray) -> np.ndarray:
        """Interpolate `volume`, which is on `grid`, without changing its intensities."""
        return resample(volume, grid, transform, self.grid, None if self.field is None else (self.field, shift_mm))

    def unwarp(self, volume: np.ndarray, grid: Grid, transform: np.ndarray, shift_mm: np.ndarray) -> np.ndarray:
        """The same with Jacobian modulation for the field."""
        sampled = self.sample(volume, grid, transform, shift_mm)
        if self.field is not None:
            sampled *= self.jacobian(transform, shift_mm).clip(0)
        return sampled
