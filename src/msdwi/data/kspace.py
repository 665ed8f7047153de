"""Converted k-space, wherever it lies: in a raw file, in a results folder or in a caller's array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, Self

import numpy as np

from msdwi.data.acquisition import Image
from msdwi.data.scan import Scan

Extra = Literal["calibration", "maps"]


@dataclass(frozen=True, eq=False)
class Lines:
    """The echoes of some images that share their patterns, shot after shot, read in place."""

    samples: np.ndarray  # complex64, flat: one is at starts[image, line] + coil × coil_stride + kx
    starts: np.ndarray
    coil_stride: int
    coils: int
    nx: int

    @classmethod
    def of_echoes(cls, echoes: np.ndarray, images: list[slice]) -> Self:
        """From an array (line, coil, kx), in which each image is a run of lines."""
        _, coils, nx = echoes.shape
        lines = np.array([np.arange(image.start, image.stop) for image in images])
        return cls(np.asarray(echoes).reshape(-1), lines * coils * nx, nx, coils, nx)

    @classmethod
    def of_images(cls, images: np.ndarray) -> Self:
        """From an array (image, line, coil, kx)."""
        count, lines = images.shape[:2]
        runs = [slice(image * lines, (image + 1) * lines) for image in range(count)]
        return cls.of_echoes(images.reshape(-1, *images.shape[2:]), runs)

    @classmethod
    def of_grid(cls, kspace: np.ndarray, ky: np.ndarray) -> Self:
        """From the rows `ky` of an array (image, coil, ky, kx)."""
        images, coils, rows, nx = kspace.shape
        starts = np.add.outer(np.arange(images) * coils * rows, ky) * nx
        return cls(kspace.reshape(-1), starts, rows * nx, coils, nx)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, images: slice | np.ndarray) -> Self:
        return replace(self, starts=self.starts[images])

    def cropped(self, lines: np.ndarray, kx: slice = slice(None)) -> Self:
        first, stop, _ = kx.indices(self.nx)
        return replace(self, starts=self.starts[:, lines] + first, nx=stop - first)

    def image(self, number: int) -> np.ndarray:
        """A copy of one image's (line, coil, kx)."""
        readouts = np.lib.stride_tricks.sliding_window_view(self.samples, self.nx)
        return readouts[np.add.outer(self.starts[number], self.coil_stride * np.arange(self.coils))]


class KSpace(Protocol):
    """A scan's k-space on its grid. Coils are whitened and compressed, the same way throughout a slice group."""

    @property
    def scan(self) -> Scan: ...

    @property
    def coils(self) -> int: ...

    @property
    def noise_std(self) -> float | None:
        """Of one complex sample, where the scan has a noise measurement."""

    @property
    def given_maps(self) -> bool: ...

    @property
    def ghost_correction(self) -> dict[str, Any]:
        """What conversion removed, for the sidecar."""

    def lines(self, group: int, images: Sequence[Image]) -> Lines:
        """Of some of a slice group's `images` that share their patterns."""

    def optional(self, kind: Extra, index: int) -> np.ndarray | None:
        """A slice's zero-filled `calibration` scan (coil, ky, kx) or its `maps` (coil, y, x), if the scan has them."""
