"""The weights of the rows that conjugate symmetry fills in."""

import numpy as np
import pytest
from support.slices import error, interleaved, make_slice

import msdwi
from msdwi.data.acquisition import patterns_of
from msdwi.recon.encoding import Encoding
from msdwi.recon.gains import MirroredRows


def rows_of(sampling, height=None):
    rows = sampling.shape[1]
    return MirroredRows.of(Encoding(np.ones((1, height or rows, 30)), patterns_of(sampling), rows))


@pytest.mark.parametrize(("rows", "height"), [(64, 64), (63, 63), (64, 80)])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("cycles_a_pixel", "amplitude", "kept"), [(0.35, 0.2, 0.5), (0.35, 30, 1), (0.05, 0.2, 1)], ids=str
)
def test_only_mirrored_detail_below_the_noise_is_halved(rows, height, direction, cycles_a_pixel, amplitude, kept):
    wave = amplitude * np.cos(2 * np.pi * round(cycles_a_pixel * height) * np.arange(height) / height)
    image = np.tile(50 + wave[:, None], 30)
    gain = rows_of(interleaved(rows, 2, 0.625)[:, ::direction], height).gain(image)
    np.testing.assert_allclose((gain * image)[:, 7] - 50, kept * wave, atol=1e-3)


@pytest.mark.parametrize("rows", [32, 33])
def test_full_fourier_is_left_alone(rows):
    assert rows_of(interleaved(rows, 2)) is None


@pytest.mark.parametrize("step", [1, 2])
def test_the_noise_power_is_that_of_a_reconstruction(step):
    sampling = interleaved(64, 1, 0.625, step)
    case = make_slice((64, 64), coils=16, sampling=sampling, snr=50)
    again = make_slice((64, 64), coils=16, sampling=sampling, snr=1e4)
    noisy, clean = (
        msdwi.reconstruct(*one.arguments, noise=case.noise, weight_mirrored_rows=False).magnitude[0]
        for one in (case, again)
    )
    rows = rows_of(sampling)
    detail = rows.projection @ (noisy - clean) / case.noise
    assert detail[case.inside].var() == pytest.approx(rows.noise_power, rel=0.17)


def test_flat_tissue_gets_quieter_and_stripes_stay():
    case = make_slice((64, 64), coils=12, fraction=0.625, snr=12)
    weighted = msdwi.reconstruct(*case.arguments, noise=case.noise)
    plain = msdwi.reconstruct(*case.arguments, noise=case.noise, weight_mirrored_rows=False).magnitude[0]
    flat = np.s_[20:33, 36:48]
    stripes = np.s_[20:44, 20:31]
    assert error(weighted.magnitude[0], case.image, flat) < 0.85 * error(plain, case.image, flat)
    assert weighted.magnitude[0][stripes].std() > 0.95 * plain[stripes].std()
    np.testing.assert_allclose(np.sqrt(np.mean(abs(weighted.shots) ** 2, 1)), weighted.magnitude, atol=1e-5)
