"""The rigid transform between two scans of one head, and maps carried along it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from dipy.data import default_sphere
from dipy.reconst.shm import order_from_ncoef
from nibabel.affines import apply_affine, from_matvec
from threadpoolctl import threadpool_limits

from msdwi.data.frames import voxel_axes
from msdwi.data.shells import is_b0
from msdwi.io.series import Series
from msdwi.models.peaks import harmonic_basis
from msdwi.numerics.parallel import Threads
from msdwi.preprocess.gaps import finite_mean
from msdwi.preprocess.mask import around
from msdwi.preprocess.motion.pairwise import BLURS, Target
from msdwi.preprocess.motion.transforms import Grid, rigid_generators

SEARCH_STEP = 1 / 20  # of the width: how far apart a slab is tried along its normal
HEADER_BONUS = 1.1  # another start must do this much better than the scanner's own coordinates


@dataclass(frozen=True, eq=False)
class Anatomy:
    """What a scan is aligned by."""

    image: np.ndarray  # the mean weighted volume
    mask: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(cls, series: Series, mask: np.ndarray) -> Self:
        return cls(finite_mean(series.data, ~is_b0(series.bvals)), mask, series.affine)

    @property
    def grid(self) -> Grid:
        return Grid.of(self.mask.shape, self.affine)

    @property
    def brain_mm(self) -> np.ndarray:
        """The world position of each voxel in the mask."""
        return apply_affine(self.affine, np.argwhere(self.mask))

    @property
    def brain_mm3(self) -> float:
        return float(self.mask.sum() * self.grid.voxel_mm.prod())


@dataclass(frozen=True, eq=False)
class Alignment:
    transform: np.ndarray  # world to world: from a point in the moving scan to the same tissue in the fixed scan
    similarity: float  # the mean squared local correlation, where the scans overlap

    def move_series(self, series: Series) -> Series:
        """Change the affine and turn the gradients. No voxel is resampled."""
        gradients = series.gradients @ self.transform[:3, :3].T
        return replace(series, affine=self.transform @ series.affine, gradients=gradients)

    def turn_vectors(self, vectors: np.ndarray) -> np.ndarray:
        """The last axis holds one or several world vectors."""
        return vectors @ np.kron(np.eye(vectors.shape[-1] // 3), self.transform[:3, :3].T).astype(vectors.dtype)

    def turn_harmonics(self, harmonics: np.ndarray) -> np.ndarray:
        """Exact, because a turned harmonic is a sum of harmonics of the same order."""
        order = order_from_ncoef(harmonics.shape[-1])
        directions = default_sphere.vertices
        turned = harmonic_basis(directions @ self.transform[:3, :3].T, order)
        return harmonics @ np.linalg.lstsq(turned, harmonic_basis(directions, order))[0].T.astype(harmonics.dtype)


def _trial_shifts(small: Anatomy, large: Anatomy) -> list[np.ndarray]:
    """None, as in one session; then shifts that centre the smaller scan on the other, at each height that fits."""
    normal = voxel_axes(small.affine)[:, np.argmin(small.grid.shape * small.grid.voxel_mm)]
    own = small.brain_mm
    other = large.brain_mm
    heights = other @ normal
    thickness = np.ptp(own @ normal)
    step = SEARCH_STEP * small.grid.width_mm
    steps = int(max(np.ptp(heights) - thickness, 0) / 2 // step)
    shifts = [np.zeros(3)]
    for height in (heights.max() + heights.min()) / 2 + step * np.arange(-steps, steps + 1):
        section = other[np.abs(heights - height) <= (thickness + step) / 2]
        if len(section):
            shifts.append(section.mean(axis=0) - own.mean(axis=0))
    return shifts


def align(fixed: Anatomy, moving: Anatomy, threads: int = 1) -> Alignment:
    """The scan that covers less of the brain is looked for in the other, so either may be a slab."""
    if moving.brain_mm3 < fixed.brain_mm3:
        reverse = align(moving, fixed, threads)
        return replace(reverse, transform=np.linalg.inv(reverse.transform))
    generators = rigid_generators()
    if moving.grid.thin.any():
        generators = generators[fixed.grid.measurable(generators)]
    to_world = fixed.grid.to_world(fixed.affine)
    to_moving = np.linalg.inv(moving.grid.to_world(moving.affine))
    starts = [to_moving @ from_matvec(np.eye(3), shift) @ to_world for shift in _trial_shifts(fixed, moving)]
    region = around(fixed.mask, fixed.grid)
    shared_blur = max(fixed.grid.voxel_mm.min(), moving.grid.voxel_mm.min()) / np.sqrt(3) / fixed.grid.width_mm
    rough = Target(fixed.image, fixed.grid, region, BLURS[:-1])
    with threadpool_limits(1), Threads(threads) as pool:
        trials = list(pool.map(lambda start: rough.register(moving.image, moving.grid, generators, start), starts))
        scores = [trial.similarity * trial.overlap for trial in trials]
        scores[0] *= HEADER_BONUS
        exact = Target(fixed.image, fixed.grid, region, (BLURS[-2], shared_blur))
        match = exact.register(moving.image, moving.grid, generators, trials[np.argmax(scores)].transform)
    return Alignment(to_world @ np.linalg.inv(match.transform) @ to_moving, match.similarity)


def nearest(data: np.ndarray, affine: np.ndarray, onto: Anatomy) -> np.ndarray:
    """Give each voxel of another grid the value of the voxel that it lies in, or zero. Nothing is blended."""
    to_voxels = np.linalg.inv(affine) @ onto.affine
    out = np.zeros(onto.mask.shape + data.shape[3:], data.dtype, order="F")
    centres = np.moveaxis(np.indices((*onto.mask.shape[:2], 1)), 0, -1)[:, :, 0]
    for index in range(onto.mask.shape[2]):  # all slices at once would hold the ODFs twice
        centres[..., 2] = index
        indices = np.rint(apply_affine(to_voxels, centres)).astype(int)
        inside = ((indices >= 0) & (indices < data.shape[:3])).all(axis=-1)
        out[:, :, index][inside] = data[tuple(indices[inside].T)]
    return out
