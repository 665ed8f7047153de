"""The field of a scan whose shots run both ways along ky (BUDA: Liao et al., Magn Reson Med 2021;86:791).

Each direction of a b=0 image is unfolded alone, and the field is that which brings the two together, smoothly across
the slices. That is repeated with the field in the forward model, where the coil maps then fit better. Maps that came
from the b=0 image itself are made again each time, from its undistorted coil images.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from msdwi.calibration.espirit import espirit
from msdwi.calibration.merging import ghost_level
from msdwi.calibration.misfit import Misfit
from msdwi.calibration.sources import SliceCalibration, Unweighted, with_image_phases
from msdwi.data.calibration import FieldFit, Sensitivities, with_height
from msdwi.data.kspace import Lines
from msdwi.data.scan import Scan
from msdwi.errors import InputError
from msdwi.numerics.fourier import centre, local_mean, positions
from msdwi.numerics.parallel import in_processes
from msdwi.preprocess.distortion.pair_cost import Distorted
from msdwi.preprocess.distortion.susceptibility import fit_pair
from msdwi.preprocess.motion.transforms import Grid
from msdwi.recon.eddy import IMAGE_RIDGE, ShotSense, hybrids_of
from msdwi.recon.encoding import Encoding
from msdwi.recon.solver.coarse import central

SIZE = 96  # samples a side, at most: the field has no finer detail
ROUNDS = 3
Group = list[SliceCalibration]  # of the slices that are excited together


def _with_field(bands: Group, fields: np.ndarray) -> Group:
    """`fields` are (band, y, x), within the field of view."""
    return [
        replace(one, sensitivities=Sensitivities(maps, None, with_height(field, maps.shape[1], "edge")))
        for one, field in zip(bands, fields, strict=True)
        for maps in [one.sensitivities.maps]
    ]


def _encoding(bands: Group, image: Unweighted, rows: int) -> Encoding:
    return Encoding.of([one.sensitivities for one in bands], image.patterns, rows)


def _directions(bands: Group, image: Unweighted, rows: int) -> np.ndarray:
    """The magnitudes (direction, band, y, x) of the shots that run up and down, at up to `SIZE`."""
    encoding, lines = central(_encoding(bands, image, rows), Lines.of_images(image.lines[None]), SIZE, SIZE)
    pair = ShotSense(encoding, IMAGE_RIDGE).directions(hybrids_of(lines))
    return np.array(pair)[:, 0, :, centre(encoding.height, encoding.rows)]


def _remade(one: SliceCalibration, image: Unweighted, rows: int) -> SliceCalibration:
    misfit = Misfit(image.lines, _encoding([one], image, rows))
    if not (image.lines.any() and one.sensitivities.maps.any()):
        return one
    kspace = misfit.coil_kspace(misfit.fit()[0], rows, image.lines.shape[2])
    return SliceCalibration(Sensitivities(espirit(kspace)), one.source, ghost_level(kspace))


def _mismatch(pair: np.ndarray) -> float:
    """The norm of the two directions' difference over that of their mean, where there is signal."""
    mean = pair.mean(0)
    bright = mean > 0.2 * np.percentile(mean, 99)
    return round(float(np.linalg.norm((pair[0] - pair[1])[bright]) / (np.linalg.norm(mean[bright]) or 1)), 4)


def with_off_resonance(
    scan: Scan,
    groups: Sequence[Group],
    image_of: Callable[[int], Unweighted],
    field_hz: np.ndarray | None = None,
    threads: int = 1,
) -> tuple[list[Group], FieldFit]:
    """All of a scan's slice `groups`, with their field, and with the phases that an unweighted image shows under it.

    image_of    gives a group's b=0 image, whose patterns are as they were played
    field_hz    a measured field (i, j, k) on the scan's grid. Its sign is that under which the directions agree
    """
    acquisition = scan.acquired
    rows, nx = acquisition.rows, scan.shape[0]
    order = acquisition.slice_groups.ravel().argsort()
    numbers = range(len(groups))

    def in_model(field: np.ndarray, group: int) -> Group:
        return _with_field(groups[group], field[acquisition.slice_groups[group]])

    def pair_under(field: np.ndarray) -> np.ndarray:
        """(direction, slice, y, x)."""
        pairs = in_processes(lambda group: _directions(in_model(field, group), image_of(group), rows), numbers, threads)
        return np.concatenate(list(pairs), 1)[:, order]

    def remade(group: int) -> Group:
        is_own = groups[group][0].source not in ("reference", "given")
        return [_remade(in_model(field, group)[0], image_of(group), rows)] if is_own else groups[group]

    field = np.zeros((len(order), rows, nx), np.float32)
    pair = pair_under(field)
    before = _mismatch(pair)
    if field_hz is not None:
        if not scan.echo_spacing_ms:
            raise InputError("fieldmap", "needs the scan's echo spacing; without one, leave it out")
        cycles = with_height(field_hz.T, rows, "edge").astype(np.float32) * scan.echo_spacing_ms / 1000
        field = min((cycles, -cycles), key=lambda signed: _mismatch(pair_under(signed)))

    fov_mm = np.linalg.norm(scan.affine[:3, :3], axis=0) * [nx, rows, len(order)]
    grid = Grid(np.array(pair.shape[:0:-1]), fov_mm / pair.shape[:0:-1])
    steps = [pattern.step for pattern in image_of(0).patterns]
    shifts_mm = [np.array([0, fov_mm[1] / step, 0]) for step in (max(steps), min(steps))]
    down, across = (
        local_mean(positions(few), positions(all)).T for few, all in zip(pair.shape[2:], (rows, nx), strict=True)
    )
    down, across = (matrix / matrix.sum(1, keepdims=True) for matrix in (down, across))
    for _ in range(ROUNDS if pair.any() else 0):
        if field_hz is None:
            fit = fit_pair(*(Distorted(one.T, grid, mm) for one, mm in zip(pair, shifts_mm, strict=True)), np.eye(4))
            # The head keeps still on average: what passed for a move along y is a uniform field.
            field = field + down @ fit.field.T @ across.T + fit.transform[1, 3] / (shifts_mm[1] - shifts_mm[0])[1]
            field = field.astype(np.float32)
        groups = list(in_processes(remade, numbers, threads))
        pair = pair_under(field)

    done = in_processes(
        lambda group: with_image_phases(in_model(field, group), image_of(group), rows), numbers, threads
    )
    return list(done), FieldFit("reversed" if field_hz is None else "fieldmap", before, _mismatch(pair))
