"""Files that hold their readouts one after another, with no index: twix files and MRD streams."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import numpy as np

from msdwi.io.raw.blocks import HEADERS_AHEAD, PAGE_BYTES, BlockFile, Buffers, Fetch, announce
from msdwi.io.raw.raw_file import READOUT, RawFile

HEADERS_AT_ONCE = 8192


def gather(
    walk: Iterable[tuple[int, bytes]], to_readouts: Callable[[bytes], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """`READOUT` records and the offsets of their samples, from a `walk` that yields each one's offset and header."""
    walk = iter(walk)
    readouts = [np.zeros(0, READOUT)]
    offsets = [np.zeros(0, np.int64)]
    while batch := list(islice(walk, HEADERS_AT_ONCE)):
        offsets.append(np.array([offset for offset, _ in batch]))
        readouts.append(to_readouts(b"".join(header for _, header in batch)))
    return np.concatenate(readouts), np.concatenate(offsets)


class SequentialFile(RawFile):
    """A subclass's `index` sets `offsets`."""

    stack: ExitStack
    channel_bytes = 0  # of the header before each coil's samples

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path = path
        self.file = stack.enter_context(path.open("rb"))
        self.size = os.fstat(self.file.fileno()).st_size
        self.stop = self.size  # of the measurement
        self.blocks = BlockFile(path, self.file.fileno(), stack)
        self.offsets = np.zeros(0, np.int64)  # of each readout's first coil
        self.recent: deque[int] = deque(maxlen=HEADERS_AHEAD)

    def bytes_at(self, offset: int, count: int) -> bytes:
        """Fewer than `count` where the file ends."""
        return os.pread(self.file.fileno(), count, min(offset, self.size))

    def read_ahead(self, offset: int) -> None:
        """Note a readout's header at `offset`, and ask for a later one's, as if the next were like the last."""
        self.recent.append(offset)
        announce(self.file.fileno(), 2 * offset - self.recent[0] - PAGE_BYTES // 2, PAGE_BYTES)

    def read_at(self, offsets: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
        """As `read`, for the measurement whose readouts lie at `offsets`."""
        skip = self.channel_bytes // 8
        stored = np.empty((out.shape[1], skip + out.shape[2]), "<c8")
        for line, offset in zip(out, offsets[numbers].tolist(), strict=True):
            self.blocks.read_into(stored.view(np.uint8).ravel(), offset)
            line[:] = stored[:, skip:]

    def read(self, numbers: np.ndarray, out: np.ndarray) -> None:
        self.read_at(self.offsets, numbers, out)

    def fetch(self, readouts: np.ndarray, numbers: np.ndarray, buffers: Buffers) -> Fetch:
        starts = self.offsets[numbers]
        coil_bytes = self.channel_bytes + 8 * readouts["samples"][numbers].astype(np.int64)
        stops = starts + readouts["coils"][numbers] * coil_bytes
        return self.blocks.fetch(starts, stops, buffers, self.channel_bytes, self.channel_bytes)

    def ends_after(self, start: int, period: int, repeats: int) -> bool:
        """Physiological packets between the readouts make the length of a volume vary a little."""
        lengths = np.diff(self.offsets[start : start + period + 1])
        readout_bytes = int(np.median(lengths))
        packet_bytes = int((lengths - readout_bytes).clip(0).sum())
        slack = readout_bytes // 2 + repeats * packet_bytes // 10 + 1024
        remaining = min(self.stop, self.size) - int(self.offsets[start])
        return abs(remaining - repeats * int(lengths.sum())) <= slack

    def close(self) -> None:
        self.stack.close()
