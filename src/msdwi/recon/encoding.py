"""The forward model of one slice: A = shot mask ∘ FFT ∘ coil maps.

The readout is fully sampled, so AᴴA splits by shot and image column into Hermitian matrices

    (AᴴA)[s, x][y, y'] = psf[s, y − y'] × Σ_coil conj(map[y, x]) map[y', x]

that all of the slice's volumes share. Only the rows inside the coil maps' support are kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def inverse_dft(positions: np.ndarray, frequencies: np.ndarray, size: int) -> np.ndarray:
    """Those rows and columns of the centred, orthonormal inverse DFT matrix."""
    turns = np.multiply.outer(positions - size // 2, frequencies - size // 2) % size / size
    return (np.exp(2j * np.pi * turns) / np.sqrt(size)).astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Encoding:
    maps: np.ndarray  # complex64 (coil, y, x)
    sampling: np.ndarray  # bool (shot, ky)

    @property
    def shots(self) -> int:
        return len(self.sampling)

    @property
    def shape(self) -> tuple[int, int]:
        return self.maps.shape[1], self.maps.shape[2]

    @property
    def samples(self) -> int:
        """The number of complex samples in one image's data."""
        return int(self.sampling.sum()) * len(self.maps) * self.shape[1]

    @cached_property
    def support(self) -> np.ndarray:
        return np.asarray(self.maps.any(0))

    @cached_property
    def spans(self) -> np.ndarray:
        """For each column, the first row of the support and the one after its last: (x, 2)."""
        inside = self.support
        spans = np.stack([inside.argmax(0), len(inside) - inside[::-1].argmax(0)], 1)
        return spans * np.any(inside, axis=0)[:, None]

    @cached_property
    def maps_by_column(self) -> np.ndarray:
        """The conjugate maps as (x, y, coil)."""
        return np.conj(self.maps.T, order="C")

    @cached_property
    def _point_spread(self) -> np.ndarray:
        rows = np.arange(self.shape[0])
        transforms = (inverse_dft(rows, np.flatnonzero(lines), len(rows)) for lines in self.sampling)
        return np.array([transform @ transform.conj().T for transform in transforms])

    def normal_columns(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each column's x, first row, and matrices of AᴴA (shot, row, row)."""
        for x, (start, stop) in enumerate(self.spans.tolist()):
            if stop > start:
                maps = self.maps_by_column[x, start:stop]
                yield x, start, self._point_spread[:, : stop - start, : stop - start] * (maps @ maps.conj().T)

    @cached_property
    def _stored_columns(self) -> list[tuple[int, int, np.ndarray]]:
        return list(self.normal_columns())

    def normal(self, shots: np.ndarray) -> np.ndarray:
        """AᴴA on one image's shots (shot, y, x)."""
        out = np.zeros_like(shots)
        for x, start, matrices in self._stored_columns:
            rows = slice(start, start + matrices.shape[1])
            out[:, rows, x] = (matrices @ np.ascontiguousarray(shots[:, rows, x, None]))[..., 0]
        return out
