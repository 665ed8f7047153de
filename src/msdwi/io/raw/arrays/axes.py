"""A stored array with named axes, read an image at a time in bounded memory."""

import math
import threading
from contextlib import ExitStack

import numpy as np

from msdwi.errors import InputError
from msdwi.io.raw.arrays.files import open_array, reading
from msdwi.io.raw.arrays.sidecar import Stored
from msdwi.io.raw.arrays.stored import SHORT_RUN_BYTES

IMAGE_AXES = ("volume", "slice", "average")
BLOCK_BYTES = 512 << 20  # of images that are read together because their samples are interleaved in the file
MAX_PASSES = 40


def _match_axes(stored: Stored, shape: tuple[int, ...]) -> list[str | None]:
    """A name for each axis. MATLAB drops trailing axes of length one, and BART pads with them anywhere."""
    names = [*stored.axes, *[None] * len(shape)][: len(shape)]
    if any(name is None and size != 1 for name, size in zip(names, shape, strict=True)):
        if None in stored.axes or sum(size != 1 for size in shape) != len(stored.axes):
            listed = ", ".join(name or "none" for name in stored.axes)
            raise InputError(stored.file, f"holds an array of shape {shape}, which the axes [{listed}] do not fit")
        remaining = iter(stored.axes)
        names = [None if size == 1 else next(remaining) for size in shape]
    return names


class NamedArray:
    """Threads may share it."""

    def __init__(self, stored: Stored, stack: ExitStack, *, complex_only: bool = True) -> None:
        self.path = stored.file
        self.opened = open_array(stored.file, stored.variable, stack)
        self.shape = self.opened.shape
        if self.opened.kind not in ("c" if complex_only else "cfiu"):
            raise InputError(self.path, "does not hold an array of complex numbers")
        if not math.prod(self.shape):
            raise InputError(self.path, "holds an empty array")
        step = -1 if self.opened.reversed else 1
        self.names = _match_axes(stored, self.shape[::step])[::step]
        self.extents = self._block_extents()
        self.lock = threading.Lock()
        self.corner: tuple[int, ...] | None = None  # of the block that was read last
        self.block = np.empty(0, np.complex64)

    def size(self, name: str) -> int:
        return int(self.shape[self.names.index(name)]) if name in self.names else 1

    def _block_extents(self) -> dict[str, int]:
        """How many images to read at once along each axis, slowest first."""
        image_bytes = 8 * math.prod(self.shape) // math.prod(map(self.size, IMAGE_AXES))
        room = max(BLOCK_BYTES // image_bytes, 1)
        extents = dict.fromkeys((name for name in self.names if name in IMAGE_AXES), 1)
        passes = 1
        for name in reversed(extents):
            axis = self.names.index(name)
            if self.opened.chunks:
                mingled = self.opened.chunks[axis]
            else:
                mingled = self.shape[axis] if 8 * math.prod(self.shape[axis + 1 :]) < SHORT_RUN_BYTES else 1
            extents[name] = min(mingled, room)
            room //= extents[name]
            passes *= math.ceil(mingled / extents[name])
        if passes > MAX_PASSES:
            raise InputError(
                self.path,
                f"interleaves the samples of its images, and would have to be read {passes} times (the limit is "
                f"{MAX_PASSES}). Save it with volume and slice as the slowest axes: first in NumPy, last in MATLAB",
            )
        return extents

    def images(self) -> np.ndarray:
        """Every (volume, slice, average), in the order that is quickest to read."""
        images = np.indices([self.size(name) for name in IMAGE_AXES]).reshape(3, -1)
        blocks = [images[IMAGE_AXES.index(name)] // extent for name, extent in self.extents.items()]
        return images.T[np.lexsort([np.arange(images.shape[1]), *blocks[::-1]])]

    def _load(self, corner: tuple[int, ...], shape: list[int]) -> None:
        self.corner = None
        del self.block  # freed before the next is read
        self.block = np.empty(shape, np.complex64)
        with reading(self.path):
            self.opened.read_into(self.block, corner)
        self.corner = corner

    def image(self, axes: tuple[str, ...], **place: int) -> np.ndarray:
        """A copy of one image, complex64 with its axes in the order `axes`. Axes that it lacks have length one."""
        corner = []
        shape = []
        within: list[slice | int] = []
        for name, size in zip(self.names, self.shape, strict=True):
            index = place[name] if name in self.extents else 0
            extent = self.extents.get(name or "", size)
            corner.append(index - index % extent)
            shape.append(min(extent, size - corner[-1]))
            within.append(slice(None) if name in axes else index % extent)
        present = [name for name in self.names if name in axes]
        order = [present.index(name) for name in axes if name in present]
        with self.lock:
            if self.corner != tuple(corner):
                self._load(tuple(corner), shape)
            image = np.array(self.block[tuple(within)].transpose(order), order="C")
        return image.reshape([self.size(name) for name in axes])
