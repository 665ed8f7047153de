"""Recognising an input by its content, and for a file that msdwi does not read, the way round.

The workflow calls this for every scan, so it imports nothing heavy.
"""

import codecs
import os
import struct
from pathlib import Path
from typing import Literal

from msdwi.errors import InputError
from msdwi.files import first_bytes
from msdwi.io.bids import is_nifti
from msdwi.io.layout import beside

Format = Literal["ismrmrd", "twix", "array", "nifti"]
Container = Literal["ismrmrd", "mrd-stream", "twix", "nifti", "npy", "npz", "mat5", "mat73", "cfl"]

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
SIDECAR_SUFFIXES = (".yaml", ".yml", ".json")
# The messages that may open an MRD stream
CONFIG_NAME = 1
CONFIG_NAME_BYTES = 1024
XML_HEADER = 3
TEXT_MESSAGES = (2, XML_HEADER, 5)  # a 32-bit length, then the text

EXPORT_ADVICE = (
    "which msdwi does not read. Export its k-space as an array (.mat, .npy or .cfl) with a sidecar that names "
    "the axes: see 'GE and Philips scanners' in docs/raw-data.md"
)
_UNPACK = "is compressed or an archive, and is no NIfTI image or NumPy array; if it holds raw data, unpack it first"
_MRD_2 = "is MRD version 2, and msdwi reads only version 1 (ISMRMRD); convert the scanner's file to that instead"
_BY_MARK = [  # the offset of a mark, the mark, and the cause
    (0, b"yardl", _MRD_2),
    (0, b'{"yardl"', _MRD_2),
    (128, b"DICM", "is a DICOM image; convert the series to NIfTI (with dcm2niix, say), or give raw data"),
    (0, b"mrtrix image", "is an MRtrix image; convert it to NIfTI with mrconvert and its -export_grad_fsl"),
    (0, b"NRRD", "is an NRRD image; convert it to NIfTI, with .bval and .bvec files"),
    (0, b"# Pulseq", "is a Pulseq sequence, which holds no data; name the raw file, and keep this beside it"),
    (0, b"version https://git-lfs", "is a Git LFS pointer; fetch the data themselves with git lfs pull"),
    (257, b"ustar", _UNPACK),
    *[(0, mark, _UNPACK) for mark in (b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc")],
]
_BY_SUFFIX = {  # these formats have no mark of their own
    **dict.fromkeys((".list", ".lab", ".sin", ".cpx"), f"is Philips raw data, {EXPORT_ADVICE}"),
    **dict.fromkeys((".par", ".rec"), "is a Philips PAR/REC image; convert it to NIfTI (with dcm2niix, say)"),
}
_PHILIPS_INDEXES = {".data": (".list",), ".raw": (".lab", ".sin")}  # bare samples, and the files that describe them


def _is_pfile(start: bytes) -> bool:
    """A P-file opens with its header revision, a float32 such as 24.0 or 26.002."""
    (revision,) = struct.unpack_from("<f", start.ljust(4))
    return 7 <= revision < 40 and revision % 1 < 0.31 and abs(revision - round(revision, 3)) < 4e-6


def _cause(path: Path, start: bytes) -> str:
    """Why a file is of no format that msdwi reads. `start` is its first bytes."""
    suffix = path.suffix.lower()
    indexes = [spelling for index in _PHILIPS_INDEXES.get(suffix, ()) for spelling in (index, index.upper())]
    if any(path.with_suffix(index).is_file() for index in indexes):
        return _BY_SUFFIX[".list"]
    if path.name.startswith(("fid", "rawdata.job")) and path.with_name("acqp").is_file():
        return f"is Bruker raw data, {EXPORT_ADVICE}"
    for offset, mark, cause in _BY_MARK:
        if start.startswith(mark, offset):
            return cause
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if _is_pfile(start):
        return f"is a GE P-file, {EXPORT_ADVICE}"
    return (
        "is not ISMRMRD, Siemens twix, a MATLAB, NumPy or BART array, or NIfTI. Raw data of other kinds can be "
        "exported as an array: see docs/raw-data.md"
    )


def is_twix_vb(start: bytes) -> bool:
    return start[8:15] == b"Config\0"


def _is_twix(start: bytes) -> bool:
    """VD and later open with a table of measurements; VB opens with its one protocol."""
    first, count, _, _, offset = struct.unpack_from("<IIIIQ", start.ljust(24))
    return 1 <= count <= 64 and (is_twix_vb(start) or (first < 10_000 and offset == 10_240))


def _is_mrd_stream(path: Path) -> bool:
    """A stream has no mark of its own, but its XML header comes after a few texts at most."""
    with path.open("rb") as file:
        for _ in range(16):
            message = int.from_bytes(file.read(2), "little")
            if message != CONFIG_NAME and message not in TEXT_MESSAGES:
                break
            length = CONFIG_NAME_BYTES if message == CONFIG_NAME else int.from_bytes(file.read(4), "little")
            if message == XML_HEADER:
                return file.read(64).removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"<")
            file.seek(length, os.SEEK_CUR)
    return False


def _is_hdf5(path: Path) -> bool:
    """Its mark is at the start, or after a user block of 512 bytes times a power of two."""
    with path.open("rb") as file:
        offsets = [0, *(512 << doublings for doublings in range(20))]
        return any(os.pread(file.fileno(), len(HDF5_MAGIC), offset) == HDF5_MAGIC for offset in offsets)


def _check_hdf5(path: Path) -> None:
    """Refuse an HDF5 file that the names at its top show to be of another format."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            names = list(map(str, file))
    except (OSError, RuntimeError, KeyError, ValueError):
        return  # the ISMRMRD reader says what is wrong, or salvages it
    if "DownloadData.xml" in names or {"Acquisition", "Header.xml"} <= set(names):
        raise InputError(path, f"is a GE ScanArchive, {EXPORT_ADVICE}")
    if any("yardl" in name for name in names):
        raise InputError(path, _MRD_2)


def _is_bart_header(path: Path) -> bool:
    return path.is_file() and b"dimensions" in first_bytes(path, 4096).replace(b"\0", b"").lower()


def _container(path: Path) -> Container:
    start = first_bytes(path, 4096)
    if not start:
        raise InputError(path, "is empty")
    if start.startswith(b"MATLAB"):
        return "mat73" if start[512:520] == HDF5_MAGIC else "mat5"
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"PK\x03\x04") and b".npy" in start[30:300]:
        return "npz"
    if _is_hdf5(path) and not start.startswith(b"ustar", 257):  # a tar archive's first member is at 512 too
        _check_hdf5(path)
        return "ismrmrd"
    if is_nifti(path):
        return "nifti"
    if _is_twix(start):
        return "twix"
    if _is_mrd_stream(path):
        return "mrd-stream"
    if path.suffix in (".cfl", ".hdr") and _is_bart_header(path.with_suffix(".hdr")):  # a .cfl is bare samples
        return "cfl"
    if path.suffix == ".cfl":
        raise InputError(path, f"needs BART's {path.with_suffix('.hdr').name} beside it, with a '# Dimensions' line")
    raise InputError(path, _cause(path, start))


def container(path: Path) -> Container:
    """The kind of file, with the array containers told apart."""
    try:
        return _container(path)
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})") from None


def identify(path: Path) -> Format:
    match container(path):
        case "ismrmrd" | "twix" | "nifti" as name:
            return name
        case "mrd-stream":
            return "ismrmrd"
        case _:
            return "array"


def sidecars(path: Path) -> list[Path]:
    """The files beside an array that could be its sidecar."""
    return [candidate for suffix in SIDECAR_SUFFIXES if (candidate := beside(path, suffix)).is_file()]
