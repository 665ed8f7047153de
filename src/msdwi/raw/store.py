"""Converted k-space: a folder with a manifest and one NumPy file a slice.

manifest.json           FormatVersion, the `Scan`, the stored coil count and the noise level
kspace-K.npy            complex64 (volume, average, coil, acquired ky, kx), rows in rising order
calibration-K.npy       optional, complex64 (coil, ky, kx), zero on rows that the calibration scan left out
maps-K.npy              optional, complex64 (coil, y, x): coil maps that came with the data

Coils are whitened and compressed, the same way in all three. Slice K is slice K of the output image.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from msdwi.files import read_json
from msdwi.scan import Scan

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


@dataclass(frozen=True, eq=False)
class Store:
    folder: Path
    scan: Scan  # final: it has the conversion's own warnings, and fewer volumes if the scan was salvaged
    coils: int
    noise_std: float | None  # of one stored complex sample, where the scan has a noise measurement
    given_maps: bool = False

    def manifest(self) -> dict[str, Any]:
        content = {"scan": self.scan.to_dict(), "coils": self.coils, "noise_std": self.noise_std}
        return {"FormatVersion": FORMAT_VERSION, "given_maps": self.path("maps", 0).exists()} | content

    @classmethod
    def from_manifest(cls, path: Path) -> Self:
        stored = read_json(path, FORMAT_VERSION)
        scan = Scan.from_dict(stored["scan"])
        return cls(path.parent, scan, stored["coils"], stored["noise_std"], stored["given_maps"])

    @classmethod
    def open(cls, folder: Path) -> Self:
        return cls.from_manifest(folder / MANIFEST)

    def path(self, kind: str, index: int) -> Path:
        return self.folder / f"{kind}-{index}.npy"

    def lines(self, index: int) -> np.ndarray:
        """A slice's acquired rows, mapped read-only."""
        return np.load(self.path("kspace", index), mmap_mode="r")

    def zero_filled(self, lines: np.ndarray) -> np.ndarray:
        """Acquired rows (..., acquired ky, kx) in their places on the full grid."""
        acquired = np.any(self.scan.sampling, axis=0)
        kspace = np.zeros((*lines.shape[:-2], len(acquired), lines.shape[-1]), np.complex64)
        kspace[..., acquired, :] = lines
        return kspace

    def optional(self, kind: str, index: int) -> np.ndarray | None:
        """A slice's `calibration` or `maps`, if the scan has them."""
        path = self.path(kind, index)
        return np.load(path) if path.exists() else None
