"""A gzip file of one ordinary member, compressed on several threads."""

import struct
import zlib
from collections.abc import Iterable
from typing import BinaryIO

from msdwi.parallel import in_order

_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # deflate, with no name and no date
_LAST_BLOCK = b"\x03\0"  # empty


def _deflate(block: bytes) -> tuple[bytes, bytes]:
    """Noisy floats have no repeats to search for: coding only runs and byte counts saves as much, in half the time."""
    packer = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
    return block, packer.compress(block) + packer.flush(zlib.Z_SYNC_FLUSH)


def write_gzip(file: BinaryIO, blocks: Iterable[bytes], threads: int) -> None:
    """Each block is packed alone and ends on a byte, so the bytes written do not depend on `threads`."""
    checksum = size = 0
    file.write(_HEADER)
    for block, packed in in_order(_deflate, blocks, threads):
        checksum, size = zlib.crc32(block, checksum), size + len(block)
        file.write(packed)
    file.write(_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))
