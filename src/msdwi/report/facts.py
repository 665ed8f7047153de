"""The report's short statements: the key numbers and the acquisition."""

from typing import Any

import pandas as pd

from msdwi.data.frames import axis_directions, slice_plane
from msdwi.data.shells import describe_bvals
from msdwi.report.results import Results

KEY_NUMBERS = {  # a column of the quality-control table: its label and format
    "gradient_check": ("Gradient table", "{}"),
    "snr_b0": ("SNR at b=0", "{:.0f}"),
    "slice_residual_max": ("Worst slice / noise", "{:.1f}"),
    "residual_median": ("Residual / noise", "{:.2f}"),
    "unconverged_images": ("Unconverged images", "{}"),
    "shot_mismatch_max": ("Worst shot mismatch", "{:.0%}"),
    "spoilt_shots": ("Corrupted shots", "{}"),
    "leakage": ("Slice leakage", "{:.1%}"),
    "fd_mean_mm": ("Framewise motion", "{:.2f} mm"),
    "dropout_slices": ("Dropout slices", "{}"),
    "misfit_slices": ("Other faulty slices", "{}"),
    "drift": ("Drift", "{:+.1%}"),
    "distortion_correction": ("Distortion correction", "{}"),
    "fa_median": ("Median FA", "{:.2f}"),
    "md_median": ("Median MD, mm²/s", "{:.5f}"),
}
ACQUISITION = {  # a key of the recon sidecar: its label, its format and a factor
    "MagneticFieldStrength": ("Field strength", "{:.3g} T", 1),
    "NumberShots": ("Shots", "{}", 1),
    "Averages": ("Averages", "{}", 1),
    "PartialFourier": ("Partial Fourier", "{:.3g}", 1),
    "InPlaneAcceleration": ("In-plane acceleration", "{:.3g}", 1),
    "MultibandAccelerationFactor": ("Slices excited together", "{}", 1),
    "CaipiShift": ("CAIPI shift", "FOV / {}", 1),
    "EchoTime": ("Echo time", "{:.4g} ms", 1000),
    "RepetitionTime": ("Repetition time", "{:.5g} ms", 1000),
    "TotalReadoutTime": ("Total readout time", "{:.3g} ms", 1000),
    "EffectiveEchoSpacing": ("Effective echo spacing", "{:.3g} ms", 1000),
}
MEASURES = {  # of the comparison: its label and format
    "fa": ("FA", "{:.3f}"),
    "md": ("MD, mm²/s", "{:.6f}"),
    "angle": ("Angle, median", "{:.1f}°"),
    "peakcount": ("ODF peaks", "{:.2f}"),
}


def comparison_rows(table: pd.DataFrame) -> list[list[str]]:
    """Measure, region, voxels, each scan's value, their difference and its absolute value."""
    rows = []
    for row in table.itertuples():
        label, form = MEASURES[row.measure]
        values = (row.multishot, row.singleshot, row.difference, row.absolute_difference)
        rows.append([label, row.region, str(row.voxels), *("" if pd.isna(v) else form.format(v) for v in values)])
    return rows


def key_numbers(row: dict[str, Any]) -> list[tuple[str, str, bool]]:
    """Label, value and whether it deserves a look."""
    alerts = {"gradient_check": row["gradient_check"] == "suspect"}
    alerts |= {column: bool(row[column]) for column in ("unconverged_images", "dropout_slices", "misfit_slices")}
    return [
        (label, form.format(row[column]), alerts.get(column, False))
        for column, (label, form) in KEY_NUMBERS.items()
        if row[column] is not None
    ]


def acquisition(results: Results) -> dict[str, str]:
    recon = results.recon
    affine = results.series.affine
    runs = [f"{axis} to {side}" for axis, side in zip("ijk", axis_directions(affine), strict=True)]
    facts = {
        "Source": recon["SourceFormat"],
        "Matrix": " × ".join(map(str, results.mask.shape)),
        "Voxel": " × ".join(f"{size:.3g}" for size in results.voxel_mm) + " mm",
        "Slices": slice_plane(affine, results.slice_axis),
        "Voxel axes": ", ".join(runs),
        "Volumes": describe_bvals(results.series.bvals),
    }
    if direction := recon.get("PhaseEncodingDirection"):
        facts["Phase-encode direction"] = direction
    elif axis := recon.get("PhaseEncodingAxis"):
        facts["Phase-encode axis"] = axis
    if results.raw:
        facts["Coils"] = f"{recon['ReceiveCoils']} received, {recon['VirtualCoils']} used"
        facts["Lines"] = f"{recon['AcquiredLines']} of {recon['EncodedLines']}"
    known = ((entry, recon[key]) for key, entry in ACQUISITION.items() if recon.get(key) is not None)
    return facts | {label: form.format(value * factor) for (label, form, factor), value in known}
