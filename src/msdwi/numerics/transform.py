"""Linear maps along the readout, factored into two small matrix products, and the kernel that runs them."""

from typing import NamedTuple

import numpy as np

from msdwi.numerics.algebra import complex_product
from msdwi.numerics.jit import kernel
from msdwi.numerics.lanes import load, store


class Transform(NamedTuple):
    """out[scatter[b, m]] = Σ_a second[b, m, a] Σ_j first[b, j] in[gather[a, j]].

    Inputs and outputs have one spare place at their end. The input's holds zero and the output's is ignored, so
    indices that only fill out these rectangular arrays point there.
    """

    gather: np.ndarray
    first: np.ndarray
    second: np.ndarray
    scatter: np.ndarray


def _typed(gather: np.ndarray, first: np.ndarray, second: np.ndarray, scatter: np.ndarray) -> Transform:
    kinds = (np.uint32, np.complex64, np.complex64, np.uint32)
    return Transform(*map(np.ascontiguousarray, (gather, first, second, scatter), kinds))


def dense(matrix: np.ndarray, inputs: np.ndarray) -> Transform:
    """Any `matrix` (output, input), applied to the samples numbered `inputs`."""
    return _typed(inputs[:, None], np.ones((1, 1)), matrix[None], np.arange(len(matrix))[None])


def fourier(inputs: np.ndarray, spare: int, first_k: int, x: np.ndarray, length: int, sign: int) -> Transform:
    """out[m] = Σ_n in[inputs[n]] exp(sign 2πi (first_k + n) x[m] / length) / √length, by one Cooley-Tukey split.

    With length = p q and n = a + q j, the sum over j depends on x only through x mod p.
    """
    factors = [p for p in range(1, length + 1) if length % p == 0]
    p = min(factors, key=lambda p: length * p + len(x) * length // p)
    q = length // p
    gather = np.r_[inputs, np.full(length - len(inputs), spare)].reshape(p, q).T
    scatter = np.full((p, np.bincount(x % p).max()), len(x))
    for residue, row in enumerate(scatter):
        own = np.flatnonzero(x % p == residue)
        row[: len(own)] = own
    first = np.exp(sign * 2j * np.pi * np.outer(np.arange(p), np.arange(p)) / p)
    turns = np.r_[x, 0][scatter][..., None] * (first_k + np.arange(q)) / length
    return _typed(gather, first, np.exp(sign * 2j * np.pi * turns) / np.sqrt(length), scatter)


@kernel
def apply_transform(transform: Transform, line: np.ndarray, work: np.ndarray, out: np.ndarray, stride: int) -> None:
    """Every `stride`th place of OUT (output, 2) from LINE (input, 2). WORK has 3 places for each input or output."""
    gather, first, second, scatter = transform
    q, p = gather.shape
    longest = max(q, p, scatter.shape[1])
    taken = work[:longest]
    done = work[longest : 2 * longest]
    half = work[2 * longest :]
    for a in range(q):
        for j in range(p):
            for part in range(2):
                store(taken, (j, part), load(line, (gather[a, j], part)))
        complex_product(first, taken, half[a * p :])
    for b in range(p):
        for a in range(q):
            for part in range(2):
                store(taken, (a, part), load(half, (a * p + b, part)))
        complex_product(second[b], taken, done)
        for m in range(scatter.shape[1]):
            for part in range(2):
                store(out, (stride * scatter[b, m], part), load(done, (m, part)))
