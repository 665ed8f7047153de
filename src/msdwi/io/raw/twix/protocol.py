"""The protocol of a Siemens measurement, as twixtools parses it, and its free diffusion table."""

import io
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from twixtools.twixprot import parse_twix_hdr

from msdwi.data.frames import LPS_AXES, to_world
from msdwi.errors import InputError
from msdwi.io.gradients.weighting import LENGTH_TOLERANCE
from msdwi.io.raw.raw_file import LIMITS, EncodingSpace, Kind, Protocol, Ramp, Space, refuse_acquisition

TRAPEZOID = 2  # values of alRegridMode
SINUSOID = 4
TRAJECTORIES = {2: "radial", 4: "spiral", 8: "BLADE"}  # values of ucTrajectory
CMRR_BANDS = {"Meas.alICEProgramPara": 11, "MeasYaps.sWipMemBlock.alFree": 13}  # XA60 and XA61 have only the second
FLAT_TOP = 1  # the encoding of readouts that are not ramp-sampled in a scan that is

DIFFUSION = "MeasYaps.sDiffusion"
FREE_MODE = 128  # of ulMode; the built-in tables are not in the protocol
PHASE_READ_SLICE = 2  # of ulCoordinateSystem; 1 is the magnet's x, y, z
MAGNET_IN_RAS = {"HFS": (-1, 1, -1), "HFP": (1, -1, -1), "FFS": (1, 1, 1), "FFP": (-1, -1, 1)}  # by patient position


def _as_number(value: Any) -> float:
    """Siemens leaves out whatever is zero."""
    return float(value) if isinstance(value, int | float) and abs(value) < 1e12 else 0.0


class Parameters:
    """The protocol that starts at a file's position. Its values go by dotted paths, such as MeasYaps.alTR."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path = path
        try:
            with redirect_stdout(io.StringIO()):
                self.tree = parse_twix_hdr(file)
        except Exception:  # twixtools raises whatever it runs into, and its message may quote the patient's details
            raise InputError(path, "has a damaged protocol header") from None
        self.is_pulseq = "pulseq" in self.text("MeasYaps.tSequenceFileName").lower()

    def entries(self, name: str) -> list[Any]:
        """The list at a path, or its one value as a list. A list on the way stands for its first entry."""
        nodes = [self.tree]
        for key in name.split("."):
            found = nodes[0].get(key, []) if nodes and isinstance(nodes[0], dict) else []
            nodes = found if isinstance(found, list) else [found]
        return nodes

    def text(self, name: str) -> str:
        return "".join(map(str, self.entries(name)[:1])).strip()

    def number(self, name: str) -> float:
        return _as_number(next(iter(self.entries(name)), None))

    def positive(self, name: str) -> float:
        if self.number(name) < 1e-3:
            raise InputError(self.path, f"has no {name} in its protocol header")
        return self.number(name)


def _ramp(given: Parameters) -> Ramp | None:
    mode = given.number("Meas.alRegridMode")
    up_us = given.number("Meas.alRegridRampupTime")
    if mode < TRAPEZOID or up_us <= 0:
        return None
    if mode not in (TRAPEZOID, SINUSOID):
        raise InputError(given.path, f"has the unknown ramp-sampling mode {mode:g}")
    return Ramp(
        up_us=up_us,
        flat_us=given.number("Meas.alRegridFlattopTime"),
        down_us=given.number("Meas.alRegridRampdownTime") or up_us,
        delay_us=given.number("Meas.alRegridDelaySamplesTime"),
        dwell_us=given.positive("Meas.aflRegridADCDuration") / given.positive("Meas.alRegridDestSamples"),
        sinusoidal=mode == SINUSOID,
    )


def _encodings(given: Parameters) -> list[EncodingSpace]:
    """That of the image lines, and `FLAT_TOP`."""
    nx = max(round(given.positive("MeasYaps.sKSpace.lBaseResolution")), 1)
    lines = max(round(given.positive("MeasYaps.sKSpace.lPhaseEncodingLines")), 1)
    width_mm = given.positive("MeasYaps.sSliceArray.asSlice.dReadoutFOV")
    height_mm = given.positive("MeasYaps.sSliceArray.asSlice.dPhaseFOV")
    extra = given.number("MeasYaps.sKSpace.dPhaseOversamplingForDialog") or given.number("Meas.phaseOversampling")
    encoded_height_mm = height_mm * (1 + max(extra, 0))
    imaging = EncodingSpace(
        encoded=Space((nx, lines), (width_mm, encoded_height_mm)),
        recon=Space((nx, max(round(nx * height_mm / width_mm), 1)), (width_mm, height_mm)),
        thickness_mm=given.number("MeasYaps.sSliceArray.asSlice.dThickness"),
        ramp=_ramp(given),
    )
    oversampled = Space((2 * nx, lines), (2 * width_mm, encoded_height_mm))
    return [imaging, replace(imaging, encoded=oversampled, ramp=None)]


def _bands(given: Parameters) -> int | None:
    """CMRR's sequences keep the factor among their own parameters, where other sequences keep other things."""
    bands = given.number("MeasYaps.sSliceAcceleration.lMultiBandFactor")
    if "cmrr" in given.text("MeasYaps.tSequenceFileName").lower():
        for name, place in CMRR_BANDS.items():
            bands = bands if bands > 1 else sum(map(_as_number, given.entries(name)[place : place + 1]))
    return round(bands) if bands > 1 else None


def scanner_protocol(given: Parameters) -> Protocol:
    """What holds whatever the sequence was."""
    timing: dict[str, float | None] = {"field_strength_t": given.number("Meas.flMagneticFieldStrength")}
    return Protocol([], epi=False, timing=timing, demodulation=1, siemens=True)


def read_protocol(given: Parameters) -> Protocol:
    if given.number("MeasYaps.sKSpace.ucDimension") == 4 and not given.is_pulseq:  # its interpreter may say so of 2-D
        raise refuse_acquisition(given.path, "3-D")
    if (trajectory := int(given.number("MeasYaps.sKSpace.ucTrajectory"))) in TRAJECTORIES:
        raise refuse_acquisition(given.path, f"non-Cartesian ({TRAJECTORIES[trajectory]})")
    protocol = scanner_protocol(given)
    protocol.encodings = _encodings(given)
    protocol.bands = _bands(given)
    protocol.counts = {
        "slice": int(given.number("MeasYaps.sSliceArray.lSize")),
        "repetition": int(max(given.number("MeasYaps.lRepetitions") + 1, given.number("Config.NRepMeas"))),
    }
    protocol.timing |= {
        "echo_spacing_ms": given.number("Meas.lEchoSpacing") / 1000,
        "echo_time_ms": given.number("MeasYaps.alTE") / 1000,
        "repetition_time_ms": given.number("MeasYaps.alTR") / 1000,
    }
    return protocol


def _vectors(given: Parameters) -> np.ndarray:
    """(direction, 3), with the longest of length 1. Zero vectors are absent from the protocol, at its end too."""
    entries = given.entries(f"{DIFFUSION}.sFreeDiffusionData.asDiffDirVector")
    stated = given.number(f"{DIFFUSION}.sFreeDiffusionData.lDiffDirections")
    stated = stated or given.number(f"{DIFFUSION}.lDiffDirections")
    vectors = np.zeros((int(np.clip(stated or len(entries), 0, LIMITS["volumes"])), 3))
    for vector, entry in zip(vectors, entries, strict=False):
        if isinstance(entry, dict):
            vector[:] = [_as_number(entry.get(name)) for name in ("dSag", "dCor", "dTra")]
    return vectors / (np.linalg.norm(vectors, axis=1).max(initial=0) or 1)


def _frame(given: Parameters, axes: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The table's axes as columns in world RAS, and their name. `axes` are a `READOUT`'s."""
    if given.number(f"{DIFFUSION}.sFreeDiffusionData.ulCoordinateSystem") == PHASE_READ_SLICE:
        gradient_axes = np.stack([-axes[1], -axes[0], axes[2]], 1)  # the image runs against the in-plane gradients
        return LPS_AXES @ gradient_axes, "the phase, read and slice gradients"
    position = given.text("Meas.tPatientPosition") or given.text("Config.PatientPosition") or "HFS"
    if position not in MAGNET_IN_RAS:
        return None
    return np.diag(np.array(MAGNET_IN_RAS[position], float)), f"the magnet's x, y and z (patient position {position})"


def _played(given: Parameters, vectors: np.ndarray, volumes: int) -> tuple[np.ndarray, str]:
    """Rows of (b-value, vector) for each volume, and their order in words.

    b=0 is one volume, and any other b-value plays the whole table. Averages may be volumes of their own.
    """
    weightings = [_as_number(entry) for entry in given.entries(f"{DIFFUSION}.alBValue")]
    weightings = weightings[: int(given.number(f"{DIFFUSION}.lDiffWeightings")) or None] or [0.0]
    averages = [_as_number(entry) for entry in given.entries(f"{DIFFUSION}.alAverages")] + [1.0] * len(weightings)
    lengths = np.linalg.norm(vectors, axis=1)
    scales = np.where(abs(lengths - 1) <= LENGTH_TOLERANCE, 1, lengths**2)
    blocks = [np.c_[(b * scales).round(1), vectors] if b else np.zeros((1, 4)) for b in weightings]
    once = np.concatenate(blocks)
    later = [
        block
        for average in range(1, int(min(max(averages), LIMITS["averages"])))
        for block, count in zip(blocks, averages, strict=False)
        if average < count
    ]
    order = f"the table at b = {', '.join(f'{b:g}' for b in weightings)} in turn"
    if later and volumes == len(once) + sum(map(len, later)):
        return np.concatenate([once, *later]), f"{order}, and then each further average likewise"
    if min(weightings) > 0 and volumes == len(once) + 1:
        return np.concatenate([np.zeros((1, 4)), once]), f"one b=0 volume and then {order}"
    return once, order


def free_table(given: Parameters, readouts: np.ndarray, protocol: Protocol) -> tuple[np.ndarray, np.ndarray] | None:
    """b-values in s/mm² and directions (volume, 3) in world RAS; None if the protocol has no such table."""
    imaging = readouts["kind"] == Kind.IMAGE
    vectors = _vectors(given)
    if given.number(f"{DIFFUSION}.ulMode") != FREE_MODE or not vectors.any():
        return None
    frame = _frame(given, readouts["axes"][imaging.argmax()].astype(float))
    if frame is None:
        protocol.notes.warn("The protocol's diffusion table is not read, because the patient lay on one side.")
        return None
    axes, meaning = frame
    volumes = max(protocol.counts["repetition"], int(readouts["repetition"][imaging].max(initial=0)) + 1)
    rows, order = _played(given, vectors, volumes)
    protocol.notes.assume(
        f"The protocol's free diffusion table is read along {meaning}, with b in proportion to a vector's length "
        f"squared. The volumes are taken to be {order}."
    )
    if option := given.number(f"{DIFFUSION}.sFreeDiffusionData.ulNormalization"):
        protocol.notes.assume(
            f"The table's normalisation option (ulNormalization {option:g}) is taken to be in the stored vectors "
            "already. If it is not, the b-values of shorter vectors are too low: give the .dvs file."
        )
    return rows[:, 0], to_world(rows[:, 1:], axes)
