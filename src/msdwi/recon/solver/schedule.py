"""λ and ε of MUSSELS, in units of the noise variance. The fast and the lifted IRLS share them."""

import numpy as np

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
