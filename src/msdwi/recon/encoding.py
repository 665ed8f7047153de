"""The forward model of one slice group: A = echoes of a shot ∘ FFT ∘ coil maps.

The readout is fully sampled, so AᴴA splits by shot and image column. A column's unknowns are a list of pixels j,
each with its vector of coil sensitivities, and

    (AᴴA)[j, j'] = Σ_echo conj(e[j]) e[j'] × Σ_coil conj(map[j]) map[j']

where e is the echo's Fourier wave, times the phase of the pixel's band and of the readout polarity. Rows beyond the
field of view and slices that are excited together only add pixels to the list. All volumes share the matrices.

The slice group's image (row, x) has its bands one above the other, each `height` rows tall.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, product
from typing import Self

import numpy as np

from msdwi.data.acquisition import Patterns
from msdwi.data.calibration import Sensitivities, with_height
from msdwi.numerics.fourier import inverse_dft

COARSE_SIZE = 40  # samples a side, at most, of the solver's coarse grid, where AᴴA is kept between the many steps


@dataclass(frozen=True, eq=False)
class Encoding:
    maps: np.ndarray  # complex64 (coil, row, x)
    patterns: Patterns  # one for each shot
    rows: int  # of the k-space grid, and so of the field of view
    bands: int = 1
    polarity_rad: np.ndarray | None = None  # (row, x): the phase of odd echoes over even ones

    @classmethod
    def of(cls, slices: Sequence[Sensitivities], patterns: Patterns, rows: int) -> Self:
        """For slices that are excited together, from the lowest band up."""
        height = max(one.maps.shape[1] for one in slices)
        maps = np.concatenate([with_height(one.maps, height) for one in slices], axis=1)
        if all(one.polarity_rad is None for one in slices):
            return cls(maps, patterns, rows, len(slices))
        phases = [np.zeros(one.maps.shape[1:]) if one.polarity_rad is None else one.polarity_rad for one in slices]
        return cls(maps, patterns, rows, len(slices), np.concatenate([with_height(phase, height) for phase in phases]))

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
    def _point_spread(self) -> np.ndarray:
        """(echo class, shot, row, row)."""
        waves = [[self.waves(shot)[echoes] for echoes in self.echo_classes(shot)] for shot in range(self.shots)]
        return np.array([[wave.conj().T @ wave for wave in one_class] for one_class in zip(*waves, strict=True)])

    def normal_columns(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each column's x, the rows of its pixels, and its matrices of AᴴA (shot, pixel, pixel)."""
        return iter(self._stored_columns) if self.shape[1] <= COARSE_SIZE else self._columns()

    def _columns(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        for x in range(self.shape[1]):
            rows = np.concatenate([np.arange(start, stop) for start, stop in self.spans[:, x]])
            if not len(rows):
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

    def forward(self, shot: int, image: np.ndarray) -> np.ndarray:
        """A on one shot's image (row, x). Returns its echoes (echo, coil, kx)."""
        waves = self.waves(shot)
        hybrid = np.empty((len(self.maps), len(waves), self.shape[1]), np.complex64)
        for echoes, factor in zip(self.echo_classes(shot), self.polarity_factors, strict=True):
            hybrid[:, echoes] = waves[echoes] @ (self.maps * (factor * image))
        x = np.arange(self.shape[1])
        return (hybrid @ inverse_dft(x, x, len(x)).conj()).swapaxes(0, 1)  # importing an FFT would cost a job more

    def adjoint(self, shot: int, echoes: np.ndarray) -> np.ndarray:
        """Aᴴ on one shot's echoes (echo, coil, kx). Returns its image (row, x)."""
        waves = self.waves(shot)
        x = np.arange(self.shape[1])
        hybrid = echoes.swapaxes(0, 1) @ inverse_dft(x, x, len(x))
        image = np.zeros(self.shape, np.complex64)
        for numbers, factor in zip(self.echo_classes(shot), self.polarity_factors, strict=True):
            coil_images = waves[numbers].conj().T @ hybrid[:, numbers]
            image += factor.conj() * (self.maps.conj() * coil_images).sum(0)
        return image
