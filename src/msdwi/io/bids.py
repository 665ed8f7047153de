"""The files that go with an image or a scan: its parts, and the tables and sidecars that share its name or that it
inherits, as BIDS has it. The workflow asks for these for every scan, so this imports nothing heavy.
"""

import bz2
import gzip
import zlib
from collections.abc import Collection
from io import BufferedIOBase
from pathlib import Path
from typing import Any

from msdwi.files import first_bytes
from msdwi.io.layout import beside
from msdwi.io.text import read_mapping

GZIP_MAGIC = b"\x1f\x8b"
SINGLE_MAGICS = (b"n+1\0", b"n+2\0")
PAIR_MAGICS = (b"ni1\0", b"ni2\0")  # a header whose voxels are in a second file

BVAL_SUFFIXES = (".bval", ".bvals")
BVEC_SUFFIXES = (".bvec", ".bvecs", ".b", ".dvs")
IMAGE_SUFFIXES = (".nii.gz", ".nii")


def open_unpacked(path: Path) -> BufferedIOBase:
    """The file's content, unpacked if its first bytes say gzip or bzip2."""
    start = first_bytes(path, 3)
    if start.startswith(GZIP_MAGIC):
        return gzip.open(path)
    return bz2.open(path) if start == b"BZh" else path.open("rb")


def magic(path: Path) -> bytes | None:
    """The mark of a NIfTI-1 or NIfTI-2 header, or None for any other file."""
    try:
        with open_unpacked(path) as file:
            start = file.read(348)
    except (OSError, EOFError, zlib.error):
        return None
    return next((mark for mark in (start[344:348], start[4:8]) if mark in SINGLE_MAGICS + PAIR_MAGICS), None)


def _other_half(path: Path, suffix: str) -> Path:
    names = [beside(path, case + packing) for case in (suffix, suffix.upper()) for packing in ("", ".gz", ".bz2")]
    return next((name for name in names if name.is_file()), names[0])


def header_and_voxels(path: Path) -> tuple[Path, Path]:
    """The same file twice, or the .hdr and .img of a pair, whichever of them is named."""
    if magic(path) in PAIR_MAGICS:
        return path, _other_half(path, ".img")
    if ".img" in map(str.lower, path.suffixes[-2:]):
        header = _other_half(path, ".hdr")
        if header.is_file() and magic(header) in PAIR_MAGICS:
            return header, path
    return path, path


def is_nifti(path: Path) -> bool:
    return magic(header_and_voxels(path)[0]) is not None


def _name_parts(path: Path) -> tuple[set[str], str]:
    """The entities and the suffix: ({"sub-01", "run-1"}, "dwi") for sub-01_run-1_dwi.nii.gz."""
    *entities, suffix = path.name.partition(".")[0].split("_")
    return set(entities), suffix


def inherited(image: Path, extension: str) -> list[Path]:
    """The files with `extension` that apply to a BIDS image, the one that takes precedence first.

    They have the image's suffix and none but its entities, and lie in its folder or above, up to the dataset's root.
    """
    if not image.name.startswith("sub-"):
        return []
    entities, suffix = _name_parts(image)
    folders = list((image.parent.resolve() / image.name).parents)[:4]  # dwi, ses-a, sub-01 and the root
    subject = image.name.partition("_")[0]
    depth = next((level + 2 for level, folder in enumerate(folders) if folder.name == subject), 1)
    found: list[Path] = []
    for folder in folders[:depth]:
        names = {path: _name_parts(path) for path in sorted(folder.glob(f"*{extension}"))}
        applying = [
            path
            for path, (own_entities, own_suffix) in names.items()
            if own_suffix == suffix and own_entities <= entities and path.suffixes == [extension]
        ]
        found += sorted(applying, key=lambda path: -len(names[path][0]))
    return found


def json_sidecars(path: Path) -> list[Path]:
    """The image's own sidecar and those that it inherits, the one that takes precedence first."""
    own = beside(path.parent.resolve() / path.name, ".json")
    return [file for file in dict.fromkeys([own, *inherited(path, ".json")]) if file.is_file()]


def read_sidecars(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """What an image's sidecars say under those `keys`. A fault in any other key does not matter."""
    given: dict[str, Any] = {}
    for sidecar in reversed(json_sidecars(path)):
        given |= read_mapping(sidecar, keys)
    return {key: value for key, value in given.items() if value not in (None, "", "n/a")}


def nifti_companions(path: Path) -> list[Path]:
    """The other files that reading the image opens."""
    return [file for file in (*header_and_voxels(path), *json_sidecars(path)) if file != path]


def first_beside(source: Path, suffixes: tuple[str, ...]) -> Path | None:
    """The first file with the source's stem and one of `suffixes`. A broken link counts, so that it is reported."""
    for suffix in suffixes:
        for spelling in (suffix, suffix.upper(), f"{suffix}.txt"):
            try:
                if (path := beside(source, spelling)) != source and (path.is_file() or path.is_symlink()):
                    return path
            except (OSError, ValueError):  # an unreadable folder or an impossible name, which reading the scan reports
                continue
    return None


def tables_beside(source: Path) -> tuple[Path | None, Path | None]:
    """The b-values and the directions: scan.bval and scan.bvec (or scan.b, scan.dvs) for scan.h5 or scan.nii.gz.

    A BIDS image that has none under its own name takes those that it inherits.
    """
    bval = first_beside(source, BVAL_SUFFIXES)
    bvec = first_beside(source, BVEC_SUFFIXES)
    if source.name.endswith(IMAGE_SUFFIXES):
        bval = bval or next(iter(inherited(source, ".bval")), None)
        bvec = bvec or next(iter(inherited(source, ".bvec")), None)
    return bval, bvec
