"""The peaks of ODFs: found on a mesh, then climbed to the true maxima by Newton's method.

An ODF is a sum of real, even spherical harmonics in MRtrix's basis.
On the unit sphere, even harmonics up to order L span the same functions as the monomials xᵃ yᵇ zᶜ of degree L,
whose derivatives are simple. The climb works on that polynomial.
"""

from functools import cache

import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.data import default_sphere
from dipy.reconst.shm import order_from_ncoef, real_sh_tournier

from msdwi.numerics.jit import kernel

PEAKS = 3
FLAT = 1e-5  # an ODF that varies by less than this share of its maximum has no peaks
MESH_LOSS = 0.15  # a peak's nearest vertex is lower than the peak by less than this share of the ODF's range
MAX_STEP = 0.15  # radians
LAST_STEP = 2e-3  # radians; a Newton step this short leaves an error of about its square


def harmonic_basis(directions: np.ndarray, order: int) -> np.ndarray:
    """(direction, coefficient)."""
    _, polar, azimuth = cart2sphere(*directions.T)
    return real_sh_tournier(order, polar, azimuth, legacy=False)[0]


def amplitudes(odf: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The values of ODFs (..., coefficient) along unit vectors (direction, 3) in their frame."""
    return odf @ harmonic_basis(directions, order_from_ncoef(odf.shape[-1])).T.astype(odf.dtype)


@cache
def _mesh(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each vertex's neighbours, harmonics to vertex values, harmonics to monomials, and the monomials' exponents."""
    vertices, edges = default_sphere.vertices, default_sphere.edges.astype(np.intp)
    around = [np.r_[edges[edges[:, 0] == at, 1], edges[edges[:, 1] == at, 0]] for at in range(len(vertices))]
    width = max(map(len, around))
    exponents = np.array([(a, b, order - a - b) for a in range(order + 1) for b in range(order + 1 - a)])
    basis = harmonic_basis(vertices, order)
    to_monomials = np.linalg.lstsq((vertices[:, None] ** exponents).prod(-1), basis)[0].T
    return np.array([np.resize(row, width) for row in around]), basis.T.astype(np.float32), to_monomials, exponents


@kernel
def _expand(
    polynomial: np.ndarray, exponents: np.ndarray, point: np.ndarray, powers: np.ndarray
) -> tuple[float, float, float, float, float, float]:
    """The Hessian (xx, yy, zz, xy, xz, yz). By Euler's theorem it also gives the gradient and the value."""
    for axis in range(3):  # powers[axis, n] is the coordinate to the n, with its first and second derivatives
        for n in range(1, powers.shape[1]):
            powers[axis, n, 0] = powers[axis, n - 1, 0] * point[axis]
            powers[axis, n, 1] = powers[axis, n - 1, 0] * n
            powers[axis, n, 2] = powers[axis, n - 1, 1] * n
    xx = yy = zz = xy = xz = yz = 0.0
    for term in range(len(polynomial)):
        a, b, c, weight = exponents[term, 0], exponents[term, 1], exponents[term, 2], polynomial[term]
        x0, x1, x2 = weight * powers[0, a, 0], weight * powers[0, a, 1], weight * powers[0, a, 2]
        y0, y1, y2 = powers[1, b, 0], powers[1, b, 1], powers[1, b, 2]
        z0, z1, z2 = powers[2, c, 0], powers[2, c, 1], powers[2, c, 2]
        xx, yy, zz = xx + x2 * y0 * z0, yy + x0 * y2 * z0, zz + x0 * y0 * z2
        xy, xz, yz = xy + x1 * y1 * z0, xz + x1 * y0 * z1, yz + x0 * y1 * z1
    return xx, yy, zz, xy, xz, yz


@kernel
def _form(hessian: tuple[float, ...], u: tuple[float, ...], v: tuple[float, ...]) -> float:
    """uᵀ H v."""
    xx, yy, zz, xy, xz, yz = hessian
    return (
        u[0] * (xx * v[0] + xy * v[1] + xz * v[2])
        + u[1] * (xy * v[0] + yy * v[1] + yz * v[2])
        + u[2] * (xz * v[0] + yz * v[1] + zz * v[2])
    )


@kernel
def _climb(polynomial: np.ndarray, exponents: np.ndarray, point: np.ndarray, powers: np.ndarray) -> float:
    """Move `point` uphill to a maximum, and return the value there."""
    order = powers.shape[1] - 1
    limit, previous, value = MAX_STEP, -1e300, 0.0
    for _ in range(60):
        hessian = _expand(polynomial, exponents, point, powers)
        x, y, z = here = point[0], point[1], point[2]
        value = _form(hessian, here, here) / (order * (order - 1))
        limit, previous = limit / 2 if value < previous else limit, value
        sign = 1.0 if z >= 0 else -1.0
        bend = -1 / (sign + z)
        u, v = (1 + sign * x * x * bend, sign * x * y * bend, -sign * x), (x * y * bend, sign + y * y * bend, -y)
        slope_u, slope_v = _form(hessian, u, here) / (order - 1), _form(hessian, v, here) / (order - 1)
        uu, vv, uv = order * value - _form(hessian, u, u), order * value - _form(hessian, v, v), -_form(hessian, u, v)
        flattest = (uu + vv) / 2 - np.sqrt((uu - vv) ** 2 / 4 + uv**2)  # positive where the ODF curves down all round
        damping = max(0.0, np.sqrt(slope_u**2 + slope_v**2) / limit - flattest)  # keeps the step uphill and short
        uu, vv = uu + damping, vv + damping
        determinant = uu * vv - uv**2
        if determinant <= 0:
            break
        step_u, step_v = (vv * slope_u - uv * slope_v) / determinant, (uu * slope_v - uv * slope_u) / determinant
        squared = step_u**2 + step_v**2
        for axis in range(3):
            point[axis] = (here[axis] + step_u * u[axis] + step_v * v[axis]) / np.sqrt(1 + squared)
        if squared < LAST_STEP**2 and flattest > 0:
            return value + (slope_u * step_u + slope_v * step_v) / 2
    return value


@kernel
def _search(
    values: np.ndarray,
    polynomials: np.ndarray,
    vertices: np.ndarray,
    neighbours: np.ndarray,
    exponents: np.ndarray,
    threshold: float,
    max_cosine: float,
    peaks: np.ndarray,
) -> None:
    powers = np.zeros((3, exponents.max() + 1, 3))
    powers[:, 0, 0] = 1
    points, heights = np.empty((len(vertices), 3)), np.empty(len(vertices))
    for voxel in range(len(values)):
        odf, count = values[voxel], 0
        lowest = highest = odf[0]
        for value in odf:
            lowest, highest = min(lowest, value), max(highest, value)
        floor = max(lowest, 0.0)
        if highest - floor <= FLAT * abs(highest):
            continue
        least = floor + (threshold - MESH_LOSS) * (highest - floor)
        for vertex in range(len(odf)):
            if odf[vertex] >= least:
                rival = lowest
                for side in range(neighbours.shape[1]):
                    rival = max(rival, odf[neighbours[vertex, side]])
                if odf[vertex] >= rival:
                    for axis in range(3):
                        points[count, axis] = vertices[vertex, axis]
                    heights[count] = _climb(polynomials[voxel], exponents, points[count], powers)
                    count += 1
        least = floor + threshold * (heights[:count].max() - floor) * (1 - FLAT)
        for rank in range(peaks.shape[1]):
            best = heights[:count].argmax()
            if heights[best] < least:
                break
            x, y, z = points[best, 0], points[best, 1], points[best, 2]
            for axis in range(3):
                peaks[voxel, rank, axis] = heights[best] * points[best, axis]
            for other in range(count):
                if abs(x * points[other, 0] + y * points[other, 1] + z * points[other, 2]) > max_cosine:
                    heights[other] = -1.0


def find_peaks(odf: np.ndarray, threshold: float, separation_deg: float) -> np.ndarray:
    """(voxel, 9) for finite harmonics (voxel, coefficient): three vectors as long as the ODF is there, or zero.

    As in DIPY, heights count from the ODF's minimum, or from zero if that is negative, and of two peaks closer
    than `separation_deg` the taller stays.
    """
    neighbours, to_values, to_monomials, exponents = _mesh(order_from_ncoef(odf.shape[-1]))
    peaks = np.zeros((len(odf), PEAKS, 3), np.float32)
    values, vertices = odf.astype(np.float32) @ to_values, np.ascontiguousarray(default_sphere.vertices)
    max_cosine = np.cos(np.radians(separation_deg))
    _search(values, odf @ to_monomials, vertices, neighbours, exponents, float(threshold), max_cosine, peaks)
    return peaks.reshape(len(odf), 3 * PEAKS)
