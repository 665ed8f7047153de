"""The correction against known truth. `pytest -s` prints the figures of docs/correction.md."""

from dataclasses import replace

import numpy as np
import pytest
from support.heads import STILL, angles_deg, corrected, displacement_errors, simulated

from msdwi.io.series import Series
from msdwi.preprocess.motion.transforms import Grid, compose
from msdwi.preprocess.spline import resample


def errors(transforms, truth):
    return displacement_errors(transforms, truth.mappings, truth.mask, truth.protocol.affine)[1:]


@pytest.mark.slow
@pytest.mark.parametrize(("bvalue", "voxels", "degrees"), [(1000.0, 0.065, 0.3), (2000.0, 0.11, 0.7)])
def test_motion_and_eddy_currents_are_found(bvalue, voxels, degrees):
    series, truth = simulated(bvalue=bvalue)
    result = corrected(series)
    before, after = errors(np.eye(4), truth).mean(), errors(result.transforms, truth).mean()
    unturned, angle = (angles_deg(s.gradients, truth.effective_gradients).max() for s in (series, result.series))
    print(f"\nb={bvalue:g}: {before:.2f} -> {after:.3f} voxel; worst gradient {unturned:.1f} -> {angle:.2f} degrees")
    assert after < voxels < before / 2
    assert angle < degrees < unturned / 2
    assert not result.slices.flagged.any()
    inner = truth.mask & (np.abs(np.arange(14) - 6.5) < 5)
    left, given = (np.std((s.data - truth.still)[inner]) for s in (result.series, series))
    assert left < 0.7 * given


@pytest.mark.slow
@pytest.mark.parametrize(("bvalue", "voxels"), [(1000.0, 0.035), (2000.0, 0.09)])
def test_a_motionless_scan_stays_put(bvalue, voxels):
    series, truth = simulated(bvalue=bvalue, **STILL)
    moved = errors(corrected(series).transforms, truth).mean()
    print(f"\nb={bvalue:g}, motionless: moved by {moved:.3f} voxel")
    assert moved < voxels


@pytest.mark.slow
def test_the_papers_affine_registration_helps_and_leaves_the_gradients():
    series, truth = simulated(bvalue=1000.0)
    result = corrected(series, "affine")
    after = errors(result.transforms, truth).mean()
    print(f"\nb=1000, affine: {after:.3f} voxel")
    assert after < 0.21 < errors(np.eye(4), truth).mean()
    np.testing.assert_array_equal(result.series.gradients, series.gradients)


@pytest.mark.parametrize(("one_sided", "axis"), [(True, 0), (False, 1)])
def test_a_stretch_is_undone_with_the_dimming_that_it_caused(one_sided, axis):
    """If every gradient points to one side, the mean volume is itself stretched, by 2.5%."""
    series, truth = simulated(bvalue=1000.0, **STILL)
    signs = np.sign(series.gradients[:, 0]) if one_sided else (-1.0) ** np.arange(17)
    gradients = series.gradients * signs[:, None]
    grid, along = Grid.of(series.data.shape, series.affine), gradients[:, 0]
    parameters = np.zeros((17, 9))
    parameters[:, 6 + axis] = 0.05 * along
    transforms = compose(parameters, axis)
    stretched = [resample(series.data[..., v], grid, np.linalg.inv(transforms[v])) for v in range(17)]
    data = np.stack(stretched, axis=-1) / np.float32(1 + 0.05 * along)
    result = corrected(replace(series, data=data, gradients=gradients), phase_axis=axis)
    mappings = grid.to_voxel @ transforms @ grid.to_mm
    assert displacement_errors(result.transforms, mappings, truth.mask, series.affine).mean() < 0.045
    tissue = truth.tissue[..., 1] > 0.9
    np.testing.assert_allclose(result.series.data[tissue].mean(axis=0), series.data[tissue].mean(axis=0), rtol=0.01)


@pytest.mark.slow
def test_one_large_jump_in_a_measured_head_is_found(shared_data):
    series = Series.load(shared_data / "dwi/sagittal.nii.gz")
    series = replace(series, data=series.data[..., :9], bvals=series.bvals[:9], gradients=series.gradients[:9])
    grid, still = Grid.of(series.data.shape, series.affine), corrected(series, phase_axis=0)
    jump = compose(np.array([[8, -6, 4, 0.05, -0.05, 0.17, 0, 0, 0]]), 0)[0]
    data = series.data.copy()
    for volume in (7, 8):
        data[..., volume] = resample(data[..., volume], grid, np.linalg.inv(jump))
    expected = still.transforms.copy()
    expected[7:] = jump @ expected[7:]
    found = corrected(replace(series, data=data), phase_axis=0).transforms
    assert displacement_errors(found, grid.to_voxel @ expected @ grid.to_mm, still.mask, series.affine).max() < 0.15
