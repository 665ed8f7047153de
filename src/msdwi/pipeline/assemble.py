"""From reconstructed slice groups to a series with its gradient table, sidecar, warnings and tables of health."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from msdwi.data.acquisition import Acquisition, ky_of
from msdwi.data.calibration import Calibration
from msdwi.data.directions import reversed_volumes
from msdwi.data.kspace import KSpace
from msdwi.data.notes import Notes
from msdwi.data.results import ACTIONS, SPIKE, SliceResult
from msdwi.data.scan import Description
from msdwi.errors import InputError
from msdwi.io.series import Series
from msdwi.recon import health
from msdwi.settings.config import ReconstructSettings

MEASURES = {"residual": "residual", "converged": "converged", "snr": "snr", "shot_mismatch": "mismatch"}  # by column
RESIDUALS = np.dtype(
    [
        *[(name, "i4") for name in ("slice", "volume")],
        ("residual", "f8"),
        ("converged", "?"),
        *[(name, "f8") for name in ("snr", "shot_mismatch", "map_ghost")],
    ]
)
SHOTS = np.dtype(
    [
        *[(name, "i4") for name in ("slice", "volume", "average", "shot")],
        ("fault", "U16"),
        ("size", "f8"),
        ("action", "U16"),
    ]
)
POSES = np.dtype(
    [
        *[(name, "i4") for name in ("slice", "volume", "average", "shot")],
        *[(name, "f8") for name in ("trans_i_mm", "trans_j_mm", "rot_k_deg")],
    ]
)


@dataclass(frozen=True, eq=False)
class ReconstructedSeries(Series):
    """What `msdwi.reconstruct_scan` returns.

    data            float32 magnitudes (x, y, slice, volume), in the units of the whitened k-space
    affine          from voxels to world RAS, in mm. Slices that are unevenly spaced have none: its third column is NaN
    bvals           (volume,), in s/mm²
    gradients       (volume, 3), unit vectors in world RAS, or zero
    sidecar         the acquisition, the calibration and the settings, with the keys of docs/outputs.md
    warnings        sentences on what may be wrong
    residuals       a record for each image, with the columns of a run's table of residuals
    corrupted_shots a record for each shot that was not used as it came, with the columns of a run's table of shots
    poses           likewise for each shot of the images during which the head moved
    field           float32 (x, y, slice): the off-resonance that was undone, if the shots ran both ways; else None

    The warnings and the records number the slices and volumes as the whole scan does.
    """

    sidecar: dict[str, Any]
    residuals: np.ndarray
    corrupted_shots: np.ndarray
    poses: np.ndarray
    field: np.ndarray | None

    @property
    def warnings(self) -> list[str]:
        return list(self.sidecar["Warnings"])

    def save(self, path: str | PathLike[str], sidecar: dict[str, Any] | None = None, **options: Any) -> None:
        """Write a .nii or .nii.gz file, with FSL's .bval and .bvec and the .json sidecar beside it."""
        if not str(path).endswith((".nii", ".nii.gz")):
            raise InputError(path, "must end in .nii or .nii.gz")
        if np.isnan(self.affine).any():
            raise InputError(path, "cannot hold slices that are unevenly spaced; reconstruct an even run of them")
        super().save(Path(path), self.sidecar | (sidecar or {}), **options)


def acquisition_facts(kspace: KSpace) -> dict[str, Any]:
    """The sidecar's account of a raw scan, in BIDS terms and units where BIDS has them."""
    scan = kspace.scan
    acquisition = scan.acquired
    facts = {
        "SourceFormat": scan.format,
        "NumberShots": len(acquisition.usual),
        "PartialFourier": round(acquisition.partial_fourier, 4),
        "Averages": scan.averages,
        "ReceiveCoils": scan.coils,
        "VirtualCoils": kspace.coils,
        "AcquiredLines": len(ky_of(acquisition.usual)),
        "EncodedLines": acquisition.rows,
        "InPlaneAcceleration": round(scan.echo_step / len(acquisition.usual), 2),
        "MultibandAccelerationFactor": acquisition.bands if acquisition.bands > 1 else None,
        **scan.encoding_facts(),
        "EchoTime": scan.echo_time_ms and scan.echo_time_ms / 1000,
        "RepetitionTime": scan.repetition_time_ms and scan.repetition_time_ms / 1000,
        "MagneticFieldStrength": scan.field_strength_t,
    }
    return {key: value for key, value in facts.items() if value is not None}


def _calibration_facts(calibration: Calibration, kspace: KSpace, slices: list[int]) -> dict[str, Any]:
    """Each list has an entry for every slice."""
    summary = calibration.summary[slices]
    facts = {
        "CoilMaps": "given" if kspace.given_maps else "espirit",
        "Calibration": {
            "Source": summary["source"].tolist(),
            "ShotPhaseRad": summary["shot_rad"].round(3).tolist(),
            "RowsBeyondEdge": ((summary["field_rows"] - kspace.scan.acquired.rows) // 2).tolist(),
        },
        "GhostCorrection": kspace.ghost_correction | {"SecondOrderRad": summary["polarity_rad"].round(3).tolist()},
    }
    if kspace.scan.acquired.bands == 1:
        return facts
    return facts | {"CaipiShift": calibration.search.caipi.shift, "CaipiMisfit": round(calibration.search.misfit, 3)}


def _affine_of(slices: list[int], affine: np.ndarray) -> np.ndarray:
    """For those slices alone."""
    steps = set(np.diff(slices).tolist()) or {1}
    moved = affine.copy()
    moved[:3, 3] += slices[0] * affine[:3, 2]
    moved[:3, 2] *= steps.pop() if len(steps) == 1 else np.nan
    return moved


def _shot_rows(faults: np.ndarray, bands: np.ndarray, acquisition: Acquisition, numbers: dict[int, int]) -> list[tuple]:
    """One slice group's `SHOTS` records. `numbers` has the output's number for each of the input's volumes."""
    rows = []
    for number, shot, band, fault, size in faults.tolist():
        image = acquisition.images[number]
        if image.volume in numbers:
            rows.append((bands[band], numbers[image.volume], image.average, shot, fault, size, ACTIONS[fault]))
    return rows


def _pose_rows(poses: np.ndarray, bands: np.ndarray, acquisition: Acquisition, numbers: dict[int, int]) -> list[tuple]:
    """Likewise its `POSES` records."""
    rows = []
    for number, shot, y_mm, x_mm, turn_rad in poses.tolist():
        image = acquisition.images[number]
        if image.volume in numbers:
            place = numbers[image.volume], image.average, shot
            rows += [(index, *place, x_mm, y_mm, np.degrees(turn_rad)) for index in bands]
    return rows


def assemble(
    description: Description,
    kspace: KSpace,
    calibration: Calibration,
    results: Iterable[tuple[int, SliceResult]],
    settings: ReconstructSettings,
    slices: list[int],
    volumes: list[int],
    reconstructed: Sequence[int],
) -> ReconstructedSeries:
    """The series of those `slices` and `volumes`, from the `results` of their slice groups, by group.

    The results hold the volumes of the input that are listed in `reconstructed`.
    """
    scan = kspace.scan
    nx, ny, _ = scan.shape
    acquired = description.kept[volumes].tolist()
    places = [reconstructed.index(volume) for volume in acquired]
    data = np.empty((nx, ny, len(slices), len(volumes)), np.float32, order="F")
    residuals = np.empty(data.shape[2:], RESIDUALS)
    residuals["slice"], residuals["volume"] = np.meshgrid(slices, volumes, indexing="ij")
    residuals["map_ghost"] = calibration.summary["ghost_level"][slices, None]
    numbers = dict(zip(acquired, volumes, strict=True))
    rows = []
    pose_rows = []
    ghost_rad = 0.0
    for group, result in results:
        bands = scan.acquired.slice_groups[group]
        rows += _shot_rows(result.faults, bands, scan.acquired, numbers)
        pose_rows += _pose_rows(result.poses, bands, scan.acquired, numbers)
        ghost_rad = max(ghost_rad, float(result.ghost_rad.max()))
        for band in np.flatnonzero(np.isin(bands, slices)):
            place = slices.index(bands[band])
            data[:, :, place] = result.magnitude[places, band * ny : (band + 1) * ny].T
            for column, name in MEASURES.items():
                by_band = np.broadcast_to(getattr(result, name).T, (len(bands), len(reconstructed)))
                residuals[column][place] = by_band[band, places]
    shots = np.array(sorted(row for row in rows if row[0] in slices), SHOTS)
    poses = np.array(sorted(row for row in pose_rows if row[0] in slices), POSES)

    residual, converged, snr, mismatch = (residuals[column] for column in MEASURES)
    notes = Notes(warnings=health.sampling_warnings(scan.acquired, kspace.coils)).joined(calibration.notes(slices))
    notes.warnings += health.image_warnings(residual, converged, snr, mismatch, slices)
    notes.warnings += health.shot_warnings(shots, residuals.size)
    notes.harmless += health.shot_warnings(shots[shots["fault"] == SPIKE], residuals.size)
    sidecar = description.completed(acquisition_facts(kspace), notes) | _calibration_facts(calibration, kspace, slices)
    sidecar["GhostCorrection"]["LargestOfOneImageRad"] = round(ghost_rad, 3)
    if calibration.field_fit:
        sidecar.pop("PhaseEncodingDirection", None)
        sidecar["SusceptibilityCorrected"] = True
    if opposite := reversed_volumes(scan.acquired, acquired):
        sidecar["ReversedVolumes"] = opposite
    if "SliceTiming" in sidecar:
        sidecar["SliceTiming"] = [sidecar["SliceTiming"][index] for index in slices]
    sidecar |= {
        "SkullStripped": False,
        "Reconstruction": asdict(settings),
        "SpoiltShots": dict.fromkeys(ACTIONS, 0) | Counter(shots["fault"].tolist()),
        "RegisteredImages": len(np.unique(poses[["slice", "volume", "average"]])),
        **description.scan.notes.joined(scan.notes).joined(notes).sidecar(),
    }
    table = description.bvals[volumes], description.gradients[volumes]
    field = calibration.field_map(scan, slices) if calibration.field_fit and calibration.sensitivities else None
    affine = _affine_of(slices, scan.affine)
    return ReconstructedSeries(data, affine, *table, sidecar, residuals.ravel(), shots, poses, field)
