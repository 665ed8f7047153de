"""Turning an image's readouts into k-space lines, less the ghost that its navigators show.

On the way they are (line, coil, x), with the columns in FFT order.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msdwi.calibration.phases import Ghost
from msdwi.convert.epi.kernels import convert_readouts, in_lanes
from msdwi.convert.epi.regrid import Regridders, columns_to_kspace
from msdwi.io.raw.blocks import Block, Buffers, Fetch
from msdwi.io.raw.raw_file import RawFile
from msdwi.numerics.fourier import voxel_offsets

MAX_ERROR_RAD = 0.03  # a navigator fit less certain than this gives way to the slice's best


def navigator_product(lines: np.ndarray, odd: np.ndarray, excitations: np.ndarray) -> np.ndarray:
    """Odd times conjugate even echoes (x,) of navigators; an excitation whose own have one polarity adds nothing.

    An echo is compared with the mean of its two neighbours where it has them, which cancels off-resonance.
    """
    changes = (odd[1:] != odd[:-1]) & (excitations[1:] == excitations[:-1])
    middles = np.flatnonzero(changes[1:] & changes[:-1]) + 1
    has_middle = np.bincount(excitations[middles], minlength=len(excitations) and excitations[-1] + 1) > 0
    pairs = np.flatnonzero(changes & ~has_middle[excitations[1:]])
    echoes, others = np.concatenate([middles, middles, pairs]), np.concatenate([middles - 1, middles + 1, pairs + 1])
    signs = np.where(odd[echoes, None], 1, -1)
    products = np.vecdot(lines[others].mT, lines[echoes].mT).astype(np.complex128)
    return products.real.sum(0) + 1j * (signs * products.imag).sum(0)


def from_navigators(product: np.ndarray) -> Ghost | None:
    """Fit a line to the phase of a `navigator_product`, without unwrapping; None if it holds no signal."""
    nx, weights = len(product), abs(product)
    if np.count_nonzero(weights) < 3:
        return None
    x, weights = voxel_offsets(nx), weights / weights.sum()
    padded = np.zeros(8 * nx, complex)
    padded[x] = product
    spectrum = np.fft.fft(padded)
    peak = abs(spectrum).argmax()
    fit = np.array([np.angle(spectrum[peak]), 2 * np.pi * voxel_offsets(8 * nx)[peak] / (8 * nx)])
    design = np.stack([np.ones(nx), x])
    solver = np.linalg.solve((design * weights) @ design.T + 1e-12 * np.eye(2), design * weights)
    phase = np.angle(product)
    for _ in range(3):
        residual = np.sin(phase - fit @ design)
        fit += solver @ residual
    return Ghost(float(fit[0]), float(fit[1] * nx), float(2 * np.linalg.norm(weights * residual)))


class CoilMixing:
    """A (virtual coil, coil) matrix, also in the kernel's layout."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self.packed = in_lanes(matrix)


@dataclass(frozen=True, eq=False)
class GroupCorrection:
    """What all images of a slice group share."""

    coils: CoilMixing
    ghost: Ghost  # of the brightest volume
    refinement: Ghost  # added to each image's own navigator fit


@dataclass(frozen=True, eq=False)
class Request:
    """Some lines and their navigators, on their way into memory."""

    lines: np.ndarray  # readout numbers
    navigators: list[np.ndarray]  # those of each excitation
    fetch: Fetch  # the lines, then the navigators


@dataclass(frozen=True, eq=False)
class Readouts:
    numbers: np.ndarray
    block: Block

    def part(self, places: slice) -> Self:
        return type(self)(self.numbers[places], replace(self.block, starts=self.block.starts[places]))


@dataclass(frozen=True, eq=False)
class RawImage:
    lines: Readouts
    navigators: Readouts
    excitations: np.ndarray  # for each navigator, which one it belongs to


class LineReader:
    """Threads may share it. What it does for each image is kept to a few calls, since Python runs one at a time.

    `odd` is each readout's polarity. `navigators` has those in use, by the number of the line that they precede.
    """

    def __init__(
        self, source: RawFile, regridders: Regridders, odd: np.ndarray, navigators: dict[int, np.ndarray]
    ) -> None:
        self.source = source
        self.regridders = regridders
        self.readouts = regridders.readouts
        self.nx = regridders.nx
        self.odd = odd
        self.navigators = navigators
        self.navigated = np.zeros(len(odd), bool)
        self.navigated[list(navigators)] = True
        self.to_kspace = columns_to_kspace(self.nx)
        self.buffers = Buffers()
        self.per_thread = threading.local()

    def request(self, lines: np.ndarray) -> Request:
        """Start reading the readouts numbered `lines`, with their navigators."""
        navigators = [self.navigators[number] for number in lines[self.navigated[lines]].tolist()]
        numbers = np.concatenate([lines, *navigators])
        return Request(lines, navigators, self.source.fetch(self.readouts, numbers, self.buffers))

    @contextmanager
    def receive(self, request: Request) -> Iterator[RawImage]:
        """Finish reading. The memory is reused once the block ends."""
        count = len(request.lines)
        excitations = np.arange(len(request.navigators)).repeat([len(group) for group in request.navigators])
        both = Readouts(np.concatenate([request.lines, *request.navigators]), request.fetch())
        yield RawImage(both.part(slice(count)), both.part(slice(count, None)), excitations)
        self.buffers.give(both.block.memory)

    def _convert(self, readouts: Readouts, coils: CoilMixing, phases: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` (line, coil, nx). `phases` holds the kernel's `phase` for even and for odd echoes."""
        numbers = readouts.numbers
        block = readouts.block
        kinds = 2 * self.regridders.shapes[numbers] + self.odd[numbers]
        for kind in set(kinds.tolist()):
            shape, odd = divmod(kind, 2)
            places = np.flatnonzero(kinds == kind)
            stored = block.memory, block.starts, int(self.readouts["samples"][numbers[places[0]]]), block.padding
            steps = self.regridders.of(shape).to_columns, phases[odd].astype(np.complex64), self.to_kspace
            convert_readouts(*stored, coils.packed, *steps, places, out.view(np.float32))
        if not np.isfinite(np.vdot(out, out)):
            self.source.refuse_samples(self.readouts, numbers)

    def columns(self, readouts: Readouts, coils: CoilMixing) -> np.ndarray:
        """Uncorrected lines (line, coil, x), with the columns in FFT order."""
        lines = np.empty((len(readouts.numbers), len(coils.matrix), self.nx), np.complex64)
        self._convert(readouts, coils, np.empty((2, 0)), lines)
        return lines

    def kspace(self, readouts: Readouts, coils: CoilMixing, ghost: Ghost) -> np.ndarray:
        """Corrected lines (line, coil, kx), in memory that the thread's next call reuses."""
        shape = len(readouts.numbers), len(coils.matrix), self.nx
        if len(getattr(self.per_thread, "memory", ())) < math.prod(shape):
            self.per_thread.memory = np.empty(math.prod(shape), np.complex64)
        lines: np.ndarray = self.per_thread.memory[: math.prod(shape)].reshape(shape)
        self._convert(readouts, coils, np.fft.ifftshift(ghost.corrections(self.nx), -1), lines)
        return lines

    def navigator_product(self, image: RawImage, coils: CoilMixing) -> np.ndarray:
        odd = self.odd[image.navigators.numbers]
        return navigator_product(self.columns(image.navigators, coils), odd, image.excitations)

    def navigated_ghost(self, image: RawImage, coils: CoilMixing) -> Ghost | None:
        return from_navigators(self.navigator_product(image, coils)) if len(image.excitations) else None

    def corrected(self, image: RawImage, shared: GroupCorrection) -> np.ndarray:
        """An image's `kspace`. Its own navigators follow drift, unless they are too weak."""
        own = self.navigated_ghost(image, shared.coils)
        if own is None or own.error_rad > max(MAX_ERROR_RAD, shared.ghost.error_rad):
            return self.kspace(image.lines, shared.coils, shared.ghost)
        return self.kspace(image.lines, shared.coils, own + shared.refinement)
