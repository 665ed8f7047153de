"""A finished scan's files, read for the report."""

import threading
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from msdwi.data.results import Preview
from msdwi.data.shells import is_b0
from msdwi.files import read_json
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import FORMAT_VERSION, Series, each_volume, load_image, open_image
from msdwi.models.outputs import load_map
from msdwi.models.requirements import Skipped
from msdwi.preprocess.review import NO_SIGNAL
from msdwi.report.views import View

# Format version 1 of that table lacks the last three, which are then NaN.
RESIDUAL_COLUMNS = ["slice", "volume", "residual", "converged", "snr", "shot_mismatch", "map_ghost"]


def sidecar(path: Path) -> dict[str, Any]:
    return read_json(beside(path, ".json"), FORMAT_VERSION)


@dataclass(frozen=True, eq=False)
class RunFiles:
    """One of the reconstructions that the corrected series was joined from."""

    paths: ScanPaths
    recon: dict[str, Any]  # its sidecar
    start: int  # the number of its first volume in the corrected series
    gain: float
    slice_axis: int
    own_field: bool


def _runs(paths: ScanPaths) -> list[RunFiles]:
    runs = []
    start = 0
    for run in sidecar(paths.preproc)["Preprocessing"].get("Runs", [{"Name": paths.name, "Volumes": 0, "Gain": 1}]):
        own = replace(paths, name=run["Name"])
        axis = "ijk".index(run.get("SliceAxis", "k"))
        runs.append(RunFiles(own, sidecar(own.recon), start, run["Gain"], axis, run.get("OwnField", False)))
        start += run["Volumes"]
    return runs


def _input_sidecars(paths: ScanPaths) -> dict[str, dict[str, Any]]:
    """Those of the runs, the reversed scan and the field."""
    found = {}
    for run in _runs(paths):
        stage = "Input" if run.recon["SourceFormat"] == "nifti" else "Reconstruction"
        which = run.paths.name.removeprefix(paths.name).replace("_run-", " of run ")
        found[stage + which] = run.recon
        if run.own_field:
            found[f"Reversed scan{which}"] = sidecar(run.paths.reversed.recon)
            found[f"Field{which}"] = sidecar(run.paths.field)
    if sidecar(paths.preproc)["Preprocessing"].get("SusceptibilityCorrected"):
        field = sidecar(paths.field)
        if paths.reversed.name in field["Scans"]:
            found["Reversed scan"] = sidecar(paths.reversed.recon)
        found["Field"] = field
    return found


def _stage_sidecars(paths: ScanPaths, skipped: Skipped) -> dict[str, dict[str, Any]]:
    found = _input_sidecars(paths) | {
        "Correction": sidecar(paths.preproc),
        "Gradient table": sidecar(paths.gradient_check),
        "Fits": {"Warnings": skipped.sentences, "HarmlessWarnings": skipped.sentences},
    }
    if not skipped.tensor:
        found["Tensor"] = sidecar(paths.tensor("fa"))
    elif not skipped.diffusivity:
        found["Diffusivity"] = sidecar(paths.mean_diffusivity)
    if not skipped.qball:
        found["ODFs"] = sidecar(paths.qball("odf"))
    return found


def _table(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, sep="\t")


def _joined_table(runs: list[RunFiles], files: list[Path]) -> pd.DataFrame | None:
    """The runs' tables as one, with the volumes numbered as in the corrected series."""
    tables = list(map(_table, files))
    for run, table in zip(runs, tables, strict=True):
        table["volume"] += run.start
    return pd.concat(tables, ignore_index=True) if tables else None


def read_volume(path: Path, volume: int) -> np.ndarray:
    with open_image(path) as image:
        return np.nan_to_num(image.dataobj[..., volume] if image.ndim > 3 else image.dataobj)


def read_images(path: Path, slices: list[int], volumes: list[int], axis: int) -> list[np.ndarray]:
    """Each slice across `axis` of a series, read in one pass and without holding the series."""
    places = list(zip(volumes, slices, strict=True))
    with open_image(path) as image:
        images: dict[tuple[int, int], np.ndarray] = {}
        for volume in sorted({*volumes}):
            whole = np.asarray(image.dataobj[..., volume])
            images |= {place: whole.take(place[1], axis) for place in places if place[0] == volume}
    return [images[place] for place in places]


@dataclass(frozen=True, eq=False)
class Digest:
    """What the report keeps of a series, which is too large to hold."""

    affine: np.ndarray
    bvals: np.ndarray
    b0: np.ndarray  # the mean of those volumes
    weighted: np.ndarray  # the mean of the others
    example: np.ndarray  # the first of them, or a b=0 volume if there are none

    @classmethod
    def load(cls, path: Path, threads: int) -> "Digest":
        with open_image(path) as image:
            series = Series.with_table(path, np.empty(0), np.array(image.affine))
        unweighted = is_b0(series.bvals)
        sums = np.zeros((2, *image.shape[2::-1]))  # in double precision, so that the order of the threads has no say
        counts = np.zeros(sums.shape, np.uint16)
        adding = threading.Lock()

        def add(volume: int, voxels: np.ndarray) -> None:
            present = np.isfinite(voxels.T)
            kind = 0 if unweighted[volume] else 1
            with adding:
                np.add(sums[kind], voxels.T, out=sums[kind], where=present)
                counts[kind] += present

        each_volume(path, add, threads)
        b0, weighted = (sums / counts.clip(1)).astype(np.float32)
        return cls(series.affine, series.bvals, b0.T, weighted.T, read_volume(path, int(unweighted.argmin())))


class Results:
    """Which files count follows from the scan's format and the arguments, never from what an older run left.

    The sidecar of a step that did not run is empty, and its maps are None.
    """

    def __init__(self, paths: ScanPaths, compared: bool, skipped: Skipped = Skipped(), threads: int = 1) -> None:  # noqa: B008 - frozen
        self.paths = paths
        self.stages = _stage_sidecars(paths, skipped)
        self.runs = _runs(paths)
        self.recon = self.runs[0].recon
        self.field = self.stages.get("Field", {})
        self.preproc = self.stages["Correction"]
        self.gradient_check = self.stages["Gradient table"]
        self.tensor = self.stages.get("Tensor", {})
        self.diffusivity = self.stages.get("Diffusivity", {})
        self.qball = self.stages.get("ODFs", {})
        self.provenance = sidecar(paths.provenance)
        self.raw = self.recon["SourceFormat"] != "nifti"
        self.preview = Preview.load(paths.preview) if self.raw else None
        raw_runs = [run for run in self.runs if run.recon["SourceFormat"] != "nifti"]
        residuals = _joined_table(raw_runs, [run.paths.residuals for run in raw_runs])
        self.residuals = None if residuals is None else residuals.reindex(columns=RESIDUAL_COLUMNS)
        judged = [run for run in self.runs if "SpoiltShots" in run.recon]
        self.poses = _joined_table(judged, [run.paths.poses for run in judged])
        self.spoilt_shots = _joined_table(judged, [run.paths.shot_table for run in judged])
        self.motion = _table(paths.motion)
        self.quality = self.preproc["Quality"]
        self.slice_axis = self.runs[0].slice_axis
        self.slices = _table(paths.slice_table)
        self.dropouts = _table(paths.dropouts)
        replaced = set(map(tuple, self.preproc["Preprocessing"].get("ReplacedSlices", [])))
        listed = zip(self.dropouts["volume"], self.dropouts["slice"], strict=True)
        self.dropouts["replaced"] = np.array([place in replaced for place in listed], bool)
        compared = compared and not skipped.comparison
        self.comparison = sidecar(paths.comparison) if compared else {}
        self.comparison_table = _table(paths.comparison) if compared else None
        self.series = Digest.load(paths.preproc, threads)
        self.mask = load_image(paths.mask)[0] > 0
        self.fa = load_map(paths.tensor("fa"))[0] if self.tensor else None
        self.colour_fa = load_map(paths.tensor("colorfa"))[0] if self.tensor else None
        md_file = paths.tensor("md") if self.tensor else paths.mean_diffusivity
        self.md = None if skipped.diffusivity else load_map(md_file)[0]

    @property
    def simulated(self) -> bool:
        return bool(self.provenance["Simulated"])

    @property
    def corrected(self) -> bool:
        return self.preproc["Preprocessing"]["Correction"] != "none"

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.series.affine[:3, :3], axis=0)

    def run_of(self, volume: int) -> RunFiles:
        return [run for run in self.runs if run.start <= volume][-1]

    def reconstructed_images(self, slices: list[int], volumes: list[int]) -> list[tuple[View, np.ndarray]]:
        """Each (i, j) as its run has it, with its view. Volumes are numbered as in the corrected series."""
        found = {}
        for run in self.runs:
            rows = [row for row, volume in enumerate(volumes) if self.run_of(volume) is run]
            header = nib.Nifti1Image.from_filename(run.paths.recon)
            images = read_images(
                run.paths.recon,
                [slices[row] for row in rows],
                [volumes[row] - run.start for row in rows],
                run.slice_axis,
            )
            for row, image in zip(rows, images, strict=True):
                found[row] = (View(np.array(header.affine), header.shape, slices[row], run.slice_axis), image)
        return [found[row] for row in range(len(volumes))]

    def corrected_slice(self, view: View) -> int:
        """The slice of the corrected series at the centre of a run's slice, by the headers."""
        voxel = np.divide(view.shape[:3], 2)
        voxel[view.axis] = view.index
        own = np.linalg.solve(self.series.affine, view.affine @ [*voxel, 1])[self.slice_axis]
        return int(np.rint(own).clip(0, self.mask.shape[self.slice_axis] - 1))

    def notes(self, kind: str) -> list[tuple[str, str]]:
        """Every stage's `Warnings`, say, as (stage, sentence), each once for each scan."""
        sidecars = dict(self.stages)
        if self.comparison:
            other = _stage_sidecars(self.paths.single_shot, Skipped())
            sidecars |= {f"Single-shot scan, {stage.lower()}": content for stage, content in other.items()}
            sidecars["Comparison"] = self.comparison
        stages: dict[tuple[bool, str], str] = {}
        for stage, content in sidecars.items():
            for sentence in content.get(kind, []):
                stages.setdefault((stage.startswith("Single-shot"), sentence), stage)
        return [(stage, sentence) for (_, sentence), stage in stages.items()]

    def graded_warnings(self) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        """Those that mean that results may be wrong, and the harmless ones."""
        harmless = self.notes("HarmlessWarnings")
        serious = [warning for warning in self.notes("Warnings") if warning not in harmless]
        return sorted(serious, key=lambda warning: not warning[1].startswith(NO_SIGNAL)), harmless

    @property
    def worst_volume(self) -> int | None:
        """The one with the most faulty slices or, with none, the largest residuals."""
        table = self.slices
        misfit = table["residual"].fillna(0) + 100 * ~table["fault"].isin(["none", "not_judged"])
        return int(misfit.groupby(table["volume"]).mean().idxmax()) if misfit.any() else None

    def view(self, index: int, axis: int | None = None) -> View:
        return View(self.series.affine, self.mask.shape, int(index), self.slice_axis if axis is None else axis)

    def views(self, count: int, axis: int | None = None) -> list[View]:
        """Up to `count` slices, spread evenly over those that hold a fair amount of brain."""
        axis = self.slice_axis if axis is None else axis
        areas = np.moveaxis(self.mask, axis, 0).sum((1, 2))
        filled = np.flatnonzero(areas >= 0.25 * areas.max())
        chosen = np.unique(((np.arange(count) + 0.5) * len(filled) / count).astype(int))
        return [self.view(index, axis) for index in filled[chosen]]

    @property
    def main_view(self) -> View:
        """The slice of the preview, or else the middle one."""
        return self.view(self.preview.index[0]) if self.preview else self.views(1)[0]
