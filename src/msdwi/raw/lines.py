"""Reading readouts and turning them into corrected k-space lines, a cache-sized batch at a time."""

import math
import threading
from collections import Counter
from collections.abc import Iterator

import numpy as np

from msdwi.errors import InputError
from msdwi.raw.ghost import Ghost, from_navigators, navigator_product
from msdwi.raw.kernels import convert_readouts, in_lanes
from msdwi.raw.plan import Plan
from msdwi.raw.regrid import to_kspace
from msdwi.raw.source import Source

BATCH_BYTES = 2 << 20


class LineReader:
    """`coils` is always a (virtual coil, coil) matrix."""

    def __init__(self, source: Source, plan: Plan) -> None:
        self.source, self.plan, self.nx = source, plan, plan.scan.shape[0]
        self.groups = 2 * plan.regridders.shapes + plan.odd
        self.to_kspace = to_kspace(self.nx)
        self.own = threading.local()

    def _buffer(self, name: str, *shape: int) -> np.ndarray:
        """Reused memory, each thread's own: fresh pages cost more than the arithmetic done in them."""
        size = math.prod(shape)
        buffers: dict[str, np.ndarray] = vars(self.own)
        if len(buffers.get(name, ())) < size:
            buffers[name] = np.empty(size, np.complex64)
        return buffers[name][:size].reshape(shape)

    def _batches(self, numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """A group, the places in `numbers` of some of its readouts, and their samples. Neighbours are read together."""
        order, received = np.argsort(numbers), self.plan.scan.coils
        groups, lengths = self.groups[numbers], self.plan.readouts["samples"][numbers]
        for length in set(lengths.tolist()):
            places, step = order[lengths[order] == length], max(BATCH_BYTES // (8 * received * length), 1)
            for start in range(0, len(places), step):
                batch, stop = places[start : start + step], 0
                batch = batch[np.argsort(groups[batch], kind="stable")]
                samples = self._buffer("samples", len(batch), received, length)
                self.source.read(numbers[batch], samples)
                for group, count in Counter(groups[batch].tolist()).items():
                    stop += count
                    yield group, batch[stop - count : stop], samples[stop - count : stop]

    def _convert(self, numbers: np.ndarray, coils: np.ndarray, phases: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` (coil, line, nx). `phases` holds the kernel's `phase` for even and for odd echoes."""
        packed, phases, floats = in_lanes(coils), phases.astype(np.complex64), out.view(np.float32)
        for group, places, samples in self._batches(numbers):
            to_columns = self.plan.regridders.of(group // 2).to_columns
            convert_readouts(samples, packed, to_columns, phases[group % 2], self.to_kspace, places, floats)
        if not np.isfinite(np.vdot(out, out)):
            for number in numbers:
                self.source.checked_samples(self.plan.readouts, number[None])
            raise InputError(self.source.path, "has samples too large for single precision; scale them down")

    def columns(self, numbers: np.ndarray, coils: np.ndarray) -> np.ndarray:
        """Uncorrected lines (line, coil, x), with the columns in FFT order."""
        lines = np.empty((len(coils), len(numbers), self.nx), np.complex64)
        self._convert(numbers, coils, np.empty((2, 0)), lines)
        return lines.transpose(1, 0, 2)

    def kspace(self, numbers: np.ndarray, coils: np.ndarray, ghost: Ghost) -> np.ndarray:
        """Corrected lines (coil, line, kx), in memory that the thread's next call reuses."""
        lines = self._buffer("kspace", len(coils), len(numbers), self.nx)
        self._convert(numbers, coils, np.array([ghost.correction(self.nx, odd) for odd in (False, True)]), lines)
        return lines

    def navigator_fit(self, numbers: np.ndarray, coils: np.ndarray) -> Ghost | None:
        """The fit to all navigators of the lines `numbers`; None if they have no usable ones."""
        groups = [self.plan.navigators[number] for number in numbers.tolist() if number in self.plan.navigators]
        if not sum(map(len, groups)):
            return None
        lines = np.split(
            self.columns(np.concatenate(groups), coils), np.cumsum([len(g) for g in groups[:-1]], dtype=int)
        )
        products = [navigator_product(own, self.plan.odd[group]) for own, group in zip(lines, groups, strict=True)]
        return from_navigators(np.sum(products, axis=0))
