"""A NIfTI series as input: it skips conversion and reconstruction. Of its sidecars, only what is read here is kept."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msdwi.data.notes import Notes
from msdwi.data.scan import Description, Scan
from msdwi.errors import InputError
from msdwi.files import unchanged
from msdwi.io.bids import read_sidecars
from msdwi.io.layout import ScanPaths
from msdwi.io.nifti import check_length, open_nifti, read_affine
from msdwi.io.raw.raw_file import check_limit
from msdwi.io.series import Series

LONGEST_S = {  # no diffusion scan has longer ones, and each is below the shortest that it could be in milliseconds
    "TotalReadoutTime": 1.0,
    "EffectiveEchoSpacing": 0.01,
    "EchoTime": 1.0,
    "RepetitionTime": 100.0,
}
LARGEST = LONGEST_S | {"PartialFourier": 1.0, "MagneticFieldStrength": 30.0}
DIRECTIONS = "PhaseEncodingAxis", "PhaseEncodingDirection", "SliceEncodingDirection"
MAX_VALUES = 2_000_000_000  # voxels times volumes


def _number(value: Any) -> float:
    """NaN for what is no number."""
    try:
        return float(str(value))
    except ValueError:
        return float("nan")


def _directions(given: dict[str, Any], notes: Notes) -> dict[str, Any]:
    kept: dict[str, Any] = {}
    for key in DIRECTIONS:
        if key in given:
            word = str(given[key]).strip().lower().translate(str.maketrans("xyz", "ijk", "+"))  # early BIDS had xyz
            if re.fullmatch("[ijk]-?", word):
                kept[key] = word
            else:
                notes.warn(f"The sidecar's {key} is not i, j or k, with or without a minus, so it was not used.")
    if axis := kept.get("PhaseEncodingDirection", kept.get("PhaseEncodingAxis")):
        kept["PhaseEncodingAxis"] = axis[0]
    return kept


def _numbers(given: dict[str, Any], notes: Notes) -> dict[str, Any]:
    kept = {}
    for key in (key for key in LARGEST if key in given):
        value = _number(given[key])
        if 0 < value <= LARGEST[key]:
            kept[key] = value
        elif key in LONGEST_S and value > 0:
            unit = "milliseconds" if value <= 1000 * LONGEST_S[key] else "microseconds"
            notes.warn(f"The sidecar's {key} of {value:g} is probably in {unit}, not seconds, so it was not used.")
        else:
            notes.warn(f"The sidecar's {key} is not a number above 0 and up to {LARGEST[key]:g}, so it was not used.")
    return kept


def _slice_timing(given: Any, slices: int, notes: Notes) -> dict[str, Any]:
    times = [_number(time) for time in given] if isinstance(given, list) else []
    if len(times) != slices or not all(time >= 0 for time in times):
        notes.warn(f"The sidecar's SliceTiming is not one time for each of the {slices} slices, so it was not used.")
    elif max(times) > LONGEST_S["RepetitionTime"]:
        notes.warn("The sidecar's SliceTiming is probably in milliseconds, not seconds, so it was not used.")
    else:
        return {"SliceTiming": times}
    return {}


def _bands(given: Any, slices: int, notes: Notes) -> dict[str, Any]:
    bands = _number(given)
    if bands >= 1 and bands.is_integer() and slices % bands == 0:
        return {"MultibandAccelerationFactor": int(bands)}
    notes.warn(f"The sidecar's MultibandAccelerationFactor does not divide the {slices} slices, so it was not used.")
    return {}


def acquisition_facts(image: Path, shape: tuple[int, ...], notes: Notes) -> dict[str, Any]:
    """By BIDS's names and in its units, from the sidecars that apply to an image of `shape`."""
    given = read_sidecars(image, (*DIRECTIONS, *LARGEST, "SliceTiming", "MultibandAccelerationFactor"))
    facts = _directions(given, notes) | _numbers(given, notes)
    slice_axis = "ijk".index(facts.get("SliceEncodingDirection", "k")[0])
    if "SliceTiming" in given:
        facts |= _slice_timing(given["SliceTiming"], shape[slice_axis], notes)
    if "MultibandAccelerationFactor" in given:
        facts |= _bands(given["MultibandAccelerationFactor"], shape[slice_axis], notes)
    if "EffectiveEchoSpacing" in facts and "PhaseEncodingAxis" in facts:
        lines = shape["ijk".index(facts["PhaseEncodingAxis"])]
        facts.setdefault("TotalReadoutTime", facts["EffectiveEchoSpacing"] * (lines - 1))  # BIDS's definition
    return facts


def describe_nifti(path: Path) -> Scan:
    """The series' shape and geometry, from its header alone."""
    notes = Notes()
    with open_nifti(path) as image:
        shape = (*map(int, image.shape), 1)
        volumes = max(shape[3:], default=0)
        if len(image.shape) < 3 or min(shape) < 1 or math.prod(shape[3:]) != volumes:
            raise InputError(path, f"has the shape {image.shape}; a series is (x, y, z, volume)")
        if image.get_data_dtype().kind not in "iufc":
            raise InputError(path, "holds colour voxels; give the diffusion-weighted images")
        if image.get_data_dtype().kind == "c":
            notes.assume("The series is complex, so its magnitude was used.")
        check_limit(path, "volumes", volumes)
        if math.prod(shape) > MAX_VALUES:
            raise InputError(path, f"has {math.prod(shape)} values; the limit is {MAX_VALUES}")
        affine, notes.warnings = read_affine(path, image.header)
        check_length(path, image)
    acquisition_facts(path, shape, notes)  # for its warnings
    scan = Scan("nifti", (shape[0], shape[1], shape[2]), affine, volumes)
    return replace(scan, assumptions=tuple(notes.assumptions), warnings=tuple(notes.warnings))


def _read_volumes(source: Path, description: Description) -> np.ndarray:
    """float32 (i, j, k, volume): the kept volumes, and the magnitude of complex ones."""
    scan = description.scan
    data = np.empty((*scan.shape, len(description.kept)), np.float32, order="F")
    with open_nifti(source) as image:
        stored = image.dataobj.reshape((*scan.shape, scan.volumes))  # type: ignore[attr-defined]
        for row, number in enumerate(description.kept):
            volume = stored[..., int(number)]
            data[..., row] = abs(volume) if np.iscomplexobj(volume) else volume
    return data


def _mark_missing(data: np.ndarray, notes: Notes) -> None:
    """Make each non-finite sample NaN. A voxel that has no others is masked background, and becomes zero."""
    missing = ~np.isfinite(data)
    if not missing.any():
        return
    background = missing.all(axis=-1)
    data[missing] = np.nan
    data[background] = 0
    if background.any():
        notes.assume(f"{background.sum()} voxels of the input are NaN or infinite in every volume, and were set to 0.")
    if count := missing[~background].sum():
        notes.warn(f"{count} values of the input are NaN or infinite. They stay NaN, and their voxels are not fitted.")


def import_stage(paths: ScanPaths, source: Path, threads: int = 1) -> None:
    """Take a NIfTI series as the reconstruction."""
    description = Description.load(paths.description)
    scan = description.scan
    with unchanged(description.stamps):
        data = _read_volumes(source, description)
    notes = Notes()
    _mark_missing(data, notes)
    if not (data > 0).any():
        raise InputError(source, "holds no positive, finite value")
    facts = description.completed(acquisition_facts(source, scan.shape, Notes()), notes)
    notes.show()
    notes = Notes(list(scan.assumptions), list(scan.warnings)).joined(notes)
    sidecar = {"SourceFormat": "nifti", "SkullStripped": False} | facts | notes.sidecar()
    series = Series(data, scan.affine, description.bvals, description.gradients)
    series.save(paths.recon, sidecar, threads=threads)
