"""A small scan, readout by readout, from explicit Fourier sums that share no code with the readers."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from msdwi.data.acquisition import ky_of

RAMP_US = {"rampUpTime": 100, "flatTopTime": 200, "rampDownTime": 100, "acqDelayTime": 20}
ADC_US = 360.0


def waves(k, x):
    return np.exp(-2j * np.pi * np.outer(k, x))


def centred(count):
    return np.arange(count) - count // 2


@dataclass
class Line:
    data: np.ndarray  # (coil, sample), in time order
    kind: str = "image"  # or navigator, calibration, both, noise, dummy, feedback
    reverse: bool = False
    row: int = 0
    slice: int = 0  # in space
    volume: int = 0
    average: int = 0
    shot: int = 0
    head: dict = field(default_factory=dict)  # format-specific overrides
    ticks: int = 0  # the time stamp


@dataclass
class Phantom:
    nx: int = 24
    ny: int = 24
    extra_rows: int = 0  # phase oversampling
    coils: int = 4
    slices: int = 2
    volumes: int = 3
    averages: int = 1
    shots: int = 2
    first_row: int = 4
    last_row: int | None = None
    step: int = 1
    b0: int = 0
    oversampling: int = 2
    ghost: tuple = (0.5, 0.4)  # radians at the centre, and echo shift in columns
    navigators: bool = True
    epi: bool = True
    ramp: bool = False
    demodulation: int = 0
    noise: float = 0.0
    order: str = "volume average slice shot"
    handedness: int = 1
    voxel_mm: tuple = (2.0, 2.5, 3.0)
    seed: int = 0

    @property
    def grid_rows(self):
        return self.ny + self.extra_rows

    @property
    def rows(self):
        return np.arange(self.first_row, self.grid_rows if self.last_row is None else self.last_row + 1, self.step)

    @property
    def sampling(self):
        sampling = np.zeros((self.shots, self.grid_rows), bool)
        sampling[np.arange(len(self.rows)) % self.shots, self.rows] = True
        return sampling

    @property
    def axes(self):
        """Columns: read, phase and slice in RAS."""
        return Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [1, 1, self.handedness]

    def position(self, index):
        return np.array([21.0, -13.0, 8.0]) + index * self.voxel_mm[2] * self.axes[:, 2]

    @property
    def affine(self):
        affine = np.eye(4)
        affine[:3, :3] = self.axes * self.voxel_mm
        affine[:3, 3] = self.position(0) - affine[:3, :3] @ [self.nx // 2, self.ny // 2, 0]
        return affine

    @property
    def bvals(self):
        return np.where(np.arange(self.volumes) == self.b0, 0.0, 1000.0)

    @property
    def gradients(self):
        vectors = np.random.default_rng(1).normal(size=(self.volumes, 3))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True) * (self.bvals > 0)[:, None]

    @cached_property
    def grid(self):
        return np.meshgrid(centred(self.grid_rows) / self.ny, centred(self.nx) / self.nx, indexing="ij")

    @cached_property
    def maps(self):
        y, x = self.grid
        turns = np.exp(2j * np.pi * np.arange(self.coils) / self.coils + 0.4j)[:, None, None]
        maps = turns / (x + 1j * y - 0.8 * turns) ** 2
        return maps / np.linalg.norm(maps, axis=0)

    def maps_of(self, index):
        return self.maps

    def image(self, volume, index):
        y, x = self.grid
        head = (x / 0.4) ** 2 + (y / 0.37) ** 2 < 1
        marker = (abs(x - 0.17) < 0.08) & (abs(y + 0.1 + 0.03 * index) < 0.08)
        return (
            100 * (head + marker) * (1 + 0.1 * index) * (1 if volume == self.b0 else 0.5 - 0.2 * volume / self.volumes)
        )

    def hybrid(self, volume, average, index, shot):
        """(coil, ky, x) of one excitation."""
        y, x = self.grid
        a, b, c = np.random.default_rng([self.seed, volume, average, index, shot]).uniform(-2, 2, 3)
        phase = np.exp(1j * (a + b * x + c * y) * (volume != self.b0))
        n = self.grid_rows
        return (
            waves(centred(n) / n, centred(n)) @ (self.maps_of(index) * self.image(volume, index) * phase) / np.sqrt(n)
        )

    def kspace(self, index):
        """What conversion should store: (volume, average, coil, acquired row, kx)."""
        out = np.zeros((self.volumes, self.averages, self.coils, len(self.rows), self.nx), complex)
        for volume, average, shot in product(range(self.volumes), range(self.averages), range(self.shots)):
            own = self.hybrid(volume, average, index, shot)[:, self.rows[shot :: self.shots]]
            out[volume, average, :, shot :: self.shots] = own @ waves(centred(self.nx) / self.nx, centred(self.nx)).T
        return out / np.sqrt(self.nx)

    @cached_property
    def encoders(self):
        """(x, sample) for a forward and a reversed readout, with the samples in time order."""
        count, x = self.oversampling * self.nx, centred(self.nx)
        kx = steady = centred(count) / count
        if self.ramp:
            fine = np.linspace(0, 400, 8001)
            area = np.cumsum(np.interp(fine + 0.025, [0, 100, 300, 400], [0, 1, 1, 0])) * 0.05
            times = 20 + (np.arange(count) + 0.5) * ADC_US / count
            span = np.ptp(np.interp([20, 380], fine, area))
            kx, steady = (np.interp(times - 0.05, fine, area) - 150) / span, (times - 200) / span
        offset = self.demodulation * self.position(0) @ self.axes[:, 0] / self.voxel_mm[0]
        forward = waves(kx, x).T * np.exp(-2j * np.pi * offset * (kx - steady)) / np.sqrt(count)
        half = np.exp(0.5j * (self.ghost[0] + 2 * np.pi * self.ghost[1] * x / self.nx))[:, None] ** self.epi
        return forward * half, (forward / half)[:, ::-1]

    def train(self, rows, kind="image", *, volume=0, average=0, slice=0, shot=0):
        hybrid = self.hybrid(volume, average, slice, shot)
        echoes = [("navigator", self.grid_rows // 2, reverse) for reverse in (True, False, True)]
        echoes = echoes if self.navigators and self.epi else []
        echoes += [(kind, row, self.epi and bool(echo % 2)) for echo, row in enumerate(rows)]
        return [
            Line(hybrid[:, row] @ self.encoders[reverse], kind, reverse, int(row), slice, volume, average, shot)
            for kind, row, reverse in echoes
        ]

    def lines(self):
        counts = {"volume": self.volumes, "average": self.averages, "slice": self.slices, "shot": self.shots}
        names, lines = self.order.split(), []
        for values in product(*(range(counts[name]) for name in names)):
            place = dict(zip(names, values, strict=True))
            place["slice"] = self.slice_order[place["slice"]]
            lines += self.train(self.rows[place["shot"] :: self.shots], **place)
        rng = np.random.default_rng(self.seed)
        for line in lines:
            line.data = line.data + complex_noise(line.data.shape, rng) * self.noise
        return lines

    @property
    def slice_order(self):
        return [*range(1, self.slices, 2), *range(0, self.slices, 2)]

    def calibration(self, rows):
        return [line for index in range(self.slices) for line in self.train(rows, "calibration", slice=index)]


def complex_noise(shape, rng):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def stored_lines(store, index):
    """A slice's k-space as (volume, average, coil, acquired row, kx), for a scan whose images share their rows."""
    echoes = store.echoes(index)
    images = [echoes[image.lines][ky_of(image.patterns).argsort()] for image in store.scan.acquired.images]
    return np.reshape(images, (store.scan.volumes, -1, *images[0].shape)).swapaxes(2, 3)


def stored_kspace(store, index, image=0):
    """One image's k-space (coil, ky, kx), zero-filled."""
    image = store.scan.acquired.images[image]
    kspace = np.zeros((store.coils, store.scan.acquired.rows, store.scan.shape[0]), np.complex64)
    kspace[:, ky_of(image.patterns)] = store.echoes(index)[image.lines].swapaxes(0, 1)
    return kspace


def error(store, phantom, volumes=None):
    """The relative difference between stored and true k-space, over all slices and the first `volumes`."""
    stored = np.array([stored_lines(store, index)[:volumes] for index in range(phantom.slices)])
    truth = np.array([phantom.kspace(index)[: volumes or store.scan.volumes] for index in range(phantom.slices)])
    assert stored.shape == truth.shape
    return np.linalg.norm(stored - truth) / np.linalg.norm(truth)
