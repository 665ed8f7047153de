"""The quality-control table: one row a scan."""

from typing import Any

import numpy as np

from msdwi.report.charts import leaked_share
from msdwi.report.results import Results
from msdwi.report.table import FORMAT_VERSION, labels_of


def _median(values: np.ndarray | None, mask: np.ndarray) -> float | None:
    return float(np.median(values[mask])) if values is not None and mask.any() else None


def _health(results: Results) -> dict[str, Any]:
    table = results.residuals
    if table is None or results.spoilt_shots is None:
        return dict.fromkeys(["shot_mismatch_median", "shot_mismatch_max", "map_ghost_max", "spoilt_shots", "leakage"])
    preview = results.preview
    return {
        "shot_mismatch_median": table["shot_mismatch"].median(),
        "shot_mismatch_max": table["shot_mismatch"].max(),
        "map_ghost_max": table["map_ghost"].max(),
        "spoilt_shots": len(results.spoilt_shots.drop_duplicates(["slice", "volume", "average", "shot"])),
        "leakage": leaked_share(preview) if preview and preview.leakage.size else None,
    }


def _judgement(results: Results) -> dict[str, Any]:
    quality = results.quality
    steps = results.preproc["Preprocessing"]
    serious = [sentence for _, sentence in results.graded_warnings()[0]]
    residuals = results.slices["residual"].dropna()
    drifts = [run["Drift"] for run in steps["Runs"] if run["Drift"] is not None]
    return {
        "serious_warnings": len(serious),
        "first_warning": " ".join(serious[0].partition(". ")[0].rstrip(".").split()) + "." if serious else None,
        "snr_b0": quality["SignalToNoiseB0"],
        "neighbour_correlation": quality["NeighbourCorrelation"],
        "fit_residual": quality["FitResidual"],
        "slice_residual_max": residuals.max() if len(residuals) else None,
        "misfit_slices": int(results.slices["fault"].isin(["moved", "unexplained"]).sum()),
        "impossible_tensors_max": max((own for own in quality["ImpossibleTensors"] if own is not None), default=None),
        "drift": max(drifts, key=abs, default=None),
        "drift_removed": str(steps["DriftRemoved"]).lower(),
        "denoised": str(steps["Denoising"]).lower(),
        "gibbs_removed": str(steps["GibbsRemoval"]).lower(),
        **{f"cnr_b{round(shell['BValue'], -2)}": shell["Ratio"] for shell in quality["ContrastToNoise"]},
    }


def quality_row(results: Results) -> dict[str, Any]:
    """The same columns for every scan, with None where one does not apply, and then one for each of its shells."""
    residuals = results.residuals
    mask = results.mask
    steps = results.motion["framewise_displacement"][1:]
    table = results.comparison_table
    angles = {}
    if table is not None:
        angles = table[table["measure"] == "angle"].set_index("region")["absolute_difference"].to_dict()
    moved = results.corrected and len(steps) > 0
    return {
        **labels_of(results.paths.name),
        "simulated": str(results.simulated).lower(),
        "source_format": results.recon["SourceFormat"],
        "method": results.recon["Reconstruction"]["method"] if results.raw else None,
        "slices": mask.shape[results.slice_axis],
        "volumes": len(results.series.bvals),
        "warnings": len(results.notes("Warnings")),
        "gradient_check": results.gradient_check["Verdict"],
        "residual_median": None if residuals is None else residuals["residual"].median(),
        "residual_max": None if residuals is None else residuals["residual"].max(),
        "unconverged_images": None if residuals is None else int((~residuals["converged"].astype(bool)).sum()),
        "fd_mean_mm": steps.mean() if moved else None,
        "fd_max_mm": steps.max() if moved else None,
        "dropout_slices": len(results.dropouts),
        "mask_ml": mask.sum() * results.voxel_mm.prod() / 1000,
        "fa_median": _median(results.fa, mask),
        "md_median": _median(results.md, mask),
        "angle_uniform_deg": angles.get("uniform"),
        "angle_border_deg": angles.get("border"),
        "format_version": FORMAT_VERSION,
        **_health(results),
        "runs": len(results.runs),
        "replaced_slices": int(results.slices["replaced"].sum()),
        "distortion_correction": results.field.get("Method", "none"),
        "displacement_p99_voxels": results.field.get("DisplacementVoxels", {}).get("Percentile99"),
        "encoding_mismatch": results.field.get("MismatchAfter"),
        **_judgement(results),
    }
