"""What every method takes and gives. Inside the methods, data are in units of the noise level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msdwi.data.kspace import Lines
from msdwi.errors import InputError
from msdwi.recon.encoding import Encoding
from msdwi.recon.kernels import batch


@dataclass(frozen=True, eq=False)
class Data:
    """The measured y of some images, as least squares needs it, in the layout of `batch`."""

    adjoint: np.ndarray  # Aᴴy
    energy: np.ndarray  # ‖y‖², (batch, shot, lane)


@dataclass(frozen=True, eq=False)
class Problem:
    """Some images of one slice group that share their encoding."""

    encoding: Encoding
    lines: Lines
    noise: float  # the unit, in the units of `lines`

    @cached_property
    def data(self) -> Data:
        adjoint, energy = batch.adjoint(self.encoding, self.lines, 1 / self.noise)
        if not np.isfinite(energy).all():
            raise InputError("kspace", "has values that are not finite")
        return Data(adjoint, energy)

    @cached_property
    def energy(self) -> np.ndarray:
        """‖y‖², (image, shot)."""
        return self.by_image(self.data.energy)

    def free_adjoint(self) -> None:
        """It is as large as the shots, and is made again if it is asked for."""
        vars(self).update(energy=self.energy)
        del vars(self)["data"]

    def unpack(self, images: np.ndarray) -> np.ndarray:
        """From the layout of `batch` to complex (image, shot, row, x)."""
        out = np.empty((len(self.lines), self.encoding.shots, *self.encoding.shape), np.complex64)
        batch.unpack(images, self.encoding.support, out)
        return out

    def by_image(self, values: np.ndarray) -> np.ndarray:
        """From (batch, ..., lane) to (image, ...)."""
        return batch.by_image(values, len(self.lines))


@dataclass(frozen=True, eq=False)
class Solution:
    """What a method returns, in units of the noise."""

    shots: np.ndarray  # m, complex (image, shot, row, x)
    explained: np.ndarray  # (image, shot): ‖y‖² − ‖A m − y‖²
    shrinkage: np.ndarray  # (image, row, x): Re Σ_shot conj(m) Aᴴ(y − A m), the prior's pull on m towards zero
    converged: np.ndarray  # (image,)
    filters: np.ndarray | None = None  # of IRLS MUSSELS: see `mussels.with_filters`
    centre: np.ndarray | None = None  # likewise: its shots on the coarse grid, if they had conjugate symmetry
