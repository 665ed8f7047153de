"""IRLS MUSSELS from coarse to fine.

Finding the shots' phases takes many steps but only the centre of k-space. The detail then takes a few.
The constants were tuned on the simulated 3 T and 7 T protocols, for the least time within 1% of the converged error.
"""

from dataclasses import replace

import numpy as np

from msdwi.recon.encoding import COARSE_SIZE
from msdwi.recon.kernels import batch
from msdwi.recon.kernels.columns import LeastSquares
from msdwi.recon.kernels.filters import pair_index
from msdwi.recon.methods import METHODS
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver.coarse import coarsen, refine
from msdwi.recon.solver.irls import Stopping, irls, solve_shots
from msdwi.recon.solver.priors import Mussels
from msdwi.settings.config import ReconstructSettings

COARSE_FILTER_SIZE = 4
COARSE_WEIGHT = 0.7
COARSE_MOMENTUM = 0.8
COARSE = Stopping(iterations=40, tolerance=4e-3, cg_iterations=50, cg_tolerance=1e-4)
COARSE_MANY_SHOTS = replace(COARSE, iterations=100, tolerance=5e-4)  # beyond four, small steps still add up
FINE = Stopping(iterations=8, tolerance=5e-2, cg_iterations=30, cg_tolerance=5e-3)


def solve_coarse(coarse: Problem, settings: ReconstructSettings) -> tuple[np.ndarray, np.ndarray]:
    """MUSSELS from nothing, on a small problem: the shots, and whether they converged (batch, lane)."""
    encoding = coarse.encoding
    fit = solve_shots(coarse, 1.0, COARSE.cg_iterations)
    filter_size = min(COARSE_FILTER_SIZE, settings.filter_size)
    prior = Mussels(encoding, filter_size, METHODS[settings.method].conjugate_symmetry, COARSE_WEIGHT, annealed=True)
    stopping = COARSE_MANY_SHOTS if encoding.shots * encoding.bands > 4 else COARSE
    converged, _ = irls(fit.shots, prior.penalty, fit.solve, stopping, COARSE_MOMENTUM)
    return fit.shots, converged


def coarse_start(problem: Problem, settings: ReconstructSettings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same from the centre of k-space, with the shots at full size. Also returns them as in `Solution.centre`."""
    coarse = coarsen(problem, COARSE_SIZE, METHODS[settings.method].conjugate_symmetry)
    shots, converged = solve_coarse(coarse, settings)
    return refine(shots, coarse.encoding, problem.encoding), converged, coarse.unpack(shots)


def mussels(problem: Problem, settings: ReconstructSettings, fine: Stopping = FINE) -> Solution:
    """Each image's shots, by IRLS MUSSELS (Mani et al., Magn Reson Med 2020;83:2253).

    problem     the encoding A and the images' data y, which it scales to units of the noise
    settings    `method` says whether to use conjugate symmetry. `filter_size` is r, in k-space samples, `weight`
                multiplies λ, and `p` is the Schatten norm's. `iterations` and `cg_iterations` apply at full size
    fine        when to stop at full size

    The `Solution` has the shots (image, shot, row, x) in units of the noise, still shrunk by the prior.
    """
    encoding = problem.encoding
    start, started_well, centre = coarse_start(problem, settings)
    symmetric = METHODS[settings.method].conjugate_symmetry
    prior = Mussels(encoding, settings.filter_size, symmetric, settings.weight, settings.p)
    fit = LeastSquares(problem, start)
    converged, penalties = irls(fit.shots, prior.penalty, fit.solve, fine.limited_by(settings))
    filters = problem.by_image(np.array(list(penalties.values())))[..., pair_index(2 * encoding.shots)]
    return replace(fit.solution(converged & started_well, filters), centre=centre if symmetric else None)


def with_filters(problem: Problem, settings: ReconstructSettings, filters: np.ndarray) -> Solution:
    """With the weights (image, x lag, band, y lag, 2 shot, 2 shot) known, one least-squares step is all there is."""
    i, j = np.tril_indices(filters.shape[-1])
    penalties = dict(enumerate(batch.by_lane(filters[..., i, j])))
    fit = LeastSquares(problem)
    tolerance = np.full_like(fit.cost_decrease, FINE.cg_tolerance)
    fit.solve(penalties, tolerance, settings.cg_iterations or 4 * FINE.cg_iterations)
    return fit.solution(fit.reached(FINE.tolerance), filters)
