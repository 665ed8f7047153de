"""The susceptibility field, from two images with opposite phase encodings.

The field displaces the tissue at x by u(x) along the phase-encode direction of the forward image a, and the other way
in the reversed image b. Signal is conserved, so with u′ the derivative along that direction

    a(x + u) (1 + u′) = gain · b(T x − u) (1 − u′),

where T is the head's rigid move between the scans. This is the model of topup (Andersson et al., NeuroImage
2003;20:870) and HySCO (Ruthotto et al., Phys Med Biol 2012;57:5715). The squared difference of the two sides, plus
a penalty on the roughness of u, is minimised over u, T and the gain together, by coarse-to-fine Gauss-Newton steps.

The images cannot tell a translation along the phase-encode axis from a constant field. The fit takes it for a field,
and `_share_offset` then parts the two.
"""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from msdwi.preprocess.distortion.pair_cost import CosineBasis, Distorted, PairCost, PairResidual, PairUnknowns

LEVEL_BLURS = (1 / 16, 1 / 32, 1 / 64, 1 / 128)  # of the width; a last level has the images' own resolution
THICK_SLICE = 2.0  # times the smallest voxel side: the field may change wholly from one such slice to the next
MIN_RESIDUAL = 0.02  # of the local signal: no measured pair follows the model more closely
MAX_RESIDUAL = 0.05  # more is distortion that has still to be fitted, and must not stiffen the field
MAX_STEPS = 10
MAX_LARGE_STEPS = 5  # at a level of over a million samples, which only refines and costs seconds a step
TOLERANCE = 0.005  # a level ends when a step lowers the cost by less than this share
# Priors for the constant that images cannot settle. They are judgements, which lean towards a field, as topup does.
USUAL_MOVE = 1 / 200  # of the width: a supported head's move between two scans
LEAST_MOVE = 1 / 1000  # of the width: a head that kept still along two axes may yet have moved along the third
MEAN_FIELD = 0.5  # over the field's standard deviation: the scanner tunes its frequency to the head
MIN_MEAN_FIELD = 0.02  # voxels


@dataclass(frozen=True, eq=False)
class PairFit:
    field: np.ndarray  # (i, j, k) on the forward grid, undistorted, in the unit of `shift_mm`
    transform: np.ndarray  # (4, 4): T, from positions in the forward image to positions in the reversed one
    gain: float  # what brings the reversed image to the forward one's intensity


def _minimise(level: PairCost) -> PairUnknowns:
    """The penalty follows the residual's variance, so a noisy pair gets a smoother field."""

    def cost(unknowns: PairUnknowns, residual: PairResidual, penalty: np.ndarray) -> float:
        return float(np.sum(residual.values**2) + np.sum(penalty * unknowns.coefficients**2))

    unknowns = level.start
    if not level.tissue.any():
        return unknowns
    residual = level.residual(unknowns)
    for _ in range(MAX_STEPS if level.tissue.size <= 1e6 else MAX_LARGE_STEPS):
        variance = np.clip(np.mean(residual.values[level.tissue] ** 2), MIN_RESIDUAL**2, MAX_RESIDUAL**2)
        penalty = np.float32(variance * residual.values.size) * level.roughness
        before = cost(unknowns, residual, penalty)
        step = level.step(unknowns, residual, penalty)
        for share in (1, 0.5, 0.2):
            trial = level.moved(unknowns, share * step)
            residual = level.residual(trial)
            after = cost(trial, residual, penalty)
            if after < before:
                unknowns = trial
                break
        if not after < (1 - TOLERANCE) * before:
            break
    return unknowns


def _prepared(scan: Distorted) -> tuple[Distorted, float]:
    """The image over its bright signal, and that signal. Thick slices are sharpened by what the spline will blur."""
    scale = float(np.percentile(scan.image[scan.image > 0], 95))
    image = scan.image / scale
    for axis in np.flatnonzero(scan.grid.voxel_mm > THICK_SLICE * scan.grid.voxel_mm.min()):
        image = ndimage.spline_filter1d(image, 3, axis, np.float32)
    return replace(scan, image=image), scale


def _share_offset(field_mm: np.ndarray, transform: np.ndarray, start: np.ndarray, level: PairCost) -> float:
    """The part of the mean displacement, in mm, that is more likely half of a move along the phase-encode axis.

    Both have normal priors. The head is expected to move along that axis as it did along the other two, within
    limits, and the mean field to be in proportion to the field's variation. A far larger offset remains a field.
    """
    across = level.free[:3]
    if not (across.any() and level.tissue.any()):
        return 0.0
    moves_mm = np.linalg.solve(start, transform)[:3, 3][across]
    width_mm = level.grid.width_mm
    move_mm = np.clip(np.sqrt(np.mean(moves_mm**2)), LEAST_MOVE * width_mm, USUAL_MOVE * width_mm)
    move_variance = (move_mm / 2) ** 2
    in_tissue = field_mm[level.tissue]
    field_variance = (MEAN_FIELD * in_tissue.std()) ** 2 + (MIN_MEAN_FIELD * level.grid.voxel_mm[level.axis]) ** 2
    share_mm = in_tissue.mean() * move_variance / (move_variance + field_variance)
    return float(np.clip(share_mm, -3 * np.sqrt(move_variance), 3 * np.sqrt(move_variance)))


def fit_pair(forward: Distorted, backward: Distorted, start: np.ndarray) -> PairFit:
    """Estimate the field, with the head's move and the gain between the two images.

    Parameters
    ----------
    forward, backward
        b=0 images (i, j, k) with opposite phase encodings, whose grids may differ. Each one's `shift_mm` is its
        displacement by one unit of the field.
    start
        (4, 4): T as the headers give it, in mm along the images' axes from their centres.

    Returns
    -------
    The field (i, j, k) on the forward grid, undistorted, with T and the gain. It is in Hz if `shift_mm` is per Hz.

    References
    ----------
    Andersson et al., NeuroImage 2003;20:870. Ruthotto et al., Phys Med Biol 2012;57:5715.
    """
    grid = forward.grid
    own_blur_mm = max(grid.voxel_mm.min(), backward.grid.voxel_mm.min()) / np.sqrt(3)  # that of the coarser spline
    blurs_mm = [blur * grid.width_mm for blur in LEVEL_BLURS if blur * grid.width_mm > 1.3 * own_blur_mm]
    forward, forward_scale = _prepared(forward)
    backward, backward_scale = _prepared(backward)
    unknowns = PairUnknowns(np.zeros((1, 1, 1), np.float32), start, 1.0)
    for blur_mm in [*blurs_mm, own_blur_mm]:
        level = PairCost(forward, backward, blur_mm, unknowns)
        unknowns = _minimise(level)
    offset_mm = _share_offset(level.basis.field(unknowns.coefficients), unknowns.transform, start, level)
    field_mm = CosineBasis(grid, level.terms, np.ones(3, int), level.axis).field(unknowns.coefficients)
    field_mm = ndimage.shift(field_mm, offset_mm * level.forward_shift / grid.voxel_mm, order=1, mode="nearest")
    field = (field_mm - offset_mm) / np.linalg.norm(forward.shift_mm)
    in_reversed = from_matvec(np.eye(3), offset_mm * level.backward_shift)
    in_forward = from_matvec(np.eye(3), -offset_mm * level.forward_shift)
    gain = unknowns.gain * forward_scale / backward_scale
    return PairFit(field.astype(np.float32), in_reversed @ unknowns.transform @ in_forward, gain)
