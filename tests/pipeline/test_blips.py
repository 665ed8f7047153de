"""Simulated scans whose shots run both ways along ky, and restless heads, from the raw file."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from support.slices import error

import msdwi
from msdwi.calibration.off_resonance import has_settled
from msdwi.simulate.corrupted import shot_poses
from msdwi.simulate.protocol import PRESETS, SimulatedProtocol
from msdwi.simulate.rawfile import write_scan
from msdwi.simulate.truth import Truth

pytestmark = pytest.mark.slow
SMALL = {"matrix": (56, 64), "slices": 1, "directions": 3, "motion_mm": 0.0, "motion_deg": 0.0}
BUDA = replace(PRESETS["buda"], **SMALL, off_resonance_hz=250.0, eddy_mm=3.0, snr=80.0)


def simulated(protocol, folder):
    write_scan(protocol, folder / "scan.h5", 0)
    return msdwi.open_scan(folder / "scan.h5"), Truth.load(folder / "scan.h5")


def weighted_error(series, truth):
    found, true = series.data[truth.mask], truth.acquired[truth.mask]
    return error(found[:, 1:] * np.median(true[:, 0] / found[:, 0]), true[:, 1:])


@pytest.mark.parametrize(
    "changes",
    [{}, {"shots": 4, "acceleration": 1}, {"acceleration": 1, "bands": 2, "slices": 2, "slice_mm": 30.0}],
    ids=["with a reference", "with none", "multiband"],
)
def test_the_images_are_undistorted_and_the_field_is_found(changes, tmp_path):
    protocol = replace(BUDA, **changes)
    scan, truth = simulated(replace(protocol, off_resonance_hz=0.0, eddy_mm=0.0), tmp_path)
    perfect = weighted_error(msdwi.reconstruct_scan(scan), truth)
    scan, truth = simulated(protocol, tmp_path)
    msdwi.calibrate(scan).save(tmp_path / "calibration.npz")
    series = msdwi.reconstruct_scan(scan, msdwi.Calibration.load(tmp_path / "calibration.npz"))
    has_own_maps = "reference" not in series.sidecar["Calibration"]["Source"]  # docs/method.md gives what they cost
    assert weighted_error(series, truth) < (1.35 if has_own_maps else 1.2) * perfect
    field_error = np.std((series.field - truth.field_hz)[truth.mask]) / np.std(truth.field_hz[truth.mask])
    assert field_error < (0.4 if has_own_maps else 0.3)
    assert series.sidecar["SusceptibilityCorrected"]
    assert "PhaseEncodingDirection" not in series.sidecar
    assert series.warnings == []


@pytest.mark.parametrize(("factor", "is_right"), [(1, True), (-1, True), (2 * np.pi, False)])
def test_a_field_map_serves_with_either_sign_and_one_in_the_wrong_unit_is_named(factor, is_right, tmp_path):
    scan, truth = simulated(BUDA, tmp_path)
    nib.save(nib.Nifti1Image(np.float32(factor) * truth.field_hz, scan.affine), tmp_path / "map.nii")
    (tmp_path / "map.json").write_text('{"Units": "Hz"}')
    series = msdwi.reconstruct_scan(scan, msdwi.calibrate(scan, fieldmap=tmp_path / "map.nii"))
    assert any("still differ" in warning for warning in series.warnings) != is_right
    if is_right:
        assert weighted_error(series, truth) < 1.05 * weighted_error(msdwi.reconstruct_scan(scan), truth)


def test_the_poses_of_a_restless_head_are_those_simulated(tmp_path):
    protocol = SimulatedProtocol(**SMALL, restless_mm=2.0, eddy_ghost_rad=0.5, dark_shots=1, spikes=1)
    scan, truth = simulated(protocol, tmp_path)
    series = msdwi.reconstruct_scan(scan)
    found = np.array(series.poses[["trans_i_mm", "trans_j_mm", "rot_k_deg"]].tolist())
    np.testing.assert_allclose(found, shot_poses(protocol, 0)[1:].reshape(-1, 3), atol=0.3)
    assert set(series.corrupted_shots[["volume", "shot"]].tolist()) == {(one.volume, one.shot) for one in truth.spoilt}
    assert set(series.corrupted_shots["fault"]) == {"lost_signal", "spike"}
    assert series.sidecar["RegisteredImages"] == 3


def test_one_round_that_raises_the_mismatch_does_not_end_the_search_for_the_field():
    mismatches = [0.28, 0.16, 0.18, 0.10, 0.07, 0.06, 0.058]
    assert [has_settled(mismatches[:count]) for count in range(1, 8)] == [False] * 6 + [True]
