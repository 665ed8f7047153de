"""The least-squares step of IRLS: minimise ‖A m − y‖² + Σ_x vᵀ Q(x) v, where v holds the shots' parts at pixel x.

Neither term couples image columns, so each column is its own small system (AᴴA + Q) m = Aᴴy. It is solved in
cache by conjugate gradients, with its own step sizes and stopping point, preconditioned by each pixel's block
of the matrix. Q mixes real and imaginary parts, so inner products are real.
"""

import numpy as np

from msdwi.numerics import lanes
from msdwi.numerics.algebra import complex_product, invert, real_product
from msdwi.numerics.jit import inline, kernel
from msdwi.numerics.lanes import LANES, Lanes, any_above, load, local, splat, store, where_above
from msdwi.recon.kernels.filters import Basis, along_first, grid_sinusoids, pair_index
from msdwi.recon.problem import Problem, Solution


@kernel
def _add_pixelwise(blocks: np.ndarray, pairs: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """OUT (shot, y, 2) += the symmetric BLOCKS (y, pair) times X (shot, y, 2), pixel by pixel."""
    shots, rows = x.shape[:2]
    for y in range(rows):
        for s in range(shots):
            real = load(out, (s, y, 0))
            imag = load(out, (s, y, 1))
            real2 = imag2 = splat(0)  # four independent sums keep the processor busy
            for t in range(shots):
                a = load(x, (t, y, 0))
                b = load(x, (t, y, 1))
                real += load(blocks, (y, pairs[2 * s, 2 * t])) * a
                real2 += load(blocks, (y, pairs[2 * s, 2 * t + 1])) * b
                imag += load(blocks, (y, pairs[2 * s + 1, 2 * t])) * a
                imag2 += load(blocks, (y, pairs[2 * s + 1, 2 * t + 1])) * b
            store(out, (s, y, 0), real + real2)
            store(out, (s, y, 1), imag + imag2)


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> Lanes:
    real = imag = splat(0)
    for s in range(a.shape[0]):
        for y in range(a.shape[1]):
            real += load(a, (s, y, 0)) * load(b, (s, y, 0))
            imag += load(a, (s, y, 1)) * load(b, (s, y, 1))
    return real + imag


@inline
def _combine(out: np.ndarray, a: np.ndarray, factor: Lanes, b: np.ndarray) -> None:
    """OUT = A + factor × B."""
    for s in range(out.shape[0]):
        for y in range(out.shape[1]):
            store(out, (s, y, 0), load(a, (s, y, 0)) + factor * load(b, (s, y, 0)))
            store(out, (s, y, 1), load(a, (s, y, 1)) + factor * load(b, (s, y, 1)))


@kernel
def _apply(normal: np.ndarray, penalty: np.ndarray, pairs: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """OUT = (AᴴA + Q) X."""
    for shot in range(len(normal)):
        complex_product(normal[shot], x[shot], out[shot])
    _add_pixelwise(penalty, pairs, x, out)


@kernel
def _invert_blocks(normal: np.ndarray, penalty: np.ndarray, pairs: np.ndarray, out: np.ndarray) -> None:
    """OUT (y, pair): the inverse of each pixel's diagonal block of AᴴA + Q."""
    channels = len(pairs)
    block = local((channels, channels))
    scratch = local((channels, channels))
    least = np.full((1, LANES), 1e-3, np.float32)
    for y in range(len(out)):
        for i in range(channels):
            for j in range(i):
                store(block, (i, j), load(penalty, (y, pairs[i, j])))
            data_term = splat(normal[i >> 1, y, y].real)
            store(block, (i, i), load(penalty, (y, pairs[i, i])) + data_term + load(least, (0,)))
        invert(block, scratch, least)
        for i in range(channels):
            for j in range(i + 1):
                store(out, (y, pairs[i, j]), load(block, (i, j)))


@kernel
def _solve_column(
    normal: np.ndarray,
    penalty: np.ndarray,
    pairs: np.ndarray,
    rows: np.ndarray,
    adjoint: np.ndarray,
    images: np.ndarray,
    shrinkage: np.ndarray,
    tolerance: np.ndarray,
    iterations: int,
    space: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Improve those `rows` of one column of IMAGES (shot, row, 2) by preconditioned conjugate gradients.

    Adds to TOTALS the cost's decrease, the cost remaining, and each shot's explained energy.
    """
    shots = len(normal)
    count = len(rows)
    vectors = space[: 10 * shots * count].reshape(5, shots, count, 2, LANES)
    x = vectors[0]
    target = vectors[1]
    residual = vectors[2]
    direction = vectors[3]
    applied = vectors[4]
    preconditioner = space[10 * shots * count : (10 * shots + penalty.shape[1]) * count].reshape(count, -1, LANES)
    _invert_blocks(normal, penalty, pairs, preconditioner)
    for s in range(shots):
        for y in range(count):
            for part in range(2):
                store(x, (s, y, part), load(images, (s, rows[y], part)))
                store(target, (s, y, part), load(adjoint, (s, rows[y], part)))
                store(direction, (s, y, part), 0)

    _apply(normal, penalty, pairs, x, applied)
    _combine(residual, target, splat(-1), applied)
    limit = load(tolerance, (0,)) * count
    previous = splat(1)
    decrease = splat(0)
    for iteration in range(iterations + 1):
        applied.fill(0)
        _add_pixelwise(preconditioner, pairs, residual, applied)
        error = _dot(residual, applied)
        if iteration == iterations or not any_above(error, limit):
            break
        _combine(direction, applied, where_above(error, limit, error / previous, 0), direction)
        _apply(normal, penalty, pairs, direction, applied)
        curvature = _dot(direction, applied)
        step = where_above(error, limit, where_above(curvature, 0, error / curvature, 0), 0)  # finished lanes rest
        _combine(x, x, step, direction)
        _combine(residual, residual, 0 - step, applied)
        decrease += step * error
        previous = error

    store(totals, (0,), load(totals, (0,)) + decrease)
    store(totals, (1,), load(totals, (1,)) + error)
    _add_pixelwise(penalty, pairs, x, residual)  # which makes it Aᴴ(y − A x)
    for y in range(count):
        store(shrinkage, (rows[y],), 0)
    for s in range(shots):
        explained = splat(0)
        for y in range(count):
            for part in range(2):
                value = load(x, (s, y, part))
                pull = value * load(residual, (s, y, part))
                explained += value * load(target, (s, y, part)) + pull
                store(shrinkage, (rows[y],), load(shrinkage, (rows[y],)) + pull)
                store(images, (s, rows[y], part), value)
        store(totals, (2 + s,), load(totals, (2 + s,)) + explained)


@kernel
def _penalty_of_column(basis: np.ndarray, coefficients: np.ndarray, spans: np.ndarray, out: np.ndarray) -> None:
    """OUT (pixel, pair) = Q along a column, from its COEFFICIENTS (band, y lag, pair)."""
    done = 0
    for band in range(len(spans)):
        start = spans[band, 0] - band * len(basis)
        count = spans[band, 1] - spans[band, 0]
        real_product(basis[start : start + count], coefficients[band], out[done:])
        done += count


class LeastSquares:
    """Holds a problem's shots m in the layout of `batch`, and improves them in place under one penalty after another.

    They begin at `start`, which is overwritten, or at zero. Q is a sum of the `functions` of x and of y.
    """

    def __init__(self, problem: Problem, start: np.ndarray | None = None, functions: Basis = grid_sinusoids) -> None:
        self.problem = problem
        self.functions = functions
        self.shots = lanes.zeros(*problem.data.adjoint.shape[:-1]) if start is None else start
        batches, nx, count, rows = self.shots.shape[:4]
        self.cost_decrease = lanes.zeros(batches)  # in the latest step, per pixel
        self.cost_remaining = lanes.zeros(batches)  # about how much further it could have fallen
        self.explained = lanes.zeros(batches, count)  # as in `Solution`, and so is the next
        self.shrinkage = lanes.zeros(batches, nx, rows)

    def solve(self, penalties: dict[int, np.ndarray], tolerance: np.ndarray, iterations: int) -> np.ndarray:
        """Improve the batches that have a penalty. Returns about how far above its minimum each lane's cost began.

        penalties   by batch, Q's coefficients (x lag, band, y lag, pair, lane)
        tolerance   (batch, lane): a lane stops once about this much cost a pixel remains
        iterations  the most conjugate-gradient steps for a column
        """
        encoding = self.problem.encoding
        data = self.problem.data
        all_rows, nx = encoding.shape
        x_lags, _, y_lags, pair_count, _ = next(iter(penalties.values())).shape
        pairs = pair_index(2 * encoding.shots)
        basis = self.functions(y_lags, encoding.height)
        by_column = {batch: along_first(self.functions(x_lags, nx), q) for batch, q in penalties.items()}
        spans = np.ascontiguousarray(encoding.spans.swapaxes(0, 1))
        tolerance = tolerance.astype(np.float32)
        penalty = lanes.empty(all_rows, pair_count)
        space = lanes.empty((10 * encoding.shots + pair_count) * all_rows)
        totals = lanes.zeros(len(self.shots), 2 + encoding.shots)
        for x, rows, normal in encoding.normal_columns():
            for batch, coefficients in by_column.items():
                _penalty_of_column(basis, coefficients[x], spans[x], penalty)
                system = normal, penalty, pairs, rows, data.adjoint[batch, x]
                outputs = self.shots[batch, x], self.shrinkage[batch, x]
                _solve_column(*system, *outputs, tolerance[batch, None], iterations, space, totals[batch])
        pixels = max(int(np.ptp(spans, axis=-1).sum()), 1)
        solved = list(penalties)
        self.cost_decrease[solved] = totals[solved, 0] / pixels
        self.cost_remaining[solved] = totals[solved, 1] / pixels
        self.explained[solved] = totals[solved, 2:]
        return self.cost_decrease + self.cost_remaining

    def reached(self, tolerance: float) -> np.ndarray:
        """(batch, lane): whether no more than that cost remains, or than single precision resolves."""
        return self.cost_remaining <= np.maximum(tolerance, 1e-6 * self.cost_decrease)

    def solution(self, converged: np.ndarray, filters: np.ndarray | None = None) -> Solution:
        """`converged` is (batch, lane)."""
        problem = self.problem
        explained = problem.by_image(self.explained)
        shrinkage = problem.by_image(self.shrinkage).mT
        problem.free_adjoint()
        return Solution(problem.unpack(self.shots), explained, shrinkage, problem.by_image(converged), filters)
