"""Shots that share lines, shots that run both ways along ky, and whole volumes that are reversed."""

from dataclasses import replace

import numpy as np
import pytest
from support.raw_files import converted, described, write_mrd, write_sidecar, write_table, write_twix
from support.raw_scans import Phantom, centred, waves

import msdwi
from msdwi.errors import InputError

PHANTOM = Phantom(handedness=-1, coils=8, first_row=0, voxel_mm=(2, 2, 3))
UP, DOWN = np.arange(4, 24), np.arange(20)[::-1]
BLIPS = [UP[::2], DOWN[1::2], UP[1::2], DOWN[::2]]
OVERLAPPING = [np.union1d(np.arange(first, 24, 2), [11, 12]) for first in (0, 1)]


def played(phantom, trains, counter=None):
    """`counter` has the same value for the shots of one direction."""
    lines = []
    for volume, index, shot in np.ndindex(phantom.volumes, phantom.slices, len(trains)):
        train = phantom.train(trains[shot], volume=volume, slice=phantom.slice_order[index], shot=shot)
        lines += [replace(line, head={counter: shot % 2} if counter else {}) for line in train]
    return lines


def error(store, phantom, trains):
    """Of the first slice's stored echoes, which must be those of the `trains`."""
    found, true = [], []
    for image in store.scan.acquired.images:
        assert sorted(pattern.ky for pattern in image.patterns) == sorted(map(tuple, trains))
        found.append(store.echoes(0)[image.lines])
        for pattern in image.patterns:
            hybrid = phantom.hybrid(image.volume, 0, 0, list(map(tuple, trains)).index(pattern.ky))[:, pattern.ky]
            true.append((hybrid @ waves(centred(24) / 24, centred(24)).T).swapaxes(0, 1) / np.sqrt(24))
    return np.linalg.norm(np.concatenate(found) - np.concatenate(true)) / np.linalg.norm(np.concatenate(true))


@pytest.mark.parametrize(
    ("write", "trains", "counter"),
    [(write_mrd, BLIPS, None), (write_twix, BLIPS, "set"), (write_mrd, [UP, DOWN[1:]], "contrast")],
)
def test_shots_that_share_lines_are_one_image(tmp_path, write, trains, counter):
    store = converted(write(tmp_path / "scan.raw", PHANTOM, played(PHANTOM, trains, counter)))
    assert (store.scan.volumes, store.scan.averages) == (3, 1)
    assert error(store, PHANTOM, trains) < 1e-3


def test_repeats_of_the_same_trains_are_not_shots(tmp_path):
    lines = played(PHANTOM, [UP[::2], UP[1::2]] * 2)
    with pytest.raises(InputError, match="20 duplicate readouts in an image"):
        described(write_mrd(tmp_path / "scan.h5", PHANTOM, lines))


def test_averages_and_volumes_stay_so_whichever_way_they_run(tmp_path):
    path = tmp_path / "scan.h5"
    scan = described(write_mrd(path, PHANTOM, played(PHANTOM, [UP, UP[::-1]], "average"))).scan
    assert (scan.volumes, scan.averages) == (3, 2)
    assert "averaged as they are" in scan.warnings[0]
    two = replace(PHANTOM, volumes=2)
    lines = played(replace(two, volumes=1), [UP, DOWN], "set")
    assert described(write_mrd(path, two, lines, counter="set", named=False)).scan.volumes == 2


def write_shots(folder, phantom, trains, packed, **keys):
    """An array with a shot axis, in which each shot's lines rise. Its ghost is still there."""
    array = np.zeros((phantom.volumes, phantom.slices, len(trains), 24, phantom.coils, 48), complex)
    for line in played(replace(phantom, navigators=False), trains):
        array[line.volume, line.slice, line.shot, line.row] = line.data[:, :: -1 if line.reverse else 1]
    if packed:
        array = np.stack([array[:, :, shot, np.sort(rows)] for shot, rows in enumerate(trains)], 2)
        keys["rows"] = np.sort(trains).T.ravel().tolist()
    np.save(path := folder / "scan.npy", array)
    axes = ["volume", "slice", "shot", "ky", "coil", "kx"]
    write_sidecar(path, axes=axes, matrix=[24, 24], affine=phantom.affine.tolist(), **keys)
    write_table(path, phantom)
    return path


@pytest.mark.parametrize("packed", [False, True])
def test_an_arrays_shots_may_share_lines(tmp_path, packed):
    phantom = replace(PHANTOM, ghost=(0, 0))
    assert error(converted(write_shots(tmp_path, phantom, OVERLAPPING, packed)), phantom, OVERLAPPING) < 1e-5


@pytest.mark.parametrize(("packed", "cut"), [(False, 0), (False, 1), (True, 0)])
def test_an_arrays_shots_may_run_down_ky(tmp_path, packed, cut):
    """The sidecar states no polarity. With a `cut`, the shots that run down begin with the other one."""
    array_trains = [rows[cut * (shot % 2) :] for shot, rows in enumerate(BLIPS)]
    path = write_shots(tmp_path, PHANTOM, BLIPS, packed, descending_shots=[1, 3])
    if cut:
        array = np.load(path)
        array[:, :, [1, 3], [18, 19]] = 0
        np.save(path, array)
    assert error(converted(path), PHANTOM, array_trains) < 1.8e-4
    with pytest.raises(InputError, match="must be among the shots 0 to 3"):
        described(write_shots(tmp_path, PHANTOM, BLIPS, packed, descending_shots=[2, 4]))


@pytest.mark.parametrize(("trains", "limit"), [(BLIPS, 1.8e-4), (BLIPS[:2], 1.8e-4)])
def test_a_blip_up_down_scan_has_no_direction_and_needs_no_navigators(tmp_path, trains, limit):
    phantom = replace(PHANTOM, navigators=False)
    lines = replace(phantom, epi=False).calibration(np.arange(4, 20)) + played(phantom, trains)
    path = write_mrd(tmp_path / "scan.h5", phantom, lines)
    assert error(converted(path), phantom, trains) < limit
    with msdwi.open_scan(path, phase_encoding_direction="j") as scan:
        assert not scan.warnings
        assert "PhaseEncodingDirection" not in scan._description.encoding


def test_coil_maps_come_from_a_b0_volume_of_the_usual_direction(tmp_path):
    phantom = replace(PHANTOM, slices=1)
    lines = played(replace(phantom, volumes=1), [DOWN[::2], DOWN[1::2]])
    lines += [replace(line, volume=line.volume + 1) for line in played(phantom, [UP[::2], UP[1::2]])]
    path = write_mrd(tmp_path / "scan.h5", replace(phantom, volumes=4), lines)
    np.savetxt(table := tmp_path / "table.b", np.c_[phantom.gradients, phantom.bvals][[0, 0, 1, 2]])
    with msdwi.open_scan(path, bvec=table) as scan:
        assert scan._description.encoding["ReversedVolumes"] == [0]
        calibration = msdwi.calibrate(scan)
        assert calibration.summary["source"].tolist() == ["volume 1"]
        calibration.save(tmp_path / "calibration.npz")
        own = msdwi.Calibration.load(tmp_path / "calibration.npz").opposite[0].maps
        np.testing.assert_array_equal(own, calibration.opposite[0].maps)
        assert msdwi.reconstruct_scan(scan, calibration).sidecar["ReversedVolumes"] == [0]
