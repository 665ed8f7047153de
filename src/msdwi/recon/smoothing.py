"""Smooth versions of an image, held on a small grid."""

from functools import cache

import numpy as np

from msdwi.numerics.fourier import local_mean, positions

GRID = 28  # pixels a side, or 7.5 mm over a head: as fine as the signal loss of a pulsating brain stem


@cache
def _matrices(size: int) -> tuple[np.ndarray, np.ndarray]:
    down = local_mean(positions(min(GRID, size)), positions(size))
    return down, down.T / down.sum(0).clip(1e-6)[:, None]


def reduced(images: np.ndarray) -> np.ndarray:
    """Local means of real images (..., y, x)."""
    return np.asarray(_matrices(images.shape[-2])[0] @ images @ _matrices(images.shape[-1])[0].T)


def enlarged(small: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate `reduced` images linearly, to images of that shape."""
    return np.asarray(_matrices(shape[-2])[1] @ small @ _matrices(shape[-1])[1].T)
