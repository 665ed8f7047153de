"""An array that lies in a file, plainly or deflated, and is read a region at a time in bounded memory."""

import math
import os
import zlib
from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from msdwi.errors import InputError

WINDOW_BYTES = 16 << 20  # read at one time
SHORT_RUN_BYTES = 4096  # data in shorter runs are read together with what lies between them
RESTART_BYTES = 4 << 20  # between the places from which inflating can start again; each takes 40 kB
CURSORS = 256  # places at which reads ended, from which the next ones are likely to go on


class PlainBytes:
    """The bytes of an open file, from `start`."""

    def __init__(self, path: Path, descriptor: int, start: int = 0) -> None:
        self.path = path
        self.descriptor = descriptor
        self.start = start

    def read(self, offset: int, count: int) -> bytes:
        """Fewer than `count` where the file ends."""
        return os.pread(self.descriptor, count, self.start + offset)


@dataclass
class _Cursor:
    inflater: Any
    position: int = 0  # in the inflated bytes
    consumed: int = 0  # of the deflated ones
    crc: int = 0

    def copy(self) -> "_Cursor":
        return replace(self, inflater=self.inflater.copy())


class InflatedBytes(PlainBytes):
    """The bytes of a deflate stream at `start`: a zip member with this `crc`, or else a zlib stream."""

    def __init__(self, path: Path, descriptor: int, start: int, crc: int | None = None) -> None:
        super().__init__(path, descriptor, start)
        self.crc = crc
        self.restarts = [_Cursor(zlib.decompressobj(zlib.MAX_WBITS if crc is None else -zlib.MAX_WBITS))]
        self.recent: deque[_Cursor] = deque(maxlen=CURSORS)

    def _advance(self, cursor: _Cursor, most: int) -> bytes:
        """Up to `most` further bytes; none only at the stream's end, where its checksum is tested."""
        inflated = b""
        while not inflated and not cursor.inflater.eof:
            deflated = super().read(cursor.consumed, min(most, 1 << 18) + 64)
            inflated = cursor.inflater.decompress(deflated, min(most, RESTART_BYTES))
            cursor.consumed += len(deflated) - len(cursor.inflater.unconsumed_tail)
            if not (deflated or inflated):
                raise InputError(self.path, "is truncated")
        cursor.position += len(inflated)
        if self.crc is not None:
            cursor.crc = zlib.crc32(inflated, cursor.crc)
            if cursor.inflater.eof and cursor.crc != self.crc:
                raise InputError(self.path, "is damaged: its checksum is wrong")
        if cursor.position >= self.restarts[-1].position + RESTART_BYTES:
            self.restarts.append(cursor.copy())
        return inflated

    def read(self, offset: int, count: int) -> bytes:
        before = [cursor for cursor in (*self.restarts, *self.recent) if cursor.position <= offset]
        cursor = max(before, key=lambda cursor: cursor.position).copy()
        while cursor.position < offset and self._advance(cursor, offset - cursor.position):
            pass
        parts = []
        while cursor.position < offset + count and (part := self._advance(cursor, offset + count - cursor.position)):
            parts.append(part)
        self.recent.append(cursor)
        self._advance(cursor.copy(), 16)  # reaches the checksum, if only padding is left
        return b"".join(parts)


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array in C order at `offset` in `source`."""

    source: PlainBytes
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read_into(self, out: np.ndarray, corner: tuple[int, ...]) -> None:
        """Fill `out` with the region of its shape whose first index is `corner`."""
        strides = [math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in range(len(self.shape))]
        span = self.dtype.itemsize + sum((size - 1) * stride for size, stride in zip(out.shape, strides, strict=True))
        outer = next((axis for axis, size in enumerate(out.shape) if size > 1), 0)
        sparse = span > 2 * out.size * self.dtype.itemsize and strides[outer] > 8 * SHORT_RUN_BYTES
        if span > WINDOW_BYTES or sparse:
            first, second = np.array_split(out, 2, outer)
            self.read_into(first, corner)
            self.read_into(second, (*corner[:outer], corner[outer] + first.shape[outer], *corner[outer + 1 :]))
            return
        start = self.offset + sum(index * stride for index, stride in zip(corner, strides, strict=True))
        stored = self.source.read(start, span)
        if len(stored) < span:
            raise InputError(self.source.path, "is truncated")
        out[...] = np.ndarray(out.shape, self.dtype, stored, strides=strides)
