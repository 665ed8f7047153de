from dataclasses import replace

import numpy as np
import pytest
from support.slices import interleaved

from msdwi.data.acquisition import Acquisition
from msdwi.recon.health import sampling_warnings


@pytest.mark.parametrize(
    ("bands", "shots", "step", "coils", "said"),
    [
        (1, 4, 1, 4, None),
        (1, 3, 2, 8, "6 times, with 8 coils to unfold it. That is trusted from 16 coils on"),
        (2, 4, 1, 16, None),
        (1, 8, 1, 32, "for no number of coils"),
        (3, 2, 1, 16, "6 times, counting its 3 bands, with 16 coils to unfold it. That is trusted from 32"),
        (4, 2, 1, 32, "for no number of coils"),
    ],
)
def test_the_trusted_sampling_depends_on_the_bands(bands, shots, step, coils, said):
    single_band = Acquisition.from_sampling(interleaved(48, shots, step=step))
    warnings = sampling_warnings(replace(single_band, slice_groups=np.arange(bands)[None]), coils)
    assert said in warnings[0] if said else not warnings
