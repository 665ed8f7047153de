"""The diffusion tensor, by weighted linear least squares, and the mean diffusivity of a scan with few directions."""

from dataclasses import dataclass

import numpy as np
from dipy.reconst import dti

from msdwi.data.shells import is_b0
from msdwi.io.series import Series
from msdwi.models.requirements import Shell, tensor_shell, trace_weights
from msdwi.models.voxels import Voxels, empty_map, fit_voxels, shell_table
from msdwi.settings.config import FitSettings

MRTRIX_ELEMENTS = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])  # rows and columns of xx yy zz xy xz yz
MIN_WEIGHT = 1e-8  # of a voxel's largest; it keeps the normal equations regular whatever the samples


@dataclass(frozen=True, eq=False)
class TensorMaps:
    """Maps on the series' grid, in world RAS and mm²/s, zero where nothing was fitted."""

    fa: np.ndarray
    md: np.ndarray
    ad: np.ndarray
    rd: np.ndarray
    v1: np.ndarray  # (i, j, k, 3), unit vectors
    colorfa: np.ndarray  # (i, j, k, 3), FA × |v1|
    diffusivity: np.ndarray  # (i, j, k, 6), xx yy zz xy xz yz
    fitted: np.ndarray  # bool: the mask without its unusable voxels
    shell: Shell


def _weighted_fit(design: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """DIPY's WLS estimate, by normal equations for all voxels at once instead of a pseudo-inverse for each.

    The weights are the squared signals that an unweighted fit predicts. Returns (voxel, 3, 3).
    """
    scale = np.linalg.norm(design, axis=0)
    design = design / scale
    size = design.shape[1]
    log_signal = np.log(signal)
    predicted = log_signal @ np.linalg.pinv(design).T @ design.T
    weights = np.exp(2 * (predicted - predicted.max(1, keepdims=True))).clip(MIN_WEIGHT)
    normal = weights @ (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    solution = np.linalg.solve(normal.reshape(-1, size, size), ((weights * log_signal) @ design)[..., None])
    return dti.from_lower_triangular(solution[..., 0] / scale)


def fit_tensor(series: Series, mask: np.ndarray, settings: FitSettings | None = None, threads: int = 1) -> TensorMaps:
    """Fit the diffusion tensor by weighted linear least squares. Negative eigenvalues become zero, as in DIPY.

    Parameters
    ----------
    series
        Images (i, j, k, volume), with b-values in s/mm². The b=0 volumes and those of `tensor_shell` are used.
    mask
        Boolean (i, j, k): the voxels to fit. Those with a non-finite sample or no signal are left out.
    settings
        Its `tensor_shell` may name one shell.
    threads
        How many chunks of voxels are fitted at once.

    Returns
    -------
    Maps (i, j, k, ...) in world RAS and mm²/s, zero where nothing was fitted.

    Raises
    ------
    InputError
        If the table cannot determine a tensor, or lacks the shell that is asked for.

    References
    ----------
    Basser et al., Biophys J 1994;66:259.
    """
    shell = tensor_shell(series.bvals, series.gradients, settings or FitSettings())
    design = dti.design_matrix(shell_table(series, shell))
    fa, md, ad, rd = (empty_map(mask) for _ in range(4))
    v1 = empty_map(mask, 3)
    diffusivity = empty_map(mask, 6)
    fitted = np.zeros(mask.shape, bool)

    def fit(where: Voxels, signal: np.ndarray) -> None:
        values, vectors = dti.decompose_tensor(_weighted_fit(design, signal))
        fa[where] = dti.fractional_anisotropy(values)
        md[where] = dti.mean_diffusivity(values)
        ad[where] = dti.axial_diffusivity(values)
        rd[where] = dti.radial_diffusivity(values)
        v1[where] = vectors[..., 0]
        fitted[where] = True
        diffusivity[where] = ((vectors * values[:, None]) @ vectors.mT)[:, *MRTRIX_ELEMENTS]

    fit_voxels(fit, series, mask, shell, "Tensor fit", threads)
    return TensorMaps(fa, md, ad, rd, v1, fa[..., None] * abs(v1), diffusivity, fitted, shell)


def fit_diffusivity(series: Series, mask: np.ndarray, shell: Shell) -> tuple[np.ndarray, np.ndarray]:
    """The mean diffusivity (i, j, k) in mm²/s, and where it was fitted.

    It is the weighted mean of the apparent diffusivities along the directions, which is a third of the tensor's trace.
    """
    bvals = shell_table(series, shell).bvals
    weighted = slice(is_b0(series.bvals).sum(), None)
    b_steps = bvals[weighted] - bvals[: weighted.start].mean()
    weights = trace_weights(series.gradients[shell.volumes], b_steps)[0]
    md = empty_map(mask)
    fitted = np.zeros(mask.shape, bool)

    def fit(where: Voxels, signal: np.ndarray) -> None:
        apparent = -np.log(signal[:, weighted]) / b_steps
        md[where] = (apparent @ weights).clip(0)
        fitted[where] = True

    fit_voxels(fit, series, mask, shell, "Diffusivity", threads=1)
    return md, fitted
