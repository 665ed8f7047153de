import numpy as np
import pytest
from scipy import signal, stats

from msdwi.numerics.fourier import to_image
from msdwi.paper import measures
from msdwi.paper.measures import Jackknife
from msdwi.paper.model_figures import filter_responses
from msdwi.paper.sharpness import Transfer, band_moments
from msdwi.paper.timing import Reached, first_within
from msdwi.simulate.protocol import SimulatedProtocol, spread_directions

ROWS = measures.unacquired_rows(SimulatedProtocol(matrix=(40, 32), partial_fourier=0.625).sampling, 32)


def wave(cycles):
    return np.tile(np.cos(2 * np.pi * cycles * np.arange(32) / 32), (40, 1))[..., None]


def test_unacquired_rows_lie_beyond_the_lines_whatever_the_oversampling_or_acceleration():
    frequencies = np.fft.fftfreq(32, 1 / 32)
    assert sorted(frequencies[ROWS]) == list(range(-16, -4))
    oversampled = np.arange(64)[None] >= 24
    np.testing.assert_array_equal(measures.unacquired_rows(oversampled, 32), ROWS)
    assert sorted(frequencies[measures.unacquired_rows(np.arange(32)[None] < 22, 32)]) == list(range(6, 16))
    accelerated = np.arange(32) % 4 == np.array([[0], [2]])
    assert not measures.unacquired_rows(accelerated, 32).any()


def test_image_error_counts_only_the_mask():
    truth, mask = np.full((4, 4, 2), 10.0), np.eye(4, dtype=bool)
    assert measures.image_error(np.where(mask[..., None], 11, 99), truth, mask) == pytest.approx(0.1)


def test_detail_does_not_mistake_noise_for_structure():
    noise = np.random.default_rng(0).normal(size=(40, 32, 12))
    assert measures.unacquired_power(wave(2) + 2 * wave(9) + noise, ROWS).mean() == pytest.approx(1, rel=0.1)
    assert abs(measures.unacquired_power(wave(2) + noise, ROWS).mean()) < 0.01


def test_scatter_is_the_noise_whatever_the_anisotropy():
    gradients = spread_directions(30)
    images = 50 - 30 * gradients[:, 0] ** 2 + np.random.default_rng(0).normal(0, 2, (40, 32, 30))
    assert np.median(measures.scatter(images, gradients)) == pytest.approx(2, rel=0.04)
    assert np.isnan(measures.scatter(images[..., :6], gradients[:6])).all()


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize(("outer_gain", "width"), [(1, 1), (0.5, 1.6)])
def test_blur_and_noise_are_measured_apart(outer_gain, width, noise):
    """Halving the outer three quarters of k-space leaves a mean gain of 5 / 8. The noise is filtered too."""
    rng = np.random.default_rng(0)
    truth = 10 + rng.normal(size=(40, 128, 1, 8))
    gains = np.where(abs(np.fft.fftfreq(128)) < 1 / 8, 1, outer_gain)
    noisy = truth + noise * rng.normal(size=truth.shape)
    images = 0.9 * np.fft.ifft(np.fft.fft(noisy, axis=1) * gains[:, None, None], axis=1).real
    where = np.zeros((40, 128, 1), bool)
    where[5:35, 10:100] = True
    transfer = Transfer(np.concatenate(band_moments(images, truth, where, np.zeros(where.shape))))
    share = noise / np.sqrt(101)
    assert transfer.width == pytest.approx(width, rel=0.02)
    assert transfer.noise == pytest.approx(share * np.sqrt(np.mean(gains**2)), rel=0.03, abs=1e-6)
    assert transfer.noise_at_full_resolution == pytest.approx(share, rel=0.03, abs=1e-6)


def test_the_jackknife_of_a_mean_is_students_interval():
    values = np.random.default_rng(0).normal(size=(9, 4))
    expected = stats.ttest_1samp(values.mean(1), 0).confidence_interval()
    assert Jackknife.of(np.mean, values.ravel(), np.repeat(np.arange(9), 4)).interval == pytest.approx(expected)
    assert np.isnan(Jackknife.of(np.mean, values.ravel(), np.zeros(36)).interval).all()


def test_what_two_methods_share_cancels_in_their_ratio():
    values = np.random.default_rng(0).uniform(1, 9, 20)
    assert (Jackknife.of(np.mean, 2 * values) / Jackknife.of(np.mean, values)).interval == pytest.approx((2, 2))


def test_a_filters_response_does_to_the_images_what_the_filter_does_to_k_space():
    rng = np.random.default_rng(0)
    kspace = np.pad(rng.normal(size=(2, 9, 8)) + 1j * rng.normal(size=(2, 9, 8)), ((0, 0), (6, 6), (6, 6)))
    taps = rng.normal(size=72) + 1j * rng.normal(size=72)
    filtered = sum(map(signal.correlate2d, kspace, taps.reshape(2, 6, 6).conj()))
    product = (filter_responses(taps, kspace.shape[1:]) * to_image(kspace)).sum(0)
    assert np.linalg.norm(product) == pytest.approx(np.linalg.norm(filtered), rel=1e-5)


def test_timing_stops_at_the_first_step_within_each_distance():
    steps = iter([Reached(number, number, distance) for number, distance in enumerate((9, 4, 1.5, 3, 0.5, 0.1))])
    assert [step.iterations for step in first_within(steps, float, (2, 1))] == [2, 4]
    assert first_within(steps, float, (0.2, 0.05)) == [Reached(5, 5, 0.1), None]


def test_angles_ignore_sign_length_and_the_order_of_peaks():
    assert measures.angle_deg(np.array([2.0, 0, 0]), np.array([-1.0, 1, 0])) == pytest.approx(45)
    peaks, others = np.r_[1.0, 0, 0, 0, 0.5, 0, 0, 0, 0], np.r_[0, 1.0, 0, -np.sqrt(3), 0, 1, 0, 0, 0]
    assert measures.peak_angle_deg(peaks, others) == pytest.approx(30)
