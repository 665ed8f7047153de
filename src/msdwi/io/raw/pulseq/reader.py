"""A twix or ISMRMRD file, described by the Pulseq sequence that was played.

The raw file's header describes the interpreter and not the scan, and without labels its counters mean nothing. So
only the samples, the flags, the `average` counter and the prescribed position and orientation are taken from it.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from msdwi.data.frames import LPS_AXES, to_world
from msdwi.errors import InputError
from msdwi.io.raw.blocks import Buffers, Fetch
from msdwi.io.raw.pulseq.blocks import read_timeline
from msdwi.io.raw.pulseq.echoes import Trajectory, find_volumes
from msdwi.io.raw.pulseq.grid import field_of_view, place_on_grid
from msdwi.io.raw.pulseq.lines import SequenceLines, find_lines
from msdwi.io.raw.raw_file import (
    COUNTERS,
    SALVAGE_ADVICE,
    EncodingSpace,
    Kind,
    Noise,
    RawFile,
    check_limit,
    refuse_acquisition,
)
from msdwi.settings.config import ConvertSettings

LARGEST_FOV_M = 5.0  # older sequences define theirs in mm


class PulseqScan(RawFile):
    def __init__(self, source: RawFile, sequence: Path, settings: ConvertSettings) -> None:
        self.source = source
        self.sequence = sequence
        self.settings = settings
        self.path = source.path
        self.format = source.format
        self.as_calibration = source.as_calibration
        self.readouts: np.ndarray | None = None

    def index(self, limit: int | None = None) -> np.ndarray:
        if self.readouts is None:
            self.readouts = self._label(self.source.index())
        return self.readouts

    def _pair(self, stored: np.ndarray, trajectory: Trajectory) -> np.ndarray:
        """A record for each of the sequence's readouts: the file's own, and blank ones after an aborted scan's end."""
        pieces = trajectory.timeline.pieces
        wanted = pieces["samples"][trajectory.echoes.piece]
        counts = f"has {len(stored)} readouts, but {self.sequence.name} plays {len(wanted)}"
        if not 0 < len(stored) <= len(wanted) or (stored["samples"] != wanted[: len(stored)]).any():
            cause = counts if len(stored) != len(wanted) else f"has readouts of other lengths than {self.sequence.name}"
            raise InputError(self.path, f"{cause}; that must be the very sequence that was played, once")
        if len(stored) < len(wanted) and not self.settings.salvage:
            raise InputError(
                self.path, f"{counts}. If it is the right sequence, the scan is cut short: {SALVAGE_ADVICE}"
            )
        readouts = np.concatenate([stored, stored[-1:].repeat(len(wanted) - len(stored))])
        readouts["kind"][len(stored) :] = Kind.IMAGE
        readouts["dwell_us"] = 1e6 * pieces["dwell_s"][trajectory.echoes.piece]
        return readouts

    def _label(self, stored: np.ndarray) -> np.ndarray:
        self.protocol = protocol = self.source.protocol
        trajectory = Trajectory(read_timeline(self.sequence))
        extra = max(len(stored) - len(trajectory.echoes.piece), 0)
        if not (stored["kind"][:extra] == Kind.NOISE).all():  # a converter may put the scanner's noise lines first
            extra = 0
        readouts = self._pair(stored[extra:], trajectory)
        lines = find_lines(self.sequence, trajectory, readouts["kind"], -1 if protocol.siemens else 1)
        fov_m = self._field_of_view(trajectory, lines)
        rows, grid = place_on_grid(self.sequence, lines, trajectory.echoes.excitation, fov_m)
        readouts["kind"] = lines.kind
        readouts["reverse"] = lines.reverse
        readouts["line"] = rows.clip(-1, grid.encoded.matrix[1]) + 1  # the counter cannot be negative
        readouts["centre_line"] = grid.encoded.matrix[1] // 2 + 1
        readouts["time_s"] = trajectory.echoes.time_s
        for name in ("partition", "centre_sample", "discard_pre", "discard_post"):
            readouts[name] = 0
        self._warn_of_geometry(readouts, trajectory)
        self._set_encodings(readouts, lines, grid)
        gradient_axes = self._set_slices(readouts, trajectory, lines)
        self._set_volumes(readouts, trajectory, gradient_axes)
        self._set_timing(readouts, trajectory, lines)
        protocol.bands = lines.bands if lines.bands > 1 else None
        protocol.epi = bool(np.ptp(lines.reverse[lines.kind == Kind.IMAGE].astype(int)))
        protocol.notes.assume(
            f"The order, polarity, ramps, slices and field of view are those of {self.sequence.name}, played "
            + ("with the interpreter's default orientation mapping." if protocol.siemens else "along the file's axes.")
        )
        return np.concatenate([stored[:extra], readouts[: len(stored) - extra]])

    def _field_of_view(self, trajectory: Trajectory, lines: SequenceLines) -> np.ndarray:
        """(read, phase, slice thickness) in m."""
        definitions = trajectory.timeline.definitions
        fov_m = np.zeros(3)
        stated = _numbers(definitions.get("FOV"))[:3]
        fov_m[: len(stated)] = stated / (1000 if stated.max(initial=0) > LARGEST_FOV_M else 1)
        fov_m = field_of_view(self.sequence, lines, fov_m, self.protocol.notes)
        fov_m[2] = next(iter(_numbers(definitions.get("SliceThickness"))), fov_m[2])
        return fov_m

    def _warn_of_geometry(self, readouts: np.ndarray, trajectory: Trajectory) -> None:
        """Where the image or the table depends on the interpreter's signs and axes, which no file records."""
        timeline, echoes = trajectory.timeline, trajectory.echoes
        imaging = np.flatnonzero(readouts["kind"] == Kind.IMAGE)
        read = timeline.pieces[["receiver_rad", "modulated"]][echoes.piece[imaging]]
        within_trains = np.diff(echoes.excitation[imaging]) == 0
        if read["modulated"].any() or (abs(np.sin(np.diff(read["receiver_rad"]) / 2)) > 1e-3)[within_trains].any():
            self.protocol.notes.warn(
                f"{self.sequence.name} changes the receiver's frequency or phase along its echo trains, which shifts "
                "the field of view. The affine does not follow, so the image may lie elsewhere than it says."
            )

        last = np.append(~within_trains, True)
        edges = np.zeros(len(timeline.played) + 1, int)
        edges[trajectory.excitations.place[echoes.excitation[imaging[last]]]] += 1
        edges[echoes.place[imaging[last]] + 1] -= 1
        encoding = np.cumsum(edges[:-1]) > 0  # from an excitation to its last image line, so not fat saturation
        pieces = timeline.pieces
        gradients = encoding & (pieces["kk_integral"].trace(axis1=1, axis2=2) > 0)[timeline.played]
        radio = encoding & ((pieces["pulse"] > 0) | (pieces["samples"] > 0))[timeline.played]
        for label, (affected, prescribed, doubt) in {
            "NOROT": (gradients, "rotation", "The gradient table from it may be rotated wrongly: give your own"),
            "NOSCL": (gradients, "scaling", "If the FOV was scaled, the voxel size or the b-values are wrong"),
            "NOPOS": (radio & readouts["position"][imaging].any(), "shift", "The image may lie elsewhere than stated"),
        }.items():
            if (timeline.exempt[label] & affected).any():
                self.protocol.notes.warn(
                    f"{self.sequence.name} exempts some of its encoding from the console's {prescribed} by the label "
                    f"{label}, which msdwi does not follow. {doubt}."
                )

    def _set_encodings(self, readouts: np.ndarray, lines: SequenceLines, grid: EncodingSpace) -> None:
        """The image lines' two polarities share encoding 0. Any other shape of readout has one of its own."""
        imaging = lines.kind == Kind.IMAGE
        forward = np.unique(lines.shape[imaging & ~lines.reverse])
        backward = np.unique(lines.shape[imaging & lines.reverse])
        if len(forward) > 1 or len(backward) > 1:
            raise refuse_acquisition(self.sequence, "readout-segmented")
        main = np.r_[forward, backward][[0, -1]]
        pairs = [main, *([shape, shape] for shape in range(len(lines.kx)))]
        self.protocol.encodings = [replace(grid, kx_per_mm=(lines.kx[a] / 1000, lines.kx[b] / 1000)) for a, b in pairs]
        readouts["encoding"] = np.where(np.isin(lines.shape, main), 0, lines.shape + 1)

    def _set_slices(self, readouts: np.ndarray, trajectory: Trajectory, lines: SequenceLines) -> np.ndarray:
        """Set each readout's slice, position and axes. Returns the sequence's x, y and z as rows in LPS.

        Siemens' interpreter plays x, y and z along -read, -phase and -slice, and the image runs against the first two.
        """
        imaging = lines.kind == Kind.IMAGE
        stated = readouts["axes"][imaging.argmax()].astype(float)
        if stated.any():
            stated[2] = stated[2] if stated[2].any() else np.cross(stated[0], stated[1])
            gradient_axes = stated * ([[1], [1], [-1]] if self.protocol.siemens else 1)
            image_axes = gradient_axes[lines.axes]
            image_axes[2] = stated[lines.axes[2]]
            readouts["axes"] = image_axes
        else:
            gradient_axes = np.eye(3)[np.argsort(lines.axes)]
        pulses = trajectory.excitations.piece[trajectory.echoes.excitation]
        offsets_mm = 1000 * trajectory.timeline.pieces["offset_m"][pulses, lines.axes[2]]
        places, readouts["slice"] = np.unique(offsets_mm.round(2), return_inverse=True)
        check_limit(self.sequence, "slices", len(places))
        if np.ptp(readouts["position"][imaging], axis=0).max() < 0.01:  # else the interpreter has placed each slice
            centre = readouts["position"][imaging.argmax()]
            readouts["position"] = centre + np.outer(offsets_mm, gradient_axes[lines.axes[2]])
        if (step_m := trajectory.timeline.pieces["band_step_m"][pulses[imaging.argmax()]]).any():
            self.protocol.band_step_mm = 1000 * step_m @ gradient_axes
        return gradient_axes

    def _set_volumes(self, readouts: np.ndarray, trajectory: Trajectory, gradient_axes: np.ndarray) -> None:
        imaging = np.flatnonzero(readouts["kind"] == Kind.IMAGE)
        images = readouts["slice"][imaging].astype(np.int64) << 16 | readouts["average"][imaging]
        volumes = find_volumes(trajectory, imaging, readouts["line"][imaging], images, self.settings.shots)
        check_limit(self.sequence, "volumes", len(volumes.bvals))
        for name in set(COUNTERS) - {"average"}:
            readouts[name] = 0
        readouts["repetition"][imaging] = volumes.number
        readouts["segment"][imaging] = volumes.shot
        self.protocol.volume_counter = "repetition"
        self.protocol.counts = {"repetition": len(volumes.bvals)}
        self.protocol.shots_in_segment = bool(len(imaging) > 2 * len(np.unique(trajectory.echoes.excitation[imaging])))
        self.protocol.table = volumes.bvals, to_world(volumes.directions, LPS_AXES @ gradient_axes.T)

    def _set_timing(self, readouts: np.ndarray, trajectory: Trajectory, lines: SequenceLines) -> None:
        echoes = trajectory.echoes
        imaging = np.flatnonzero(lines.kind == Kind.IMAGE)
        central = imaging[abs(lines.ky[imaging]).argmin()]
        train = imaging[echoes.excitation[imaging] == echoes.excitation[central]]
        same_slice = np.unique(echoes.excitation[imaging[readouts["slice"][imaging] == readouts["slice"][central]]])
        excited_s = trajectory.excitations.time_s
        self.protocol.timing |= {
            "echo_spacing_ms": _interval_ms(echoes.time_s[train]),
            "echo_time_ms": _interval_ms(np.array([excited_s[echoes.excitation[central]], echoes.time_s[central]])),
            "repetition_time_ms": _interval_ms(excited_s[same_slice]),
        }

    def read(self, numbers: np.ndarray, out: np.ndarray) -> None:
        self.source.read(numbers, out)

    def fetch(self, readouts: np.ndarray, numbers: np.ndarray, buffers: Buffers) -> Fetch:
        return self.source.fetch(readouts, numbers, buffers)

    def noise(self, readouts: np.ndarray, coils: int) -> Noise | None:
        return self.source.noise(readouts, coils)

    def ends_after(self, start: int, period: int, repeats: int) -> bool:
        return False  # the whole index is always at hand

    def close(self) -> None:
        self.source.close()


def _numbers(definition: object) -> np.ndarray:
    """The positive numbers of a definition; none if it is absent or text."""
    values = np.ravel(np.array(definition))
    return values if values.dtype.kind == "f" and ((values >= 0) & (values < 1e4)).all() else np.zeros(0)


def _interval_ms(times_s: np.ndarray) -> float | None:
    return round(1000 * float(np.median(np.diff(times_s))), 4) if len(times_s) > 1 else None
