"""Opening a NIfTI file that a user supplied."""

import math
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from msdwi.errors import InputError
from msdwi.files import first_bytes
from msdwi.io.bids import GZIP_MAGIC, header_and_voxels, magic, open_unpacked

MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # by NIfTI's unit code: metres, microns
VOXEL_RANGE_MM = (0.01, 30.0)  # from microscopy to beyond the thickest slices
_KINDS: dict[bytes | None, Any] = {
    b"n+1\0": nib.Nifti1Image,
    b"n+2\0": nib.Nifti2Image,
    b"ni1\0": nib.Nifti1Pair,
    b"ni2\0": nib.Nifti2Pair,
}


@contextmanager
def open_nifti(path: Path) -> Iterator[nib.Nifti1Image]:
    """The image, whatever its file is called. A fault met while reading it becomes an `InputError`."""
    header, voxels = header_and_voxels(path)
    kind = _KINDS.get(magic(header))
    if kind is None:
        raise InputError(path, "is not a NIfTI image, or is a damaged NIfTI file")
    files = {"image": voxels} if header == voxels else {"image": voxels, "header": header}
    try:
        with ExitStack() as stack, np.errstate(all="ignore"):
            opened = {role: stack.enter_context(open_unpacked(file)) for role, file in files.items()}
            yield kind.from_file_map(kind.make_file_map(opened), mmap=False)
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, ValueError, OverflowError, HeaderDataError, WrapStructError) as error:
        raise InputError(path, f"is a truncated or damaged NIfTI file ({str(error).splitlines()[0]})") from None


def _unit_warnings(voxel_mm: np.ndarray) -> list[str]:
    smallest, largest = VOXEL_RANGE_MM
    if smallest <= np.median(voxel_mm) <= largest:
        return []
    unit = "metres" if np.median(voxel_mm) < smallest else "micrometres"
    sizes = " x ".join(f"{size:.4g}" for size in voxel_mm)
    return [
        f"The image's voxels are said to be {sizes} mm, so its header is probably in {unit}. "
        "They were taken as given, and every length in the results is wrong until the header is corrected."
    ]


def read_affine(path: Path, header: Any) -> tuple[np.ndarray, list[str]]:
    """The matrix from voxels to world RAS in mm, and any warnings about it."""
    sform, has_sform = header.get_sform(coded=True)
    qform, has_qform = header.get_qform(coded=True)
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
    return affine, warnings + _unit_warnings(np.linalg.norm(affine[:3, :3], axis=0))


def check_length(path: Path, image: Any) -> None:
    """A gzip file ends with its unpacked size modulo 2³², so only a suspect one has to be unpacked."""
    needed = image.dataobj.offset + math.prod(image.shape) * image.get_data_dtype().itemsize
    path = header_and_voxels(path)[1]
    if first_bytes(path, 2) == GZIP_MAGIC:
        with path.open("rb") as file:
            file.seek(-4, 2)
            if int.from_bytes(file.read(), "little") == needed % (1 << 32):
                return
    with open_unpacked(path) as unpacked:
        size = unpacked.seek(0, 2)
    if size < needed:
        raise InputError(path, f"is truncated: it has {size} of {needed} bytes")
