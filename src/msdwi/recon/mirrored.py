"""Weighting the rows of k-space that conjugate symmetry fills in, by their local SNR.

A row that partial Fourier left out is its partner's mirror image, noise and all. Leaving it empty halves the fine
detail d along the phase-encode axis, and halves its noise too. Filling it restores both. Here d is kept whole
where it stands above the noise, as at the edges of tissues, and falls to that half where it does not:

    image − d × min(½, (noise power of d / local power of d)²)

The square spares more of the edges than Wiener's first power does. `make benchmark PARTS=priors` measures the trade.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from msdwi.data.acquisition import ky_of
from msdwi.numerics.fourier import local_mean, positions
from msdwi.recon.encoding import Encoding

CELL = 3  # pixels between the points at which the power is taken. More gives less noise, and less detail


def _cell_means(size: int) -> np.ndarray:
    """(cell, pixel). Its transpose, with rows that sum to one, interpolates."""
    return local_mean(positions(max(size // CELL, 2)), positions(size))


@dataclass(frozen=True, eq=False)
class MirroredRows:
    projection: np.ndarray  # (y, y): from one band's image to its detail d
    noise_power: float  # of d in a pixel, where one sample's is 1. The g-factor is left out, which errs towards detail
    means: tuple[np.ndarray, ...]  # (cell, pixel), along y and x
    interpolations: tuple[np.ndarray, ...]  # (pixel, cell), likewise

    @classmethod
    def of(cls, encoding: Encoding) -> Self | None:
        """None if k-space was acquired evenly about its centre."""
        ky = ky_of(encoding.patterns) - encoding.rows // 2
        short_side, long_side = sorted((-ky.min(), ky.max()))
        if long_side <= short_side + 1:
            return None
        frequency = abs(np.fft.fftfreq(encoding.height)) * encoding.rows
        mirrored = (frequency > max(short_side, 0) + 0.5) & (frequency < long_side + 0.5)
        y = np.arange(encoding.height)
        projection = np.fft.ifft(mirrored).real.astype(np.float32)[np.subtract.outer(y, y)]
        acceleration = (np.ptp(ky) + 1) / len(ky)
        means = _cell_means(encoding.height), _cell_means(encoding.shape[1])
        interpolations = tuple(mean.T / mean.sum(0).clip(1e-6)[:, None] for mean in means)
        return cls(projection, float(mirrored.mean() * acceleration), means, interpolations)

    def gain(self, magnitude: np.ndarray) -> np.ndarray:
        """The factor (y, x) that weights the rows of a magnitude image (y, x), which is in units of the noise."""
        detail = self.projection @ magnitude
        power = self.means[0] @ detail**2 @ self.means[1].T
        noise_share = self.noise_power / np.maximum(power, 2**0.5 * self.noise_power)
        removed = detail * (self.interpolations[0] @ noise_share**2 @ self.interpolations[1].T)
        return np.asarray(np.maximum(magnitude - removed, 0) / np.maximum(magnitude, 1e-6))
