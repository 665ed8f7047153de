"""What is simulated. Start from a preset and change it with `dataclasses.replace`."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from msdwi.data.frames import unit
from msdwi.errors import InputError

Triple = tuple[float, float, float]
OVERSAMPLING = 2  # along the readout
REPULSION_STEPS = 400
_POSITIVE = ("matrix", "fov_mm", "slices", "slice_mm", "shots", "coils", "averages", "bands", "acceleration", "snr")
_COUNTS = ("b0_count", "directions", "fold_rows", "dark_shots", "pulsed_shots", "moved_shots", "spikes")
_NOT_NEGATIVE = (*_COUNTS, "bvalue", "decay_per_s", "scalp")


def spiral(count: int, lowest: float) -> np.ndarray:
    """Evenly spaced unit vectors on the golden spiral, from the pole down to z = `lowest`."""
    z = 1 - (1 - lowest) * (np.arange(count) + 0.5) / max(count, 1)
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.c_[np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]


@cache
def spread_directions(count: int) -> np.ndarray:
    """(count, 3) unit vectors, spread evenly as axes by electrostatic repulsion.

    Both signs occur. From 12 on, the first half is even too.
    """
    points = spiral(count, 0.0)
    points = np.r_[points[::2], points[1::2]]
    first_half = np.arange(count) < ((count + 1) // 2 if count >= 12 else 0)
    charge = (1 + 2 * np.outer(first_half, first_half)) * (1 - np.eye(count))
    for step in range(REPULSION_STEPS if count > 1 else 0):
        cosine = points @ points.T * (charge > 0)
        force = (charge * ((1 + cosine) ** -2 - (1 - cosine) ** -2)) @ points
        force -= points * (force * points).sum(1, keepdims=True)
        points = unit(points + unit(force) * 0.3 * (1 - step / REPULSION_STEPS) ** 2 / np.sqrt(count))
    points[1::2] *= -1  # so that eddy currents average out over the scan, as in a scanner's own tables
    points.flags.writeable = False
    return points


def rigid(turn_deg: Triple | np.ndarray, shift_mm: Triple | np.ndarray, pivot_mm: Triple = (0, 0, 0)) -> np.ndarray:
    """Turn about the world's x, then y, then z axis through the pivot, then shift: a 4 × 4 matrix."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", turn_deg, degrees=True).as_matrix()
    matrix[:3, 3] = np.add(pivot_mm, shift_mm) - matrix[:3, :3] @ pivot_mm
    return matrix


@dataclass(frozen=True)
class SimulatedProtocol:
    """The defaults are a clean scan. World coordinates are RAS, and are the template's while the head is unposed."""

    matrix: tuple[int, int] = (128, 128)  # read, phase
    fov_mm: tuple[float, float] = (210.0, 210.0)
    slices: int = 12
    slice_mm: float = 2.5
    centre_mm: Triple = (1.0, -17.0, 17.0)  # of the slab
    tilt_deg: Triple = (6.0, -2.0, 3.0)  # of the slab, from axial with the phase axis running to the front
    right_handed: bool = False  # whether the read axis runs to the right, before the tilt
    head_turn_deg: Triple = (0.0, 0.0, 0.0)  # the head's pose in the first volume
    head_shift_mm: Triple = (0.0, 0.0, 0.0)

    b0_count: int = 1
    directions: int = 30
    bvalue: float = 1000.0  # s/mm²

    shots: int = 4
    coils: int = 16  # loops; 1 is a uniform volume coil
    averages: int = 1
    partial_fourier: float = 0.625  # the share of lines acquired; the first ones are left out
    bands: int = 1  # slices excited together, with blipped-CAIPI shifts of 1 / bands of the field of view
    descending: bool = False  # whether the echo trains run down ky: the reversed phase encoding
    blip_reversed: bool = False  # whether every second shot runs the other way, and leaves out the other side
    acceleration: int = 1  # rows for each one that is acquired. Above 1, the file has a reference scan
    echo_spacing_ms: float = 0.8
    echo_time_shift: bool = True  # whether each shot is delayed so that time runs evenly along ky
    field_strength_t: float = 3.0  # these two only label the header
    echo_time_ms: float = 62.0

    snr: float = 40.0  # white matter at b=0 and mean shading, over the noise's real part, fully sampled
    shot_phase: float = 1.0  # scales the motion-induced phase of each shot
    ghost: float = 1.0  # scales the phase error between odd and even echoes
    motion_mm: float = 0.4  # root mean square over volumes and axes
    motion_deg: float = 0.4
    eddy_mm: float = 0.6  # shift 100 mm from the centre, for a gradient of b=1000 along one axis

    b0_phase_rad: float = 0.0  # root mean square of a further phase of each shot, which b=0 shots have too
    ghost_2d_rad: float = 0.0  # root mean square of a phase between the polarities that is not linear in x
    eddy_ghost_rad: float = 0.0  # between the polarities, for a gradient of b=1000; the navigators do not have it
    restless_mm: float = 0.0  # standard deviation of each weighted shot's pose in the slice, in mm and in degrees
    off_resonance_hz: float = 0.0  # the height of the field's lobe above the frontal sinuses
    decay_per_s: float = 0.0  # 1 / T2 along the echo train
    scalp: float = 0.0  # its signal at b=0, over that of white matter
    fold_rows: int = 0  # rows beyond each end of the phase field of view whose signal folds over; see `fov_mm`

    dark_shots: int = 0  # how many weighted shots of the whole scan lose signal everywhere,
    dark_loss: float = 0.7  # and what share
    pulsed_shots: int = 0  # how many lose it in one region,
    pulsed_loss: float = 0.9  # and what share at its centre
    moved_shots: int = 0  # how many find the head shifted and turned in the slice's plane
    moved_mm: float = 2.0
    moved_deg: float = 2.0
    spikes: int = 0  # how many have a spike,
    spike_height: float = 1.0  # and its height over the shot's largest sample

    def __post_init__(self) -> None:
        for name in _POSITIVE + _NOT_NEGATIVE:
            value = np.array(getattr(self, name))
            if not (np.isfinite(value) & (value > 0 if name in _POSITIVE else value >= 0)).all():
                raise InputError(name, f"must be finite and {'above' if name in _POSITIVE else 'at least'} 0")
        for name in ("dark_loss", "pulsed_loss"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(name, "must be from 0 to 1")
        if self.slices % self.bands:
            raise InputError("slices", f"must be a multiple of the {self.bands} bands")
        corrupted = self.dark_shots + self.pulsed_shots + self.moved_shots + self.spikes
        if corrupted > self.directions * self.averages * self.slice_groups * self.shots:
            raise InputError("directions", f"must give enough weighted shots for the {corrupted} corrupted ones")
        if not 0.5 < self.partial_fourier <= 1:
            raise InputError("partial_fourier", "must be above 0.5 and at most 1")
        if not self.sampling.any(1).all():
            raise InputError("shots", f"must not outnumber the {self.sampling.sum()} acquired lines")
        if not self.volumes:
            raise InputError("directions", "must be at least 1 when there is no b=0 volume")

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.matrix, self.slices)

    @property
    def volumes(self) -> int:
        return self.b0_count + self.directions

    @property
    def slice_groups(self) -> int:
        """Group g excites slices g, g + slice_groups, and so on."""
        return self.slices // self.bands

    @property
    def samples(self) -> int:
        return OVERSAMPLING * self.matrix[0]

    @property
    def ky_sign(self) -> int:
        return -1 if self.descending else 1

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.r_[np.divide(self.fov_mm, self.matrix), self.slice_mm]

    @property
    def centre_voxel(self) -> np.ndarray:
        return np.array([self.matrix[0] // 2, self.matrix[1] // 2, (self.slices - 1) / 2])

    @property
    def affine(self) -> np.ndarray:
        affine = rigid(self.tilt_deg, self.centre_mm)
        affine[:3, :3] *= self.voxel_mm * [1 if self.right_handed else -1, 1, 1]
        affine[:3, 3] -= affine[:3, :3] @ self.centre_voxel
        return affine

    @property
    def bvals(self) -> np.ndarray:
        return np.repeat([0.0, self.bvalue], [self.b0_count, self.directions])

    @property
    def gradients(self) -> np.ndarray:
        """(volume, 3) in world RAS; zero at b=0."""
        return np.r_[np.zeros((self.b0_count, 3)), spread_directions(self.directions)]

    @property
    def sampling(self) -> np.ndarray:
        """bool (shot, ky): interleaved shots."""
        ky = np.arange(self.matrix[1])
        rows = ky - round(len(ky) * (1 - self.partial_fourier))
        ascending = (rows >= 0) & (rows % self.stride == self.acceleration * np.arange(self.shots)[:, None])
        if self.blip_reversed:
            ascending[1::2] = (rows[::-1] >= 0) & (rows % self.stride == self.acceleration * np.c_[1 : self.shots : 2])
        return ascending[:, :: self.ky_sign]

    @property
    def stride(self) -> int:
        """The rows from one echo to the next."""
        return self.shots * self.acceleration

    def direction(self, shot: int) -> int:
        """1 if the shot runs up ky, or −1."""
        return -self.ky_sign if self.blip_reversed and shot % 2 else self.ky_sign

    def echo_rows(self, shot: int) -> np.ndarray:
        """A shot's rows of k-space, in time order."""
        return np.flatnonzero(self.sampling[shot])[:: self.direction(shot)]

    def echo_times_s(self, shot: int) -> np.ndarray:
        """The times of a shot's echoes, from the echo at the centre of k-space."""
        rows_after_centre = self.direction(shot) * (self.echo_rows(shot) - self.matrix[1] // 2)
        echoes = rows_after_centre / self.stride if self.echo_time_shift else rows_after_centre // self.stride
        return echoes * self.echo_spacing_ms / 1000

    @property
    def rows_per_hz(self) -> float:
        """How far off-resonance displaces the signal towards rising j."""
        return self.ky_sign * self.matrix[1] * self.echo_spacing_ms / 1000 / self.stride

    @property
    def excited(self) -> "SimulatedProtocol":
        """The same voxels on a field of view that takes in the rows that fold over."""
        rows = self.matrix[1] + 2 * self.fold_rows
        fov_mm = (self.fov_mm[0], self.fov_mm[1] * (rows / self.matrix[1]))
        return replace(self, matrix=(self.matrix[0], rows), fov_mm=fov_mm, fold_rows=0)

    def without_corrupted_shots(self) -> "SimulatedProtocol":
        return replace(self, dark_shots=0, pulsed_shots=0, moved_shots=0, spikes=0, restless_mm=0.0)

    def _later(self, turn_deg: Triple, shift_mm: Triple) -> "SimulatedProtocol":
        """Another scan of the session: the head has moved, and no shot is corrupted."""
        return replace(
            self.without_corrupted_shots(),
            head_turn_deg=tuple(np.add(self.head_turn_deg, turn_deg).tolist()),
            head_shift_mm=tuple(np.add(self.head_shift_mm, shift_mm).tolist()),
        )

    def reversed_twin(self) -> "SimulatedProtocol":
        """One b=0 volume with the opposite phase encoding, after the head has settled by half a millimetre."""
        settled = self._later((0.2, -0.1, 0.2), (0.3, -0.3, 0.2))
        return replace(settled, descending=not self.descending, b0_count=1, directions=0)

    def single_shot_twin(self) -> "SimulatedProtocol":
        """The same subject at 2 mm, undistorted, lying a little differently, in a slab 10 mm thicker on each side."""
        return replace(
            self._later((2.0, -1.5, 3.0), (1.5, -2.0, 1.0)),
            matrix=(106, 106),
            fov_mm=(212.0, 212.0),
            slices=int(np.ceil(self.slices * self.slice_mm / 2)) + 10,
            slice_mm=2.0,
            shots=1,
            averages=1,
            bands=1,
            blip_reversed=False,
            acceleration=1,
            snr=40.0,
            off_resonance_hz=0.0,
            fold_rows=0,
        )


_PAPER = SimulatedProtocol(directions=60, coils=32)
PRESETS = {
    "demo": SimulatedProtocol(
        fov_mm=(200.0, 200.0),
        b0_phase_rad=0.3,
        ghost_2d_rad=0.08,
        off_resonance_hz=100.0,
        decay_per_s=1 / 0.07,
        scalp=0.4,
        fold_rows=8,
        dark_shots=2,
        pulsed_shots=2,
        moved_shots=1,
        spikes=1,
    ),
    "multiband": SimulatedProtocol(bands=2, slices=24, slice_mm=4.0, shots=2, coils=32),
    "buda": SimulatedProtocol(
        shots=2, acceleration=2, blip_reversed=True, partial_fourier=0.75, coils=32, off_resonance_hz=100.0
    ),
    "3t": replace(
        _PAPER,
        matrix=(256, 256),
        partial_fourier=152 / 256,
        slices=28,
        slice_mm=4.0,
        bvalue=700.0,
        averages=2,
        snr=22.0,
    ),
    "7t": replace(_PAPER, matrix=(192, 192), slices=100, slice_mm=1.1, field_strength_t=7.0, snr=25.0),
}
