"""The phase between the two readout polarities, offset + slope × x, which causes Nyquist ghosts.

Lines are (line, coil, x) with the columns in FFT order. Each polarity is corrected by half of the phase.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msdwi.numerics.fourier import voxel_offsets

MAX_ERROR_RAD = 0.03  # a navigator fit less certain than this gives way to the slice's best
CLEAR_GAIN = 0.03  # in the log-determinant; noise alone gives up to about 0.02
# Half a turn between the polarities, with an even rise of phase over the shots, only shifts the image. So it can mimic
# large shot phases, which gains up to 2 in simulations, and is believed only for a gain above this.
HALF_TURN_GAIN = 3.0
LARGEST_REFINEMENT_RAD = 0.5  # over the object. Phases between the shots can draw the search on by a half turn
MAX_SHIFT = 8.0  # the search from the data covers echo shifts of this many k-space columns


@dataclass(frozen=True)
class Ghost:
    offset_rad: float = 0.0  # of even echoes over odd ones, at the centre
    slope_rad: float = 0.0  # for each voxel
    error_rad: float = 0.0  # the fit's standard error

    def __add__(self, other: "Ghost") -> "Ghost":
        return Ghost(self.offset_rad + other.offset_rad, self.slope_rad + other.slope_rad, self.error_rad)

    def correction(self, nx: int, odd: bool) -> np.ndarray:
        return np.exp((0.5j if odd else -0.5j) * (self.offset_rad + self.slope_rad * voxel_offsets(nx)))

    def remove(self, lines: np.ndarray, odd: np.ndarray) -> np.ndarray:
        factors = np.array([self.correction(lines.shape[-1], side) for side in (False, True)], np.complex64)
        return lines * factors[odd.astype(int), None]


def navigator_product(lines: np.ndarray, odd: np.ndarray, excitations: np.ndarray) -> np.ndarray:
    """Even times conjugate odd echoes (x,) of navigators; an excitation whose own have one polarity adds nothing.

    An echo is compared with the mean of its two neighbours where it has them, which cancels off-resonance.
    """
    changes = (odd[1:] != odd[:-1]) & (excitations[1:] == excitations[:-1])
    middles = np.flatnonzero(changes[1:] & changes[:-1]) + 1
    has_middle = np.bincount(excitations[middles], minlength=len(excitations) and excitations[-1] + 1) > 0
    pairs = np.flatnonzero(changes & ~has_middle[excitations[1:]])
    echoes, others = np.concatenate([middles, middles, pairs]), np.concatenate([middles - 1, middles + 1, pairs + 1])
    signs = np.where(odd[echoes, None], -1, 1)
    products = np.vecdot(lines[others].mT, lines[echoes].mT).astype(np.complex128)
    return products.real.sum(0) + 1j * (signs * products.imag).sum(0)


def from_navigators(product: np.ndarray) -> Ghost | None:
    """Fit a line to the phase of a `navigator_product`, without unwrapping; None if it holds no signal."""
    nx, weights = len(product), abs(product)
    if np.count_nonzero(weights) < 3:
        return None
    x, weights = voxel_offsets(nx), weights / weights.sum()
    padded = np.zeros(8 * nx, complex)
    padded[x] = product
    spectrum = np.fft.fft(padded)
    peak = abs(spectrum).argmax()
    fit = np.array([np.angle(spectrum[peak]), 2 * np.pi * voxel_offsets(8 * nx)[peak] / (8 * nx)])
    design = np.stack([np.ones(nx), x])
    solver = np.linalg.solve((design * weights) @ design.T + 1e-12 * np.eye(2), design * weights)
    phase = np.angle(product)
    for _ in range(3):
        residual = np.sin(phase - fit @ design)
        fit += solver @ residual
    return Ghost(float(fit[0]), float(fit[1]), float(2 * np.linalg.norm(weights * residual)))


class RankCost:
    """How far from low rank the lines are, column by column, if the odd echoes are turned by a given phase.

    Smooth coil maps and a bounded object make windows of neighbouring rows linearly dependent across coils. A ghost
    breaks some of those dependencies, which raises the log-determinant of the windows' Gram matrix.
    """

    def __init__(self, lines: np.ndarray, rows: np.ndarray, odd: np.ndarray) -> None:
        in_rising_ky = rows.argsort()
        lines = lines[in_rising_ky] / abs(lines).max()
        rows = rows[in_rising_ky]
        odd = odd[in_rising_ky]
        energy = (abs(lines) ** 2).sum((0, 1))
        bright = np.flatnonzero(energy > 0.02 * energy.max())
        chosen = bright[:: -(-len(bright) // 48)]
        self.x = voxel_offsets(lines.shape[-1])[chosen]
        data = lines[..., chosen].transpose(2, 0, 1).astype(np.complex128)  # (x, line, coil)
        vectors = np.linalg.eigh(data.conj().transpose(0, 2, 1) @ data)[1]
        data = data @ vectors[..., -(4 if np.diff(rows).max() == 1 else 8) :]
        width = max(min(16 // data.shape[-1], len(rows) // 4), 3)
        windows = sliding_window_view(np.arange(len(rows)), width)
        _, pattern = np.unique(rows[windows] - rows[windows[:, :1]], axis=0, return_inverse=True)
        windows = windows[pattern == np.bincount(pattern).argmax()]
        patches = data[:, windows].reshape(len(chosen), len(windows), -1)
        power = (abs(patches) ** 2).sum(-1, keepdims=True)
        patches /= np.sqrt(power + np.median(power, 1, keepdims=True) + 1e-12 * power.max())  # or the centre rules
        turned = patches * np.repeat(odd[windows], data.shape[-1], axis=1)
        still = patches - turned
        self.cross = still.conj().transpose(0, 2, 1) @ turned
        self.gram = still.conj().transpose(0, 2, 1) @ still + turned.conj().transpose(0, 2, 1) @ turned
        size = patches.shape[-1]
        self.gram += 1e-3 * np.trace(self.gram, axis1=1, axis2=2)[:, None, None] / size * np.eye(size)
        self.weights = np.sqrt(energy[chosen]) / np.sqrt(energy[chosen]).sum()

    def by_column(self, phase: np.ndarray | float) -> np.ndarray:
        cross = self.cross * np.exp(1j * np.reshape(phase, (-1, 1, 1)))
        factor = np.linalg.cholesky(self.gram + cross + cross.conj().transpose(0, 2, 1))
        return 2 * self.weights * np.log(np.diagonal(factor, axis1=1, axis2=2).real).sum(1)

    def __call__(self, offset_rad: float, slope_rad: float) -> float:
        return float(self.by_column(offset_rad + slope_rad * self.x).sum())


def _coarse_search(rank: RankCost, nx: int) -> np.ndarray:
    """The best (offset, slope) on a grid, from each column's cost at 24 phases."""
    steps = 24
    angles = 2 * np.pi * np.arange(steps) / steps
    costs = np.stack([rank.by_column(angle) for angle in angles])
    slopes = 2 * np.pi * np.linspace(-MAX_SHIFT, MAX_SHIFT, 257) / nx
    places = (angles[:, None, None] + slopes[:, None] * rank.x) * steps / (2 * np.pi)
    below = np.floor(places).astype(int)
    share = places - below
    column = np.arange(len(rank.x))
    totals = ((1 - share) * costs[below % steps, column] + share * costs[(below + 1) % steps, column]).sum(-1)
    angle, slope = np.unravel_index(totals.argmin(), totals.shape)
    return np.array([angles[angle], slopes[slope]])


def _descend(rank: RankCost, fit: np.ndarray, nx: int) -> tuple[np.ndarray, float]:
    """The nearest minimum and its cost, by a compass search about the object's own centre."""
    tilt = 4 / nx
    moves = np.array([[1, 0], [-tilt * rank.weights @ rank.x, tilt]])
    cost = rank(*fit)
    step_rad = 0.06
    while step_rad > 5e-4:
        for move in (*moves, *-moves):
            if (trial := rank(*(fit + step_rad * move))) < cost - 1e-9:
                fit = fit + step_rad * move
                cost = trial
                break
        else:
            step_rad /= 3
    return fit, cost


def rank_gain(lines: np.ndarray, rows: np.ndarray, odd: np.ndarray) -> float:
    """By how much the best phase between these polarities lowers the log-determinant, beyond what a sign does."""
    rank = RankCost(lines, rows, odd)
    _, cost = _descend(rank, _coarse_search(rank, lines.shape[-1]), lines.shape[-1])
    return min(rank(0, 0), rank(np.pi, 0)) - cost


def refinement(lines: np.ndarray, rows: np.ndarray, odd: np.ndarray, start: Ghost) -> Ghost:
    """What to add to a navigator fit: the echo train's eddy currents are not quite those of its first echoes.

    It is zero unless the lines have no gaps, which makes the estimate reliable, and clearly gain from it.
    It is zero too if it would be large: calibration fits what is left, together with the shots' phases.
    """
    if np.diff(np.sort(rows)).max() > 1 or not lines.any():
        return Ghost()
    rank = RankCost(lines, rows, odd)
    fit = np.array([start.offset_rad, start.slope_rad])
    best, cost = _descend(rank, fit, lines.shape[-1])
    offset, slope = best - fit
    size_rad = np.sqrt(np.average((offset + slope * rank.x) ** 2, weights=rank.weights))
    return Ghost(offset, slope) if rank(*fit) - cost > CLEAR_GAIN and size_rad < LARGEST_REFINEMENT_RAD else Ghost()


def from_data(lines: np.ndarray, rows: np.ndarray, odd: np.ndarray, *, only_if_clear: bool = False) -> Ghost:
    """The phase that gives an unweighted image's lines the lowest rank. `rows` and `odd` describe each line.

    `only_if_clear` is for data that may have been corrected already: it leaves them alone unless they show a ghost.
    """
    if not lines.any():
        return Ghost()
    nx = lines.shape[-1]
    rank = RankCost(lines, rows, odd)
    (offset, slope), cost = _descend(rank, _coarse_search(rank, nx), nx)
    if np.cos(offset) < 0 and rank(offset + np.pi, slope) - cost < HALF_TURN_GAIN:
        (offset, slope), cost = _descend(rank, np.array([offset + np.pi, slope]), nx)
    if only_if_clear and rank(0, 0) - cost < CLEAR_GAIN:
        return Ghost()
    offset = float(np.angle(np.exp(1j * offset)))
    in_rising_ky = rows.argsort()
    if np.diff(
        odd[in_rising_ky]
    ).all():  # one shot: half a turn more is as good, and moves the image by half its height
        offset = (offset + np.pi / 2) % np.pi - np.pi / 2
        fixed = Ghost(offset, slope).remove(lines / abs(lines).max(), odd)[in_rising_ky]
        split = np.vdot(fixed[1:], fixed[:-1]).real < -0.3 * np.vdot(fixed, fixed).real
        if split and np.ptp(rows) == len(rows) - 1:
            offset -= np.copysign(np.pi, offset)
    return Ghost(float(offset), float(slope))
