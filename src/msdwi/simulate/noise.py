"""Thermal noise, drawn quickly: a 7 T slice needs 200 million numbers."""

import numpy as np
from scipy import special

_QUANTILES = special.ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)


def complex_noise(shape: tuple[int, ...], std: float, rng: np.random.Generator) -> np.ndarray:
    """complex64 white noise whose mean squared magnitude is `std`². Each part is one of 65536 Gaussian quantiles."""
    count = int(np.prod(shape))
    draws = rng.bit_generator.random_raw((count + 1) // 2).view(np.uint16)[: 2 * count]
    return (_QUANTILES * np.float32(std / np.sqrt(2))).take(draws, mode="wrap").view(np.complex64).reshape(shape)
