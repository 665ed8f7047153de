"""MRD streams: ISMRMRD as a run of little-endian messages that each open with a 16-bit id.

siemens_to_ismrmrd writes them from version 1.3. Each XML header starts a measurement.
"""

import math
import struct
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from ctypes import sizeof
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from msdwi.errors import InputError
from msdwi.io.raw.formats import CONFIG_NAME, CONFIG_NAME_BYTES, TEXT_MESSAGES, XML_HEADER
from msdwi.io.raw.mrd.header import Header
from msdwi.io.raw.mrd.protocol import read_protocol, to_readouts
from msdwi.io.raw.raw_file import LIMITS, SALVAGE_ADVICE, Kind, Noise, check_limit, choose_measurement, read_noise
from msdwi.io.raw.sequential import SequentialFile, gather

with warnings.catch_warnings():  # importing it changes the warning filters
    import ismrmrd

CLOSE = 4
ACQUISITION = 1008
IMAGE = 1022
WAVEFORM = 1026
ARRAY = 1030
ID_BYTES = 2
HEAD = ismrmrd.hdf5.acquisition_header_dtype
VALUE_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}  # by the data type of an image or an array
MAX_HEADER_BYTES = 64 << 20
_COUNTS = struct.Struct("<34xH2xH136xH")  # of an acquisition header: samples, active coils, trajectory dimensions


@dataclass(frozen=True, eq=False)
class _Measurement:
    header_at: int  # the offset of its XML message
    readouts: np.ndarray
    offsets: np.ndarray


def _from_bytes(headers: bytes) -> np.ndarray:
    return to_readouts(np.frombuffer(headers, HEAD))


def _body_bytes(message: int, start: bytes) -> int | None:
    """The length of a message other than a readout, from its body's `start`; None if it is unknown."""
    if message == CLOSE:
        return 0
    if message == CONFIG_NAME:
        return CONFIG_NAME_BYTES
    if message in TEXT_MESSAGES:
        return 4 + int.from_bytes(start[:4], "little")
    if message == WAVEFORM:
        waveform = ismrmrd.WaveformHeader.from_buffer_copy(start)
        return int(sizeof(waveform) + 4 * waveform.channels * waveform.number_of_samples)
    if message == IMAGE:
        image = ismrmrd.ImageHeader.from_buffer_copy(start)
        (attribute_bytes,) = struct.unpack_from("<Q", start, sizeof(image))
        values = image.channels * math.prod(image.matrix_size)
        return int(sizeof(image) + 8 + attribute_bytes + values * VALUE_BYTES.get(image.data_type, 0))
    if message == ARRAY:
        data_type, _, dimensions = struct.unpack_from("<HHH", start)
        shape = struct.unpack_from(f"<{min(dimensions, 32)}Q", start, 6)
        return int(6 + 8 * dimensions + math.prod(shape) * VALUE_BYTES.get(data_type, 0))
    return None


class MrdStream(SequentialFile):
    format = "ismrmrd"

    def __init__(self, path: Path, measurement: int | None, salvage: bool, *, has_sequence: bool = False) -> None:
        self.asked = measurement
        self.salvage = salvage
        self.has_sequence = has_sequence
        self.stack = ExitStack()
        super().__init__(path, self.stack)
        self.position = 0  # of the next message

    def _walk(self) -> Iterator[tuple[int, bytes]]:
        """The offset of each readout's samples, and its header, from `position` up to the next XML header."""
        first = self.position
        while self.position < self.size:
            stored = self.bytes_at(self.position, ID_BYTES + HEAD.itemsize).ljust(ID_BYTES + HEAD.itemsize, b"\0")
            message = int.from_bytes(stored[:ID_BYTES], "little")
            head = stored[ID_BYTES:]
            if message == XML_HEADER and self.position != first:
                return
            if message == ACQUISITION:
                samples, coils, dimensions = _COUNTS.unpack_from(head)
                length: int | None = HEAD.itemsize + samples * (4 * dimensions + 8 * coils)
            else:
                length = _body_bytes(message, head)
            if length is None or self.position + ID_BYTES + length > self.size:
                self._break_off()
                return
            start = self.position
            self.position += ID_BYTES + length
            if message == ACQUISITION:
                self.read_ahead(start)
                yield self.position - 8 * coils * samples, head

    def _break_off(self) -> None:
        if not self.salvage:
            raise InputError(self.path, f"is truncated or damaged at byte {self.position}; {SALVAGE_ADVICE}")
        self.position = self.size

    def _measurements(self, limit: int) -> list[_Measurement]:
        """All of them, or those up to the first that has `limit` readouts."""
        found: list[_Measurement] = []
        self.position = 0
        while self.position < self.size:
            start = self.position
            readouts, offsets = gather(islice(self._walk(), limit), _from_bytes)
            if int.from_bytes(self.bytes_at(start, ID_BYTES), "little") == XML_HEADER:
                found.append(_Measurement(start, readouts, offsets))
            check_limit(self.path, "readouts", sum(len(measurement.readouts) for measurement in found))
            check_limit(self.path, "measurements", len(found))
            if len(readouts) == limit:
                break
        return found

    def _header(self, offset: int) -> Header:
        length = int.from_bytes(self.bytes_at(offset + ID_BYTES, 4), "little")
        return Header(self.path, self.bytes_at(offset + ID_BYTES + 4, min(length, MAX_HEADER_BYTES)))

    def _trajectory(self, header_at: int, number: int) -> np.ndarray:
        """(sample, dimension). It lies between the readout's header and its samples."""
        self.position = header_at
        offset, head = next(islice(self._walk(), number, None))
        samples, _, dimensions = _COUNTS.unpack_from(head)
        stored = self.bytes_at(offset - 4 * samples * dimensions, 4 * samples * dimensions)
        return np.frombuffer(stored, "<f4").reshape(samples, dimensions).astype(float)

    def index(self, limit: int | None = None) -> np.ndarray:
        measurements = self._measurements(limit if limit and not self.asked else LIMITS["readouts"] + 1)
        if not measurements:
            raise InputError(self.path, "is truncated before its XML header")
        imaging = [n for n, found in enumerate(measurements) if (found.readouts["kind"] == Kind.IMAGE).any()]
        last = max(imaging, default=0) if len(measurements[-1].readouts) != limit else len(measurements) - 1
        place = choose_measurement(self.path, len(measurements), self.asked, last)
        chosen = measurements[place]
        self.offsets = chosen.offsets
        self.earlier = measurements[:place]
        trajectory = partial(self._trajectory, chosen.header_at)
        self.adopt_reference(chosen.readouts)
        self.protocol = read_protocol(self._header(chosen.header_at), chosen.readouts, trajectory, self.has_sequence)
        self.protocol.note_measurement(str(place + 1), len(measurements))
        return chosen.readouts

    def noise(self, readouts: np.ndarray, coils: int) -> Noise | None:
        """The scan's own noise lines, or else an earlier measurement's."""
        found = super().noise(readouts, coils)
        for other in reversed(self.earlier):
            found = found or read_noise(other.readouts, coils, partial(self.read_at, other.offsets))
        return found
