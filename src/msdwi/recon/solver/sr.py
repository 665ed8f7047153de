"""Smoothness-regularised MUSSELS (Mani et al., Magn Reson Med 2017;78:494), by IRLS.

The lifted matrix holds the patches of the shots' derivatives along y, above those of their derivatives along x. Its
rank is low where the phases are smooth and the image is so between its edges. As in `filters`, patches wrap, and the
penalty is a matrix at each pixel: Σ_axis Σ_x dᴴ Q(x) d, for the shots' derivatives d. The one along x couples the
columns, so conjugate gradients run on one whole image at a time.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from msdwi.recon.encoding import Encoding
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver import schedule
from msdwi.recon.solver.irls import Stopping
from msdwi.recon.solver.mussels import coarse_start
from msdwi.recon.solver.per_image import Operator, each_image, inner
from msdwi.settings.config import ReconstructSettings

WEIGHT = 0.5  # of MUSSELS' λ; tuned on simulated and measured coils. More helps weak signal, and blurs partial Fourier
STOPPING = Stopping(iterations=20, tolerance=1e-2, cg_iterations=30, cg_tolerance=1e-3)
AXES = (-2, -1)


def derivatives(images: np.ndarray) -> np.ndarray:
    """(axis, ..., y, x): circular differences, halved so that white noise keeps its power over the two."""
    return np.array([np.roll(images, -1, axis) - images for axis in AXES]) / 2


def _per_pixel(matrices: np.ndarray, images: np.ndarray) -> np.ndarray:
    """`matrices` (shot, shot, band, y, x) times `images` (shot, band, y, x)."""
    out = matrices[:, 0] * images[0]
    for shot in range(1, len(images)):
        out += matrices[:, shot] * images[shot]
    return np.asarray(out)


def _waves(size: int, filter_size: int) -> np.ndarray:
    """(pixel, lag): the Fourier wave of each difference between two places in a patch."""
    lags = np.arange(1 - filter_size, filter_size)
    return np.exp(2j * np.pi * np.outer(np.arange(size), lags) / size).astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Smoothness:
    """λ ‖H(∇m) W^½‖² for each band apart, with W = (HᴴH / pixels + εI)^(p/2 − 1). Shots are (shot, band, y, x)."""

    matrices: np.ndarray  # λQ, (shot, shot, band, y, x)
    noise_level: float  # as in `priors.Penalty`

    @classmethod
    def of(cls, shots: np.ndarray, filter_size: int, weight: float, p: float) -> Self:
        count, bands, height, nx = shots.shape
        down = _waves(height, filter_size)
        across = _waves(nx, filter_size)
        products = sum(one[:, None] * one.conj() for one in derivatives(shots))
        moments = down.conj().T @ products @ across.conj() / (height * nx)
        places = np.arange(filter_size)
        lag = np.equal.outer(np.subtract.outer(places, places), np.arange(1 - filter_size, filter_size)).astype("f4")
        gram = np.einsum("stbkl,ijk,mnl->bsimtjn", moments, lag, lag, optimize=True)
        values, vectors = np.linalg.eigh(gram.reshape(bands, count * filter_size**2, -1))
        level = schedule.noise_level(np.linalg.norm(values, axis=1).max())
        gains = (values.clip(0) + schedule.EPSILON_FLOOR * level) ** (p / 2 - 1)
        gains *= schedule.strength(WEIGHT * weight, level, filter_size, p, conjugate_symmetry=False)
        weights = (vectors * gains[:, None] @ vectors.conj().mT).reshape(gram.shape)
        coefficients = np.einsum("bsimtjn,ijk,mnl->stbkl", weights, lag, lag, optimize=True)
        return cls(down @ coefficients @ across.T, float(level))

    def normal(self, shots: np.ndarray) -> np.ndarray:
        """Σ_axis Dᴴ λQ D, applied to the shots."""
        pulls = (_per_pixel(self.matrices, one) for one in derivatives(shots))
        return np.asarray(sum(np.roll(pull, 1, axis) - pull for pull, axis in zip(pulls, AXES, strict=True)) / 2)

    def diagonal(self) -> np.ndarray:
        """Each pixel's block of `normal`."""
        return np.asarray(sum(self.matrices + np.roll(self.matrices, 1, axis) for axis in AXES) / 4)


def least_squares(
    encoding: Encoding,
    normal: Operator,
    adjoint: np.ndarray,
    prior: Smoothness,
    start: np.ndarray,
    stopping: Stopping,
) -> tuple[np.ndarray, float]:
    """Minimise ‖A m − y‖² + the prior by conjugate gradients, preconditioned by each pixel's block.

    `normal` is AᴴA, and `adjoint` is Aᴴy (shot, row, x). Shots are (shot, band, y, x). Returns them, and the cost that
    `start` had above the minimum, in the units of `Stopping`.
    """
    support = encoding.support.reshape(start.shape[1:])
    unit = prior.noise_level * support.sum()
    shares = np.array([len(pattern.ky) / encoding.rows for pattern in encoding.patterns], np.float32)  # of AᴴA
    pivots = prior.diagonal()[:, :, support].transpose(2, 0, 1) + np.diag(shares)
    preconditioner = np.zeros_like(prior.matrices, order="C")
    preconditioner[:, :, support] = np.linalg.inv(pivots).transpose(1, 2, 0)

    def operator(shots: np.ndarray) -> np.ndarray:
        return normal(shots.reshape(adjoint.shape)).reshape(shots.shape) + prior.normal(shots)

    shots = start.copy()
    residual = adjoint.reshape(shots.shape) - operator(shots)
    direction = _per_pixel(preconditioner, residual)
    remaining = inner(residual, direction)
    decrease = 0.0
    for _ in range(stopping.cg_iterations):
        if remaining <= stopping.cg_tolerance * unit:
            break
        applied = operator(direction)
        step = remaining / inner(direction, applied)
        shots += step * direction
        residual -= step * applied
        decrease += step * remaining
        preconditioned = _per_pixel(preconditioner, residual)
        previous = remaining
        remaining = inner(residual, preconditioned)
        direction = preconditioned + remaining / previous * direction
    return shots, (decrease + remaining) / unit


def sr(problem: Problem, settings: ReconstructSettings) -> Solution:
    encoding = problem.encoding
    stopping = STOPPING.limited_by(settings)
    packed, started_well = coarse_start(problem, settings)
    starts = problem.unpack(packed)

    def solve(number: int, normal: Operator, adjoint: np.ndarray) -> tuple[np.ndarray, bool]:
        shots = starts[number].reshape(encoding.shots, encoding.bands, encoding.height, -1)
        for step in range(stopping.iterations):
            prior = Smoothness.of(shots, settings.filter_size, settings.weight, settings.p)
            shots, progress = least_squares(encoding, normal, adjoint, prior, shots, stopping)
            if step > 0 and progress < stopping.tolerance:
                return shots.reshape(adjoint.shape), bool(problem.by_image(started_well)[number])
        return shots.reshape(adjoint.shape), False

    return each_image(problem, solve)
