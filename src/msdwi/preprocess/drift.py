"""The slow change of a scanner's signal over a series (Vos et al., Magn Reson Med 2017;77:285)."""

from typing import NamedTuple

import numpy as np

from msdwi.data.shells import is_b0
from msdwi.io.series import Series
from msdwi.preprocess.motion.transforms import Grid
from msdwi.preprocess.spline import resample

MIN_SPAN = 0.5  # of the series, which its b=0 volumes must cover
CURVED_FROM = 5  # b=0 volumes, at times apart: with fewer the drift is a line
MAX_DEPARTURE = 0.25  # of a b=0 volume from the median one; more is a fault of its own
MIN_DRIFT = 0.01  # less biases a diffusivity by under 0.5%, and motion under the coils does as much
MIN_SCORE = 3.0  # times the scatter of the b=0 volumes about the curve
MAX_BY_TWO = 0.1  # a larger difference between just two volumes is as likely a fault of one
MIN_TREND_VOLUMES = 12


class Drift(NamedTuple):
    gains: np.ndarray  # (volume,): the signal, over that at the start
    certain: bool  # whether b=0 volumes show it well enough to be undone

    @property
    def change(self) -> float:
        """The largest, as a signed share."""
        return float(self.gains[abs(self.gains - 1).argmax()] - 1)


def drift_at_b0(series: Series, transforms: np.ndarray, mask: np.ndarray) -> Drift | None:
    """From the b=0 volumes of the uncorrected `series`, or None if they are not spread through it."""
    volumes = np.flatnonzero(is_b0(series.bvals))
    times = np.linspace(0, 1, len(series.bvals))
    if not mask.any() or not 1 < len(volumes) < len(times):
        return None
    grid = Grid.of(series.data.shape, series.affine)
    step = mask.sum() // 20_000 + 1
    signals = np.array([resample(series.data[..., v], grid, transforms[v])[mask][::step] for v in volumes])
    levels = np.median(signals / np.median(signals, axis=0).clip(1e-30), axis=1)  # blind to a few lost slices
    sound = abs(levels - 1) < MAX_DEPARTURE
    volumes = volumes[sound]
    if len(volumes) < 2 or np.ptp(times[volumes]) < MIN_SPAN:
        return None
    degree = 2 if 1 + np.count_nonzero(np.diff(volumes) > 1) >= CURVED_FROM else 1
    curve = np.polyval(np.polyfit(times[volumes], np.log(levels[sound]), degree), times)
    scatter = np.linalg.norm(np.log(levels[sound]) - curve[volumes]) / np.sqrt(max(len(volumes) - degree - 1, 1))
    certain = np.ptp(curve) > max(MIN_DRIFT, MIN_SCORE * scatter) and (len(volumes) > 2 or np.ptp(curve) < MAX_BY_TWO)
    return Drift(np.exp(curve - curve[0]), bool(certain))


def drift_in_shells(ratios: np.ndarray, groups: list[np.ndarray]) -> Drift | None:
    """From the trend of the slices' `ratios` (volume, slice) to their predictions within each of the `groups`.

    The order of the directions can imitate it, and the predictions share a part of it. So it is never undone, and is
    None unless it stands out of the scatter.
    """
    times = np.linspace(0, 1, len(ratios))
    levels = np.ma.median(np.ma.masked_invalid(ratios), axis=1).filled(0)
    groups = [members[abs(levels[members] - 1) < MAX_DEPARTURE] for members in groups]
    groups = [members for members in groups if len(members) >= MIN_TREND_VOLUMES]
    if not groups:
        return None
    time, level = (np.concatenate([values[own] - values[own].mean() for own in groups]) for values in (times, levels))
    slope = time @ level / (time @ time)
    error = np.std(level - slope * time) / np.linalg.norm(time)
    return Drift(np.exp(slope * times), False) if abs(slope) > MIN_SCORE * error else None
