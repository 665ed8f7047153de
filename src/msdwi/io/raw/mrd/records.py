"""Headers and samples of an ISMRMRD dataset, through h5py or straight from HDF5's global heap.

h5py cannot read a record's header without its samples, and copies the samples several times. On disk, though, a
record is its header and two references into the global heap, whose layout is part of the HDF5 file format:

reference    element count (4 bytes), a collection's address (8), an object's number (4)
collection   "GCOL", version and padding (4), size (8), then objects
object       number (2), reference count and padding (6), size (8), then the bytes, padded to a multiple of 8
"""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import h5py
import numpy as np

from msdwi.io.raw.blocks import HEADERS_AHEAD, Block, announce

REFERENCE = np.dtype([("count", "<u4"), ("address", "<u8"), ("number", "<u4")])
COLLECTION = struct.Struct("<4s4xQ")
OBJECT = struct.Struct("<H6xQ")
HEADS = np.dtype({"names": ["magic", "number", "size"], "formats": ["S4", "<u2", "<u8"], "offsets": [0, 16, 24]})
BLOCK_BYTES = 32 << 20


@dataclass(frozen=True, eq=False)
class Places:
    """Where readouts should lie in their file, each with the `HEADS` before its samples."""

    starts: np.ndarray
    stops: np.ndarray
    objects: np.ndarray  # each one's number in its collection


def confirms(block: Block, places: Places) -> bool:
    """Whether the bytes before each readout's samples name them as the object wanted."""
    heads = block.memory[block.starts[:, None] + np.arange(-HEADS.itemsize, 0)].view(HEADS)[:, 0]
    named = (heads["number"] == places.objects) & (heads["size"] == places.stops - places.starts - HEADS.itemsize)
    return bool((named & ((heads["magic"] == b"GCOL") | (places.objects != 1))).all())


class Records:
    """Any dataset that h5py can read."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset

    def headers(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of the first `count` headers, with the number of floats that each record holds."""
        start = 0
        step = 16
        while start < count:
            block = self.dataset[start : min(start + step, count)]  # reading the header alone leaks the samples
            floats = np.array([len(samples) for samples in block["data"]])
            yield block["head"].copy(), floats
            start += len(block)
            step = int(np.clip(BLOCK_BYTES // (4 * floats.max() + 1), 1, 2 * step))

    def read(self, numbers: np.ndarray, out: np.ndarray) -> None:
        order = np.argsort(numbers)
        for place, samples in zip(order, self.dataset[numbers[order]]["data"], strict=True):
            out[place] = samples.astype(np.float32, copy=False).view(np.complex64).reshape(out.shape[1:])


class HeapRecords(Records):
    """An unfiltered, little-endian dataset, read without HDF5's conversions."""

    def __init__(self, dataset: h5py.Dataset, descriptor: int) -> None:
        super().__init__(dataset)
        self.descriptor = descriptor
        self.size = os.fstat(descriptor).st_size
        stored = dataset.id.get_type()
        offsets = [stored.get_member_offset(stored.get_member_index(name)) for name in (b"head", b"data")]
        layout: Any = {"names": ["head", "data"], "formats": [dataset.dtype["head"], REFERENCE], "offsets": offsets}
        self.record = np.dtype(layout | {"itemsize": stored.get_size()})
        self._objects = lru_cache(256)(self._walk)  # small readouts share their collections
        self.references = np.zeros(len(dataset), REFERENCE)

    @staticmethod
    def suits(dataset: h5py.Dataset) -> bool:
        file = dataset.file.id.get_create_plist()
        layout = dataset.id.get_create_plist()
        return (
            hasattr(os, "preadv")
            and hasattr(dataset.id, "chunk_iter")
            and (file.get_sizes(), file.get_userblock()) == ((8, 8), 0)
            and layout.get_layout() in (h5py.h5d.CHUNKED, h5py.h5d.CONTIGUOUS)
            and layout.get_nfilters() == layout.get_external_count() == 0
            and h5py.check_vlen_dtype(dataset.dtype["data"]) == np.dtype("<f4")
        )

    def _extents(self, count: int) -> list[tuple[int, int]]:
        """The address and record count of each stored run, in order, as far as the file has them."""
        step = (self.dataset.chunks or (4096,))[0]
        addresses: dict[int, int] = {}

        def note(chunk: Any) -> bool | None:
            addresses[chunk.chunk_offset[0]] = chunk.byte_offset
            return chunk.chunk_offset[0] + step >= count or None

        if self.dataset.chunks:
            with suppress(OSError, RuntimeError):  # the chunk index of a truncated file breaks off
                self.dataset.id.chunk_iter(note)
        elif (base := self.dataset.id.get_offset()) is not None:
            addresses = {start: base + start * self.record.itemsize for start in range(0, count, step)}
        extents = []
        for start in range(0, count, step):
            if start not in addresses:
                break
            extents.append((addresses[start], min(step, count - start)))
        return extents

    def headers(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As for `Records`, but the blocks end early where the file does."""
        size = self.record.itemsize
        batch = max(8192 // (self.dataset.chunks or (4096,))[0], 1)
        start = 0
        extents = self._extents(count)
        for first in range(0, len(extents), batch):
            runs = extents[first : first + batch]
            parts = []
            for ahead, (address, records) in enumerate(runs, first + HEADERS_AHEAD):
                if ahead < len(extents):
                    announce(self.descriptor, extents[ahead][0], records * size)
                parts.append(os.pread(self.descriptor, records * size, address))
                if len(parts[-1]) < records * size:
                    break
            stored = b"".join(parts)
            block = np.frombuffer(stored, self.record, len(stored) // size)
            ends = block["data"]["address"] + 4 * block["data"]["count"].astype(np.uint64)
            block = block[np.logical_and.accumulate(ends + COLLECTION.size + OBJECT.size <= self.size)]
            self.references[start : start + len(block)] = block["data"]
            start += len(block)
            yield block["head"], block["data"]["count"]
            if len(block) < sum(records for _, records in runs):
                return

    def _walk(self, address: int) -> dict[int, tuple[int, int]]:
        """The file offset and size of each object in a collection; none if there is no collection there."""
        magic, size = COLLECTION.unpack(os.pread(self.descriptor, COLLECTION.size, address))
        objects = {}
        offset = COLLECTION.size
        while magic == b"GCOL" and offset + OBJECT.size <= min(size, self.size - address):
            number, length = OBJECT.unpack(os.pread(self.descriptor, OBJECT.size, address + offset))
            if number == 0:  # the free space, which comes last
                break
            objects[number] = (address + offset + OBJECT.size, length)
            offset += OBJECT.size + (length + 7) // 8 * 8
        return objects

    def read(self, numbers: np.ndarray, out: np.ndarray) -> None:
        size = out[0].nbytes
        for place, (_, address, number) in enumerate(self.references[numbers].tolist()):
            offset, length = self._objects(address).get(number, (0, -1))
            if length != size or os.preadv(self.descriptor, [out[place]], offset) != size:
                super().read(numbers[place : place + 1], out[place : place + 1])

    def locate(self, numbers: np.ndarray) -> Places | None:
        """Where the readouts should lie in the file; None if the heap is not understood.

        A large readout is taken to be first in its collection, which reading it confirms. The others are looked up.
        """
        references = self.references[numbers]
        starts = references["address"].astype(np.int64) + HEADS.itemsize
        for place in np.flatnonzero(references["number"] != 1).tolist():
            _, address, number = references[place].tolist()
            starts[place] = self._objects(address).get(number, (0, 0))[0]
        stops = starts + 4 * references["count"].astype(np.int64)
        if starts.min() < HEADS.itemsize or stops.max() > self.size or not references["number"].all():
            return None
        return Places(starts - HEADS.itemsize, stops, references["number"])
