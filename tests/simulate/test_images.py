"""The image-level simulation, judged by DIPY's tensor fit and SciPy's resampling."""

from dataclasses import replace

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy import ndimage

from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import SimulatedProtocol

STILL = SimulatedProtocol(
    matrix=(104, 104), slices=14, slice_mm=2.0, directions=12, motion_mm=0, motion_deg=0, eddy_mm=0
)


def fit(data, protocol, gradients=None):
    table = gradient_table(protocol.bvals, bvecs=protocol.gradients if gradients is None else gradients)
    return TensorModel(table).fit(data)


def degrees(first, second):
    cosine = abs((first * second).sum(-1)) / np.linalg.norm(first, axis=-1) / np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos(cosine.clip(0, 1)))


def voxel(protocol, world_mm):
    return tuple(np.rint(np.linalg.solve(protocol.affine, [*world_mm, 1])[:3]).astype(int))


def one_fibre(truth):
    return (np.linalg.norm(truth.fibres[..., 0, :], axis=-1) > 0.95) & (truth.tissue[..., 1] > 0.95)


def surface_normal(truth):
    slope = np.stack(np.gradient(ndimage.gaussian_filter(truth.tissue[..., 1], 0.7)), -1)
    return slope @ np.linalg.inv(truth.protocol.affine[:3, :3])


def pulled_back(truth, volume):
    """The acquired volume, resampled by its true mapping and with its intensity restored."""
    mapping = truth.mappings[volume]
    return ndimage.affine_transform(truth.acquired[..., volume], mapping, mode="nearest") * np.linalg.det(mapping)


@pytest.fixture(scope="module")
def still():
    return simulate_series(STILL, 0)


@pytest.mark.slow
@pytest.mark.parametrize("right_handed", [False, True])
def test_bundles_run_as_in_a_real_brain(right_handed):
    protocol = replace(STILL, right_handed=right_handed, tilt_deg=(8, -5, 25), slices=22, directions=6)
    _, truth = simulate_series(protocol)
    landmarks = {
        "genu": ((0, 24, 8), (1, 0, 0)),
        "splenium": ((0, -37, 17), (1, 0, 0)),
        "internal capsule": ((24, -14, 14), (0.2, 0, 1)),
        "optic radiation": ((-34, -54, 8), (0, 1, 0)),
        "right forceps minor": ((13, 31, 11), (1, 1.2, 0.2)),
        "left forceps minor": ((-13, 29, 11), (-1, 1.2, 0.2)),
    }
    for name, (place, direction) in landmarks.items():
        tensor = fit(truth.still[voxel(protocol, place)], protocol)
        assert degrees(tensor.evecs[:, 0], np.array(direction)) < 20, name
        assert tensor.fa > 0.55, name


def test_dipy_finds_the_true_fibres_in_a_turned_head():
    protocol = replace(STILL, head_turn_deg=(10, -8, 20), slices=4)
    _, truth = simulate_series(protocol)
    where = one_fibre(truth)
    assert where.sum() > 500
    assert np.median(degrees(fit(truth.still[where], protocol).evecs[..., 0], truth.fibres[where][:, 0])) < 2


def test_tissues_have_realistic_diffusion(still):
    _, truth = still
    grey, white, fluid = (fit(truth.still[truth.tissue[..., kind] > 0.98][::5], STILL) for kind in range(3))
    assert [np.median(tissue.md) for tissue in (grey, white, fluid)] == pytest.approx([8e-4, 7.5e-4, 3e-3], rel=0.1)
    assert np.median(grey.fa) < 0.25 < 0.4 < np.median(white.fa) < 0.7


def test_a_good_share_of_white_matter_has_crossing_fibres(still):
    _, truth = still
    fibres = truth.fibres[(truth.tissue[..., 1] > 0.9) & (np.linalg.norm(truth.fibres[..., 1, :], axis=-1) > 0.25)]
    assert (degrees(fibres[:, 0], fibres[:, 1]) > 45).sum() > 0.1 * (truth.tissue[..., 1] > 0.9).sum()


def test_fibres_cross_the_cortex_radially(still):
    _, truth = still
    normal = surface_normal(truth)
    cortex = (truth.tissue[..., 0] > 0.8) & (np.linalg.norm(normal, axis=-1) > 0.08)
    assert np.median(degrees(normal[cortex], truth.fibres[cortex][:, 0])) < 13


def test_fibres_follow_the_surface_within_white_matter(still):
    _, truth = still
    normal = surface_normal(truth)
    beneath = (truth.tissue[..., 1] > 0.9) & (np.linalg.norm(normal, axis=-1) > 0.08)
    assert np.median(degrees(normal[beneath], truth.fibres[beneath][:, 0])) > 70


def test_noise_has_the_stated_level(still):
    series, truth = still
    white = truth.tissue[..., 1] > 0.99
    signal = np.median(truth.still[white][:, 0] / truth.shading[white])
    assert signal / (series.data - truth.acquired)[white].std() == pytest.approx(STILL.snr, rel=0.03)
    assert np.array_equal(truth.still, truth.acquired)


@pytest.mark.slow
def test_motion_moves_the_tissue_and_turns_its_fibres():
    protocol = replace(STILL, coils=1, motion_deg=4.0, motion_mm=1.5, slices=24, directions=8)
    _, truth = simulate_series(protocol, 3)
    where = ndimage.binary_erosion(one_fibre(truth))
    where[..., :8] = where[..., -8:] = False
    restored = np.stack([pulled_back(truth, volume)[where] for volume in range(protocol.volumes)], -1)

    def error(gradients):
        return np.median(degrees(fit(restored, protocol, gradients).evecs[..., 0], truth.fibres[where][:, 0]))

    assert error(truth.effective_gradients) < 1
    assert error(protocol.gradients) > 3
    assert protocol.affine @ truth.mappings == pytest.approx(truth.rigid @ protocol.affine)


def test_eddy_currents_displace_along_the_phase_axis_and_keep_the_signal():
    _, truth = simulate_series(replace(STILL, coils=1, eddy_mm=4.0, slices=3), 1)
    assert truth.mappings[:, [0, 2]] == pytest.approx(np.tile(np.eye(4)[[0, 2]], (13, 1, 1)), abs=1e-9)
    assert np.corrcoef(truth.mappings[:, 1, 1], STILL.gradients @ STILL.affine[:3, 1])[0, 1] > 0.9
    assert np.ptp(truth.mappings[:, 1, 1]) > 0.05
    assert truth.acquired.sum((0, 1, 2)) == pytest.approx(truth.still.sum((0, 1, 2)), rel=0.005)
    for volume in (1, 6):
        left, disturbed = (
            image - truth.still[..., volume] for image in (pulled_back(truth, volume), truth.acquired[..., volume])
        )
        assert np.linalg.norm(left) < 0.1 * np.linalg.norm(disturbed)


def test_a_slab_that_misses_the_head_is_empty():
    series, truth = simulate_series(replace(STILL, centre_mm=(0, 0, 150), slices=1, matrix=(16, 16)))
    assert not truth.still.any()
    assert np.isfinite(series.data).all()
