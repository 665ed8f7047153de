"""One run of a scan: its volumes registered to its own best b=0 and judged, and that placed on the first run's."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from msdwi.data.notes import Notes
from msdwi.data.shells import SHELL_WIDTH, is_b0, shells
from msdwi.io.series import Series
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding
from msdwi.preprocess.distortion.unwarp import Unwarper
from msdwi.preprocess.drift import Drift, drift_at_b0, drift_in_shells
from msdwi.preprocess.gaps import bridge_slices, empty_slices
from msdwi.preprocess.judge import SliceFit, judge_slices, judged_groups, replace_slices, roughly_repaired
from msdwi.preprocess.mask import around
from msdwi.preprocess.motion.pairwise import Target
from msdwi.preprocess.motion.registration import register_affine, register_model, relative_to
from msdwi.preprocess.motion.transforms import Grid, between, rigid_generators
from msdwi.preprocess.spline import resample
from msdwi.settings.config import PreprocessSettings

PLACEMENT_PASSES = 3  # the field must be placed before the run is unwarped, and the reverse


def axis_order(steps: int) -> list[int]:
    return [*np.roll(range(3), steps), 3]


def rolled(image: np.ndarray, steps: int) -> np.ndarray:
    """A view of an image or a series, as `Run.rolled` has it."""
    return image.transpose(axis_order(steps)[: image.ndim])


@dataclass(frozen=True, eq=False)
class Run:
    series: Series  # finite, on its own grid
    encoding: PhaseEncoding
    missing: dict[int, np.ndarray] = field(default_factory=dict)  # the bridged samples (i, j, k), by volume
    excitations: np.ndarray | None = None  # (slice,): a label that slices excited together share
    slice_axis: int = 2
    reference: int | None = None  # the volume whose pose is kept, if that is settled, as by a field
    own_field: np.ndarray | None = (
        None  # (i, j, k) on its grid and in its unit, if the first run's does not hold for it
    )

    @property
    def grid(self) -> Grid:
        return Grid.of(self.series.data.shape, self.series.affine)

    def rolled(self, steps: int) -> "Run":
        """The same voxels, not copied, with each axis so many `steps` later. `2 - slice_axis` lays slices along k."""
        if steps % 3 == 0:
            return self
        affine = self.series.affine[:, axis_order(steps)]
        series = replace(self.series, data=rolled(self.series.data, steps), affine=affine)
        encoding = replace(self.encoding, affine=affine, axis=(self.encoding.axis + steps) % 3)
        missing = {volume: rolled(gap, steps) for volume, gap in self.missing.items()}
        return replace(
            self,
            series=series,
            encoding=encoding,
            missing=missing,
            slice_axis=(self.slice_axis + steps) % 3,
            own_field=None if self.own_field is None else rolled(self.own_field, steps),
        )

    def part(self, volumes: np.ndarray, *, opposite: bool) -> "Run":
        """Those `volumes`, in rising order, as a run of their own, which may have the `opposite` phase encoding."""
        whole = self.series
        series = Series(whole.data[..., volumes], whole.affine, whole.bvals[volumes], whole.gradients[volumes])
        encoding = replace(self.encoding, sign=-self.encoding.sign) if opposite else self.encoding
        missing = {row: self.missing[volume] for row, volume in enumerate(volumes) if volume in self.missing}
        reference = None if self.reference is None or opposite else int(np.searchsorted(volumes, self.reference))
        return replace(self, series=series, encoding=encoding, missing=missing, reference=reference)

    def shift_mm(self, first: "Run") -> np.ndarray:
        """The displacement (3,) by one unit of the field that applies to it."""
        return self.encoding.shift_mm(first.encoding if self.own_field is None else self.encoding)

    def unwarper(self, shared: Unwarper, pose: np.ndarray) -> Unwarper:
        """The first run's, or one with this run's own field on that grid, whose point x this run shows at pose · x."""
        if self.own_field is None:
            return shared
        return Unwarper(self.grid, self.own_field).moved(np.linalg.inv(pose), shared.grid)

    def seen_from(self, other: "Run") -> np.ndarray:
        """(4, 4): from positions on the other run's grid to the same place in the scanner on this one's."""
        if other is self:
            return np.eye(4)
        return between(other.grid, other.series.affine, self.grid, self.series.affine)


@dataclass(frozen=True, eq=False)
class RunFit:
    """What the correction found in one run."""

    transforms: np.ndarray  # (volume, 4, 4) on the run's own grid, as the module `transforms` defines them
    slices: SliceFit
    replaced: np.ndarray  # boolean (volume, slice)
    reference: int  # the volume whose pose the run was brought to
    drift: Drift | None  # None if it could not be measured
    drift_removed: bool
    notes: Notes
    gain: float = 1.0  # by which the run is multiplied
    similarity: float = 1.0  # of its b=0 image to the first run's: the mean squared local correlation


def _register(run: Run, mask: np.ndarray, method: str, pool: Executor, notes: Notes) -> np.ndarray:
    series = run.series
    if method == "none" or len(series.bvals) == 1 or not mask.any():
        return np.tile(np.eye(4), (len(series.bvals), 1, 1))
    if method == "affine":
        return register_affine(series, around(mask, run.grid), pool)
    return register_model(series, around(mask, run.grid), run.encoding.axis, pool, notes)


def _best_b0(bvals: np.ndarray, fit: SliceFit) -> int:
    """The one with the fewest flagged slices, and of those the first."""
    return int(np.argmin(np.where(is_b0(bvals) == is_b0(bvals).any(), fit.flagged.sum(axis=1), np.inf)))


def fit_run(run: Run, mask: np.ndarray, settings: PreprocessSettings, pool: Executor) -> tuple[Run, RunFit]:
    """The run as it is to be resampled, with its drift removed and its faulty slices replaced, and its fit.

    Its slices lie along k, and `mask` is its brain (i, j, k). The volumes are registered as acquired: their
    susceptibility distortion is nearly the same, and moves with the head.
    """
    method = settings.correction
    run = replace(run, series=bridge_slices(run.series, empty_slices(run.series)))
    series = run.series
    notes = Notes()
    transforms = _register(run, mask, method, pool, notes)
    drift = drift_at_b0(series, transforms, mask)
    drift_removed = bool(drift and drift.certain and settings.remove_drift and method != "none")
    if drift and drift_removed:
        np.divide(series.data, drift.gains.astype(np.float32), out=series.data)
    fit = judge_slices(series, transforms, mask, run.excitations, pool)
    if method == "model" and fit.lost.any():
        notes = Notes()
        with roughly_repaired(series.data, fit):  # a dark slice passes for motion
            transforms = _register(run, mask, method, pool, notes)
        fit = judge_slices(series, transforms, mask, run.excitations, pool)
    drift = drift or drift_in_shells(fit.ratio, judged_groups(series.bvals))

    replaced = np.zeros_like(fit.flagged)
    if method != "none" and settings.replace_dropouts:
        replaced = replace_slices(series, fit, transforms, mask, pool)
    reference = _best_b0(series.bvals, fit) if run.reference is None else run.reference
    if method == "model":
        transforms = relative_to(transforms, reference, run.encoding.axis)
    else:
        transforms = transforms @ np.linalg.inv(transforms[reference])
    missing = {volume: gap & ~replaced[volume] for volume, gap in run.missing.items()}
    return replace(run, missing=missing), RunFit(transforms, fit, replaced, reference, drift, drift_removed, notes)


def aligned_mean(run: Run, transforms: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The mean (i, j, k) of those `volumes`, each brought to the reference by its transform. It is still distorted."""
    aligned = (resample(run.series.data[..., volume], run.grid, transforms[volume]) for volume in volumes)
    return np.divide(sum(aligned), len(volumes), dtype=np.float32)


def _likest_volumes(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Of two runs with these b-values, the volumes whose means are most alike, and whether they have one b-value."""

    def by_b(bvals: np.ndarray) -> dict[int, np.ndarray]:
        return ({0: np.flatnonzero(is_b0(bvals))} if is_b0(bvals).any() else {}) | shells(bvals)

    ours, theirs = by_b(first), by_b(second)
    own, other = min(product(ours, theirs), key=lambda pair: abs(pair[0] - pair[1]) / max(*pair, 1))
    return ours[own], theirs[other], abs(own - other) <= SHELL_WIDTH / 3 * own


class Reference:
    """The first run, on which the others are placed: by their b=0 images or, if one has none, by a shell's mean."""

    def __init__(self, run: Run, fit: RunFit, mask: np.ndarray, unwarper: Unwarper) -> None:
        self.run = run
        self.mask = mask
        self.unwarper = unwarper
        self.transforms = fit.transforms

    def place(self, run: Run, fit: RunFit, *, register: bool) -> RunFit:
        """Add the head's rigid move since the first run to the transforms, and find the gain."""
        first = self.run
        own, other, alike = _likest_volumes(first.series.bvals, run.series.bvals)
        image = aligned_mean(first, self.transforms, own)
        image = self.unwarper.unwarp(image, first.grid, np.eye(4), first.encoding.shift_mm(first.encoding))
        target = Target(image, first.grid, around(self.mask, first.grid))
        mean = aligned_mean(run, fit.transforms, other)
        shift_mm = run.shift_mm(first)
        planned = run.seen_from(self.run)
        generators = rigid_generators()[self.run.grid.measurable(rigid_generators()) & register]
        pose = planned
        for _ in range(1 if self.unwarper.field is None else PLACEMENT_PASSES):
            undistorted = (
                run.unwarper(self.unwarper, pose).moved(pose, run.grid).unwarp(mean, run.grid, np.eye(4), shift_mm)
            )
            match = target.register(undistorted, run.grid, generators, pose)
            pose = match.transform
        placed = run.unwarper(self.unwarper, pose).unwarp(mean, run.grid, pose, shift_mm)
        shared = self.mask & self.run.grid.within(run.grid, pose) & (placed > 0) & (image > 0)
        gain = float(np.median(image[shared] / placed[shared])) if alike and shared.any() else 1.0
        if not alike:
            fit.notes.warn(
                "A run shares no b-value with the first, so its gain could not be measured, and was taken as 1. "
                "If the scanner scaled it otherwise, the diffusivities are wrong."
            )
        transforms = fit.transforms @ pose @ np.linalg.inv(planned)
        return replace(fit, transforms=transforms, gain=gain, similarity=match.similarity)
