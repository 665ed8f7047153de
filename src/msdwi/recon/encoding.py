"""The forward model of one slice group: A = echoes of a shot ∘ FFT ∘ coil maps.

The readout is fully sampled, so AᴴA splits by shot and image column. A column's unknowns are a list of pixels j,
each with its vector of coil sensitivities, and

    (AᴴA)[j, j'] = Σ_echo conj(e[j]) e[j'] × Σ_coil conj(map[j]) map[j']

where e is the echo's Fourier wave, times the phases of the pixel's band, of the readout polarity and of the pixel's
off-resonance at the echo's time. Rows beyond the field of view and slices that are excited together only add pixels to
the list. All volumes share the matrices.

The slice group's image (row, x) has its bands one above the other, each `height` rows tall.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate, product
from typing import Self

import numpy as np

from msdwi.data.acquisition import Patterns
from msdwi.data.calibration import Sensitivities, with_height
from msdwi.numerics.fourier import inverse_dft, phasor

COARSE_SIZE = 40  # samples a side, at most, of the solver's coarse grid, where AᴴA is kept between the many steps
KEPT_BYTES = 300e6  # with off-resonance AᴴA takes long to make, and is kept up to this size


@dataclass(frozen=True, eq=False)
class Encoding:
    maps: np.ndarray  # complex64 (coil, row, x)
    patterns: Patterns  # one for each shot
    rows: int  # of the k-space grid, and so of the field of view
    bands: int = 1
    polarity_rad: np.ndarray | None = None  # (row, x): the phase of odd echoes over even ones
    off_resonance: np.ndarray | None = None  # (row, x), in cycles per echo spacing; the patterns then need `times`

    @classmethod
    def of(cls, slices: Sequence[Sensitivities], patterns: Patterns, rows: int) -> Self:
        """For slices that are excited together, from the lowest band up."""
        height = max(one.maps.shape[1] for one in slices)
        maps = np.concatenate([with_height(one.maps, height) for one in slices], axis=1)

        def stacked(parts: list[np.ndarray | None]) -> np.ndarray | None:
            if all(part is None for part in parts):
                return None
            none = np.zeros((height, maps.shape[2]))
            return np.concatenate([none if part is None else with_height(part, height) for part in parts])

        polarity_rad = stacked([one.polarity_rad for one in slices])
        return cls(maps, patterns, rows, len(slices), polarity_rad, stacked([one.off_resonance for one in slices]))

    @property
    def shots(self) -> int:
        return len(self.patterns)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the slice group's image."""
        return self.maps.shape[1], self.maps.shape[2]

    @property
    def height(self) -> int:
        """Of one band: the field of view, and any rows that fold into it."""
        return self.shape[0] // self.bands

    @property
    def y(self) -> np.ndarray:
        """Each row of a band as a row of the field of view; rows that fold over lie outside 0 to `rows`."""
        return np.arange(self.height) - (self.height - self.rows) // 2

    @property
    def samples(self) -> np.ndarray:
        """The number of complex samples in each shot's data."""
        return np.array([len(pattern.ky) for pattern in self.patterns]) * len(self.maps) * self.shape[1]

    @cached_property
    def support(self) -> np.ndarray:
        return np.asarray(self.maps.any(0))

    @cached_property
    def spans(self) -> np.ndarray:
        """(band, x, 2): the first row in the support of that band and column, and the one after its last."""
        inside = self.support.reshape(self.bands, self.height, -1)
        spans = np.stack([inside.argmax(1), self.height - inside[:, ::-1].argmax(1)], -1)
        return spans * np.any(inside, axis=1)[..., None] + self.height * np.arange(self.bands)[:, None, None]

    @cached_property
    def maps_by_column(self) -> np.ndarray:
        """The conjugate maps as (x, row, coil)."""
        return np.conj(self.maps.T, order="C")

    @cached_property
    def polarity_factors(self) -> list[np.ndarray]:
        """exp(iφ) on the image (row, x) for each of the `echo_classes`."""
        if self.polarity_rad is None:
            return [np.ones(self.shape, np.complex64)]
        return [np.exp(sign * 0.5j * self.polarity_rad).astype(np.complex64) for sign in (-1, 1)]

    def echo_classes(self, shot: int) -> list[np.ndarray]:
        """The numbers of a shot's even and of its odd echoes; or of all together, where they see the same image."""
        odd = np.array(self.patterns[shot].odd, bool)
        return [np.arange(len(odd))] if self.polarity_rad is None else [np.flatnonzero(~odd), np.flatnonzero(odd)]

    def waves(self, shot: int) -> np.ndarray:
        """(echo, row): the Fourier transform along y, with each band's phase."""
        pattern = self.patterns[shot]
        one_band = inverse_dft(self.y, np.array(pattern.ky, int), self.rows).conj().T
        return np.concatenate([one_band * phase[:, None] for phase in pattern.band_phases(self.bands)], 1, dtype="c8")

    @cached_property
    def column_waves(self) -> list[np.ndarray]:
        """For each shot, e as (x, echo, row). Where that is the same in every column, there is only one."""
        found = []
        for shot, pattern in enumerate(self.patterns):
            waves = self.waves(shot)[None]
            if self.polarity_rad is not None:
                waves = waves * np.transpose(self.polarity_factors, (2, 0, 1))[:, np.array(pattern.odd, int)]
            if self.off_resonance is not None:
                times = np.array(pattern.times, np.float32)[:, None]
                waves = waves * phasor(-2 * np.pi * times * np.array(self.off_resonance.T, "f4", order="C")[:, None])
            found.append(np.ascontiguousarray(waves))
        return found

    @cached_property
    def _point_spread(self) -> np.ndarray:
        """(echo class, shot, row, row)."""
        waves = [[self.waves(shot)[echoes] for echoes in self.echo_classes(shot)] for shot in range(self.shots)]
        return np.array([[wave.conj().T @ wave for wave in one_class] for one_class in zip(*waves, strict=True)])

    def normal_columns(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each column's x, the rows of its pixels, and its matrices of AᴴA (shot, pixel, pixel)."""
        is_kept = self.shape[1] <= COARSE_SIZE or (self.off_resonance is not None and self._column_bytes < KEPT_BYTES)
        return iter(self._stored_columns) if is_kept else self._columns()

    @property
    def _column_bytes(self) -> int:
        return 8 * self.shots * int((np.ptp(self.spans, axis=-1).sum(0) ** 2).sum())

    def _columns(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        for x in range(self.shape[1]):
            rows = np.concatenate([np.arange(start, stop) for start, stop in self.spans[:, x]])
            if not len(rows):
                continue
            if self.off_resonance is not None:
                maps = self.maps_by_column[x, rows]
                waves = (one[x][:, rows] for one in self.column_waves)
                yield x, rows, np.array([wave.conj().T @ wave for wave in waves]) * (maps @ maps.conj().T)
                continue
            spans = self.spans[:, x].tolist()
            ends = accumulate(stop - start for start, stop in spans)
            bands = [  # where each lies among the pixels, and in the image
                (slice(end - (stop - start), end), slice(start, stop))
                for end, (start, stop) in zip(ends, spans, strict=True)
            ]
            terms = []
            for point_spread, factor in zip(self._point_spread, self.polarity_factors, strict=True):
                maps = self.maps_by_column[x, rows] * factor[rows, x, None].conj()
                gram = maps @ maps.conj().T
                term = np.empty((self.shots, *gram.shape), np.result_type(point_spread, gram))
                for (pixels, span), (others, other_span) in product(bands, repeat=2):
                    np.multiply(point_spread[:, span, other_span], gram[pixels, others], out=term[:, pixels, others])
                terms.append(term)
            yield x, rows, sum(terms[1:], terms[0])

    @cached_property
    def _stored_columns(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        return list(self._columns())

    def normal(self, shots: np.ndarray) -> np.ndarray:
        """AᴴA on one image's shots (shot, row, x)."""
        out = np.zeros_like(shots)
        for x, rows, matrices in self._stored_columns:
            out[:, rows, x] = (matrices @ np.ascontiguousarray(shots[:, rows, x, None]))[..., 0]
        return out

    def to_hybrid(self, shot: int, image: np.ndarray) -> np.ndarray:
        """A on one shot's image (row, x), but for the transform along x. Returns (x, echo, coil)."""
        return np.asarray(self.column_waves[shot] @ (self.maps_by_column * image.T.conj()[..., None]).conj())

    def from_hybrid(self, shot: int, hybrid: np.ndarray) -> np.ndarray:
        """The adjoint of `to_hybrid`."""
        coil_images = self.column_waves[shot].mT @ hybrid.conj()  # their conjugates
        return np.asarray(np.vecdot(coil_images, self.maps_by_column).T)

    def forward(self, shot: int, image: np.ndarray) -> np.ndarray:
        """A on one shot's image (row, x). Returns its echoes (echo, coil, kx)."""
        return lines_of(self.to_hybrid(shot, image))

    def adjoint(self, shot: int, echoes: np.ndarray) -> np.ndarray:
        """Aᴴ on one shot's echoes (echo, coil, kx). Returns its image (row, x)."""
        return self.from_hybrid(shot, hybrid_of(echoes))


@cache
def _to_x(nx: int) -> np.ndarray:
    return inverse_dft(np.arange(nx), np.arange(nx), nx)  # importing an FFT would cost a job more


def hybrid_of(lines: np.ndarray) -> np.ndarray:
    """From (line, coil, kx) to (x, line, coil)."""
    return np.tensordot(_to_x(lines.shape[2]), lines, (1, 2))


def lines_of(hybrid: np.ndarray) -> np.ndarray:
    """The inverse of `hybrid_of`."""
    return np.tensordot(hybrid, _to_x(len(hybrid)).conj(), (0, 0))
