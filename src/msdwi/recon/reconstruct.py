"""Reconstruct images that share an encoding: solve, repair what corrupted them, and combine their shots."""

from dataclasses import dataclass

import numpy as np

from msdwi.data.acquisition import MOST_SHOTS, ky_of
from msdwi.data.calibration import with_height
from msdwi.data.kspace import Lines
from msdwi.data.results import FAULT, LOST_SIGNAL, MOVED
from msdwi.errors import InputError
from msdwi.numerics.fourier import centre
from msdwi.recon.combine import combine
from msdwi.recon.dispatch import Solver
from msdwi.recon.encoding import Encoding
from msdwi.recon.gains import MirroredRows, shrinkage_gain
from msdwi.recon.methods import METHODS, require_method
from msdwi.recon.repair import merge_shots_that_agree, repair_spikes
from msdwi.settings.config import ReconstructSettings

LEAKAGE_STEP = 0.2  # each slice in turn is made this much brighter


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
    encoding: Encoding, lines: Lines, settings: ReconstructSettings, noise: float, filters: np.ndarray | None = None
) -> GroupImages:
    """The images of one slice group that share their sampling, by any method.

    encoding    the forward model: the coil maps, and the echoes of each shot
    lines       each image's whitened k-space (line, coil, kx), with the shots' echoes in the order of the encoding
    settings    the method and its parameters. The default is IRLS MUSSELS with conjugate symmetry (Mani et al.,
                Magn Reson Med 2020;83:2253)
    noise       σ of one sample, with E|n|² = σ², in the units of `lines`
    filters     an earlier result's, in place of IRLS's own: see `mussels.with_filters`

    Only an image with a spike or a shot that moved is solved more than once.
    """
    if encoding.shots > MOST_SHOTS:
        raise InputError("sampling", f"has {encoding.shots} shots; the limit is {MOST_SHOTS}")
    if settings.filter_size > min(encoding.rows, lines.nx):
        raise InputError("filter_size", f"{settings.filter_size} is larger than the matrix, {encoding.rows, lines.nx}")
    require_method(settings.method, encoding.bands, "method")
    unit = _unit(lines, abs(ky_of(encoding.patterns) - encoding.rows // 2), encoding.rows, noise)
    solver = Solver(encoding, lines, unit, settings, filters)
    faults = []
    if unit > 0:
        solver.solve(np.arange(len(lines)))
        if lines.coils < encoding.shots and encoding.bands == 1 and filters is None:
            merge_shots_that_agree(solver)
        else:
            faults = repair_spikes(solver)

    in_view = centre(encoding.height, encoding.rows)
    magnitude = np.zeros((len(lines), encoding.bands, encoding.rows, lines.nx), np.float32)
    snr = np.zeros(magnitude.shape[:2])
    mismatch = np.zeros(magnitude.shape[:2])
    weighted = settings.weight_mirrored_rows and METHODS[settings.method].conjugate_symmetry
    mirrored = MirroredRows.of(encoding) if weighted else None

    def finish(image: int, may_leave_out: bool) -> bool:
        """Combine the image's shots. False if one of them moved, and is now marked as not used."""
        used = np.flatnonzero(solver.used[image])
        shots = solver.by_band(solver.shots[image])
        sizes = abs(shots)[used]
        bands = [combine(sizes[:, band]) for band in range(encoding.bands)]
        displaced = np.max([one.displaced for one in bands], axis=0)
        if may_leave_out and displaced.any():
            shot = used[displaced.argmax()]
            solver.used[image, shot] = False
            faults.extend((image, shot, band, MOVED, displaced.max()) for band in range(encoding.bands))
            return False
        power = np.einsum("sbyx,sbyx->byx", sizes, sizes)
        gain = shrinkage_gain(power, solver.by_band(solver.shrinkage[image]), solver.explained[image].sum()) * unit
        if mirrored:
            gain *= [mirrored.gain(one.magnitude) for one in bands]
        shots *= gain
        shots[~solver.used[image]] = 0
        for band, one in enumerate(bands):
            magnitude[image, band] = (one.magnitude * gain[band])[in_view]
            snr[image, band] = one.snr
            mismatch[image, band] = one.mismatch
            faults.extend((image, used[n], band, LOST_SIGNAL, one.lost[n]) for n in np.flatnonzero(one.lost))
        return True

    moved = [image for image in range(len(lines)) if not finish(image, may_leave_out=True)]
    solver.solve(np.array(moved, int))
    for image in moved:
        finish(image, may_leave_out=False)

    residual = np.sqrt(solver.misfit.sum(1) / (solver.used @ encoding.samples))
    found = np.array([solver.filters[image] for image in range(len(lines))]) if solver.filters else None
    shots = solver.by_band(solver.shots)[..., in_view, :]
    return GroupImages(magnitude, shots, residual, solver.converged, snr, mismatch, np.array(faults, FAULT), found)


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
