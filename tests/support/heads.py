"""Simulated heads for the correction's tests, and how far a correction is from their truth."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np

from msdwi.preprocess.correction import correct
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding
from msdwi.preprocess.motion.transforms import Grid
from msdwi.preprocess.runs import Run
from msdwi.settings.config import PreprocessSettings
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import SimulatedProtocol

STILL = {"motion_mm": 0.0, "motion_deg": 0.0, "eddy_mm": 0.0}
# 42 mm of head at 3 mm, moving by about a voxel
HEAD = SimulatedProtocol(
    matrix=(70, 70), slices=14, slice_mm=3.0, directions=16, snr=30.0, motion_mm=1.0, motion_deg=1.2, eddy_mm=1.5
)


@cache
def simulated(seed=0, **changes):
    """The series and its truth. They are shared between tests, so the data are read-only."""
    series, truth = simulate_series(replace(HEAD, **changes), seed)
    series.data.flags.writeable = False
    return series, truth


def corrected(series, method="model", phase_axis=1, threads=1, **settings):
    """The correction of one run, with the fields of its fit."""
    run = Run(series, PhaseEncoding(series.affine, phase_axis))
    result = correct([run], PreprocessSettings(method, **settings), threads)
    return SimpleNamespace(series=result.series, mask=result.mask, quality=result.quality, **vars(result.fits[0]))


def volumes(series, indices):
    return replace(
        series, data=series.data[..., indices], bvals=series.bvals[indices], gradients=series.gradients[indices]
    )


def displacement_errors(transforms, mappings, mask, affine):
    """For each volume, the brain's mean distance in voxels between where the two put it."""
    grid = Grid.of(mask.shape, affine)
    voxels = np.c_[np.argwhere(mask), np.ones(mask.sum())][::7].T
    return np.linalg.norm((grid.to_voxel @ transforms @ grid.to_mm - mappings) @ voxels, axis=1).mean(axis=1)


def angles_deg(a, b):
    """Between lines, along the last axis."""
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.abs((a * b).sum(axis=-1))))
