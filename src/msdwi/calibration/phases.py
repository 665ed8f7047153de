"""Smooth phases that differ between the shots of an unweighted image, and between its readout polarities.

Breathing and vibration turn each shot a little, and eddy currents turn the two polarities opposite ways. In an image
column x, echo e therefore measures

    Σ_y B[x, e, y] image[y],        B = the echo's Fourier wave × exp(i × its phase at (y, x))

The phases are cubic polynomials in x and y. They are fitted on the centre of k-space, to a cost that a caller gives.
The polarity phase is always that of odd echoes over even ones, and each polarity has half of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from msdwi.data.acquisition import Patterns, odd_of, shot_of
from msdwi.numerics.fourier import positions, to_image, to_kspace

POWERS = [(in_y, degree - in_y) for degree in range(4) for in_y in range(degree + 1)]  # of y and of x
ALONG_X, PLANE, CUBIC = 2, 3, len(POWERS)  # how many of those terms a fit may use
BACKGROUND_WEIGHT = 0.02  # of the mean, so that the polynomials stay defined where there is no signal

# From B (x, echo, y): the cost, the coil images u (x, y, coil), and λ (x, echo, coil) with d cost = −Re⟨λ, dB u⟩.
Cost = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


def monomials(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(term, y, x), at positions that are shares of the field of view."""
    return np.array([np.outer(y**in_y, x**in_x) for in_y, in_x in POWERS])


@dataclass(frozen=True)
class Ghost:
    """The part of the polarity phase that is linear in x, which conversion removes."""

    offset_rad: float = 0.0  # at the centre
    slope_rad: float = 0.0  # across the field of view; 2π for each sample by which the echoes are shifted
    error_rad: float = 0.0  # the standard error of a fit to navigators

    def __add__(self, other: "Ghost") -> "Ghost":
        return Ghost(self.offset_rad + other.offset_rad, self.slope_rad + other.slope_rad, self.error_rad)

    @property
    def size_rad(self) -> float:
        """Its largest phase in the middle half of the field of view."""
        return abs(self.offset_rad) + abs(self.slope_rad) / 4

    def phase_rad(self, nx: int) -> np.ndarray:
        return self.offset_rad + self.slope_rad * positions(nx)

    def corrections(self, nx: int) -> np.ndarray:
        """The factors (polarity, x) that remove it from even and from odd echoes."""
        return np.exp(np.outer([0.5j, -0.5j], self.phase_rad(nx))).astype(np.complex64)

    def remove(self, lines: np.ndarray, odd: np.ndarray) -> np.ndarray:
        """From `lines` (line, coil, kx)."""
        factors = self.corrections(lines.shape[-1])[odd.astype(int), None]
        return to_kspace(factors * to_image(lines, axes=(-1,)), axes=(-1,))


@dataclass(frozen=True, eq=False)
class PhasePolynomials:
    """Coefficients of the `monomials`, in radians."""

    shots: np.ndarray  # (shot, band, term), with a mean of zero over the shots
    polarity: np.ndarray  # (band, term)

    @classmethod
    def zero(cls, shots: int, bands: int = 1) -> Self:
        return cls(np.zeros((shots, bands, len(POWERS))), np.zeros((bands, len(POWERS))))

    @classmethod
    def constant(cls, shots_rad: np.ndarray) -> Self:
        phases = cls.zero(len(shots_rad))
        about_mean = np.angle(np.exp(1j * shots_rad) * np.exp(-1j * shots_rad).sum())
        phases.shots[:, 0, 0] = about_mean - about_mean.mean()
        return phases


class PhaseModel:
    """One image's echoes on a coarse grid.

    waves    (echo, band × y): each echo's Fourier wave; or (x, echo, band × y)
    y, x     the grid's positions within one band
    energy   (band, y, x): roughly where the signal is
    """

    def __init__(self, patterns: Patterns, waves: np.ndarray, y: np.ndarray, x: np.ndarray, energy: np.ndarray) -> None:
        from scipy import linalg  # not at the top: most inspections fit nothing

        self.waves = waves
        self.terms = monomials(y, x)
        self.weights = energy / energy.sum((1, 2), keepdims=True).clip(1e-300)
        self.contrasts = linalg.helmert(len(patterns)).T * np.sqrt(len(patterns))  # (shot, shot − 1), orthogonal to 1
        odd = odd_of(patterns)
        sign = (odd - 0.5) * (odd.any() and not odd.all())
        design = np.c_[self.contrasts[shot_of(patterns)], sign]  # each echo's share of each fitted polynomial
        self.design, self.group = np.unique(design, axis=0, return_inverse=True)

        # Polynomials that are orthonormal over the signal make the fit well conditioned.
        weights = self.weights + BACKGROUND_WEIGHT / self.weights[0].size
        gram = np.einsum("ayx,byx,nyx->nab", self.terms, self.terms, weights, optimize=True)
        self.from_orthonormal = np.linalg.inv(np.linalg.cholesky(gram))  # (band, orthonormal term, term)

    def _polynomials(self, phases: PhasePolynomials) -> np.ndarray:
        """(polynomial, band, term)."""
        shots = np.tensordot(self.contrasts.T / len(self.contrasts), phases.shots, 1)
        return np.concatenate([shots, phases.polarity[None]])

    def _matrices(self, polynomials: np.ndarray) -> np.ndarray:
        by_group = np.tensordot(np.tensordot(self.design, polynomials, 1), self.terms, 1)
        factors = np.exp(1j * by_group).reshape(len(self.design), -1, self.terms.shape[2])
        return np.ascontiguousarray(factors.transpose(2, 0, 1))[:, self.group] * self.waves

    def matrices(self, phases: PhasePolynomials) -> np.ndarray:
        """B, as (x, echo, band × y)."""
        return self._matrices(self._polynomials(phases))

    def size_rad(self, coefficients: np.ndarray) -> np.ndarray:
        """For each band, the root mean square over the signal of the polynomials (..., band, term)."""
        power = (np.tensordot(coefficients, self.terms, 1) ** 2 * self.weights).sum((-2, -1))
        return np.asarray(np.sqrt(power.reshape(-1, len(self.weights)).mean(0)))

    def fit(
        self, cost: Cost, start: PhasePolynomials, terms: int, tolerance: float, iterations: int
    ) -> tuple[PhasePolynomials, float]:
        """Descend from `start` by L-BFGS, in the first `terms`, until a step gains less than `tolerance`."""
        from scipy import optimize

        basis = self.from_orthonormal[:, :terms]
        first = self._polynomials(start)
        echo_shares = self.design[self.group].T

        def moved(step: np.ndarray) -> np.ndarray:
            return np.asarray(first + np.einsum("pna,nab->pnb", step.reshape(len(first), *basis.shape[:2]), basis))

        def cost_and_gradient(step: np.ndarray) -> tuple[float, np.ndarray]:
            matrices = self._matrices(moved(0.1 * step))  # the first trial step is then a tenth of a radian
            value, images, multipliers = cost(matrices)
            by_echo = (matrices * (multipliers.conj() @ images.mT)).imag
            by_pixel = (echo_shares @ by_echo).transpose(1, 2, 0).reshape(len(first), len(basis), -1)
            by_term = by_pixel @ self.terms.reshape(len(POWERS), -1).T
            return value, 0.1 * np.einsum("pnb,nab->pna", by_term, basis).ravel()

        values = [np.inf]

        def stop_when_slow(intermediate_result: optimize.OptimizeResult) -> None:
            values.append(intermediate_result.fun)
            if len(values) > 2 and values[-3] - values[-1] < tolerance:
                raise StopIteration

        origin = np.zeros(len(first) * basis.shape[0] * basis.shape[1])
        options = {"maxfun": iterations, "ftol": 0, "maxcor": 20}
        found = optimize.minimize(
            cost_and_gradient, origin, jac=True, method="L-BFGS-B", callback=stop_when_slow, options=options
        )
        polynomials = moved(0.1 * found.x)
        return PhasePolynomials(np.tensordot(self.contrasts, polynomials[:-1], 1), polynomials[-1]), float(found.fun)
