"""Priors for IRLS. Each turns the current shots into a quadratic penalty, a matrix Q at every pixel."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from msdwi.recon.encoding import Encoding
from msdwi.recon.kernels.filters import Basis, Filters, grid_sinusoids, moments, reweight
from msdwi.recon.solver import schedule


@dataclass(frozen=True, eq=False)
class Penalty:
    """For one batch of images."""

    coefficients: np.ndarray  # of Q, as `columns.least_squares` takes them
    noise_level: np.ndarray  # (lane,): the unit of the cost, from `schedule.noise_level`
    annealing: np.ndarray  # bool (lane,): the prior is still tightening, so the iteration must go on


class Prior(Protocol):
    @property
    def basis(self) -> Basis:
        """The functions of x and of y that Q is a sum of."""
        ...

    def penalty(self, encoding: Encoding, shots: np.ndarray, step: int) -> Penalty:
        """From one batch of shots, at that step of the iteration."""
        ...


@dataclass(frozen=True)
class Mussels:
    """λ ‖H(m) W^½‖², with W = (HᴴH / pixels + εI)^(p/2 − 1), for each band apart."""

    filter_size: int
    conjugate_symmetry: bool
    weight: float
    p: float = 0.0
    annealed: bool = False  # whether ε falls from a high start, or is at its floor throughout

    @property
    def basis(self) -> Basis:
        return grid_sinusoids

    def penalty(self, encoding: Encoding, shots: np.ndarray, step: int) -> Penalty:
        filters = Filters.of(self.filter_size, encoding.shots, self.conjugate_symmetry)
        grams = [filters.gram(moments(shots, encoding.spans, band, filters.lags)) for band in range(encoding.bands)]
        level = schedule.noise_level(np.max([np.sqrt(np.einsum("ijl,ijl->l", gram, gram)) for gram in grams], axis=0))
        mean_eigenvalue = np.mean([np.trace(gram) / len(gram) for gram in grams], axis=0)
        epsilon = schedule.epsilon(mean_eigenvalue, level, step if self.annealed else np.inf)
        strength = schedule.strength(self.weight, level, self.filter_size, self.p, self.conjugate_symmetry)
        coefficients = np.stack([filters.penalty(reweight(gram, epsilon, self.p)) for gram in grams], axis=1)
        return Penalty(coefficients * strength.astype(np.float32), level, epsilon > schedule.EPSILON_FLOOR * level)
