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


def voxel_offsets(nx: int) -> np.ndarray:
    """Each column's distance from the centre in voxels, in FFT order."""
    return (np.arange(nx) + nx // 2) % nx - nx // 2


def phasor(radians: np.ndarray) -> np.ndarray:
    """exp(i radians) in single precision."""
    radians = radians.astype(np.float32, copy=False)
    return np.cos(radians) + np.complex64(1j) * np.sin(radians)


def derivative(count: int) -> np.ndarray:
    """The matrix that differentiates a band-limited signal of `count` samples."""
    slopes = np.fft.irfft(2j * np.pi * np.fft.rfftfreq(count), count).astype(np.float32)
    return slopes[np.subtract.outer(np.arange(count), np.arange(count))]


def inverse_dft(positions: np.ndarray, frequencies: np.ndarray, size: int) -> np.ndarray:
    """Those rows and columns of the centred, orthonormal inverse DFT matrix. Indices may lie beyond 0 to `size`."""
    turns = np.multiply.outer(positions - size // 2, frequencies - size // 2) % size / size
    return (np.exp(2j * np.pi * turns) / np.sqrt(size)).astype(np.complex64)


def positions(count: int, field_of_view: int | None = None) -> np.ndarray:
    """Of `count` pixels about the centre, as shares of a field of view of that many pixels, by default their own."""
    return (np.arange(count) - count // 2) / (field_of_view or count)


def local_mean(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """The matrix (coarse, fine) of triangular weights that reach one coarse pixel to either side. Takes `positions`."""
    distance = abs(np.subtract.outer(coarse, fine)) / (coarse[1] - coarse[0])
    weights = np.clip(1 - distance, 0, None)
    return (weights / weights.sum(1, keepdims=True).clip(1e-6)).astype(np.float32)
