"""The cost that the module `susceptibility` minimises, and the sums of cosines in which it holds a smooth field."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from msdwi.preprocess.motion.transforms import Grid, rigid_generators
from msdwi.preprocess.spline import Blurred, level_steps

FINEST_DETAIL = 1 / 90  # of the width: half the shortest wavelength in the field
SHADING_BLUR = 1 / 20  # of the width
SHADING_FLOOR = 0.3  # of the bright tissue: dimmer regions, where ghosts and noise are, get no more weight
# The penalty, over the residual's variance. The weights were set on a measured head under known fields, at SNRs from
# 10 up, and on a measured phantom. With a tenth of them the field follows ghosts; with ten times, it lags at its peaks.
BENDING_WEIGHT = 0.02
MEMBRANE_WEIGHT = 10.0
POSE_WEIGHT = 1e-3  # holds what the images leave open, such as a phantom's turn about its own axis
CG_ITERATIONS = 20


def _separable(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Apply one matrix along each of three axes."""
    first, second, third = matrices
    return second @ np.tensordot(first, array, 1) @ third.T


class CosineBasis:
    """The lowest `terms` (3,) cosines along each axis of a grid, sampled at every `steps` (3,) voxels.

    Each has a mean square of 1 over the grid. Coefficients are (terms), and sampled fields are (i, j, k).
    """

    def __init__(self, grid: Grid, terms: np.ndarray, steps: np.ndarray, phase_axis: int) -> None:
        positions_mm = []
        wavenumbers = []  # radians per mm
        self._values = []
        self._slopes = []  # the same, but differentiated along the phase-encode axis
        for axis, (size, voxel_mm) in enumerate(zip(grid.shape, grid.voxel_mm, strict=True)):
            indices = np.arange((size - 1) % steps[axis] // 2, size, steps[axis])
            wavenumber = np.pi * np.arange(terms[axis]) / (size * voxel_mm)
            angles = np.outer((indices + 0.5) * voxel_mm, wavenumber)
            scale = np.where(wavenumber > 0, np.sqrt(2), 1)
            cosines = scale * np.cos(angles)
            slopes = -scale * wavenumber * np.sin(angles) if axis == phase_axis else cosines
            self._values.append(cosines.astype(np.float32))
            self._slopes.append(slopes.astype(np.float32))
            positions_mm.append(((indices - (size - 1) / 2) * voxel_mm).astype(np.float32))
            wavenumbers.append(wavenumber.astype(np.float32))
        self.points = np.stack(np.meshgrid(*positions_mm, indexing="ij"), axis=-1)  # (i, j, k, 3), in mm
        self.wavenumbers = np.stack(np.meshgrid(*wavenumbers, indexing="ij"))  # (3, terms)

    def field(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum of the cosines at `points`."""
        return _separable(self._values, coefficients)

    def slope(self, coefficients: np.ndarray) -> np.ndarray:
        """The field's derivative along the phase-encode axis, per mm."""
        return _separable(self._slopes, coefficients)

    def adjoint(self, by_field: np.ndarray, by_slope: np.ndarray) -> np.ndarray:
        """The transpose of `field` applied to the one, plus that of `slope` applied to the other."""
        values = [matrix.T for matrix in self._values]
        slopes = [matrix.T for matrix in self._slopes]
        return _separable(values, by_field) + _separable(slopes, by_slope)


@dataclass(frozen=True, eq=False)
class Distorted:
    """An unweighted image, and the way in which the field displaces it."""

    image: np.ndarray  # (i, j, k)
    grid: Grid
    shift_mm: np.ndarray  # (3,): the displacement by one unit of the field, along the image's own axes


@dataclass(frozen=True, eq=False)
class PairUnknowns:
    """u, T and the gain."""

    coefficients: np.ndarray  # of u, in mm
    transform: np.ndarray
    gain: float


@dataclass(frozen=True, eq=False)
class PairResidual:
    """The difference of the two corrected images (i, j, k) over the local signal, and its derivatives."""

    values: np.ndarray
    by_field: np.ndarray
    by_slope: np.ndarray
    by_pose: np.ndarray  # (parameter, voxel): by the free rigid parameters, then by the logarithm of the gain


def _padded(coefficients: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.pad(coefficients, [(0, wanted - had) for had, wanted in zip(coefficients.shape, terms, strict=True)])


class PairCost:
    """The unknowns are the coefficients of u, the `free` rigid parameters and the gain.

    `start` is the coarser level's result. `roughness` (terms) times a coefficient's square is its share of the penalty,
    and `tissue` (i, j, k) marks the samples with signal in both images.
    """

    def __init__(self, forward: Distorted, backward: Distorted, blur_mm: float, start: PairUnknowns) -> None:
        grid = forward.grid
        steps = level_steps(grid, blur_mm)
        self.axis = int(np.abs(forward.shift_mm).argmax())
        finest = np.ceil(grid.extent_mm / (FINEST_DETAIL * grid.width_mm)).astype(int)
        self.terms = np.minimum(grid.shape // steps, finest)
        self.basis = CosineBasis(grid, self.terms, steps, self.axis)
        self.forward = Blurred(forward.image, grid, blur_mm)
        self.backward = Blurred(backward.image, backward.grid, blur_mm)
        self.forward_shift = forward.shift_mm / np.linalg.norm(forward.shift_mm)
        self.backward_shift = backward.shift_mm / np.linalg.norm(forward.shift_mm)
        self.free = grid.measurable(rigid_generators()) & (np.arange(6) != self.axis)
        self.grid = grid
        squares = (self.basis.wavenumbers**2).sum(axis=0)
        self.roughness = BENDING_WEIGHT * grid.width_mm**2 * squares**2 + MEMBRANE_WEIGHT * squares
        self.start = replace(start, coefficients=_padded(start.coefficients, self.terms))
        self._weigh(grid.voxel_mm * steps, grid, backward.grid)

    def _sources(self, unknowns: PairUnknowns) -> list[tuple[Blurred, np.ndarray, np.ndarray]]:
        """Each image with its transform, and its displacement for each mm of u in the forward image's axes."""
        turned = np.linalg.solve(unknowns.transform[:3, :3], self.backward_shift)
        return [(self.forward, np.eye(4), self.forward_shift), (self.backward, unknowns.transform, turned)]

    def _weigh(self, spacing_mm: np.ndarray, *grids: Grid) -> None:
        """Divide by the local signal, so that coil shading has no say, and leave out what either image does not see."""
        field = self.basis.field(self.start.coefficients)[..., None]
        seen = np.ones(field.shape[:3], bool)
        signal = np.zeros(field.shape[:3], np.float32)
        gains = (1, self.start.gain)
        for (image, transform, shift), grid, gain in zip(self._sources(self.start), grids, gains, strict=True):
            points = self.basis.points + field * shift.astype(np.float32)
            seen &= grid.contains(points @ transform[:3, :3].T + transform[:3, 3])
            signal += gain / 2 * image.sample(transform, points)[0]
        blur = SHADING_BLUR * self.grid.width_mm / spacing_mm
        shading = ndimage.gaussian_filter(signal, blur, mode="nearest", truncate=2)
        floor = SHADING_FLOOR * np.percentile(shading, 99)
        self.weights = seen / np.hypot(shading, floor).astype(np.float32)
        self.tissue = seen & (signal >= min(2 * floor, signal.max(where=seen, initial=0)))

    def residual(self, unknowns: PairUnknowns) -> PairResidual:
        """At these unknowns, on the level's samples."""
        field = self.basis.field(unknowns.coefficients)[..., None]
        slope = self.basis.slope(unknowns.coefficients)
        values, by_field, by_slope = np.zeros((3, *slope.shape), np.float32)
        for (image, transform, shift), gain in zip(self._sources(unknowns), (1, -unknowns.gain), strict=True):
            shift = shift.astype(np.float32)
            signal, gradient = image.sample(transform, self.basis.points + field * shift)
            scale = self.weights * np.float32(gain)
            modulation = scale * (1 + shift[self.axis] * slope)  # the Jacobian
            corrected = signal.astype(np.float32) * modulation
            gradient = gradient.astype(np.float32) * modulation[..., None]
            values += corrected
            by_field += gradient @ shift
            by_slope += scale * signal * shift[self.axis]
        # `gradient` and `corrected` are now the reversed image's, on which the move and the gain act
        by_rigid = np.concatenate([gradient, np.cross(self.basis.points, gradient)], axis=-1).reshape(-1, 6).T
        return PairResidual(values, by_field, by_slope, np.vstack([by_rigid[self.free], corrected.ravel()]))

    def step(self, unknowns: PairUnknowns, residual: PairResidual, penalty: np.ndarray) -> np.ndarray:
        """The Gauss-Newton step of the coefficients and the pose, by preconditioned conjugate gradients."""
        size = penalty.size
        levers = np.r_[np.repeat([1 / self.grid.width_mm, 1], 3)[self.free], 0]
        damping = (POSE_WEIGHT * self.tissue.sum() * levers**2).astype(np.float32)

        def transposed(image: np.ndarray) -> np.ndarray:
            by_coefficients = self.basis.adjoint(residual.by_field * image, residual.by_slope * image)
            return np.r_[by_coefficients.ravel(), residual.by_pose @ image.ravel()]

        def normal(change: np.ndarray) -> np.ndarray:
            coefficients = change[:size].reshape(self.terms)
            image = residual.by_field * self.basis.field(coefficients)
            image += residual.by_slope * self.basis.slope(coefficients)
            image += (change[size:] @ residual.by_pose).reshape(image.shape)
            return transposed(image) + np.r_[penalty.ravel(), damping] * change

        by_phase = self.basis.wavenumbers[self.axis] ** 2
        on_coefficients = penalty + np.sum(residual.by_field**2) + by_phase * np.sum(residual.by_slope**2)
        on_pose = np.sum(residual.by_pose**2, axis=1) + damping
        diagonal = np.r_[on_coefficients.ravel(), on_pose].clip(1e-12)
        gradient = transposed(residual.values)
        gradient[:size] += (penalty * unknowns.coefficients).ravel()
        shape = (len(diagonal), len(diagonal))
        matrix = LinearOperator(shape, normal, dtype=np.float32)
        preconditioner = LinearOperator(shape, lambda vector: vector / diagonal, dtype=np.float32)
        return cg(matrix, -gradient, rtol=0.01, maxiter=CG_ITERATIONS, M=preconditioner)[0]

    def moved(self, unknowns: PairUnknowns, step: np.ndarray) -> PairUnknowns:
        """After a step, which has the coefficients, the free rigid parameters and the gain's logarithm."""
        size = unknowns.coefficients.size
        move = linalg.expm(np.tensordot(step[size:-1], rigid_generators()[self.free], 1))
        coefficients = unknowns.coefficients + step[:size].reshape(self.terms)
        return PairUnknowns(coefficients, unknowns.transform @ move, unknowns.gain * float(np.exp(step[-1])))
