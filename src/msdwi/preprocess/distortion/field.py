"""A scan's susceptibility field, from a pair of phase encodings or a field map, and what to know before trusting it."""

from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from msdwi.data.calibration import Calibration
from msdwi.data.notes import Notes
from msdwi.data.scan import Description
from msdwi.data.shells import is_b0
from msdwi.errors import InputError
from msdwi.files import read_json
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import FORMAT_VERSION, Series, save_image
from msdwi.preprocess.distortion.pair_cost import Distorted
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding
from msdwi.preprocess.distortion.susceptibility import fit_pair
from msdwi.preprocess.distortion.unwarp import Unwarper
from msdwi.preprocess.filters.apply import slice_axis
from msdwi.preprocess.gaps import bridge_samples, bridge_slices, empty_slices
from msdwi.preprocess.mask import brain_mask, erode
from msdwi.preprocess.review import unlike_times
from msdwi.preprocess.runs import Run, aligned_mean, fit_run, rolled
from msdwi.preprocess.spline import resample
from msdwi.preprocess.supplied import read_fieldmap
from msdwi.settings.config import PreprocessSettings

MIN_B0_SIGNAL = 0.7  # of the brightest b=0 volume's. At b=500 a brain has less.
MAX_MISMATCH = 0.3  # the measured phantom is left with 0.07; noise alone gives 1.4 over the SNR
MIN_COVERAGE = 0.9  # of the brain
MIN_DISPLACEMENT = 0.1  # voxels
LARGE_OFFSET = 1 / 30  # of the width
MIN_JACOBIAN = 0.2  # below it, five voxels or more fell into one
MAX_PILED_UP = 0.01  # of the brain
# The test of a field map's sign. On a measured head under six added fields, the slope was -0.6 to -1.1 with the right
# sign and 0.3 to 0.6 with the wrong one. Where the Jacobian varied less, the anatomy could outweigh it.
DETAIL_BLUR = 1 / 20  # of the width: slower variation is mostly shading
MIN_JACOBIAN_DETAIL = 0.025
WRONG_SLOPE = 0.15


class _Unweighted(NamedTuple):
    run: Run  # its b=0 volumes alone
    image: np.ndarray  # (i, j, k): their mean, in the pose of the best
    brain: np.ndarray  # boolean (i, j, k)
    reference: int  # the number of that volume in the whole series
    sidecar: dict[str, Any]


class _Estimate(NamedTuple):
    field: np.ndarray
    covered: np.ndarray  # boolean (i, j, k): where it was measured and not extrapolated
    images: list[np.ndarray]  # each encoding before and after, on the first run's grid
    facts: dict[str, Any]  # for the sidecar


def _review_sign(field: np.ndarray, image: np.ndarray, run: Run, brain: np.ndarray, notes: Notes) -> None:
    """Warn if the distorted b=0 `image` is bright where the field stretches it, and so should have dimmed it."""
    grid = run.grid
    shift_mm = run.encoding.shift_mm(run.encoding)
    unwarper = Unwarper(grid, field)
    signal = unwarper.sample(image, grid, np.eye(4), shift_mm)
    inside = unwarper.sample(brain.astype(np.float32), grid, np.eye(4), shift_mm) > 0.5
    inside = erode(inside, grid, DETAIL_BLUR * grid.width_mm / 2) & (signal > 0)
    if not inside.any():
        return
    blur = DETAIL_BLUR * grid.width_mm / grid.voxel_mm
    weight = ndimage.gaussian_filter(inside.astype(np.float32), blur)[inside]

    def detail(values: np.ndarray) -> np.ndarray:
        logarithm = np.log(np.where(inside, values, 1))
        return logarithm[inside] - ndimage.gaussian_filter(logarithm, blur)[inside] / weight

    jacobian = detail(unwarper.jacobian(np.eye(4), shift_mm).clip(MIN_JACOBIAN))
    if jacobian.std() > MIN_JACOBIAN_DETAIL and np.polyfit(jacobian, detail(signal), 1)[0] > WRONG_SLOPE:
        notes.warn(
            "The b=0 image is bright where the field map would have stretched and dimmed it. The map's sign or the "
            "phase-encode direction is probably wrong, and the correction then doubles the distortion."
        )


def _review_field(
    field: np.ndarray, covered: np.ndarray, run: Run, brain: np.ndarray, notes: Notes
) -> dict[str, float]:
    """Warn of a field that is not to be trusted, and give the size of the displacement in the brain, in voxels.

    The arrays are (i, j, k) on the run's grid. `covered` is where the field was measured.
    """
    shift_mm = run.encoding.shift_mm(run.encoding)
    displacement_mm = field[brain] * np.linalg.norm(shift_mm)
    median, high = np.percentile(np.abs(displacement_mm) / run.encoding.voxel_mm, [50, 99])
    if (coverage := covered[brain].mean()) < MIN_COVERAGE:
        notes.warn(f"The field was measured in only {coverage:.0%} of the brain, and is extrapolated in the rest.")
    if high < MIN_DISPLACEMENT:
        notes.warn(
            f"The field displaces the brain by under {MIN_DISPLACEMENT:g} voxel, which is less than EPI usually has. "
            "Check that a pair's phase encodings really are opposite, or that a field map is in Hz."
        )
    if (offset_mm := abs(np.median(displacement_mm))) > LARGE_OFFSET * run.grid.width_mm:
        notes.warn(
            f"The field displaces the whole brain by {offset_mm:.0f} mm. If the head moved along the phase-encode "
            "axis between the scans, and the frequency was not off, the field is wrong by that much."
        )
    jacobian = Unwarper(run.grid, field).jacobian(np.eye(4), shift_mm)
    if (piled_up := np.mean(jacobian[brain] < MIN_JACOBIAN)) > MAX_PILED_UP:
        notes.warn(f"In {piled_up:.0%} of the brain the signal piled up fivefold or more, and its detail is lost.")
    return {"Median": round(float(median), 3), "Percentile99": round(float(high), 3)}


def _some_volumes(series: Series, chosen: np.ndarray) -> Series:
    return Series(series.data[..., chosen], series.affine, np.zeros(len(chosen)), np.zeros((len(chosen), 3)))


def _load_unweighted(paths: ScanPaths, pool: Executor, notes: Notes, *, opposite: bool = False) -> _Unweighted:
    """The b=0 volumes that run the scan's own way or, if `opposite`, those among its `ReversedVolumes`."""
    series = Series.load(paths.recon)
    sidecar = read_json(beside(paths.recon, ".json"), FORMAT_VERSION)
    encoding = PhaseEncoding.from_sidecar(sidecar, series.affine)
    volumes = np.flatnonzero(is_b0(series.bvals))
    volumes = volumes[np.isin(volumes, sidecar.get("ReversedVolumes", [])) == opposite]
    if opposite:
        encoding = replace(encoding, sign=-encoding.sign)
    if not len(volumes):
        raise InputError(paths.recon, "has no b=0 volume, which the field needs; put a run that has one in its place")
    steps = 2 - slice_axis(series.data.shape, sidecar)
    run = Run(bridge_samples(_some_volumes(series, volumes))[0], encoding, slice_axis=2 - steps).rolled(steps)
    series = bridge_slices(run.series, empty_slices(run.series))
    brain = brain_mask(series)
    if not brain.any():
        raise InputError(paths.recon, "has no signal at b=0, so its distortion cannot be corrected")
    signals = series.data[brain].mean(axis=0)
    if (dim := signals < MIN_B0_SIGNAL * signals.max()).any():
        notes.warn(
            f"{dim.sum()} of the {len(dim)} b=0 volumes of {paths.name} are much dimmer than the brightest, and were "
            "not used for the field. If they are diffusion-weighted, give that scan its gradient table."
        )
        series, volumes = _some_volumes(series, np.flatnonzero(~dim)), volumes[~dim]
    run, fit = fit_run(replace(run, series=series), brain, PreprocessSettings(), pool)
    image = aligned_mean(run, fit.transforms, np.arange(len(volumes)))
    reference = int(volumes[fit.reference])
    return _Unweighted(run.rolled(-steps), rolled(image, -steps), rolled(brain, -steps), reference, sidecar)


def _mismatch(first: np.ndarray, second: np.ndarray, where: np.ndarray) -> float:
    """The norm of their difference over that of their mean."""
    total = np.linalg.norm((first + second)[where])
    return round(float(2 * np.linalg.norm((first - second)[where]) / total), 4) if total else 0.0


def _from_pair(forward: _Unweighted, backward: _Unweighted, notes: Notes) -> _Estimate:
    first = forward.run
    other = backward.run
    if not (first.encoding.readout_s and other.encoding.readout_s):
        notes.assume("A readout time is unknown, so both phase encodings were taken to be displaced equally far.")
    if unlike := unlike_times([forward.sidecar, backward.sidecar]):
        notes.warn(
            f"The two phase encodings differ in {unlike}, and so in contrast, which passes for distortion. "
            "The field may be wrong by a voxel or so wherever fluid meets tissue."
        )
    ahead = Distorted(forward.image, first.grid, first.encoding.shift_mm(first.encoding))
    behind = Distorted(backward.image, other.grid, other.encoding.shift_mm(first.encoding))
    planned = other.seen_from(first)
    fit = fit_pair(ahead, behind, planned)

    unwarper = Unwarper(first.grid, fit.field)
    covered = first.grid.within(other.grid, fit.transform)
    before = [forward.image, fit.gain * covered * resample(behind.image, behind.grid, fit.transform, first.grid)]
    after = [
        unwarper.unwarp(ahead.image, ahead.grid, np.eye(4), ahead.shift_mm),
        fit.gain * covered * unwarper.unwarp(behind.image, behind.grid, fit.transform, behind.shift_mm),
    ]
    mismatch = _mismatch(after[0], after[1], forward.brain & covered)
    if mismatch > MAX_MISMATCH:
        notes.warn(
            f"The two phase encodings still differ by {mismatch:.0%} after the correction, so the field is probably "
            "wrong. Check in the report that they show the same head with the same contrast."
        )
    move = np.linalg.solve(planned, fit.transform)
    facts = {
        "PhaseEncodings": [first.encoding.describe(), other.encoding.describe()],
        "MismatchBefore": _mismatch(before[0], before[1], forward.brain & covered),
        "MismatchAfter": mismatch,
        "Gain": round(fit.gain, 6),
        "TranslationMm": round(float(np.linalg.norm(move[:3, 3])), 3),
        "RotationDegrees": round(float(np.degrees(Rotation.from_matrix(move[:3, :3]).magnitude())), 3),
    }
    return _Estimate(fit.field, covered, [before[0], after[0], before[1], after[1]], facts)


def _from_fieldmap(forward: _Unweighted, path: Path, units: str | None, notes: Notes) -> _Estimate:
    run = forward.run
    field_hz, covered = read_fieldmap(path, forward.image.shape, run.series.affine, notes, units)
    shift_mm = run.encoding.shift_mm(run.encoding)
    notes.assume("The head was taken to lie in the field map as it does in the reference b=0 volume.")
    _review_sign(field_hz, forward.image, run, forward.brain, notes)
    after = Unwarper(run.grid, field_hz).unwarp(forward.image, run.grid, np.eye(4), shift_mm)
    return _Estimate(field_hz, covered, [forward.image, after], {"PhaseEncodings": [run.encoding.describe()]})


def _copy_from_calibration(paths: ScanPaths, run: ScanPaths) -> None:
    """The field that the reconstruction of a `run` has undone, since its shots ran both ways."""
    scan = Description.load(run.description).scan
    slices = ([index] for index in range(scan.shape[2]))  # one by one, since their maps are large
    field = np.dstack([Calibration.load(run.calibration, one).field_map(scan, one) for one in slices])
    fit = Calibration.load(run.calibration, ()).field_fit
    assert fit is not None
    series = Series.load(run.recon)
    voxels_per_unit = scan.echo_spacing_ms / 1000 * scan.acquired.rows / scan.echo_step if scan.echo_spacing_ms else 1
    brain = brain_mask(series)
    median, high = np.percentile(abs(field[brain] if brain.any() else field) * voxels_per_unit, [50, 99])
    sidecar = {
        "Description": "Off-resonance, which the reconstruction has undone. A positive value displaced the shots whose "
        "PhaseEncodingDirection would be j towards rising j.",
        "Units": "Hz" if scan.echo_spacing_ms else "voxels",
        "Method": fit.method,
        "UndoneInReconstruction": True,
        "Scans": [run.name],
        "PhaseEncodings": [],
        "DisplacementVoxels": {"Median": round(float(median), 3), "Percentile99": round(float(high), 3)},
        "MismatchBefore": fit.mismatch_before,
        "MismatchAfter": fit.mismatch_after,
    }
    save_image(paths.encodings, series.data[..., [series.bvals.argmin()] * 2], series.affine)
    save_image(paths.field, field, series.affine, sidecar | Notes().sidecar())


def field_stage(
    paths: ScanPaths,
    forward: str,
    backward: str | None,
    fieldmap: Path | None,
    threads: int,
    units: str | None = None,
    undistorted: bool = False,
) -> None:
    """Write the field of the scan named `forward`, from the scan named `backward` or else from `fieldmap`.

    With one name for both, that scan has both directions. `units` are the field map's, if its sidecar names none.
    A scan that is `undistorted` has its field already.
    """
    if undistorted:
        _copy_from_calibration(paths, replace(paths, name=forward, works_as=paths.name))
        return
    notes = Notes()
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        first = _load_unweighted(replace(paths, name=forward), pool, notes)
        if backward:
            second = _load_unweighted(replace(paths, name=backward), pool, notes, opposite=backward == forward)
            estimate = _from_pair(first, second, notes)
        else:
            assert fieldmap is not None
            estimate = _from_fieldmap(first, fieldmap, units, notes)
    displacement = _review_field(estimate.field, estimate.covered, first.run, first.brain, notes)
    notes.show()
    sidecar = {
        "Description": "Off-resonance on the corrected grid. A positive value displaces signal along the first run's "
        "PhaseEncodingDirection: by that many voxels or, in Hz, by that many times its TotalReadoutTime.",
        "Units": "Hz" if first.run.encoding.readout_s else "voxels",
        "Method": "reversed" if backward else "fieldmap",
        "Scans": [name for name in (forward, backward) if name],
        "ReferenceVolume": first.reference,
        "DisplacementVoxels": displacement,
    }
    affine = first.run.series.affine
    save_image(paths.encodings, np.stack(estimate.images, axis=-1), affine, threads=threads)
    save_image(paths.field, estimate.field, affine, sidecar | estimate.facts | notes.sidecar())
