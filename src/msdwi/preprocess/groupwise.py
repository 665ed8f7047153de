"""Registration of every volume of a shell to its prediction from the others.

The cost is Σ sᵀ P s over voxels, with P as in `prediction`, and each Gauss-Newton step moves all volumes at once.
Moving one at a time would stall on any misalignment that varies smoothly with the gradient, as eddy currents do,
because the prediction shares it. The variance of each angular band is estimated patch by patch, so that such a
misalignment is judged where tissue is isotropic, and anisotropy is not taken for motion.
"""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
from scipy import linalg

from msdwi.preprocess.patches import BLURS, patches
from msdwi.preprocess.prediction import angular_bands
from msdwi.preprocess.spline import Blurred
from msdwi.preprocess.transforms import EDDY, ROTATION, TRANSLATION, Grid, compose, model_generators, sensitivity

MAX_STEPS = 25
SAMPLES_PER_OBSERVATION = 8  # neighbouring samples of a blurred image are not independent
TOLERANCE = 0.01  # of the blur or the voxel: a level ends when no volume moves further than this
VARIANCE_FLOOR = 0.2  # of the median patch, so that no patch has all the say

# Standard deviations of the priors
ROTATION_RAD = 0.1
EDDY_LINEAR = 0.05  # of the scale and shears that are linear in the gradient
EDDY_OTHER = 0.001  # of each volume's departure from that


def _prior(gradients: np.ndarray, lever_mm: float) -> np.ndarray:
    """The precision matrix of all parameters, (volume, 9) flattened."""
    identity = np.eye(len(gradients))
    rigid, eddy = np.zeros(9), np.zeros(9)
    rigid[TRANSLATION], rigid[ROTATION], eddy[EDDY] = (ROTATION_RAD * lever_mm) ** -2, ROTATION_RAD**-2, 1
    eddy_covariance = EDDY_LINEAR**2 * gradients @ gradients.T + EDDY_OTHER**2 * identity
    return np.kron(identity, np.diag(rigid)) + np.kron(np.linalg.inv(eddy_covariance), np.diag(eddy))


def _observe(
    images: list[Blurred], transforms: np.ndarray, points: np.ndarray, pool: Executor
) -> tuple[np.ndarray, ...]:
    """Each volume's departure from the mean (volume, ...), the mean, its slopes, and the share in view."""

    def look(image: Blurred, transform: np.ndarray) -> tuple[np.ndarray, ...]:
        values, slopes = image.sample(transform, points)
        covered = image.coverage(transform, points)
        return values, slopes * covered[..., None], covered

    signals, coverage = np.empty((2, len(images), *points.shape[:-1]))
    slope_sum = np.zeros_like(points)
    for volume, (values, slopes, covered) in enumerate(pool.map(look, images, transforms)):
        signals[volume], coverage[volume] = values, covered
        slope_sum += slopes
    count = coverage.sum(axis=0) + 1e-9
    mean = (coverage * signals).sum(axis=0) / count
    return coverage * (signals - mean), mean, slope_sum / count[..., None], count / len(images)


def _normal_equations(
    observed: tuple[np.ndarray, ...], points: np.ndarray, bands: list[np.ndarray], generators: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cost's curvature and derivative by all parameters, (volume, 9) flattened.

    Each volume may have its own gain and offset in each patch. Without them, white matter that is dim in one
    direction would seem to have drawn back from the fluid beside it.
    """
    departures, mean, slopes, coverage = observed
    count, samples = len(departures), (coverage**2).sum(axis=1)
    contrast = np.linalg.qr(np.stack([coverage, coverage * mean], axis=-1))[0]

    def unexplained(values: np.ndarray) -> np.ndarray:
        return values - contrast @ (contrast.mT @ values)

    motion = unexplained(sensitivity(slopes, points, generators) * coverage[..., None])
    residuals = unexplained(np.moveaxis(departures, 0, -1))
    pulls, normals = residuals.mT @ motion, motion.mT @ motion
    curvature, derivative = np.zeros((9 * count, 9 * count)), np.zeros(9 * count)
    for band in bands:
        power = ((residuals.reshape(-1, count) @ band.T) ** 2).mean(axis=1).reshape(coverage.shape).sum(axis=1)
        variance = power / (samples + 1e-9)
        seen = variance[(samples > 1) & (variance > 0)]
        if len(seen):
            floor = max(VARIANCE_FLOOR * np.median(seen), 1e-6 * np.mean(mean**2))
            weights, projector = 1 / (SAMPLES_PER_OBSERVATION * (variance + floor)), band.T @ band
            curvature += np.kron(projector, np.tensordot(weights, normals, 1))
            derivative += (projector @ np.tensordot(weights, pulls, 1)).ravel()
    return curvature, derivative


def align_shell(
    volumes: Sequence[np.ndarray],
    gradients: np.ndarray,
    grid: Grid,
    region: np.ndarray,
    phase_axis: int,
    pool: Executor,
) -> np.ndarray:
    """Transforms (volume, 4, 4) from the shell's mean pose. Zero `gradients` mean b=0, and so no eddy currents.

    The distortion that all volumes share cannot be seen by comparing them. It follows from the prior instead: eddy
    currents are nearly linear in the gradient, so the differences between volumes extrapolate to no gradient.
    """
    parameters = np.zeros((len(volumes), 9))
    if len(volumes) == 1:
        return compose(parameters, phase_axis)
    generators, lever_mm = model_generators(phase_axis), grid.width_mm / 3
    measurable = grid.measurable(generators)
    measurable[EDDY] &= gradients.any()
    free = np.tile(measurable, len(volumes))
    bands = [band for band in angular_bands(gradients) if len(band)]
    prior = _prior(gradients, lever_mm)
    for blur_mm in np.multiply(BLURS, grid.width_mm):
        images = list(pool.map(Blurred, volumes, [grid] * len(volumes), [blur_mm] * len(volumes)))
        points = patches(region, grid, blur_mm, overlap=False)
        for _ in range(MAX_STEPS):
            observed = _observe(images, compose(parameters, phase_axis), points, pool)
            curvature, derivative = _normal_equations(observed, points, bands, generators)
            factor = linalg.cho_factor((curvature + prior)[np.ix_(free, free)])
            step = np.zeros_like(parameters)
            step.flat[free] = -linalg.cho_solve(factor, (derivative + prior @ parameters.ravel())[free])
            parameters += step
            if np.abs(step * np.repeat([1, lever_mm, lever_mm], 3)).max() < TOLERANCE * max(
                blur_mm, grid.voxel_mm.min()
            ):
                break
    return compose(parameters, phase_axis)
