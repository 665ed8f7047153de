"""The numbers behind the claims, and the jackknife that gives each its confidence interval.

Images are (read, phase, ...), and a mask covers their leading axes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import stats

from msdwi.data.frames import unit

CONFIDENCE = 0.95
BLOCK_MM = 25.0  # far longer than the reach of the noise's correlations, so that blocks are nearly independent


def rms(values: np.ndarray) -> float:
    """NaN if there are no values."""
    return float(np.sqrt(np.mean(np.square(abs(values), dtype=float)))) if values.size else np.nan


def median(values: np.ndarray) -> float:
    """NaN if there are no values."""
    return float(np.median(values)) if values.size else np.nan


def image_error(images: np.ndarray, truth: np.ndarray, mask: np.ndarray) -> float:
    """The root-mean-square error in the mask, over the truth's root mean square."""
    return rms((images - truth)[mask]) / rms(truth[mask])


def unacquired_rows(sampling: np.ndarray, rows: int) -> np.ndarray:
    """Which phase-encode frequencies of an image with `rows` lie beyond the first or last line, in the FFT's order."""
    encoded = sampling.shape[1]
    first, last = np.flatnonzero(sampling.any(0))[[0, -1]] - encoded // 2
    frequency = np.fft.fftfreq(rows) * encoded
    missing = (frequency < first - 0.5) | (frequency > last + 0.5)
    return missing & (missing.sum() > len(sampling))  # a line or so is lost to interleaving, not to partial Fourier


def unacquired_power(images: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each voxel's power on `rows` that the means of the even and of the odd volumes share; noise averages to zero."""
    halves = np.stack([images[..., start::2].mean(-1) for start in (0, 1)], -1)
    detail = np.fft.ifft(np.fft.fft(halves, axis=1) * rows[:, None, *[None] * (halves.ndim - 3)], axis=1)
    return np.asarray((detail[..., 0] * detail[..., 1].conj()).real)


def scatter(images: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Each voxel's departure from a quadratic in the gradient: noise, where there is no truth to show it."""
    design = (gradients[:, :, None] * gradients[:, None])[:, *np.triu_indices(3)]
    if len(design) <= design.shape[1]:
        return np.full(images.shape[:-1], np.nan)
    residual = images - images @ design @ np.linalg.pinv(design)
    return np.asarray(np.linalg.norm(residual, axis=-1) / np.sqrt(len(design) - design.shape[1]))


def angle_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between axes (..., 3), whatever their signs and lengths; 90 where either is zero."""
    return np.degrees(np.arccos(abs((unit(first) * unit(second)).sum(-1)).clip(max=1)))


def peak_angle_deg(peaks: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From the strongest of `peaks` (..., 9) to the nearest of `others`."""
    return angle_deg(peaks[..., None, :3], others.reshape(*others.shape[:-1], -1, 3)).min(-1)


@dataclass(frozen=True, eq=False)
class Jackknife:
    """A statistic, and its values with each unit of the data left out in turn."""

    value: float = np.nan
    without: np.ndarray = field(default_factory=lambda: np.full(1, np.nan))

    @classmethod
    def of(cls, statistic: Callable[[np.ndarray], float], values: np.ndarray, units: np.ndarray | None = None) -> Self:
        """`units` labels the rows of `values`. By default each row is a unit."""
        units = np.arange(len(values)) if units is None else units
        labels = np.unique(units)
        if len(labels) < 2:
            return cls(statistic(values))
        return cls(statistic(values), np.array([statistic(values[units != label]) for label in labels]))

    def __truediv__(self, other: "Jackknife") -> "Jackknife":
        """Paired: both must have the same units, so that what they share cancels."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return Jackknife(float(np.divide(self.value, other.value)), self.without / other.without)

    @property
    def interval(self) -> tuple[float, float]:
        """Student's, from the jackknife's standard error. NaN if the statistic rests on one unit."""
        count = len(self.without)
        if count < 2 or not np.isfinite(self.without).all():
            return np.nan, np.nan
        reach = stats.t.ppf((1 + CONFIDENCE) / 2, count - 1) * np.sqrt(count - 1) * self.without.std()
        return self.value - reach, self.value + reach


def blocks(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """Labels (i, j, slice) that cut each slice into squares of about `BLOCK_MM`."""
    sides = np.rint(BLOCK_MM / np.linalg.norm(affine[:3, :2], axis=0)).clip(1).astype(int)
    i, j, k = np.indices(shape)
    return np.asarray(np.ravel_multi_index((i // sides[0], j // sides[1], k), shape))
