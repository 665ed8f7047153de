"""SENSE on each shot alone: a method, and the starting point of IRLS and MUSE."""

import numpy as np

from msdwi.numerics import lanes
from msdwi.recon.kernels.columns import Estimate, least_squares
from msdwi.recon.kernels.filters import pair_index
from msdwi.recon.problem import Problem, Solution
from msdwi.settings.config import ReconstructSettings

WEIGHT = 0.3
TOLERANCE = 1e-4
CG_ITERATIONS = 100
LEAST_RIDGE = 1e-5  # single precision resolves no less


def solve_shots(problem: Problem, weight: float, iterations: int) -> Estimate:
    """Minimise ‖A m − y‖² + δ‖m‖². At weight 1, δ is the noise power over the image's, as in a Wiener filter."""
    encoding = problem.encoding
    data = problem.data
    signal_energy = (data.energy - data.used * encoding.samples[:, None]).sum(1)
    signal = np.maximum(signal_energy, 0) / max(encoding.support.sum(), 1)
    ridge = np.maximum(weight / np.maximum(signal, 1), LEAST_RIDGE)
    penalty = lanes.zeros(len(ridge), 1, encoding.bands, 1, encoding.shots * (2 * encoding.shots + 1))
    penalty[:, 0, :, 0, np.diag(pair_index(2 * encoding.shots))] = ridge[:, None]
    estimate = Estimate.zero(data)
    tolerance = TOLERANCE * np.maximum(1, LEAST_RIDGE * signal)
    least_squares(encoding, data, dict(enumerate(penalty)), estimate, tolerance, iterations)
    return estimate


def sense(problem: Problem, settings: ReconstructSettings) -> Solution:
    estimate = solve_shots(problem, WEIGHT * settings.weight, settings.cg_iterations or CG_ITERATIONS)
    converged = estimate.cost_remaining <= np.maximum(100 * TOLERANCE, 1e-6 * estimate.cost_decrease)
    return estimate.solution(problem, converged)
