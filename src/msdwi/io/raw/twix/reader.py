"""Siemens twix files, of software versions VB to XA.

twixtools supplies the protocol parser and the layout of every header. Its own reader keeps a Python object for each
readout and channel, which a whole-brain scan's memory limit does not allow, so the readouts are indexed here.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from ctypes import sizeof
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from twixtools import hdr_def, mdh_def

from msdwi.errors import InputError
from msdwi.io.raw.formats import is_twix_vb
from msdwi.io.raw.raw_file import (
    LIMITS,
    NOISE_SEARCH,
    READOUT,
    SALVAGE_ADVICE,
    Kind,
    Noise,
    check_limit,
    choose_measurement,
    read_noise,
)
from msdwi.io.raw.sequential import SequentialFile, gather
from msdwi.io.raw.siemens import SIEMENS_TICK_S, check_without_sequence, flag_flat_top_reference
from msdwi.io.raw.twix.protocol import FLAT_TOP, Parameters, free_table, read_protocol, scanner_protocol

COUNTER_NAMES = {
    "line": "Lin", "partition": "Par", "slice": "Sli", "average": "Ave", "contrast": "Eco", "phase": "Phs",
    "repetition": "Rep", "set": "Set", "segment": "Seg",
    "user_0": "Ida", "user_1": "Idb", "user_2": "Idc", "user_3": "Idd", "user_4": "Ide",
}  # fmt: skip
AUXILIARY = ("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "noname60")
MAX_PROTOCOL_BYTES = 64 << 20


def _mask(*flags: str) -> int:
    return sum(1 << mdh_def.mask_dict[flag] for flag in flags)


def _axes(quaternions: np.ndarray) -> np.ndarray:
    """The directions in which the image's indices rise. The quaternion's columns are -phase, -read and slice."""
    axes = np.zeros((len(quaternions), 3, 3))
    finite = (abs(quaternions) < 2).all(1)
    axes[~finite] = np.nan
    stated = finite & (abs(quaternions) > 0.1).any(1)
    if stated.any():
        columns = Rotation.from_quat(quaternions[stated], scalar_first=True).as_matrix().transpose(0, 2, 1)
        axes[stated] = columns[:, [1, 0, 2]] * [[-1], [-1], [1]]
    return axes


def to_readouts(head: np.ndarray) -> np.ndarray:
    """`head` holds twixtools' scan headers, of VB or of later versions."""

    def flagged(*flags: str) -> np.ndarray:
        return head["EvalInfoMask"] & np.uint64(_mask(*flags)) != 0

    out = np.zeros(len(head), READOUT)
    out["calibrates"] = flagged("PATREFANDIMASCAN")
    out["band_reference"] = flagged("SLICE_ACCEL_REFSCAN")
    out["reverse"] = flagged("REFLECT")
    out["kind"] = np.select(  # in this order: ghost navigators are flagged as feedback too
        [
            flagged("NOISEADJSCAN"),
            flagged("RETRO_DUMMYSCAN"),
            flagged("PHASCOR", "SLICE_ACCEL_PHASCOR"),
            flagged(*AUXILIARY),
        ],
        [Kind.NOISE, Kind.IGNORED, Kind.NAVIGATOR, Kind.IGNORED],
        np.where((flagged("PATREFSCAN") & ~out["calibrates"]) | out["band_reference"], Kind.CALIBRATION, Kind.IMAGE),
    )
    out["encoding"] = np.where(flagged("SKIP_REGRIDDING"), FLAT_TOP, 0)
    for ours, theirs in COUNTER_NAMES.items():
        out[ours] = head["Counter"][theirs]
    out["samples"] = head["SamplesInScan"]
    out["coils"] = head["UsedChannels"]
    out["centre_sample"] = head["CenterCol"]
    out["centre_line"] = head["CenterLin"]
    out["discard_pre"] = head["CutOff"]["Pre"]
    out["discard_post"] = head["CutOff"]["Post"]
    out["time_s"] = SIEMENS_TICK_S * head["TimeStamp"]
    out["position"] = np.stack([head["SliceData"]["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")], 1)
    out["axes"] = _axes(head["SliceData"]["Quaternion"])
    return out


class TwixFile(SequentialFile):
    format = "twix"

    def __init__(self, path: Path, measurement: int | None, salvage: bool, *, has_sequence: bool = False) -> None:
        """`has_sequence` says that a Pulseq file describes the scan, so that the protocol's account is not read."""
        self.salvage = salvage
        self.has_sequence = has_sequence
        with ExitStack() as stack:
            super().__init__(path, stack)
            is_vb = is_twix_vb(self.bytes_at(0, 16))
            self.header = np.dtype(mdh_def.VB17_header if is_vb else mdh_def.Scan_header)
            self.scan_bytes = 0 if is_vb else self.header.itemsize  # VB repeats the header for every channel
            self.channel_bytes = self.header.itemsize if is_vb else sizeof(mdh_def.Channel_header)
            self.spans = [(0, self.size)] if is_vb else self._measurements()
            self.chosen = choose_measurement(path, len(self.spans), measurement, len(self.spans) - 1)
            self.start, self.stop = self.spans[self.chosen]
            if self.stop > self.size and not salvage:
                raise InputError(path, f"is truncated: it has {self.size} of {self.stop} bytes; {SALVAGE_ADVICE}")
            self.stack = stack.pop_all()

    def _measurements(self) -> list[tuple[int, int]]:
        """Where each starts and stops."""
        stored = self.bytes_at(0, hdr_def.MultiRaidFileHeader.itemsize)
        if len(stored) < hdr_def.MultiRaidFileHeader.itemsize:
            raise InputError(self.path, "is truncated inside its table of measurements")
        table = np.frombuffer(stored, hdr_def.MultiRaidFileHeader)[0]
        entries = table["entry"][: table["hdr"]["count_"]][["off_", "len_"]].tolist()
        return [(start, start + length if length else self.size) for start, length in entries]

    def _first_readout(self, start: int) -> int:
        length, buffers = struct.unpack("<II", self.bytes_at(start, 8).ljust(8, b"\0"))
        if not (8 < length < MAX_PROTOCOL_BYTES and 0 < buffers <= 64 and start + length <= self.size):
            raise InputError(self.path, "is truncated or damaged inside a protocol header")
        return start + length

    def _walk(self, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
        """The offset of each readout's first coil, and its header. Sets `finished` if they end as they should."""
        members = self.header.fields or {}
        lengths = struct.Struct(f"<I{members['EvalInfoMask'][1] - 4}xQHH")
        end = _mask("ACQEND")
        physiological = _mask("SYNCDATA")
        offset = self._first_readout(start)
        stop = min(stop, self.size)
        self.finished = False
        while offset + lengths.size <= stop:
            head = self.bytes_at(offset, self.header.itemsize)
            stated, flags, samples, coils = lengths.unpack_from(head)
            if flags & end:
                self.finished = True
                return
            if flags & physiological:
                length = stated % (1 << 25)
            else:
                length = self.scan_bytes + coils * (self.channel_bytes + 8 * samples)
            if length <= self.header.itemsize or offset + length > stop:
                break
            if not flags & physiological:
                self.read_ahead(offset)
                yield offset + self.scan_bytes, head
            offset += length
        self.finished = bool(self.scan_bytes) and offset == stop == self.stop  # no end mark, but as long as stated

    def _index(self, start: int, stop: int, limit: int) -> tuple[np.ndarray, np.ndarray]:
        walk = islice(self._walk(start, stop), limit)
        return gather(walk, lambda stored: to_readouts(np.frombuffer(stored, self.header)))

    def index(self, limit: int | None = None) -> np.ndarray:
        self._first_readout(self.start)
        self.file.seek(self.start)
        given = Parameters(self.path, self.file)
        if given.is_pulseq or self.has_sequence:
            self.protocol = scanner_protocol(given)
        else:
            self.protocol = read_protocol(given)  # it refuses what it can before the readouts are walked
        readouts, self.offsets = self._index(self.start, self.stop, limit or LIMITS["readouts"] + 1)
        check_limit(self.path, "readouts", len(readouts))
        if not (self.finished or self.salvage or len(readouts) == limit):
            raise InputError(self.path, f"is truncated or damaged after {len(readouts)} readouts; {SALVAGE_ADVICE}")
        self.adopt_reference(readouts)
        if given.is_pulseq and not self.has_sequence:
            warning = check_without_sequence(self.path, readouts)
            self.protocol = read_protocol(given)
            self.protocol.notes.warn(warning)
        self.protocol.note_measurement(str(self.chosen + 1), len(self.spans))
        if len(readouts) and not self.has_sequence:
            self._set_centre_line(readouts)
            flag_flat_top_reference(readouts, self.protocol, FLAT_TOP)
            self.protocol.table = free_table(given, readouts, self.protocol)
        return readouts

    def _set_centre_line(self, readouts: np.ndarray) -> None:
        if not readouts["centre_line"].any():
            middle = self.protocol.encodings[0].encoded.matrix[1] // 2
            self.protocol.notes.assume(f"The readouts give no centre line; line {middle} is taken.")
            readouts["centre_line"] = middle % (1 << 16)

    def noise(self, readouts: np.ndarray, coils: int) -> Noise | None:
        """The scan's own noise lines or else an earlier adjustment's. Their headers do not hold a dwell time."""
        found = super().noise(readouts, coils)
        for start, stop in reversed(self.spans[: self.chosen]):
            if found is None:
                earlier, offsets = self._index(start, stop, NOISE_SEARCH)
                found = read_noise(earlier, coils, partial(self.read_at, offsets))
        return found and (found[0], math.nan)
