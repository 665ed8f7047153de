"""ISMRMRD (MRD version 1) in HDF5. A measurement is a group, at any depth, that holds a header and readouts."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from msdwi.errors import InputError
from msdwi.io.raw.blocks import Block, BlockFile, Buffers, Fetch
from msdwi.io.raw.mrd.header import Header
from msdwi.io.raw.mrd.protocol import read_protocol, to_readouts
from msdwi.io.raw.mrd.records import HEADS, HeapRecords, Records, confirms
from msdwi.io.raw.raw_file import (
    NOISE_SEARCH,
    READOUT,
    SALVAGE_ADVICE,
    Kind,
    Noise,
    RawFile,
    check_limit,
    choose_measurement,
    read_noise,
)

MAX_GROUPS = 4096  # that are searched
PROBED_READOUTS = 32  # of a measurement, to see whether it has image lines


def _groups(root: h5py.Group) -> Iterator[h5py.Group]:
    """Links may lead round in a circle, or nowhere."""
    queue = [root]
    seen = {root}
    for group in queue:
        yield group
        for member in group.values():
            if isinstance(member, h5py.Group) and len(seen) < MAX_GROUPS and member not in seen:
                seen.add(member)
                queue.append(member)


def _has_acquisitions(group: h5py.Group) -> bool:
    data = group.get("data")
    return isinstance(data, h5py.Dataset) and data.ndim == 1 and {"head", "traj", "data"} <= set(data.dtype.names or ())


def _natural_order(group: h5py.Group) -> str:
    """dataset_9 comes before dataset_10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), group.name)


def _find_measurements(path: Path, file: h5py.File) -> list[h5py.Group]:
    """In the order of their names."""
    with_header = [group for group in _groups(file["/"]) if isinstance(group.get("xml"), h5py.Dataset)]
    measurements = sorted(filter(_has_acquisitions, with_header), key=_natural_order)
    if not with_header:
        raise InputError(
            path,
            "is HDF5 but not ISMRMRD raw data: no group has an 'xml' header and 'data'. If it holds k-space as a "
            "plain array, save that as .npy with a sidecar: see 'Arrays' in docs/raw-data.md",
        )
    if not measurements:
        raise InputError(path, "has an ISMRMRD header but no acquisitions; if it holds images, convert them to NIfTI")
    check_limit(path, "measurements", len(measurements))
    return measurements


def _has_image_lines(group: h5py.Group) -> bool:
    data = group["data"]
    if not len(data):
        return False
    probed = np.unique(np.random.default_rng(0).integers(len(data), size=PROBED_READOUTS))
    return bool((to_readouts(data[probed]["head"])["kind"] == Kind.IMAGE).any())


def _default_measurement(measurements: list[h5py.Group]) -> int:
    """The place of the one to read: of those with image lines, the standard's /dataset, or else the last."""
    if len(measurements) == 1:
        return 0
    imaging = [place for place, group in enumerate(measurements) if _has_image_lines(group)]
    standard = [place for place in imaging if measurements[place].name == "/dataset"]
    return max(standard or imaging, default=0)


class _Padded(io.FileIO):
    """A cut-off file that reads as if zeros followed it, since HDF5 will not open one that is too short."""

    position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (1 << 50 if whence == os.SEEK_END else 0)
        return self.position

    def tell(self) -> int:
        return self.position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer)
        view[:] = os.pread(self.fileno(), len(view), self.position).ljust(len(view), b"\0")
        self.position += len(view)
        return len(view)


class MrdFile(RawFile):
    format = "ismrmrd"

    def __init__(self, path: Path, measurement: int | None, salvage: bool, *, has_sequence: bool = False) -> None:
        self.path = path
        self.salvage = salvage
        self.has_sequence = has_sequence
        self.truncated = False
        with ExitStack() as stack, self._reading():
            stream = stack.enter_context(_Padded(path))
            self.groups = _find_measurements(path, stack.enter_context(self._open(stream)))
            self.chosen = choose_measurement(path, len(self.groups), measurement, _default_measurement(self.groups))
            group = self.groups[self.chosen]
            xml = np.ravel(group["xml"][()])[0]
            self.header = Header(path, xml.encode() if isinstance(xml, str) else bytes(xml))
            dataset = group["data"]
            self.total = len(dataset)
            check_limit(path, "readouts", self.total)
            self.records = HeapRecords(dataset, stream.fileno()) if HeapRecords.suits(dataset) else Records(dataset)
            self.blocks = BlockFile(path, stream.fileno(), stack)
            self.stack = stack.pop_all()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, RuntimeError, KeyError, ValueError, TypeError, IndexError, OverflowError) as error:
            raise InputError(self.path, f"is damaged or cut short: HDF5 cannot read it ({error})") from None

    def _open(self, stream: _Padded) -> h5py.File:
        try:
            return h5py.File(self.path, "r", locking=False)
        except OSError as error:
            if "truncated" not in str(error):
                raise
        if not self.salvage:
            raise InputError(self.path, f"is truncated; {SALVAGE_ADVICE}")
        self.truncated = True
        return h5py.File(stream, "r")

    def _index(self, wanted: int) -> np.ndarray:
        readouts = np.zeros(wanted, READOUT)
        count = 0
        for head, floats in self.records.headers(wanted):
            block = to_readouts(head)
            wrong = (floats != 2 * block["coils"].astype(int) * block["samples"]) & (block["kind"] != Kind.IGNORED)
            if wrong.any():
                number = count + wrong.argmax()
                raise InputError(self.path, f"readout {number} does not hold the samples that its header states")
            readouts[count : count + len(block)] = block
            count += len(block)
        return readouts[:count]

    def index(self, limit: int | None = None) -> np.ndarray:
        wanted = min(limit or self.total, self.total)
        dataset = self.records.dataset
        with self._reading():
            readouts = self._index(wanted)
            if not self.truncated:
                last = to_readouts(dataset[wanted - 1 : wanted]["head"])
                if readouts[wanted - 1 :].tobytes() != last.tobytes():  # reading directly did not end where h5py does
                    self.records = Records(dataset)
                    readouts = self._index(wanted)
        self.adopt_reference(readouts)
        self.protocol = read_protocol(self.header, readouts, self._trajectory, self.has_sequence)
        self.protocol.note_measurement(f"{self.chosen + 1} ({self.groups[self.chosen].name})", len(self.groups))
        return readouts

    def _trajectory(self, number: int) -> np.ndarray:
        """(sample, dimension)."""
        with self._reading():
            record = self.records.dataset[number]
            dimensions = int(record["head"]["trajectory_dimensions"])
            if not dimensions or len(record["traj"]) < 3 * dimensions:
                return np.empty((0, 0))
            return record["traj"].reshape(int(record["head"]["number_of_samples"]), dimensions).astype(float)

    def noise(self, readouts: np.ndarray, coils: int) -> Noise | None:
        """The scan's own noise lines or else another group's. The groups' names need not tell which came first."""
        found = super().noise(readouts, coils)
        for group in [*reversed(self.groups[: self.chosen]), *self.groups[self.chosen + 1 :]]:
            if found is None and len(group["data"]):
                other = Records(group["data"])
                with self._reading():
                    heads = [head for head, _ in other.headers(min(len(other.dataset), NOISE_SEARCH))]
                    found = read_noise(to_readouts(np.concatenate(heads)), coils, other.read)
        return found

    def read(self, numbers: np.ndarray, out: np.ndarray) -> None:
        with self._reading():
            self.records.read(numbers, out)

    def fetch(self, readouts: np.ndarray, numbers: np.ndarray, buffers: Buffers) -> Fetch:
        one_by_one = super().fetch(readouts, numbers, buffers)
        with self._reading():
            places = self.records.locate(numbers) if isinstance(self.records, HeapRecords) else None
            if places is None:
                return one_by_one
            together = self.blocks.fetch(places.starts, places.stops, buffers, HEADS.itemsize)

        def load() -> Block:
            with self._reading():
                block = together()
            return block if confirms(block, places) else one_by_one()

        return load

    def ends_after(self, start: int, period: int, repeats: int) -> bool:
        return start + period * repeats == self.total

    def close(self) -> None:
        self.stack.close()
