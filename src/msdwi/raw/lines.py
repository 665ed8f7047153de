"""Turning an image's readouts into corrected k-space lines."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from msdwi.errors import InputError
from msdwi.raw.blocks import Block, Buffers, Fetch
from msdwi.raw.ghost import Ghost, navigator_product
from msdwi.raw.kernels import convert_readouts, in_lanes
from msdwi.raw.plan import Plan
from msdwi.raw.regrid import to_kspace
from msdwi.raw.source import Source


class Mixing:
    """A (virtual coil, coil) matrix, also in the kernel's layout."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, self.packed = matrix, in_lanes(matrix)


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
class Image:
    lines: Readouts
    navigators: Readouts
    excitations: np.ndarray  # for each navigator, which one it belongs to


class LineReader:
    """Threads may share it. What it does for each image is kept to a few calls, since Python runs one at a time."""

    def __init__(self, source: Source, plan: Plan) -> None:
        self.source, self.plan, self.nx = source, plan, plan.scan.shape[0]
        self.groups = 2 * plan.regridders.shapes + plan.odd
        self.navigated = np.zeros(len(plan.readouts), bool)
        if plan.ghost_correction == "navigators":
            self.navigated[list(plan.navigators)] = True
        self.to_kspace = to_kspace(self.nx)
        self.buffers, self.own = Buffers(), threading.local()

    def request(self, lines: np.ndarray) -> Request:
        """Returns once any waiting for the disk that takes no CPU is over."""
        navigators = [self.plan.navigators[number] for number in lines[self.navigated[lines]].tolist()]
        numbers = np.concatenate([lines, *navigators])
        return Request(lines, navigators, self.source.fetch(self.plan.readouts, numbers, self.buffers))

    @contextmanager
    def receive(self, request: Request) -> Iterator[Image]:
        count, lengths = len(request.lines), [len(group) for group in request.navigators]
        both = Readouts(np.concatenate([request.lines, *request.navigators]), request.fetch())
        yield Image(both.part(slice(count)), both.part(slice(count, None)), np.arange(len(lengths)).repeat(lengths))
        self.buffers.give(both.block.memory)

    def _convert(self, readouts: Readouts, coils: Mixing, phases: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` (coil, line, nx). `phases` holds the kernel's `phase` for even and for odd echoes."""
        numbers, block, phases = readouts.numbers, readouts.block, phases.astype(np.complex64)
        groups = self.groups[numbers]
        for group in set(groups.tolist()):
            places = np.flatnonzero(groups == group)
            stored = block.memory, block.starts, int(self.plan.readouts["samples"][numbers[places[0]]]), block.padding
            steps = self.plan.regridders.of(group // 2).to_columns, phases[group % 2], self.to_kspace
            convert_readouts(*stored, coils.packed, *steps, places, out.view(np.float32))
        if not np.isfinite(np.vdot(out, out)):
            for number in numbers:
                self.source.checked_samples(self.plan.readouts, number[None])
            raise InputError(self.source.path, "has samples too large for single precision; scale them down")

    def columns(self, readouts: Readouts, coils: Mixing) -> np.ndarray:
        """Uncorrected lines (line, coil, x), with the columns in FFT order."""
        lines = np.empty((len(coils.matrix), len(readouts.numbers), self.nx), np.complex64)
        self._convert(readouts, coils, np.empty((2, 0)), lines)
        return lines.transpose(1, 0, 2)

    def kspace(self, readouts: Readouts, coils: Mixing, ghost: Ghost) -> np.ndarray:
        """Corrected lines (coil, line, kx), in memory that the thread's next call reuses."""
        shape = len(coils.matrix), len(readouts.numbers), self.nx
        if len(getattr(self.own, "memory", ())) < math.prod(shape):
            self.own.memory = np.empty(math.prod(shape), np.complex64)
        lines: np.ndarray = self.own.memory[: math.prod(shape)].reshape(shape)
        self._convert(readouts, coils, np.array([ghost.correction(self.nx, odd) for odd in (False, True)]), lines)
        return lines

    def navigator_product(self, image: Image, coils: Mixing) -> np.ndarray:
        odd = self.plan.odd[image.navigators.numbers]
        return navigator_product(self.columns(image.navigators, coils), odd, image.excitations)
