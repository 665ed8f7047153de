"""The sharpened q-ball ODF, or FOD: a fibre's response, the deconvolution by it, and the peaks that the data bear out.

This is the sharpening deconvolution of Descoteaux et al. (IEEE Trans Med Imaging 2009;28:269), but for its kernel.
Theirs is a tensor's exact ODF. Ours is what the q-ball fit makes of the tensor's signal, at the scan's own b-value
and directions, which is far blunter.

A signal here is (voxel, direction): one shell's samples over the b=0 mean. The constants were set on the demo, on
three slices of the 7 T protocol and on random crossings; docs/models.md has the error rates on other data.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from dipy.data import small_sphere

from msdwi.data.frames import unit
from msdwi.models.peaks import PEAKS, amplitudes, harmonic_basis
from msdwi.numerics.algebra import real_product
from msdwi.numerics.jit import kernel as compiled
from msdwi.numerics.lanes import LANES, load, local, store, where_above

SPHERE = small_sphere.vertices  # 181 directions over a hemisphere, where the FOD should not be negative

RESPONSE_SHARE = 0.03  # of the voxels: the most anisotropic give the response
NOISE_MARGIN = 5.0  # standard errors off a voxel's anisotropy, so that noise outside the head is not among those
MOST_RADIAL = 0.7  # of the axial diffusivity, which is an FA of 0.2: anything rounder is no fibre

NEGATIVE_WEIGHT = 0.5  # this and the next two are relative to the kernel's gain at order 2. More merges close fibres
RIDGE = 0.02  # holds down the orders that a low b-value does not measure
ADMM_STEP = 0.1  # the geometric mean of those two converges fastest
RELAXATION = 1.8
ITERATIONS = 25  # to within about 1% of the minimiser

LEAST_FRACTION = 0.2  # of the response's anisotropy; the simulator's grey matter has about 0.15
LEAST_T = 3.0  # standard errors


@dataclass(frozen=True)
class Response:
    """A single fibre, as a tensor with these diffusivities in mm²/s. The defaults are adult white matter's."""

    axial: float = 1.7e-3
    radial: float = 0.3e-3
    voxels: int = 0  # that it was estimated from

    def signal(self, fibres: np.ndarray, bvalue: float, gradients: np.ndarray) -> np.ndarray:
        """(..., direction), for unit vectors (..., 3)."""
        return np.exp(-bvalue * (self.radial + (self.axial - self.radial) * (fibres @ gradients.T) ** 2))


def estimate_response(signal: np.ndarray, bvalue: float, gradients: np.ndarray) -> Response:
    """The median tensor of the voxels whose signal dips most along one axis, or the default if that is no fibre.

    FA would choose fluid and background, whose noise is large beside their signal.
    """
    if not len(signal):
        return Response()
    count = len(gradients)
    dyads = (gradients[:, :, None] * gradients[:, None]).reshape(count, 9)
    to_quadratic = np.linalg.pinv(dyads).T
    quadratic = signal @ to_quadratic
    lowest, middle, _ = np.linalg.eigvalsh(quadratic.reshape(-1, 3, 3)).T
    noise = np.linalg.norm(signal - quadratic @ dyads.T, axis=1) / np.sqrt(max(count - 6, 1))
    error = noise * np.sqrt(15 / count)  # of a difference of eigenvalues, for evenly spread directions
    dip = (middle - lowest - NOISE_MARGIN * error) / signal.mean(1)  # so that the noise of b=0 has no say
    chosen = np.argsort(dip)[int((1 - RESPONSE_SHARE) * len(signal)) :]
    diffusivities = np.linalg.eigvalsh((-np.log(signal[chosen]) @ to_quadratic).reshape(-1, 3, 3)) / bvalue
    axial = float(np.median(diffusivities[:, 2]))
    radial = float(np.median(diffusivities[:, :2].mean(1)))
    return Response(axial, radial, len(chosen)) if abs(radial) < MOST_RADIAL * axial else Response()


@cache
def _sphere_basis(order: int) -> np.ndarray:
    return harmonic_basis(SPHERE, order)


def convolution(response_odfs: np.ndarray, order: int) -> np.ndarray:
    """The matrix from a FOD of that order to its ODF, given the ODF's harmonics for a fibre along each of `SPHERE`."""
    return np.linalg.lstsq(_sphere_basis(order), response_odfs)[0].T


@compiled
def _admm(fods: np.ndarray, to_values: np.ndarray, from_values: np.ndarray) -> None:
    """Turn the unconstrained FODS (block, coefficient, 2) into the constrained ones. Each lane holds a voxel."""
    removed_share = NEGATIVE_WEIGHT**2 / (NEGATIVE_WEIGHT**2 + ADMM_STEP**2)
    values = local((len(to_values), 2))  # the FOD on the sphere, plus the dual variable
    work = local((len(to_values), 2))
    fod = local((len(from_values), 2))
    for block in range(len(fods)):
        unconstrained = fods[block]
        real_product(to_values, unconstrained, values)
        for _ in range(ITERATIONS):
            for direction in range(len(values)):
                for half in range(2):
                    value = load(values, (direction, half))
                    dual = removed_share * where_above(value, 0, 0, value)
                    store(work, (direction, half), value - 2 * dual)
                    store(values, (direction, half), value - RELAXATION * (value - dual))
            real_product(from_values, work, fod)
            for term in range(len(fod)):
                for half in range(2):
                    store(fod, (term, half), load(fod, (term, half)) + load(unconstrained, (term, half)))
            real_product(to_values, fod, work)
            for direction in range(len(values)):
                for half in range(2):
                    moved = load(values, (direction, half)) + RELAXATION * load(work, (direction, half))
                    store(values, (direction, half), moved)
        for term in range(len(fod)):
            for half in range(2):
                store(unconstrained, (term, half), load(fod, (term, half)))


def deconvolve(odfs: np.ndarray, kernel: np.ndarray, order: int) -> np.ndarray:
    """The FODs (voxel, coefficient) that minimise ‖kernel f − odf‖² + RIDGE² ‖f‖² + NEGATIVE_WEIGHT² ∫ min(f, 0)².

    DIPY solves for each voxel's own set of negative directions. ADMM has the same matrices for all voxels.
    """
    gain = np.sqrt(np.mean(kernel.diagonal()[1:6] ** 2))
    kernel = kernel / gain
    basis = _sphere_basis(order) * np.sqrt(4 * np.pi / len(SPHERE))
    inverse = np.linalg.inv(kernel.T @ kernel + RIDGE**2 * np.eye(basis.shape[1]) + ADMM_STEP**2 * basis.T @ basis)
    unconstrained = np.pad(odfs @ (kernel @ inverse / gain), [(0, -len(odfs) % (2 * LANES)), (0, 0)])
    fods = np.array(unconstrained.reshape(-1, 2, LANES, len(inverse)).transpose(0, 3, 1, 2), np.float32, order="C")
    _admm(fods, *(np.array(matrix, np.float32, order="C") for matrix in (basis, ADMM_STEP**2 * inverse @ basis.T)))
    return fods.transpose(0, 2, 3, 1).reshape(unconstrained.shape)[: len(odfs)]


def supported_peaks(
    peaks: np.ndarray, signal: np.ndarray, response: Response, bvalue: float, gradients: np.ndarray
) -> np.ndarray:
    """`peaks` (voxel, 9) without those that the signal does not need. The others move up, and keep their order.

    Deconvolution turns the noise of an isotropic voxel into lobes. So the signal is fitted as a constant plus the
    response along each peak, and the weakest peak is dropped until each has `LEAST_FRACTION` and `LEAST_T`.
    """
    peaks = peaks.reshape(-1, PEAKS, 3)
    kept = np.linalg.norm(peaks, axis=2) > 0
    fibres = response.signal(unit(peaks), bvalue, gradients)
    fibres -= fibres.mean(2, keepdims=True)
    signal = signal - signal.mean(1, keepdims=True)
    products = fibres @ fibres.mT
    projections = np.einsum("vpd,vd->vp", fibres, signal)
    energy = (signal**2).sum(1)
    voxels = np.arange(len(peaks))
    for _ in range(PEAKS):
        inverse = np.linalg.inv(products * kept[:, None] * kept[..., None] + 1e-12 * np.eye(PEAKS))
        fractions = np.einsum("vpq,vq->vp", inverse, projections * kept)
        freedom = (len(gradients) - 1 - 3 * kept.sum(1)).clip(1)
        variance = (energy - (fractions * projections).sum(1)) / freedom
        errors = np.sqrt(abs(variance[:, None] * np.einsum("vpp->vp", inverse)))
        support = np.where(kept, fractions / np.maximum(LEAST_FRACTION, LEAST_T * errors), np.inf)
        weakest = support.argmin(1)
        kept[voxels, weakest] &= support[voxels, weakest] >= 1
    places = np.argsort(~kept, axis=1, kind="stable")
    return np.where(kept[..., None], peaks, 0)[voxels[:, None], places].reshape(-1, 3 * PEAKS)


def glyph_sizes(fods: np.ndarray) -> np.ndarray:
    """Each FOD's height as a share of 0.7 / sr, at most 1: a fibre that has half of its voxel is about that high."""
    return np.asarray((amplitudes(fods, SPHERE).max(-1) / 0.7).clip(0, 1))
