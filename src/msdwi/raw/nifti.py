"""A NIfTI series as input: it skips conversion and reconstruction."""

import gzip
import logging
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from msdwi.errors import InputError
from msdwi.layout import ScanPaths, beside
from msdwi.raw.formats import first_bytes
from msdwi.raw.source import check_limit
from msdwi.scan import Description, Scan
from msdwi.series import Series
from msdwi.text import read_mapping

MAX_VALUES = 2_000_000_000  # voxels times volumes
MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # by NIfTI's unit code: metres, microns
log = logging.getLogger(__name__)


def _is_gzip(path: Path) -> bool:
    return first_bytes(path, 2) == b"\x1f\x8b"


@contextmanager
def _opened(path: Path) -> Iterator[nib.Nifti1Image]:
    """The image, whatever its file is called. A fault met while reading it becomes an `InputError`."""
    try:
        with gzip.open(path) if _is_gzip(path) else path.open("rb") as file, np.errstate(all="ignore"):
            kind = nib.Nifti2Image if file.read(8)[4:] == b"n+2\0" else nib.Nifti1Image
            file.seek(0)
            yield kind.from_file_map(kind.make_file_map({"image": file}), mmap=False)
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, ValueError, OverflowError, HeaderDataError, WrapStructError) as error:
        raise InputError(path, f"is a truncated or damaged NIfTI file ({str(error).splitlines()[0]})") from None


def _affine(path: Path, header: Any) -> tuple[np.ndarray, list[str]]:
    (sform, has_sform), (qform, has_qform) = header.get_sform(coded=True), header.get_qform(coded=True)
    if not (has_sform or has_qform):
        raise InputError(
            path,
            "has no orientation (its sform and qform codes are 0), so left cannot be told from right; convert it again",
        )
    affine = np.array(sform if has_sform else qform, float)
    if (
        not np.isfinite(affine).all()
        or abs(np.linalg.det(affine)) <= 0.1 * np.linalg.norm(affine[:3, :3], axis=0).prod()
    ):
        raise InputError(path, "has no usable orientation: its affine is singular or not finite")
    warnings = []
    if has_sform and has_qform and not np.allclose(sform[:3, :3], qform[:3, :3], atol=0.05 * abs(sform[:3, :3]).max()):
        if np.linalg.det(sform) * np.linalg.det(qform) < 0:
            raise InputError(path, "has an sform and a qform that disagree on left and right; correct or clear one")
        warnings.append("The image's sform and qform differ; the sform is used.")
    affine[:3] *= MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    return affine, warnings


def _check_length(path: Path, image: Any) -> None:
    """A gzip file ends with its unpacked size modulo 2³², so only a suspect one has to be unpacked."""
    needed = image.dataobj.offset + math.prod(image.shape) * image.get_data_dtype().itemsize
    if _is_gzip(path):
        with path.open("rb") as file:
            file.seek(-4, 2)
            if int.from_bytes(file.read(), "little") == needed % (1 << 32):
                return
        with gzip.open(path) as unpacked:
            size = unpacked.seek(0, 2)
    else:
        size = path.stat().st_size
    if size < needed:
        raise InputError(path, f"is truncated: it has {size} of {needed} bytes")


def _sidecar(path: Path) -> dict[str, Any]:
    """What later stages use from the image's own sidecar. Nothing else is carried over: it may name the patient."""
    given = read_mapping(beside(path, ".json")) if beside(path, ".json").is_file() else {}
    kept: dict[str, Any] = {}
    axis = str(given.get("PhaseEncodingDirection", given.get("PhaseEncodingAxis"))).strip().removesuffix("-")
    if axis in ("i", "j", "k"):
        kept["PhaseEncodingAxis"] = axis
    if isinstance(fraction := given.get("PartialFourier"), int | float) and 0 < fraction <= 1:
        kept["PartialFourier"] = float(fraction)
    return kept


def describe_nifti(path: Path) -> Scan:
    with _opened(path) as image:
        shape = (*map(int, image.shape), 1)
        volumes = max(shape[3:], default=0)
        if len(image.shape) < 3 or min(shape) < 1 or math.prod(shape[3:]) != volumes:
            raise InputError(path, f"has the shape {image.shape}; a series is (x, y, z, volume)")
        if image.get_data_dtype().kind not in "iuf":
            raise InputError(path, "holds complex or colour voxels; give the magnitude images")
        check_limit(path, "volumes", volumes)
        if math.prod(shape) > MAX_VALUES:
            raise InputError(path, f"has {math.prod(shape)} values; the limit is {MAX_VALUES}")
        affine, warnings = _affine(path, image.header)
        _check_length(path, image)
    _sidecar(path)
    return Scan(
        "nifti", (shape[0], shape[1], shape[2]), affine, volumes, np.zeros((0, 0), bool), 0, warnings=tuple(warnings)
    )


def import_stage(paths: ScanPaths, source: Path) -> None:
    """Take a NIfTI series as the reconstruction."""
    description = Description.load(paths.description)
    scan = description.scan
    data, spoiled = np.empty((*scan.shape, scan.volumes), np.float32, order="F"), 0
    with _opened(source) as image:
        stored = image.dataobj.reshape(data.shape)  # type: ignore[attr-defined]
        for index in range(scan.volumes):
            volume = data[..., index]
            volume[:] = stored[..., index]
            bad = ~np.isfinite(volume)
            volume[bad] = 0
            spoiled += int(bad.sum())
    if not data.any():
        raise InputError(source, "holds only zeros or non-finite values")
    warnings = list(scan.warnings)
    if spoiled:
        warnings.append(f"{spoiled} values of the input were NaN or infinite and were set to zero.")
        log.warning("%s", warnings[-1])
    sidecar = {"SourceFormat": "nifti", **_sidecar(source), "Warnings": warnings, "Assumptions": list(scan.assumptions)}
    Series(data, scan.affine, description.bvals, description.gradients).save(paths.recon, sidecar)
