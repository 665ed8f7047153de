"""MATLAB, NumPy and BART files, opened without loading them.

SciPy can only load an array of a MATLAB v5 to v7 file whole, so its place is found here. After a 128-byte header the
file is a run of elements, each a tag (type, length) and its bytes. A variable is a matrix element, deflated or not,
which holds elements for its flags, its size, its name, and its real and imaginary parts.
"""

import io
import re
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from msdwi.errors import InputError
from msdwi.io.raw.arrays.stored import InflatedBytes, PlainBytes, StoredArray
from msdwi.io.raw.formats import container
from msdwi.io.text import read_text

# MATLAB v5 to v7
HEADER_BYTES = 128
COMPRESSED = 15
COMPLEX_FLAG = 0x800
NUMERIC_CLASSES = range(6, 16)
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}

MAX_DEFLATED_BYTES = 4 << 30  # unpacked. A deflate stream has no index, so inspection must inflate all of it
NPY_HEADER_BYTES = 16_384  # NumPy reads no longer one


@dataclass(frozen=True, eq=False)
class Opened:
    shape: tuple[int, ...]  # in the order of storage, slowest first
    reversed: bool  # the program that wrote it lists the axes the other way round
    kind: str  # of its numbers, as NumPy's letter: c for complex
    read_into: Callable[[np.ndarray, tuple[int, ...]], None]  # fills a complex array from its first index on
    chunks: tuple[int, ...] | None = None  # of an HDF5 dataset


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """These libraries raise all kinds of exception on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(path, f"is truncated or damaged ({type(error).__name__}: {str(error)[:100]})") from None


def _choose(path: Path, shapes: dict[str, tuple[int, ...]], variable: str | None) -> str:
    arrays = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    if variable in shapes or (variable is None and len(arrays) == 1):
        return variable or arrays[0]
    problem = f"has no variable {variable!r}" if variable else "needs `variable` in its sidecar"
    raise InputError(path, f"{problem}; its arrays are: {', '.join(arrays) or 'none'}")


def _opened(parts: list[StoredArray], fortran: bool) -> Opened:
    """An array that is stored whole, or as its real and its imaginary part."""

    def read_into(out: np.ndarray, corner: tuple[int, ...]) -> None:
        for part, target in zip(parts, [out] if len(parts) == 1 else [out.real, out.imag], strict=True):
            part.read_into(target, corner)

    return Opened(parts[0].shape, fortran, "c" if len(parts) == 2 else parts[0].dtype.kind, read_into)


def _check_length(path: Path, needed: int) -> None:
    if path.stat().st_size < needed:
        raise InputError(path, f"is truncated: it has {path.stat().st_size} of {needed} bytes")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    return npy.read_array_header_1_0(file) if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0(file)


def _open_npy(source: PlainBytes) -> Opened:
    start = io.BytesIO(source.read(0, NPY_HEADER_BYTES))
    shape, fortran, dtype = _npy_header(start)
    if dtype.hasobject:
        raise InputError(source.path, "holds Python objects, not numbers")
    array = StoredArray(source, start.tell(), shape[::-1] if fortran else shape, dtype)
    if not isinstance(source, InflatedBytes):
        _check_length(source.path, source.start + array.offset + array.nbytes)
    return _opened([array], fortran)


def _open_npz(file: PlainBytes, variable: str | None) -> Opened:
    with zipfile.ZipFile(file.path) as archive:
        shapes = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    shapes[name.removesuffix(".npy")] = _npy_header(member)[0]
        entry = archive.getinfo(_choose(file.path, shapes, variable) + ".npy")
    # A member follows its 30-byte header, its name and its extra field.
    start = entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(entry.header_offset + 26, 4)))
    if entry.compress_type == zipfile.ZIP_STORED:
        return _open_npy(PlainBytes(file.path, file.descriptor, start))
    advice = "save it uncompressed, with numpy.save or numpy.savez"
    if entry.compress_type != zipfile.ZIP_DEFLATED:
        raise InputError(file.path, f"is not compressed as NumPy does it; {advice}")
    if entry.file_size > MAX_DEFLATED_BYTES:
        sizes = f"{entry.file_size / 2**30:.1f} GiB, and the limit is {MAX_DEFLATED_BYTES / 2**30:g} GiB"
        raise InputError(file.path, f"unpacks to {sizes}; {advice}")
    return _open_npy(InflatedBytes(file.path, file.descriptor, start, entry.CRC))


@dataclass(frozen=True)
class Variable:
    source: PlainBytes
    order: str  # of the bytes: < or >
    shape: tuple[int, ...]
    is_complex: bool
    data_at: int

    def parts(self) -> list[StoredArray]:
        """The real part, and any imaginary one, with the axes reversed. MATLAB stores each in the least type."""
        parts = []
        offset = self.data_at
        for _ in range(1 + self.is_complex):
            kind, start, length, offset = _element(self.source, self.order, offset)
            parts.append(StoredArray(self.source, start, self.shape[::-1], np.dtype(self.order + TYPES[kind])))
            if parts[-1].nbytes != length:
                raise InputError(self.source.path, "is damaged: an array does not have its stated size")
        return parts


def _element(source: PlainBytes, order: str, offset: int) -> tuple[int, int, int, int]:
    """The type, start and length of the element at `offset`, and the offset of the next."""
    kind, length = struct.unpack(f"{order}II", source.read(offset, 8))
    if kind >> 16:  # up to four bytes share the tag's eight
        return kind & 0xFFFF, offset + 4, kind >> 16, offset + 8
    return kind, offset + 8, length, offset + 8 + length + (0 if kind == COMPRESSED else -length % 8)


def _variable(source: PlainBytes, order: str, offset: int) -> dict[str, Variable]:
    """The matrix element at `offset` by its name; nothing if it is not numeric."""
    heads = []
    offset += 8
    for _ in ("flags", "size", "name"):
        _, start, length, offset = _element(source, order, offset)
        heads.append(source.read(start, min(length, 256)))
        (flags,) = struct.unpack_from(f"{order}I", heads[0])
        if flags & 0xFF not in NUMERIC_CLASSES:
            return {}
    shape = tuple(np.frombuffer(heads[1], f"{order}u4").tolist())
    return {heads[2].decode("latin-1"): Variable(source, order, shape, bool(flags & COMPLEX_FLAG), offset)}


def _variables(file: PlainBytes) -> dict[str, Variable]:
    """The numeric variables of a MATLAB file. Only their first bytes are read."""
    order = "<" if file.read(HEADER_BYTES - 2, 2) == b"IM" else ">"
    variables: dict[str, Variable] = {}
    offset = HEADER_BYTES
    while offset < file.path.stat().st_size:
        kind, start, length, following = _element(file, order, offset)
        _check_length(file.path, start + length)
        if kind == COMPRESSED:
            variables |= _variable(InflatedBytes(file.path, file.descriptor, start), order, 0)
        else:
            variables |= _variable(file, order, offset)
        offset = following
    return variables


def _open_mat5(file: PlainBytes, variable: str | None) -> Opened:
    variables = _variables(file)
    name = _choose(file.path, {name: found.shape for name, found in variables.items()}, variable)
    return _opened(variables[name].parts(), fortran=True)


def _open_mat73(path: Path, variable: str | None, stack: ExitStack) -> Opened:
    import h5py

    file = stack.enter_context(h5py.File(path, "r", locking=False))
    shapes = {name: item.shape for name, item in file.items() if isinstance(item, h5py.Dataset)}
    dataset = file[_choose(path, shapes, variable)]
    paired = dataset.dtype.names == ("real", "imag")  # MATLAB's complex numbers

    def read_into(out: np.ndarray, corner: tuple[int, ...]) -> None:
        region = tuple(slice(start, start + size) for start, size in zip(corner, out.shape, strict=True))
        if paired:
            dataset.read_direct(out.view([("real", "f4"), ("imag", "f4")]), region)
        else:
            out[...] = dataset[region]

    return Opened(dataset.shape, True, "c" if paired else dataset.dtype.kind, read_into, dataset.chunks)


def _cfl_shape(header: Path) -> tuple[int, ...]:
    found = re.search(r"(?im)^\s*#\s*Dimensions\s*\n\s*(\d{1,9}(?:[^\S\n]+\d{1,9}){0,31})[^\S\n]*$", read_text(header))
    if not found:
        raise InputError(header, "needs the array's sizes, separated by spaces, on the line after '# Dimensions'")
    return tuple(int(size) for size in found[1].split())


def _open_cfl(file: PlainBytes) -> Opened:
    header = file.path.with_suffix(".hdr")
    array = StoredArray(file, 0, _cfl_shape(header)[::-1], np.dtype("<c8"))
    _check_length(file.path, array.nbytes)
    if file.path.stat().st_size > array.nbytes:
        raise InputError(file.path, f"is longer than the sizes in {header.name} call for")
    return _opened([array], fortran=True)


def open_array(path: Path, variable: str | None, stack: ExitStack) -> Opened:
    """The array named `variable`, or the file's only one. It can be read until `stack` closes."""
    kind = container(path)
    if kind == "cfl":
        path = path.with_suffix(".cfl")
        if not path.is_file():
            raise InputError(path, "does not exist")
    with reading(path):
        file = PlainBytes(path, stack.enter_context(path.open("rb")).fileno())
        match kind:
            case "npy":
                return _open_npy(file)
            case "npz":
                return _open_npz(file, variable)
            case "mat5":
                return _open_mat5(file, variable)
            case "mat73":
                return _open_mat73(path, variable, stack)
            case "cfl":
                return _open_cfl(file)
    raise InputError(path, "is not a MATLAB, NumPy or BART array")
