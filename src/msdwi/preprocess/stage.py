"""The `preprocess` stage: from the reconstructed series to the corrected one, its mask and its tables."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msdwi.data.frames import voxel_axes
from msdwi.data.notes import Notes
from msdwi.data.shells import is_b0
from msdwi.errors import InputError
from msdwi.files import read_json, remove, write_text
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import FORMAT_VERSION, Series, load_image, open_image, save_image
from msdwi.preprocess import review
from msdwi.preprocess.correction import Corrected, correct
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding
from msdwi.preprocess.filters.apply import filter_run, slice_axis
from msdwi.preprocess.gaps import bridge_samples, finite_mean
from msdwi.preprocess.judge import slice_groups
from msdwi.preprocess.motion.registration import motion_table
from msdwi.preprocess.runs import Run
from msdwi.preprocess.supplied import read_mask
from msdwi.settings.config import PreprocessSettings


def _phase_encoding(
    series: Series, sidecar: dict[str, Any], settings: PreprocessSettings, notes: Notes
) -> PhaseEncoding:
    chosen = settings.phase_encode_axis
    encoding = PhaseEncoding.from_sidecar(sidecar, series.affine, chosen or "j")
    used = "ijk"[encoding.axis]
    if chosen not in (None, used):
        notes.warn(f"The scan has its phase encoding along {used}, so preprocess.phase_encode_axis was not used.")
    if not (chosen or encoding.sign or "PhaseEncodingAxis" in sidecar) and settings.correction == "model":
        notes.assume(
            f"The input names no phase-encode axis, so eddy currents were corrected {encoding.describe()}. "
            "If that is wrong, set preprocess.phase_encode_axis."
        )
    return encoding


def _load_run(
    paths: ScanPaths, name: str, out: np.ndarray, settings: PreprocessSettings, threads: int, notes: Notes
) -> tuple[Run, dict[str, Any]]:
    """A reconstructed series after the optional filters, in `out` if it has that shape, and its sidecar."""
    path = replace(paths, name=name).recon
    series = Series.load(path, threads, out)
    sidecar = read_json(beside(path, ".json"), FORMAT_VERSION)
    encoding = _phase_encoding(series, sidecar, settings, notes)
    series, missing = bridge_samples(series, threads)
    filter_run(paths, name, series, missing, sidecar, settings, threads, notes)
    axis = slice_axis(series.data.shape, sidecar)
    if axis == encoding.axis and (encoding.sign or "PhaseEncodingAxis" in sidecar):
        notes.warn(
            f"The slices were taken to lie along {'ijk'[axis]}, which is the phase-encode axis and so cannot be right. "
            "Dropouts are not found until the sidecar gives the true SliceEncodingDirection."
        )
    return Run(series, encoding, missing, slice_groups(sidecar, series.data.shape[axis]), axis), sidecar


def _joined_array(paths: ScanPaths, names: Sequence[str]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Room for the corrected series, and each run's part of it. A run is read into that, and corrected in place."""
    shapes = []
    for name in names:
        with open_image(replace(paths, name=name).recon) as image:
            shapes.append((*image.shape, 1))
    ends = np.cumsum([shape[3] for shape in shapes])
    joined = np.empty((*shapes[0][:3], ends[-1]), np.float32, order="F")
    return joined, np.split(joined, ends[:-1], axis=-1)


def _reference_of(field: Path) -> int:
    """The volume in whose pose a field is."""
    return int(read_json(beside(field, ".json"), FORMAT_VERSION)["ReferenceVolume"])


def _write_table(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table.to_csv(sep="\t", index=False, na_rep="n/a", float_format="%.6g"))


class _Part(NamedTuple):
    """The volumes of one run that share a phase-encode direction."""

    name: str
    sidecar: dict[str, Any]
    run: Run
    volumes: np.ndarray  # their numbers in the joined series


def _parts(names: Sequence[str], runs: Sequence[Run], sidecars: Sequence[dict[str, Any]]) -> list[_Part]:
    """A run's `ReversedVolumes` are distorted the other way, and so are corrected as if they were another run."""
    parts = []
    start = 0
    for name, run, sidecar in zip(names, runs, sidecars, strict=True):
        volumes = np.arange(len(run.series.bvals))
        against = np.isin(volumes, sidecar.get("ReversedVolumes", []))
        for opposite in np.unique(against):
            own = volumes[against == opposite]
            parts.append(_Part(name, sidecar, run.part(own, opposite=opposite) if against.any() else run, start + own))
        start += len(volumes)
    return parts


def _shared_facts(parts: Sequence[_Part]) -> dict[str, Any]:
    """What all runs' sidecars agree on, and so is true of the joined series."""
    sidecars = [part.sidecar for part in parts]
    shared = {key: value for key, value in sidecars[0].items() if all(other.get(key) == value for other in sidecars)}
    shared.pop("HarmlessWarnings", None)
    if len({part.name for part in parts}) > 1:
        shared.pop("ReversedVolumes", None)  # they count within each run
    axes = [voxel_axes(part.run.series.affine) for part in parts]
    if not all(np.diag(own.T @ axes[0]).min() > 0.9 for own in axes):  # then the same letter is another direction
        return {key: value for key, value in shared.items() if not key.startswith(("PhaseEncoding", "Slice"))}
    return shared


def _run_facts(parts: Sequence[_Part], result: Corrected) -> list[dict[str, Any]]:
    facts: dict[str, dict[str, Any]] = {}
    for (name, _, run, volumes), fit in zip(parts, result.fits, strict=True):
        own = {
            "Name": name,
            "Volumes": 0,
            "Gain": round(fit.gain, 6),
            "PhaseEncoding": run.encoding.describe(),
            "SliceAxis": "ijk"[run.slice_axis],
            "Drift": fit.drift and round(fit.drift.change, 4),
            "DriftRemoved": fit.drift_removed,
            "OwnField": run.own_field is not None,
        }
        facts.setdefault(name, own)["Volumes"] += len(volumes)
    return list(facts.values())


def _tables(parts: Sequence[_Part], result: Corrected) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The motion of each volume, and the fit of each slice. Volumes count through the joined series."""
    motion = []
    slices = []
    for (_, _, run, volumes), fit in zip(parts, result.fits, strict=True):
        motion.append(motion_table(run.series, fit.transforms, run.encoding.axis).set_axis(volumes))
        table = fit.slices.table().assign(replaced=fit.replaced.ravel().astype(int))
        slices.append(table.assign(volume=volumes[table["volume"]]))
    return pd.concat(motion).sort_index(), pd.concat(slices).sort_values(["volume", "slice"], ignore_index=True)


def _in_acquired_order(series: Series, parts: Sequence[_Part]) -> Series:
    order = np.concatenate([part.volumes for part in parts]).argsort()
    if (np.diff(order) > 0).all():
        return series
    return Series(series.data[..., order], series.affine, series.bvals[order], series.gradients[order])


def preprocess_stage(
    paths: ScanPaths,
    settings: PreprocessSettings,
    threads: int,
    mask: Path | None = None,
    runs: list[str] | None = None,
    unwarp: bool = False,
    own_fields: list[str] | None = None,
) -> None:
    """Correct motion and eddy currents, mask the brain, and judge every slice, and replace those that do not fit.

    `mask` is a user's own, on any grid. `runs` names the reconstructions to join, by default the scan's own.
    With `unwarp`, the field that the `field` stage wrote is undone in the same resampling. `own_fields` names the
    later runs for which it wrote another.
    """
    notes = Notes()
    names = runs or [paths.name]
    remove(paths.filtered)
    paths.filtered.mkdir(parents=True)
    joined, places = _joined_array(paths, names)
    loaded = [_load_run(paths, name, out, settings, threads, notes) for name, out in zip(names, places, strict=True)]
    acquired, sidecars = map(list, zip(*loaded, strict=True))
    if not any(is_b0(run.series.bvals).any() for run in acquired):
        raise InputError(replace(paths, name=names[0]).recon, "has no b=0 volume to register to; check its b-values")
    if unwarp:
        acquired[0] = replace(acquired[0], reference=_reference_of(paths.field))
    for name in own_fields or []:
        index, path = names.index(name), replace(paths, name=name).field
        acquired[index] = replace(acquired[index], reference=_reference_of(path), own_field=load_image(path)[0])
    parts = _parts(names, acquired, sidecars)
    acquired = [part.run for part in parts]
    first = acquired[0]
    own_mask = read_mask(mask, first.series.data.shape, first.series.affine) if mask else None
    field = load_image(paths.field)[0] if unwarp else None
    result = correct(acquired, settings, threads, field, own_mask, joined)

    result = replace(result, series=_in_acquired_order(result.series, parts))
    motion, slices = _tables(parts, result)
    review.review_mask(first, result, mask is not None, notes)
    if review.review_quality(result.quality, notes):
        review.review_slices(slices, result.series.bvals, settings, notes)
        review.review_motion(first, motion, settings.correction, notes)
        for fit in result.fits:
            notes = notes.joined(fit.notes)
            review.review_drift(fit, notes)
    review.review_unjudged(acquired, result, notes)
    review.review_runs([part.name for part in parts], sidecars, result, notes)
    came_undistorted = all(sidecar.get("SusceptibilityCorrected") for sidecar in sidecars)
    if not came_undistorted:
        review.review_encodings(acquired, unwarp, notes)
    notes.show()

    _write_table(paths.motion, motion)
    _write_table(paths.slice_table, slices.round(3))
    _write_table(paths.dropouts, slices[slices["fault"] == "lost_signal"][["volume", "slice", "signal_ratio", "score"]])
    save_image(paths.mask, result.mask, first.series.affine)
    unweighted = finite_mean(result.series.data, is_b0(result.series.bvals), threads)
    save_image(paths.dwiref, unweighted, result.series.affine, threads=threads)
    denoised = [name for name in names if paths.filter_example(name, "denoising").exists()]
    steps = {
        "Denoising": bool(denoised),
        "DenoisedRuns": denoised,
        "GibbsRemoval": settings.gibbs,
        "Correction": settings.correction,
        "ReferenceVolume": int(parts[0].volumes[result.fits[0].reference]),
        "PhaseEncodingAxis": "ijk"[first.encoding.axis],
        "GradientsRotated": settings.correction == "model",
        "IntensitiesRescaled": settings.correction == "model",
        "SusceptibilityCorrected": unwarp or came_undistorted,
        "DriftRemoved": any(fit.drift_removed for fit in result.fits),
        "ReplacedSlices": slices[slices["replaced"] == 1][["volume", "slice"]].to_numpy(),
        "Mask": "automatic" if mask is None else "given",
        "Runs": _run_facts(parts, result),
    }
    own = {"SkullStripped": False, "Preprocessing": steps, "Quality": result.quality.sidecar()}
    sidecar = _shared_facts(parts) | own | notes.sidecar()
    result.series.save(paths.preproc, sidecar, mrtrix_table=True, threads=threads)
