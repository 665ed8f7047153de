"""IRLS MUSSELS as the paper states it, with a product by the lifted matrix in every CG step.

It is the oracle for the fast solver's tests and the baseline of its benchmark.
"""

from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np

from msdwi.recon.methods import METHODS
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver import schedule
from msdwi.recon.solver.lifting import Lifting, spectrum
from msdwi.recon.solver.per_image import Operator, after, conjugate_gradients, each_image
from msdwi.settings.config import ReconstructSettings

ITERATIONS = 8
CG_ITERATIONS = 10
NUCLEAR_FLOOR = 0.1  # of ε's floor, at p = 1: the cost is the nuclear norm only as ε goes to zero


def iterates(
    support: np.ndarray, settings: ReconstructSettings, normal: Operator, adjoint: np.ndarray
) -> Iterator[np.ndarray]:
    """One image's shots (shot, row, x) after each iteration, without end. `normal` is AᴴA and `adjoint` is Aᴴy."""
    lifting = Lifting(settings.filter_size, METHODS[settings.method].conjugate_symmetry, support)
    steps = settings.cg_iterations or CG_ITERATIONS

    def operator(weights: np.ndarray, shots: np.ndarray) -> np.ndarray:
        return normal(shots) + lifting.adjoint(weights @ lifting.forward(shots))

    shots = adjoint
    for step in count():
        values, vectors = spectrum(lifting.forward(shots))
        values /= support.size
        level = schedule.noise_level(np.linalg.norm(values))
        epsilon = schedule.epsilon(values.mean(), level * NUCLEAR_FLOOR**settings.p, step)
        gains = (values + epsilon) ** (settings.p / 2 - 1)
        strength = schedule.strength(settings.weight, level, lifting.size, settings.p, lifting.conjugate_symmetry)
        weights = (vectors * (strength * gains) @ vectors.conj().T).astype(np.complex64)
        shots = conjugate_gradients(partial(operator, weights), adjoint, shots, steps)
        yield shots


def lifted(problem: Problem, settings: ReconstructSettings) -> Solution:
    def solve(_: int, normal: Operator, adjoint: np.ndarray) -> tuple[np.ndarray, bool]:
        steps = iterates(problem.encoding.support, settings, normal, adjoint)
        return after(settings.iterations or ITERATIONS, steps, adjoint)

    return each_image(problem, solve)
