"""What every method takes and gives. Inside the methods, data are in units of the noise level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msdwi.errors import InputError
from msdwi.recon import batch
from msdwi.recon.encoding import Encoding


@dataclass(frozen=True, eq=False)
class Problem:
    encoding: Encoding
    lines: batch.Lines
    noise: float  # the unit, in the units of `lines`

    @property
    def volumes(self) -> int:
        return len(self.lines.data)

    @cached_property
    def _projected(self) -> tuple[np.ndarray, np.ndarray]:
        adjoint, energy = batch.adjoint(self.encoding, self.lines, 1 / self.noise)
        if not np.isfinite(energy).all():
            raise InputError("kspace", "has values that are not finite")
        return adjoint, energy

    @property
    def adjoint(self) -> np.ndarray:
        """Aᴴy, in the layout of `batch`."""
        return self._projected[0]

    @property
    def energy(self) -> np.ndarray:
        """‖y‖² (batch, lane)."""
        return self._projected[1]

    def unpack(self, images: np.ndarray) -> np.ndarray:
        """From the layout of `batch` to complex (volume, shot, y, x)."""
        out = np.empty((self.volumes, self.encoding.shots, *self.encoding.shape), np.complex64)
        batch.unpack(images, self.encoding.support, out)
        return out

    def by_volume(self, values: np.ndarray) -> np.ndarray:
        """From (batch, ..., lane) to (volume, ...)."""
        return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])[: self.volumes]


@dataclass(frozen=True, eq=False)
class Solution:
    shots: np.ndarray  # complex (volume, shot, y, x)
    explained: np.ndarray  # (volume,), ‖y‖² − ‖A m − y‖²
    converged: np.ndarray  # (volume,)
    filters: np.ndarray | None = None
