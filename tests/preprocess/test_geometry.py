import numpy as np
import pytest
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation

from msdwi.io.series import Series
from msdwi.preprocess.motion.groupwise import angular_bands, leave_one_out
from msdwi.preprocess.motion.registration import motion_table, rotate_gradients
from msdwi.preprocess.motion.transforms import Grid, compose, decompose, model_generators
from msdwi.preprocess.spline import Blurred, resample
from msdwi.simulate.protocol import spread_directions

SCALES = np.repeat([3, 0.1, 0.03], 3)


@pytest.mark.parametrize("axis", range(3))
def test_parameters_survive_a_round_trip_and_match_their_generators(axis):
    parameters = np.random.default_rng(axis).normal(size=(20, 9)) * SCALES
    np.testing.assert_allclose(decompose(compose(parameters, axis), axis), parameters, atol=1e-12)
    np.testing.assert_allclose((compose(1e-6 * np.eye(9), axis) - np.eye(4)) / 1e-6, model_generators(axis), atol=1e-5)


@pytest.mark.parametrize("shape", [(53, 20, 7), (9, 8, 7), (8, 9, 2), (6, 7, 1)])
def test_resampling_equals_scipys_cubic_spline(shape):
    rng = np.random.default_rng(0)
    volume, grid = rng.random(shape, np.float32), Grid(np.array(shape), np.array([1.0, 1.5, 4.0]))
    transform = compose(rng.normal(size=(1, 9)) * SCALES / 3, 1)[0]
    matrix = grid.to_voxel @ transform @ grid.to_mm
    sources = (np.moveaxis(np.indices(shape), 0, -1) @ matrix[:3, :3].T + matrix[:3, 3]).clip(0, grid.shape - 1)
    expected = ndimage.map_coordinates(volume, np.moveaxis(sources, -1, 0), mode="mirror")
    np.testing.assert_allclose(resample(volume, grid, transform), expected, atol=1e-5)


@pytest.mark.parametrize("blur_mm", [0.5, 3.2])
def test_blurring_keeps_a_ramp_in_place_and_gives_its_slope(blur_mm):
    grid, slope = Grid(np.array([50, 41, 33]), np.array([1.0, 1.5, 2.0])), np.array([1.0, -2.0, 0.5])
    ramp = (grid.positions(np.moveaxis(np.indices(grid.shape), 0, -1)) @ slope).astype(np.float32)
    transform = compose(np.random.default_rng(1).normal(size=(1, 9)) * SCALES / 2, 1)[0]
    points = np.random.default_rng(2).uniform(-5, 5, (30, 3))
    values, slopes = Blurred(ramp, grid, blur_mm).sample(transform, points)
    np.testing.assert_allclose(values, (points @ transform[:3, :3].T + transform[:3, 3]) @ slope, atol=1e-3)
    np.testing.assert_allclose(slopes, np.tile(slope @ transform[:3, :3], (30, 1)), atol=1e-3)


def test_the_prediction_ignores_the_volume_itself_and_keeps_a_constant():
    gradients = spread_directions(30)
    components, predictor = np.concatenate(angular_bands(gradients)), leave_one_out(gradients)
    np.testing.assert_allclose(components @ components.T, np.eye(29), atol=1e-10)
    np.testing.assert_allclose(np.diag(predictor), 0, atol=1e-12)
    np.testing.assert_allclose(predictor.sum(axis=1), 1)
    fibre = np.exp(-1.2 * gradients[:, 0] ** 2)
    assert np.std(predictor @ fibre - fibre) < 0.19 * np.std(fibre)


@pytest.mark.parametrize("handedness", [1, -1])
def test_the_table_and_the_gradients_are_in_world_coordinates(handedness):
    """The head turns 0.1 rad about the world's z, and moves 2 mm to the right, in an oblique image."""
    affine = linalg.block_diag(Rotation.from_rotvec([0.9, -0.4, 1.3]).as_matrix() * [handedness, 2, 3], 1)
    series = Series(np.zeros((8, 8, 8, 2)), affine, np.array([0, 1000.0]), np.array([[0, 0, 0], [1.0, 0, 0]]))
    frame = linalg.block_diag(affine[:3, :3] / [1, 2, 3], 1)
    move = linalg.block_diag(Rotation.from_rotvec([0, 0, 0.1]).as_matrix(), 1)
    move[0, 3] = 2
    eddy = np.eye(4)
    eddy[1, :3] += [0.03, 0.02, -0.01]
    transforms = np.array([np.eye(4), eddy @ np.linalg.inv(frame) @ move @ frame])
    np.testing.assert_allclose(
        rotate_gradients(series, transforms, 1), [[0, 0, 0], [np.cos(0.1), -np.sin(0.1), 0]], atol=1e-9
    )
    row = motion_table(series, transforms, 1).iloc[1]
    expected = {"trans_x": 2, "rot_z": 0.1, "eddy_shear_read": 0.03, "eddy_scale": 0.02, "eddy_shear_slice": -0.01}
    assert row.to_dict() == pytest.approx(dict.fromkeys(row.index, 0) | expected | {"framewise_displacement": 7})


def test_a_shift_that_follows_the_gradient_is_not_counted_as_motion():
    gradients, bvals = np.r_[[[0, 0, 0]], spread_directions(30)], np.r_[0, np.full(30, 1000.0)]
    shift, drift = gradients @ [0.5, -1.0, 0.3], np.linspace(0, 1, 31)
    transforms = np.tile(np.eye(4), (31, 1, 1))
    transforms[:, 1, 3] = shift + drift
    table = motion_table(Series(np.zeros((8, 8, 8, 31)), np.eye(4), bvals, gradients), transforms, 1)
    np.testing.assert_allclose(table["eddy_shift"], shift, atol=0.02)
    np.testing.assert_allclose(table["trans_y"], drift, atol=0.02)
