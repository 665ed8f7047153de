import numpy as np
from scipy.spatial.transform import Rotation

from msdwi.models.requirements import qball_shell, skipped_fits, tensor_shell
from msdwi.settings.config import FitSettings


def test_a_promised_fit_survives_the_heads_turns():
    rng, bvals, promised = np.random.default_rng(0), np.r_[0, [1000.0] * 6], 0
    for _ in range(200):
        gradients = rng.normal(size=(7, 3))
        gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
        if not skipped_fits(bvals, gradients).sentences:
            promised += 1
            turned = Rotation.from_rotvec(rng.normal(0, 1, (7, 3)), degrees=True).apply(gradients)
            assert (
                tensor_shell(bvals, turned, FitSettings()).order == qball_shell(bvals, turned, FitSettings()).order == 2
            )
    assert 50 < promised < 200
