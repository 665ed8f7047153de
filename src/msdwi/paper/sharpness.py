"""Resolution along the phase-encode axis and noise, measured apart. An error alone rewards blur.

An image is regressed, within a mask, on its truth's bands of phase-encode frequency. The coefficients are the
method's modulation transfer function. What they leave unexplained is noise, with any artefact that is not a blur.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

MOST_BANDS = 16  # of equal width, from zero to the Nyquist frequency
LEAST_GAIN = 0.05  # a band that is weaker still is taken to be lost, and is not amplified further


def _band_passed(images: np.ndarray, where: np.ndarray) -> np.ndarray:
    """(voxel of `where`, band), from images (read, phase, slice). The bands sum to the images."""
    rows = images.shape[1]
    most = min(MOST_BANDS, rows // 4)
    count = min(range(most, most // 2, -1), key=lambda bands: rows // 2 % bands)  # as even as the rows allow
    band_of = np.minimum(2 * count * np.arange(rows // 2 + 1) // rows, count - 1)
    spectrum = fft.rfft(images, axis=1)
    bands = [fft.irfft(spectrum * (band_of == band)[:, None], rows, axis=1)[where] for band in range(count)]
    return np.stack(bands, -1, dtype=float)


def band_moments(images: np.ndarray, truth: np.ndarray, where: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The inner products of the truth's bands and the image's, in each unit: (volume, unit, 2 × band, 2 × band).

    Images are (read, phase, slice, volume). `where` and the labels `units` are (read, phase, slice).
    """
    members = [units[where] == label for label in np.unique(units[where])]
    moments = []
    for volume in range(images.shape[-1]):
        bands = np.hstack([_band_passed(each[..., volume], where) for each in (truth, images)])
        moments.append([bands[member].T @ bands[member] for member in members])
    return np.array(moments)


@dataclass(frozen=True, eq=False)
class Transfer:
    """The regression, from `band_moments` as (unit, 2 × band, 2 × band). Noise is a share of the truth's RMS."""

    moments: np.ndarray

    @cached_property
    def _total(self) -> np.ndarray:
        return np.asarray(self.moments.sum(0))

    @cached_property
    def _coefficients(self) -> np.ndarray:
        count = len(self._total) // 2
        return np.linalg.lstsq(self._total[:count, :count], self._total[:count, count:].sum(1))[0]

    @property
    def gains(self) -> np.ndarray:
        """Of each band, over that of the lowest."""
        return np.asarray(self._coefficients / self._coefficients[0])

    @property
    def width(self) -> float:
        """The point-spread function's area over its peak, in voxels: 1 at full resolution."""
        return float(1 / self.gains.mean())

    def _residual(self, weights: np.ndarray) -> float:
        """With each of its bands multiplied by its weight."""
        count = len(weights)
        combination = np.r_[-weights * self._coefficients, weights] / self._coefficients[0]
        return float(np.sqrt(max(combination @ self._total @ combination, 0) / self._total[:count, :count].sum()))

    @property
    def noise(self) -> float:
        return self._residual(np.ones_like(self.gains))

    @property
    def noise_by_band(self) -> np.ndarray:
        return np.array([self._residual(only) for only in np.eye(len(self.gains))])

    @property
    def noise_at_full_resolution(self) -> float:
        """After the filter that undoes the blur. No linear filter changes it, so it compares sharp with blurred."""
        return self._residual(1 / self.gains.clip(LEAST_GAIN))
