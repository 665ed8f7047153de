"""Gibbs ringing removed by local subvoxel shifts (Kellner et al., Magn Reson Med 2016;76:1574).

Beside an edge, ringing vanishes if the image is sampled at the zero crossings of the sinc. Each pixel takes the shift
that leaves the least total variation on one of its sides, and is interpolated linearly from the line so shifted.

Within half a pixel, a band-limited line is a low polynomial in the shift. So 7 Fourier transforms serve 41 shifts.
"""

from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft

from msdwi.data.notes import track
from msdwi.numerics.jit import inline, kernel
from msdwi.numerics.lanes import LANES, Lanes, empty, load, local, splat, store, where_above
from msdwi.numerics.parallel import in_order

SHIFTS = np.array(sorted(np.arange(-20, 21) / 40, key=abs), np.float32)  # in pixels; of equals, the first is taken
TERMS = 7  # of the polynomial: it shifts the highest frequency to within 1e-4 of its amplitude
REACH = 4  # three steps from a pixel's first neighbour end at this one: the paper's window of [1, 3]


@cache
def _shift_polynomial(length: int) -> np.ndarray:
    """(frequency, term, 1): the coefficients of exp(2πi f s) in the shift s."""
    ramps = np.exp(2j * np.pi * np.outer(SHIFTS, fft.rfftfreq(length)))
    return polynomial.polyfit(SHIFTS.astype(float), ramps, TERMS - 1).T[..., None].astype(np.complex64)


@cache
def _share_along_first(shape: tuple[int, int]) -> np.ndarray:
    """The part of each frequency of `rfft2` that is taken to ring along the first axis."""
    first = 1 + np.cos(2 * np.pi * fft.fftfreq(shape[0]))[:, None]
    second = 1 + np.cos(2 * np.pi * fft.rfftfreq(shape[1]))
    total = first + second
    return np.divide(second, total, out=np.full(total.shape, 0.5), where=total > 0).astype(np.float32)


@inline
def _shifted(terms: np.ndarray, pixel: int, shift: Lanes) -> Lanes:
    value = load(terms, (pixel, TERMS - 1))
    for term in range(TERMS - 2, -1, -1):
        value = value * shift + load(terms, (pixel, term))
    return value


@inline
def _absolute(value: Lanes) -> Lanes:
    return where_above(value, 0 - value, value, 0 - value)


@kernel
def _resample(terms: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    """OUT (pixel) from the polynomials TERMS (pixel, term), which go on for REACH pixels beyond each end."""
    length = len(out)
    windows = local((len(terms),))  # the variation over the three steps that end here
    least = local((length,))
    best = local((length,))
    least[:] = np.finfo(np.float32).max
    best[:] = 0
    for shift in shifts:
        previous = last_step = step_before = splat(0)
        for pixel in range(len(terms)):
            value = _shifted(terms, pixel, splat(shift))
            step = _absolute(value - previous)
            store(windows, (pixel,), step + last_step + step_before)
            previous = value
            step_before = last_step
            last_step = step
        for pixel in range(length):
            left = load(windows, (pixel + REACH - 1,))
            right = load(windows, (pixel + 2 * REACH,))
            variation = where_above(left, right, right, left)
            so_far = load(least, (pixel,))
            store(best, (pixel,), where_above(so_far, variation, shift, load(best, (pixel,))))
            store(least, (pixel,), where_above(so_far, variation, variation, so_far))
    for pixel in range(length):
        chosen = load(best, (pixel,))
        here = _shifted(terms, pixel + REACH, chosen)
        before = _shifted(terms, pixel + REACH - 1, chosen)
        after = _shifted(terms, pixel + REACH + 1, chosen)
        store(out, (pixel,), here + _absolute(chosen) * (where_above(chosen, 0, before, after) - here))


def _unring_columns(image: np.ndarray) -> np.ndarray:
    """Remove the ringing along the first axis, with a column in each SIMD lane."""
    length, columns = image.shape
    groups = np.pad(image, ((0, 0), (0, -columns % LANES))).reshape(length, -1, LANES).swapaxes(0, 1)
    spectra = fft.rfft(groups, axis=1)
    terms = fft.irfft(spectra[:, :, None] * _shift_polynomial(length), length, axis=1)
    terms = terms.take(np.arange(-REACH, length + REACH), axis=1, mode="wrap")
    out = empty(len(groups), length)
    for group in range(len(groups)):
        _resample(terms[group], SHIFTS, out[group])
    return out.swapaxes(0, 1).reshape(length, -1)[:, :columns]


def unring_slice(image: np.ndarray) -> np.ndarray:
    """A float32 image without its ringing. It is split in two parts, which each ring along one axis."""
    along_first = fft.irfft2(fft.rfft2(image) * _share_along_first(image.shape), image.shape)
    return _unring_columns(along_first) + _unring_columns((image - along_first).T).T


def unring(data: np.ndarray, slice_axis: int = 2, threads: int = 1) -> None:
    """Remove the ringing within each slice of a finite float32 series (i, j, k, volume), in place. Zeros stay."""

    def unring_volume(volume: np.ndarray) -> None:
        for image in np.moveaxis(volume, 2 - slice_axis, 0):
            if image.any():
                np.copyto(image, unring_slice(image), where=image != 0)

    list(track(in_order(unring_volume, data.T, threads), "Removing ringing", data.shape[3]))
