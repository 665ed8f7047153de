"""A diffusion series in memory, and the NIfTI files that msdwi itself writes."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from msdwi import __version__
from msdwi.data.frames import from_world, fsl_axes, to_world
from msdwi.files import atomic, write_json, write_text
from msdwi.io.layout import beside
from msdwi.io.packed import ListedBlocks, open_packed, write_packed
from msdwi.numerics.parallel import in_order

FORMAT_VERSION = 1


@contextmanager
def open_image(path: Path) -> Iterator[nib.Nifti1Image]:
    """The image, with its voxels still on disk. Read them in the order of the file, which others may have packed."""
    with open_packed(path) if path.suffix == ".gz" else path.open("rb") as file:
        yield nib.Nifti1Image.from_stream(file)  # type: ignore[arg-type]


def each_volume(path: Path, take: Callable[[int, np.ndarray], None], threads: int = 1) -> None:
    """Give `take` the number and the voxels (i, j, k) of every volume, in no set order."""
    with open_image(path) as image:
        count = (*image.shape, 1)[3]
        can_seek = isinstance(image.dataobj.file_like, ListedBlocks)  # type: ignore[attr-defined]

    def read(volumes: np.ndarray) -> None:
        with open_image(path) as own:
            for volume in volumes.tolist():
                take(volume, np.asarray(own.dataobj[..., volume] if own.ndim > 3 else own.dataobj))

    list(in_order(read, np.array_split(range(count), min(threads, count) if can_seek else 1), threads))


def load_image(path: Path, threads: int = 1, out: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Single-precision data, in `out` if that has their shape, and the affine."""
    with open_image(path) as image:
        if image.ndim < 4:
            return np.asarray(image.dataobj, np.float32), np.array(image.affine)
    data = out if out is not None and out.shape == image.shape else np.empty(image.shape, np.float32, order="F")
    each_volume(path, lambda volume, voxels: np.copyto(data[..., volume], voxels), threads)
    return data, np.array(image.affine)


def _parts(data: np.ndarray, affine: np.ndarray) -> list[memoryview]:
    """A NIfTI file's bytes: the header, then the voxels."""
    image = nib.Nifti1Image(data, affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_slope_inter(1, 0)
    header = io.BytesIO()
    image.header.write_to(header)
    return [header.getbuffer(), data.ravel("F").view(np.uint8).data]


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
    parts = _parts(data.astype(np.uint8 if data.dtype == bool else np.float32, copy=False), affine)
    with atomic(path) as scratch, scratch.open("wb") as file:
        if path.suffix == ".gz":
            write_packed(file, parts, threads)
        else:
            file.writelines(parts)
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
    def load(cls, path: Path, threads: int = 1, out: np.ndarray | None = None) -> Self:
        """Read a series that `save` wrote. The arguments are those of `load_image`."""
        data, affine = load_image(path, threads, out)
        return cls.with_table(path, data.reshape(*data.shape[:3], -1), affine)

    @classmethod
    def with_table(cls, path: Path, data: np.ndarray, affine: np.ndarray) -> Self:
        """With the gradient table of the series at `path`."""
        bvals = np.loadtxt(beside(path, ".bval"), ndmin=1)
        bvecs = np.loadtxt(beside(path, ".bvec"), ndmin=2)
        return cls(data, affine, bvals, to_world(bvecs.T, fsl_axes(affine)))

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
