"""The workflow's fits."""

from typing import Any

import numpy as np

from msdwi.data.notes import Notes
from msdwi.data.shells import forms_shells, is_b0, shells
from msdwi.io.layout import QBALL_MAPS, TENSOR_MAPS, ScanPaths
from msdwi.io.series import Series
from msdwi.models.outputs import save_map
from msdwi.models.requirements import Shell, diffusivity_shell, qball_shell, tensor_shell, trace_weights
from msdwi.models.voxels import BrainVoxels
from msdwi.settings.config import FitSettings

UNFITTED_SHARE = 0.01  # of the mask; more than this is worth a warning
MD_RANGE = (1e-4, 4e-3)  # mm²/s; from fixed tissue to beyond free water at body temperature
NOTABLE_MISFIT = 0.02  # of `trace_weights`: directions about 1.5° from orthogonal
MISFIT_AFTER_MOTION = 0.3  # the head may have turned the directions since they were judged, as acquired


def _sidecar(
    model: str, series: Series, mask: np.ndarray, fitted: np.ndarray, shell: Shell, notes: Notes
) -> dict[str, Any]:
    """What every fit records. `notes` are the model's own."""
    present = list(shells(series.bvals))
    unweighted = is_b0(series.bvals)
    used = series.bvals[shell.volumes]
    unfitted = int(mask.sum() - fitted.sum())
    if len(present) > 1:
        span = f"{used.min():.0f}" + (f" to {used.max():.0f}" if np.ptp(used) >= 1 else "")
        notes.assume(f"The {model} fit used b={span}: {len(used)} of the {(~unweighted).sum()} weighted volumes.")
    if not mask.any():
        notes.warn(f"The brain mask is empty, so the {model} maps are zero.")
    elif unfitted > UNFITTED_SHARE * mask.sum():
        notes.warn(f"{unfitted} voxels in the mask have no signal or non-finite samples; their {model} maps are 0.")
    notes.show()
    return {
        "Shell": shell.bvalue,
        "BValueRange": [used.min(), used.max()],
        "AvailableShells": present,
        "Directions": shell.directions,
        "WeightedVolumes": len(shell.volumes),
        "UnweightedVolumes": int(unweighted.sum()),
        "UnfittedVoxels": unfitted,
    } | notes.sidecar()


def _review_diffusivity(md: np.ndarray) -> Notes:
    """`md` are the fitted voxels' values."""
    notes = Notes()
    if md.size and not MD_RANGE[0] <= (median := np.median(md)) <= MD_RANGE[1]:
        notes.warn(
            f"The median diffusivity is {median:.2g} mm²/s, which is unlike tissue or water. "
            "Check the b-values, their unit (s/mm²) and their order."
        )
    return notes


def tensor_stage(paths: ScanPaths, settings: FitSettings, threads: int = 1) -> None:
    """Fit the diffusion tensor."""
    from msdwi.models.tensor import fit_tensor

    brain = BrainVoxels(paths, threads)
    series, mask = brain.series, brain.mask
    tensor_shell(series.bvals, series.gradients, settings, paths.preproc)  # so that a refusal names the file
    maps = fit_tensor(series, mask, settings, threads)
    sidecar = {"Model": "tensor", "FitMethod": "weighted linear least squares"}
    sidecar |= _sidecar("tensor", series, mask, maps.fitted, maps.shell, _review_diffusivity(maps.md[maps.fitted]))
    for param in TENSOR_MAPS:
        image = brain.on_grid(getattr(maps, param))
        save_map(paths.tensor(param), param, image, series.affine, settings.convention, sidecar, threads)


def diffusivity_stage(paths: ScanPaths) -> None:
    """Map the mean diffusivity of a scan that has too few directions for a tensor."""
    from msdwi.models.tensor import fit_diffusivity

    brain = BrainVoxels(paths)
    series, mask = brain.series, brain.mask
    shell = diffusivity_shell(series.bvals, series.gradients, paths.preproc, MISFIT_AFTER_MOTION)
    md, fitted = fit_diffusivity(series, mask, shell)
    notes = _review_diffusivity(md[fitted])
    misfit = trace_weights(series.gradients[shell.volumes], series.bvals[shell.volumes])[1]
    if misfit > NOTABLE_MISFIT:
        notes.warn(
            f"The directions do not weight all axes quite alike, so in white matter the mean diffusivity may be off "
            f"by up to {misfit:.0%}."
        )
    sidecar = {"Model": "adc"} | _sidecar("diffusivity", series, mask, fitted, shell, notes)
    save_map(paths.mean_diffusivity, "md", brain.on_grid(md), series.affine, "mrtrix", sidecar)


def qball_stage(paths: ScanPaths, settings: FitSettings, threads: int = 1) -> None:
    """Fit q-ball ODFs, sharpen them and find the peaks."""
    from dipy.reconst.shm import order_from_ncoef

    from msdwi.models.qball import fit_qball

    brain = BrainVoxels(paths, threads)
    series, mask = brain.series, brain.mask
    shell = qball_shell(series.bvals, series.gradients, settings, paths.preproc)
    maps = fit_qball(series, mask, settings, threads)
    notes = Notes()
    if shell.order == 2:
        notes.warn(f"The ODFs have harmonic order 2 ({shell.directions} directions), so they show no crossings.")
    if not forms_shells(series.bvals):
        notes.warn(
            f"The b-values do not form shells, so q-ball used only the {len(shell.volumes)} volumes near "
            f"b={shell.bvalue}. A model of all of q-space would suit this scan better."
        )
    response = maps.response
    if maps.fitted.any() and not response.voxels:
        notes.warn("No voxels look like a single fibre, so the ODFs were sharpened with adult white matter's response.")
    sidecar = {
        "HarmonicOrder": shell.order,
        "SharpenedOrder": order_from_ncoef(maps.fod.shape[-1]),
        "Smoothing": settings.smoothing,
        "FibreResponse": {"Axial": response.axial, "Radial": response.radial, "Voxels": response.voxels},
        "PeaksFrom": settings.peaks_from,
        "PeakThreshold": settings.peak_threshold,
        "PeakSeparationDegrees": settings.peak_separation_deg,
    } | _sidecar("q-ball", series, mask, maps.fitted, shell, notes)
    for param in QBALL_MAPS:
        is_sharpened = (settings.peaks_from if param == "peaks" else param) == "fod"
        own = {"Model": "qball" if is_sharpened else settings.odf} | sidecar
        image = brain.on_grid(getattr(maps, param))
        save_map(paths.qball(param), param, image, series.affine, settings.convention, own, threads)
        del image
