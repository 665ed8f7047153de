"""Plain gzip files that can be packed and unpacked by many threads, and read at any place.

A file is one gzip member, since some viewers read no more. Its deflate stream begins afresh every `BLOCK_BYTES`. The
header's extra field (RFC 1952), which other readers skip, lists the blocks under the name MS.
"""

import io
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from isal import igzip, isal_zlib

from msdwi.errors import InputError
from msdwi.numerics.parallel import in_order

BLOCK_BYTES = 2 << 20
HEADER = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff"  # deflate, with an extra field but no name, date or system
EXTRA = struct.Struct("<H2sH")  # the field's length, the name of its only part, and that part's length
NAME = b"MS"
ENTRY = np.dtype([("packed", "<u4"), ("size", "<u4"), ("checksum", "<u4")])
MOST_BLOCKS = 5000  # that the field has room for; a larger file has an empty list
LAST_BLOCK = b"\x03\0"  # RFC 1951: an empty one that ends the stream
TRAILER = struct.Struct("<II")  # CRC-32 and length


def _deflate(block: memoryview) -> tuple[bytes, int]:
    """A block's part of a deflate stream, and its checksum."""
    packer = isal_zlib.compressobj(1, wbits=-isal_zlib.MAX_WBITS)
    return packer.compress(block) + packer.flush(isal_zlib.Z_FULL_FLUSH), isal_zlib.crc32(block)


def write_packed(file: BinaryIO, parts: Sequence[memoryview], threads: int) -> None:
    """The `parts` one after another. The bytes do not depend on the number of `threads`."""
    blocks = [part[start : start + BLOCK_BYTES] for part in parts for start in range(0, len(part), BLOCK_BYTES)]
    entries = np.zeros(len(blocks), ENTRY)
    listed = entries if len(entries) <= MOST_BLOCKS else entries[:0]
    file.write(HEADER + EXTRA.pack(listed.nbytes + 4, NAME, listed.nbytes) + listed.tobytes())
    checksum = 0
    for number, (packed, own) in enumerate(in_order(_deflate, blocks, threads)):
        file.write(packed)
        entries[number] = len(packed), len(blocks[number]), own
        checksum = isal_zlib.crc32_combine(checksum, own, len(blocks[number]))
    file.write(LAST_BLOCK + TRAILER.pack(checksum, sum(map(len, blocks)) % (1 << 32)))
    file.seek(len(HEADER) + EXTRA.size)
    file.write(listed.tobytes())


class ListedBlocks(io.BufferedIOBase):
    """The content of such a `file`, which stands just after its list of `entries`."""

    def __init__(self, file: BinaryIO, entries: np.ndarray) -> None:
        self.file = file
        self.entries = entries
        self.offsets = file.tell() + np.r_[0, np.cumsum(entries["packed"], dtype=int)]
        self.starts = np.r_[0, np.cumsum(entries["size"], dtype=int)]
        self.place = 0
        self.latest = -1, b""

    def _block(self, number: int) -> bytes:
        if self.latest[0] != number:
            self.file.seek(self.offsets[number])
            packed, size, checksum = self.entries[number].tolist()
            try:
                block = isal_zlib.decompress(self.file.read(packed) + LAST_BLOCK, -isal_zlib.MAX_WBITS, size + 1)
            except isal_zlib.error:  # type: ignore[misc]
                block = b""
            if (len(block), isal_zlib.crc32(block)) != (size, checksum):
                raise InputError(self.file.name, "is truncated or damaged; delete it and run again")
            self.latest = number, block
        return self.latest[1]

    def read(self, size: int | None = -1) -> bytes:
        stop = self.starts[-1] if size is None or size < 0 else min(self.place + size, self.starts[-1])
        parts = []
        while self.place < stop:
            number = int(np.searchsorted(self.starts, self.place, "right")) - 1
            start = self.starts[number]
            parts.append(self._block(number)[self.place - start : stop - start])
            self.place += len(parts[-1])
        return b"".join(parts)

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.place = int(offset + (0, self.place, self.starts[-1])[whence])
        return self.place

    def close(self) -> None:
        self.file.close()
        super().close()


def open_packed(path: Path) -> io.BufferedIOBase:
    """Any gzip file. One that has no list is unpacked from its start whenever a seek goes back."""
    file = path.open("rb")
    start = file.read(len(HEADER) + EXTRA.size)
    if start.startswith(HEADER) and len(start) == len(HEADER) + EXTRA.size:
        _, name, length = EXTRA.unpack_from(start, len(HEADER))
        if name == NAME and length and len(listed := file.read(length)) == length:
            return ListedBlocks(file, np.frombuffer(listed, ENTRY))
    file.close()
    return igzip.IGzipFile(path)
