"""Registration of every volume of a shell to its prediction from the others, under priors learnt from the shell.

The prediction. In a voxel, the signal over the gradient directions is modelled as a Gaussian process: a free mean, a
part that varies smoothly with the direction, and noise. If P is its precision matrix, (P s)ᵥ / Pᵥᵥ is volume v less
its prediction from all the others. P is diagonal in a fixed set of angular components, whatever the voxel's anisotropy.
The idea is that of FSL's eddy (Andersson and Sotiropoulos, NeuroImage 2015;122:166).

The cost is Σ sᵀ P s over voxels, and each Gauss-Newton step moves all volumes at once. Moving one at a time would
stall on any misalignment that varies smoothly with the gradient, as eddy currents do, because the prediction shares
it. The variance of each angular band is estimated patch by patch, so that such a misalignment is judged where tissue
is isotropic, and anisotropy is not taken for motion.

The priors. The finer angular bands hold little but noise, so they measure well how much each of the nine parameters
varies between volumes. A parameter that is seen not to vary is then held still where it is measured badly: along a
phantom's axis of symmetry, say, or in the smooth band, where anisotropy can pass for motion.
In the end each kind of parameter is kept only as far as it lowers the residuals throughout the object.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy import linalg

from msdwi.data.shells import shells
from msdwi.preprocess.motion.pairwise import BLURS, keep_supported, patches
from msdwi.preprocess.motion.transforms import EDDY, Grid, compose, model_generators, sensitivity
from msdwi.preprocess.spline import Blurred

TREND_ORDER = 2
BAND_SIZES = (5, 9)  # the spherical harmonics of orders 2 and 4; whatever is finer is mostly noise
TYPICAL_VARIANCES = (40.0, 1.5, 1.0)  # of the three bands, for a signal summed over a slice; only ratios matter

# The priors' standard deviations. All parameters are in mm here: angles and strains act on a lever.
MAX_SPREAD = 0.15  # of the lever
MIN_SPREAD = 1e-5
EDDY_OTHER = 0.001  # the most by which a volume's scale and shears depart from being linear in the gradient
EDDY_LINEAR = 3.0  # the linear part, over the spread between volumes

VARIANCE_FLOOR = 0.2  # of the median patch's, so that no patch has all the say
SAMPLES_PER_OBSERVATION = 8  # neighbouring samples are not independent, even under the spline's blur alone
SMOOTH_BAND_INFLATION = 4  # of its variance: anisotropy follows the anatomy, so it averages out more slowly than noise
CHUNK = 128  # patches that a thread takes at a time
MAX_STEPS = 25
SUPPORT = 3.0  # standard errors. Motion of 0.1 voxel gained 5 or more, and a fibre phantom's false stretches under 2.
TOLERANCE = 0.01  # of the blur or the voxel: a level ends when no volume moves further than this


def angular_bands(gradients: np.ndarray, trend: np.ndarray | None = None) -> list[np.ndarray]:
    """Three bands of orthonormal components (component, volume), from smooth to fine.

    `gradients` (volume, 3) are unit vectors, or zero for b=0. All are orthogonal to the mean, and to `trend`.
    """
    mean = np.ones((1, len(gradients)))
    contrasts = linalg.null_space(mean if trend is None else np.r_[mean, trend]).T
    covariance = np.exp((gradients @ gradients.T) ** 2)
    variances, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    components = vectors.T[::-1] @ contrasts
    angular = np.count_nonzero(variances > 1e-3)  # repeats of one direction differ by noise alone
    return np.split(components, np.minimum(np.cumsum(BAND_SIZES), angular))


def _b_value_trend(bvals: np.ndarray) -> np.ndarray:
    """Orthonormal components (component, volume), linear and quadratic in b. A single shell has none."""
    count = min(len(shells(np.r_[0, bvals])), 1 + TREND_ORDER)
    if count < 2:
        return np.zeros((0, len(bvals)))
    powers = np.vander(bvals / bvals.mean(), count, increasing=True)
    return np.linalg.qr(powers)[0].T[1:]


def band_variances(gradients: np.ndarray, signals: np.ndarray) -> list[float]:
    """The variance of each band's components in the aligned `signals` (volume, voxel), over their mean square."""
    relative = signals / np.sqrt(np.mean(np.square(signals, dtype=float)))
    return [float(np.mean((band @ relative) ** 2)) + 1e-6 if len(band) else 1.0 for band in angular_bands(gradients)]


def leave_one_out(gradients: np.ndarray, variances: Sequence[float] = TYPICAL_VARIANCES) -> np.ndarray:
    """The matrix (volume, volume), with a zero diagonal, that predicts each volume of a shell from the others."""
    bands = angular_bands(gradients)
    precision = np.sum([band.T @ band / var for band, var in zip(bands, variances, strict=True)], axis=0)
    return np.eye(len(gradients)) - precision / np.diag(precision)[:, None]


def _spread(estimates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The variance of the true values behind noisy estimates (component, parameter), by maximum likelihood."""
    spread = np.mean(estimates**2, axis=0)
    for _ in range(10):
        spread = np.average(estimates**2 - variances, axis=0, weights=(variances + spread) ** -2).clip(0)
    return spread


def _prior_precision(
    estimates: np.ndarray, variances: np.ndarray, gradients: np.ndarray, lever_mm: float
) -> np.ndarray:
    """The prior's precision matrix (9 · volume, 9 · volume), in 1/mm².

    `estimates` and their `variances` are (angular component, 9), in mm and mm². `gradients` are (volume, 3).
    """
    volumes = len(gradients)
    identity = np.eye(volumes)
    blocks = np.zeros((volumes, 9, volumes, 9))
    spreads = _spread(estimates, variances).clip((MIN_SPREAD * lever_mm) ** 2, (MAX_SPREAD * lever_mm) ** 2)
    for parameter, spread in enumerate(spreads):
        covariance = spread * identity
        if parameter >= EDDY.start:
            other = min(spread, (EDDY_OTHER * lever_mm) ** 2)
            covariance = EDDY_LINEAR**2 * spread * gradients @ gradients.T + other * identity
        blocks[:, parameter, :, parameter] = linalg.inv(covariance)
    return blocks.reshape(9 * volumes, -1)


class _Band(NamedTuple):
    components: np.ndarray  # (component, volume), independent and alike
    anatomical: bool  # mostly anisotropy or the decay with b, and not noise


class _Patches(NamedTuple):
    """What each patch says, before it is weighted."""

    samples: np.ndarray  # (patch,): how many are in view
    mean_square: np.ndarray  # (patch,), of the mean volume
    power: np.ndarray  # (patch, band), of the residuals
    derivatives: np.ndarray  # (patch, volume, 9)
    curvatures: np.ndarray  # (patch, 9, 9)

    @property
    def variances(self) -> np.ndarray:
        return self.power / (self.samples[:, None] + 1e-9)


class _Evidence(NamedTuple):
    """The cost's quadratic approximation in one band."""

    band: np.ndarray  # (component, volume)
    anatomical: bool
    curvature: np.ndarray  # (9, 9)
    derivative: np.ndarray  # (component, 9)


def _compare(seen: np.ndarray, points: np.ndarray, bands: list[_Band], generators: np.ndarray) -> _Patches:
    """`seen` (volume, 5, patch, point) has the coverage, the signal and its slopes, for the patches at `points`.

    Each volume may have its own gain and offset in each patch. Without them, white matter that is dim in one direction
    would seem to have drawn back from the fluid beside it.
    """
    covered, signals = seen[:, :2].swapaxes(0, 1).astype(float)
    count = covered.sum(axis=0) + 1e-9
    mean = (covered * signals).sum(axis=0) / count
    slopes = np.moveaxis(seen[:, 2:].sum(axis=0, dtype=float) / count, 0, -1)
    coverage = count / len(seen)
    contrast = np.linalg.qr(np.stack([coverage, coverage * mean], axis=-1))[0]

    def unexplained(values: np.ndarray) -> np.ndarray:
        return values - contrast @ (contrast.mT @ values)

    motion = unexplained(sensitivity(slopes, points, generators) * coverage[..., None])
    residuals = unexplained(np.moveaxis(covered * (signals - mean), 0, -1))
    components = (residuals.reshape(-1, len(seen)) @ band.components.T for band in bands)
    power = np.transpose([(part**2).mean(axis=1).reshape(coverage.shape).sum(axis=1) for part in components])
    return _Patches((coverage**2).sum(axis=1), (mean**2).mean(axis=1), power, residuals.mT @ motion, motion.mT @ motion)


def _observe(
    images: list[Blurred],
    transforms: np.ndarray,
    points: np.ndarray,
    bands: list[_Band],
    generators: np.ndarray,
    pool: Executor,
) -> _Patches:
    seen = np.empty((len(images), 5, *points.shape[:-1]), np.float32)

    def look(image: Blurred, transform: np.ndarray, out: np.ndarray) -> None:
        out[0] = image.coverage(transform, points)
        image.sample_into(out[1:], transform, points)
        out[2:] *= out[0]

    list(pool.map(look, images, transforms, seen))
    chunks = [slice(start, start + CHUNK) for start in range(0, len(points), CHUNK)]
    parts = pool.map(lambda chunk: _compare(seen[:, :, chunk], points[chunk], bands, generators), chunks)
    return _Patches(*map(np.concatenate, zip(*parts, strict=True)))


def _weigh(observed: _Patches, bands: list[_Band], redundancy: float) -> Iterator[_Evidence]:
    samples, mean_square, _, derivatives, curvatures = observed
    for (band, anatomical), variance in zip(bands, observed.variances.T, strict=True):
        seen = variance[(samples > 1) & (variance > 0)]
        if len(seen):
            floor = max(VARIANCE_FLOOR * np.median(seen), 1e-6 * mean_square.mean())
            inflation = SMOOTH_BAND_INFLATION if anatomical else 1
            weights = 1 / (redundancy * inflation * (variance + floor))
            yield _Evidence(
                band, anatomical, np.tensordot(weights, curvatures, 1), band @ np.tensordot(weights, derivatives, 1)
            )


def _step(evidence: list[_Evidence], pose_mm: np.ndarray, gradients: np.ndarray, lever_mm: float) -> np.ndarray:
    """The Gauss-Newton step of all volumes' parameters (volume, 9)."""
    estimates = []
    variances = []
    noise_like = [part for part in evidence if not part.anatomical]
    for band, _, curvature, derivative in noise_like or evidence:
        covariance = np.linalg.inv(curvature + np.eye(9) / (MAX_SPREAD * lever_mm) ** 2)
        estimates.append((band @ pose_mm @ curvature - derivative) @ covariance)
        variances.append(np.tile(np.diag(covariance), (len(band), 1)))
    prior = _prior_precision(np.concatenate(estimates), np.concatenate(variances), gradients, lever_mm)
    curvature = prior + sum(np.kron(part.band.T @ part.band, part.curvature) for part in evidence)
    derivative = prior @ pose_mm.ravel() + sum((part.band.T @ part.derivative).ravel() for part in evidence)
    return -linalg.cho_solve(linalg.cho_factor(curvature), derivative).reshape(pose_mm.shape)


def _bands(gradients: np.ndarray, bvals: np.ndarray) -> list[_Band]:
    trend = _b_value_trend(bvals)
    angular = [band for band in angular_bands(gradients, trend) if len(band)]
    bands = [_Band(band, index == 0 and len(angular) > 1) for index, band in enumerate(angular)]
    return [*bands, _Band(trend, True)] if len(trend) else bands


def align_shell(
    volumes: Sequence[np.ndarray],
    gradients: np.ndarray,
    bvals: np.ndarray,
    grid: Grid,
    region: np.ndarray,
    phase_axis: int,
    pool: Executor,
) -> np.ndarray:
    """Transforms (volume, 4, 4) from the shell's mean pose. Each of `volumes` is (i, j, k), as is the boolean `region`.

    `gradients` (volume, 3) are unit vectors. Zero ones mean b=0, and so no eddy currents.
    `bvals` (volume,) may differ, as in a part of a ramp.

    The distortion that all volumes share cannot be seen by comparing them. It follows from the prior instead: eddy
    currents are nearly linear in the gradient, so the differences between volumes extrapolate to no gradient.
    """
    pose_mm = np.zeros((len(volumes), 9))
    lever_mm = grid.width_mm / 3  # about the head's radius
    levers_mm = np.repeat([1, lever_mm, lever_mm], 3)  # so that every parameter is a displacement
    generators = model_generators(phase_axis) / levers_mm[:, None, None]
    generators[~grid.measurable(generators)] = 0
    generators[EDDY] *= gradients.any()
    bands = _bands(gradients, bvals * gradients.any())
    amplitudes = gradients * np.sqrt(bvals.clip(1) / bvals.clip(1).mean())[:, None]  # which drive the eddy currents
    if not bands:
        return compose(pose_mm, phase_axis)
    for blur_mm in np.multiply(BLURS, grid.width_mm):
        images = list(pool.map(Blurred, volumes, [grid] * len(volumes), [blur_mm] * len(volumes)))
        points = patches(region, grid, blur_mm, overlap=False)
        redundancy = SAMPLES_PER_OBSERVATION * images[0].oversampling
        for _ in range(MAX_STEPS if len(points) else 0):
            observed = _observe(images, compose(pose_mm / levers_mm, phase_axis), points, bands, generators, pool)
            evidence = list(_weigh(observed, bands, redundancy))
            if not evidence:
                break
            step = _step(evidence, pose_mm, amplitudes, lever_mm)
            pose_mm += step
            if np.abs(step).max() < TOLERANCE * max(blur_mm, grid.voxel_mm.min()):
                break

    if not len(points):
        return compose(pose_mm / levers_mm, phase_axis)
    floors = VARIANCE_FLOOR * np.median(observed.variances, axis=0) + 1e-30

    def cost(trial_mm: np.ndarray) -> np.ndarray:
        seen = _observe(images, compose(trial_mm / levers_mm, phase_axis), points, bands, generators, pool)
        return np.log(seen.variances + floors) @ [len(band.components) for band in bands] * (observed.samples > 1)

    return compose(keep_supported(pose_mm, cost, points, SUPPORT) / levers_mm, phase_axis)
