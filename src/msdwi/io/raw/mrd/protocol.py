"""From ISMRMRD's XML and acquisition headers to `READOUT` records and the scan's protocol."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msdwi.errors import InputError
from msdwi.io.raw.mrd.header import Header
from msdwi.io.raw.raw_file import COUNTERS, READOUT, Kind, Protocol, refuse_acquisition
from msdwi.io.raw.siemens import SIEMENS_TICK_S, check_without_sequence, flag_flat_top_reference

# Flags, by their bit numbers counted from 1
NOISE = 19
CALIBRATION = 20
CALIBRATION_AND_IMAGING = 21
REVERSE = 22
PHASE_CORRECTION = 24
DUMMY = 27
AUXILIARY = (23, 26, 28, 29, 30, 31)  # navigation, feedback, surface-coil correction and phase stabilisation

HEAD_NAMES = {
    "samples": "number_of_samples",
    "centre_sample": "center_sample",
    "discard_pre": "discard_pre",
    "discard_post": "discard_post",
    "encoding": "encoding_space_ref",
    "coils": "active_channels",
    "dwell_us": "sample_time_us",
    "position": "position",
}
INDEX_NAMES = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2", "slice": "slice"}

Trajectory = Callable[[int], np.ndarray]  # a readout's number to its stored k-space positions (sample, dimension)


def to_readouts(head: np.ndarray) -> np.ndarray:
    """The times are right for Siemens data only: the standard gives its time stamps no unit."""

    def flagged(*bits: int) -> np.ndarray:
        return head["flags"] & np.uint64(sum(1 << (bit - 1) for bit in bits)) != 0

    out = np.zeros(len(head), READOUT)
    out["calibrates"] = flagged(CALIBRATION_AND_IMAGING)
    out["reverse"] = flagged(REVERSE)
    out["kind"] = np.select(  # in this order: Siemens flags its ghost navigators as feedback too
        [flagged(NOISE), flagged(DUMMY), flagged(PHASE_CORRECTION), flagged(*AUXILIARY), out["calibrates"]],
        [Kind.NOISE, Kind.IGNORED, Kind.NAVIGATOR, Kind.IGNORED, Kind.IMAGE],
        np.where(flagged(CALIBRATION), Kind.CALIBRATION, Kind.IMAGE),
    )
    out["kind"][head["number_of_samples"] == 0] = Kind.IGNORED  # room that an aborted writer never filled
    for ours, theirs in HEAD_NAMES.items():
        out[ours] = head[theirs]
    for ours, theirs in INDEX_NAMES.items():
        out[ours] = head["idx"][theirs]
    for name in COUNTERS:
        out[name] = head["idx"]["user"][:, int(name[-1])] if name.startswith("user") else head["idx"][name]
    out["time_s"] = SIEMENS_TICK_S * head["acquisition_time_stamp"]
    out["axes"] = np.stack([head["read_dir"], head["phase_dir"], head["slice_dir"]], 1)
    return out


def _set_centre_lines(header: Header, protocol: Protocol, readouts: np.ndarray, imaging: np.ndarray) -> None:
    main = int(readouts["encoding"][imaging[0]])
    for number, encoding in enumerate(protocol.encodings):
        centre = header.centre_line(number)
        if centre is None or not 0 < centre < 1 << 16:
            centre = encoding.encoded.matrix[1] // 2 % (1 << 16)
            if number == main:
                protocol.notes.assume(f"The header gives no centre line; line {centre} is taken.")
        readouts["centre_line"][readouts["encoding"] == number] = centre
    stated = readouts["centre_line"][imaging[0]]
    own = np.unique(readouts["user_5"][imaging])
    if header.states_centre_in_readouts and len(own) == 1 and 0 < own[0] < readouts["line"][imaging].max():
        np.copyto(readouts["centre_line"], readouts["user_5"], where=readouts["user_5"] > 0)
        if own[0] != stated:
            protocol.notes.assume(
                f"The centre line is taken as {own[0]}, from idx.user[5], and not as the header's {stated}."
            )


def _use_trajectory(header: Header, protocol: Protocol, main: int, points: np.ndarray) -> None:
    """A readout's stored trajectory may show that the scan is not Cartesian, or give the kx of ramp samples."""
    if len(points) < 3 or not points.size:
        return
    if not np.isfinite(points).all():
        raise InputError(header.path, "has a trajectory that is not finite")
    steps = np.diff(points[:, 0])
    if np.ptp(points[:, 1:2], axis=0).sum() > 0.05 * np.ptp(points[:, 0]) or steps.min() < 0 < steps.max():
        raise refuse_acquisition(header.path, "non-Cartesian")
    encoding = protocol.encodings[main]
    if encoding.ramp is None and np.ptp(steps) > 0.02 * abs(steps).max():
        kx = np.sort(points[:, 0])
        span = np.ptp(kx) + (kx[1] - kx[0] + kx[-1] - kx[-2]) / 2
        kx_per_mm = (kx - (kx[0] + kx[-1]) / 2) / span * encoding.encoded.matrix[0] / encoding.encoded.fov_mm[0]
        protocol.encodings[main] = replace(encoding, kx_per_mm=(kx_per_mm, -kx_per_mm))
        protocol.notes.assume("The stored kx trajectory is taken to span the encoded matrix.")


def _is_from_siemens_converter(header: Header, axes: np.ndarray) -> bool:
    """siemens_to_ismrmrd's `axes` are left-handed: it takes (phase, read, slice) from the columns of a rotation."""
    return bool(header.siemens and np.isfinite(axes).all() and np.linalg.det(axes) < 0)


def _orient_siemens(header: Header, protocol: Protocol, readouts: np.ndarray, axes: np.ndarray) -> None:
    """siemens_to_ismrmrd states the gradients' directions, and the image runs against both in-plane ones."""
    if _is_from_siemens_converter(header, axes):
        readouts["axes"][:, :2] *= -1
        protocol.axes_reversed = True
        protocol.demodulation = 1
    elif axes.any():
        protocol.demodulation = -1
        protocol.notes.warn(
            "These Siemens data have right-handed axes, unlike those of siemens_to_ismrmrd, so the image is taken to "
            "run along read_dir and phase_dir. Check it against the scanner's own images: if it is turned by 180 "
            "degrees, set convert.flip_read and convert.flip_phase."
        )


def _refuse_philips(header: Header, protocol: Protocol, readouts: np.ndarray) -> None:
    if "philips" in header.vendor and not (protocol.epi or readouts["reverse"].any() or readouts["axes"].any()):
        raise InputError(
            header.path,
            "holds Philips data with no readout polarity, ramp times or geometry, as philips_to_ismrmrd writes them. "
            "Export the k-space as an array with a sidecar: see 'GE and Philips scanners' in docs/raw-data.md",
        )


def _stated_protocol(header: Header, readouts: np.ndarray, imaging: np.ndarray, trajectory: Trajectory) -> Protocol:
    """That of a scan with no Pulseq file beside it."""
    if readouts["encoding"][readouts["kind"] >= Kind.NAVIGATOR].max(initial=0) >= len(header.encodings):
        raise InputError(header.path, "has readouts that refer to an <encoding> that its XML header lacks")
    first = readouts[imaging[0]]
    main = int(first["encoding"])
    protocol = header.protocol(main, float(first["dwell_us"]))
    falsely_3d = header.is_3d(main) and not np.ptp(readouts["partition"][imaging])  # as Pulseq's interpreter says
    if _is_from_siemens_converter(header, first["axes"]) and (header.names_pulseq or falsely_3d):
        protocol.notes.warn(check_without_sequence(header.path, readouts))
    elif header.is_3d(main):
        raise refuse_acquisition(header.path, "3-D")
    _refuse_philips(header, protocol, readouts)
    _set_centre_lines(header, protocol, readouts, imaging)
    forward = imaging[np.argmin(readouts["reverse"][imaging])]
    _use_trajectory(header, protocol, main, trajectory(int(forward)))
    protocol.encodings.append(replace(protocol.encodings[main], ramp=None))
    flag_flat_top_reference(readouts, protocol, len(protocol.encodings) - 1)
    return protocol


def read_protocol(header: Header, readouts: np.ndarray, trajectory: Trajectory, has_sequence: bool) -> Protocol:
    """The protocol of the scan whose `readouts` are given. Their centre lines, encodings and axes are completed.

    `has_sequence` says that a Pulseq file describes the scan, so that the header's account is not read.
    """
    imaging = np.flatnonzero(readouts["kind"] == Kind.IMAGE)
    if not len(imaging):
        return header.scanner_protocol()  # sorting refuses it
    protocol = header.scanner_protocol() if has_sequence else _stated_protocol(header, readouts, imaging, trajectory)
    if protocol.siemens:
        _orient_siemens(header, protocol, readouts, readouts["axes"][imaging[0]].copy())
    else:
        readouts["time_s"] = 0
    return protocol
