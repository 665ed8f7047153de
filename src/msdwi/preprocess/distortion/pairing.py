"""Whether a scan's runs, reversed scan and field map go together, judged from their headers before any long work."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msdwi.data.scan import Description
from msdwi.errors import InputError
from msdwi.io.layout import ScanPaths
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding, opposite_run
from msdwi.preprocess.motion.transforms import Grid, between
from msdwi.preprocess.supplied import read_fieldmap

MIN_OVERLAP = 0.05  # of the first run's field of view
IMPOSSIBLE_DISPLACEMENT = 1 / 4  # of the width
_HOW_TO_STATE = "give PhaseEncodingDirection in its .json sidecar, or set acquisition.phase_encoding_direction"


class InspectedScan(NamedTuple):
    source: Path
    shape: tuple[int, ...]
    encoding: PhaseEncoding
    has_b0: bool = True
    undistorted: bool = False  # its shots run both ways, so its reconstruction undoes the field

    @classmethod
    def load(cls, source: Path, paths: ScanPaths) -> "InspectedScan":
        description = Description.load(paths.description)
        scan = description.scan
        encoding = PhaseEncoding.from_sidecar(description.encoding, scan.affine)
        return cls(source, scan.shape, encoding, bool(description.b0_volumes), scan.blip_reversed)


def _check_overlap(first: InspectedScan, other: InspectedScan) -> None:
    grid = Grid.of(first.shape, first.encoding.affine)
    other_grid = Grid.of(other.shape, other.encoding.affine)
    planned = between(grid, first.encoding.affine, other_grid, other.encoding.affine)
    if grid.within(other_grid, planned).mean() < MIN_OVERLAP:
        cause = f"does not overlap {first.source.name} in the scanner's coordinates"
        raise InputError(other.source, f"{cause}; the two must be of one head in one session")


def _check_reversed(first: InspectedScan, backward: InspectedScan) -> None:
    if not backward.encoding.opposes(first.encoding):
        relation = "the same direction as" if backward.encoding.shares_axis(first.encoding) else "another axis than"
        found = f"is phase-encoded {backward.encoding.describe()}"
        wanted = f"which is {first.encoding.describe()}; a reversed scan must run the opposite way"
        raise InputError(backward.source, f"{found}: {relation} {first.source.name}, {wanted}")


def _check_uncorrected_runs(runs: Sequence[InspectedScan]) -> None:
    """With no field, runs can be joined only if they are distorted alike."""
    first = runs[0]
    for run in runs[1:]:
        if not run.encoding.shares_axis(first.encoding):
            found = f"is phase-encoded {run.encoding.describe()}: another axis than {first.source.name}"
            advice = "name a reversed scan or a field map, or give each run its own session"
            raise InputError(run.source, f"{found}, so their distortions differ; {advice}")
    if any(run.encoding.sign for run in runs):
        _check_directions_known(runs)


def _check_directions_known(scans: Sequence[InspectedScan]) -> None:
    for scan in scans:
        if not scan.encoding.sign:
            raise InputError(scan.source, f"has an unknown phase-encode direction, which is needed; {_HOW_TO_STATE}")


def _check_fieldmap(runs: Sequence[InspectedScan], path: Path, units: str | None) -> None:
    first = runs[0]
    field_hz, measured = read_fieldmap(path, first.shape, first.encoding.affine, units=units)
    for run in runs:
        if not run.encoding.readout_s:
            advice = "give TotalReadoutTime in its .json sidecar, or set acquisition.total_readout_time_s"
            raise InputError(run.source, f"has an unknown readout time, which a field map needs; {advice}")
    high_hz = np.percentile(np.abs(field_hz[measured]), 90)
    displacement_mm = high_hz * np.linalg.norm(first.encoding.shift_mm(first.encoding))
    if displacement_mm > IMPOSSIBLE_DISPLACEMENT * Grid.of(first.shape, first.encoding.affine).width_mm:
        cause = f"exceeds {high_hz:.0f} Hz in a tenth of its voxels, which would move them by {displacement_mm:.0f} mm"
        raise InputError(path, f"{cause}; give a field map in Hz, not a phase or magnitude image")


def _check_undistorted(runs: Sequence[InspectedScan], backward: InspectedScan | None) -> None:
    if backward:
        cause = "cannot serve as a reversed scan where shots run both ways along ky: those give their own field"
        raise InputError(backward.source, cause)
    for run in runs:
        if not run.undistorted:
            raise InputError(run.source, "is distorted, unlike the blip-up/down runs of its scan; give it a session")


def check_scans(
    runs: Sequence[InspectedScan], backward: InspectedScan | None, fieldmap: Path | None, units: str | None = None
) -> None:
    """Raise an `InputError` unless the runs can be corrected together, with the reversed scan or field map if given."""
    first = runs[0]
    scans = [*runs, backward] if backward else list(runs)
    if not any(run.has_b0 for run in runs):
        raise InputError(first.source, "has no b=0 volume, and nor has any other run of its scan")
    for other in scans[1:]:
        _check_overlap(first, other)
    if any(scan.undistorted for scan in scans):
        _check_undistorted(runs, backward)
        if fieldmap:
            read_fieldmap(fieldmap, first.shape, first.encoding.affine, units=units)
        return
    if not (backward or fieldmap or opposite_run([run.encoding for run in runs])):
        _check_uncorrected_runs(runs)
        return
    _check_directions_known(scans)
    if backward:
        _check_reversed(first, backward)
    if fieldmap:
        _check_fieldmap(runs, fieldmap, units)


def pairing_stage(
    paths: ScanPaths,
    scans: list[str],
    sources: list[Path],
    reversed_source: Path | None,
    fieldmap: Path | None,
    units: str | None = None,
    own_fields: list[str] | None = None,
    own_sources: list[Path] | None = None,
) -> None:
    """Refuse runs, a reversed scan or a field map that do not go together. `sources` are the files of the `scans`.

    `own_fields` names the later runs that have a reversed scan of their own, and `own_sources` are those scans' files.
    """
    named = zip(sources, scans, strict=True)
    runs = [InspectedScan.load(source, ScanPaths(paths.results, name)) for source, name in named]
    backward = InspectedScan.load(reversed_source, paths.reversed) if reversed_source else None
    check_scans(runs, backward, fieldmap, units)
    for name, source in zip(own_fields or [], own_sources or [], strict=True):
        own = InspectedScan.load(source, ScanPaths(paths.results, name).reversed)
        run = runs[scans.index(name)]
        if not run.has_b0:
            raise InputError(run.source, f"has no b=0 volume to pair with its reversed scan, {source.name}")
        check_scans([run], own, None)
