"""Cubic B-spline images: blurred ones with derivatives for registration, and exact ones for resampling.

The kernels give the values of `scipy.ndimage.map_coordinates`, several times faster, and their derivatives too.
Coefficients are stored (k, j, i), as in a NIfTI file, with one more before each axis and two after it.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from msdwi.numerics.jit import inline, kernel
from msdwi.numerics.lanes import LANES, Lanes, load, local, splat, store
from msdwi.preprocess.motion.transforms import Grid

EDGE_VOXELS = 1.5  # how far into an image its edge corrupts the blur
MIN_VARIANCE = 0.1  # voxels²: a narrower blur is left out
POLE = 3**0.5 - 2  # of the filter from samples to coefficients (Unser, IEEE Signal Process Mag 1999;16(6):22)
HORIZON = 16  # samples, after which its response is lost in single precision


@inline
def _weights(t: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Of four coefficients, at the share t of the way from the second to the third."""
    s = 1 - t
    return s * s * s * (1 / 6), 2 / 3 - t * t * (1 - 0.5 * t), 2 / 3 - s * s * (1 - 0.5 * s), t * t * t * (1 / 6)


@inline
def _derivatives(t: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    s = 1 - t
    return s * s * -0.5, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t * 0.5


@kernel
def _place(row: np.ndarray, x: float, y: float, z: float) -> float:
    return row[0] * x + row[1] * y + row[2] * z + row[3]


@inline
def _dot(sums: np.ndarray, row: int, weights: np.ndarray, kind: int, lane: int) -> float:
    total = np.float32(0)
    for tap in range(4):
        total += sums[row, tap] * weights[kind, 2, tap, lane]
    return float(total)


@kernel
def _sample(flat: np.ndarray, offsets: tuple, matrix: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    """The values at matrix · points, and their three derivatives by the points, into `out` (4, point).

    The coefficients are `flat` (n, 1), and each axis has the `offsets` of its padded places. The edge value continues.
    The lanes first hold the weights of as many points, and then one point's coefficients along the last axis.
    """
    planes, rows, columns = offsets
    firsts = np.zeros((3, LANES), np.uintp)
    fractions = local((1,))
    fractions.fill(0)
    weights = local((2, 3, 4))  # and their derivatives, by axis and tap
    gathered = local((1,))
    gathered.fill(0)
    sums = local((3,))
    for start in range(0, len(points), LANES):
        some = points[start : start + LANES]
        for axis in range(3):
            row = matrix[axis]
            last = len(offsets[axis]) - 4.0
            for lane in range(len(some)):
                inside = min(max(_place(row, some[lane, 0], some[lane, 1], some[lane, 2]), 0.0), last)
                firsts[axis, lane] = np.int32(inside)
                fractions[0, lane] = inside - np.int32(inside)
            for tap, weight in enumerate(_weights(load(fractions, (0,)))):
                store(weights, (0, axis, tap), weight)
            for tap, weight in enumerate(_derivatives(load(fractions, (0,)))):
                store(weights, (1, axis, tap), weight)
        for lane in range(len(some)):
            i, j, k = firsts[0, lane], firsts[1, lane], firsts[2, lane]
            column = columns[k]
            room = len(flat) - LANES - column if columns[k + np.uintp(3)] == column + 3 else -1
            values = slopes_i = slopes_j = splat(0)
            for a in range(4):
                plane = plane_by_j = splat(0)
                for b in range(4):
                    place = planes[i + np.uintp(a)] + rows[j + np.uintp(b)]
                    if place <= room:
                        line = load(flat, (place + column,))
                    else:
                        for c in range(4):
                            gathered[0, c] = flat[place + columns[k + np.uintp(c)], 0]
                        line = load(gathered, (0,))
                    plane += weights[0, 1, b, lane] * line
                    plane_by_j += weights[1, 1, b, lane] * line
                values += weights[0, 0, a, lane] * plane
                slopes_i += weights[1, 0, a, lane] * plane
                slopes_j += weights[0, 0, a, lane] * plane_by_j
            store(sums, (0,), values)
            store(sums, (1,), slopes_i)
            store(sums, (2,), slopes_j)
            out[0, start + lane] = _dot(sums, 0, weights, 0, lane)
            by_i, by_j = _dot(sums, 1, weights, 0, lane), _dot(sums, 2, weights, 0, lane)
            by_k = _dot(sums, 0, weights, 1, lane)
            for axis in range(3):
                out[1 + axis, start + lane] = by_i * matrix[0, axis] + by_j * matrix[1, axis] + by_k * matrix[2, axis]


@kernel
def _cover(matrix: np.ndarray, last: np.ndarray, thin: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    out[:] = 1
    for axis in range(3):
        row = matrix[axis]
        for n in range(len(points)):
            place = _place(row, points[n, 0], points[n, 1], points[n, 2])
            depth = min(place, last[axis] - place)
            out[n] *= min(max(depth + 1 if thin[axis] else depth / EDGE_VOXELS, 0.0), 1.0)


@inline
def _mirrored(index: int, size: int) -> int:
    period = max(2 * size - 2, 1)
    return min(index % period, -index % period)


@kernel
def _prefilter_lines(lines: np.ndarray) -> None:
    """Turn the samples in lines[1:-2] into mirrored coefficients, along the first axis."""
    size = len(lines) - 3
    width = lines.shape[1]
    pole = np.float32(POLE)
    gain = np.float32(6)
    if size > 1:
        start = np.zeros(width, np.float32)
        for n in range(HORIZON, -1, -1):
            source = 1 + _mirrored(n, size)
            for m in range(width):
                start[m] = gain * lines[source, m] + pole * start[m]
        for m in range(width):
            lines[1, m] = start[m]
        for n in range(2, size + 1):
            for m in range(width):
                lines[n, m] = gain * lines[n, m] + pole * lines[n - 1, m]
        for m in range(width):
            lines[size, m] = pole / (pole * pole - 1) * (lines[size, m] + pole * lines[size - 1, m])
        for n in range(size - 1, 0, -1):
            for m in range(width):
                lines[n, m] = pole * (lines[n + 1, m] - lines[n, m])
    for n in (-1, size, size + 1):
        source = 1 + _mirrored(n, size)
        for m in range(width):
            lines[n + 1, m] = lines[source, m]


@kernel
def _prefilter(padded: np.ndarray) -> None:
    for k in range(1, len(padded) - 2):
        _prefilter_lines(padded[k].T)
        _prefilter_lines(padded[k])
    _prefilter_lines(padded.reshape(len(padded), -1))


@kernel
def _resample(
    flat: np.ndarray, sizes: tuple, matrix: np.ndarray, field: np.ndarray | None, shift: np.ndarray, out: np.ndarray
) -> None:
    """Values (k, j, i) at matrix · voxel + field[voxel] · shift, in voxels, from the coefficients `flat` (n, 1).

    Under a small motion, neighbours along i have neighbouring coefficients. Such a run fills the SIMD lanes.
    """
    strides = (1, sizes[0] + 3, (sizes[0] + 3) * (sizes[1] + 3))
    width = out.shape[2]
    firsts = np.empty(width, np.int64)  # each voxel's first coefficient, less its own i
    fractions = np.zeros((3, width + LANES, 1), np.float32)
    row = np.empty((width + LANES, 1), np.float32)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            for x in range(width):
                firsts[x] = -x
            for axis in range(3):
                start = _place(matrix[axis], 0, y, z)
                step = matrix[axis, 0]
                last = sizes[axis] - 1.0
                stride = strides[axis]
                along = shift[axis]
                for x in range(width):
                    amount = 0.0 if field is None else field[z, y, x]
                    inside = min(max(start + step * x + amount * along, 0.0), last)
                    whole = np.int32(inside)
                    firsts[x] += whole * stride
                    fractions[axis, x, 0] = inside - whole
            x = 0
            while x < width:
                wi = _weights(load(fractions, (0, x)))
                wj = _weights(load(fractions, (1, x)))
                wk = _weights(load(fractions, (2, x)))
                first = firsts[x]
                value = splat(0)
                for c in range(4):
                    plane = splat(0)
                    for b in range(4):
                        line = splat(0)
                        for a in range(4):
                            line += wi[a] * load(flat, (first + x + a + b * strides[1] + c * strides[2],))
                        plane += wj[b] * line
                    value += wk[c] * plane
                store(row, (x,), value)
                stop = min(x + LANES, width)
                while x < stop and firsts[x] == first:
                    x += 1
            for x in range(width):
                out[z, y, x] = row[x, 0]


def _coefficients(volume: np.ndarray) -> np.ndarray:
    """Those of the spline through `volume` (i, j, k), in one column that the last lanes may read beyond."""
    shape = np.add(volume.T.shape, 3)
    flat = np.zeros((shape.prod() + LANES, 1), np.float32)
    padded = flat[:-LANES].reshape(shape)
    padded[1:-2, 1:-2, 1:-2] = volume.T
    _prefilter(padded)
    return flat


def resample(
    volume: np.ndarray,
    grid: Grid,
    transform: np.ndarray,
    onto: Grid | None = None,
    distortion: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Interpolate `volume` (i, j, k) at transform · x, for each position x of its own grid or of `onto`, in mm.

    `distortion` is a field on that grid and a vector (3,) in mm, whose product is added to the position.
    The edge value continues outwards. Intensities are not modulated.
    """
    onto = onto or grid
    matrix = grid.to_voxel @ transform @ onto.to_mm
    field, shift_mm = distortion or (None, np.zeros(3))
    if field is None and np.array_equal(onto.shape, grid.shape) and np.allclose(matrix, np.eye(4), rtol=0, atol=1e-9):
        return volume
    if field is not None:
        field = np.ascontiguousarray(field.T, np.float32)
    out = np.empty(onto.shape[::-1], np.float32)
    _resample(_coefficients(volume), volume.shape, matrix, field, shift_mm / grid.voxel_mm, out)
    return out.T


def level_steps(grid: Grid, blur_mm: float) -> np.ndarray:
    """How many voxels apart the samples of a blurred image may lie. A slab keeps its slices."""
    return np.clip(blur_mm // grid.voxel_mm, 1, np.maximum(grid.shape // 8, 1)).astype(int)


@lru_cache(maxsize=64)
def _blur_matrix(size: int, variance: float, start: int, step: int) -> np.ndarray:
    """From a line's voxels to its blurred samples. As a product, this is many times quicker than the filter itself."""
    matrix = np.eye(size, dtype=np.float32)
    if variance > MIN_VARIANCE:
        matrix = ndimage.gaussian_filter1d(matrix, variance**0.5, 0, mode="nearest", truncate=3)
    return matrix[start::step].copy()


class Blurred:
    """A volume under a Gaussian blur, as a smooth function of position.

    The spline approximates its samples instead of passing through them. Its noise then hardly depends on the position
    within a voxel, which would otherwise push a registration away from whole-voxel shifts.
    """

    def __init__(self, volume: np.ndarray, grid: Grid, blur_mm: float) -> None:
        steps = level_steps(grid, blur_mm)
        starts = (grid.shape - 1) % steps // 2
        variances = np.minimum(blur_mm / grid.voxel_mm, grid.shape / 8) ** 2 - steps**2 / 3  # less the spline's own
        samples = volume.T.astype(np.float32, copy=False)
        if (variances > MIN_VARIANCE).any() or (steps > 1).any():
            along_i, along_j, along_k = map(_blur_matrix, grid.shape, variances, starts, steps)
            samples = np.tensordot(along_k, along_j @ (samples @ along_i.T), 1)
        self.oversampling = float(np.sqrt(1 + 3 * variances.clip(0) / steps**2).prod())  # 1 for the spline's blur alone
        samples = np.require(samples, requirements=["C", "W"])  # as a rule no copy, to spare a shell's memory
        strides = (samples[0].size, samples.shape[2], 1)
        padded = (np.pad(np.arange(size), (1, 2), mode="reflect") for size in samples.shape)
        self._coefficients = samples.reshape(-1, 1), tuple(map(np.multiply, padded, strides))
        self._last = np.array(samples.T.shape) - 1
        self._thin = grid.thin
        self._to_sample = grid.to_voxel
        self._to_sample[:3, 3] -= starts
        self._to_sample[:3] /= steps[:, None]

    def sample(self, transform: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values (...) at transform · points (..., 3), and their derivatives (..., 3) by the points, per mm."""
        found = np.empty((4, *points.shape[:-1]), np.float32)
        self.sample_into(found, transform, points)
        return found[0].astype(float), np.moveaxis(found[1:], 0, -1)

    def sample_into(self, out: np.ndarray, transform: np.ndarray, points: np.ndarray) -> None:
        """The same, as a contiguous float32 (4, ...)."""
        to_stored = (self._to_sample @ transform)[[2, 1, 0]]
        _sample(*self._coefficients, to_stored, points.reshape(-1, 3), out.reshape(4, -1))

    def coverage(self, transform: np.ndarray, points: np.ndarray) -> np.ndarray:
        """1 where transform · points is well inside the image, falling to 0 at its edge."""
        covered = np.empty(points.shape[:-1], np.float32)
        _cover(self._to_sample @ transform, self._last, self._thin, points.reshape(-1, 3), covered.reshape(-1))
        return covered
