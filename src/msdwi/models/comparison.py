"""The single-shot scan laid over the multi-shot scan, and how their fits differ in white matter and at its borders."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

from msdwi.data.notes import Notes
from msdwi.errors import InputError
from msdwi.files import read_json, write_json, write_text
from msdwi.io.layout import COMPARISON_MAPS, ScanPaths, beside
from msdwi.io.series import FORMAT_VERSION, Series, save_image
from msdwi.models.alignment import Alignment, Anatomy, align, nearest
from msdwi.models.outputs import load_map, odf_name, save_map
from msdwi.models.voxels import load_masked
from msdwi.preprocess.mask import erode
from msdwi.preprocess.motion.transforms import Grid
from msdwi.settings.config import FitSettings

REGIONS = {"uniform": 1, "border": 2}
WHITE_FA = 0.25
FLUID_MD = 1.5  # times the brain's median

MIN_SIMILARITY = 0.4
MIN_OVERLAP = 0.5  # of the smaller brain mask
MIN_VOXELS = 100  # in a region
SHELL_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    """Maps on one grid, in world RAS, zero where nothing was fitted."""

    fa: np.ndarray
    md: np.ndarray
    v1: np.ndarray
    peaks: np.ndarray

    @property
    def fitted(self) -> np.ndarray:
        return np.count_nonzero(self.v1, axis=-1) > 0

    @property
    def peakcount(self) -> np.ndarray:
        return self.peaks.reshape(*self.fa.shape, -1, 3).any(axis=-1).sum(axis=-1)


def find_regions(multi: Fit, single: Fit, grid: Grid, border_mm: float) -> np.ndarray:
    """Label white matter by its depth: `border` within `border_mm` of other tissue, `uniform` further in.

    The tissue comes from the two scans' mean, so neither their difference nor one scan's noise picks the voxels.
    Grey matter is left out of the border, because its principal direction is mostly noise in any scan.
    """
    shared = multi.fitted & single.fitted
    if not shared.any():
        return np.zeros(shared.shape, np.uint8)
    blur = np.where(grid.thin, 0, border_mm / 2 / grid.voxel_mm)
    weight = ndimage.gaussian_filter(shared.astype(np.float32), blur).clip(1e-6)
    fa, md = (
        ndimage.gaussian_filter(shared * (a + b) / 2, blur) / weight
        for a, b in ((multi.fa, single.fa), (multi.md, single.md))
    )
    white = shared & (fa >= WHITE_FA) & (md <= FLUID_MD * np.median(md[shared]))
    unseen = multi.fitted & ~single.fitted  # where the other scan ends, the tissue does not
    deep = erode(white | unseen, grid, 1.01 * border_mm)
    return (white * np.where(deep, REGIONS["uniform"], REGIONS["border"])).astype(np.uint8)


def differences(multi: Fit, single: Fit) -> dict[str, np.ndarray]:
    """Multi-shot less single-shot, and the angle in degrees between their principal directions."""
    maps = {name: getattr(multi, name) - getattr(single, name) for name in ("fa", "md", "peakcount")}
    sine = np.linalg.norm(np.cross(multi.v1, single.v1), axis=-1)
    cosine = np.abs((multi.v1 * single.v1).sum(axis=-1))
    maps["angle"] = np.degrees(np.arctan2(sine, cosine))
    shared = multi.fitted & single.fitted
    return {name: np.where(shared, values, 0) for name, values in maps.items()}


def summarise(multi: Fit, single: Fit, maps: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each measure and region, from the `differences` and the map `regions`."""
    rows = []
    for measure in ("fa", "md", "angle", "peakcount"):
        for region, label in REGIONS.items():
            where = maps["regions"] == label
            row = {"measure": measure, "region": region, "voxels": np.count_nonzero(where)}
            values = maps[measure][where]
            if where.any() and measure == "angle":
                row["absolute_difference"] = np.median(values)
            elif where.any():
                row["multishot"], row["singleshot"] = (getattr(fit, measure)[where].mean() for fit in (multi, single))
                row["difference"] = values.mean()
                row["absolute_difference"] = np.abs(values).mean()
            rows.append(row)
    columns = ["measure", "region", "voxels", "multishot", "singleshot", "difference", "absolute_difference"]
    return pd.DataFrame(rows, columns=columns)


def _load_scan(paths: ScanPaths) -> tuple[Series, Anatomy]:
    series, mask = load_masked(paths)
    if not mask.any():
        raise InputError(paths.mask, "is empty, so there is no brain to compare")
    return series, Anatomy.of(series, mask)


def _load_fit(paths: ScanPaths) -> Fit:
    return Fit(*(load_map(path)[0] for path in (*map(paths.tensor, ("fa", "md", "v1")), paths.qball("peaks"))))


def _carry_maps(paths: ScanPaths, alignment: Alignment, onto: Anatomy, fit: FitSettings, threads: int) -> Fit:
    """Write the single-shot maps on the multi-shot grid."""
    single = paths.single_shot
    kept = {}
    sidecar = {"Interpolation": "nearest", "PeaksFrom": fit.peaks_from}
    turns = {"v1": alignment.turn_vectors, "peaks": alignment.turn_vectors, "odf": alignment.turn_harmonics}
    for param in ("fa", "md", "v1", "peaks", "odf"):
        data, affine = load_map(single.qball(param) if param in ("peaks", "odf") else single.tensor(param))
        data = nearest(turns[param](data) if param in turns else data, alignment.transform @ affine, onto)
        save_map(paths.aligned_map(param), param, data, onto.affine, fit.convention, sidecar, threads)
        if param != "odf":
            kept[param] = data
    return Fit(**kept)


def _unlike_fits(paths: ScanPaths) -> list[str]:
    """Differences between the protocols that would pass for differences of resolution."""
    (tensor, qball), (other_tensor, other_qball) = (
        [read_json(beside(path, ".json"), FORMAT_VERSION) for path in (scan.tensor("fa"), scan.qball("peaks"))]
        for scan in (paths, paths.single_shot)
    )
    warnings = [
        f"The {model} fits used b={ours['Shell']} (multi-shot) and b={theirs['Shell']} (single-shot), "
        f"which by itself changes {changed}."
        for model, changed, ours, theirs in (
            ("tensor", "MD and FA", tensor, other_tensor),
            ("q-ball", "the peak count", qball, other_qball),
        )
        if abs(ours["Shell"] / theirs["Shell"] - 1) > SHELL_TOLERANCE
    ]
    if qball["HarmonicOrder"] != other_qball["HarmonicOrder"]:
        warnings.append(
            f"The ODFs have harmonic order {qball['HarmonicOrder']} (multi-shot) and {other_qball['HarmonicOrder']} "
            "(single-shot), which by itself changes the peak count. Set fit.harmonic_order to the lower one."
        )
    return warnings


def _susceptibility_corrected(paths: ScanPaths) -> bool:
    steps = read_json(beside(paths.preproc, ".json"), FORMAT_VERSION).get("Preprocessing", {})
    return bool(steps.get("SusceptibilityCorrected"))


def _doubts(alignment: Alignment, overlap: float, regions: np.ndarray) -> list[str]:
    warnings = []
    if alignment.similarity < MIN_SIMILARITY:
        warnings.append(
            f"The single-shot scan matches poorly after alignment (similarity {alignment.similarity:.2f}). Check that "
            "it shows the same head, not mirrored and not much distorted, before trusting the comparison."
        )
    if overlap < MIN_OVERLAP:
        warnings.append(f"The two scans share only {overlap:.0%} of the smaller one's brain.")
    for region, label in REGIONS.items():
        if (count := np.count_nonzero(regions == label)) < MIN_VOXELS:
            warnings.append(f"The comparison's {region} region has only {count} voxels.")
    return warnings


def _pose(alignment: Alignment, anatomy: Anatomy) -> dict[str, Any]:
    centre = anatomy.brain_mm.mean(axis=0)
    return {
        "Transform": alignment.transform,
        "RotationDegrees": np.degrees(Rotation.from_matrix(alignment.transform[:3, :3]).magnitude()),
        "TranslationMm": np.linalg.norm(apply_affine(alignment.transform, centre) - centre),
        "Similarity": alignment.similarity,
    }


def _definitions(border_mm: float, fit: FitSettings) -> dict[str, str]:
    return {
        "white matter": f"The two scans' mean has FA of at least {WHITE_FA} and MD of at most {FLUID_MD} times "
        "the brain's median.",
        "uniform": f"White matter more than {border_mm:.3g} mm from other tissue (1 in the map of regions).",
        "border": f"White matter within {border_mm:.3g} mm of other tissue (2 in the map of regions).",
        "difference": "Multi-shot less single-shot. Values are means over the region, and MD is in mm²/s.",
        "angle": "The median angle between the principal directions, in degrees.",
        "peaks": f"{odf_name(fit.peaks_from, fit.odf)} give the peaks that are counted.",
    }


def compare_stage(paths: ScanPaths, fit: FitSettings, threads: int) -> None:
    """Align the single-shot scan to this one, and compare their tensors and ODF peaks."""
    anatomy = _load_scan(paths)[1]
    series, other = _load_scan(paths.single_shot)
    alignment = align(anatomy, other, threads)
    pose = _pose(alignment, other)
    alignment.move_series(series).save(paths.aligned, pose | {"SkullStripped": False}, threads=threads)

    multi = _load_fit(paths)
    single = _carry_maps(paths, alignment, anatomy, fit, threads)
    border_mm = max(np.median(anatomy.grid.voxel_mm), np.median(other.grid.voxel_mm))
    maps = differences(multi, single) | {"regions": find_regions(multi, single, anatomy.grid, border_mm)}
    for param in COMPARISON_MAPS:
        save_image(paths.comparison_map(param), maps[param], anatomy.affine)
    table = summarise(multi, single, maps)
    write_text(paths.comparison, table.to_csv(sep="\t", index=False, float_format="%.6g", na_rep="n/a"))

    shared_mm3 = np.count_nonzero(multi.fitted & single.fitted) * anatomy.grid.voxel_mm.prod()
    overlap = min(shared_mm3 / min(anatomy.brain_mm3, other.brain_mm3), 1.0)
    notes = Notes(warnings=_doubts(alignment, overlap, maps["regions"]) + _unlike_fits(paths))
    unwarped = _susceptibility_corrected(paths.single_shot)
    if unwarped != _susceptibility_corrected(paths):
        other_scan = "multi-shot" if unwarped else "single-shot"
        notes.assume(f"Only one scan has a susceptibility field, so the {other_scan} scan was taken as undistorted.")
    notes.show()
    sidecar = {"FormatVersion": FORMAT_VERSION, **pose, "Overlap": overlap, "Definitions": _definitions(border_mm, fit)}
    sidecar["SingleShotSusceptibilityCorrected"] = unwarped
    write_json(beside(paths.comparison, ".json"), sidecar | notes.sidecar())
