"""Comparing one image's shots, and combining their magnitudes.

Right shots differ only in phase. One that is darker than the rest lost signal to motion during the diffusion
gradients, and one that has signal where the rest have none saw the head in another place. If most of them differ,
the unfolding is wrong. The limits are shares of the image's norm, and rise with 1 / SNR; they lie above what clean
images reach in `make benchmark PARTS=health`.
"""

from dataclasses import dataclass

import numpy as np

from msdwi.recon.gains import enlarged, reduced

FULL_SIGNAL = 0.8  # of the brightest shot's: shots with this much are the standard for the others
LOSS_LIMIT = 0.06
LOSS_NOISE = 0.35
AGREEMENT = 0.3
BACKGROUND = 0.1  # of the typical signal; where there is less, gains tend to 1
BRIGHT_SPOT = 1.2  # a shot is tested for motion only if its smooth gain reaches this somewhere
MOVED_LIMIT = 0.05
MOVED_NOISE = 1.3  # below this over the SNR, leaving a shot out adds more noise than it removes error


@dataclass(frozen=True, eq=False)
class ShotComparison:
    """What the magnitudes of one slice's shots agree on, and where they differ."""

    magnitude: np.ndarray  # (y, x)
    snr: float  # the typical signal over the noise of one k-space sample
    mismatch: float  # how far the shots that kept their signal differ in magnitude, as a share of the image
    lost: np.ndarray  # (shot,): the share of the image that a shot lost, or zero if it counts in full
    displaced: np.ndarray  # (shot,): how much of a shot lies where the others have no signal, or zero if it stood still


def _upper_median(images: np.ndarray) -> np.ndarray:
    return np.asarray(np.sort(images, axis=0)[len(images) // 2])


def _norms(images: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("...yx,...yx->...", images, images)))


def _mean_and_mismatch(shots: np.ndarray) -> tuple[np.ndarray, float]:
    """The shots' root mean square, and their standard deviation as a share of it."""
    magnitude = np.sqrt(np.einsum("syx,syx->yx", shots, shots) / len(shots))
    return magnitude, float(np.sqrt(max(1 - (_norms(shots.mean(0)) / _norms(magnitude)) ** 2, 0)))


def _displaced(shots: np.ndarray, full: np.ndarray, snr: float) -> np.ndarray:
    """At most one shot is found, and only if it stands out from the others."""
    standard = _upper_median(shots[full])
    surplus = np.sqrt(2) * _norms((shots - standard).clip(0)) / _norms(standard)
    *_, second, first = np.sort(surplus)
    moved = first > 2 * second and np.sqrt(first**2 - second**2) > max(MOVED_LIMIT, MOVED_NOISE / snr)
    return np.where(moved & (surplus == first), surplus, 0)


def combine(shots: np.ndarray) -> ShotComparison:
    """From the magnitudes (shot, y, x) of one slice, in units of the noise.

    The image is their root mean square. If some lost signal, each is weighted by its smooth gain g against the
    others, which is the least-squares image Σ g |m| / Σ g².
    """
    count = len(shots)
    none = np.zeros(count)
    smooth = reduced(shots)
    totals = smooth.sum((1, 2))
    if not totals.any():
        return ShotComparison(shots[0], 0.0, 0.0, none, none)
    full = totals >= FULL_SIGNAL * totals.max()
    standard = _upper_median(smooth[full])
    snr = float((standard**2).sum() / standard.sum())
    gains = (smooth + BACKGROUND * snr) / (standard + BACKGROUND * snr)

    loss = _norms((standard - smooth).clip(0)) / _norms(standard)
    dark = loss > LOSS_LIMIT + LOSS_NOISE / snr
    if (dark & full).sum() > count / 2:  # each is dark in a place of its own, as under wrong coil maps
        dark &= ~full
    displaced = _displaced(shots, full, snr) if full.sum() > 2 and gains.max() > BRIGHT_SPOT else none

    kept = shots[~dark] if 0 < dark.sum() < count else shots
    magnitude, mismatch = _mean_and_mismatch(kept)
    if dark.sum() > 1:  # so many are believed only if the rest agree far better without them
        _, of_all = _mean_and_mismatch(shots)
        mismatch = mismatch if dark.sum() <= count / 2 and mismatch < AGREEMENT * of_all else of_all
    if len(kept) < count:
        weights = enlarged(gains[dark].clip(max=1), shots.shape)
        magnitude = (kept.sum(0) + (weights * shots[dark]).sum(0)) / (len(kept) + (weights**2).sum(0))
    return ShotComparison(magnitude, snr, mismatch, loss * dark, displaced)
