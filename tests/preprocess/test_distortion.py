"""Susceptibility distortion and runs, against the simulator's truth. `pytest -s` prints the errors."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from support.heads import STILL, angles_deg, simulated, volumes

from msdwi.data.notes import Notes
from msdwi.errors import InputError
from msdwi.files import read_json, write_json
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import Series, load_image, save_image
from msdwi.preprocess.distortion.field import field_stage
from msdwi.preprocess.distortion.pair_cost import CosineBasis
from msdwi.preprocess.distortion.pairing import InspectedScan, check_scans
from msdwi.preprocess.distortion.phase_encoding import PhaseEncoding
from msdwi.preprocess.distortion.unwarp import Unwarper
from msdwi.preprocess.motion.transforms import Grid, compose
from msdwi.preprocess.spline import resample
from msdwi.preprocess.stage import preprocess_stage
from msdwi.preprocess.supplied import read_fieldmap
from msdwi.settings.config import PreprocessSettings

SMALL = {"matrix": (56, 56), "slices": 8, "slice_mm": 3.75, "directions": 8, "bvalue": 1000.0, "snr": 60.0}


@cache
def scan(descending=False, hz=250.0):
    """A still head, and its sidecar."""
    series, truth = simulated(int(descending), **SMALL, **STILL, off_resonance_hz=hz, descending=descending)
    readout_s = abs(truth.protocol.rows_per_hz)
    return series, truth, {"PhaseEncodingDirection": "j-" if descending else "j", "TotalReadoutTime": readout_s}


def moved(series, parameters, gain=1.0):
    """The image, and so its distortion, moved rigidly: right for turns about the phase-encode axis."""
    grid, inverse = Grid.of(series.data.shape, series.affine), np.linalg.inv(compose(np.array([parameters]), 1)[0])
    data = np.stack([resample(volume, grid, inverse) for volume in np.moveaxis(series.data, -1, 0)], axis=-1)
    return replace(series, data=gain * data.clip(0))


def restored(series, sidecar):
    """The same voxels, stored as (-j, i, k)."""
    to_old = np.array([[0, 1, 0, 0], [-1, 0, 0, series.data.shape[1] - 1], [0, 0, 1, 0], [0, 0, 0, 1]])
    direction = {"j": "i-", "j-": "i"}[sidecar["PhaseEncodingDirection"]]
    series = replace(series, data=series.data.swapaxes(0, 1)[::-1], affine=series.affine @ to_old)
    return series, sidecar | {"PhaseEncodingDirection": direction}


def estimate(folder, forward, backward=None, fieldmap=None):
    """Each scan is (series, sidecar). Returns the paths, the field and its sidecar."""
    paths = ScanPaths(folder, "sub-01")
    forward[0].save(paths.recon, forward[1])
    if backward:
        backward[0].save(paths.reversed.recon, backward[1])
    field_stage(paths, paths.name, backward and paths.reversed.name, fieldmap, 1)
    return paths, load_image(paths.field)[0], read_json(beside(paths.field, ".json"))


def image_error(data, truth):
    inner = truth.mask & (np.abs(np.arange(8) - 3.5) < 3)
    return np.linalg.norm((data - truth.still)[inner]) / np.linalg.norm(truth.still[inner])


def test_the_cosines_have_their_derivative_and_adjoint():
    rng, grid = np.random.default_rng(0), Grid(np.array([9, 200, 4]), np.array([2.0, 0.5, 3]))
    basis = CosineBasis(grid, np.array([3, 5, 4]), np.array([2, 1, 1]), 1)
    coefficients, (first, second) = rng.normal(size=(3, 5, 4)), rng.normal(size=(2, 5, 200, 4))
    field, slope = basis.field(coefficients), basis.slope(coefficients)
    np.testing.assert_allclose(slope[:, 1:-1], np.gradient(field, 0.5, axis=1)[:, 1:-1], atol=2e-3)
    assert np.vdot(basis.adjoint(first, second), coefficients) == pytest.approx(np.sum(field * first + slope * second))


def test_the_field_moves_with_the_head_and_the_signal_is_conserved():
    """A Gaussian blob under a linear field is another Gaussian, which is written down here."""
    grid, shift_mm = Grid(np.array([40, 60, 30]), np.array([1.5, 1.0, 2.0])), np.array([0, -2.0, 0])
    points = grid.positions(np.moveaxis(np.indices(grid.shape), 0, -1))
    slope, transform = np.array([0.05, 0.1, -0.03]), compose(np.array([[2, -1, 1, 0.1, -0.05, 0.3, 0, 0, 0]]), 1)[0]
    matrix = transform[:3, :3] + np.outer(shift_mm, slope)
    in_head = (points - transform[:3, 3] - shift_mm) @ np.linalg.inv(matrix).T
    acquired = np.exp(-(in_head**2).sum(axis=-1) / 50) / np.linalg.det(matrix)
    found = Unwarper(grid, 1 + points @ slope).unwarp(acquired.astype(np.float32), grid, transform, shift_mm)
    np.testing.assert_allclose(found, np.exp(-(points**2).sum(axis=-1) / 50), atol=1e-3)


@pytest.mark.slow
def test_a_pair_gives_the_field_in_hz_despite_motion_gain_and_another_grid(tmp_path):
    (series, truth, sidecar), (other, _, other_sidecar) = scan(), scan(descending=True)
    backward = moved(volumes(other, [0]), [3, 0, -0.5, 0, 0.02, 0, 0, 0, 0], gain=40)
    paths, field, facts = estimate(tmp_path, (series, sidecar), restored(backward, other_sidecar))
    given, left = (
        np.abs(hz[truth.mask]).mean() * sidecar["TotalReadoutTime"] for hz in (truth.field_hz, field - truth.field_hz)
    )
    preprocess_stage(paths, PreprocessSettings(), 1, unwarp=True)
    before, after = image_error(series.data, truth), image_error(Series.load(paths.preproc).data, truth)
    print(f"\npair: {given:.2f} -> {left:.3f} voxel; images {before:.3f} -> {after:.3f}")
    assert left < 0.035 < given / 5
    assert after < 0.05 < before / 3
    assert (facts["Units"], facts["Warnings"]) == ("Hz", [])
    assert facts["Gain"] == pytest.approx(1 / 40, rel=0.01)
    assert facts["TranslationMm"] == pytest.approx(3, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("move", "voxels"), [([1.2, 1.2, -1, 0, 0, 0.01], 0.02), ([0, 0.8, 0, 0, 0, 0], 0.05)])
def test_an_undistorted_pair_is_left_alone_and_queried(tmp_path, move, voxels):
    """The head moves along the phase-encode axis, which could pass for a constant field."""
    series, truth, _ = scan(hz=0.0)
    backward = moved(volumes(scan(descending=True, hz=0.0)[0], [0]), [*move, 0, 0, 0])
    _, field, facts = estimate(
        tmp_path, (series, {"PhaseEncodingDirection": "j"}), (backward, {"PhaseEncodingDirection": "j-"})
    )
    print(f"\nundistorted: {np.abs(field[truth.mask]).mean():.3f} voxel")
    assert facts["Units"] == "voxels"
    assert np.abs(field[truth.mask]).mean() < voxels
    assert "really are opposite" in facts["Warnings"][0]


def test_unequal_readout_times_and_weighted_volumes_with_no_table(tmp_path):
    series, truth, sidecar = scan()
    other, _, other_sidecar = scan(descending=True, hz=125.0)
    other_sidecar = other_sidecar | {"TotalReadoutTime": sidecar["TotalReadoutTime"] / 2}
    _, field, facts = estimate(tmp_path, (series, sidecar), (replace(other, bvals=0 * other.bvals), other_sidecar))
    assert np.abs(field - truth.field_hz)[truth.mask].mean() * sidecar["TotalReadoutTime"] < 0.025
    assert "8 of the 9 b=0 volumes of sub-01_acq-reversed" in facts["Warnings"][0]


def test_a_reversed_scan_of_something_else_is_not_trusted(tmp_path):
    series, _, sidecar = scan()
    other, _, other_sidecar = scan(descending=True)
    pattern = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(56, 56, 8, 1)), 1) > 0
    backward = replace(volumes(other, [0]), data=other.data[..., :1] * np.float32(0.1 + pattern))
    facts = estimate(tmp_path, (series, sidecar), (backward, other_sidecar))[2]
    assert "the field is probably wrong" in facts["Warnings"][0]


@pytest.mark.parametrize(("descending", "units", "factor"), [(False, None, 1), (True, "rad/s", 2 * np.pi)])
def test_a_masked_field_map_on_another_grid_undoes_the_distortion(tmp_path, descending, units, factor):
    series, truth, sidecar = scan(descending)
    measured = np.where(ndimage.binary_dilation(truth.mask), factor * truth.field_hz, 0)
    stored = restored(replace(series, data=measured), sidecar)[0]
    save_image(tmp_path / "map.nii.gz", stored.data, stored.affine, units and {"Units": units})
    paths = estimate(tmp_path, (series, sidecar), fieldmap=tmp_path / "map.nii.gz")[0]
    preprocess_stage(paths, PreprocessSettings("none"), 1, unwarp=True)
    assert image_error(Series.load(paths.preproc).data, truth) < 0.045


@pytest.mark.parametrize("direction", ["j", "j-"])
def test_a_field_map_of_the_wrong_sign_is_noticed(tmp_path, direction):
    """A sinusoidal field, applied along j by sharing out finely sampled signal."""
    series = volumes(scan(hz=0.0)[0], [0])
    rows = (np.arange(560) - 4.5) / 10
    landing = np.rint(rows + 0.7 * np.sin(rows / 3)).astype(int)
    sharing = (landing == np.arange(56)[:, None]).reshape(56, 56, 10).mean(axis=-1)
    series = replace(series, data=np.einsum("yj,ijkv->iykv", sharing, series.data))
    save_image(tmp_path / "map.nii", np.ones((56, 1, 8)) * 14 * np.sin(np.arange(56) / 3)[:, None], series.affine)
    sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05}
    warnings = estimate(tmp_path, (series, sidecar), fieldmap=tmp_path / "map.nii")[2]["Warnings"]
    assert any("doubles the distortion" in sentence for sentence in warnings) == (direction == "j-")


@pytest.mark.slow
def test_runs_are_joined_in_the_first_ones_pose_gain_and_grid(tmp_path):
    (series, truth, sidecar), (other, _, other_sidecar) = scan(), scan(descending=True)
    turn = 0.04  # about the phase-encode axis
    second, second_sidecar = restored(moved(other, [-4, 0, 0, 0, turn, 0, 0, 0, 0], gain=3), other_sidecar)
    second = replace(second, bvals=second.bvals.clip(60))
    second.data[:, :, 4, 6] *= 0.3
    paths, names = ScanPaths(tmp_path, "sub-01"), ["sub-01_run-1", "sub-01_run-2"]
    series.save(replace(paths, name=names[0]).recon, sidecar | {"EchoTime": 0.06})
    second.save(replace(paths, name=names[1]).recon, second_sidecar | {"EchoTime": 0.08})
    field_stage(paths, *names, None, 1)
    preprocess_stage(paths, PreprocessSettings(), 1, runs=names, unwarp=True)
    joined, facts = Series.load(paths.preproc), read_json(beside(paths.preproc, ".json"))
    errors = [image_error(part, truth) for part in np.split(joined.data, 2, axis=-1)]
    assert max(errors) < 0.06
    assert joined.bvals.tolist() == 2 * series.bvals.tolist()
    assert facts["Preprocessing"]["Runs"][1]["Gain"] == pytest.approx(1 / 3, rel=0.015)
    assert facts["Preprocessing"]["ReplacedSlices"] == [[15, 4]]
    axes = series.affine[:3, :3] / series.voxel_mm
    felt = series.gradients @ axes @ compose(np.array([[0, 0, 0, 0, turn, 0, 0, 0, 0]]), 1)[0, :3, :3] @ axes.T
    assert angles_deg(joined.gradients[9:], felt).max() < 0.25
    assert {"TotalReadoutTime", "PhaseEncodingDirection", "EchoTime"} & facts.keys() == {"TotalReadoutTime"}
    assert any("differ in EchoTime" in sentence for sentence in facts["Warnings"])


def test_what_a_later_run_does_not_cover_is_missing(tmp_path):
    series, truth, sidecar = scan(hz=0.0)
    series, sidecar = volumes(series, [0]), sidecar | {"PhaseEncodingAxis": "j"}
    paths, names = ScanPaths(tmp_path, "sub-01"), ["sub-01_run-1", "sub-01_run-2"]
    series.save(replace(paths, name=names[0]).recon, sidecar)
    mirrored = series.affine @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [55, 0, 0])
    data = series.data[::-1, :, :5] * (np.arange(5) != 1)[:, None]
    replace(series, data=data, affine=mirrored).save(replace(paths, name=names[1]).recon, sidecar)
    preprocess_stage(paths, PreprocessSettings(), 1, runs=names)
    missing = np.isnan(Series.load(paths.preproc).data)
    assert missing.any(axis=(0, 1)).T.tolist() == [[False] * 8, [False, True] + [False] * 4 + [True] * 2]
    assert missing[:, :, 7, 1][truth.mask[:, :, 7]].mean() > 0.95
    assert "PhaseEncodingAxis" not in read_json(beside(paths.preproc, ".json"))


def inspected(name, direction, readout_s=0.05, height_mm=0):
    affine = nib.affines.from_matvec(2 * np.eye(3), [0, 0, height_mm])
    sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": readout_s}
    return InspectedScan(Path(name), (20, 20, 10), PhaseEncoding.from_sidecar(sidecar, affine))


@pytest.mark.parametrize(
    ("runs", "backward", "cause"),
    [
        (["j"], ("j",), r"b: is phase-encoded j \(posterior to anterior\): the same direction as a0"),
        (["j"], ("i-",), "b: .* another axis than a0"),
        (["j"], ("j-", 0.05, 20), "b: does not overlap a0"),
        (["j"], (None,), "b: has an unknown phase-encode direction"),
        ([None], ("j-",), "a0: has an unknown phase-encode direction"),
        (["j", "i"], None, "a1: .* another axis than a0"),
        (["j", None], None, "a1: has an unknown phase-encode direction"),
        (["j", "j-", "i"], None, None),
        (["j", "j"], None, None),
        ([None, None], None, None),
    ],
)
def test_scans_that_do_not_go_together_are_refused(runs, backward, cause):
    scans = [inspected(f"a{number}", direction) for number, direction in enumerate(runs)]
    if cause is None:
        assert check_scans(scans, None, None) is None
    else:
        with pytest.raises(InputError, match=cause):
            check_scans(scans, backward and inspected("b", *backward), None)


def test_a_field_map_needs_units_a_readout_time_and_overlap(tmp_path):
    path = tmp_path / "map.nii"
    save_image(path, np.ones((20, 20, 10)), np.diag([2.0, 2, 2, 1]))
    with pytest.raises(InputError, match="a: has an unknown readout time"):
        check_scans([inspected("a", "j", None)], None, path)
    with pytest.raises(InputError, match="does not overlap"):
        check_scans([inspected("a", "j", height_mm=30)], None, path)
    assert check_scans([inspected("a", "j")], None, path) is None
    save_image(path, np.full((20, 20, 10), 2048.0), np.diag([2.0, 2, 2, 1]))
    with pytest.raises(InputError, match="by 205 mm; give a field map in Hz, not a phase"):
        check_scans([inspected("a", "j")], None, path)
    write_json(beside(path, ".json"), {"Units": "voxels"})
    with pytest.raises(InputError, match="is in 'voxels'"):
        check_scans([inspected("a", "j")], None, path)


def test_four_measured_encodings_agree_better_once_corrected(tmp_path, shared_data):
    given, found = {}, {}
    for pair in (("ap", "pa"), ("lr", "rl")):
        scans = []
        for name in pair:
            data, affine = load_image(shared_data / f"reversed/{name}.nii")
            scans.append(
                (Series(data, affine, np.zeros(2), np.zeros((2, 3))), read_json(shared_data / f"reversed/{name}.json"))
            )
            given[name] = data.mean(axis=-1)
        paths = estimate(tmp_path, *scans)[0]
        found[pair[0]], found[pair[1]] = load_image(paths.encodings)[0].T[[1, 3]].transpose(0, 3, 2, 1)
    for first, second in (("ap", "lr"), ("ap", "rl"), ("pa", "lr"), ("pa", "rl")):
        before, after = (np.linalg.norm(x[first] - x[second]) / np.linalg.norm(x[second]) for x in (given, found))
        print(f"\n{first} against {second}: {before:.3f} -> {after:.3f}")
        assert after < 0.75 * before


@pytest.mark.parametrize("range_hz", [217, 500])
def test_the_noise_around_an_unmasked_field_map_is_not_used(tmp_path, range_hz):
    series, truth, _ = scan()
    field_hz = truth.field_hz * min(1, 0.9 * range_hz / abs(truth.field_hz[truth.mask]).max())
    found = {}
    for name, outside in {"masked": 0, "exported": np.random.default_rng(0).uniform(-1, 1, truth.mask.shape)}.items():
        path, notes = tmp_path / f"{name}.nii", Notes()
        save_image(path, np.where(truth.mask, field_hz, range_hz * outside), series.affine, {"Units": "Hz"})
        found[name] = read_fieldmap(path, truth.mask.shape, series.affine, notes)[0][truth.mask]
        assert (notes.warnings, len(notes.assumptions)) == ([], name == "exported")
    assert np.std(found["exported"] - found["masked"]) < 0.01 * range_hz


def test_a_field_maps_units_and_wraps_are_not_passed_over(tmp_path):
    path, shape, notes = tmp_path / "map.nii", (20, 20, 10), Notes()
    ramp = np.broadcast_to(np.linspace(10, 700, 20)[:, None, None], shape)
    save_image(path, ramp, np.eye(4))
    in_hz = read_fieldmap(path, shape, np.eye(4), notes)[0]
    np.testing.assert_allclose(read_fieldmap(path, shape, np.eye(4), notes, "rad/s")[0], in_hz / (2 * np.pi), rtol=1e-5)
    assert ["preprocess.fieldmap_units" in sentence for sentence in notes.warnings] == [True]
    save_image(path, (ramp + 217) % 434 - 217, np.eye(4))
    read_fieldmap(path, shape, np.eye(4), notes, "Hz")
    assert "Unwrap it" in notes.warnings[1]


@pytest.mark.parametrize(
    ("name", "sidecar", "top"),
    [
        ("sub-01_phasediff", None, 3),
        ("gre_e2_ph", None, 3),
        ("map", {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]}, 3),
        ("map", {"EchoTime1": 0.005, "EchoTime2": 0.007}, 3),
        ("map", None, 4094),
    ],
)
def test_a_phase_difference_is_no_field_map(tmp_path, name, sidecar, top):
    save_image(tmp_path / f"{name}.nii.gz", np.full((20, 20, 10), top), np.diag([2.0, 2, 2, 1]), sidecar)
    with pytest.raises(InputError, match="is a phase image"):
        check_scans([inspected("a", "j", 0.001)], None, tmp_path / f"{name}.nii.gz", "Hz")


def test_a_pair_with_other_echo_times_is_queried_and_a_blank_b0_is_not_the_reference(tmp_path):
    (series, _, sidecar), (other, _, other_sidecar) = scan(), scan(descending=True)
    forward = volumes(series, [0, 0])
    forward.data[..., 0] = 0
    scans = (forward, sidecar | {"EchoTime": 0.1}), (volumes(other, [0]), other_sidecar | {"EchoTime": 0.06})
    facts = estimate(tmp_path, *scans)[2]
    assert any("differ in EchoTime, and so in contrast" in sentence for sentence in facts["Warnings"])
    assert facts["ReferenceVolume"] == 1


@pytest.mark.slow
def test_a_run_after_a_new_shim_is_corrected_by_its_own_field(tmp_path):
    paths, names = ScanPaths(tmp_path, "sub-01"), ["sub-01_run-1", "sub-01_run-2"]
    for name, owner, hz, move in zip(names, ["sub-01", names[1]], (250.0, 125.0), (0, 3.75), strict=True):
        own = replace(paths, name=owner)
        for path, descending in ((replace(paths, name=name).recon, False), (own.reversed.recon, True)):
            series, _, sidecar = scan(descending, hz)
            moved(volumes(series, [0]), [move, *[0] * 8]).save(path, sidecar)
        field_stage(own, name, own.reversed.name, None, 1)
    errors = []
    for own_fields in (None, names[1:]):
        preprocess_stage(paths, PreprocessSettings(), 1, runs=names, unwarp=True, own_fields=own_fields)
        truth = scan()[1]
        errors.append(image_error(Series.load(paths.preproc).data[..., 1:], replace(truth, still=truth.still[..., :1])))

    assert errors[1] < 0.042 < errors[0] / 2


@pytest.mark.slow
def test_reversed_volumes_within_a_scan_give_the_field_and_keep_their_places(tmp_path):
    (series, truth, sidecar), (other, _, _) = scan(), scan(descending=True)
    order, against = np.arange(18) // 2, np.arange(18) % 2 == 0
    mixed = volumes(series, order)
    mixed.data[..., against] = other.data[..., order[against]]
    mixed.data[:, :, 4, 6] *= 0.3
    paths = ScanPaths(tmp_path, "sub-01")
    mixed.save(paths.recon, sidecar | {"ReversedVolumes": np.flatnonzero(against)})
    preprocess_stage(paths, PreprocessSettings("none"), 1)
    assert "no field undoes" in read_json(beside(paths.preproc, ".json"))["Warnings"][-1]
    field_stage(paths, paths.name, paths.name, None, 1)
    preprocess_stage(paths, PreprocessSettings(), 1, unwarp=True)
    found, steps = Series.load(paths.preproc), read_json(beside(paths.preproc, ".json"))["Preprocessing"]
    assert (steps["ReferenceVolume"], steps["Runs"][0]["Volumes"]) == (1, 18)
    assert paths.dropouts.read_text().splitlines()[1].startswith("6\t4\t")
    assert angles_deg(found.gradients[2:], mixed.gradients[2:]).max() < 0.3
    errors = [image_error(found.data[..., v], replace(truth, still=truth.still[..., order[v]])) for v in range(18)]

    assert max(errors) < 0.065
