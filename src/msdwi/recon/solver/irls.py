"""Iteratively reweighted least squares (Mani et al., Magn Reson Med 2020;83:2253).

    repeat:  W = (HᴴH / pixels + εI)^(p/2 − 1)   from the current shots m
             m = argmin ‖A m − y‖² + λ ‖H(m) W^½‖²

The first line is the prior's (`priors`), and the second is `columns.least_squares`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msdwi.recon.encoding import Encoding
from msdwi.recon.kernels.columns import Estimate, least_squares
from msdwi.recon.problem import Data
from msdwi.recon.solver.priors import Prior
from msdwi.settings.config import ReconstructSettings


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


class Iteration:
    """The state of IRLS on several batches of images. An image that has converged is left as it is."""

    def __init__(self, start: np.ndarray, momentum: float) -> None:
        self.estimate = Estimate.starting_at(start)
        self.converged = np.zeros(self.estimate.cost_decrease.shape, bool)  # (batch, lane), as are the next two
        self.annealing = ~self.converged
        self.noise_level = np.ones(self.converged.shape, np.float32)
        self.penalties: dict[int, np.ndarray] = {}  # by batch: the latest λQ
        self._momentum = np.float32(momentum)
        self._previous: dict[int, np.ndarray] = {}

    @property
    def _active(self) -> list[int]:
        return np.flatnonzero(~self.converged.all(1)).tolist()

    def extrapolate(self) -> None:
        """Move the shots on along the line through the last two solutions."""
        for batch in self._active if self._momentum else []:
            shots = self.estimate.shots[batch]
            change = shots - self._previous.get(batch, shots)
            self._previous[batch] = shots.copy()
            shots += change * self._momentum * ~self.converged[batch]

    def reweight(self, encoding: Encoding, prior: Prior, step: int) -> dict[int, np.ndarray]:
        """The prior's penalty for the current shots, for each batch that has work left."""
        for batch in self._active:
            penalty = prior.penalty(encoding, self.estimate.shots[batch], step)
            kept = self.penalties.get(batch, penalty.coefficients)
            self.penalties[batch] = np.where(self.converged[batch], kept, penalty.coefficients)
            self.noise_level[batch] = penalty.noise_level
            self.annealing[batch] = penalty.annealing
        return {batch: self.penalties[batch] for batch in self._active}

    def cg_tolerance(self, stopping: Stopping) -> np.ndarray:
        return np.where(self.converged, np.inf, stopping.cg_tolerance * self.noise_level)

    def all_converged(self, stopping: Stopping) -> bool:
        progress = self.estimate.cost_decrease + self.estimate.cost_remaining
        self.converged |= ~self.annealing & (progress < stopping.tolerance * self.noise_level)
        return bool(self.converged.all())


def irls(
    encoding: Encoding, prior: Prior, data: Data, start: np.ndarray, stopping: Stopping, momentum: float = 0.0
) -> Iteration:
    """Minimise ‖A m − y‖² + the prior, over shots m in the layout of `batch`. `start` is overwritten by them."""
    state = Iteration(start, momentum)
    for step in range(stopping.iterations):
        if step > 0:
            state.extrapolate()
        penalties = state.reweight(encoding, prior, step)
        tolerance = state.cg_tolerance(stopping)
        least_squares(encoding, data, penalties, state.estimate, tolerance, stopping.cg_iterations, prior.basis)
        if step > 0 and state.all_converged(stopping):
            break
    return state
