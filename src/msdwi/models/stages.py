"""The workflow's two fits."""

import logging
from typing import Any

import numpy as np

from msdwi.errors import InputError
from msdwi.gradients.shells import is_b0, shells
from msdwi.layout import QBALL_MAPS, TENSOR_MAPS, ScanPaths
from msdwi.models.outputs import save_map
from msdwi.models.requirements import Shell, qball_shell, tensor_shell
from msdwi.series import Series, load_image
from msdwi.settings.fit import FitSettings

UNFITTED_SHARE = 0.01  # of the mask; more than this is worth a warning
MD_RANGE = (1e-4, 4e-3)  # mm²/s; from fixed tissue to beyond free water at body temperature
log = logging.getLogger(__name__)


def load_masked(paths: ScanPaths) -> tuple[Series, np.ndarray]:
    """The corrected series and its brain mask."""
    series, (mask, affine) = Series.load(paths.preproc), load_image(paths.mask)
    if mask.shape != series.data.shape[:3] or not np.allclose(affine, series.affine, atol=1e-2):
        raise InputError(paths.mask, f"is not on the grid of {paths.preproc.name}")
    return series, mask > 0


def _sidecar(
    model: str, series: Series, mask: np.ndarray, fitted: np.ndarray, shell: Shell, warnings: list[str]
) -> dict[str, Any]:
    """What both fits record. `warnings` are the model's own."""
    present, unfitted = list(shells(series.bvals)), int(mask.sum() - fitted.sum())
    assumptions = []
    if len(present) > 1:
        listing = ", ".join(map(str, present))
        assumptions.append(f"Of the shells at b={listing}, the {model} fit used b={shell.bvalue} and the b=0 volumes.")
    if not mask.any():
        warnings.append(f"The brain mask is empty, so the {model} maps are zero.")
    elif unfitted > UNFITTED_SHARE * mask.sum():
        warnings.append(
            f"{unfitted} voxels in the mask have no signal or non-finite samples; their {model} maps are 0."
        )
    for sentence in assumptions:
        log.info(sentence)
    for sentence in warnings:
        log.warning(sentence)
    return {
        "Shell": shell.bvalue,
        "AvailableShells": present,
        "Directions": shell.directions,
        "WeightedVolumes": len(shell.volumes),
        "UnweightedVolumes": int(is_b0(series.bvals).sum()),
        "UnfittedVoxels": unfitted,
        "Warnings": warnings,
        "Assumptions": assumptions,
    }


def tensor_stage(paths: ScanPaths, settings: FitSettings) -> None:
    """Fit the diffusion tensor."""
    from msdwi.models.tensor import fit_tensor

    series, mask = load_masked(paths)
    tensor_shell(series.bvals, series.gradients, settings, paths.preproc)
    maps, warnings = fit_tensor(series, mask, settings), []
    if maps.fitted.any() and not MD_RANGE[0] <= (median := np.median(maps.md[maps.fitted])) <= MD_RANGE[1]:
        warnings.append(
            f"The median diffusivity is {median:.2g} mm²/s, which is unlike tissue or water. "
            "Check the b-values, their unit (s/mm²) and their order."
        )
    sidecar = {"Model": "tensor", "FitMethod": "weighted linear least squares"}
    sidecar |= _sidecar("tensor", series, mask, maps.fitted, maps.shell, warnings)
    for param in TENSOR_MAPS:
        save_map(paths.tensor(param), param, getattr(maps, param), series.affine, settings.convention, sidecar)


def qball_stage(paths: ScanPaths, settings: FitSettings) -> None:
    """Fit q-ball ODFs and find their peaks."""
    from msdwi.models.qball import fit_qball

    series, mask = load_masked(paths)
    shell, warnings = qball_shell(series.bvals, series.gradients, settings, paths.preproc), []
    maps = fit_qball(series, mask, settings)
    if shell.order == 2:
        warnings.append(f"The ODFs have harmonic order 2 ({shell.directions} directions), so they show no crossings.")
    sidecar = {
        "Model": settings.odf,
        "HarmonicOrder": shell.order,
        "Smoothing": settings.smoothing,
        "PeakThreshold": settings.peak_threshold,
        "PeakSeparationDegrees": settings.peak_separation_deg,
    } | _sidecar("q-ball", series, mask, maps.fitted, shell, warnings)
    for param in QBALL_MAPS:
        save_map(paths.qball(param), param, getattr(maps, param), series.affine, settings.convention, sidecar)
