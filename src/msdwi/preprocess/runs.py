"""One run of a scan: its volumes registered to its own first b=0, and that placed on the first run's."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from msdwi.data.shells import is_b0
from msdwi.io.series import Series
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding
from msdwi.preprocess.distortion.unwarp import Unwarper
from msdwi.preprocess.gaps import bridge_slices, empty_slices
from msdwi.preprocess.mask import around
from msdwi.preprocess.motion.dropouts import Dropouts, find_dropouts, replace_dropouts, roughly_repaired
from msdwi.preprocess.motion.pairwise import Target
from msdwi.preprocess.motion.registration import register_affine, register_model
from msdwi.preprocess.motion.transforms import Grid, between, rigid_generators
from msdwi.preprocess.spline import resample
from msdwi.settings.config import PreprocessSettings

PLACEMENT_PASSES = 3  # the field must be placed before the run is unwarped, and the reverse


@dataclass(frozen=True, eq=False)
class Run:
    series: Series  # finite, on its own grid
    encoding: PhaseEncoding
    missing: dict[int, np.ndarray] = field(default_factory=dict)  # the bridged samples (i, j, k), by volume
    excitations: np.ndarray | None = None  # (slice,): a label that slices excited together share

    @property
    def grid(self) -> Grid:
        return Grid.of(self.series.data.shape, self.series.affine)

    def seen_from(self, other: "Run") -> np.ndarray:
        """(4, 4): from positions on the other run's grid to the same place in the scanner on this one's."""
        if other is self:
            return np.eye(4)
        return between(other.grid, other.series.affine, self.grid, self.series.affine)


@dataclass(frozen=True, eq=False)
class RunFit:
    """What the correction found in one run."""

    transforms: np.ndarray  # (volume, 4, 4) on the run's own grid, as the module `transforms` defines them
    dropouts: Dropouts
    replaced: np.ndarray  # boolean (volume, slice)
    gain: float = 1.0  # by which the run is multiplied
    similarity: float = 1.0  # of its b=0 image to the first run's: the mean squared local correlation


def _register(run: Run, mask: np.ndarray, method: str, pool: Executor) -> tuple[np.ndarray, Dropouts]:
    series = run.series
    region = around(mask, run.grid)
    if method == "none" or len(series.bvals) == 1 or not mask.any():
        transforms = np.tile(np.eye(4), (len(series.bvals), 1, 1))
    elif method == "affine":
        transforms = register_affine(series, region, pool)
    else:
        transforms = register_model(series, region, run.encoding.axis, pool)
        dropouts = find_dropouts(series, transforms, mask, run.excitations, pool)
        if not dropouts.flagged.any():
            return transforms, dropouts
        with roughly_repaired(series.data, dropouts):  # a dark slice passes for motion
            transforms = register_model(series, region, run.encoding.axis, pool)
    return transforms, find_dropouts(series, transforms, mask, run.excitations, pool)


def fit_run(run: Run, mask: np.ndarray, settings: PreprocessSettings, pool: Executor) -> tuple[Run, RunFit]:
    """The run as it is to be resampled, with its dropouts replaced, and its fit. `mask` is its brain (i, j, k).

    The volumes are registered as acquired: their susceptibility distortion is nearly the same, and moves with the head.
    """
    run = replace(run, series=bridge_slices(run.series, empty_slices(run.series)))
    transforms, dropouts = _register(run, mask, settings.correction, pool)
    if settings.correction == "none" or not settings.replace_dropouts:
        return run, RunFit(transforms, dropouts, np.zeros_like(dropouts.flagged))
    replaced = replace_dropouts(run.series, dropouts, transforms, mask, pool)
    missing = {volume: gap & ~replaced[volume] for volume, gap in run.missing.items()}
    return replace(run, missing=missing), RunFit(transforms, dropouts, replaced)


def mean_b0(run: Run, transforms: np.ndarray) -> np.ndarray:
    """The mean (i, j, k) of the b=0 volumes, each brought to the first by its transform. It is still distorted."""
    volumes = np.flatnonzero(is_b0(run.series.bvals))
    aligned = (resample(run.series.data[..., volume], run.grid, transforms[volume]) for volume in volumes)
    return np.divide(sum(aligned), len(volumes), dtype=np.float32)


class Reference:
    """The first run's undistorted b=0 image, on which the other runs are placed."""

    def __init__(self, run: Run, fit: RunFit, mask: np.ndarray, unwarper: Unwarper) -> None:
        self.run = run
        self.mask = mask
        self.unwarper = unwarper
        shift_mm = run.encoding.shift_mm(run.encoding)
        self.image = unwarper.unwarp(mean_b0(run, fit.transforms), run.grid, np.eye(4), shift_mm)
        self.target = Target(self.image, run.grid, around(mask, run.grid))

    def place(self, run: Run, fit: RunFit, *, register: bool) -> RunFit:
        """Add the head's rigid move since the first run to the transforms, and find the gain."""
        b0 = mean_b0(run, fit.transforms)
        shift_mm = run.encoding.shift_mm(self.run.encoding)
        planned = run.seen_from(self.run)
        generators = rigid_generators()[self.run.grid.measurable(rigid_generators()) & register]
        pose = planned
        for _ in range(1 if self.unwarper.field is None else PLACEMENT_PASSES):
            undistorted = self.unwarper.moved(pose, run.grid).unwarp(b0, run.grid, np.eye(4), shift_mm)
            match = self.target.register(undistorted, run.grid, generators, pose)
            pose = match.transform
        placed = self.unwarper.unwarp(b0, run.grid, pose, shift_mm)
        shared = self.mask & self.run.grid.within(run.grid, pose) & (placed > 0) & (self.image > 0)
        gain = float(np.median(self.image[shared] / placed[shared])) if shared.any() else 1.0
        transforms = fit.transforms @ pose @ np.linalg.inv(planned)
        return replace(fit, transforms=transforms, gain=gain, similarity=match.similarity)
