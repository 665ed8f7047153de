"""A diffusion series in memory, and the NIfTI files that msdwi itself writes."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from msdwi import __version__
from msdwi.data.frames import from_world, fsl_axes, to_world
from msdwi.files import atomic, write_json, write_text
from msdwi.io.layout import beside
from msdwi.numerics.parallel import in_order

FORMAT_VERSION = 1
BLOCK_BYTES = 2 << 20  # packed at one time
GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # RFC 1952: deflate, with no name, date or system
GZIP_TRAILER = struct.Struct("<II")  # CRC-32 and length
LAST_BLOCK = b"\x03\0"  # RFC 1951: an empty one that ends the stream


@contextmanager
def open_image(path: Path) -> Iterator[nib.Nifti1Image]:
    """The image, with its voxels still on disk. Read those of a packed one in the order of the file."""
    with igzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        yield nib.Nifti1Image.from_stream(file)


def load_image(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Single-precision data and the affine."""
    with open_image(path) as image:
        if image.ndim < 4:
            return np.asarray(image.dataobj, np.float32), np.array(image.affine)
        data = np.empty(image.shape, np.float32, order="F")
        for volume in range(image.shape[-1]):  # all at once would be held twice
            data[..., volume] = image.dataobj[..., volume]
        return data, np.array(image.affine)


def _blocks(data: np.ndarray, affine: np.ndarray) -> list[memoryview]:
    """A NIfTI file's bytes: the header, then the voxels."""
    image = nib.Nifti1Image(data, affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_slope_inter(1, 0)
    header = io.BytesIO()
    image.header.write_to(header)
    voxels = data.ravel("F").view(np.uint8).data
    return [header.getbuffer(), *(voxels[start : start + BLOCK_BYTES] for start in range(0, len(voxels), BLOCK_BYTES))]


def _deflate(block: memoryview) -> tuple[bytes, int]:
    """A block's part of a deflate stream, and its checksum."""
    packer = isal_zlib.compressobj(1, wbits=-isal_zlib.MAX_WBITS)
    return packer.compress(block) + packer.flush(isal_zlib.Z_FULL_FLUSH), isal_zlib.crc32(block)


def _write_packed(file: BinaryIO, blocks: list[memoryview], threads: int) -> None:
    """One gzip member, since some viewers read no more."""
    file.write(GZIP_HEADER)
    checksum = 0
    for block, (packed, own) in zip(blocks, in_order(_deflate, blocks, threads), strict=True):
        file.write(packed)
        checksum = isal_zlib.crc32_combine(checksum, own, len(block))
    file.write(LAST_BLOCK + GZIP_TRAILER.pack(checksum, sum(map(len, blocks)) % (1 << 32)))


def save_image(
    path: Path,
    data: np.ndarray,
    affine: np.ndarray,
    sidecar: dict[str, Any] | None = None,
    threads: int = 1,
) -> None:
    """Write a NIfTI file in scanner coordinates (masks as bytes, the rest as float32) and its sidecar, if given.

    A .gz file holds no name or date, and its bytes do not depend on the number of `threads` that compress it.
    """
    blocks = _blocks(data.astype(np.uint8 if data.dtype == bool else np.float32, copy=False), affine)
    with atomic(path) as scratch, scratch.open("wb") as file:
        if path.suffix == ".gz":
            _write_packed(file, blocks, threads)
        else:
            file.writelines(blocks)
    if sidecar is not None:
        stamp = {"FormatVersion": FORMAT_VERSION, "GeneratedBy": f"msdwi {__version__}"}
        write_json(beside(path, ".json"), sidecar | stamp)


def _write_rows(path: Path, rows: np.ndarray) -> None:
    write_text(path, "".join(" ".join(f"{value + 0.0:.8g}" for value in row) + "\n" for row in rows))


@dataclass(frozen=True, eq=False)
class Series:
    data: np.ndarray  # float32 (i, j, k, volume)
    affine: np.ndarray  # voxel to world RAS, mm
    bvals: np.ndarray  # (volume,), s/mm²
    gradients: np.ndarray  # (volume, 3), unit vectors in world RAS, or zero

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a series that `save` wrote."""
        data, affine = load_image(path)
        bvals = np.loadtxt(beside(path, ".bval"), ndmin=1)
        bvecs = np.loadtxt(beside(path, ".bvec"), ndmin=2)
        return cls(data.reshape(*data.shape[:3], -1), affine, bvals, to_world(bvecs.T, fsl_axes(affine)))

    def save(
        self,
        path: Path,
        sidecar: dict[str, Any],
        *,
        mrtrix_table: bool = False,
        threads: int = 1,
    ) -> None:
        """Write the image, FSL's .bval and .bvec, the .json sidecar and, if asked, MRtrix's .b."""
        _write_rows(beside(path, ".bval"), self.bvals[None])
        _write_rows(beside(path, ".bvec"), from_world(self.gradients, fsl_axes(self.affine)).T)
        if mrtrix_table:
            _write_rows(beside(path, ".b"), np.c_[self.gradients, self.bvals])
        save_image(path, self.data, self.affine, sidecar, threads)
