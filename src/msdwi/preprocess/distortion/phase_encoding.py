"""Which way a scan's phase encoding runs, and how far a field displaces its image."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from msdwi.data.frames import voxel_axes

MAX_TILT_DEG = 20.0  # between phase-encode axes that count as one: a slab may be planned again for a head that turned


@dataclass(frozen=True, eq=False)
class PhaseEncoding:
    """As in BIDS: off-resonance of f Hz displaces signal by f · readout_s voxels along `axis`, times `sign`."""

    affine: np.ndarray  # the image's
    axis: int = 1
    sign: int = 0  # 1 or -1; 0 if unknown
    readout_s: float | None = None  # TotalReadoutTime

    @classmethod
    def from_sidecar(cls, sidecar: dict[str, Any], affine: np.ndarray, default_axis: str = "j") -> Self:
        direction = sidecar.get("PhaseEncodingDirection")
        axis = (direction or sidecar.get("PhaseEncodingAxis") or default_axis)[0]
        sign = 0 if not direction else -1 if direction.endswith("-") else 1
        return cls(affine, "ijk".index(axis), sign, sidecar.get("TotalReadoutTime"))

    @property
    def world(self) -> np.ndarray:
        """The unit vector (3,) in world RAS."""
        return voxel_axes(self.affine)[:, self.axis] * (self.sign or 1)

    @property
    def voxel_mm(self) -> float:
        return float(np.linalg.norm(self.affine[:3, self.axis]))

    def describe(self) -> str:
        """Such as "j- (anterior to posterior)"."""
        nearest = np.abs(self.world).argmax()
        ends = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))[nearest]
        start, end = ends if self.world[nearest] > 0 else ends[::-1]
        if not self.sign:
            return f"along {'ijk'[self.axis]} ({'-'.join(sorted(ends))})"
        return f"{'ijk'[self.axis]}{'-' * (self.sign < 0)} ({start} to {end})"

    def shares_axis(self, other: "PhaseEncoding") -> bool:
        return bool(abs(self.world @ other.world) > np.cos(np.radians(MAX_TILT_DEG)))

    def opposes(self, other: "PhaseEncoding") -> bool:
        return bool(self.sign and other.sign and self.shares_axis(other) and self.world @ other.world < 0)

    def shift_mm(self, first: "PhaseEncoding") -> np.ndarray:
        """The displacement (3,) along this image's axes by one unit of the field that belongs to the scan `first`.

        The unit is 1 Hz or, if that scan has no readout time, one of its voxels. Where either time is unknown, both
        scans are taken to be displaced by the same distance.
        """
        timed = self if self.readout_s and first.readout_s else first
        return np.eye(3)[self.axis] * self.sign * (timed.readout_s or 1) * timed.voxel_mm


def opposite_run(encodings: Sequence[PhaseEncoding]) -> int | None:
    """The index of the first run whose phase encoding is opposite to the first run's."""
    return next((index for index, encoding in enumerate(encodings) if encoding.opposes(encodings[0])), None)
