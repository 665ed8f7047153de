"""Thermal noise, drawn quickly, and simulation at the level of images, with no k-space."""

import numpy as np
from scipy import special

from msdwi.io.series import Series
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.subject import Subject
from msdwi.simulate.truth import Truth

_QUANTILES = special.ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)


def complex_noise(shape: tuple[int, ...], std: float, rng: np.random.Generator) -> np.ndarray:
    """complex64 white noise whose mean squared magnitude is `std`². Each part is one of 65536 Gaussian quantiles."""
    count = int(np.prod(shape))
    draws = rng.bit_generator.random_raw((count + 1) // 2).view(np.uint16)[: 2 * count]
    return (_QUANTILES * np.float32(std / np.sqrt(2))).take(draws, mode="wrap").view(np.complex64).reshape(shape)


def simulate_series(protocol: SimulatedProtocol, seed: int = 0, *, still: bool = True) -> tuple[Series, Truth]:
    """Magnitudes with Rician noise, coil shading, motion and distortion, under the nominal gradient table.

    What happens only in k-space is left out: the shots' phases, ghosts, decay, fold-over and corrupted shots.
    Without `still`, which takes half of the time, that part of the truth is zero.
    """
    subject = Subject(protocol.without_corrupted_shots(), seed)
    rng = np.random.default_rng([seed, 1])
    truth = subject.truth
    data = np.zeros_like(truth.acquired)
    for volume, _ in enumerate(subject.volumes(still=still)):
        clean = truth.acquired[..., volume].T
        for _average in range(protocol.averages):
            data[..., volume] += abs(clean + complex_noise(clean.shape, truth.noise_std, rng)).T / protocol.averages
    return Series(data, protocol.affine, protocol.bvals, protocol.gradients), truth
