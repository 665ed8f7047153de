"""Every series with a b=0 volume can be corrected."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from support.heads import STILL, angles_deg, corrected, displacement_errors, simulated, volumes

from msdwi.io.series import Series
from msdwi.preprocess.motion.transforms import Grid, compose, decompose
from msdwi.preprocess.spline import resample
from msdwi.simulate.protocol import spread_directions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chosen", "limit"), [([0], 1e-9), ([0, 5], 0.36), ([4, 8, 0, 12], 0.23), ([0, 2, 4, 6, 8, 10, 12], 0.11)]
)
def test_few_volumes_with_b0_anywhere(chosen, limit):
    """With under six directions, the eddy currents too are judged across contrast."""
    series, truth = simulated(bvalue=1000.0)
    result = corrected(volumes(series, chosen))
    assert displacement_errors(result.transforms, truth.mappings[chosen], truth.mask, series.affine).max() < limit
    np.testing.assert_array_equal(result.series.data[..., chosen.index(0)], series.data[..., 0])


@pytest.mark.slow
def test_two_shells_and_several_small_b_values_for_b0():
    (low, low_truth), (high, high_truth) = (
        simulated(bvalue=1000.0),
        simulated(1, bvalue=2000.0, b0_count=3, directions=8),
    )
    order = np.r_[1:6, 0, 6:28]
    parts = {name: np.concatenate([getattr(low, name), getattr(high, name)]) for name in ("bvals", "gradients")}
    parts["gradients"][parts["bvals"] == 0], parts["bvals"] = [0, 0, 1], parts["bvals"].clip(5)
    series = volumes(replace(low, data=np.concatenate([low.data, high.data], axis=-1), **parts), order)
    mappings = np.concatenate([low_truth.mappings, high_truth.mappings])[order]
    result = corrected(series, threads=2)
    assert displacement_errors(result.transforms, mappings, low_truth.mask, series.affine).max() < 0.24
    assert np.abs(decompose(result.transforms, 1)[series.bvals == 5, 6:]).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("moving", "limit"), [(False, 0.07), (True, 0.12)])
def test_a_ramp_of_b_values_is_corrected(moving, limit):
    """Tissue decays as it did at b=1000, and fluid faster, so their contrast reverses along the ramp."""
    series, truth = simulated(bvalue=1000.0, **STILL)
    rng, grid = np.random.default_rng(0), Grid.of(series.data.shape, series.affine)
    bvals = np.r_[0, rng.permutation(np.linspace(100, 1600, 16))]
    fluid = truth.still[..., :1] * 2 * truth.tissue[..., 2:] / (1 + truth.tissue[..., 2:])
    tissue = (truth.still[..., :1] - fluid).clip(1e-6)
    attenuation = ((truth.still - fluid * np.exp(-3)) / tissue).clip(0.05, 1)
    data = fluid * np.exp(-3e-3 * bvals) + tissue * attenuation ** (bvals / 1000)
    eddy = 0.015 * series.gradients * np.sqrt(bvals / 1000)[:, None]
    transforms = compose(
        moving * np.c_[rng.normal(size=(17, 6)) * np.repeat([1, 0.02], 3) * (bvals > 0)[:, None], eddy], 1
    )
    for volume, inverse in enumerate(np.linalg.inv(transforms)):
        data[..., volume] = resample(data[..., volume], grid, inverse) * np.linalg.det(inverse)
    noise = rng.normal(0, truth.noise_std / np.sqrt(2), (2, *data.shape))
    result = corrected(replace(series, data=np.hypot(data + noise[0], noise[1]).astype(np.float32), bvals=bvals))
    error = displacement_errors(result.transforms, grid.to_voxel @ transforms @ grid.to_mm, truth.mask, series.affine)
    print(f"\nramp, moving={moving}: {error.mean():.3f} voxel")
    assert error.mean() < limit
    assert not result.slices.flagged.any()


def test_the_thread_count_changes_nothing():
    series, _ = simulated(bvalue=1000.0)
    slab = replace(series, data=series.data[:, :, 4:9, :])
    np.testing.assert_array_equal(corrected(slab, threads=3).series.data, corrected(slab, threads=1).series.data)


@pytest.mark.parametrize("slices", [1, 2, 4])
def test_a_thin_slab_is_corrected_in_plane(slices):
    series, truth = simulated(bvalue=1000.0, **STILL)
    data, shifts = series.data[:, :, 6 : 6 + slices].copy(), np.random.default_rng(0).integers(-2, 3, (17, 2))
    shifts[0] = 0
    for volume, shift in enumerate(shifts):
        data[..., volume] = np.roll(data[..., volume], shift, (0, 1))
    transforms = corrected(replace(series, data=data)).transforms
    mappings = np.tile(np.eye(4), (17, 1, 1))
    mappings[:, :2, 3] = shifts
    assert displacement_errors(transforms, mappings, truth.mask[:, :, 6 : 6 + slices], series.affine).mean() < 0.07
    np.testing.assert_allclose(transforms[:, 2], mappings[:, 2], atol=1e-12)


def test_empty_slices_stay_empty_and_do_not_hide_motion():
    series, truth = simulated(bvalue=1000.0)
    data = series.data.copy()
    data[:, :, [0, 7]] = 0
    result = corrected(replace(series, data=data))
    assert displacement_errors(result.transforms, truth.mappings, truth.mask, series.affine).mean() < 0.07
    assert not result.series.data[:, :, [0, 7]].any()
    assert not result.mask[:, :, [0, 7]].any()


def test_dropouts_are_listed_and_replaced_and_do_not_pass_for_motion():
    series, truth = simulated(bvalue=1000.0)
    data, lost = series.data.copy(), {(2, 5): 0.3, (5, 5): 0.7, (5, 9): 0.0, (11, 2): 0.5, (14, 10): 0.6}
    for (volume, index), ratio in lost.items():
        data[:, :, index, volume] *= ratio
    result = corrected(replace(series, data=data))
    listed = result.slices.table()[result.slices.flagged.ravel()].set_index(["volume", "slice"])["signal_ratio"]
    assert listed.to_dict() == pytest.approx(lost, abs=0.06)
    assert displacement_errors(result.transforms, truth.mappings, truth.mask, series.affine).max() < 0.09
    assert set(map(tuple, np.argwhere(result.replaced).tolist())) == set(lost)
    for volume, index in lost:
        brain = truth.mask[:, :, index]
        found, wanted = (images[:, :, index, volume][brain] for images in (result.series.data, truth.still))
        assert np.linalg.norm(found - wanted) < 0.085 * np.linalg.norm(wanted)


@pytest.mark.parametrize("length_mm", [40, 1000], ids=["ball", "cylinder"])
def test_a_phantom_is_not_turned_about_its_axis_of_symmetry(length_mm):
    grid, rng = Grid(np.array([48, 48, 12]), np.full(3, 4.0)), np.random.default_rng(0)
    radius = np.linalg.norm(grid.positions(np.moveaxis(np.indices(grid.shape), 0, -1)) / [60, 60, length_mm], axis=-1)
    bvals, gradients = np.r_[0, np.full(12, 700.0)], np.r_[[[0, 0, 0]], spread_directions(12)]
    clean = 100 * ((1 - radius) * 15 + 0.5).clip(0, 1)[..., None] * np.exp(-2e-3 * bvals)
    data = np.hypot(clean + rng.normal(0, 1.5, clean.shape), rng.normal(0, 1.5, clean.shape)).astype(np.float32)
    result = corrected(Series(data, np.diag([4.0, 4, 4, 1]), bvals, gradients))
    assert angles_deg(result.series.gradients, gradients).max() < 0.08
    assert (
        np.abs(result.transforms[:, :2, 3]).max() < 0.015
    )  # mm; a slide along a cylinder cannot be seen, and is harmless
    assert np.abs(result.transforms[:, :3, :3] - np.eye(3)).max() < 0.0012
    assert result.mask[radius < 0.95].all()
    assert not result.mask[~ndimage.binary_dilation(radius < 1, iterations=2)].any()


@pytest.mark.parametrize("method", ["model", "affine"])
@pytest.mark.parametrize("content", ["zero", "constant", "noise", "negative", "point", "blank volume", "blank b0"])
@pytest.mark.parametrize("shape", [(12, 10, 6), (9, 8, 1), (2, 16, 16), (1, 1, 1)])
def test_images_of_nothing_give_finite_results(method, content, shape):
    data = np.random.default_rng(0).random((*shape, 5), np.float32) * (content not in ("zero", "constant", "point"))
    data += {"constant": 1, "negative": -0.6}.get(content, 0)
    data[0, 0, 0] += content == "point"
    data[..., {"blank volume": [2], "blank b0": [0]}.get(content, [])] = 0
    gradients = np.r_[[[0, 0, 0]], spread_directions(6)[:4]]
    result = corrected(Series(data, np.diag([2.0, 2, 2, 1]), np.r_[0, np.full(4, 1000.0)], gradients), method)
    assert np.isfinite(result.series.data).all()
    assert np.isfinite(result.transforms).all()


@pytest.mark.parametrize("directions", [20, 30])
def test_a_dropout_is_told_from_fibres_that_fill_the_slice(directions):
    gradients, bvals = np.r_[[[0, 0, 0]], spread_directions(directions)], np.r_[0, np.full(directions, 1000.0)]
    data = np.random.default_rng(0).rayleigh(1, (24, 24, 5, directions + 1)).astype(np.float32)
    data[6:18, 6:18] += 100 * np.exp(-bvals / 1000 * (0.3 + 1.4 * gradients[:, 2] ** 2))
    data[:, :, 2, 5] *= 0.3
    dropouts = corrected(Series(data, np.diag([4.0, 4, 4, 1]), bvals, gradients), "none").slices
    assert np.argwhere(dropouts.flagged).tolist() == [[5, 2]]
