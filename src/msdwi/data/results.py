"""The files that reconstruction leaves under work/: a `SliceResult` for each slice group, which assembly reads, and a
`Preview` for the report. Their fields are the files' keys. `FAULT` is the record of a corrupted shot, and `POSE`
of one that was registered.
"""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Self

import numpy as np

from msdwi.errors import InputError
from msdwi.files import atomic

FORMAT_VERSION = 2
LOST_SIGNAL = "lost_signal"  # its size is the share of the image that the shot lost
MOVED = "moved"  # the share of the shot that no pose explains
SPIKE = "spike"  # its height over the noise
ACTIONS = {LOST_SIGNAL: "weighted", MOVED: "left_out", SPIKE: "mended"}
FAULT = np.dtype([("image", "i4"), ("shot", "i4"), ("band", "i4"), ("fault", "U16"), ("size", "f4")])
POSE = np.dtype([("image", "i4"), ("shot", "i4"), ("y_mm", "f4"), ("x_mm", "f4"), ("turn_rad", "f4")])


@dataclass(frozen=True, eq=False)
class Arrays:
    """Named arrays in one versioned file."""

    def save(self, path: Path) -> None:
        with atomic(path) as scratch:
            np.savez(scratch, format_version=FORMAT_VERSION, **vars(self))

    @classmethod
    def load(cls, path: Path) -> Self:
        with np.load(path) as stored:
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(path, "was written by a newer msdwi; upgrade to read it")
            return cls(**{entry.name: stored[entry.name] for entry in fields(cls) if entry.name in stored})


@dataclass(frozen=True, eq=False)
class Preview(Arrays):
    """One weighted volume of one slice, on the output grid."""

    index: np.ndarray  # (slice, volume)
    uncorrected: np.ndarray  # (y, x): the shots merged with no regard to their phases
    reconstructed: np.ndarray  # (y, x)
    shots: np.ndarray  # complex (shot, y, x)
    coil_maps: np.ndarray  # complex (coil, y, x), the first few virtual coils
    leakage: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0, 0)))  # multiband: `reconstruct.leakage`


@dataclass(frozen=True, eq=False)
class SliceResult(Arrays):
    """One slice group. Measures are the worst of a volume's averages. Format version 1 has the first three alone."""

    magnitude: np.ndarray  # (volume, band × y, x), averages combined, on the output grid
    residual: np.ndarray  # (volume,), data residual over the noise
    converged: np.ndarray  # (volume,)
    snr: np.ndarray = field(default_factory=lambda: np.full((1, 1), np.nan))  # (volume, band)
    mismatch: np.ndarray = field(default_factory=lambda: np.full((1, 1), np.nan))  # (volume, band)
    faults: np.ndarray = field(default_factory=lambda: np.zeros(0, FAULT))  # they count `Acquisition.images`
    poses: np.ndarray = field(default_factory=lambda: np.zeros(0, POSE))  # likewise
    ghost_rad: np.ndarray = field(default_factory=lambda: np.zeros(1))  # (volume,): the size of its own ghost
