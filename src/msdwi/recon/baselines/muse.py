"""MUSE (Chen et al., NeuroImage 2013;72:41): SENSE on each shot, its phase smoothed, then one joint solve.

`muse_tv` has the published steps. Total variation denoises the shots, and the joint solve has no prior. It unfolds
aliased images, so the rows that partial Fourier left out count as zeros.

`muse` is our variant. A Hann window smooths the phases, and partial Fourier is handled as POCS handles it, by asking
the image to be real under them. Here that is a penalty on the imaginary part, as measured images are never quite real.
"""

from collections.abc import Callable

import numpy as np

from msdwi.data.acquisition import ky_of
from msdwi.numerics.fourier import positions, to_image, to_kspace
from msdwi.recon.baselines.per_image import Operator, conjugate_gradients, each_image, settled
from msdwi.recon.baselines.sense import CG_ITERATIONS as SENSE_ITERATIONS
from msdwi.recon.encoding import Encoding
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver.irls import solve_shots
from msdwi.settings.config import ReconstructSettings

SENSE_WEIGHT = 0.03
WINDOW = 64  # full width of the Hann window that smooths the phases, in k-space samples
REALNESS = 0.05
RIDGE = 0.002
CG_ITERATIONS = 20
TV_WEIGHT = 6.0  # in units of the noise; the least error on simulated and measured coil data, of 1 to 16
TV_ITERATIONS = 50


def solve_jointly(
    problem: Problem, smooth: Operator, prior: Callable[[np.ndarray, np.ndarray], np.ndarray], iterations: int
) -> Solution:
    """MUSE's three steps.

    `smooth` denoises the shots' SENSE images (shot × band, y, x). `prior(image, phases)` is added to the joint AᴴA.
    """
    encoding = problem.encoding
    separate = problem.unpack(solve_shots(problem, SENSE_WEIGHT, SENSE_ITERATIONS).shots)

    def solve(number: int, normal: Operator, adjoint: np.ndarray) -> tuple[np.ndarray, bool]:
        smoothed = smooth(separate[number].reshape(-1, encoding.height, encoding.shape[1]))
        phases = np.exp(1j * np.angle(smoothed)).reshape(adjoint.shape)

        def operator(image: np.ndarray) -> np.ndarray:
            return (phases.conj() * normal(phases * image)).sum(0) + prior(image, phases)

        target = (phases.conj() * adjoint).sum(0)
        image, _ = conjugate_gradients(operator, target, np.zeros_like(target), iterations)
        return phases * image, settled(operator(image), target)

    return each_image(problem, solve)


def _window(encoding: Encoding) -> np.ndarray:
    """On one band's k-space. It lies evenly about the centre, within the rows that were acquired."""
    ky = ky_of(encoding.patterns)
    reach = min(encoding.rows // 2 - ky.min() + 1, ky.max() + 1 - encoding.rows // 2)
    along_y = positions(encoding.height) * encoding.rows / np.clip(reach, WINDOW / 8, WINDOW / 2)
    along_x = positions(encoding.shape[1]) * encoding.shape[1] / (WINDOW / 2)
    return (np.cos(np.pi / 2 * np.hypot(along_y[:, None], along_x).clip(max=1)) ** 2).astype(np.float32)


def muse(problem: Problem, settings: ReconstructSettings) -> Solution:
    window = _window(problem.encoding)

    def smooth(shots: np.ndarray) -> np.ndarray:
        return to_image(to_kspace(shots) * window)

    def prior(image: np.ndarray, _: np.ndarray) -> np.ndarray:
        return settings.weight * (RIDGE * image + REALNESS * 1j * image.imag)

    return solve_jointly(problem, smooth, prior, settings.cg_iterations or CG_ITERATIONS)


def _gradient(images: np.ndarray) -> np.ndarray:
    return np.stack([np.roll(images, -1, axis) - images for axis in (-2, -1)])


def _divergence(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors[0] - np.roll(vectors[0], 1, -2) + vectors[1] - np.roll(vectors[1], 1, -1))


def denoise_tv(images: np.ndarray, weight: float, iterations: int = TV_ITERATIONS) -> np.ndarray:
    """argmin ½‖u − images‖² + weight × TV(u), for complex images (..., y, x) that wrap around.

    By the fast gradient projection of Beck and Teboulle (IEEE Trans Image Process 2009;18:2419).
    """
    dual = ahead = np.zeros((2, *images.shape), images.dtype)
    for step in range(iterations):
        previous = dual
        dual = ahead + _gradient(images + _divergence(ahead)) / 8
        dual *= weight / np.maximum(np.linalg.norm(dual, axis=0), weight)
        ahead = dual + step / (step + 3) * (dual - previous)
    return np.asarray(images + _divergence(dual))


def _left_out(encoding: Encoding) -> np.ndarray:
    """bool (ky, 1) on one band's k-space: beyond the first or the last row that was acquired."""
    ky = ky_of(encoding.patterns) - encoding.rows // 2
    frequency = positions(encoding.height)[:, None] * encoding.rows
    return np.asarray((frequency < ky.min() - 0.5) | (frequency > ky.max() + 0.5))


def muse_tv(problem: Problem, settings: ReconstructSettings) -> Solution:
    encoding = problem.encoding
    left_out = _left_out(encoding)

    def smooth(shots: np.ndarray) -> np.ndarray:
        return denoise_tv(shots, settings.weight * TV_WEIGHT)

    def zero_filling(image: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """AᴴA of the rows left out, which the shots share."""
        bands = (phases * image).reshape(-1, encoding.height, encoding.shape[1])
        beyond = to_image(to_kspace(bands, (1,)) * left_out, (1,)).reshape(phases.shape)
        return np.asarray((phases.conj() * beyond).mean(0) * encoding.support)

    return solve_jointly(problem, smooth, zero_filling, settings.cg_iterations or CG_ITERATIONS)
