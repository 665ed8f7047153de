from types import SimpleNamespace

import numpy as np
import pytest

from msdwi.convert.clipping import review_clipping


def warnings(samples):
    """`samples` are (slice, line, coil, kx)."""
    source = SimpleNamespace(checked_samples=lambda _, number: samples[number])
    return review_clipping(source, None, range(len(samples))).warnings


def kspace(rng, noise):
    """Of a disc, in two slices and four coils."""
    disc = np.hypot(*np.ogrid[-16:16, -16:16]) < 9
    samples = 30 * np.fft.fft2(disc)[None, :, None] * np.exp(1j * np.arange(4))[:, None] * np.ones((2, 1, 1, 1))
    return (samples + noise * (rng.normal(size=(*samples.shape, 2)) @ [1, 1j])).astype(np.complex64, order="C")


def test_a_clipped_centre_is_named():
    samples = kspace(np.random.default_rng(0), 5)
    parts = samples.view(np.float32)
    parts.clip(-0.5 * parts.max(), 0.5 * parts.max(), out=parts)
    assert "The receiver clipped" in warnings(samples)[0]


@pytest.mark.parametrize("kind", ["no noise", "whole numbers", "coarse noise", "zeros"])
def test_other_ties_are_not(kind):
    for rng in map(np.random.default_rng, range(50)):
        samples = kspace(rng, 5 * (kind != "no noise"))
        samples = {"whole numbers": samples.round(), "zeros": 0 * samples}.get(kind, samples)
        if kind == "coarse noise":
            samples = ((samples - kspace(rng, 0)) / 5).round()
        assert warnings(samples) == []
