"""The report's short statements: the key numbers and the acquisition."""

from typing import Any

import numpy as np
import pandas as pd

from msdwi.gradients.frames import voxel_axes
from msdwi.gradients.shells import is_b0, shells
from msdwi.report.results import Results
from msdwi.report.views import LETTERS

KEY_NUMBERS = {  # a column of the quality-control table: its label and format
    "gradient_check": ("Gradient table", "{}"),
    "residual_median": ("Residual / noise", "{:.2f}"),
    "unconverged_images": ("Unconverged images", "{}"),
    "fd_mean_mm": ("Framewise motion", "{:.2f} mm"),
    "dropout_slices": ("Dropout slices", "{}"),
    "fa_median": ("Median FA", "{:.2f}"),
    "md_median": ("Median MD, mm²/s", "{:.5f}"),
}
ACQUISITION = {  # a key of the recon sidecar: its label, its format and a factor
    "MagneticFieldStrength": ("Field strength", "{:.3g} T", 1),
    "NumberShots": ("Shots", "{}", 1),
    "Averages": ("Averages", "{}", 1),
    "PartialFourier": ("Partial Fourier", "{:.3g}", 1),
    "InPlaneAcceleration": ("In-plane acceleration", "{:.3g}", 1),
    "EchoTime": ("Echo time", "{:.4g} ms", 1000),
    "RepetitionTime": ("Repetition time", "{:.5g} ms", 1000),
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
    alerts |= {column: bool(row[column]) for column in ("unconverged_images", "dropout_slices")}
    return [
        (label, form.format(row[column]), alerts.get(column, False))
        for column, (label, form) in KEY_NUMBERS.items()
        if row[column] is not None
    ]


def acquisition(results: Results) -> dict[str, str]:
    recon, bvals, view = results.recon, results.series.bvals, results.main_view
    axes = voxel_axes(results.series.affine)
    nearest = abs(axes).argmax(0)
    runs = [LETTERS[world][:: 1 if axes[world, axis] > 0 else -1] for axis, world in enumerate(nearest)]
    tilt = np.degrees(np.arccos(min(abs(axes[:, view.axis]).max(), 1)))
    weighted = (f"{len(volumes)} at b={bvalue}" for bvalue, volumes in shells(bvals).items())
    facts = {
        "Source": recon["SourceFormat"],
        "Matrix": " × ".join(map(str, results.mask.shape)),
        "Voxel": " × ".join(f"{size:.3g}" for size in results.voxel_mm) + " mm",
        "Slices": ("sagittal", "coronal", "axial")[nearest[view.axis]] + (f", tilted {tilt:.1f}°" * int(tilt >= 0.05)),
        "Voxel axes": ", ".join(f"{name}: {run[0]}→{run[1]}" for name, run in zip("ijk", runs, strict=True)),
        "Volumes": ", ".join([f"{is_b0(bvals).sum()} at b=0", *weighted]),
    }
    if axis := recon.get("PhaseEncodingAxis"):
        facts["Phase-encode axis"] = axis
    if results.raw:
        facts["Coils"] = f"{recon['ReceiveCoils']} received, {recon['VirtualCoils']} used"
        facts["Lines"] = f"{recon['AcquiredLines']} of {recon['EncodedLines']}"
    known = ((entry, recon[key]) for key, entry in ACQUISITION.items() if recon.get(key) is not None)
    return facts | {label: form.format(value * factor) for (label, form, factor), value in known}
