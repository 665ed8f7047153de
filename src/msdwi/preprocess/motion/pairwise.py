"""Registration of two images that differ in contrast and shading.

Within a patch a few voxels wide there are seldom more than two tissues, so one image is a linear function of the
other, whose slope is negative where fluid is bright in one and dark in the other. The cost is the sum over patches of
log(1 − ρ²), with ρ their correlation: minus the mutual information of two Gaussian variables. It is blind to shading,
and gives little say to the patches in which the linear relation fails, as it does at the skull.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from msdwi.preprocess.motion.transforms import EDDY, ROTATION, TRANSLATION, Grid, compose, decompose, sensitivity
from msdwi.preprocess.spline import Blurred, level_steps

BLURS = (1 / 32, 1 / 80, 1 / 400)  # the standard deviation at each level, as a share of the width
SIDE = 3  # samples along each side of a patch
FLAT_SIDE = 5  # the same within the slices of a thin slab
MAX_POINTS = 100_000
ROUGH_POINTS = 25_000  # at the levels that only bring the images close

SAMPLES_PER_OBSERVATION = 20  # neighbouring samples of a blurred image are not independent
FLATNESS = 0.02  # of the median patch's variance: much flatter patches count for nothing
EXPECTED_MOTION = 0.03  # of the width: the prior that holds whatever the images leave open
REGION_SPLITS = 4  # which make 16 regions
# Heads, down to an SNR of 5, beat the similarity of shuffled patches by 0.13 to 0.46. A measured spinal cord did by up
# to 0.05, and its false moves gained up to 3.4 standard errors.
CLEAR_MATCH = 0.08
UNCLEAR_SUPPORT = 5.0


def patches(region: np.ndarray, grid: Grid, blur_mm: float, *, overlap: bool) -> np.ndarray:
    """Positions (patch, point, 3), in mm, of patches within `region` (i, j, k). If there are many, a random subset."""
    steps = level_steps(grid, blur_mm)
    sides = np.where(grid.thin, 1, FLAT_SIDE if grid.thin.any() else SIDE)
    offsets = np.indices(tuple(sides)).reshape(3, -1).T * steps
    extent = (sides - 1) * steps + 1
    strides = np.maximum(sides * steps // (1 + overlap), 1)
    rooms = zip(grid.shape - extent, strides, strict=True)
    starts = [np.arange(room % stride // 2, room + 1, stride) for room, stride in rooms]
    inside = region[np.ix_(*(along + half for along, half in zip(starts, extent // 2, strict=True)))]
    corners = np.transpose([along[places] for along, places in zip(starts, np.nonzero(inside), strict=True)])
    limit = MAX_POINTS if blur_mm < 0.9 * BLURS[-2] * grid.width_mm else ROUGH_POINTS
    shuffled = np.random.default_rng(0).permutation(len(corners))
    chosen = np.sort(shuffled[: limit // len(offsets)])
    return np.ascontiguousarray(grid.positions(corners[chosen, None] + offsets))


def _support(gains: np.ndarray, points: np.ndarray, needed: float) -> float:
    """The share of a fit to keep, from what it `gains` (patch,) in the patches at `points` (patch, point, 3).

    A true move improves the match all over the object. Anatomy that passes for one, as where a contrast reverses,
    improves it here and worsens it there. So the gain is judged against its scatter between regions, not the noise.
    All is kept from `needed` standard errors on, and nothing from one fewer down.
    """
    centres = points.mean(axis=1)
    regions = [np.arange(len(gains))]
    for _ in range(int(min(REGION_SPLITS, np.log2(max(len(gains), 1))))):
        ordered = (own[centres[own, np.ptp(centres[own], axis=0).argmax()].argsort()] for own in regions)
        regions = [half for own in ordered for half in np.array_split(own, 2)]
    sums = np.array([gains[own].sum() for own in regions])
    score = sums.mean() * np.sqrt(len(sums) - 1) / (sums.std() + 1e-12)
    return float(np.interp(score, (needed - 1, needed), (0, 1)))


def keep_supported(
    parameters: np.ndarray, cost: Callable[[np.ndarray], np.ndarray], points: np.ndarray, needed: float
) -> np.ndarray:
    """Shrink the eddy currents, rotations and translations in `parameters` (volume, 9) to their `_support`.

    `cost` gives, for any parameters, the cost (patch,) of the patches at `points`.
    """
    kept = parameters.copy()
    fitted = cost(kept)
    for part in (EDDY, ROTATION, TRANSLATION):
        without = kept.copy()
        without[:, part] = 0
        if abs(kept[:, part]).max() > 1e-6 and (share := _support(cost(without) - fitted, points, needed)) < 1:
            kept[:, part] *= share
            fitted = cost(kept)
    return kept


@dataclass(frozen=True, eq=False)
class Match:
    transform: np.ndarray  # from positions in the target to positions in the moving image
    similarity: float  # the mean of ρ² over the patches in view, at the last level
    overlap: float  # the share of the target's patches that were in view


class _Cost:
    """The cost at one level, over the points that both images cover at the starting transform."""

    def __init__(self, target: Blurred, moving: Blurred, points: np.ndarray, start: np.ndarray) -> None:
        weights = target.coverage(np.eye(4), points) * moving.coverage(start, points)
        used = weights.mean(axis=1) > 0.2
        self.moving = moving
        self.points = points[used]
        self.weights = weights[used].astype(float)
        self.counts = self.weights.sum(axis=1)
        self.target = self._centred(target.sample(np.eye(4), self.points)[0])
        self.target_power = self._power(self.target) + self._floor(self.target)
        self.floor = self._floor(self._centred(moving.sample(start, self.points)[0]))

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - ((self.weights * values).sum(axis=1) / self.counts)[:, None]

    def _power(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("pn,pn,pn->p", self.weights, values, values)

    def _floor(self, values: np.ndarray) -> np.ndarray:
        variances = self._power(values) / self.counts
        typical = max(np.median(variances), 0.01 * variances.mean()) if variances.any() else 1.0
        return FLATNESS * typical * self.counts

    def _fit(self, transform: np.ndarray) -> tuple[np.ndarray, ...]:
        """The moving image's centred values and slopes, and for each patch its power, regression slope and ρ²."""
        values, slopes = self.moving.sample(transform, self.points)
        values = self._centred(values)
        power = self._power(values) + self.floor
        cross = np.einsum("pn,pn,pn->p", self.weights, values, self.target)
        return values, slopes, power, cross / power, cross**2 / (power * self.target_power)

    def similarity(self, transform: np.ndarray) -> float:
        return float(self._fit(transform)[-1].mean()) if len(self.points) else 0.0

    def chance(self, transform: np.ndarray) -> float:
        """The similarity when each patch is compared with a random one of the target."""
        values, _, power, _, _ = self._fit(transform)
        order = np.random.default_rng(0).permutation(len(values))
        cross = np.einsum("pn,pn,pn->p", self.weights, values, self._centred(self.target[order]))
        return float(np.mean(cross**2 / (power * self.target_power[order])))

    def by_patch(self, transform: np.ndarray) -> np.ndarray:
        """The cost (patch,), to within a factor."""
        return self.counts * np.log1p(-self._fit(transform)[-1])

    def __call__(self, transform: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost, and its derivative by the entries of `transform`."""
        values, slopes, _, gain, rho_squared = self._fit(transform)
        observations = self.counts / SAMPLES_PER_OBSERVATION
        scale = observations * gain / ((1 - rho_squared) * self.target_power)
        by_value = scale[:, None] * self.weights * (gain[:, None] * values - self.target)
        by_point = (by_value[..., None] * slopes).reshape(-1, 3)
        moments = np.c_[by_point.T @ self.points.reshape(-1, 3), by_point.sum(axis=0)]
        derivative = np.zeros((4, 4))
        derivative[:3] = np.linalg.solve(transform[:3, :3].T, moments)
        return float(observations @ np.log1p(-rho_squared)) / 2, derivative

    def curvature(self, transform: np.ndarray, generators: np.ndarray) -> np.ndarray:
        """The Gauss-Newton approximation to the second derivative along the generators."""
        values, slopes, power, _, rho_squared = self._fit(transform)
        change = sensitivity(slopes, self.points, generators)
        change -= (self.weights / self.counts[:, None])[:, None] @ change
        change -= values[..., None] * ((self.weights * values / power[:, None])[:, None] @ change)
        scale = self.counts / SAMPLES_PER_OBSERVATION * rho_squared / ((1 - rho_squared) * power)
        rows = (change * np.sqrt(scale[:, None] * self.weights)[..., None]).reshape(-1, len(generators))
        return rows.T @ rows


def _minimise(cost: _Cost, start: np.ndarray, generators: np.ndarray, so_far: np.ndarray) -> np.ndarray:
    """A step along the generators, which are scaled to one standard deviation of the prior, by preconditioned BFGS."""
    curvature = cost.curvature(start, generators) + np.eye(len(generators))
    whiten = np.linalg.inv(np.linalg.cholesky(curvature)).T

    def objective(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        step = whiten @ whitened
        logarithm = np.tensordot(step, generators, 1)
        value, derivative = cost(start @ linalg.expm(logarithm))
        by_logarithm = linalg.expm_frechet(logarithm.T, start.T @ derivative, compute_expm=False)
        total = so_far + step
        return value + total @ total / 2, whiten.T @ (np.tensordot(generators, by_logarithm, 2) + total)

    options = {"gtol": 0.03, "ftol": 0, "maxfun": 40}
    return whiten @ optimize.minimize(objective, 0 * so_far, jac=True, method="L-BFGS-B", options=options).x


class Target:
    """An image (i, j, k) to which others are registered, within the boolean `region`.

    `blurs` are the levels' standard deviations, coarsest first, as shares of the grid's width.
    """

    def __init__(self, volume: np.ndarray, grid: Grid, region: np.ndarray, blurs: Sequence[float] = BLURS) -> None:
        self.grid = grid
        self.levels = [
            (blur_mm, Blurred(volume, grid, blur_mm), patches(region, grid, blur_mm, overlap=True))
            for blur_mm in np.multiply(blurs, grid.width_mm)
        ]

    def register(
        self, volume: np.ndarray, grid: Grid, generators: np.ndarray, start: np.ndarray | None = None
    ) -> Match:
        """Find the transform start · exp(Σ θ generators) that lays `volume` (i, j, k), on `grid`, over the target.

        `generators` are (parameter, 4, 4), from the module `transforms`. The default `start` is the identity.
        """
        transform = np.eye(4) if start is None else start
        lever_mm = np.where(generators[:, :3, 3].any(axis=1), 1, self.grid.width_mm / 3)
        generators = generators * (EXPECTED_MOTION * self.grid.width_mm / lever_mm)[:, None, None]
        so_far = np.zeros(len(generators))
        for blur_mm, target, points in self.levels:
            moving = Blurred(volume, grid, blur_mm)
            cost = _Cost(target, moving, points, transform)
            if len(cost.points) and len(generators):
                step = _minimise(cost, transform, generators, so_far)
                transform = transform @ linalg.expm(np.tensordot(step, generators, 1))
                so_far = so_far + step
        return Match(transform, cost.similarity(transform), len(cost.points) / max(len(points), 1))

    def supported(self, volume: np.ndarray, transform: np.ndarray, phase_axis: int) -> np.ndarray:
        """The `transform` of `volume`, on the same grid, as far as it is supported if the match is unclear."""
        blur_mm, target, points = self.levels[-1]
        cost = _Cost(target, Blurred(volume, self.grid, blur_mm), points, transform)
        if not len(cost.points) or cost.similarity(transform) > cost.chance(transform) + CLEAR_MATCH:
            return transform
        parameters = decompose(transform[None], phase_axis)
        kept = keep_supported(
            parameters, lambda trial: cost.by_patch(compose(trial, phase_axis)[0]), cost.points, UNCLEAR_SUPPORT
        )
        return compose(kept, phase_axis)[0]
