"""An image's readouts in memory, byte for byte as their file holds them.

A raw file is read once and is often larger than memory. Passing it through the system's file cache costs about as
much CPU as converting it, and pushes out the converted k-space, which the next jobs need. So what is not cached
already is read directly (`O_DIRECT`), where the file system can both tell and do that. docs/raw-data.md has the gain.
"""

import errno
import os
import random
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from msdwi.errors import InputError

PAGE_BYTES = 4096  # a direct read's offset, length and memory are multiples of this
GAP_BYTES = 128 << 10  # one call reads across gaps up to this size, or up to a readout's own if that is less
DIRECT_BYTES = 1 << 20  # shorter runs need the system's read-ahead
HEADERS_AHEAD = 32  # announced before they are read
PROBE_BYTES = 4 * PAGE_BYTES  # more than reading a header leaves in the cache


@dataclass(frozen=True, eq=False)
class Block:
    memory: np.ndarray  # bytes
    starts: np.ndarray  # for each readout, where in `memory` its first coil's complex64 samples begin
    padding: int = 0  # bytes between one coil's samples and the next one's


Fetch = Callable[[], Block]


class Buffers:
    """Page-aligned memory that threads share and reuse: fresh pages cost more than the work done in them."""

    def __init__(self) -> None:
        self.free: list[np.ndarray] = []

    def take(self, size: int) -> np.ndarray:
        with suppress(IndexError):
            if len(buffer := self.free.pop()) >= size:
                return buffer
        spare = np.empty(size + size // 16 + PAGE_BYTES, np.uint8)  # the next image may be a little longer
        return spare[-spare.ctypes.data % PAGE_BYTES :]

    def give(self, buffer: np.ndarray) -> None:
        self.free.append(buffer)


def announce(descriptor: int, offset: int, length: int) -> None:
    """Have a header that will soon be wanted read now: the disk can seek many at once."""
    try:  # noqa: SIM105 - `suppress` would double the cost, for each of a million readouts
        os.posix_fadvise(descriptor, offset, length, os.POSIX_FADV_WILLNEED)
    except (AttributeError, OSError):
        pass


def _runs(starts: np.ndarray, stops: np.ndarray) -> tuple[list[list[int]], np.ndarray]:
    """Whole pages that cover the ranges, as (start, stop, place in memory), and each range's place in memory."""
    order = np.argsort(starts)
    first = starts[order]
    last = np.maximum.accumulate(stops[order])
    begins_run = np.ones(len(first), bool)
    begins_run[1:] = first[1:] - last[:-1] > np.clip((last - first)[1:], 2 * PAGE_BYTES, GAP_BYTES)
    low = first[begins_run] // PAGE_BYTES * PAGE_BYTES
    high = -(-last[np.roll(begins_run, -1)] // PAGE_BYTES) * PAGE_BYTES
    bases = np.cumsum(high - low) - (high - low)
    places = np.empty_like(starts)
    places[order] = first + (bases - low)[np.cumsum(begins_run) - 1]
    return np.array([low, high, bases]).T.tolist(), places


class BlockFile:
    """Reads many ranges of an open file at a time. Threads may share it."""

    def __init__(self, path: Path, descriptor: int, stack: ExitStack) -> None:
        self.path = path
        self.descriptor = descriptor
        self.size = os.fstat(descriptor).st_size
        self.direct: int | None = None
        self.chance = random.Random()
        with suppress(AttributeError, OSError):  # not Linux, or a file system without direct reads
            self.exact = os.open(path, os.O_RDONLY)  # read-ahead would make the next image look cached, and so on
            stack.callback(os.close, self.exact)
            os.posix_fadvise(self.exact, 0, 0, os.POSIX_FADV_RANDOM)
            self.direct = os.open(path, os.O_RDONLY | os.O_DIRECT)
            stack.callback(os.close, self.direct)

    def _is_cached(self, start: int, stop: int) -> bool | None:
        """None if the file system cannot tell. Asking brings pages into the cache, so each run asks about others."""
        offset = self.chance.randint(start, max(min(stop, self.size) - PROBE_BYTES, start))
        try:
            return os.preadv(self.exact, [bytearray(PROBE_BYTES)], offset, os.RWF_NOWAIT) == PROBE_BYTES
        except BlockingIOError:
            return False
        except (AttributeError, OSError):
            return None

    def _fill(self, descriptor: int, memory: np.ndarray, offset: int, needed: int) -> None:
        done = 0
        while done < needed:
            count = os.preadv(descriptor, [memory[done:].data], offset + done)
            if not count:
                raise InputError(self.path, "became shorter while it was being read")
            done += count

    def read_into(self, memory: np.ndarray, offset: int) -> None:
        """Fill `memory`, which is bytes, from the file."""
        self._fill(self.descriptor, memory, offset, len(memory))

    def _read(self, descriptor: int, runs: list[list[int]], end: int, buffers: Buffers) -> np.ndarray:
        memory = buffers.take(sum(stop - start for start, stop, _ in runs))
        for start, stop, base in runs:
            self._fill(descriptor, memory[base : base + stop - start], start, min(stop, end) - start)
        return memory

    def fetch(self, starts: np.ndarray, stops: np.ndarray, buffers: Buffers, skip: int, padding: int = 0) -> Fetch:
        """Readouts stored from `starts` to `stops`, with `skip` bytes before their samples.

        A direct read takes time but no CPU, and is done now. One through the cache is left to the function returned.
        """
        runs, places = _runs(starts, stops)
        end = int(stops.max())
        direct = self.direct
        are_long = sum(stop - start for start, stop, _ in runs) >= DIRECT_BYTES * len(runs)
        cached = self._is_cached(*runs[len(runs) // 2][:2]) if are_long and direct is not None else None
        if direct is not None and cached is False:
            try:
                return partial(Block, self._read(direct, runs, end, buffers), places + skip, padding)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
                self.direct = None  # this file system wants another alignment
        descriptor = self.exact if cached else self.descriptor
        return lambda: Block(self._read(descriptor, runs, end, buffers), places + skip, padding)
