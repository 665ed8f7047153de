"""Reconstruct images that share an encoding: remove their eddy currents, solve, and combine their shots."""

from dataclasses import dataclass

import numpy as np

from msdwi.data.acquisition import MOST_SHOTS, ky_of, shot_of
from msdwi.data.calibration import with_height
from msdwi.data.kspace import Lines
from msdwi.data.results import FAULT, LOST_SIGNAL, MOVED, POSE, SPIKE
from msdwi.errors import InputError
from msdwi.numerics.fourier import centre
from msdwi.recon.dispatch import Solver
from msdwi.recon.eddy import remove_eddies
from msdwi.recon.encoding import Encoding
from msdwi.recon.gains import MirroredRows, shrinkage_gain
from msdwi.recon.health import mismatch_limit
from msdwi.recon.methods import METHODS, require_method
from msdwi.recon.robust import MODEL_ERROR, compare_shots, drop_outlying_echoes, realign
from msdwi.settings.config import ReconstructSettings

LEAKAGE_STEP = 0.2  # each slice in turn is made this much brighter
AS_BRIGHT = 0.97  # the noise floor of separate shots' magnitudes adds up to 3%


@dataclass(frozen=True, eq=False)
class GroupImages:
    """A slice group's images, in the units of the data, and within the field of view."""

    magnitude: np.ndarray  # (image, band, y, x)
    shots: np.ndarray  # complex (image, shot, band, y, x); zero for a shot that was left out
    residual: np.ndarray  # (image,): the root-mean-square data residual over the noise
    converged: np.ndarray  # (image,)
    snr: np.ndarray  # (image, band), as in `ShotComparison`
    mismatch: np.ndarray  # (image, band), likewise
    faults: np.ndarray  # `FAULT` records
    poses: np.ndarray  # `POSE` records
    ghost_rad: np.ndarray  # (image,): the largest phase of its own ghost, in the middle half of the field of view
    filters: np.ndarray | None  # as in `Solution`


def _unit(lines: Lines, distance: np.ndarray, rows: int, noise: float) -> float:
    """The noise level, unless the data are so clean that their own scale must serve. Zero for no data."""

    def peak(of: Lines) -> float:
        return float(np.max([abs(of.image(number)).max() for number in range(len(of))]))

    central = peak(lines.cropped(np.argsort(distance)[:2])) / np.sqrt(rows * lines.nx)
    unit = np.maximum(noise, 1e-4 * central) or 1e-4 * peak(lines)
    if not np.isfinite(unit):
        raise InputError("kspace", "has values that are not finite")
    return float(unit)


def reconstruct_images(
    encoding: Encoding,
    lines: Lines,
    settings: ReconstructSettings,
    noise: float,
    filters: np.ndarray | None = None,
    voxel_mm: np.ndarray | float = 1.0,
    gradients: np.ndarray | None = None,
) -> GroupImages:
    """The images of one slice group that share their sampling, by any method.

    encoding    the forward model: the coil maps, and the echoes of each shot
    lines       each image's whitened k-space (line, coil, kx), with the shots' echoes in the order of the encoding
    settings    the method and its parameters. The default is IRLS MUSSELS with conjugate symmetry (Mani et al.,
                Magn Reson Med 2020;83:2253)
    noise       σ of one sample, with E|n|² = σ², in the units of `lines`
    filters     an earlier result's, in place of IRLS's own: see `mussels.with_filters`
    voxel_mm    along y and x
    gradients   (image, 3), by which the images' ghosts are pooled: see `Description.amplitudes`

    Only an image that has a spike or a ghost of its own, or whose shots disagree, is solved more than once.
    """
    if encoding.shots > MOST_SHOTS:
        raise InputError("sampling", f"has {encoding.shots} shots; the limit is {MOST_SHOTS}")
    if settings.filter_size > min(encoding.rows, lines.nx):
        raise InputError("filter_size", f"{settings.filter_size} is larger than the matrix, {encoding.rows, lines.nx}")
    require_method(settings.method, encoding.bands, "method")
    unit = _unit(lines, abs(ky_of(encoding.patterns) - encoding.rows // 2), encoding.rows, noise)
    fov_mm = np.multiply(voxel_mm, [encoding.rows, lines.nx])
    lines, stretch = remove_eddies(encoding, lines, fov_mm[0] / fov_mm[1])
    solver = Solver(encoding, lines, unit, settings, filters)
    solver.stretch = stretch
    can_unfold = lines.coils >= encoding.shots or encoding.bands > 1 or encoding.off_resonance is not None
    faults = []
    ghost_rad = np.zeros((len(lines), 2))
    if unit > 0:
        solver.solve(np.arange(len(lines)))
        if can_unfold:
            drop_outlying_echoes(solver)
            ghost_rad = solver.remove_ghosts(np.zeros((len(lines), 3)) if gradients is None else gradients)
        elif filters is None:
            solver.merge_shots_that_agree()

    in_view = centre(encoding.height, encoding.rows)
    magnitude = np.zeros((len(lines), encoding.bands, encoding.rows, lines.nx), np.float32)
    snr = np.zeros(magnitude.shape[:2])
    mismatch = np.zeros(magnitude.shape[:2])
    residual = np.zeros(len(lines))
    poses = []
    weighted = settings.weight_mirrored_rows and METHODS[settings.method].conjugate_symmetry
    mirrored = MirroredRows.of(encoding) if weighted else None
    for image in np.argsort(solver.stretch, kind="stable").tolist():
        shots = solver.by_band(solver.shots[image])
        compared = compare_shots(abs(shots))
        sound = solver.sound[image].sum()
        one = realign(solver, image, compared.snr, fov_mm) if compared.disagree and can_unfold else None
        if solver.sound[image].sum() < sound:
            compared = compare_shots(abs(shots))
        found, snr[image], mismatch[image] = compared.magnitude, compared.snr, compared.mismatch
        residual[image] = np.sqrt(solver.misfit[image].sum() / encoding.samples.sum())
        power = encoding.shots * found**2
        gain = shrinkage_gain(power, solver.by_band(solver.shrinkage[image]), solver.explained[image].sum())
        fits = one and one.unexplained <= mismatch_limit(compared.snr.max())
        # With no cause, it serves where the coils unfolded a shot too dark. In weak signal it would be darker itself.
        mends = one and compared.mismatch.max() > MODEL_ERROR and one.magnitude.sum() > AS_BRIGHT * np.vdot(found, gain)
        is_single = one and fits and (one.has_cause or mends)
        if one and is_single:
            found, shots[:], gain = one.magnitude, one.shots, np.ones_like(found)
            residual[image] = np.sqrt(one.misfit)
            mismatch[image] = compared.mismatch if one.is_suspect else one.unexplained
            poses += [(image, shot, *pose) for shot, pose in enumerate(one.poses) if one.poses.any()]
            for fault, sizes in ((LOST_SIGNAL, one.lost), (MOVED, one.left_out[:, None] + 0 * one.lost)):
                faults += [(image, shot, band, fault, sizes[shot, band]) for shot, band in np.argwhere(sizes)]
        else:
            mismatch[image] = compared.mismatch.clip(one.unexplained if one else 0)
        if mirrored:
            gain *= [mirrored.gain(band) for band in found]
        shots *= np.float32(unit) if is_single else gain * np.float32(unit)  # the gain has the mean pose, not theirs
        magnitude[image] = (found * gain)[:, in_view] * np.float32(unit)

    heights = np.maximum.reduceat(solver.dropped, np.flatnonzero(np.diff(shot_of(encoding.patterns), prepend=-1)), 1)
    for image, shot in np.argwhere(heights):
        faults += [(image, shot, band, SPIKE, heights[image, shot]) for band in range(encoding.bands)]
    return GroupImages(
        magnitude,
        solver.by_band(solver.shots)[..., in_view, :],
        residual,
        solver.converged,
        snr,
        mismatch,
        np.array(faults, FAULT),
        np.array(poses, POSE),
        abs(ghost_rad) @ [1, 1 / 4],
        np.array([solver.filters[image] for image in range(len(lines))]) if solver.filters else None,
    )


def leakage(
    encoding: Encoding, lines: np.ndarray, found: GroupImages, settings: ReconstructSettings, noise: float
) -> np.ndarray:
    """How much of one slice's signal the reconstruction puts into those that were excited with it.

    Returns (source band, band, y, x): the change in each slice's magnitude, for a unit gain in the source's signal.
    `lines` (line, coil, kx) are one image's, and `found` is their reconstruction. The added signal is made with the
    same coil maps, so what their errors leak is not seen.
    """
    shots = with_height(found.shots[0], encoding.height)
    changed = []
    for alone in np.eye(encoding.bands, dtype=np.float32):
        images = (shots * alone[:, None, None]).reshape(encoding.shots, *encoding.shape)
        echoes = np.concatenate([encoding.forward(shot, image) for shot, image in enumerate(images)])
        changed.append(lines + LEAKAGE_STEP * echoes)
    again = reconstruct_images(encoding, Lines.of_images(np.array(changed)), settings, noise)
    return np.asarray((again.magnitude - found.magnitude) / LEAKAGE_STEP)
