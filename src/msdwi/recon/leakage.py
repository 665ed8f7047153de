"""How much of one slice's signal the reconstruction puts into those that were excited with it."""

import numpy as np

from msdwi.data.calibration import with_height
from msdwi.data.kspace import Lines
from msdwi.recon.encoding import Encoding
from msdwi.recon.reconstruct import Images, reconstruct_images
from msdwi.settings.config import ReconstructSettings

STEP = 0.2  # each slice in turn is made this much brighter


def leakage(
    encoding: Encoding, lines: np.ndarray, found: Images, settings: ReconstructSettings, noise: float
) -> np.ndarray:
    """(source band, band, y, x): the change in each slice's magnitude, for a unit gain in the source's signal.

    `lines` (line, coil, kx) are one image's, and `found` is their reconstruction. The added signal is made with the
    same coil maps, so what their errors leak is not seen.
    """
    shots = with_height(found.shots[0], encoding.height)
    changed = []
    for alone in np.eye(encoding.bands, dtype=np.float32):
        fields = (shots * alone[:, None, None]).reshape(encoding.shots, *encoding.shape)
        changed.append(lines + STEP * np.concatenate([encoding.forward(*shot) for shot in enumerate(fields)]))
    again = reconstruct_images(encoding, Lines.of_images(np.array(changed)), settings, noise)
    return np.asarray((again.magnitude - found.magnitude) / STEP)
