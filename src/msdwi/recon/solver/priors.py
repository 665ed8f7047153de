"""The MUSSELS prior, which turns the current shots into a quadratic penalty: a matrix Q at every pixel.

λ and ε are in units of the noise variance. The baselines that lift the shots take theirs from here too.
"""

from dataclasses import dataclass

import numpy as np

from msdwi.recon.encoding import Encoding
from msdwi.recon.kernels.filters import Filters, moments, reweight

WEIGHT = 0.2  # λ r², at p = 0. Twice this has the same error, but darkens weak signal twice as much
NUCLEAR_SHARE = 0.22  # of that, at p = 1, which shrinks the signal too. Tuned for SVS's least error
EPSILON_START = 0.3  # of C's mean eigenvalue
EPSILON_DECAY = 0.4  # a step
EPSILON_FLOOR = 0.3
RESOLVABLE = 1e-5  # of C's Frobenius norm, which bounds its largest eigenvalue


def noise_level(norm: np.ndarray | np.floating) -> np.ndarray:
    """1, or more where the data are so clean that single precision could not invert C + εI."""
    return np.maximum(1, RESOLVABLE * norm)


def epsilon(mean_eigenvalue: np.ndarray, level: np.ndarray, step: float) -> np.ndarray:
    return np.maximum(EPSILON_FLOOR * level, EPSILON_START * EPSILON_DECAY**step * mean_eigenvalue)


def strength(weight: float, level: np.ndarray, filter_size: int, p: float, conjugate_symmetry: bool) -> np.ndarray:
    """λ. Without conjugate symmetry H has half the blocks, so each counts double at p = 0, and √2 at p = 1."""
    share = 1 if conjugate_symmetry else 2
    return WEIGHT * NUCLEAR_SHARE**p * weight / filter_size**2 * (share * level) ** (1 - p / 2)


@dataclass(frozen=True, eq=False)
class Penalty:
    """For one batch of images."""

    coefficients: np.ndarray  # of Q, as the least-squares step takes them
    noise_level: np.ndarray  # (lane,): the unit of the cost, from `noise_level`
    annealing: np.ndarray  # bool (lane,): the prior is still tightening, so the iteration must go on


@dataclass(frozen=True, eq=False)
class Mussels:
    """λ ‖H(m) W^½‖², with W = (HᴴH / pixels + εI)^(p/2 − 1), for each band apart."""

    encoding: Encoding
    filter_size: int
    conjugate_symmetry: bool
    weight: float
    p: float = 0.0
    annealed: bool = False  # whether ε falls from a high start, or is at its floor throughout

    def penalty(self, shots: np.ndarray, step: int) -> Penalty:
        """From one batch of shots, at that step of the iteration."""
        encoding = self.encoding
        filters = Filters.of(self.filter_size, encoding.shots, self.conjugate_symmetry)
        grams = [filters.gram(moments(shots, encoding.spans, band, filters.lags)) for band in range(encoding.bands)]
        level = noise_level(np.max([np.sqrt(np.einsum("ijl,ijl->l", gram, gram)) for gram in grams], axis=0))
        mean_eigenvalue = np.mean([np.trace(gram) / len(gram) for gram in grams], axis=0)
        shift = epsilon(mean_eigenvalue, level, step if self.annealed else np.inf)
        scale = strength(self.weight, level, self.filter_size, self.p, self.conjugate_symmetry)
        coefficients = np.stack([filters.penalty(reweight(gram, shift, self.p)) for gram in grams], axis=1)
        return Penalty(coefficients * scale.astype(np.float32), level, shift > EPSILON_FLOOR * level)
