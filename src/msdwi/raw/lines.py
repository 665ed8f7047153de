"""Reading readouts and turning them into corrected k-space lines, a cache-sized batch at a time."""

from collections.abc import Iterator

import numpy as np

from msdwi.errors import InputError
from msdwi.raw.ghost import Ghost, from_navigators, navigator_product
from msdwi.raw.plan import Plan
from msdwi.raw.regrid import centring
from msdwi.raw.source import Source

BATCH_BYTES = 1 << 21
LARGEST_SAMPLE = 1e15  # sums of squares must stay within single precision


def checked_samples(source: Source, readouts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Readouts of one size, with their discarded samples set to zero; refuses any that are not finite."""
    samples = source.samples(readouts, numbers)
    place, lines = np.arange(samples.shape[-1]), readouts[numbers]
    if lines["discard_pre"].any() or lines["discard_post"].any():
        dropped = (place < lines["discard_pre"][:, None]) | (place[::-1] < lines["discard_post"][:, None])
        np.copyto(samples, 0, where=dropped[:, None])
    sound = abs(samples.view(np.float32)).max((1, 2)) < LARGEST_SAMPLE
    if not sound.all():
        line = lines[sound.argmin()]
        raise InputError(
            source.path,
            f"has non-finite (NaN, infinite or absurdly large) samples in readout {numbers[sound.argmin()]} "
            f"(line {line['line']}, slice counter {line['slice']})",
        )
    return samples


class LineReader:
    """`coils` is always a slice's (virtual coil, coil) matrix, or None to keep the coils as they are."""

    def __init__(self, source: Source, plan: Plan) -> None:
        self.source, self.plan, self.nx = source, plan, plan.scan.shape[0]
        self.groups = 2 * plan.regridders.shapes + plan.odd
        self.centring = centring(self.nx)
        self.buffers: dict[tuple[str, tuple[int, ...]], np.ndarray] = {}

    def _buffer(self, name: str, count: int, *shape: int) -> np.ndarray:
        """Reused memory: fresh pages cost more than the arithmetic done in them."""
        key = name, shape
        if key not in self.buffers or len(self.buffers[key]) < count:
            self.buffers[key] = np.empty((count, *shape), np.complex64)
        return self.buffers[key][:count]

    def _batches(
        self, numbers: np.ndarray, coils: np.ndarray | None, phases: list[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Places in `numbers` and their columns (line, coil, x), times the phase of their polarity."""
        groups, received = self.groups[numbers], self.plan.scan.coils
        for group in np.unique(groups):
            places = np.flatnonzero(groups == group)
            places = places[np.argsort(numbers[places])]
            length = int(self.plan.readouts["samples"][numbers[places[0]]])
            step = max(BATCH_BYTES // (8 * received * length), 1)
            for start in range(0, len(places), step):
                batch = places[start : start + step]
                samples = self._buffer("raw", len(batch), received, length)
                self.source.read(numbers[batch], samples)
                with np.errstate(all="ignore"):
                    if coils is not None:
                        samples = np.matmul(coils, samples, out=self._buffer("mixed", len(batch), len(coils), length))
                    out = self._buffer("columns", *samples.shape[:2], self.nx)
                    self.plan.regridders.of(group // 2)(samples, phases[group % 2], out)
                    if not np.isfinite(np.vdot(out, out)):
                        checked_samples(self.source, self.plan.readouts, numbers[batch])
                        raise InputError(self.source.path, "has samples too large for single precision; scale them")
                yield batch, out

    def columns(self, numbers: np.ndarray, coils: np.ndarray | None) -> np.ndarray:
        """Uncorrected lines (line, coil, x), with the columns in FFT order."""
        lines = np.empty((len(numbers), self.plan.scan.coils if coils is None else len(coils), self.nx), np.complex64)
        for places, batch in self._batches(numbers, coils, [np.ones(self.nx)] * 2):
            lines[places] = batch
        return lines

    def kspace(self, numbers: np.ndarray, coils: np.ndarray | None, ghost: Ghost) -> np.ndarray:
        """Corrected lines (coil, line, kx), in memory that the next call reuses."""
        lines = self._buffer("kspace", self.plan.scan.coils if coils is None else len(coils), len(numbers), self.nx)
        phases = [self.centring * ghost.correction(self.nx, odd) for odd in (False, True)]
        for places, batch in self._batches(numbers, coils, phases):
            lines[:, places] = np.fft.fft(batch, norm="ortho", out=batch).transpose(1, 0, 2)
        return lines

    def navigator_fit(self, numbers: np.ndarray, coils: np.ndarray | None) -> Ghost | None:
        """The fit to all navigators of the lines `numbers`; None if they have no usable ones."""
        groups = [self.plan.navigators[number] for number in numbers.tolist() if number in self.plan.navigators]
        if not sum(map(len, groups)):
            return None
        lines = np.split(
            self.columns(np.concatenate(groups), coils), np.cumsum([len(g) for g in groups[:-1]], dtype=int)
        )
        products = [navigator_product(own, self.plan.odd[group]) for own, group in zip(lines, groups, strict=True)]
        return from_navigators(np.sum(products, axis=0))
