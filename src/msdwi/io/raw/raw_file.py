"""What every raw format is reduced to: a protocol, an index of readouts, and their samples on request."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import NoReturn, get_args

import numpy as np

from msdwi.data.acquisition import MOST_SHOTS
from msdwi.data.notes import Notes
from msdwi.errors import InputError
from msdwi.io.layout import beside
from msdwi.io.raw.blocks import Block, Buffers, Fetch
from msdwi.settings.config import Counter

COUNTERS: tuple[str, ...] = get_args(Counter)
SALVAGE_ADVICE = "copy it again, or set convert.salvage to keep the whole volumes in it"
CALIBRATION_ADVICE = "a calibration scan of its own (--calibration-scan, or calibration_scan in the sheet or open_scan)"
NOISE_READOUTS = 512  # no more are read
NOISE_SEARCH = 4096  # readouts at the start of another measurement, among which noise lines are looked for
LARGEST_SAMPLE = 1e15  # sums of squares must stay within single precision
LIMITS = {
    "readouts": 5_000_000,
    "samples in a readout": 8192,
    "voxels along an in-plane axis": 1024,
    "coils": 256,
    "slices": 1024,
    "bands": 8,
    "volumes": 4096,
    "averages": 64,
    "shots": MOST_SHOTS,
    "measurements": 64,
    "distinct Pulseq blocks": 50_000,
}
Noise = tuple[np.ndarray, float]  # lines (readout, coil, sample), and their dwell time in µs; NaN if it is not recorded


class Kind(IntEnum):
    IGNORED = 0
    NOISE = 1
    NAVIGATOR = 2
    CALIBRATION = 3
    IMAGE = 4


SHAPE_FIELDS = ["samples", "centre_sample", "discard_pre", "discard_post", "encoding", "reverse"]
READOUT = np.dtype(
    [
        ("kind", "u1"),
        ("calibrates", "?"),  # an image line that is a calibration line too
        ("band_reference", "?"),  # of the reference that a multiband scan has beside that for in-plane acceleration
        ("reverse", "?"),  # stored in time order, from high kx to low
        ("odd", "?"),  # read with the second polarity, but stored turned round
        *[(name, "u2") for name in ("samples", "centre_sample", "discard_pre", "discard_post", "encoding", "coils")],
        *[(name, "u2") for name in ("line", "centre_line", "partition", "slice", *COUNTERS)],
        ("dwell_us", "f4"),  # 0 where unknown
        ("time_s", "f8"),  # from any origin; 0 where unknown
        ("position", "f4", 3),  # of the slice's centre, LPS mm
        ("axes", "f4", (3, 3)),  # rows: where the image's read, phase and slice indices rise towards, LPS
    ]
)


def check_limit(path: Path, what: str, count: int) -> None:
    if count > LIMITS[what]:
        raise InputError(path, f"has {count} {what}; the limit is {LIMITS[what]}")


def choose_measurement(path: Path, count: int, asked: int | None, default: int) -> int:
    """The place, from 0, of the measurement to read. `asked` is the user's choice, counted from 1."""
    if asked is not None and asked > count:
        raise InputError(path, f"has {count} measurements, but convert.twix_measurement is {asked}")
    return default if asked is None else asked - 1


def refuse_acquisition(path: Path, what: str) -> InputError:
    return InputError(path, f"holds {what} data; msdwi reconstructs only 2-D Cartesian or EPI scans")


def pulseq_advice(path: Path) -> str:
    """For lines that cannot be sorted, since not every header tells that Pulseq was used."""
    return f"If this is a Pulseq scan, it needs its sequence beside it as {beside(path, '.seq').name}"


@dataclass(frozen=True)
class Ramp:
    """A readout gradient that is sampled while it rises and falls."""

    up_us: float
    flat_us: float
    down_us: float
    delay_us: float | None  # from the start of the ramp to the start of sampling; None centres the sampling
    dwell_us: float
    sinusoidal: bool = False


@dataclass(frozen=True)
class Space:
    matrix: tuple[int, int]  # read, phase
    fov_mm: tuple[float, float]


@dataclass(frozen=True, eq=False)
class EncodingSpace:
    encoded: Space
    recon: Space
    thickness_mm: float
    ramp: Ramp | None = None
    kx_per_mm: tuple[np.ndarray, np.ndarray] | None = None  # of a forward and a reversed readout's samples, if known


@dataclass
class Protocol:
    """What a file's header says. Readers and sorting add to its `notes`."""

    encodings: list[EncodingSpace]
    epi: bool
    counts: dict[str, int] = field(default_factory=dict)  # how many values the header announces for each counter
    bands: int | None = None  # the number of slices that are excited together, if the file says that there are several
    band_step_mm: np.ndarray | None = None  # LPS, if known: from the band at a line's position to each further one
    volume_counter: str | None = None
    shots_in_segment: bool = False  # the reader vouches that `segment` is the shot
    demodulation: int = 0  # what is expected of ramp samples off centre: see `Regridders.set_demodulation`
    table: tuple[np.ndarray, np.ndarray] | None = None  # b-values and world RAS gradients
    timing: dict[str, float | None] = field(default_factory=dict)  # the optional numbers of a `Scan`
    polarity_stated: bool = False  # the reader vouches for `odd`
    in_time_order: bool = True  # the index is in the order of acquisition, as far as the reader knows
    phase_encoding_direction: str | None = None  # these two as in BIDS, where the input states them outright
    slice_timing_s: tuple[float, ...] | None = None  # by slice counter
    siemens: bool = False  # its samples are the complex conjugate of the textbook's ∫ρ exp(-2πi k·r) dr
    axes_reversed: bool = False  # the reader has reversed the read and phase directions that the file states
    notes: Notes = field(default_factory=Notes)

    def note_measurement(self, name: str, count: int) -> None:
        if count > 1:
            self.notes.assume(f"Measurement {name} of {count} is read; convert.twix_measurement chooses another.")


def read_noise(readouts: np.ndarray, coils: int, read: Callable[[np.ndarray, np.ndarray], None]) -> Noise | None:
    """The noise lines among `readouts` that have this many coils. `read` is as `RawFile.read`."""
    numbers = np.flatnonzero((readouts["kind"] == Kind.NOISE) & (readouts["coils"] == coils))[:NOISE_READOUTS]
    if not len(numbers):
        return None
    found = readouts[numbers]
    first = found[0]
    numbers = numbers[(found["samples"] == first["samples"]) & (found["dwell_us"] == first["dwell_us"])]
    lines = np.empty((len(numbers), coils, first["samples"]), np.complex64)
    read(numbers, lines)
    kept = slice(first["discard_pre"], max(int(first["samples"]) - int(first["discard_post"]), 0))
    return lines[..., kept], float(first["dwell_us"])


class RawFile(ABC):
    """An open raw file. A readout's number is its place in the index, which is the order of acquisition."""

    format: str
    path: Path
    protocol: Protocol
    has_maps = False
    as_calibration = False  # it was opened as another scan's calibration scan
    only_reference = False  # and it has only lines that are flagged as such

    @abstractmethod
    def index(self, limit: int | None = None) -> np.ndarray:
        """`READOUT` records for the whole scan, or for at least its first `limit` readouts. It sets `protocol`."""

    @abstractmethod
    def read(self, numbers: np.ndarray, out: np.ndarray) -> None:
        """Fill `out`, complex64 (readout, coil, sample), with indexed readouts of one size. Threads call it at once."""

    @abstractmethod
    def ends_after(self, start: int, period: int, repeats: int) -> bool:
        """Whether the file's size fits `repeats` runs like the `period` indexed readouts from `start`, and no more."""

    @abstractmethod
    def close(self) -> None: ...

    def adopt_reference(self, readouts: np.ndarray) -> None:
        """In a calibration scan with no image lines, make the calibration lines those. `index` calls it."""
        reference = readouts["kind"] == Kind.CALIBRATION
        self.only_reference = self.as_calibration and not (readouts["kind"] == Kind.IMAGE).any()
        if self.only_reference:
            in_plane = reference & ~readouts["band_reference"]
            readouts["kind"][reference] = Kind.IGNORED
            readouts["kind"][in_plane if in_plane.any() else reference] = Kind.IMAGE

    def fetch(self, readouts: np.ndarray, numbers: np.ndarray, buffers: Buffers) -> Fetch:
        """A function that any thread may call to get these readouts, which have one coil count, in one of `buffers`."""

        def load() -> Block:
            lengths = readouts["samples"][numbers]
            coils = int(readouts["coils"][numbers[0]])
            memory = buffers.take(8 * coils * int(lengths.sum()))
            starts = np.empty(len(numbers), np.int64)
            filled = 0
            for length in set(lengths.tolist()):
                places = np.flatnonzero(lengths == length)
                places = places[np.argsort(numbers[places])]
                readout_bytes = 8 * coils * length
                starts[places] = filled + readout_bytes * np.arange(len(places))
                out = memory[filled : filled + readout_bytes * len(places)]
                self.read(numbers[places], out.view(np.complex64).reshape(len(places), coils, length))
                filled += len(out)
            return Block(memory, starts)

        return load

    def samples(self, readouts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        first = readouts[numbers[0]]
        out = np.empty((len(numbers), first["coils"], first["samples"]), np.complex64)
        self.read(numbers, out)
        return out

    def checked_samples(self, readouts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Readouts of one size, with their discarded samples set to zero; refuses any that are not finite."""
        samples = self.samples(readouts, numbers)
        place = np.arange(samples.shape[-1])
        lines = readouts[numbers]
        if lines["discard_pre"].any() or lines["discard_post"].any():
            dropped = (place < lines["discard_pre"][:, None]) | (place[::-1] < lines["discard_post"][:, None])
            np.copyto(samples, 0, where=dropped[:, None])
        sound = abs(samples.view(np.float32)).max((1, 2)) < LARGEST_SAMPLE
        if not sound.all():
            line = lines[sound.argmin()]
            raise InputError(
                self.path,
                f"has non-finite (NaN, infinite or absurdly large) samples in readout {numbers[sound.argmin()]} "
                f"(line {line['line']}, slice counter {line['slice']})",
            )
        return samples

    def refuse_samples(self, readouts: np.ndarray, numbers: np.ndarray) -> NoReturn:
        """Say why these readouts did not convert to finite values."""
        for number in numbers:
            self.checked_samples(readouts, number[None])
        raise InputError(self.path, "has samples too large for single precision; scale them down")

    def noise(self, readouts: np.ndarray, coils: int) -> Noise | None:
        return read_noise(readouts, coils, self.read)

    def maps(self, index: int) -> np.ndarray | None:
        """Coil maps (coil, y, x) that came with the data, for that slice of the output."""
        return None

    def map_positions(self) -> np.ndarray | None:
        """The centres (slice, 3) of the slices that have such maps, in LPS mm."""
        return None
