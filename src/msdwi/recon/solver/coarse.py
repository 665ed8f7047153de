"""The problem on the centre of k-space alone, where the shots' smooth phases are found cheaply."""

import numpy as np

from msdwi.data.acquisition import ky_of
from msdwi.data.calibration import normalised
from msdwi.data.kspace import Lines
from msdwi.numerics import lanes
from msdwi.numerics.fourier import centre, local_mean, positions
from msdwi.recon.encoding import Encoding
from msdwi.recon.problem import Problem

LEAST_REACH = 6  # rows to either side of the centre


def coarse_encoding(fine: Encoding, rows: int, columns: int) -> Encoding:
    """The encoding of the central `rows` × `columns` samples of k-space."""
    height = rows + 2 * round((fine.height - fine.rows) / 2 * rows / fine.rows)
    down = np.kron(
        np.eye(fine.bands, dtype="f4"), local_mean(positions(height, rows), positions(fine.height, fine.rows))
    )
    across = local_mean(positions(columns), positions(fine.shape[1])).T
    maps = normalised(down @ (fine.maps @ across))
    phases = (None if one is None else down @ one @ across for one in (fine.polarity_rad, fine.off_resonance))
    kept = centre(fine.rows, rows)
    return Encoding(maps, tuple(pattern.cropped(kept) for pattern in fine.patterns), rows, fine.bands, *phases)


def central(encoding: Encoding, lines: Lines, rows: int, columns: int) -> tuple[Encoding, Lines]:
    """The encoding and the lines of at most that many central rows and columns of k-space."""
    rows = min(rows, encoding.rows)
    columns = min(columns, lines.nx)
    ky = ky_of(encoding.patterns) - centre(encoding.rows, rows).start
    return coarse_encoding(encoding, rows, columns), lines.cropped((ky >= 0) & (ky < rows), centre(lines.nx, columns))


def coarsen(problem: Problem, size: int, conjugate_symmetry: bool) -> Problem:
    """Keep at most `size` × `size` central samples.

    Without conjugate symmetry nothing determines the rows that partial Fourier left out. The many coarse steps would
    fill them with amplified noise, so the grid stops where they begin.
    """
    fine = problem.encoding
    ky = ky_of(fine.patterns)
    rows = size
    if not conjugate_symmetry:
        reach = min(fine.rows // 2 - ky.min(), ky.max() + 1 - fine.rows // 2)
        rows = min(rows, 2 * max(int(reach), LEAST_REACH))
    return Problem(*central(fine, problem.lines, rows, size), problem.noise)


def interpolation(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """(fine, coarse): zero-filling in k-space, with an unpaired edge frequency split so that the matrix is real.

    It takes `positions`, and keeps the scale of an orthonormal FFT over the field of view.
    """
    fine_step = fine[1] - fine[0]
    coarse_step = coarse[1] - coarse[0]
    frequencies = positions(len(coarse)) / coarse_step
    waves = np.cos(2 * np.pi * np.multiply.outer(np.subtract.outer(fine, coarse), frequencies))
    return (waves.mean(-1) * np.sqrt(fine_step / coarse_step)).astype(np.float32)


def refine(images: np.ndarray, coarse: Encoding, fine: Encoding) -> np.ndarray:
    """Images of the `coarse` encoding, in the solver's layout, on the `fine` one's grid."""
    batches, columns, shots = images.shape[:3]
    all_rows, nx = fine.shape
    down = interpolation(positions(fine.height, fine.rows), positions(coarse.height, coarse.rows))
    across = interpolation(positions(nx), positions(columns))
    tall = down @ images.reshape(batches, columns, shots * fine.bands, coarse.height, -1)
    out = lanes.empty(batches, nx, shots, all_rows, 2)
    np.matmul(across, tall.reshape(batches, columns, -1), out=out.reshape(batches, nx, -1))
    return out
