from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from support.heads import STILL, simulated, volumes

from msdwi.io.series import Series
from msdwi.preprocess.mask import brain_mask, dilate
from msdwi.preprocess.motion.transforms import Grid

SHADINGS = {  # each varies about tenfold over a brain
    "none": lambda offsets, radius: np.ones_like(radius),
    "core": lambda offsets, radius: 0.1 + np.exp(-((radius / 35) ** 2)),
    "rim": lambda offsets, radius: 0.1 + (radius.clip(0, 80) / 80) ** 3,
    "side": lambda offsets, radius: np.exp(offsets[..., 0] / 70),
}


def shaded(series, brain, name):
    """With new noise, a tenth of the typical weighted signal."""
    offsets = (np.moveaxis(np.indices(brain.shape), 0, -1) - np.argwhere(brain).mean(axis=0)) * series.voxel_mm
    data = series.data * SHADINGS[name](offsets, np.linalg.norm(offsets, axis=-1))[..., None].astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((2, *data.shape), np.float32) * np.median(data[brain]) / 10
    return replace(series, data=np.hypot(data + noise[0], noise[1]))


@pytest.mark.parametrize("shading", SHADINGS)
@pytest.mark.parametrize("chosen", [slice(None), slice(1)], ids=["series", "b0 alone"])
def test_a_simulated_brain_is_found_under_any_shading(shading, chosen):
    _, truth = simulated(bvalue=1000.0, **STILL)
    mask = brain_mask(volumes(shaded(truth.series, truth.mask, shading), chosen))
    assert mask[truth.tissue[..., :2].sum(axis=-1) > 0.5].mean() > 0.98
    assert (mask & ~truth.mask).sum() < 0.05 * truth.mask.sum()


@pytest.mark.parametrize("name", ["sagittal", "b1k_b2k"])
def test_a_measured_brain_is_kept_under_any_shading(shared_data, name):
    series = Series.load(shared_data / f"dwi/{name}.nii.gz")
    plain = brain_mask(series)
    if name == "sagittal":
        assert 1.2e6 < plain.sum() * series.voxel_mm.prod() < 1.8e6  # an adult's brain and fluid, in mm³
    for shading in ("core", "rim", "side"):
        mask = brain_mask(shaded(series, plain, shading))
        print(f"\n{name}, {shading}: {mask[plain].mean():.3f} kept, {(mask & ~plain).sum() / plain.sum():.3f} added")
        assert mask[plain].mean() > 0.95
        if (name, shading) != ("sagittal", "rim"):  # that makes the neck as bright as the base of the brain
            assert (mask & ~plain).sum() < 0.015 * plain.sum()


@pytest.mark.parametrize(
    ("offset_mm", "radius_mm", "gains"), [(45, 25, (2.5, 5.5)), (50, 42, (5, 12)), (0, 25, (5, 12))]
)
def test_a_bright_lesion_leaves_the_mask_as_it_was(offset_mm, radius_mm, gains):
    series = volumes(simulated(bvalue=1000.0, **STILL)[0], slice(4))
    healthy = brain_mask(series)
    offsets = (np.moveaxis(np.indices(healthy.shape), 0, -1) - np.argwhere(healthy).mean(axis=0)) * series.voxel_mm
    lesion = healthy & (np.linalg.norm(offsets - [offset_mm, 0, 0], axis=-1) < radius_mm)
    data = series.data.copy()
    data[lesion] *= np.where(series.bvals == 0, *gains)
    assert (brain_mask(replace(series, data=data)) != healthy).sum() < 0.003 * healthy.sum()


def test_the_mask_does_not_depend_on_units():
    series, _ = simulated(bvalue=1000.0, **STILL)
    mouse = replace(series, data=series.data * np.float32(2**-40), affine=series.affine * [1 / 16, 1 / 16, 1 / 16, 1])
    np.testing.assert_array_equal(brain_mask(mouse), brain_mask(series))


@pytest.mark.parametrize("radius_mm", [0.9, 2.6, 7.3, 30.1])
def test_dilation_is_by_the_euclidean_distance(radius_mm):
    grid = Grid(np.array([20, 17, 9]), np.array([1.0, 1.3, 2.5]))
    mask = np.random.default_rng(0).random(grid.shape) < 0.003
    expected = ndimage.distance_transform_edt(~mask, grid.voxel_mm) <= radius_mm
    np.testing.assert_array_equal(dilate(mask, grid, radius_mm), expected)
