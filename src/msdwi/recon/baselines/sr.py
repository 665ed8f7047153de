"""Smoothness-regularised MUSSELS (Mani et al., Magn Reson Med 2017;78:494), by IRLS.

The lifted matrix holds the patches of the shots' derivatives along y, above those of their derivatives along x. Its
rank is low where the phases are smooth and the image is so between its edges. As in `kernels.filters`, patches wrap,
and the penalty is a matrix at each pixel: Σ_axis Σ_x dᴴ Q(x) d, for the shots' derivatives d. The one along x couples
the columns, so conjugate gradients run on one whole image at a time.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from msdwi.recon.baselines.per_image import Operator, conjugate_gradients, each_image
from msdwi.recon.encoding import Encoding
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver import priors
from msdwi.recon.solver.irls import Stopping, irls
from msdwi.recon.solver.mussels import coarse_start
from msdwi.recon.solver.priors import Penalty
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


@dataclass(frozen=True)
class Smoothness:
    """λ ‖H(∇m) W^½‖² for each band apart, with W = (HᴴH / pixels + εI)^(p/2 − 1)."""

    filter_size: int
    weight: float
    p: float = 0.0

    def penalty(self, shots: np.ndarray, step: int) -> Penalty:
        """λQ (shot, shot, band, y, x, lane), from one image's shots (shot, band, y, x, lane) in a single lane."""
        filter_size = self.filter_size
        count, bands, height, nx, _ = shots.shape
        down = _waves(height, filter_size)
        across = _waves(nx, filter_size)
        products = sum(one[:, None] * one.conj() for one in derivatives(shots[..., 0]))
        moments = down.conj().T @ products @ across.conj() / (height * nx)
        places = np.arange(filter_size)
        lag = np.equal.outer(np.subtract.outer(places, places), np.arange(1 - filter_size, filter_size)).astype("f4")
        gram = np.einsum("stbkl,ijk,mnl->bsimtjn", moments, lag, lag, optimize=True)
        values, vectors = np.linalg.eigh(gram.reshape(bands, count * filter_size**2, -1))
        level = priors.noise_level(np.linalg.norm(values, axis=1).max())
        gains = (values.clip(0) + priors.EPSILON_FLOOR * level) ** (self.p / 2 - 1)
        gains *= priors.strength(WEIGHT * self.weight, level, filter_size, self.p, conjugate_symmetry=False)
        weights = (vectors * gains[:, None] @ vectors.conj().mT).reshape(gram.shape)
        coefficients = np.einsum("bsimtjn,ijk,mnl->stbkl", weights, lag, lag, optimize=True)
        return Penalty((down @ coefficients @ across.T)[..., None], np.array([level]), np.array([False]))


def least_squares(
    encoding: Encoding,
    normal: Operator,
    adjoint: np.ndarray,
    shots: np.ndarray,
    penalties: dict[int, np.ndarray],
    tolerance: np.ndarray,
    iterations: int,
) -> np.ndarray:
    """`LeastSquares.solve` for one image's `shots` (shot, band, y, x), preconditioned by each pixel's block.

    `normal` is AᴴA, and `adjoint` is Aᴴy (shot, row, x).
    """
    matrices = penalties[0][..., 0]
    support = encoding.support.reshape(shots.shape[1:])
    pixels = int(support.sum())
    shares = np.array([len(pattern.ky) / encoding.rows for pattern in encoding.patterns], np.float32)  # of AᴴA
    blocks = np.asarray(sum(matrices + np.roll(matrices, 1, axis) for axis in AXES) / 4)  # of Σ_axis Dᴴ λQ D
    pivots = blocks[:, :, support].transpose(2, 0, 1) + np.diag(shares)
    inverses = np.zeros_like(matrices, order="C")
    inverses[:, :, support] = np.linalg.inv(pivots).transpose(1, 2, 0)

    def operator(images: np.ndarray) -> np.ndarray:
        pulls = (_per_pixel(matrices, one) for one in derivatives(images))
        prior = sum(np.roll(pull, 1, axis) - pull for pull, axis in zip(pulls, AXES, strict=True)) / 2
        return normal(images.reshape(adjoint.shape)).reshape(images.shape) + prior

    target = adjoint.reshape(shots.shape)
    precondition = partial(_per_pixel, inverses)
    limit = tolerance.item() * pixels
    shots[:], progress = conjugate_gradients(operator, target, shots, iterations, precondition, limit)
    return np.array([[progress / pixels]])


def sr(problem: Problem, settings: ReconstructSettings) -> Solution:
    encoding = problem.encoding
    prior = Smoothness(settings.filter_size, settings.weight, settings.p)
    packed, started_well, _ = coarse_start(problem, settings)
    starts = problem.unpack(packed)

    def solve(number: int, normal: Operator, adjoint: np.ndarray) -> tuple[np.ndarray, bool]:
        shots = starts[number].reshape(encoding.shots, encoding.bands, encoding.height, -1)
        improve = partial(least_squares, encoding, normal, adjoint, shots)
        one_lane = shots[None, ..., None]  # of one batch
        converged, _ = irls(one_lane, prior.penalty, improve, STOPPING.limited_by(settings))
        return shots.reshape(adjoint.shape), converged.item() and problem.by_image(started_well)[number]

    return each_image(problem, solve)
