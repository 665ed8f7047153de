"""Dense linear algebra on a batch of images at once. Arrays named in capitals below end in the lane axis.

The products work on a few rows at a time, so that the sums stay in registers. At an edge a block repeats
its last row, which writes the same value twice and needs no second loop.
"""

import numpy as np

from msdwi.numerics.jit import inline, kernel
from msdwi.numerics.lanes import LANES, Lanes, load, splat, sqrt, store, transpose, where_above


@inline
def to_lanes(flat: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """OUT (n) from runs of n numbers in `flat` (place, 1), one for each lane that has a start."""
    whole = len(out) - len(out) % LANES
    for k in range(0, whole, LANES):
        for lane in range(LANES):
            store(out, (k + lane,), load(flat, (starts[lane] + k,)) if lane < len(starts) else splat(0))
        transpose(out[k : k + LANES])
    for k in range(whole, len(out)):
        for lane in range(LANES):
            out[k, lane] = flat[starts[lane] + k, 0] if lane < len(starts) else 0


@inline
def from_lanes(values: np.ndarray, flat: np.ndarray, start: int, stride: int, count: int) -> None:
    """The reverse, for the first `count` lanes of VALUES (n), which are overwritten, and evenly spaced runs."""
    whole = len(values) - len(values) % LANES
    for k in range(0, whole, LANES):
        transpose(values[k : k + LANES])
    for lane in range(count):
        for k in range(0, whole, LANES):
            store(flat, (start + lane * stride + k,), load(values, (k + lane,)))
        for k in range(whole, len(values)):
            flat[start + lane * stride + k, 0] = values[k, lane]


@inline
def multiply_add(real: Lanes, imag: Lanes, factor: complex, x_real: Lanes, x_imag: Lanes) -> tuple[Lanes, Lanes]:
    """(real + i imag) + factor × (x_real + i x_imag)."""
    return real + factor.real * x_real - factor.imag * x_imag, imag + factor.real * x_imag + factor.imag * x_real


@kernel
def complex_product(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """OUT (m, 2) = matrix (m, k) @ X (k, 2), where the axis of two holds the real and imaginary parts."""
    rows, inner = matrix.shape
    for i0 in range(0, rows, 5):
        i1, i2, i3, i4 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1), min(i0 + 3, rows - 1), min(i0 + 4, rows - 1)
        a0 = b0 = a1 = b1 = a2 = b2 = a3 = b3 = a4 = b4 = splat(0)
        for k in range(inner):
            real, imag = load(x, (k, 0)), load(x, (k, 1))
            a0, b0 = multiply_add(a0, b0, matrix[np.uintp(i0), k], real, imag)
            a1, b1 = multiply_add(a1, b1, matrix[np.uintp(i1), k], real, imag)
            a2, b2 = multiply_add(a2, b2, matrix[np.uintp(i2), k], real, imag)
            a3, b3 = multiply_add(a3, b3, matrix[np.uintp(i3), k], real, imag)
            a4, b4 = multiply_add(a4, b4, matrix[np.uintp(i4), k], real, imag)
        for i, a, b in ((i0, a0, b0), (i1, a1, b1), (i2, a2, b2), (i3, a3, b3), (i4, a4, b4)):
            store(out, (i, 0), a)
            store(out, (i, 1), b)


@kernel
def real_product(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """OUT (m, n) = matrix (m, k) @ X (k, n)."""
    rows, inner = matrix.shape
    columns = x.shape[1]
    for j0 in range(0, columns, 2):
        j1 = min(j0 + 1, columns - 1)
        for i0 in range(0, rows, 4):
            i1, i2, i3 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1), min(i0 + 3, rows - 1)
            a0 = b0 = a1 = b1 = a2 = b2 = a3 = b3 = splat(0)
            for k in range(inner):
                left, right = load(x, (k, j0)), load(x, (k, j1))
                m0, m1 = matrix[np.uintp(i0), k], matrix[np.uintp(i1), k]
                m2, m3 = matrix[np.uintp(i2), k], matrix[np.uintp(i3), k]
                a0, a1, a2, a3 = a0 + m0 * left, a1 + m1 * left, a2 + m2 * left, a3 + m3 * left
                b0, b1, b2, b3 = b0 + m0 * right, b1 + m1 * right, b2 + m2 * right, b3 + m3 * right
            for i, a, b in ((i0, a0, b0), (i1, a1, b1), (i2, a2, b2), (i3, a3, b3)):
                store(out, (i, j0), a)
                store(out, (i, j1), b)


@inline
def _row_products(a: np.ndarray, i: int, b: np.ndarray, j: int, start: int, stop: int) -> tuple[Lanes, ...]:
    """The 2 × 2 matrix A[i:i+2, start:stop] @ B[j:j+2, start:stop].T, row by row."""
    s00 = s01 = s10 = s11 = splat(0)
    for k in range(start, stop):
        a0, a1, b0, b1 = load(a, (i, k)), load(a, (i + 1, k)), load(b, (j, k)), load(b, (j + 1, k))
        s00, s01, s10, s11 = s00 + a0 * b0, s01 + a0 * b1, s10 + a1 * b0, s11 + a1 * b1
    return s00, s01, s10, s11


@inline
def _substitute(out: np.ndarray, i: int, factor: np.ndarray, j: int, first: Lanes, second: Lanes) -> None:
    """OUT[i, j:j+2] = (first, second) divided by the factor's diagonal block at j, whose diagonal is held inverted."""
    first = first * load(factor, (j, j))
    store(out, (i, j), first)
    store(out, (i, j + 1), (second - first * load(factor, (j + 1, j))) * load(factor, (j + 1, j + 1)))


@kernel
def invert(matrix: np.ndarray, scratch: np.ndarray, least: np.ndarray) -> None:
    """Invert a symmetric MATRIX (n, n) in place, n even, reading its lower triangle.

    LEAST (1) is a positive lower bound on its eigenvalues; it guards the Cholesky pivots against rounding.
    """
    size, floor = len(matrix), load(least, (0,))
    for i in range(0, size, 2):  # MATRIX = L Lᵀ
        for j in range(0, i, 2):
            s00, s01, s10, s11 = _row_products(matrix, i, matrix, j, 0, j)
            _substitute(matrix, i, matrix, j, load(matrix, (i, j)) - s00, load(matrix, (i, j + 1)) - s01)
            _substitute(matrix, i + 1, matrix, j, load(matrix, (i + 1, j)) - s10, load(matrix, (i + 1, j + 1)) - s11)
        s00, s01, s10, s11 = _row_products(matrix, i, matrix, i, 0, i)
        pivot = load(matrix, (i, i)) - s00
        store(matrix, (i, i), 1 / sqrt(where_above(pivot, floor, pivot, floor)))
        below = (load(matrix, (i + 1, i)) - s10) * load(matrix, (i, i))
        store(matrix, (i + 1, i), below)
        pivot = load(matrix, (i + 1, i + 1)) - s11 - below * below
        store(matrix, (i + 1, i + 1), 1 / sqrt(where_above(pivot, floor, pivot, floor)))
    for i in range(0, size, 2):  # SCRATCH = L⁻ᵀ
        for j in range(i, size, 2):
            s00, s01, s10, s11 = _row_products(scratch, i, matrix, j, i, j)
            unit = splat(1 if i == j else 0)
            _substitute(scratch, i, matrix, j, unit - s00, 0 - s01)
            _substitute(scratch, i + 1, matrix, j, 0 - s10, unit - s11)
    for i in range(0, size, 2):  # MATRIX = L⁻ᵀ L⁻¹
        for j in range(0, i + 1, 2):
            s00, s01, s10, s11 = _row_products(scratch, i, scratch, j, i, size)
            for row, column, value in ((i, j, s00), (i, j + 1, s01), (i + 1, j, s10), (i + 1, j + 1, s11)):
                store(matrix, (row, column), value)
                store(matrix, (column, row), value)
