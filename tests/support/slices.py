"""Small one-slice problems, with a forward model written out as matrices."""

from dataclasses import dataclass

import numpy as np


def dft(size):
    index = np.arange(size) - size // 2
    return np.exp(-2j * np.pi * np.outer(index, index) / size) / np.sqrt(size)


def spectrum(images):
    return dft(images.shape[-2]) @ images @ dft(images.shape[-1])


def random_complex(rng, *shape):
    return ((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)).astype(np.complex64)


def error(image, truth, where=...):
    return np.linalg.norm((image - truth)[where]) / np.linalg.norm(truth[where])


def interleaved(rows, shots, fraction=1.0, step=1):
    ky = np.arange(rows) - round(rows * (1 - fraction))
    return (ky >= 0) & (ky % (shots * step) == step * np.arange(shots)[:, None])


@dataclass
class Slice:
    image: np.ndarray
    maps: np.ndarray
    sampling: np.ndarray
    phases: np.ndarray
    kspace: np.ndarray
    noise: float

    @property
    def arguments(self):
        return self.kspace, self.sampling, self.maps

    @property
    def inside(self):
        return self.image > 0


def make_slice(shape=(48, 48), shots=3, coils=8, volumes=1, snr=40, fraction=0.7, sampling=None, swing=1.0, seed=0):
    """An ellipse with an off-centre spot and thin stripes across the phase axis, inside a ring of coils."""
    rng = np.random.default_rng(seed)
    y, x = np.meshgrid(*[(np.arange(n) - n // 2) / n for n in shape], indexing="ij")
    radius = np.hypot(y / 0.4, x / 0.36)
    stripes = (np.arange(shape[0])[:, None] % 3 == 0) & (abs(x + 0.1) < 0.12) & (abs(y) < 0.25)
    image = (radius < 1) * (1 - 0.6 * stripes + 0.8 * (np.hypot(y - 0.15, x - 0.15) < 0.08))
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    offsets = x + 1j * y - 0.65 * np.exp(1j * angles)
    maps = 1 / (offsets * abs(offsets))
    maps = maps / np.linalg.norm(maps, axis=0) * (radius < 1.2)
    sampling = interleaved(shape[0], shots, fraction) if sampling is None else sampling
    terms = np.array([x * 0 + 1, 3 * x, 3 * y, np.sin(2 * np.pi * (x + y)) / 2, 4 * x * y])
    phases = np.exp(1j * swing * np.tensordot(rng.normal(size=(volumes, len(sampling), 5)) * 1.5, terms, 1))
    kspace = (spectrum(phases[:, :, None] * maps * image) * sampling[:, None, :, None]).sum(1)
    kspace += random_complex(rng, *kspace.shape) / snr * sampling.any(0)[:, None]
    return Slice(image, maps.astype(np.complex64), sampling, phases, kspace.astype(np.complex64), 1 / snr)
