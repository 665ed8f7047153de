"""Off-resonance: the field in the head, and the phase that it adds from echo to echo."""

from collections.abc import Iterator

import numpy as np

from msdwi.numerics.fourier import phasor
from msdwi.simulate.coils import positions

# Gaussian lobes in template coordinates: centre (mm), widths (mm) and height. They sketch a shimmed head.
FIELD_LOBES = [
    ((2, 52, -8), (30, 26, 30), 1.0),  # above the frontal sinuses
    ((-52, -18, -22), (22, 26, 28), -0.6),  # above the ear canals
    ((54, -14, -24), (22, 26, 28), -0.5),
    ((-10, -85, 20), (55, 40, 50), -0.25),  # what the shim leaves at the back
]


def field_shape(points_mm: np.ndarray) -> np.ndarray:
    """float32 (...): the off-resonance at template coordinates (3, ...), for a frontal lobe of height 1."""
    field = np.zeros(points_mm.shape[1:], np.float32)
    for centre_mm, widths_mm, height in FIELD_LOBES:
        distance2 = sum(((points_mm[axis] - centre_mm[axis]) / widths_mm[axis]) ** 2 for axis in range(3))
        field += height * np.exp(-0.5 * distance2)
    return field


def dephased(image: np.ndarray, first_cycles: np.ndarray, step_cycles: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The magnetisation (y, x) at each of `count` echoes: image × exp(-2πi (first_cycles + echo × step_cycles))."""
    state = image * phasor(-2 * np.pi * first_cycles)
    step = phasor(-2 * np.pi * step_cycles)
    for _ in range(count):
        yield state
        state = state * step


def distorted(image: np.ndarray, shift_rows: np.ndarray, rows: int) -> np.ndarray:
    """The complex image (rows, x) that EPI gives of a finer one (y, x), whose signal appears `shift_rows` further on.

    Signal is conserved, so it piles up where the shift falls along y (Jezzard and Balaban, Magn Reson Med 1995;34:65).
    """
    apparent_y = positions(len(image))[:, None] + shift_rows / rows
    spectrum = [state.mean(0) for state in dephased(image, -(rows // 2) * apparent_y, apparent_y, rows)]
    return np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(spectrum, 0), axis=0, norm="forward"), 0)
