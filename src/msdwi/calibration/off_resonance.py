"""The field of a scan whose shots run both ways along ky (BUDA: Liao et al., Magn Reson Med 2021;86:791).

Each direction of a b=0 image is unfolded alone, and the field is that which brings the two together, smoothly across
the slices. That is repeated with the field in the forward model, where the coil maps then fit better. Maps that came
from the b=0 image itself are made again each time, from its undistorted coil images.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from msdwi.calibration.espirit import espirit
from msdwi.calibration.merging import ghost_level
from msdwi.calibration.misfit import Misfit
from msdwi.calibration.sources import SliceCalibration, Unweighted, with_image_phases
from msdwi.data.calibration import FieldFit, Sensitivities, with_height
from msdwi.data.kspace import Lines
from msdwi.data.scan import Scan
from msdwi.numerics.fourier import centre, phasor
from msdwi.numerics.parallel import in_processes
from msdwi.preprocess.distortion.pair_cost import Distorted
from msdwi.preprocess.distortion.susceptibility import fit_pair
from msdwi.preprocess.motion.transforms import Grid
from msdwi.recon.eddy import ROUGHNESS, ShotSense, hybrids_of
from msdwi.recon.encoding import Encoding
from msdwi.recon.gains import enlarged, reduced
from msdwi.recon.solver.coarse import central

SIZE = 64  # samples a side, at most: the field has no finer detail
PHASE_NODES = 8  # across the field of view, of the phase between two shots
FLOOR = 0.1  # of the bright signal: it is taken off both images, and with it their ghosts
TISSUE = 0.3  # likewise; further than the next from any, the field is continued from the tissue's
CONTINUED = 1 / 25  # of the field of view: the blur that continues it
# The rounds. Each has the `fraction` of `espirit`, for maps that come from the b=0 image itself, and says whether the
# field is blurred afterwards. Ghosts in such maps mimic a field with sharp edges, and the two would keep each other.
ROUNDS = ((None, False),) * 8
SETTLED = 0.8  # those end when two rounds leave this share of the mismatch
OWN_ROUNDS = ((0.1, True),) * 4 + ((0.05, True), (0.03, False), (0.02, False))
OWN_ROUGHNESS = 0.3  # as `ROUGHNESS`: such a scan's directions unfold easily, but their maps are worse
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


def _is_own(bands: Group) -> bool:
    return bands[0].source not in ("reference", "given")


def _directions(bands: Group, image: Unweighted, rows: int) -> np.ndarray:
    """The magnitudes (direction, band, y, x) of the shots that run up and down, at up to `SIZE`."""
    encoding, lines = central(_encoding(bands, image, rows), Lines.of_images(image.lines[None]), SIZE, SIZE)
    sense = ShotSense(encoding, OWN_ROUGHNESS if _is_own(bands) else ROUGHNESS)
    hybrids = hybrids_of(lines)
    pair = []
    for is_up in (True, False):
        shots = [shot for shot, pattern in enumerate(encoding.patterns) if (pattern.step > 0) == is_up]
        adjoints = np.array([sense.adjoints(shot, hybrids) for shot in shots])
        phases = np.ones_like(adjoints)
        if len(shots) > 1:  # together they unfold far better, once their phases are known
            alone = np.array([sense.unfolded(shot, b)[..., 0] for shot, b in zip(shots, adjoints, strict=True)])
            smooth = reduced(alone * alone[0].conj(), (PHASE_NODES, PHASE_NODES * encoding.bands))
            phases = phasor(np.angle(enlarged(smooth, alone.shape)))[..., None]
        normal = sum(phase.conj() * sense.normal[shot] * phase.mT for shot, phase in zip(shots, phases, strict=True))
        pair.append(abs(np.linalg.solve(normal, (phases.conj() * adjoints).sum(0)))[..., 0].T)
    return np.reshape(pair, (2, encoding.bands, encoding.height, -1))[:, :, centre(encoding.height, encoding.rows)]


def _remade(one: SliceCalibration, image: Unweighted, rows: int, fraction: float) -> SliceCalibration:
    if not (image.lines.any() and one.sensitivities.maps.any()):
        return one
    misfit = Misfit(image.lines, _encoding([one], image, rows))
    kspace = misfit.coil_kspace(misfit.fit()[0], rows, image.lines.shape[2])
    return SliceCalibration(Sensitivities(espirit(kspace, fraction)), one.source, ghost_level(kspace))


def _mismatch(pair: np.ndarray) -> float:
    """The norm of the two directions' difference over that of their mean, where there is signal."""
    mean = pair.mean(0)
    bright = mean > 0.2 * np.percentile(mean, 99)
    return round(float(np.linalg.norm((pair[0] - pair[1])[bright]) / (np.linalg.norm(mean[bright]) or 1)), 4)


def has_settled(mismatches: Sequence[float]) -> bool:
    """One round can raise the mismatch while it mends the field, where signal that had piled up spreads out."""
    return len(mismatches) > 2 and mismatches[-1] > SETTLED * mismatches[-3]


def _updated(field: np.ndarray, pair: np.ndarray, fov_mm: np.ndarray, steps: list[float], blur: bool) -> np.ndarray:
    """The `field` (slice, y, x), plus what brings together the `pair` that it gave. `fov_mm` is along those axes."""
    grid = Grid(np.array(pair.shape[:0:-1]), (fov_mm / pair.shape[1:])[::-1])
    shifts_mm = [np.array([0, fov_mm[1] / step, 0]) for step in (max(steps), min(steps))]
    head = ndimage.gaussian_filter(pair.min(0), (0, 1, 1)) > TISSUE * np.percentile(pair, 99)
    pair = (pair - FLOOR * np.percentile(pair, 99)).clip(0)
    up, down = (Distorted(one.T, grid, mm) for one, mm in zip(pair, shifts_mm, strict=True))
    fit = fit_pair(up, down, np.eye(4))
    uniform = fit.transform[1, 3] / (shifts_mm[1] - shifts_mm[0])[1]  # it passed for a move along y
    field = field + enlarged(fit.field.T + np.float32(uniform), field.shape)
    tissue = enlarged(head.astype(np.float32), field.shape)
    width = CONTINUED * fov_mm[1] / fov_mm * field.shape
    weight = ndimage.gaussian_filter(tissue, width)
    smooth = ndimage.gaussian_filter(tissue * field, width) / (weight + 1e-4)
    return smooth if blur else smooth + (4 * weight).clip(max=1) * (field - smooth)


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

    def remade(fraction: float, group: int) -> Group:
        return [_remade(in_model(field, group)[0], image_of(group), rows, fraction)]

    field = np.zeros((len(order), rows, nx), np.float32)
    pair = pair_under(field)
    before = _mismatch(pair)
    if field_hz is not None:
        cycles = with_height(field_hz.T, rows, "edge").astype(np.float32) * (scan.echo_spacing_ms or 0) / 1000
        field = min((cycles, -cycles), key=lambda signed: _mismatch(pair_under(signed)))

    fov_mm = np.linalg.norm(scan.affine[:3, 2::-1], axis=0) * field.shape
    steps = [pattern.step for pattern in image_of(0).patterns]
    mismatches = []
    for fraction, blur in (OWN_ROUNDS if _is_own(groups[0]) else ROUNDS) if pair.any() else ():
        if fraction:
            groups = list(in_processes(partial(remade, fraction), numbers, threads))
        if field_hz is None:
            pair = pair_under(field) if fraction or field.any() else pair
            mismatches.append(_mismatch(pair))
            if not fraction and has_settled(mismatches):
                break
            field = _updated(field, pair, fov_mm, steps, blur)

    done = in_processes(
        lambda group: with_image_phases(in_model(field, group), image_of(group), rows), numbers, threads
    )
    return list(done), FieldFit("reversed" if field_hz is None else "fieldmap", before, _mismatch(pair_under(field)))
