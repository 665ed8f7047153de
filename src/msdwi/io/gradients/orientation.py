"""What a table's three columns mean: their order and signs, and the frame that they are in."""

import re
from pathlib import Path

import numpy as np

from msdwi.data.frames import LPS_AXES, fsl_axes, voxel_axes
from msdwi.data.notes import Notes
from msdwi.data.scan import Scan
from msdwi.errors import InputError
from msdwi.io.bids import IMAGE_SUFFIXES, first_beside
from msdwi.io.gradients.formats import Table
from msdwi.settings.config import GradientSettings

MAGNET_AXES = np.diag([-1.0, 1.0, -1.0])  # Siemens x, y, z for a head-first supine patient: left, anterior, inferior
PARALLEL_DEG = 3.0
_MEANINGS = {
    "logical": "logical (read, phase, slice), rising with the image's three indices",
    "ras": "world RAS",
    "magnet": "the magnet's x, y and z for a head-first supine patient (left, anterior, inferior)",
}


def axes_matrix(axes: str) -> np.ndarray:
    """The signed permutation that a `gradients.axes` value such as "y,-x,z" applies to a column vector."""
    parts = axes.replace(" ", "").split(",")
    if sorted(re.sub(r"^[-+]", "", part) for part in parts) != ["x", "y", "z"]:
        raise InputError("gradients.axes", f"{axes!r} must name x, y and z once each, as in y,-x,z")
    return np.array([np.eye(3)["xyz".index(part[-1])] * (-1 if part[0] == "-" else 1) for part in parts])


def axes_name(matrix: np.ndarray) -> str:
    """The inverse of `axes_matrix`, with the fewest minus signs: diffusion cannot tell g from -g."""
    matrix = matrix * np.sign(matrix.sum())
    return ",".join("-" * int(row.sum() < 0) + "xyz"[abs(row).argmax()] for row in matrix)


def _fsl_frame(path: Path, scan: Scan, settings: GradientSettings, notes: Notes) -> tuple[np.ndarray, str]:
    """An FSL table belongs to one image, whose axes may be ordered and signed unlike ours."""
    if settings.reference is not None:
        reference: Path | None = Path(settings.reference).expanduser()
    else:
        reference = None if scan.format == "nifti" else first_beside(path, IMAGE_SUFFIXES)
    if reference is None:
        if scan.format == "nifti":
            return fsl_axes(scan.affine), "the FSL frame of the input image"
        advice = "if it came with the scanner's own NIfTI image, name that in gradients.reference"
        return fsl_axes(scan.affine), f"the FSL frame of msdwi's output image; {advice}"
    if not reference.is_file():
        raise InputError(reference, "does not exist, but the gradient table's FSL frame is to come from it")
    from msdwi.io.nifti import open_nifti, read_affine  # most runs need no nibabel here

    with open_nifti(reference) as image:
        axes = fsl_axes(read_affine(reference, image.header)[0])
    tilt = np.degrees(np.arccos(min(1, abs(axes.T @ voxel_axes(scan.affine)).max(1).min())))
    if tilt > PARALLEL_DEG:
        notes.warnings.append(
            f"The axes of {reference.name}, which gave the gradient table's frame, are {tilt:.0f}° from the scan's. "
            "Check that it is an image of this acquisition, and that the scan's orientation is known."
        )
    return axes, f"the FSL frame of {reference.name}"


def fixed_frames(affine: np.ndarray, system: str | None = None) -> dict[str, np.ndarray]:
    """The frames that need no other image. A .dvs file's `prs` columns are phase, read, slice."""
    logical = voxel_axes(affine)[:, [1, 0, 2] if system == "prs" else [0, 1, 2]]
    return {"logical": logical, "lps": LPS_AXES, "ras": np.eye(3)}


def table_frame(path: Path, table: Table, scan: Scan, settings: GradientSettings, notes: Notes) -> np.ndarray:
    """The axes of the table's columns in world RAS. Whatever the settings leave open is noted as an assumption."""
    frame: str | None = settings.frame
    if frame == "auto":
        by_format = {"FSL": "fsl", "MRtrix": "ras", "GE tensor.dat": "logical", "xyz": "magnet", "prs": "logical"}
        frame = by_format.get(table.system or table.format)
    if frame is None:
        lacks = "has its b-values first" if table.format == "b-first" else "names no CoordinateSystem"
        raise InputError(path, f"{lacks}, so its frame is unknown; set gradients.frame")
    if frame == "fsl":
        axes, meaning = _fsl_frame(path, scan, settings, notes)
        if settings.reference is None:
            notes.assumptions.append(f"The directions in {path.name} were taken to be in {meaning}.")
        return axes
    if settings.reference is not None:
        notes.warnings.append(f"gradients.reference was not used, because {path.name} is not in the fsl frame.")
    if settings.frame == "auto":
        meaning = _MEANINGS[frame].replace("read, phase", "phase, read" if table.system == "prs" else "read, phase")
        notes.assumptions.append(
            f"{path.name} is in the {table.format} format, so its axes were taken to be {meaning}; "
            "gradients.frame sets another frame."
        )
    return MAGNET_AXES if frame == "magnet" else fixed_frames(scan.affine, table.system)[frame]
