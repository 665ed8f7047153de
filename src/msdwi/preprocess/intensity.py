"""The change of intensity that goes with an eddy-current stretch.

A stretched image is dimmer, since the same signal covers more voxels. A series that other software has resampled may
carry the stretch without the dimming, and brightening it would add an error, so the data get the chance to object.
"""

import numpy as np
from scipy import linalg

from msdwi.gradients.shells import shells
from msdwi.series import Series

MIN_VOLUMES = 10
MAX_VOXELS = 100_000
ANISOTROPY = 3.0  # the brain-wide signal's variation with direction, over its scatter between volumes
SIGNIFICANCE = 3.0  # standard errors


def _central_voxels(mask: np.ndarray, phase_axis: int) -> np.ndarray:
    """The middle of the brain along the phase axis. Further out, a stretch also carries tissue through the shading."""
    voxels = np.argwhere(mask)
    if len(voxels):
        offsets = np.abs(voxels[:, phase_axis] - np.median(voxels[:, phase_axis]))
        voxels = voxels[offsets <= np.median(offsets)]
    return voxels[:: len(voxels) // MAX_VOXELS + 1]


def _log_signals(series: Series, voxels: np.ndarray, members: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Each volume's brightness relative to its shell, judged mostly where tissue is isotropic."""
    signals = series.data[tuple(voxels.T)][:, members]
    signals = signals[(signals > 0).all(axis=1)]
    if not len(signals):
        return np.zeros(len(members))
    ratios = signals / signals.mean(axis=1, keepdims=True)
    others = linalg.null_space(np.stack([np.ones(len(members)), stretch]))  # or the weights would hide the dimming
    return np.log(np.average(ratios, axis=0, weights=(np.mean((ratios @ others) ** 2, axis=1) + 1e-4) ** -2))


def dimming_is_absent(aligned: Series, mask: np.ndarray, stretches: np.ndarray, phase_axis: int) -> bool:
    """Whether the volumes, moved into place but not rescaled, clearly lack the dimming that their stretches imply.

    Brightness is regressed on the stretch. Tissue looks the same under opposite gradients while the stretch reverses,
    which tells the two apart. The slope is -1 for a scanner's own images, and 0 if there was no dimming.
    """
    rows, voxels = [], _central_voxels(mask, phase_axis)
    for members in shells(aligned.bvals).values():
        if len(members) >= MIN_VOLUMES:
            gradients, time = aligned.gradients[members], np.linspace(-1, 1, len(members))
            nuisance = (gradients @ gradients.T) ** 2 + np.outer(time, time)
            variances, vectors = np.linalg.eigh(np.eye(len(members)) + ANISOTROPY**2 * nuisance + 1e6)
            pairs = np.c_[np.log(stretches[members]), _log_signals(aligned, voxels, members, stretches[members])]
            rows.append(((vectors / np.sqrt(variances)).T @ pairs)[:-1])  # the last component is the mean
    if not rows:
        return False
    stretch, signal = np.concatenate(rows).T
    if (power := stretch @ stretch) < 1e-10:
        return False
    slope = stretch @ signal / power
    error = np.sqrt(np.sum((signal - slope * stretch) ** 2) / (len(signal) - 1) / power)
    return bool(abs(slope) < 0.5 and slope + 1 > SIGNIFICANCE * error)
