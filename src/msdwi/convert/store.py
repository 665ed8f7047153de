"""Converted k-space: a folder with a manifest and one NumPy file for each slice group, and the room that it takes.

manifest.json           FormatVersion, the `Scan` with its `Acquisition`, the stored coil count and the noise level
kspace-G.npy            complex64 (line, coil, kx): the echoes of each shot in turn, as the acquisition lists them;
                        or, from format version 3, `compact` records (line, coil)
calibration-K.npy       optional, complex64 (coil, ky, kx), zero on rows that the calibration scan left out
maps-K.npy              optional, complex64 (coil, y, x): coil maps that came with the data

K is a slice of the output image. Coils are whitened and compressed, the same way throughout a group.
In format version 1, kspace-G.npy is (volume, average, coil, acquired ky, kx).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from msdwi.convert.compact import expanded, record_type
from msdwi.data.acquisition import Image, ky_of
from msdwi.data.kspace import Extra, Lines
from msdwi.data.scan import Scan
from msdwi.errors import InputError
from msdwi.files import read_json
from msdwi.settings.config import ConvertSettings

FORMAT_VERSION = 3
MANIFEST = "manifest.json"

VIRTUAL_COILS = 16  # they keep the error within a few percent of all coils' up to this undersampling:
UNDERSAMPLING = 4  # see the table of trusted shots in docs/method.md
MOST_VIRTUAL_COILS = 32


@dataclass(frozen=True, eq=False)
class Store:
    """The `KSpace` in such a folder."""

    folder: Path
    scan: Scan  # final: it has the conversion's own warnings, and fewer volumes if the scan was salvaged
    coils: int
    noise_std: float | None  # of one stored complex sample, where the scan has a noise measurement
    given_maps: bool = False
    ghost_correction: dict[str, Any] = field(default_factory=dict)  # what was corrected, for the sidecar

    def manifest(self) -> dict[str, Any]:
        content = {key: value for key, value in vars(self).items() if key != "folder"}
        return {"FormatVersion": FORMAT_VERSION} | content | {"scan": self.scan.to_dict()}

    @classmethod
    def from_manifest(cls, path: Path) -> Self:
        stored = read_json(path, FORMAT_VERSION)
        del stored["FormatVersion"]
        return cls(path.parent, Scan.from_dict(stored.pop("scan")), **stored)

    @classmethod
    def open(cls, folder: Path) -> Self:
        return cls.from_manifest(folder / MANIFEST)

    def path(self, kind: str, index: int) -> Path:
        return self.folder / f"{kind}-{index}.npy"

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of a slice group's echoes."""
        return self.scan.acquired.lines, self.coils, self.scan.shape[0]

    def _stored(self, group: int) -> np.ndarray:
        """A slice group's lines, mapped read-only."""
        path = self.path("kspace", group)
        if not path.exists():
            raise InputError(path, "is missing; repeat the run, which converts the raw file again")
        stored: np.ndarray = np.load(path, mmap_mode="r")
        if stored.ndim <= 3:
            return stored
        ky = ky_of(self.scan.acquired.usual)  # format version 1
        return np.take(stored.swapaxes(2, 3), ky.argsort().argsort(), axis=2).reshape(self.shape)

    def echoes(self, group: int) -> np.ndarray:
        """All of a slice group's k-space (line, coil, kx). `Image.lines` picks one image's."""
        stored = self._stored(group)
        return expanded(stored, self.shape[2]) if stored.dtype.names else stored

    def lines(self, group: int, images: Sequence[Image]) -> Lines:
        stored = self._stored(group)
        runs = [image.lines for image in images]
        if stored.dtype.names:
            return Lines.of_images(expanded(np.array([stored[run] for run in runs]), self.shape[2]))
        return Lines.of_echoes(stored, runs)

    def optional(self, kind: Extra, index: int) -> np.ndarray | None:
        path = self.path(kind, index)
        return np.load(path) if path.exists() else None


def stored_coils(scan: Scan, settings: ConvertSettings) -> int:
    wanted = settings.virtual_coils
    if wanted == "auto":
        wanted = VIRTUAL_COILS if scan.acquired.undersampling <= UNDERSAMPLING else MOST_VIRTUAL_COILS
    return min(wanted or scan.coils, scan.coils)


def kspace_bytes(scan: Scan, settings: ConvertSettings, compact: bool = False) -> int:
    """The size of the converted k-space, with room for a calibration scan or given maps."""
    acquisition = scan.acquired
    nx, _, slices = scan.shape
    echoes = len(acquisition.slice_groups) * acquisition.lines * (record_type(nx).itemsize if compact else 8 * nx)
    return (echoes + 8 * nx * slices * acquisition.rows) * stored_coils(scan, settings)
