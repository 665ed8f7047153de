"""Denoising, against known signal and noise and against DIPY's."""

import numpy as np
import pytest
from dipy.denoise.localpca import mppca
from scipy import fft
from support.heads import STILL, simulated

from msdwi.preprocess.filters.mppca import denoise, patch_shape


def low_rank(shape, volumes=30):
    """Three components above a constant, and unit noise."""
    rng = np.random.default_rng(0)
    signal = 50 + 3 * rng.normal(size=(*shape, 3)) @ rng.normal(size=(3, volumes))
    return signal, rng.normal(size=signal.shape)


def denoised(data, threads=1):
    copy = np.array(data, np.float32, order="F")
    return copy, denoise(copy, threads)


def test_it_is_as_good_as_dipys_on_a_brain():
    series, truth = simulated(bvalue=1000.0, **STILL)
    part = np.s_[20:44, 20:44, 2:12]
    ours, noise = denoised(series.data[part])
    theirs, their_noise = mppca(series.data[part], return_sigma=True)
    before, our_error, their_error = (np.std(data - truth.still[part]) for data in (series.data[part], ours, theirs))
    assert our_error < min(1.05 * their_error, 0.8 * before)
    assert np.median(noise) == pytest.approx(truth.noise_std / np.sqrt(2), rel=0.05)
    assert np.median(noise) == pytest.approx(np.median(their_noise), rel=0.1)


@pytest.mark.parametrize(
    ("shape", "volumes"),
    [((13, 14, 9), 30), ((20, 21, 1), 30), ((2, 20, 21), 30), ((13, 14, 9), 10), ((4, 4, 3), 90)],
    ids=["block", "one slice", "two sagittal slices", "few volumes", "fewer voxels than volumes"],
)
def test_only_the_noise_within_the_signals_components_stays(shape, volumes):
    signal, noise = low_rank(shape, volumes)
    data, noise_map = denoised(signal + noise)
    voxels = np.prod(patch_shape(signal.shape))
    assert np.std(data - signal) < 1.1 * np.sqrt(3 / volumes + 4 / voxels)
    assert np.median(noise_map) == pytest.approx(1, abs=0.04)
    assert noise_map.min() > 0.8


def test_the_map_follows_noise_that_varies():
    signal, noise = low_rank((40, 12, 8))
    level = np.linspace(0.5, 2, 40)
    noise_map = denoised(signal + level[:, None, None, None] * noise)[1]
    profile = noise_map.mean(axis=(1, 2))
    np.testing.assert_allclose(profile[2:-2], level[2:-2], rtol=0.04, atol=0.02)  # it steps every 2 voxels


def test_noise_that_partial_fourier_correlates_is_removed_too():
    signal, noise = low_rank((12, 32, 8))
    spectrum = fft.fft(noise, axis=1) * (fft.fftfreq(32) >= -1 / 8)[:, None, None]
    noise = fft.ifft(spectrum, axis=1).real
    data, noise_map = denoised(signal + noise / noise.std())
    assert np.std(data - signal) < 0.5
    assert np.median(noise_map) == pytest.approx(1, abs=0.06)


def test_zeros_stay_and_do_not_pass_for_quiet_samples():
    signal, noise = low_rank((24, 24, 6))
    radius = np.hypot(*np.indices((24, 24)) - 11.5)
    measured = np.ones(signal.shape, bool)
    measured[radius > 8] = measured[..., 5] = measured[:, :, 3, 9] = False
    measured[0, 0, 0] = np.arange(30) != 5  # a speck
    given = ((signal + noise) * measured).astype(np.float32)
    data, noise_map = denoised(given)
    rim = (radius > 6.5) & (radius <= 8)
    assert not data[~measured].any()
    assert np.std((data - signal)[rim][measured[rim]]) < 0.5
    assert np.median(noise_map[rim]) == pytest.approx(1, abs=0.05)
    assert not noise_map[radius > 8].any()
    np.testing.assert_array_equal(data[0, 0, 0], given[0, 0, 0])


def test_a_series_without_noise_is_kept():
    signal = low_rank((9, 9, 5))[0]
    np.testing.assert_allclose(denoised(signal)[0], signal, atol=1e-4)


@pytest.mark.parametrize("scale", [2.0**-80, 2.0**80])
def test_the_units_do_not_matter(scale):
    given = sum(low_rank((9, 9, 5)))
    for scaled, plain in zip(denoised(given * scale), denoised(given), strict=True):
        np.testing.assert_allclose(scaled / scale, plain, rtol=1e-5)


def test_threads_change_no_bit():
    given = sum(low_rank((9, 6, 23)))
    for one, many in zip(denoised(given), denoised(given, 7), strict=True):
        np.testing.assert_array_equal(one, many)
