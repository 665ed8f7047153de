"""From a readout's samples to image columns: reversal, discarded samples, ramp sampling and oversampling.

Columns are kept in FFT order (x = 0, 1, …, -2, -1).
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msdwi.errors import InputError
from msdwi.io.raw.raw_file import SHAPE_FIELDS, EncodingSpace, Ramp, RawFile, check_limit
from msdwi.numerics.fourier import voxel_offsets
from msdwi.numerics.transform import Transform, dense, fourier


def gradient_area(ramp: Ramp, times_us: np.ndarray) -> np.ndarray:
    """The integral of a readout gradient of unit height from its start."""
    rising = np.clip(times_us / ramp.up_us, 0, 1)
    falling = np.clip((times_us - ramp.up_us - ramp.flat_us) / ramp.down_us, 0, 1)
    if ramp.sinusoidal:
        up = (1 - np.cos(np.pi / 2 * rising)) * 2 / np.pi
        down = np.sin(np.pi / 2 * falling) * 2 / np.pi
    else:
        up = rising**2 / 2
        down = falling - falling**2 / 2
    return ramp.up_us * up + np.clip(times_us - ramp.up_us, 0, ramp.flat_us) + ramp.down_us * down


def ramp_positions(path: Path, ramp: Ramp, samples: int) -> np.ndarray | None:
    """Each sample's kx as a share of the sampled range, about -1/2 to 1/2; None if all lie on the flat top."""
    total_us = ramp.up_us + ramp.flat_us + ramp.down_us
    window_us = samples * ramp.dwell_us
    start_us = (total_us - window_us) / 2 if ramp.delay_us is None else ramp.delay_us
    stop_us = start_us + window_us
    fits = window_us > 0 and start_us > -ramp.dwell_us and stop_us < total_us + 2 * ramp.dwell_us
    if not (fits and window_us > total_us / 100 and ramp.flat_us >= 0 and ramp.down_us > 0):
        ratio = window_us / total_us
        units = "; the dwell time is probably in ns, or the ramp times in ms" if ratio > 100 else ""
        units = "; the dwell time is probably in ms or seconds" if 0 < ratio < 0.01 else units
        raise InputError(
            path,
            f"has ramp times that do not fit its readouts: {samples} samples of {ramp.dwell_us:g} µs from "
            f"{start_us:g} µs into a gradient of {total_us:g} µs{units}",
        )
    if start_us >= ramp.up_us and stop_us <= ramp.up_us + ramp.flat_us + ramp.dwell_us / 2:
        return None
    at_start, at_stop, whole = gradient_area(ramp, np.array([start_us, stop_us, total_us]))
    at_samples = gradient_area(ramp, start_us + (np.arange(samples) + 0.5) * ramp.dwell_us)
    return (at_samples - whole / 2) / (at_stop - at_start)


def columns_to_kspace(nx: int) -> Transform:
    """From columns to a k-space line with its centre at nx // 2."""
    return fourier(np.argsort(voxel_offsets(nx)), nx, -(nx // 2), np.arange(nx) - nx // 2, nx, -1)


@dataclass(frozen=True, eq=False)
class Regridder:
    to_columns: Transform
    noise_gain: float  # a column's noise over a sample's, root mean square
    even: bool  # the samples are evenly spaced in kx


def least_squares(kx: np.ndarray, nx: int) -> np.ndarray:
    """The matrix (sample, x) that inverts sampling at `kx`, in cycles a voxel.

    The fit spans the widest field of view that the sample spacing supports, so what lies outside the image does not
    fold into it.
    """
    width = int(np.clip(1 / abs(np.diff(kx)).max() + 1e-6, nx, 2 * nx))
    forward = np.exp(-2j * np.pi * np.outer(kx, voxel_offsets(width))) / np.sqrt(len(kx))
    inverse = np.linalg.solve(forward.conj().T @ forward + 1e-3 * np.eye(width), forward.conj().T)
    return inverse[voxel_offsets(nx)].T


class Regridders:
    """The transform for each kind of readout in a scan, built when first asked for. `lines` number one image's."""

    def __init__(self, source: RawFile, readouts: np.ndarray, lines: np.ndarray, nx: int, voxel_mm: float) -> None:
        self.source = source
        self.readouts = readouts
        self.nx = nx
        self.voxel_mm = voxel_mm  # along the readout
        key = np.zeros(len(readouts), np.int64)
        for name in SHAPE_FIELDS:
            if np.ptp(readouts[name].astype(np.uint16)):
                key = np.unique(key << 16 | readouts[name], return_inverse=True)[1]
        _, self.examples, self.shapes = np.unique(key, return_index=True, return_inverse=True)
        self.built: dict[int, Regridder] = {}
        self.forward = readouts[lines[np.argmin(readouts["reverse"][lines])]]
        self.off_centre = 0.0  # voxels
        main = self.of(self.shapes[lines[0]])
        self.ramp_sampled = not main.even
        self.noise_gain = main.noise_gain
        if main.even and main.noise_gain**2 < 0.95:
            source.protocol.notes.warn(
                f"The readouts cover {main.noise_gain**2:.0%} of kx. The rest is filled with zeros, which blurs the "
                "image along the readout."
            )

    def of(self, shape: int) -> Regridder:
        """For the readouts that have this number in `shapes`."""
        if shape not in self.built:
            line = self.readouts[self.examples[shape]]
            kx = self._uneven_kx(line)
            self.built[shape] = self._by_fourier_transform(line) if kx is None else self._by_least_squares(line, kx)
        return self.built[shape]

    def set_demodulation(self, sign: int) -> None:
        """Say how ramp samples were demodulated for a field of view that is off centre along the readout.

        A receiver that shifts the field of view by a constant frequency is right only on the flat top, and leaves a
        phase on the ramps. `sign` is 1 for such a receiver, -1 if the image also runs against the stated read
        direction, and 0 if no phase is left.
        """
        self.off_centre = sign * float(self.forward["position"] @ self.forward["axes"][0]) / self.voxel_mm
        self.built.clear()

    def _kept(self, line: np.void) -> slice:
        kept = slice(int(line["discard_pre"]), int(line["samples"]) - int(line["discard_post"]))
        if kept.stop - kept.start < 4:
            raise InputError(self.source.path, "has readouts with almost no samples left after the discarded ones")
        return kept

    def _centre(self, line: np.void) -> int:
        """The stored sample at kx = 0. Writers count a reversed line's centre before flipping it, or after."""
        kept = self._kept(line)
        stated = int(line["centre_sample"])
        middle = (kept.stop - kept.start) // 2
        if stated in (0, kept.start + middle):
            return kept.stop - 1 - middle if line["reverse"] else kept.start + middle
        if not kept.start < stated < kept.stop:
            raise InputError(self.source.path, f"has readouts whose centre, sample {stated}, lies outside their data")
        counted_after_flipping = line["reverse"] and stated == self.forward["centre_sample"]
        return int(line["samples"]) - 1 - stated if counted_after_flipping else stated

    def _oversampled_length(self, line: np.void, encoding: EncodingSpace) -> int:
        """The readout's field of view in voxels. Some headers leave the oversampling out, so count the samples."""
        if line["encoding"] == self.forward["encoding"]:
            line = self.forward
        kept = self._kept(line)
        centre = self._centre(line)
        span = max(2 * (centre - kept.start), 2 * (kept.stop - centre) - 1, kept.stop - kept.start)
        ratio = span / encoding.encoded.matrix[0]
        factor = 1 if ratio < 1.2 else round(ratio) if abs(ratio - round(ratio)) < 0.2 else ratio
        length = round(factor * encoding.encoded.fov_mm[0] / self.voxel_mm)
        check_limit(self.source.path, "samples in a readout", length)
        if length < self.nx:
            raise InputError(self.source.path, "has readouts with a smaller field of view than the image's")
        return length

    def _uneven_kx(self, line: np.void) -> np.ndarray | None:
        """The kx of a readout's samples, in cycles a voxel and in the order stored; None if they are evenly spaced."""
        encoding = self.source.protocol.encodings[line["encoding"]]
        samples = int(line["samples"])
        if encoding.kx_per_mm and len(encoding.kx_per_mm[0]) == samples:
            return encoding.kx_per_mm[int(line["reverse"])] * self.voxel_mm
        shares = ramp_positions(self.source.path, encoding.ramp, samples) if encoding.ramp else None
        if shares is None:
            return None
        kx = shares * self.voxel_mm * encoding.encoded.matrix[0] / encoding.encoded.fov_mm[0]
        return -kx if line["reverse"] else kx

    def _by_least_squares(self, line: np.void, kx: np.ndarray) -> Regridder:
        kept = self._kept(line)
        middle = int(abs(kx).argmin())
        steps = np.diff(kx)
        flat_top_kx = kx[middle] + (np.arange(len(kx)) - middle) * steps[abs(steps).argmax()]
        demodulation = np.exp(2j * np.pi * self.off_centre * (kx - flat_top_kx))
        matrix = (demodulation[kept, None] * least_squares(kx[kept], self.nx)).T
        noise_gain = float(np.linalg.norm(matrix) / np.sqrt(self.nx))
        return Regridder(dense(matrix, np.arange(kept.start, kept.stop)), noise_gain, even=False)

    def _by_fourier_transform(self, line: np.void) -> Regridder:
        kept = self._kept(line)
        numbers = np.arange(kept.start, kept.stop)
        length = self._oversampled_length(line, self.source.protocol.encodings[line["encoding"]])
        steps = (numbers - self._centre(line)) * (-1 if line["reverse"] else 1)
        order = np.argsort(steps)
        order = order[(steps[order] >= -(length // 2)) & (steps[order] < length - length // 2)]
        transform = fourier(numbers[order], int(line["samples"]), steps[order[0]], voxel_offsets(self.nx), length, 1)
        return Regridder(transform, float(np.sqrt(len(order) / length)), even=True)
