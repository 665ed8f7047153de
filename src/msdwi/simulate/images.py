"""Simulation at the level of images, with no k-space."""

import numpy as np

from msdwi.series import Series
from msdwi.simulate.protocol import Protocol
from msdwi.simulate.subject import Subject
from msdwi.simulate.truth import Truth


def complex_noise(shape: tuple[int, ...], std: float, rng: np.random.Generator) -> np.ndarray:
    """complex64 white noise whose mean squared magnitude is `std`²."""
    parts = rng.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32)
    parts *= np.float32(std / np.sqrt(2))
    return parts.view(np.complex64)


def simulate_series(protocol: Protocol, seed: int = 0) -> tuple[Series, Truth]:
    """Magnitudes with Rician noise, coil shading, motion and eddy currents, under the nominal gradient table."""
    subject, rng = Subject(protocol, seed), np.random.default_rng([seed, 1])
    truth = subject.truth
    data = np.zeros_like(truth.acquired)
    for volume, _ in enumerate(subject.volumes()):
        clean = truth.acquired[..., volume].T
        for _average in range(protocol.averages):
            data[..., volume] += abs(clean + complex_noise(clean.shape, truth.noise_std, rng)).T / protocol.averages
    return Series(data, protocol.affine, protocol.bvals, protocol.gradients), truth
