"""Volumes that differ in their lines or shots, through every reader."""

from dataclasses import replace

import numpy as np
import pytest
from support.raw_files import converted, described, save_arrays, write_array, write_mrd, write_stream, write_twix
from support.raw_pulseq import Played
from support.raw_scans import Phantom, stored_kspace

from msdwi.pipeline import describe

FULL = Phantom(first_row=0, volumes=7, slices=1, handedness=-1, voxel_mm=(2.0, 2.0, 3.0))
HALF = replace(FULL, step=2)
SHIFTED = replace(HALF, first_row=1)
SCANS = {  # the phantom of each volume
    "shifted": [HALF, SHIFTED] * 3 + [HALF],
    "shifted late": [HALF] * 4 + [SHIFTED] + [HALF] * 2,
    "more lines": [FULL] + [HALF] * 6,
    "more shots": [replace(FULL, shots=4)] + [HALF, SHIFTED] * 3,
}


def trains(scan):
    return [[pattern.ky for pattern in image.patterns] for image in scan.acquired.images]


def expected_trains(phantoms):
    return [[tuple(np.flatnonzero(shot)) for shot in phantom.sampling] for phantom in phantoms]


def check(path, phantoms):
    store = converted(path)
    assert trains(store.scan) == expected_trains(phantoms)
    for volume, phantom in enumerate(phantoms):
        found = stored_kspace(store, 0, volume)[:, phantom.rows]
        assert np.allclose(found, phantom.kspace(0)[volume, 0], atol=0.05)


def lines_of(phantoms):
    reference = replace(FULL, epi=False).calibration(np.arange(6, 18))
    return reference + [line for n, phantom in enumerate(phantoms) for line in phantom.lines() if line.volume == n]


@pytest.mark.parametrize("write", [write_mrd, write_stream, write_twix])
@pytest.mark.parametrize("name", SCANS)
def test_files_of_readouts(tmp_path, write, name):
    check(write(tmp_path / "scan.dat", FULL, lines_of(SCANS[name])), SCANS[name])


@pytest.mark.parametrize("name", ["shifted", "more lines", "more shots"])
def test_inspection_of_a_long_scan(tmp_path, monkeypatch, name):
    monkeypatch.setattr(describe, "HEAD_READOUTS", 110)
    path = write_mrd(tmp_path / "scan.h5", FULL, lines_of(SCANS[name]))
    assert trains(described(path).scan) == expected_trains(SCANS[name])


@pytest.mark.parametrize("shot_axis", [False, True])
@pytest.mark.parametrize("name", SCANS)
def test_arrays(tmp_path, name, shot_axis):
    phantoms = SCANS[name]
    shots = max(phantom.shots for phantom in phantoms)
    array = np.zeros((FULL.volumes, shots, FULL.ny, FULL.coils, FULL.nx), complex)
    for volume, phantom in enumerate(phantoms):
        turns = np.arange(len(phantom.rows)) % phantom.shots
        array[volume, turns, phantom.rows] = phantom.kspace(0)[volume, 0].swapaxes(0, 1)
    save_arrays(tmp_path / "maps.npy", "npy", maps=FULL.maps)
    keys = {"axes": "volume shot ky coil kx", "maps": {"file": "maps.npy", "axes": "coil y x"}, "polarity": [1]}
    path = write_array(tmp_path, FULL, filled=True, shots=None if shot_axis else shots, **keys)
    np.save(path, array if shot_axis else array.sum(1, keepdims=True))
    check(path, phantoms)


def test_pulseq(tmp_path):
    phantom = replace(HALF, volumes=4, voxel_mm=(8, 8, 4))
    lines = Played(phantom, shifting=True).lines(tmp_path / "scan.seq", sign=1)
    scan = described(write_mrd(tmp_path / "scan.h5", phantom, lines)).scan
    assert trains(scan) == expected_trains([FULL, SHIFTED, HALF, SHIFTED])
