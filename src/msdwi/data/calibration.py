"""What calibration hands to the reconstruction."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """How one slice appears to each coil and readout polarity.

    Where the head folds over, the arrays are taller than the field of view, by as many rows at each end.
    """

    maps: np.ndarray  # complex64 (coil, y, x), with unit root sum of squares or zero
    polarity_rad: np.ndarray | None = None  # (y, x): the phase of odd echoes over even ones, of which each has half


def normalised(maps: np.ndarray) -> np.ndarray:
    """Unit root sum of squares over the first axis, or zero."""
    norm = np.sqrt((maps.real**2 + maps.imag**2).sum(0))
    return maps * (1 / np.where(norm > 0, norm, np.inf))


def with_height(array: np.ndarray, height: int, mode: str = "constant") -> np.ndarray:
    """(..., y, x), padded at both ends of y to that height."""
    rows = (height - array.shape[-2]) // 2
    return np.pad(array, [(0, 0)] * (array.ndim - 2) + [(rows, rows), (0, 0)], mode)  # type: ignore[call-overload]
