"""Noise whitening and coil compression, as one matrix for each slice."""

from dataclasses import dataclass

import numpy as np

from msdwi.numerics.fourier import voxel_offsets

SAMPLES_PER_COIL = 8  # with fewer noise samples than this, whitening would add more error than it removes


def covariance(lines: np.ndarray) -> np.ndarray:
    """The mean outer product over coils of (line, coil, sample)."""
    scale = float(abs(lines.view(np.float32)).max()) or 1.0  # keeps squares within single precision
    flat = np.multiply(lines.transpose(1, 0, 2), np.float32(1 / scale), order="C").reshape(lines.shape[1], -1)
    return (flat @ flat.conj().T).astype(np.complex128) * scale**2 / flat.shape[1]


@dataclass(frozen=True, eq=False)
class Whitening:
    matrix: np.ndarray  # (live coil, coil): leaves uncorrelated noise of `std` in every channel
    std: float  # the root mean square of the coils' own noise, so that the data keep their rough units


def whitening(noise: np.ndarray, band: float) -> Whitening | None:
    """Whitening from noise readouts (line, coil, sample); None if they are too few or all zero.

    Only the central `band` of their spectrum counts: receivers roll off in the oversampled part, which is dropped.
    """
    lines, coils, samples = noise.shape
    needed = SAMPLES_PER_COIL * coils
    if lines * samples < needed or not noise.any():
        return None
    width = min(max(round(band * samples), -(-4 * needed // lines)), samples)
    variances, vectors = np.linalg.eigh(covariance(np.take(np.fft.fft(noise, norm="ortho"), voxel_offsets(width), -1)))
    live = variances > 1e-6 * variances[-1]  # a dead or duplicated channel has no noise of its own
    if not live.any():
        return None
    std = float(np.sqrt(variances[live].mean()))
    matrix = (vectors[:, live] * std / np.sqrt(variances[live])).conj().T
    return Whitening(vectors @ matrix if live.all() else matrix, std)


def compression(signal: np.ndarray, white: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The (virtual coil, coil) matrix that whitens and keeps the `count` strongest combinations of the coils.

    `signal` is the data's covariance. Also returns each combination's signal energy, strongest first, with the
    weakest one's taken as the noise floor.
    """
    energies, vectors = np.linalg.eigh(white @ signal @ white.conj().T)
    vectors = vectors[:, ::-1][:, :count]
    largest = vectors[abs(vectors).argmax(0), np.arange(count)]
    vectors = vectors * abs(largest) / largest  # an eigenvector's phase is arbitrary: fix it
    return vectors.conj().T @ white, energies[::-1] - energies[0]
