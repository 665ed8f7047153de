import json

import numpy as np
import pytest
from support.slices import interleaved

from msdwi.data.acquisition import Acquisition, Caipi, Pattern, patterns_of


@pytest.mark.parametrize(
    ("sampling", "acceleration", "undersampling", "partial_fourier"),
    [
        (interleaved(192, 4, 0.625), 1, 4, 0.625),
        (interleaved(192, 4, 0.625)[:, ::-1], 1, 4, 0.625),
        (interleaved(96, 2, step=3), 3, 6, 1),
        (interleaved(65, 1), 1, 1, 1),
    ],
)
def test_what_follows_from_the_sampling(sampling, acceleration, undersampling, partial_fourier):
    acquisition = Acquisition.from_sampling(sampling, volumes=3)
    assert (acquisition.acceleration, acquisition.undersampling) == (acceleration, undersampling)
    assert acquisition.partial_fourier == pytest.approx(partial_fourier)
    np.testing.assert_array_equal(acquisition.sampling, sampling)


def test_images_with_their_own_sampling_follow_each_other_and_survive_json():
    full = patterns_of(interleaved(16, 4))
    blipped = Caipi(3).applied(patterns_of(interleaved(16, 2, step=2)), 2)
    made = Acquisition.of(16, {(1, 1): blipped, (0, 0): full, (1, 0): blipped}, np.array([[0, 2], [1, 3]]))
    read = Acquisition.from_dict(json.loads(json.dumps(made.to_dict(), default=np.ndarray.tolist)))
    assert [image.lines for image in read.images] == [slice(0, 16), slice(16, 24), slice(24, 32)]
    assert [image.patterns for image in read.images] == [full, blipped, blipped]
    assert (len(read.patterns), read.usual, read.undersampling) == (6, blipped, 8)


def test_caipi_steps_by_echo_or_by_line():
    patterns = Pattern.alternating([0, 2, 4]), Pattern.alternating([1, 3, 5])
    by_echo = Caipi(4).applied(patterns, 2)[1].band_phases(2)
    by_line = Caipi(4, by_line=True).applied(patterns, 2)[1].band_phases(2)
    np.testing.assert_allclose(by_echo, [[1, 1, 1], [1, 1j, -1]], atol=1e-12)
    np.testing.assert_allclose(by_line, [[1, 1, 1], [1j, -1j, 1j]], atol=1e-12)
