"""Ranking the ways to read an unweighted image, with no coil maps.

A file leaves things open: the phases of the shots and of the readout polarities, which polarity a shot began with,
whether its reversed lines were turned. Each is settled in the same way. List the readings, the most expected first;
fit the `PhaseModel` under each; and take the first whose cost is within `MARGIN` of the least.

The cost is a rank. Smooth coil maps and a bounded object make neighbouring rows of an image column's k-space linearly
dependent across the coils. A ghost breaks some of those dependencies, which raises the log-determinant of the Gram
matrix of such windows of rows.

No cost can see a shift of the whole image, and some phases only shift it. `Centre.placement` chooses among those.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msdwi.calibration.phases import ALONG_X, Ghost, PhaseModel, PhasePolynomials
from msdwi.data.acquisition import Patterns, acquired_rows, can_calibrate, central_region, ky_of, odd_of, shot_of
from msdwi.numerics.fourier import inverse_dft, positions, to_image

Reading = TypeVar("Reading")
Stages = Sequence[tuple[int, float]]  # the number of terms, and the cost's ε: a high one sees past strong ghosts

MARGIN = 0.15  # in the cost, the mean log-determinant for each coil. docs/real-heads.md has its error rates
SIZE = 32  # of the centre of k-space, in samples a side
COILS = 4  # the strongest combinations in each column; with 6 or 8 the fits were no better
WINDOW = 16  # samples: those coils' rows
FAINT = 0.15  # columns below this share of the brightest one's amplitude are left out
HIGH_EPSILON, MIDDLE_EPSILON, LOW_EPSILON = 1e-1, 1e-2, 1e-3  # as shares of the mean eigenvalue
TOLERANCE = 7e-4  # in the cost
ITERATIONS = 25  # a stage
LARGEST_SHIFT = 8  # between even and odd echoes, in samples, that the search for a ghost covers
ANGLES = 24  # at which it tries each column
TELLING_RAD = 0.3  # under wild shots a smaller ghost cannot show polarities: wrong ones won with up to 0.2
LEAST_AGREEMENT = 0.75  # the length of the mean of exp(i × the shots' phases), which is this at 0.75 rad
CLOSE_AGREEMENT = 0.98  # the same, for each pair of shots: the more there are, the less it happens by chance


def contenders(costs: Mapping[Reading, float], margin: float = MARGIN) -> list[Reading]:
    """The readings that the data cannot tell from the best, in the order given. The first is the one to take."""
    least = min(costs.values())
    return [reading for reading, cost in costs.items() if cost <= least + margin]


@dataclass(frozen=True, eq=False)
class Placement:
    """Where an image lies, among the shifts that its phases leave open."""

    turns_rad: np.ndarray  # to add to each shot's phase
    half_turn: bool  # to add to the polarity phase
    ambiguous: bool  # the shots' phases were too large to tell, so the image was centred


def _closed_up(patterns: Patterns, rows: int) -> tuple[Patterns, np.ndarray]:
    """The patterns with no gaps between their rows, and the row that each of the grid's then stands for."""
    ky = np.sort(ky_of(patterns))
    first = rows // 2 - min(int(np.searchsorted(ky, rows // 2)), len(ky) - 1)
    closed = tuple(replace(one, ky=tuple((first + np.searchsorted(ky, one.ky)).tolist())) for one in patterns)
    return closed, np.pad(ky, (first, rows - first - len(ky)))


class Centre:
    """The centre of one image's k-space. `lines` are (line, coil, kx), shot after shot.

    If rows are skipped there, the others are closed up, as those of a smaller field of view into which the image folds.
    """

    def __init__(self, lines: np.ndarray, patterns: Patterns, rows: int) -> None:
        true_ky = np.arange(rows)
        if not can_calibrate(acquired_rows(patterns, rows)):
            patterns, true_ky = _closed_up(patterns, rows)
        self.shape = lines.shape[1], rows, lines.shape[2]
        size = SIZE if lines.shape[1] > 1 else 2 * SIZE  # one coil has only the object's bounds, which take more rows
        self.region = central_region(acquired_rows(patterns, rows), lines.shape[2], size)
        self.row_gaps = np.diff(true_ky[self.region[0]])  # between its rows, on the scan's grid
        cropped = (pattern.cropped(self.region[0]) for pattern in patterns)
        self.patterns = tuple(pattern for pattern in cropped if pattern.ky)
        ky = ky_of(patterns)
        kept = lines[(ky >= self.region[0].start) & (ky < self.region[0].stop), :, self.region[1]]
        self.hybrid = to_image(kept.astype(complex), axes=(-1,)).transpose(2, 0, 1)  # (x, echo, coil)
        columns, height, _ = self.hybrid.shape
        self.fourier = inverse_dft(np.arange(height), np.arange(height), height).conj().astype(complex)  # (ky, y)
        self.waves = self.fourier[ky_of(self.patterns)]

        scaled = self.hybrid / (abs(self.hybrid).max() or 1)
        self.echoes = scaled @ np.linalg.eigh(scaled.conj().mT @ scaled)[1][..., -COILS:]
        images = self.waves.conj().T @ self.echoes
        energy = (abs(images) ** 2).sum(-1).T
        self.model = PhaseModel(self.patterns, self.waves, positions(height), positions(columns), energy[None])
        amplitude = np.sqrt(energy.sum(0))
        amplitude[amplitude < FAINT * amplitude.max()] = 0
        self.column_weights = amplitude / (self.echoes.shape[2] * amplitude.sum() or 1)

        # Windows are brought to a like power, or the central one would rule, and to a mean eigenvalue of 1.
        self.width = max(min(WINDOW // self.echoes.shape[2], height // 4), 3)
        windows = self._windows(images)
        power = (abs(windows) ** 2).sum(-1, keepdims=True) + 1e-30
        gains = 1 / (power + np.median(power, 1, keepdims=True))
        spacings = sliding_window_view(self.row_gaps, self.width - 1)
        gains *= (spacings == spacings[len(spacings) // 2]).all(1)[:, None]  # only windows of one shape depend alike
        self.gains = np.sqrt(gains * windows.shape[2] / (gains * power).sum(1, keepdims=True))

    def _windows(self, images: np.ndarray) -> np.ndarray:
        """(x, window, coil × row), from coil images (x, y, coil)."""
        windows = sliding_window_view(self.fourier @ images, self.width, axis=1)
        return windows.reshape(*windows.shape[:2], -1)

    def _gram(self, images: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each column's share of the cost, its Gram matrix with ε on the diagonal, and its windows."""
        windows = self._windows(images) * self.gains
        gram = windows.conj().mT @ windows + epsilon * np.eye(windows.shape[2])
        return self.column_weights * np.linalg.slogdet(gram)[1], gram, windows

    def column_costs(self, phase_rad: np.ndarray | float = 0.0, epsilon: float = LOW_EPSILON) -> np.ndarray:
        """(x,), if each echo has that phase all over the image. They add up to the cost."""
        echoes = self.echoes * np.exp(-1j * np.reshape(phase_rad, (-1, 1)))
        return self._gram(self.waves.conj().T @ echoes, epsilon)[0]

    def _cost(self, epsilon: float, matrices: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """A `phases.Cost`."""
        inverse = np.linalg.inv(matrices)
        images = inverse @ self.echoes
        costs, gram, windows = self._gram(images, epsilon)
        by_window = windows @ np.linalg.inv(gram) * (2 * self.column_weights[:, None, None] * self.gains)
        by_row = np.zeros_like(images)
        for row in range(self.width):
            by_row[:, row : row + windows.shape[1]] += by_window[..., row :: self.width]
        return float(costs.sum()), images, inverse.conj().mT @ (self.fourier.conj().T @ by_row)

    def fit(self, stages: Stages, start: PhasePolynomials | None = None) -> tuple[PhasePolynomials, float]:
        """The phases of least cost near `start`, or near zero, and that cost."""
        phases = start or PhasePolynomials.zero(len(self.patterns))
        for terms, epsilon in stages:
            phases, cost = self.model.fit(partial(self._cost, epsilon), phases, terms, TOLERANCE, ITERATIONS)
        return phases, cost

    def placement(self, phases: PhasePolynomials, offset_rad: float = 0.0, half_turn: bool = False) -> Placement:
        """Choose among the fits that equal this one but for a shift of the image.

        With S interleaved shots, a phase that rises evenly from shot to shot moves the image by 1/S of the field of
        view. With a `half_turn` between the polarities, if that is open, it moves it by half as much.

        The image lies where the shots agree best. If they agree nowhere, or only with the object cut by the edge of the
        field of view, it goes to the middle. The polarity phase, now `offset_rad`, goes beyond ±π/2 only if the shots
        then agree closely.
        """
        shots = len(self.patterns)
        steps = np.arange(2 * shots)
        shifts = steps / (2 * shots)  # of the field of view
        by_echo = np.exp(1j * np.pi * np.outer(steps, ky_of(self.patterns) / shots + odd_of(self.patterns)))
        turns = np.transpose([by_echo[:, shot_of(self.patterns) == shot].mean(1) for shot in range(shots)])
        factors = np.exp(1j * np.tensordot(phases.shots[:, 0], self.model.terms, 1))
        agreement = (abs(np.tensordot(turns, factors, 1)) * self.model.weights).sum((1, 2)) / shots
        large = np.cos(offset_rad + np.pi * steps) < 0
        can_tell = half_turn and self.row_gaps.max() == (self.row_gaps.min() if shots > 1 else 1)
        close = agreement > CLOSE_AGREEMENT ** max(math.comb(shots, 2), 1)
        possible = (abs(turns).min(1) > 0.999) & (~large | (can_tell & close))

        profile = (abs(np.linalg.solve(self.model.matrices(phases), self.echoes)) ** 2).sum((0, 2)) + 1e-30
        y = positions(len(profile))
        at_edge = np.interp(0.5 - shifts, y, profile / profile.max(), period=1)
        best = np.where(possible, agreement - 1e-3 * large, -1).argmax()
        ambiguous = agreement[best] < LEAST_AGREEMENT or at_edge[best] > 0.1 + 10 * at_edge[possible].min(initial=1)
        if ambiguous:
            best = np.where(possible, np.cos(2 * np.pi * np.add.outer(shifts, y)) @ profile, -np.inf).argmax()
        return Placement(np.angle(turns[best]), bool(best % 2), bool(ambiguous))


@dataclass(frozen=True, eq=False)
class GhostFit:
    patterns: Patterns  # the reading
    ghost: Ghost
    cost: float
    ambiguous: bool = False  # as in `Placement`


def _rough_ghost(centre: Centre) -> Ghost:
    """The best on a grid, from each column's cost at a few phases."""
    angles = 2 * np.pi * np.arange(ANGLES) / ANGLES
    costs = np.array([centre.column_costs(angle * odd_of(centre.patterns), MIDDLE_EPSILON) for angle in angles])
    columns = np.arange(costs.shape[1])
    slopes = 2 * np.pi * np.linspace(-LARGEST_SHIFT, LARGEST_SHIFT, 16 * LARGEST_SHIFT + 1)
    nearest = np.rint(np.add.outer(angles, np.outer(slopes, positions(len(columns)))) / angles[1]).astype(int)
    totals = costs[nearest % ANGLES, columns].sum(-1)
    angle, slope = np.unravel_index(totals.argmin(), totals.shape)
    return Ghost(float(angles[angle]), float(slopes[slope]))


def fit_ghost(lines: np.ndarray, patterns: Patterns, rows: int, half_turn: bool = False) -> GhostFit:
    """The linear polarity phase under one reading, together with the shots' own phases along x. See `find_ghost`."""
    if not lines.any():
        return GhostFit(patterns, Ghost(), 0.0)
    centre = Centre(lines, patterns, rows)
    ghost = Ghost()
    if odd_of(patterns).any():
        ghost = _rough_ghost(centre)
        centre = Centre(ghost.remove(lines, odd_of(patterns)), patterns, rows)  # so that both are cropped alike
    phases, cost = centre.fit([(ALONG_X, HIGH_EPSILON), (ALONG_X, LOW_EPSILON)])
    ghost += Ghost(*phases.polarity[0, :ALONG_X])
    place = centre.placement(phases, ghost.offset_rad, half_turn)
    offset_rad = np.angle(np.exp(1j * (ghost.offset_rad + np.pi * place.half_turn)))
    return GhostFit(patterns, Ghost(float(offset_rad), float(ghost.slope_rad)), cost, place.ambiguous)


def find_ghost(lines: np.ndarray, readings: Sequence[Patterns], rows: int, half_turn: bool = True) -> GhostFit:
    """The likeliest of an unweighted image's `readings`, and its ghost. That is zero unless the data clearly have one.

    `lines` are (line, coil, kx), shot after shot, on a grid of that many `rows`. The readings differ in their
    polarities. Without `half_turn` the ghost's offset is known to lie within ±π/2.
    """
    one_polarity = tuple(replace(pattern, odd=(False,) * len(pattern.ky)) for pattern in readings[0])
    fits = [replace(fit_ghost(lines, one_polarity, rows), patterns=readings[0], ghost=Ghost())]
    fits += [fit_ghost(lines, patterns, rows, half_turn) for patterns in readings]
    telling = fits[:2] + [fit for fit in fits[2:] if not fit.ambiguous or fit.ghost.size_rad > TELLING_RAD]
    return contenders({fit: fit.cost for fit in telling})[0]


def polarity_readings(patterns: Patterns) -> list[Patterns]:
    """The `patterns`, and then the other ways in which shots that are not labelled may have begun.

    A shot's echoes alternate, so only the polarity of its first is in doubt. Partial Fourier can cut some shots one
    echo shorter than the others, and some sequences begin every second shot with the other polarity.
    """
    shots = np.arange(len(patterns))
    turns = [shots >= first for first in range(len(shots), 0, -1)]
    turns += [turned ^ (shots % 2 == 1) for turned in turns if len(shots) > 2]
    return [
        tuple(one.turned() if turn else one for one, turn in zip(patterns, turned, strict=True)) for turned in turns
    ]
