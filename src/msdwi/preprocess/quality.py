"""Measures of a corrected series, by which scans are compared and excluded. docs/report.md defines them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msdwi.data.shells import SHELL_WIDTH, forms_shells, is_b0, shells
from msdwi.io.series import Series
from msdwi.numerics.parallel import in_order
from msdwi.preprocess.judge import MATRIX, MAX_VOXELS, MIN_AREA, MIN_OTHER_DIRECTIONS, shrink
from msdwi.preprocess.motion.groupwise import band_variances, leave_one_out
from msdwi.preprocess.motion.registration import in_parts

TENSOR_MAX_B = 1550.0  # s/mm², as for the maps
NEGATIVE_ATTENUATION = -0.05  # b times an eigenvalue. Noise alone seldom takes a block of voxels below it.


@dataclass(frozen=True, eq=False)
class Quality:
    """None stands for what the series has too few volumes to show."""

    snr: float | None  # at b=0
    cnr: dict[int, float]  # by shell
    neighbour_correlation: float | None
    residual: float | None  # of the weighted volumes from their predictions, as a share of their signal
    impossible: np.ndarray  # (slice,): the share of the brain with an impossible tensor; NaN where not judged

    def sidecar(self) -> dict[str, Any]:
        def rounded(value: float | None) -> float | None:
            return None if value is None or not np.isfinite(value) else float(f"{value:.4g}")

        return {
            "SignalToNoiseB0": rounded(self.snr),
            "ContrastToNoise": [{"BValue": bvalue, "Ratio": rounded(cnr)} for bvalue, cnr in self.cnr.items()],
            "NeighbourCorrelation": rounded(self.neighbour_correlation),
            "FitResidual": rounded(self.residual),
            "ImpossibleTensors": list(map(rounded, self.impossible)),
        }


def _noise(signals: np.ndarray) -> float:
    """The standard deviation, from the weak principal components of the `signals` (volume, voxel).

    In a short series they have anatomy in them too.
    """
    if len(signals) < 2:
        return 0.0
    signals = signals[in_parts(np.arange(len(signals)))[0]]
    variances = np.linalg.eigvalsh(signals @ signals.T / signals.shape[1])
    return float(np.sqrt(variances[(len(variances) - 1) // 8].clip(0)))


def _neighbour_correlation(series: Series, signals: np.ndarray) -> float | None:
    """Of each weighted volume with its nearest in q-space, averaged (Yeh et al., NeuroImage 2019;202:116131)."""
    weighted = np.flatnonzero(~is_b0(series.bvals))
    if len(weighted) < 2:
        return None
    q = series.gradients[weighted] * np.sqrt(series.bvals[weighted, None])
    centred = signals[weighted] - signals[weighted].mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True) + 1e-30
    correlations = []
    for row, point in enumerate(q):
        distances = np.minimum(np.linalg.norm(q - point, axis=1), np.linalg.norm(q + point, axis=1))
        distances[row] = np.inf
        correlations.append(centred[row] @ centred[distances.argmin()])
    return float(np.mean(correlations))


def _fit_residual(series: Series, signals: np.ndarray) -> float | None:
    shares = []
    for members in (part for shell in shells(series.bvals).values() for part in in_parts(shell)):
        own, gradients = signals[members], series.gradients[members]
        if len(members) > MIN_OTHER_DIRECTIONS and own.any():
            residuals = own - leave_one_out(gradients, band_variances(gradients, own)) @ own
            shares += list(np.mean(residuals**2, axis=1) / np.mean(own**2))
    return float(np.sqrt(np.mean(shares))) if shares else None


def _impossible(series: Series, mask: np.ndarray, threads: int) -> np.ndarray:
    """A tensor is impossible if the signal grows with b along some direction. With too few directions, on average."""
    shares = np.full(mask.shape[2], np.nan)
    unweighted = is_b0(series.bvals)
    if unweighted.all():
        return shares
    ceiling = max(TENSOR_MAX_B, (1 + SHELL_WIDTH) * np.sort(series.bvals[~unweighted])[:12].max())
    volumes = in_parts(np.flatnonzero(~unweighted & (series.bvals <= ceiling)))[0]
    amplitudes = series.gradients[volumes] * np.sqrt(series.bvals[volumes, None] / series.bvals[volumes].mean())
    design = (amplitudes[:, :, None] * amplitudes[:, None]).reshape(-1, 9)
    solver = np.linalg.pinv(design, 0.03)
    complete = np.linalg.matrix_rank(solver) == 6
    block = min(max(min(mask.shape[:2]) // MATRIX, 2), *mask.shape[:2])
    brain = shrink(mask, block) > 0.9
    area = brain.sum(axis=(0, 1))

    def judge(index: int) -> None:
        signals = shrink(series.data[:, :, index], block)[brain[..., index]].clip(1e-30)
        signals = np.log(signals[np.isfinite(signals).all(axis=1)], dtype=float)
        attenuations = signals[:, unweighted].mean(axis=1, keepdims=True) - signals[:, volumes]
        if len(signals):
            tensors = (attenuations @ solver.T).reshape(-1, 3, 3)
            least = np.linalg.eigvalsh(tensors)[:, 0] if complete else attenuations.mean(axis=1)
            shares[index] = np.mean(least < NEGATIVE_ATTENUATION)

    list(in_order(judge, np.flatnonzero(area > MIN_AREA * area.max()).tolist(), threads))
    return shares


def measure_quality(series: Series, mask: np.ndarray, measured: np.ndarray, threads: int = 1) -> Quality:
    """Within the brain (i, j, k) of a series that has a b=0 volume, and its slices along k.

    `measured` (volume,) marks the volumes that were not largely replaced, and so have noise of their own.
    """
    voxels = np.argwhere(mask)[:: mask.sum() // MAX_VOXELS + 1]
    signals = series.data[tuple(voxels.T)].T
    signals = signals[:, np.isfinite(signals).all(axis=0)].astype(float)
    if not signals.any():
        return Quality(None, {}, None, None, np.full(mask.shape[2], np.nan))
    noise = _noise(signals[measured]) or np.nan
    snr = float(np.median(signals[is_b0(series.bvals)].mean(axis=0)) / noise)
    cnr = {}
    for bvalue, members in shells(series.bvals).items() if forms_shells(series.bvals) else ():
        if len(members) >= MIN_OTHER_DIRECTIONS:
            cnr[bvalue] = float(np.sqrt(np.maximum(signals[members].var(axis=0, ddof=1).mean() / noise**2 - 1, 0)))
    correlation = _neighbour_correlation(series, signals)
    return Quality(snr, cnr, correlation, _fit_residual(series, signals), _impossible(series, mask, threads))
