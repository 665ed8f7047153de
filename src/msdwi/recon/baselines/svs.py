"""SVS MUSSELS (Mani et al., Magn Reson Med 2017;78:494): ‖A m − y‖² + λ* ‖H(m)‖* by an augmented Lagrangian.

    repeat:  D = H(m) + U, with its singular values shrunk by λ* / 2β
             U = U + H(m) − D
             m = argmin ‖A m − y‖² + β ‖H(m) − D + U‖²

λ* = 2 λ √pixels, which is what IRLS with p = 1 and the same weight minimises.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from msdwi.recon.baselines.lifted import Lifting, spectrum
from msdwi.recon.baselines.per_image import Operator, conjugate_gradients, iterated
from msdwi.recon.methods import METHODS
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver import priors
from msdwi.settings.config import ReconstructSettings

# Tuned on simulated and measured coil data, for the least time to within 0.3% of the converged image
ITERATIONS = 16
CG_ITERATIONS = 12
THRESHOLD = 1.5  # β is set so that the shrinkage is this times H(Aᴴy)'s root-mean-square singular value


def clipped_by_svd(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """The matrix with its singular values cut off at `threshold`, which is what shrinkage takes away from it.

    This is the paper's way: a singular value decomposition of the lifted matrix itself.
    """
    from scipy import linalg

    left, values, right = linalg.svd(matrix.T, full_matrices=False, check_finite=False)
    return np.asarray((right.T * np.minimum(values, threshold)) @ left.T)


def clipped_by_gram(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """The same from the eigenvectors of the small Gram matrix, with no long singular vectors."""
    values, vectors = spectrum(matrix)
    kept = threshold / np.maximum(np.sqrt(values), threshold)
    return np.asarray((vectors * kept @ vectors.conj().T) @ matrix)


def iterates(
    support: np.ndarray,
    settings: ReconstructSettings,
    normal: Operator,
    adjoint: np.ndarray,
    clipped: Callable[[np.ndarray, float], np.ndarray] = clipped_by_gram,
) -> Iterator[np.ndarray]:
    """One image's shots (shot, row, x) after each iteration, without end. `normal` is AᴴA and `adjoint` is Aᴴy."""
    lifting = Lifting(settings.filter_size, METHODS[settings.method].conjugate_symmetry, support)
    shots = adjoint
    lifted = lifting.forward(adjoint)
    mean_square = np.linalg.norm(lifted) ** 2 / len(lifted)
    level = priors.noise_level(np.linalg.norm(spectrum(lifted)[0]) / support.size)
    strength = priors.strength(settings.weight, level, lifting.size, 1, lifting.conjugate_symmetry)
    strength *= 2 * np.sqrt(support.size)
    threshold = THRESHOLD * float(np.sqrt(mean_square))
    beta = float(strength / (2 * threshold))
    steps = settings.cg_iterations or CG_ITERATIONS
    while True:
        multiplier = clipped(lifted, threshold)
        lifted -= 2 * multiplier  # D − U
        target = adjoint + beta * lifting.adjoint(lifted)
        shots, _ = conjugate_gradients(lambda m: normal(m) + beta * lifting.normal(m), target, shots, steps)
        yield shots
        lifted = lifting.forward(shots)
        lifted += multiplier


def svs(problem: Problem, settings: ReconstructSettings) -> Solution:
    steps = partial(iterates, problem.encoding.support, settings)
    return iterated(problem, steps, settings.iterations or ITERATIONS)
