"""What `msdwi inspect` prints."""

import math
import textwrap

import numpy as np

from msdwi.convert.store import kspace_bytes, stored_coils
from msdwi.data.acquisition import ky_of
from msdwi.data.directions import runs_both_ways
from msdwi.data.frames import axis_directions, slice_plane
from msdwi.data.scan import Description, Scan
from msdwi.data.shells import describe_bvals
from msdwi.errors import size_text
from msdwi.settings.config import ConvertSettings

FORMAT_NAMES = {"ismrmrd": "ISMRMRD", "twix": "Siemens twix", "array": "array with a sidecar", "nifti": "NIfTI series"}
MAP_VOLUMES = 118  # the tensor maps, the dwiref, up to 45 harmonics each of the ODF and the FOD, and three peaks


def _orientation(scan: Scan) -> str:
    names = ("i", "j", "k") if scan.format == "nifti" else ("read", "phase", "slice")
    runs = [f"{name} to {side}" for name, side in zip(names, axis_directions(scan.affine), strict=True)]
    return f"{slice_plane(scan.affine)}; {', '.join(runs)}"


def _slices(scan: Scan) -> str:
    if scan.acquisition is None or scan.acquisition.bands == 1:
        return str(scan.shape[2])
    groups, bands = scan.acquisition.slice_groups.shape
    return f"{scan.shape[2]}, multiband: {groups} group{'s' * (groups > 1)} of {bands} excited together"


def _averages(scan: Scan) -> str:
    counts = np.bincount([image.volume for image in scan.acquired.images])
    return f"{counts.min()} to {counts.max()}" if np.ptp(counts) else str(counts.max())


def _sampling(scan: Scan) -> str:
    acquisition = scan.acquired
    rows = np.unique(ky_of(acquisition.usual))
    below = rows[0]
    above = acquisition.rows - 1 - rows[-1]
    parts = [f"{len(rows)} of {acquisition.rows} lines (rows {rows[0]} to {rows[-1]})"]
    if acquisition.partial_fourier < 1:
        side = "low" if below > above else "high"
        parts.append(f"partial Fourier {acquisition.partial_fourier:.2f} with {side} ky left out")
    if min(below, above) >= max(np.diff(rows).max(), 2):
        parts.append(f"phase resolution {1 - 2 * min(below, above) / acquisition.rows:.0%}")
    if (acceleration := np.diff(rows).mean()) > 1:
        parts.append(f"acceleration {acceleration:.2g}")
    if shared := len(ky_of(acquisition.usual)) - len(rows):
        parts.append(f"{shared} echoes on lines that another shot reads too")
    if acquisition.rows > scan.shape[1]:
        parts.append(f"phase oversampling {acquisition.rows / scan.shape[1] - 1:.0%}")
    if runs_both_ways(acquisition.usual):
        parts.append("shots run both ways along ky")
    if others := {image.volume for image in acquisition.images if image.patterns != acquisition.usual}:
        parts.append(f"other lines or shots in {len(others)} of the volumes")
    return ", ".join(parts)


def _timing(scan: Scan) -> str:
    known = {
        "{:.3g} T": scan.field_strength_t,
        "TE {:g} ms": scan.echo_time_ms,
        "TR {:g} ms": scan.repetition_time_ms,
        "echo spacing {:g} ms": scan.echo_spacing_ms,
        "phase encoding {}": scan.phase_encoding_direction,
    }
    return ", ".join(text.format(value) for text, value in known.items() if value)


def _disk(scan: Scan, convert: ConvertSettings) -> str:
    """Images are counted uncompressed: the reconstructed and the corrected series, and the maps."""
    voxels = math.prod(scan.shape)
    results = 4 * voxels * (2 * scan.volumes + MAP_VOLUMES)
    if scan.format == "nifti":
        return f"up to {size_text(results)}"
    coil_maps = 8 * stored_coils(scan, convert) * scan.shape[0] * scan.sampling.shape[1] * scan.shape[2]
    work = kspace_bytes(scan, convert) + coil_maps + 4 * voxels * scan.volumes
    return (
        f"about {size_text(work + results)} ({size_text(work)} of working files, up to {size_text(results)} of results)"
    )


def summary(description: Description, convert: ConvertSettings) -> str:
    scan = description.scan
    voxel_mm = " x ".join(f"{size:.3g}" for size in np.linalg.norm(scan.affine[:3, :3], axis=0))
    facts = {
        "Format": FORMAT_NAMES[scan.format],
        "Matrix": f"{scan.shape[0]} x {scan.shape[1]}, voxels of {voxel_mm} mm",
        "Slices": _slices(scan),
        "Volumes": f"{len(description.bvals)} of {scan.volumes}" if description.left_out else str(scan.volumes),
    }
    if scan.format != "nifti":
        kept = stored_coils(scan, convert)
        facts |= {
            "Averages": _averages(scan),
            "Shots": str(len(scan.sampling)),
            "Coils": str(scan.coils) + (f", compressed to {kept}" if kept < scan.coils else ""),
            "Sampling": _sampling(scan),
        }
    facts |= {
        "Orientation": _orientation(scan),
        "Shells": describe_bvals(description.bvals),
        "Protocol": _timing(scan),
        "Disk needed": _disk(scan, convert),
    }
    lines = [f"{name:<13}{value}" for name, value in facts.items() if value]
    for title, notes in (("Assumed", scan.assumptions), ("Warnings", scan.warnings)):
        if notes:
            lines += ["", title]
            lines += [textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in notes]
    return "\n".join(lines)
