"""Gibbs removal, on discs whose spectrum is known, and against DIPY's."""

import numpy as np
import pytest
from dipy.denoise.gibbs import gibbs_removal
from scipy import fft, ndimage, special

from msdwi.preprocess.filters.gibbs import _unring_columns, unring, unring_slice

DISCS = ((0.5, 0.5, 0.42, 1), (0.4, 0.4, 0.13, 2), (0.65, 0.6, 0.1, -0.6))  # centre, radius and height


def discs(shape, partial_fourier=1.0):
    """The magnitude from truncated k-space, each pixel's true mean, and the pixels that no edge comes near."""
    fy, fx = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij")
    frequency = np.hypot(fy, fx).clip(1e-9)
    y, x = (np.indices(np.multiply(shape, 5)) - 2) / 5
    spectrum = fine = 0
    for row, column, size, height in DISCS:
        radius = size * min(shape)
        ramp = np.exp(-2j * np.pi * (fy * row * shape[0] + fx * column * shape[1]))
        spectrum = spectrum + height * radius * special.j1(2 * np.pi * radius * frequency) / frequency * ramp
        fine = fine + height * (np.hypot(y - row * shape[0], x - column * shape[1]) < radius)
    truth = 1 + fine.reshape(shape[0], 5, shape[1], 5).mean(axis=(1, 3))
    image = abs(1 + fft.ifft2(spectrum * (fx >= 0.5 - partial_fourier)))
    return image.astype(np.float32), truth, ndimage.morphological_gradient(truth, 3) < 1e-6


@pytest.mark.parametrize(
    ("shape", "partial_fourier", "left"), [((96, 96), 1, 0.2), ((75, 82), 1, 0.2), ((96, 96), 0.625, 1)]
)
def test_ringing_goes_and_edges_stay_as_with_dipy(shape, partial_fourier, left):
    image, truth, flat = discs(shape, partial_fourier)
    errors = [result - truth for result in (image, unring_slice(image), gibbs_removal(image.astype(float)))]
    before, ours, theirs = (error[flat].std() for error in errors)
    print(f"\n{shape}, partial Fourier {partial_fourier}: ripple {before:.4f}, then {ours:.4f}; DIPY's {theirs:.4f}")
    assert ours < left * before
    assert abs(ours - theirs) < 0.05 * before
    assert errors[1].std() < 1.05 * errors[2].std()


def test_it_equals_a_search_with_exact_shifts():
    line = np.random.default_rng(0).random(37).astype(np.float32)
    shifts = np.arange(-20, 21) / 40
    shifted = fft.ifft(fft.fft(line) * np.exp(2j * np.pi * np.outer(shifts, fft.fftfreq(37)))).real
    expected = []
    for pixel in range(37):
        sides = shifted[:, (pixel + np.outer([-1, 1], [1, 2, 3, 4])) % 37]
        best = abs(np.diff(sides)).sum(axis=2).min(axis=1).argmin()
        expected.append(np.interp(pixel, np.arange(37) + shifts[best], shifted[best], period=37))
    error = _unring_columns(line[:, None])[:, 0] - expected
    assert np.median(abs(error)) < 1e-4
    assert (abs(error) > 1e-3).mean() < 0.06  # a near tie may go the other way


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_each_slice_is_filtered_alone_and_zeros_stay(axis):
    image = discs((30, 33))[0]
    image[:4] = 0
    slices = np.stack([image, 0 * image, 2 * image], axis)
    data = np.stack([slices] * 5, -1)
    threaded = data.copy()
    unring(data, axis)
    unring(threaded, axis, threads=3)
    np.testing.assert_array_equal(data, threaded)
    first, empty, last = np.moveaxis(data[..., 4], axis, 0)
    np.testing.assert_array_equal(first, unring_slice(image.T).T * (image != 0))
    np.testing.assert_array_equal(last, 2 * first)
    assert not empty.any()


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 20)])
def test_a_tiny_even_image_is_kept(shape):
    np.testing.assert_allclose(unring_slice(np.ones(shape, np.float32)), 1, atol=1e-5)
