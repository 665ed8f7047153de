"""The ghost of an image's own diffusion gradient. Its eddy currents add to the phase between the readout polarities,
after the navigators have been read.

That phase is a line along x, and is fitted on the centre of k-space, from all of the image's shots and coils. The
shots that were solved without it have taken up most of it, and their residual shows the rest. So the residual is
brought to zero by the secant method, with the coarse part of IRLS MUSSELS at each step.
"""

import numpy as np

from msdwi.data.acquisition import odd_of
from msdwi.data.kspace import Lines
from msdwi.numerics.fourier import phasor, positions
from msdwi.recon.encoding import COARSE_SIZE, Encoding, hybrid_of, lines_of
from msdwi.recon.problem import Problem
from msdwi.recon.solver.coarse import central, interpolation
from msdwi.recon.solver.mussels import solve_coarse
from msdwi.settings.config import ReconstructSettings

NEGLIGIBLE_RAD = 0.03  # a phase this small leaves a ghost of 1.5%
SIGNIFICANT = 3.5  # standard errors
LARGEST_STEP_RAD = 0.4
STEPS = 5


def with_phases(lines: Lines, images: np.ndarray, phase_rad: np.ndarray) -> Lines:
    """A copy, in which those `images` gain the phases (image, 2, line): at the centre, and across the readout."""
    copy = np.array([lines.image(image) for image in range(len(lines))])
    terms = np.c_[np.ones(lines.nx), positions(lines.nx)]
    for image, own in zip(images, phase_rad, strict=True):
        copy[image] = lines_of(hybrid_of(copy[image]) * phasor(terms @ own)[..., None])
    return Lines.of_images(copy)


def without_ghosts(encoding: Encoding, lines: Lines, ghost_rad: np.ndarray) -> Lines:
    """`ghost_rad` (image, 2) is the phase of odd echoes over even ones: at the centre, and across the readout."""
    images = np.flatnonzero(ghost_rad.any(1))
    return with_phases(lines, images, ghost_rad[images, :, None] * (0.5 - odd_of(encoding.patterns)))


def _shown(problem: Problem, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ghost (image, 2) that the residual of the `shots` shows, and the inverse of its covariance (image, 2, 2)."""
    encoding = problem.encoding
    sign = odd_of(encoding.patterns) - 0.5
    terms = np.c_[np.ones(encoding.shape[1]), positions(encoding.shape[1])]
    scores = np.zeros((len(shots), 2))
    precisions = np.zeros((len(shots), 2, 2))
    for image, own in enumerate(shots):
        model = np.concatenate([encoding.to_hybrid(shot, one) for shot, one in enumerate(own)], 1)
        measured = hybrid_of(problem.lines.image(image)) / np.float32(problem.noise)
        scores[image] = 2 * np.vecdot(model, measured).imag @ sign @ terms
        precisions[image] = terms.T * np.vecdot(model, model).real.sum(1) @ terms / 2 + 1e-6 * np.eye(2)
    return np.linalg.solve(precisions, scores[..., None])[..., 0], precisions


def _product(a: np.ndarray, precisions: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ni,nij,nj->n", a, precisions, b))


def _is_clear(ghost_rad: np.ndarray, precisions: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    """Whether each ghost matters, and is beyond its noise. The residual shows that `share` of it."""
    squares = _product(ghost_rad, precisions, ghost_rad)
    return np.asarray((squares > NEGLIGIBLE_RAD**2 * precisions[:, 0, 0]) & (share * squares > SIGNIFICANT**2))


def fit_ghosts(problem: Problem, shots: np.ndarray) -> np.ndarray:
    """Each image's ghost (image, 2), as for `without_ghosts`, or zero. The `shots` solve the `problem`."""
    fine = problem.encoding
    encoding, lines = central(fine, problem.lines, COARSE_SIZE, COARSE_SIZE)
    ghost_rad = np.zeros((len(lines), 2))
    if min(len(pattern.ky) for pattern in encoding.patterns) < 2:
        return ghost_rad
    down = interpolation(positions(fine.height, fine.rows), positions(encoding.height, encoding.rows))
    across = interpolation(positions(fine.shape[1]), positions(lines.nx))
    small = np.kron(np.eye(fine.bands, dtype="f4"), down.T) @ shots @ across
    shown, precisions = _shown(Problem(encoding, lines, problem.noise), small)
    folds = fine.bands * np.mean([abs(pattern.step) for pattern in fine.patterns])
    usual = folds**-3  # the share that was seen with 1 to 6 shots, within a factor of 2
    suspects = np.flatnonzero(_is_clear(shown / usual, precisions, usual))
    if not len(suspects):
        return ghost_rad

    # Broyden's method, in units in which the offset and the slope count alike.
    precisions = precisions[suspects]
    scale = np.linalg.cholesky(precisions / precisions[:, :1, :1]).mT
    found, step, last = np.zeros((3, len(suspects), 2, 1))
    shares = np.tile(usual * np.eye(2), (len(suspects), 1, 1))
    matters = np.ones(len(suspects), bool)
    for number in range(STEPS):
        tried = np.linalg.solve(scale, found)[matters, :, 0]
        trial = Problem(encoding, without_ghosts(encoding, lines[suspects[matters]], tried), problem.noise)
        shown = _shown(trial, trial.unpack(solve_coarse(trial, ReconstructSettings())[0]))[0]
        left = np.zeros_like(last)
        left[matters] = scale[matters] @ shown[..., None]
        if number == 1:
            shares = ((last - left).mT @ step / (step.mT @ step + 1e-20)).clip(usual / 10, 1) * np.eye(2)
        elif number > 1:
            shares = shares + (last - left - shares @ step) @ step.mT / (step.mT @ step + NEGLIGIBLE_RAD**2)
        step = np.linalg.pinv(shares) @ left
        step *= LARGEST_STEP_RAD / np.linalg.norm(step, axis=1, keepdims=True).clip(LARGEST_STEP_RAD)
        found, last = found + step, left
        matters &= np.linalg.norm(found, axis=(1, 2)) > NEGLIGIBLE_RAD
        if not matters.any():
            break
    tried = np.linalg.solve(scale, found)[..., 0]
    has_settled = np.linalg.norm(step, axis=(1, 2)) < np.linalg.norm(found, axis=(1, 2)) / 3
    is_clear = _is_clear(tried, precisions, np.trace(shares, axis1=1, axis2=2) / 2)
    ghost_rad[suspects] = tried * (has_settled & is_clear)[:, None]
    return ghost_rad
