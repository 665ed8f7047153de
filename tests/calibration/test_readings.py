"""The ranking of an unweighted image's readings, on heads whose ghosts and polarities are known."""

import numpy as np
import pytest
from support.raw_files import converted, write_array
from support.raw_scans import Phantom
from support.shots import SIZE, Head, X, Y, motion_phases

from msdwi.calibration.phases import Ghost
from msdwi.calibration.readings import find_ghost, polarity_readings
from msdwi.data.acquisition import ky_of, patterns_of


def acquired(head):
    patterns = patterns_of(head.sampling)
    return head.kspace()[0][:, ky_of(patterns)].swapaxes(0, 1), patterns


def ghost_error_rad(head):
    """The largest within the head."""
    lines, patterns = acquired(head)
    found = find_ghost(lines, [patterns], SIZE).ghost.phase_rad(SIZE)
    return abs(np.angle(np.exp(1j * (found - head.polarity_rad))))[head.image > 0.2].max()


@pytest.mark.parametrize("shots", [2, 4])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_shots_phases_neither_bias_the_ghost_nor_pass_for_a_half_turn(shots, sign):
    head = Head(shots, volumes=1, polarity_rad=0.4 - 9 * X)
    head.images[0] *= np.exp(0.5j * sign * np.arange(shots)[:, None, None] * (1 + X))
    assert ghost_error_rad(head) < 0.0135


@pytest.mark.parametrize("shots", [1, 2, 3, 4])
def test_a_ghost_of_nearly_half_a_turn_is_told_from_a_shifted_image(shots):
    assert ghost_error_rad(Head(shots, volumes=1, polarity_rad=2.8 + 5 * X)) < 0.016


def test_a_ghost_is_found_where_a_shot_was_skipped():
    head = Head(volumes=1, polarity_rad=-0.9 - 8 * X)
    head.sampling = head.sampling[[0, 1, 3]]
    assert ghost_error_rad(head) < 0.014


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["weak signal", "wild shots", "2-D ghost"])
def test_no_sound_scan_is_given_other_polarities(trouble):
    for seed in range(1000, 1006):
        head = Head(volumes=1, seed=seed, snr=1.5 if trouble == "weak signal" else 20)
        head.polarity_rad = (1.5 * Y + 3 * X**2) * (trouble == "2-D ghost")
        head.images[0] *= motion_phases(np.random.default_rng(seed), 4) ** (trouble == "wild shots")
        lines, patterns = acquired(head)
        assert find_ghost(lines, polarity_readings(patterns), SIZE).patterns == patterns


def test_an_image_with_no_ghost_is_left_exactly_as_it_is():
    lines, patterns = acquired(Head(volumes=1, snr=3))
    assert find_ghost(lines, [patterns], SIZE).ghost == Ghost()


@pytest.mark.parametrize("reversed_lines", [False, True])
def test_unflagged_lines_are_judged_rightly_at_a_low_snr(tmp_path, reversed_lines):
    head = Head(2, volumes=1, snr=1)
    rows = np.flatnonzero(head.sampling.any(0))
    kspace = head.kspace()[0][:, rows]
    odd = (np.arange(len(rows)) // 2 % 2 == 1) & reversed_lines
    kspace[:, odd] = kspace[:, odd, ::-1]
    phantom = Phantom(nx=SIZE, ny=SIZE, coils=12, slices=1, volumes=1, first_row=int(rows[0]))
    store = converted(write_array(tmp_path, phantom, data=kspace[None, None, None]))
    assert ("stored reversed" in str(store.scan.warnings)) == reversed_lines
