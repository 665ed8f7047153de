"""The IRLS weights, without ever forming the lifted matrix H.

Let the r × r patches wrap around the edge of k-space. A k-space filter is then a smooth function in the image,
so row x of H (up to a unitary transform) is u(x) ⊗ φ(x): the 2S real and imaginary parts u of the shots, times
r² real sinusoids φ. Splitting the shots so spans the same space as stacking them with their conjugates, which
is conjugate symmetry, and makes everything real. A product of two φ is a sum of (2r − 1)² sinusoids ψ, so

    C = HᴴH / pixels       needs only the moments  mean_x u_i u_j ψ_l
    ‖H W^½‖²               is  Σ_x uᵀ Q(x) u,  with Q a sum of the same ψ

Without conjugate symmetry, C is averaged with that of the shots times i, which leaves the complex Gram matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from msdwi.numerics import lanes
from msdwi.numerics.algebra import invert, real_product
from msdwi.numerics.jit import kernel
from msdwi.numerics.lanes import LANES, load, local, store

Basis = Callable[[int, int], np.ndarray]  # from a count and an axis's size to that many functions, (pixel, count)


def sinusoids(count: int, positions: np.ndarray) -> np.ndarray:
    """(position, count) real, orthonormal sinusoids that span `count` neighbouring frequencies around zero."""
    angle = 2 * np.pi * np.outer(positions, np.arange(count) - (count - 1) / 2)
    return np.cos(angle) + np.sin(angle)


@cache
def grid_sinusoids(count: int, size: int) -> np.ndarray:
    return sinusoids(count, (np.arange(size) - size // 2) / size).astype(np.float32)


@cache
def pair_index(channels: int) -> np.ndarray:
    """Where entry (i, j) of a symmetric matrix sits when its lower triangle is stored row by row."""
    i, j = np.indices((channels, channels))
    high = np.maximum(i, j)
    return high * (high + 1) // 2 + np.minimum(i, j)


@kernel
def _column_moments(images: np.ndarray, spans: np.ndarray, first_row: int, basis: np.ndarray, out: np.ndarray) -> None:
    """OUT (x, l, pair) = Σ_y basis[y, l] u_i u_j, over the band that begins at `first_row`."""
    channels = 2 * images.shape[1]
    products = local((len(basis), out.shape[2]))
    for x in range(len(spans)):
        start = spans[x, 0] - first_row
        stop = spans[x, 1] - first_row
        for y in range(start, stop):
            pair = 0
            for i in range(channels):
                value = load(images, (x, i >> 1, first_row + y, i & 1))
                for j in range(i + 1):
                    store(products, (y, pair), value * load(images, (x, j >> 1, first_row + y, j & 1)))
                    pair += 1
        real_product(np.ascontiguousarray(basis[start:stop].T), products[start:stop], out[x])


def weighted_sums(images: np.ndarray, spans: np.ndarray, band: int, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Σ_x v_i v_j across[x, a] down[y, b] over one band of one batch, as (a, b, pair, lane).

    v holds the shots' real and imaginary parts. `spans` are `Encoding.spans`.
    """
    nx, shots = images.shape[:2]
    columns = lanes.zeros(nx, down.shape[1], shots * (2 * shots + 1))
    _column_moments(images, spans[band], band * len(down), down, columns)
    return along_first(across.T, columns)


def moments(images: np.ndarray, spans: np.ndarray, band: int, lags: int) -> np.ndarray:
    """mean_x u_i u_j ψ, as (x lag, y lag, pair, lane), with u = √2 v. The arguments are those of `weighted_sums`."""
    nx = len(images)
    height = images.shape[2] // len(spans)
    across = grid_sinusoids(lags, nx) * np.float32(2 / (nx * height))
    return weighted_sums(images, spans, band, grid_sinusoids(lags, height), across)


def as_complex(moments: np.ndarray, shots: int) -> np.ndarray:
    """The mean of moments (a, b, pair, lane) and those of the shots times i: the real form of their complex moments."""
    pairs = pair_index(2 * shots)
    i, j = np.tril_indices(2 * shots)
    turned = moments[:, :, pairs[i ^ 1, j ^ 1]] * np.where((i ^ j) & 1, -1, 1).astype(np.float32)[:, None]
    return np.asarray(np.add(moments, turned, order="C") / np.float32(2))


def along_first(matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Multiply the first axis of a lane array by a real matrix."""
    out = lanes.empty(len(matrix), *array.shape[1:-1])
    np.matmul(matrix, array.reshape(len(array), -1), out=out.reshape(len(out), -1))
    return out


@kernel
def _expand(products: np.ndarray, moments: np.ndarray, pairs: np.ndarray, gram: np.ndarray) -> None:
    """GRAM[(ax, ay, i), (bx, by, j)] = Σ_l products[ax, bx, lx] products[ay, by, ly] MOMENTS[lx, ly, pairs[i, j]]."""
    size, _, lags = products.shape
    channels = len(pairs)
    count = moments.shape[2]
    table = products.reshape(size * size, lags)
    half = local((size * size, lags * count))
    block = local((size * size, count))
    real_product(table, moments.reshape(lags, lags * count, LANES), half)
    for ax in range(size):
        for bx in range(size):
            real_product(table, half[ax * size + bx].reshape(lags, count, LANES), block)
            for ay in range(size):
                for i in range(channels):
                    row = (ax * size + ay) * channels + i
                    for by in range(size):
                        for j in range(channels):
                            store(
                                gram, (row, (bx * size + by) * channels + j), load(block, (ay * size + by, pairs[i, j]))
                            )


@kernel
def _contract(products: np.ndarray, weights: np.ndarray, pairs: np.ndarray, out: np.ndarray) -> None:
    """The counterpart of `_expand`: OUT (x lag, y lag, pair) are the coefficients of Q for the matrix WEIGHTS."""
    size, _, lags = products.shape
    channels = len(pairs)
    count = out.shape[2]
    table = np.ascontiguousarray(products.reshape(size * size, lags).T)
    half = local((size * size, lags * count))
    block = local((size * size, count))
    for ax in range(size):
        for bx in range(size):
            for ay in range(size):
                for i in range(channels):
                    row = (ax * size + ay) * channels + i
                    for by in range(size):
                        for j in range(i + 1):
                            store(
                                block,
                                (ay * size + by, pairs[i, j]),
                                load(weights, (row, (bx * size + by) * channels + j)),
                            )
            real_product(table, block, half[ax * size + bx].reshape(lags, count, LANES))
    real_product(table, half, out.reshape(lags, lags * count, LANES))


@dataclass(frozen=True, eq=False)
class Filters:
    """The r × r annihilating filters over S shots: turns images into C, and W into Q."""

    size: int
    shots: int
    conjugate_symmetry: bool
    products: np.ndarray  # φ_a φ_b = Σ_l products[a, b, l] ψ_l, along one axis

    @classmethod
    def of(cls, size: int, shots: int, conjugate_symmetry: bool) -> Self:
        positions = np.arange(2 * size) / (2 * size)
        phi = sinusoids(size, positions)
        psi = sinusoids(2 * size - 1, positions)
        products = np.einsum("xa,xb,xl->abl", phi, phi, psi) / len(positions)
        return cls(size, shots, conjugate_symmetry, np.ascontiguousarray(products, np.float32))

    @property
    def lags(self) -> int:
        return 2 * self.size - 1

    @property
    def pairs(self) -> int:
        return self.shots * (2 * self.shots + 1)

    def gram(self, moments: np.ndarray) -> np.ndarray:
        """C, as (2S r², 2S r², lane)."""
        pairs = pair_index(2 * self.shots)
        if not self.conjugate_symmetry:
            moments = as_complex(moments, self.shots)
        gram = lanes.empty(len(pairs) * self.size**2, len(pairs) * self.size**2)
        _expand(self.products, moments, pairs, gram)
        return gram

    def penalty(self, weights: np.ndarray) -> np.ndarray:
        """Q's coefficients (x lag, y lag, pair, lane), such that ‖H W^½‖² = Σ_x vᵀ Q v for v = (real, imaginary)."""
        out = lanes.empty(self.lags, self.lags, self.pairs)
        _contract(self.products, weights, pair_index(2 * self.shots), out)
        return out * np.float32(2 if self.conjugate_symmetry else 1)


@kernel
def _invert_each(matrices: np.ndarray, least: np.ndarray) -> None:
    scratch = local((matrices.shape[1], matrices.shape[1]))
    for number in range(len(matrices)):
        invert(matrices[number], scratch, least)


def reweight(gram: np.ndarray, epsilon: np.ndarray, p: float) -> np.ndarray:
    """W = (C + εI)^(p/2 − 1) for each matrix of the contiguous `gram` (..., n, n, lane), which is overwritten."""
    diagonal = np.arange(gram.shape[-2])
    gram[..., diagonal, diagonal, :] += epsilon
    if p == 0:
        _invert_each(gram.reshape(-1, *gram.shape[-3:]), epsilon[None].astype(np.float32))
        return gram
    for lane, least in enumerate(epsilon):
        values, vectors = np.linalg.eigh(gram[..., lane])
        gram[..., lane] = vectors * np.maximum(values, least)[..., None, :] ** (p / 2 - 1) @ vectors.mT
    return gram
