"""Merging the shots of an unweighted image into k-space that is fit to calibrate from, with no coil maps.

Smooth coil maps make the calibration matrix, of all small patches of the coils' k-spaces, low in rank. Ghosts raise
its rank. So the phases of the shots and polarities are taken to be those that give it the least log-determinant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from msdwi.calibration.phases import DEGREE, PhaseModel, PhasePolynomials
from msdwi.data.acquisition import Patterns, acquired_rows, central_rows, ky_of, shot_of
from msdwi.numerics.fourier import centre, inverse_dft, positions, to_image, to_kspace

SIZE = 32  # of the centre of k-space, in samples a side
COILS = 6  # the strongest virtual ones
KERNEL = 4
# The degree of the polynomials, and ε as a share of the mean eigenvalue. A high ε sees past strong ghosts.
STAGES = ((1, 1e-1), (DEGREE, 1e-2), (DEGREE, 3e-4))
TOLERANCE = 0.02  # in the log-determinant
ITERATIONS = 25  # a stage
CLEAR_GAIN = 1.0  # in the log-determinant; a fit to noise alone gains less
DOUBTFUL_GHOST = 0.07  # clean simulated slices give 0.01, and a clean measured head 0.04
TRIALS = 60  # random sets of constant phases, if the first fit leaves a doubtful ghost
RESTARTS = 3  # from the best of them
LEAST_AGREEMENT = 0.75  # the length of the mean of exp(i × the shots' phases), which is this at 0.75 rad


@dataclass(frozen=True, eq=False)
class Merged:
    kspace: np.ndarray  # (coil, ky, kx), zero but for its centre
    phases: PhasePolynomials
    shot_rad: float  # the root mean square over the signal of the shots' phases
    polarity_rad: float  # and of that between the polarities
    ghost_level: float  # what is left, as a share of the signal
    ambiguous: bool  # the shots' phases were too large to tell the image from its ghosts, so the centred one was taken


def _patches(images: np.ndarray) -> np.ndarray:
    """The transposed calibration matrix of coil images (x, y, coil)."""
    kspace = to_kspace(images.T)
    size = [length - KERNEL + 1 for length in kspace.shape[1:]]
    return sliding_window_view(kspace, size, axis=(1, 2)).reshape(-1, size[0] * size[1])


def _patches_adjoint(matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    kspace = np.zeros(shape[::-1], matrix.dtype)
    rows, columns = (length - KERNEL + 1 for length in kspace.shape[1:])
    copies = matrix.reshape(-1, KERNEL, KERNEL, rows, columns)
    for y, x in np.ndindex(KERNEL, KERNEL):
        kspace[:, y : y + rows, x : x + columns] += copies[:, y, x]
    return to_image(kspace).T


def _inverse_gram(patches: np.ndarray, epsilon: float) -> tuple[np.ndarray, float]:
    """(HᴴH / patches + εI)⁻¹, and the log-determinant of what was inverted."""
    gram = linalg.blas.zherk(1 / patches.shape[1], patches.T, trans=2).conj() + epsilon * np.eye(len(patches))
    factor = linalg.cho_factor(gram, check_finite=False)
    inverse = linalg.cho_solve(factor, np.eye(len(gram)), check_finite=False)
    return inverse, 2 * float(np.log(factor[0].diagonal().real).sum())


def _log_determinant(hybrid: np.ndarray, epsilon: float, matrices: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """A `phases.Cost`, for echoes (x, echo, coil) of unit mean power."""
    inverse = np.linalg.inv(matrices)
    images = inverse @ hybrid
    patches = _patches(images)
    weights, value = _inverse_gram(patches, epsilon)
    gradient = _patches_adjoint(weights * (2 / patches.shape[1]) @ patches, images.shape)
    return value, images, inverse.conj().mT @ gradient


def _ghost_level(images: np.ndarray) -> float:
    """The amplitude of whatever shares pixels with the object, over the object's own, in coil images (x, y, coil).

    A ghost brings the coil sensitivities of the place that it came from. Capon's estimator (Proc IEEE 1969;57:1408)
    gives each pixel's power along each direction among the coils, and the second strongest is the ghost's. Noise
    alone makes that about twice the weakest. Rows near the edges, where a head may fold over, are left out.
    """
    coils = images.shape[2]
    if coils < 4:
        return 0.0
    weights = _inverse_gram(_patches(images), 1e-5)[0].reshape(coils, KERNEL**2, coils, KERNEL**2)
    along_y, along_x = (
        np.exp(-2j * np.pi * np.outer(at, np.arange(KERNEL))) for at in (positions(7, 14), positions(12))
    )
    waves = np.kron(along_y, along_x)
    power = 1 / np.linalg.eigvalsh(np.einsum("pa,iajb,pb->pij", waves.conj(), weights, waves, optimize=True))
    return float(np.sqrt((power[:, 1] - 2 * power[:, -1]).clip(0).sum() / power[:, 0].sum()))


class Centre:
    """The fully sampled centre of one image's k-space. `lines` are (line, coil, kx), shot after shot."""

    def __init__(self, lines: np.ndarray, patterns: Patterns, rows: int) -> None:
        run = central_rows(acquired_rows(patterns, rows))
        first = max(run.start, min(rows // 2 - SIZE // 2, run.stop - SIZE))
        nx = lines.shape[2]
        self.shape = lines.shape[1], rows, nx
        self.region = slice(first, min(first + SIZE, run.stop)), centre(nx, min(nx, SIZE))
        cropped = (pattern.cropped(self.region[0]) for pattern in patterns)
        self.patterns = tuple(pattern for pattern in cropped if pattern.ky)
        ky = ky_of(patterns)
        kept = lines[(ky >= self.region[0].start) & (ky < self.region[0].stop), :, self.region[1]]
        self.hybrid = to_image(kept.astype(complex), axes=(-1,)).transpose(2, 0, 1)  # (x, echo, coil)
        columns, height, _ = self.hybrid.shape
        self.waves = inverse_dft(np.arange(height), ky_of(self.patterns), height).conj().T.astype(complex)

        flat = self.hybrid.reshape(columns * height, -1)
        strongest = self.hybrid @ np.linalg.eigh(flat.conj().T @ flat)[1][:, -COILS:]
        self.compressed = strongest / (np.sqrt(np.mean(abs(strongest) ** 2)) or 1)
        energy = (abs(self.waves.conj().T @ self.compressed) ** 2).sum(-1).T
        self.model = PhaseModel(self.patterns, self.waves, positions(height), positions(columns), energy[None])

    def rank(self) -> float:
        """The log-determinant of the shots as they came. Of two images of one slice, the lower has fewer ghosts."""
        return _log_determinant(self.compressed, STAGES[1][1], self.waves[None])[0]

    def _fit(self, phases: PhasePolynomials, stages: Sequence[tuple[int, float]]) -> tuple[PhasePolynomials, float]:
        for degree, epsilon in stages:
            cost = partial(_log_determinant, self.compressed, epsilon)
            phases, value = self.model.fit(cost, phases, degree, TOLERANCE, ITERATIONS)
        return phases, value

    def _images(self, phases: PhasePolynomials) -> np.ndarray:
        return np.linalg.solve(self.model.matrices(phases), self.compressed)

    def _starts(self) -> list[PhasePolynomials]:
        """The few sets of constant ones, among random trials, that give the lowest rank."""
        shots = len(self.patterns)
        trials = np.random.default_rng(0).uniform(-np.pi, np.pi, (TRIALS, shots))
        images = (
            self.waves.conj().T @ (self.compressed * np.exp(-1j * trial)[shot_of(self.patterns), None])
            for trial in trials
        )
        ranks = [_inverse_gram(_patches(one[..., -4:]), STAGES[0][1])[1] for one in images]
        return [PhasePolynomials.constant(trial) for trial in trials[np.argsort(ranks)[:RESTARTS]]]

    def _unshifted(self, phases: PhasePolynomials) -> tuple[PhasePolynomials, bool]:
        """A phase that rises evenly from shot to shot moves the image by a ghost's distance and leaves its rank.

        The image stays where the shots agree best. If they agree nowhere, or only with the object cut by the edge of
        the field of view, it goes to the middle, and the second value is true.
        """
        shots = len(self.patterns)
        first_ky = np.array([pattern.ky[0] for pattern in self.patterns])
        if shots == 1 or ((ky_of(self.patterns) - first_ky[shot_of(self.patterns)]) % shots).any():
            return phases, False
        shifts = np.arange(shots) / shots  # of the field of view
        turns = 2 * np.pi * np.outer(shifts, first_ky)
        factors = np.exp(1j * np.tensordot(phases.shots[:, 0], self.model.terms, 1))
        agreement = (abs(np.tensordot(np.exp(1j * turns), factors, 1)) * self.model.weights).sum((1, 2)) / shots
        profile = (abs(self._images(phases)) ** 2).sum((0, 2))
        y = positions(len(profile))
        at_edge = np.interp(0.5 - shifts, y, profile / profile.max(), period=1)
        best = int(agreement.argmax())
        ambiguous = agreement[best] < LEAST_AGREEMENT or at_edge[best] > 0.1 + 10 * at_edge.min()
        if ambiguous:
            best = int((np.exp(2j * np.pi * np.add.outer(shifts, y)).real @ profile).argmax())
        if best:
            constants = np.angle((factors * self.model.weights).sum((1, 2))) + turns[best]
            phases = self._fit(PhasePolynomials.constant(constants), STAGES)[0]
        return phases, bool(ambiguous)

    def _search(self) -> PhasePolynomials:
        """The best fit from several starts, if need be; no phases unless they clearly lower the rank."""
        zero = PhasePolynomials.zero(len(self.patterns))
        if self.hybrid.shape[2] == 1:  # with one coil the rank follows the object's shape, and wrong phases lower it
            return zero
        fits = [self._fit(zero, STAGES)]
        if len(self.patterns) > 1 and _ghost_level(self._images(fits[0][0])) > DOUBTFUL_GHOST:
            fits += [self._fit(start, STAGES) for start in self._starts()]
        fits.insert(0, (zero, _log_determinant(self.compressed, STAGES[-1][1], self.waves[None])[0]))
        least = min(value for _, value in fits)
        return next(phases for phases, value in fits if value < least + CLEAR_GAIN)

    def ghost_level(self) -> float:
        """Of the shots as they came, as a share of the signal."""
        return _ghost_level(self.waves.conj().T @ self.compressed)

    def merge(self, start: PhasePolynomials | None = None) -> Merged:
        """Fit and remove the phases. A `start` is taken to be near them."""
        phases, ambiguous = (
            self._unshifted(self._search()) if start is None else (self._fit(start, STAGES[-1:])[0], False)
        )
        kspace = np.zeros(self.shape, np.complex64)
        kspace[:, *self.region] = to_kspace(np.linalg.solve(self.model.matrices(phases), self.hybrid).T)
        shot_rad, polarity_rad = (float(self.model.size_rad(part)[0]) for part in (phases.shots, phases.polarity))
        return Merged(kspace, phases, shot_rad, polarity_rad, _ghost_level(self._images(phases)), ambiguous)
