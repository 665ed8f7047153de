"""Orthonormal Fourier transforms with the centre of both domains at index n // 2."""

import numpy as np


def to_kspace(image: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    from scipy import fft  # not at the top: a reconstruction job needs only `centre`

    return fft.fftshift(fft.fftn(fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def to_image(kspace: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    from scipy import fft

    return fft.fftshift(fft.ifftn(fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def centre(length: int, width: int) -> slice:
    """The `width` indices of an axis of `length` that keep its centre at the centre."""
    start = length // 2 - width // 2
    return slice(start, start + width)
