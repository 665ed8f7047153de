"""The ghost of an image's own diffusion gradient. Its eddy currents add to the phase between the readout polarities,
after the navigators have been read.

That phase is a line along x, and is fitted on the centre of k-space, from all of the image's shots and coils. The
shots that were solved without it have taken up most of it, and their residual shows the rest. So the residual is
brought to zero by the secant method, with the coarse part of IRLS MUSSELS at each step.

Eddy currents are linear in the gradient. A fit of that law to all of a slice's images serves for each image whose own
ghost does not clearly depart from it, as in weak signal.
"""

from collections.abc import Callable

import numpy as np

from msdwi.data.acquisition import odd_of
from msdwi.data.kspace import Lines
from msdwi.numerics.fourier import phasor, positions
from msdwi.recon.encoding import COARSE_SIZE, Encoding, hybrid_of
from msdwi.recon.problem import Problem
from msdwi.recon.solver.coarse import central
from msdwi.recon.solver.mussels import solve_coarse
from msdwi.settings.config import ReconstructSettings

NEGLIGIBLE_RAD = 0.03  # a phase this small leaves a ghost of 1.5%, and is not worth the solver's time
SIGNIFICANT = 3.5  # standard errors
LARGEST_STEP_RAD = 0.4
LAST_STEP_RAD = 0.01
STEPS = 8
LEAST_POOLED = 6  # weighted images, for the law's three gradient axes

Shown = tuple[np.ndarray, np.ndarray]  # ghosts (image, 2), and the inverses of their covariances (image, 2, 2)


def with_phases(lines: Lines, images: np.ndarray, phase_rad: np.ndarray) -> Lines:
    """A copy, in which those `images` gain the phases (image, 2, line): at the centre, and across the readout."""
    from scipy import fft  # few jobs need it

    copy = np.empty((*lines.starts.shape, lines.coils, lines.nx), np.complex64)
    for image in range(len(lines)):
        copy[image] = lines.image(image)
    terms = np.fft.ifftshift([np.ones(lines.nx), positions(lines.nx)], -1)
    for image, own in zip(images, phase_rad, strict=True):
        copy[image] = fft.fft(fft.ifft(copy[image]) * phasor(own.T @ terms)[:, None], overwrite_x=True)
    return Lines.of_images(copy)


def without_ghosts(encoding: Encoding, lines: Lines, ghost_rad: np.ndarray) -> Lines:
    """`ghost_rad` (image, 2) is the phase of odd echoes over even ones: at the centre, and across the readout."""
    images = np.flatnonzero(ghost_rad.any(1))
    return with_phases(lines, images, ghost_rad[images, :, None] * (0.5 - odd_of(encoding.patterns)))


def shown_ghosts(problem: Problem, tried_rad: np.ndarray, shots: np.ndarray | None = None) -> Shown:
    """What the residual shows once those ghosts are removed. `shots` solve the centre of k-space, if that is done."""
    encoding, lines = central(problem.encoding, problem.lines, COARSE_SIZE, COARSE_SIZE)
    scores = np.zeros((len(lines), 2))
    precisions = np.tile(1e-6 * np.eye(2), (len(lines), 1, 1))
    if min(len(pattern.ky) for pattern in encoding.patterns) < 2:
        return scores, precisions
    if shots is None:
        lines = without_ghosts(encoding, lines, tried_rad)
        centre = Problem(encoding, lines, problem.noise)
        shots = centre.unpack(solve_coarse(centre, ReconstructSettings())[0])
    sign = odd_of(encoding.patterns) - 0.5
    terms = np.c_[np.ones(lines.nx), positions(lines.nx)]
    for image, own in enumerate(shots):
        model = np.concatenate([encoding.to_hybrid(shot, one) for shot, one in enumerate(own)], 1)
        measured = hybrid_of(lines.image(image)) / np.float32(problem.noise)
        scores[image] = 2 * np.vecdot(model, measured).imag @ sign @ terms
        precisions[image] += terms.T * np.vecdot(model, model).real.sum(1) @ terms / 2
    return np.linalg.solve(precisions, scores[..., None])[..., 0], precisions


def _product(a: np.ndarray, precisions: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ni,nij,nj->n", a, precisions, b))


def _size(ghost_rad: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The root mean square of each phase over its image's signal."""
    return np.asarray(np.sqrt(_product(ghost_rad, precisions, ghost_rad) / precisions[:, 0, 0]))


def _is_clear(ghost_rad: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Whether each ghost matters, and is beyond its noise."""
    is_significant = _product(ghost_rad, precisions, ghost_rad) > SIGNIFICANT**2
    return np.asarray(is_significant & (_size(ghost_rad, precisions) > NEGLIGIBLE_RAD))


def _pooled(ghost_rad: np.ndarray, precisions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Each image's ghost by the best law that is linear in the `gradients`; zero where that is negligible or noise."""
    if np.count_nonzero(gradients.any(1)) < LEAST_POOLED:
        return np.zeros_like(ghost_rad)
    normal = np.einsum("na,nb,nij->aibj", gradients, gradients, precisions).reshape(6, 6)
    pull = np.einsum("na,nij,nj->ai", gradients, precisions, ghost_rad).ravel()
    law = np.linalg.lstsq(normal, pull)[0]
    is_significant = law @ pull > SIGNIFICANT**2 + 2 * (6 - 2)  # as rare by chance with six unknowns as with two
    pooled_rad = gradients @ law.reshape(3, 2)
    return np.asarray(pooled_rad * (is_significant & (_size(pooled_rad, precisions) > NEGLIGIBLE_RAD))[:, None])


def fit_ghosts(show: Callable[[np.ndarray, np.ndarray], Shown], gradients: np.ndarray, folds: float) -> np.ndarray:
    """Each image's ghost (image, 2), as for `without_ghosts`, or zero.

    show        `shown_ghosts`, from the numbers of some images and the ghosts to try on them
    gradients   (image, 3), in any unit and frame; zero for b=0, or if they are not known
    folds       the number of pixels that one shot folds together
    """
    ghost_rad = np.zeros((len(gradients), 2))
    left, precisions = show(np.arange(len(gradients)), ghost_rad)
    usual = 2 / (folds**3 + 1)  # about the share of a small ghost that the residual shows, with 1 to 6 shots
    shares = np.full(len(gradients), usual)
    going = _product(left, precisions, left) > usual * SIGNIFICANT**2
    going |= _pooled(left / usual, usual * precisions, gradients).any() & gradients.any(1)

    # The residual saturates a tenth of a radian from the answer, so the steps are bounded, and less after each turn.
    reach_rad = np.full(len(gradients), LARGEST_STEP_RAD)
    for _ in range(STEPS):
        step = going[:, None] * left / np.maximum(shares, _size(left, precisions) / reach_rad)[:, None]
        ghost_rad += step
        going &= (_size(step, precisions) > LAST_STEP_RAD) & (_size(ghost_rad, precisions) > NEGLIGIBLE_RAD / 2)
        if not going.any():
            break
        last = left.copy()
        left[going] = show(np.flatnonzero(going), ghost_rad[going])[0]
        secants = _product(last - left, precisions, step) / (_product(step, precisions, step) + 1e-30)
        shares[going] = secants[going].clip(usual / 10, 1)
        reach_rad[_product(last, precisions, left) < 0] *= 0.6

    has_settled = _size(step, precisions) <= _size(ghost_rad, precisions) / 3 + LAST_STEP_RAD
    precisions = precisions * np.where(has_settled, shares, 1e-12)[:, None, None]
    pooled_rad = _pooled(ghost_rad, precisions, gradients)
    ghost_rad = np.where(_is_clear(ghost_rad - pooled_rad, precisions)[:, None], ghost_rad, pooled_rad)
    return np.asarray(ghost_rad * (_size(ghost_rad, precisions) > NEGLIGIBLE_RAD)[:, None])
