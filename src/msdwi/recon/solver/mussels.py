"""IRLS MUSSELS from coarse to fine.

Finding the shots' phases takes many steps but only the centre of k-space. The detail then takes a few.
The constants were tuned on the simulated 3 T and 7 T protocols, for the least time within 1% of the converged error.
"""

from dataclasses import replace

import numpy as np

from msdwi.recon.kernels import batch
from msdwi.recon.kernels.columns import Estimate, least_squares
from msdwi.recon.kernels.filters import pair_index
from msdwi.recon.methods import METHODS
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver.coarse import coarsen, refine
from msdwi.recon.solver.irls import Stopping, irls
from msdwi.recon.solver.priors import Mussels
from msdwi.recon.solver.sense import solve_shots
from msdwi.settings.config import ReconstructSettings

COARSE_SIZE = 40  # samples a side
COARSE_FILTER_SIZE = 4
COARSE_WEIGHT = 0.7
COARSE_MOMENTUM = 0.8
COARSE = Stopping(iterations=40, tolerance=4e-3, cg_iterations=50, cg_tolerance=1e-4)
COARSE_MANY_SHOTS = replace(COARSE, iterations=100, tolerance=5e-4)  # beyond four, small steps still add up
FINE = Stopping(iterations=8, tolerance=5e-2, cg_iterations=30, cg_tolerance=5e-3)


def coarse_start(problem: Problem, settings: ReconstructSettings) -> tuple[np.ndarray, np.ndarray]:
    """MUSSELS on the centre of k-space: the shots at full size, and whether they converged (batch, lane)."""
    encoding = problem.encoding
    symmetric = METHODS[settings.method].conjugate_symmetry
    coarse = coarsen(problem, COARSE_SIZE, symmetric)
    start = solve_shots(coarse, 1.0, COARSE.cg_iterations).shots
    prior = Mussels(min(COARSE_FILTER_SIZE, settings.filter_size), symmetric, COARSE_WEIGHT, annealed=True)
    stopping = COARSE_MANY_SHOTS if encoding.shots * encoding.bands > 4 else COARSE
    rough = irls(coarse.encoding, prior, coarse.data, start, stopping, COARSE_MOMENTUM)
    return refine(rough.estimate.shots, coarse.encoding, encoding), rough.converged


def mussels(problem: Problem, settings: ReconstructSettings, fine: Stopping = FINE) -> Solution:
    encoding = problem.encoding
    start, started_well = coarse_start(problem, settings)
    symmetric = METHODS[settings.method].conjugate_symmetry
    prior = Mussels(settings.filter_size, symmetric, settings.weight, settings.p)
    final = irls(encoding, prior, problem.data, start, fine.limited_by(settings))
    filters = problem.by_image(np.array(list(final.penalties.values())))[..., pair_index(2 * encoding.shots)]
    return final.estimate.solution(problem, final.converged & started_well, filters)


def with_filters(problem: Problem, settings: ReconstructSettings, filters: np.ndarray) -> Solution:
    """With the weights (image, x lag, band, y lag, 2 shot, 2 shot) known, one least-squares step is all there is."""
    i, j = np.tril_indices(filters.shape[-1])
    penalties = dict(enumerate(batch.by_lane(filters[..., i, j])))
    estimate = Estimate.zero(problem.data)
    tolerance = np.full_like(estimate.cost_decrease, FINE.cg_tolerance)
    iterations = settings.cg_iterations or 4 * FINE.cg_iterations
    least_squares(problem.encoding, problem.data, penalties, estimate, tolerance, iterations)
    converged = estimate.cost_remaining <= np.maximum(FINE.tolerance, 1e-6 * estimate.cost_decrease)
    return estimate.solution(problem, converged, filters)
