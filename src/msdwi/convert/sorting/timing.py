"""A scan's times and phase-encoding direction, and sizes and times that no scanner could give, which are most likely
in another unit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msdwi.data.acquisition import Acquisition, shot_of
from msdwi.data.directions import reversed_volumes, runs_both_ways, usual_direction, volume_directions
from msdwi.data.notes import Notes
from msdwi.io.raw.raw_file import Protocol

_LENGTHS = {"metres": 1e3, "µm": 1e-3}  # other units, and what turns each into ours
_MILLISECONDS = {"seconds": 1e3, "µs": 1e-3, "ns": 1e-6}
_SECONDS = {"ms": 1e-3, "µs": 1e-6}


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str
    least: float
    most: float
    other_units: dict[str, float]

    def doubt(self, value: float) -> str | None:
        """The start of a sentence, if the value is out of range."""
        if self.least <= value <= self.most:
            return None
        fitting = [unit for unit, factor in self.other_units.items() if self.least <= value * factor <= self.most]
        likely = f"; it is probably in {fitting[0]}" if fitting else ""
        return f"The {self.name} is given as {value:g} {self.unit}, which no such scan has{likely}."


# The ranges reach from microscopy to whole-body scanners.
FIELD_OF_VIEW = Quantity("field of view", "mm", 2, 1500, _LENGTHS)
SLICE_SPACING = Quantity("slice thickness or spacing", "mm", 0.02, 100, _LENGTHS)
SLICE_OFFSET = Quantity("slices' distance from the isocentre", "mm", 0, 2500, _LENGTHS)
TIMING = {
    "echo_spacing_ms": Quantity("echo spacing", "ms", 0.05, 40, _MILLISECONDS),
    "echo_time_ms": Quantity("echo time", "ms", 1, 1000, _MILLISECONDS),
    "repetition_time_ms": Quantity("repetition time", "ms", 25, 100_000, _MILLISECONDS),
    "field_strength_t": Quantity("field strength", "T", 0.001, 30, {"mT": 1e-3, "gauss": 1e-4}),
    "total_readout_time_s": Quantity("total readout time", "s", 0.001, 1, _SECONDS),
}
SLICE_TIME = Quantity("last slice's time", "s", 0, 100, _SECONDS)


def check_size(quantity: Quantity, value_mm: float, notes: Notes) -> None:
    if doubt := quantity.doubt(value_mm):
        notes.warn(f"{doubt} It is used as it stands, so correct it: the voxel size, mask and motion depend on it.")


def is_plausible(quantity: Quantity, value: float, notes: Notes) -> bool:
    """Warns if it is not."""
    if doubt := quantity.doubt(value):
        notes.warn(f"{doubt} It is left out of the sidecar.")
    return doubt is None


def _order_is_known(protocol: Protocol, acquisition: Acquisition, numbers: np.ndarray, flagged: bool) -> bool:
    """Whether the file has an image's lines, `numbers`, in the order of time. Some converters sort them by ky."""
    shots = shot_of(acquisition.images[0].patterns)[np.argsort(numbers)]
    one_after_another = np.count_nonzero(np.diff(shots)) == shots.max()
    return protocol.in_time_order and one_after_another and (flagged or (protocol.epi and shots.max() > 0))


def _direction_from_order(protocol: Protocol, acquisition: Acquisition) -> str | None:
    """BIDS's direction is the one in which a positive off-resonance moves the image.

    With the textbook's signs that is the one in which the echo train runs, and with Siemens' it is the other.
    """
    if any(np.ptp(np.sign(np.diff(pattern.ky))) for pattern in acquisition.patterns if len(pattern.ky) > 1):
        protocol.notes.warn("Some echo trains turn back along ky, so the sidecar gives no PhaseEncodingDirection.")
        return None
    if not protocol.siemens:
        protocol.notes.assume(
            "The sign of PhaseEncodingDirection is that of the echo trains along ky. It tells this scanner's opposite "
            "encodings apart, but may be the reverse of its DICOM images'."
        )
    return "j" if (usual_direction(acquisition) > 0) != protocol.siemens else "j-"


def _note_directions(notes: Notes, acquisition: Acquisition) -> None:
    signs = volume_directions(acquisition)
    blipped = [image.volume for image in acquisition.images if runs_both_ways(image.patterns)]
    if len(np.setdiff1d(np.flatnonzero(signs == 0), blipped)):
        notes.warn(
            "Some averages of a volume run up ky and others down, so they are distorted in opposite directions. They "
            "are averaged as they are, and the sidecar gives no PhaseEncodingDirection."
        )
    if opposite := reversed_volumes(acquisition, np.arange(len(signs))):
        notes.assume(
            f"{len(opposite)} of the {len(signs)} volumes run the other way along ky, so they are distorted in the "
            "opposite direction. The sidecar lists them as ReversedVolumes."
        )


def _slice_timing(
    protocol: Protocol, first_lines: np.ndarray, acquisition: Acquisition, repetition_time_ms: float | None
) -> tuple[float, ...] | None:
    """In s, by output slice. `first_lines` are the `READOUT` records (slice group, line) of the first image."""
    if protocol.slice_timing_s is not None:
        times_s = np.array(protocol.slice_timing_s)[first_lines["slice"][:, 0]]
        if not is_plausible(SLICE_TIME, times_s.max(), protocol.notes):
            return None
    elif np.ptp(first_lines["time_s"]):
        times_s = first_lines["time_s"].min(1) - first_lines["time_s"].min()
    else:
        return None
    if 1000 * times_s.max() >= (repetition_time_ms or 1000 * SLICE_TIME.most):
        protocol.notes.assume("The slices are not all excited within one TR, so the sidecar gives no SliceTiming.")
        return None
    by_slice = np.empty(acquisition.slice_groups.size)
    by_slice[acquisition.slice_groups] = times_s[:, None]
    return tuple(by_slice.round(4).tolist())


def scan_timing(
    protocol: Protocol, readouts: np.ndarray, acquisition: Acquisition, echoes: np.ndarray
) -> dict[str, Any]:
    """The optional attributes of a `Scan`, as far as they are known. `echoes` are a `SortedScan`'s."""
    numbers = echoes[:, acquisition.images[0].lines]
    first_lines = readouts[numbers]
    flagged = bool(first_lines["reverse"].any())
    stated = dict(protocol.timing)
    ramp = protocol.encodings[first_lines["encoding"][0, 0]].ramp
    if ramp and not stated.get("echo_spacing_ms"):
        stated["echo_spacing_ms"] = (ramp.up_us + ramp.flat_us + ramp.down_us) / 1000
        protocol.notes.assume("The echo spacing is taken to be the length of one readout gradient with its ramps.")
    is_epi = protocol.epi or flagged  # other scans may have times that EPI cannot
    timing: dict[str, Any] = {
        name: value
        for name, value in stated.items()
        if value and value > 0 and (not is_epi or is_plausible(TIMING[name], value, protocol.notes))
    }
    direction = protocol.phase_encoding_direction
    if is_epi:
        _note_directions(protocol.notes, acquisition)
    if not usual_direction(acquisition):
        direction = None
    elif direction is None and _order_is_known(protocol, acquisition, numbers[0], flagged):
        direction = _direction_from_order(protocol, acquisition)
    timing["phase_encoding_direction"] = direction
    timing["frequency_sign"] = -1 if protocol.siemens else 1
    timing["slice_timing_s"] = _slice_timing(protocol, first_lines, acquisition, timing.get("repetition_time_ms"))
    return timing
