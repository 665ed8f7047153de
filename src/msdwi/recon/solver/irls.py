"""Iteratively reweighted least squares (Mani et al., Magn Reson Med 2020;83:2253).

    repeat:  W = (HᴴH / pixels + εI)^(p/2 − 1)   from the current shots m
             m = argmin ‖A m − y‖² + λ ‖H(m) W^½‖²

The first line is the prior's (`priors`), and the second is `columns.LeastSquares`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msdwi.numerics import lanes
from msdwi.recon.kernels.columns import LeastSquares
from msdwi.recon.kernels.filters import pair_index
from msdwi.recon.problem import Problem
from msdwi.recon.solver.priors import Penalty
from msdwi.settings.config import ReconstructSettings

SENSE_TOLERANCE = 1e-4  # as `Stopping.cg_tolerance`
LEAST_RIDGE = 1e-5  # single precision resolves no less


@dataclass(frozen=True)
class Stopping:
    """Costs are per pixel, in units of the noise variance."""

    iterations: int
    tolerance: float  # an image has converged when a step lowers its cost by less than this
    cg_iterations: int
    cg_tolerance: float  # conjugate gradients stop when about this much cost remains

    def limited_by(self, settings: ReconstructSettings) -> Self:
        """With the user's counts of iterations, where they are set."""
        iterations = settings.iterations or self.iterations
        return replace(self, iterations=iterations, cg_iterations=settings.cg_iterations or self.cg_iterations)


def irls(
    shots: np.ndarray,
    reweight: Callable[[np.ndarray, int], Penalty],
    least_squares: Callable[[dict[int, np.ndarray], np.ndarray, int], np.ndarray],
    stopping: Stopping,
    momentum: float = 0.0,
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Minimise ‖A m − y‖² + a prior. An image that has converged is left as it is.

    shots           (batch, ..., lane), one image a lane: the start, which is overwritten by the result
    reweight        the prior's penalty, from one batch of shots and the number of the step
    least_squares   improves `shots` in place, as `LeastSquares.solve` does
    momentum        before each step the shots move on by this share of their latest change

    Returns which images converged (batch, lane), and the coefficients of each batch's last penalty.
    """
    converged = np.zeros((len(shots), shots.shape[-1]), bool)
    annealing = ~converged
    noise_level = np.ones(converged.shape, np.float32)
    coefficients: dict[int, np.ndarray] = {}
    previous: dict[int, np.ndarray] = {}
    for step in range(stopping.iterations):
        active = np.flatnonzero(~converged.all(1)).tolist()
        for batch in active:
            if momentum and step > 0:
                change = shots[batch] - previous.get(batch, shots[batch])
                previous[batch] = shots[batch].copy()
                shots[batch] += change * np.float32(momentum) * ~converged[batch]
            penalty = reweight(shots[batch], step)
            kept = coefficients.get(batch, penalty.coefficients)
            coefficients[batch] = np.where(converged[batch], kept, penalty.coefficients)
            noise_level[batch] = penalty.noise_level
            annealing[batch] = penalty.annealing

        tolerance = np.where(converged, np.inf, stopping.cg_tolerance * noise_level)
        progress = least_squares({batch: coefficients[batch] for batch in active}, tolerance, stopping.cg_iterations)
        if step > 0:
            converged |= ~annealing & (progress < stopping.tolerance * noise_level)
        if converged.all():
            break
    return converged, coefficients


def solve_shots(problem: Problem, weight: float, iterations: int) -> LeastSquares:
    """SENSE on each shot alone, from which IRLS starts: minimise ‖A m − y‖² + δ‖m‖².

    At weight 1, δ is the noise power over the image's, as in a Wiener filter.
    """
    encoding = problem.encoding
    data = problem.data
    signal_energy = (data.energy - encoding.samples[:, None]).sum(1)
    signal = np.maximum(signal_energy, 0) / max(encoding.support.sum(), 1)
    ridge = np.maximum(weight / np.maximum(signal, 1), LEAST_RIDGE)
    penalty = lanes.zeros(len(ridge), 1, encoding.bands, 1, encoding.shots * (2 * encoding.shots + 1))
    penalty[:, 0, :, 0, np.diag(pair_index(2 * encoding.shots))] = ridge[:, None]
    tolerance = SENSE_TOLERANCE * np.maximum(1, LEAST_RIDGE * signal)
    fit = LeastSquares(problem)
    fit.solve(dict(enumerate(penalty)), tolerance, iterations)
    return fit
