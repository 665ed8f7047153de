"""Coil maps by ESPIRiT (Uecker et al., Magn Reson Med 2014;71:990), carrying the image's smooth phase."""

from collections.abc import Callable

import numpy as np

from msdwi.data.acquisition import central_region, central_rows
from msdwi.data.calibration import normalised
from msdwi.numerics.fourier import centre, inverse_dft

CALIBRATION = 24  # the largest calibration region, in samples a side
KERNEL = 5
SIGNAL_FRACTION = 0.01  # singular values below this share of the largest are not signal
FOLD_FRACTION = 0.04  # the same, for finding fold-over: what ghosts are left must not pass for it
CROP = 0.92  # the eigenvalue at which the maps end
MARGIN = 0.02  # of the field of view, added around them for head motion and eddy currents
PHASE_WINDOW = 32  # samples of k-space behind the image's smooth phase
HALO_WIDTH = 3.0  # samples behind a far wider blur, which carries that phase past the object's edge
HALO_SHARE = 0.3
POWER_ITERATIONS = 4
LEAST_COILS = 4  # to tell noise from signal, and so to find where the object ends or folds over
SECOND_EIGENVALUE = 0.8  # above this, a pixel is taken to hold a second part of the head
LEAST_COLUMNS = 0.05  # of the image's, at an edge, for the head to count as folded
LEAST_ROWS = 0.08  # and of its rows: the operator is smooth, so a head that only nears both edges gives a few
DEEPEST = 0.3  # of the field of view, at each end


def smooth_images(kspace: np.ndarray) -> np.ndarray:
    """Blurred coil images, from a window that lies evenly about the centre and so adds no phase of its own."""
    _, ny, nx = kspace.shape
    rows = central_rows(np.any(kspace, axis=(0, 2)))
    reaches = np.clip([min(ny // 2 - rows.start, rows.stop - 1 - ny // 2), (nx - 1) // 2], 0, PHASE_WINDOW // 2)
    ky, kx = (np.arange(-reach, reach + 1) for reach in reaches)
    window = np.outer(np.hanning(len(ky) + 2)[1:-1], np.hanning(len(kx) + 2)[1:-1])
    window *= 1 + HALO_SHARE * np.exp(-np.add.outer(ky**2, kx**2) / (2 * HALO_WIDTH**2))
    middle = kspace[:, centre(ny, len(ky)), centre(nx, len(kx))] * window.astype(np.float32)
    return inverse_dft(np.arange(ny), ky + ny // 2, ny) @ (middle @ inverse_dft(np.arange(nx), kx + nx // 2, nx).T)


def _signal_kernels(region: np.ndarray, size: int, fraction: float) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis (kernel, coil, size, size) of the region's patches, without the part that is noise.

    Also returns each kernel's singular value, as a share of the largest.
    """
    patches = np.lib.stride_tricks.sliding_window_view(region, (size, size), axis=(1, 2))
    matrix = patches.transpose(1, 2, 0, 3, 4).reshape(-1, len(region) * size**2)
    short, long = sorted(matrix.shape)
    wide = len(matrix) == short
    energy, vectors = np.linalg.eigh(matrix @ matrix.conj().T if wide else matrix.T @ matrix.conj())
    singular = np.sqrt(energy.clip(0))
    # Noise alone spreads singular values over √long ± √short (Marchenko-Pastur); the lowest quarter sets the scale.
    level = np.quantile(singular, 0.25) / (np.sqrt(long) - 0.58 * np.sqrt(short))
    noise_edge = 1.3 * level * (np.sqrt(long) + np.sqrt(short)) if len(region) >= LEAST_COILS else 0
    keep = singular > max(fraction * singular[-1], noise_edge)
    basis = vectors[:, keep].conj().T @ matrix / singular[keep, None] if wide else vectors[:, keep].T
    return basis.reshape(-1, len(region), size, size), singular[keep] / singular[-1]


def _operator_by_lag(kernels: np.ndarray) -> np.ndarray:
    """Fourier coefficients (y lag, x lag, coil, coil) of the pixelwise matrices that project onto the kernels."""
    count, coils, size, _ = kernels.shape
    flat = kernels.transpose(0, 2, 3, 1).reshape(count, size * size * coils)
    projector = (flat.T @ flat.conj()).reshape(size, size, coils, size, size, coils) / size**2
    lags = np.zeros((2 * size - 1, 2 * size - 1, coils, coils), np.complex64)
    for y, x in np.ndindex(size, size):
        lags[y : y + size, x : x + size] += projector[y, x, :, ::-1, ::-1].transpose(1, 2, 0, 3)
    return lags


def _waves(size: int, lags: int) -> np.ndarray:
    return inverse_dft(np.arange(size), np.arange(lags) - lags // 2 + size // 2, size) * np.float32(np.sqrt(size))


def _operator(kernels: np.ndarray, ny: int, nx: int) -> Callable[[int], np.ndarray]:
    """A function from an image row to its pixels' matrices (x, coil, coil), whose eigenvectors are the maps."""
    lags = _operator_by_lag(kernels)
    by_row = _waves(ny, len(lags)) @ lags.reshape(len(lags), -1)
    along_x = _waves(nx, len(lags))
    return lambda y: (along_x @ by_row[y].reshape(len(lags), -1)).reshape(nx, *lags.shape[2:])


def _enclose(inside: np.ndarray) -> np.ndarray:
    """Add the margin, and fill what has support on all four sides."""
    for axis, size in enumerate(inside.shape):
        near = abs(np.subtract.outer(np.arange(size), np.arange(size))) <= np.ceil(MARGIN * size)
        inside = np.moveaxis(near.astype(np.float32) @ np.moveaxis(inside, axis, 0) > 0, 0, axis)
    before = [np.logical_or.accumulate(inside, axis) for axis in (0, 1)]
    after = [np.flip(np.logical_or.accumulate(np.flip(inside, axis), axis), axis) for axis in (0, 1)]
    return np.logical_and.reduce(before + after)


def _pairs(operator: Callable[[int], np.ndarray], rows: range, columns: np.ndarray) -> dict[int, np.ndarray]:
    """For each row from the edge that has two parts of the head, their eigenvectors (x, coil, 2); zero elsewhere."""
    found: dict[int, np.ndarray] = {}
    for y in rows:
        matrices = operator(y)
        values, vectors = np.linalg.eigh(matrices[columns])
        double = values[:, -2] > SECOND_EIGENVALUE
        columns = columns[double]
        if len(columns) < (1 if found else LEAST_COLUMNS * len(matrices)):
            break
        found[y] = np.zeros((*matrices.shape[:2], 2), np.complex64)
        found[y][columns] = vectors[double, :, -2:]
    return found


def _with_image_phase(near: np.ndarray, far: np.ndarray, blurred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two maps (x, coil) of one row, each turned by the phase of its own part of the blurred coil images."""
    both = np.stack([near, far], -1)
    parts = np.linalg.solve(both.conj().mT @ both + 0.01 * np.eye(2), both.conj().mT @ blurred[..., None])
    turned = both * np.exp(1j * np.angle(parts.mT))
    return turned[..., 0], turned[..., 1]


def _unfold(maps: np.ndarray, operator: Callable[[int], np.ndarray], blurred: np.ndarray) -> np.ndarray:
    """The maps (y, x, coil), continued by as many rows at each end as fold over; unchanged if none do.

    Near each edge two parts of such a head share a pixel, and the operator has two eigenvalues near 1. Their
    eigenvectors span both parts' coil sensitivities, but do not say which is which. Sensitivities are smooth, so each
    is followed from the middle of the head, row by row and on past the edge, by projecting it on the next row's pair.

    `operator(y)` is ESPIRiT's (x, coil, coil) in that row, and `blurred` are the coil images at low resolution.
    """
    ny = len(maps)
    touching = np.flatnonzero(maps[0].any(-1) & maps[-1].any(-1))
    top = _pairs(operator, range(int(DEEPEST * ny)), touching)
    bottom = _pairs(operator, range(ny - 1, ny - 1 - int(DEEPEST * ny), -1), touching)
    if not (top and bottom) or len(top) + len(bottom) < LEAST_ROWS * ny:
        return maps
    pairs = top | bottom
    extra = max(len(top), len(bottom))
    tall = np.pad(maps, [(extra, extra), (0, 0), (0, 0)])
    for rows in (range(len(top) - 1, -len(bottom) - 1, -1), range(ny - len(bottom), ny + len(top))):
        for y in rows:
            pair = pairs[y % ny]
            followed = np.matvec(pair, np.matvec(pair.conj().mT, tall[extra + y - rows.step]))
            length = np.linalg.norm(followed, axis=-1)
            double = length > 0.5
            tall[extra + y, double] = followed[double] / length[double, None]
    for y in pairs:
        far = extra + y + (ny if y in top else -ny)
        tall[extra + y], tall[far] = _with_image_phase(tall[extra + y], tall[far], blurred[y])
    return tall


def espirit(kspace: np.ndarray, fraction: float = SIGNAL_FRACTION) -> np.ndarray:
    """Coil maps (coil, y, x) from unweighted, zero-filled k-space (coil, ky, kx) whose centre is fully sampled.

    The maps have unit root sum of squares around the object and are zero elsewhere, or everywhere if the slice is
    empty. Their common phase is that of the blurred image, so that the image itself is nearly real, which conjugate
    symmetry relies on. If the head folds over, they are taller than the field of view. A higher `fraction` keeps out
    more ghost, and some of the maps' detail.
    """
    coils, ny, nx = kspace.shape
    region = kspace[:, *central_region(np.any(kspace, axis=(0, 2)), nx, CALIBRATION)]
    if region.shape[1] < 2:
        return np.zeros_like(kspace)
    peak = abs(region).max()
    kernels, strengths = _signal_kernels(region / peak, min(KERNEL, min(region.shape[1:]) // 2), fraction)
    operator = _operator(kernels, ny, nx)

    # Power iteration from the blurred coil images. The matrices are Hermitian, so it keeps those images' phase.
    blurred = np.ascontiguousarray((smooth_images(kspace) / peak).transpose(1, 2, 0))
    maps = normalised(blurred.T).T.copy()
    eigenvalue = np.zeros((ny, nx), np.float32)
    for y in range(ny):
        matrices = operator(y)
        vectors = maps[y]
        for _ in range(POWER_ITERATIONS):
            vectors = np.matvec(matrices, vectors)
            eigenvalue[y] = np.sqrt(np.vecdot(vectors, vectors).real)
            vectors *= 1 / np.maximum(eigenvalue[y, :, None], np.float32(1e-12))
        maps[y] = np.where(eigenvalue[y, :, None] > 1e-6, vectors, maps[y])
    if coils >= LEAST_COILS:
        maps *= _enclose(eigenvalue > CROP)[..., None]
        maps = _unfold(maps, _operator(kernels[strengths > FOLD_FRACTION], ny, nx), blurred)
    return np.ascontiguousarray(maps.transpose(2, 0, 1))
