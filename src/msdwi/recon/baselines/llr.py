"""Locally low-rank shots (Hu et al., Magn Reson Med 2019;81:1181), by IRLS on the fast solver.

Within a small block the shots' phases are nearly constant, so its matrix M (pixel, shot) has nearly rank one. With

    W = (MᴴM / pixels + εI)^(p/2 − 1)

the penalty Σ_block ‖M W^½‖² is a matrix Q at each pixel: the sum of the W of the blocks that hold it. The blocks
overlap by half along both axes, so that their edges do not show. p = 1 is Hu's nuclear norm.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from msdwi.recon.encoding import Encoding
from msdwi.recon.kernels.columns import LeastSquares
from msdwi.recon.kernels.filters import as_complex, pair_index, reweight, weighted_sums
from msdwi.recon.problem import Problem, Solution
from msdwi.recon.solver import priors
from msdwi.recon.solver.irls import irls
from msdwi.recon.solver.mussels import FINE, coarse_start
from msdwi.recon.solver.priors import Penalty
from msdwi.settings.config import ReconstructSettings

WEIGHT = 0.5  # λ over the four blocks that hold a pixel; tuned on simulated and measured coils, at SNR 6 to 100
NUCLEAR_SHARE = 0.12  # of that, at p = 1


@cache
def blocks(count: int, size: int) -> np.ndarray:
    """(pixel, block): 1 where a block holds a pixel. The axis is cut into `count` − 1 cells, and a block is two."""
    cell = np.arange(size) * (count - 1) // size
    return np.isin(np.arange(count) - cell[:, None], (0, 1)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class LocallyLowRank:
    """λ Σ_block ‖M W^½‖², for each band apart."""

    encoding: Encoding
    block_size: int  # pixels a side
    weight: float
    p: float = 0.0

    def penalty(self, shots: np.ndarray, step: int) -> Penalty:
        """From one batch of shots. Its coefficients are those of the `blocks`."""
        encoding = self.encoding
        down, across = (blocks(round(2 * n / self.block_size) + 1, n) for n in (encoding.height, encoding.shape[1]))
        sums = [weighted_sums(shots, encoding.spans, band, down, across) for band in range(encoding.bands)]
        moments = np.stack([as_complex(one, encoding.shots) for one in sums], axis=1)
        grams = np.take(moments * np.float32(2 / self.block_size**2), pair_index(2 * encoding.shots), axis=3)
        level = priors.noise_level(np.einsum("xbyiil->xbyl", grams).max((0, 1, 2)))
        weights = reweight(grams, priors.EPSILON_FLOOR * level, self.p)
        strength = WEIGHT / 4 * NUCLEAR_SHARE**self.p * self.weight * level ** (1 - self.p / 2)
        i, j = np.tril_indices(2 * encoding.shots)
        coefficients = np.multiply(weights[..., i, j, :], strength, dtype=np.float32, order="C")
        return Penalty(coefficients, level, np.zeros(len(level), bool))


def llr(problem: Problem, settings: ReconstructSettings) -> Solution:
    """It starts as MUSSELS does, since a start from SENSE fails at six shots or in weak signal.

    With partial Fourier it also relies on stopping as early: the prior hardly restrains the rows that were left out,
    and the exact minimum fills the nearest of them with amplified noise.
    """
    start, started_well, _ = coarse_start(problem, settings)
    prior = LocallyLowRank(problem.encoding, settings.filter_size, settings.weight, settings.p)
    fit = LeastSquares(problem, start, blocks)
    converged, _ = irls(fit.shots, prior.penalty, fit.solve, FINE.limited_by(settings))
    return fit.solution(converged & started_well)
