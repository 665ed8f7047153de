"""The correction in memory: from the runs of a scan to one series, in the pose of its best b=0 volume."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from msdwi.data.notes import track
from msdwi.data.shells import is_b0
from msdwi.io.series import Series
from msdwi.numerics.parallel import Threads
from msdwi.preprocess.distortion.unwarp import Unwarper
from msdwi.preprocess.gaps import MAX_SHARE, empty_slices, with_slices_missing
from msdwi.preprocess.mask import brain_mask
from msdwi.preprocess.motion.registration import rotate_gradients
from msdwi.preprocess.quality import Quality, measure_quality
from msdwi.preprocess.runs import Reference, Run, RunFit, axis_order, fit_run, rolled
from msdwi.settings.config import PreprocessSettings

RUN_MARGIN = 1.0  # voxels beyond a later run's field of view into which its edge values may continue


@dataclass(frozen=True, eq=False)
class Corrected:
    series: Series  # on the first run's grid; NaN where a sample of the brain is missing
    mask: np.ndarray  # boolean (i, j, k)
    fits: list[RunFit]  # one for each run
    quality: Quality


def _resample_run(
    run: Run, fit: RunFit, first: Run, unwarper: Unwarper, out: np.ndarray, method: str, pool: Executor
) -> None:
    """Write the corrected volumes into `out` (i, j, k, volume), each by one interpolation."""
    transforms = fit.transforms @ run.seen_from(first)
    shift_mm = run.shift_mm(first)
    jacobians = np.linalg.det(fit.transforms) if method == "model" else np.ones(len(transforms))
    untouched = method == "none" and unwarper.field is None

    def place(volume: int) -> None:
        moved = unwarper.unwarp(run.series.data[..., volume], run.grid, transforms[volume], shift_mm)
        placed = np.multiply(moved, np.float32(fit.gain * jacobians[volume]), out=out[..., volume])
        if not untouched:
            placed.clip(0, out=placed)  # the spline overshoots at edges

    list(track(pool.map(place, range(len(transforms))), "Resampling", len(transforms)))


def _mark_missing(run: Run, fit: RunFit, first: Run, unwarper: Unwarper, out: np.ndarray, mask: np.ndarray) -> None:
    """What a run did not measure becomes NaN in the brain, so that no model is fitted there, and zero outside it."""
    transforms = fit.transforms @ run.seen_from(first)
    shift_mm = run.shift_mm(first)
    marks = np.where(mask, np.nan, 0)
    for volume, gap in run.missing.items():
        reached = unwarper.sample(gap.astype(np.float32), run.grid, transforms[volume], shift_mm) > MAX_SHARE
        out[reached, volume] = marks[reached]
    if run is not first:
        unseen = ~first.grid.within(run.grid, transforms[fit.reference], RUN_MARGIN)
        out[unseen] = marks[unseen, None]


def _joined_bvals(runs: Sequence[Run]) -> np.ndarray:
    """A run whose b=0 is stored as 60, say, keeps its b=0 volumes beside a run with a true 0."""
    bvals = np.concatenate([run.series.bvals for run in runs])
    unweighted = np.concatenate([is_b0(run.series.bvals) for run in runs])
    return np.where(unweighted & ~is_b0(bvals), 0, bvals)


def _joined_gradients(runs: Sequence[Run], fits: Sequence[RunFit], method: str) -> np.ndarray:
    """`affine` ignores the motion within a run, as the paper does, but not the head's turn between runs."""
    gradients = []
    for run, fit in zip(runs, fits, strict=True):
        reference = np.full(len(fit.transforms), fit.reference)
        transforms = fit.transforms if method == "model" else fit.transforms[reference]
        turned = method == "model" or run is not runs[0]
        gradients.append(
            rotate_gradients(run.series, transforms, run.encoding.axis) if turned else run.series.gradients
        )
    return np.concatenate(gradients)


def correct(
    runs: Sequence[Run],
    settings: PreprocessSettings,
    threads: int = 1,
    field: np.ndarray | None = None,
    mask: np.ndarray | None = None,
    out: np.ndarray | None = None,
) -> Corrected:
    """Correct motion, eddy currents, drift, faulty slices and, given a field, its distortion. Join the runs.

    Parameters
    ----------
    runs
        Each has a finite series (i, j, k, volume) on its own grid, and one has a b=0 volume. Drift is removed, and
        slices are replaced, in the runs' own arrays.
    settings
        The filters do not apply here: they come before.
    threads
        How many volumes are worked on at once.
    field
        The off-resonance (i, j, k) on the first run's grid, undistorted. It is in Hz, or in voxels if that run has no
        readout time. A later run may have its own.
    mask
        A user's own brain mask, boolean (i, j, k) on that grid, in place of the automatic one.
    out
        Where to put the joined series. A run's own array may be its part of this.

    Returns
    -------
    The joined series with its gradients, in the pose of the first run's reference; its mask; what was found in each
    run; and its quality. Each volume is interpolated once.

    References
    ----------
    Andersson and Sotiropoulos, NeuroImage 2015;122:166 (the prediction of a volume from the others).
    Andersson et al., NeuroImage 2016;141:556 (dropouts).
    Leemans and Jones, Magn Reson Med 2009;61:1336 (the gradients' rotation).
    """
    steps = [2 - run.slice_axis for run in runs]
    field, mask, out = (None if image is None else rolled(image, steps[0]) for image in (field, mask, out))
    result = _correct_along_k(list(map(Run.rolled, runs, steps)), settings, threads, field, mask, out)
    series = replace(result.series, data=rolled(result.series.data, -steps[0]), affine=runs[0].series.affine)
    orders = [axis_order(-own) for own in steps]
    fits = [replace(fit, transforms=fit.transforms[:, o][:, :, o]) for fit, o in zip(result.fits, orders, strict=True)]
    return Corrected(series, rolled(result.mask, -steps[0]), fits, result.quality)


def _correct_along_k(
    runs: Sequence[Run],
    settings: PreprocessSettings,
    threads: int,
    field: np.ndarray | None,
    mask: np.ndarray | None,
    out: np.ndarray | None,
) -> Corrected:
    method = settings.correction
    unwarper = Unwarper(runs[0].grid, field)
    with threadpool_limits(1), Threads(threads) as pool:
        brain = brain_mask(runs[0].series, threads) if mask is None else mask
        first, first_fit = fit_run(runs[0], brain, settings, pool)
        repaired = [first]
        fits = [first_fit]
        if len(runs) > 1:
            reference = Reference(first, first_fit, brain, unwarper)
        for later in runs[1:]:
            run, fit = fit_run(later, brain_mask(later.series, threads), settings, pool)
            missing = with_slices_missing(run.missing, empty_slices(later.series), later.series.data.shape)
            repaired.append(replace(run, missing=missing))
            fits.append(reference.place(run, fit, register=method != "none"))

        bvals = _joined_bvals(runs)
        never_acquired = empty_slices(runs[0].series)
        data = np.empty((*brain.shape, len(bvals)), np.float32, order="F") if out is None else out
        parts = np.split(data, np.cumsum([len(run.series.bvals) for run in runs[:-1]], dtype=int), axis=-1)
        unwarpers = [
            run.unwarper(unwarper, fit.transforms[fit.reference] @ run.seen_from(first))
            for run, fit in zip(repaired, fits, strict=True)
        ]
        for run, fit, own, part in zip(repaired, fits, unwarpers, parts, strict=True):
            _resample_run(run, fit, first, own, part, method, pool)
        data[:, :, never_acquired] = 0
        affine = first.series.affine
        gradients = _joined_gradients(repaired, fits, method)
        if mask is None:
            mask = brain_mask(Series(parts[0], affine, first.series.bvals, first.series.gradients), threads)
        for run, fit, own, part in zip(repaired, fits, unwarpers, parts, strict=True):
            _mark_missing(run, fit, first, own, part, mask)
        series = Series(data, affine, bvals, gradients)
        measured = np.concatenate([fit.replaced.mean(axis=1) < 0.2 for fit in fits])
        return Corrected(series, mask, fits, measure_quality(series, mask, measured, threads))
