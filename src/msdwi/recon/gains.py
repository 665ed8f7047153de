"""Two gains on a solved image, which both follow its local SNR: against the prior's shrinkage, and against the noise
of mirrored rows. Local means are held on a small grid, and interpolated back.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from msdwi.data.acquisition import ky_of
from msdwi.numerics.fourier import local_mean, positions
from msdwi.recon.encoding import Encoding

GRID = 28  # pixels a side, or 7.5 mm over a head: as fine as the signal loss of a pulsating brain stem
LARGEST_GAIN = 1.3  # it is reached at an SNR of about 2. More would only raise the background
CELL = 3  # pixels between the points at which the power is taken. More gives less noise, and less detail


@cache
def _smoothing(size: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Along an axis: the local means (cell, pixel), and linear interpolation from them (pixel, cell)."""
    down = local_mean(positions(min(cells, size)), positions(size))
    return down, down.T / down.sum(0).clip(1e-6)[:, None]


def reduced(images: np.ndarray, grid: tuple[int, int] = (GRID, GRID)) -> np.ndarray:
    """Local means of real images (..., y, x)."""
    down, across = (_smoothing(size, cells)[0] for size, cells in zip(images.shape[-2:], grid, strict=True))
    return np.asarray(down @ images @ across.T)


def enlarged(small: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate `reduced` images to images of that shape."""
    down, across = (_smoothing(size, cells)[1] for size, cells in zip(shape[-2:], small.shape[-2:], strict=True))
    return np.asarray(down @ small @ across.T)


def shrinkage_gain(power: np.ndarray, shrinkage: np.ndarray, explained: float) -> np.ndarray:
    """The gain (band, y, x) that undoes the prior's shrinkage of one image.

    A prior pulls the shots m towards zero, by about 1 / SNR² of their size, until the data pull back as hard:
    Aᴴ(y − A m) is then the prior's gradient. Scaling m by g fits the data best at

        g = 1 + Re⟨m, Aᴴ(y − A m)⟩ / ‖A m‖²

    This is taken locally, as a smooth gain, which leaves the ratio of signal to noise as it was.

    `power` is Σ_shot |m|², and `shrinkage` and `explained` are the `Solution`'s, the last summed over the shots.
    """
    fitted = explained - 2 * shrinkage.sum(dtype=float)  # ‖A m‖²
    if fitted <= 0:
        return np.ones_like(power)
    local_fitted = reduced(power) * np.float32(fitted / power.sum(dtype=float))
    gain = 1 + reduced(shrinkage) / (local_fitted + 1e-6 * local_fitted.max())
    return enlarged(gain.clip(1, LARGEST_GAIN), power.shape)


@dataclass(frozen=True, eq=False)
class MirroredRows:
    """Weights the rows of k-space that conjugate symmetry fills in, by their local SNR.

    A row that partial Fourier left out is its partner's mirror image, noise and all. Leaving it empty halves the fine
    detail d along the phase-encode axis, and halves its noise too. Filling it restores both. Here d is kept whole
    where it stands above the noise, as at the edges of tissues, and falls to that half where it does not:

        image − d × min(½, (noise power of d / local power of d)²)

    The square spares more of the edges than Wiener's first power. `make benchmark PARTS=priors` measures the trade.
    """

    projection: np.ndarray  # (y, y): from one band's image to its detail d
    noise_power: float  # of d in a pixel, where one sample's is 1. The g-factor is left out, which errs towards detail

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
        return cls(projection, float(mirrored.mean() * acceleration))

    def gain(self, magnitude: np.ndarray) -> np.ndarray:
        """The factor (y, x) that weights the rows of a magnitude image (y, x), which is in units of the noise."""
        detail = self.projection @ magnitude
        height, nx = magnitude.shape
        power = reduced(detail**2, (max(height // CELL, 2), max(nx // CELL, 2)))
        noise_share = self.noise_power / np.maximum(power, 2**0.5 * self.noise_power)
        removed = detail * enlarged(noise_share**2, magnitude.shape)
        return np.asarray(np.maximum(magnitude - removed, 0) / np.maximum(magnitude, 1e-6))
