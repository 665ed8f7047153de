"""Each effect of a real head or scanner, against a scan without it and plain NumPy."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from msdwi.simulate.echo_train import distorted
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import simulate_kspace

PLAIN = SimulatedProtocol(
    matrix=(64, 60), slices=1, directions=0, coils=1, snr=1e7, partial_fourier=1.0, ghost=0.0, shot_phase=0.0,
    motion_mm=0.0, motion_deg=0.0, eddy_mm=0.0,
)  # fmt: skip


@cache
def scan(**changes):
    """The k-space (volume, coil, ky, kx) of the first slice group, and the truth."""
    kspace, truth = simulate_kspace(replace(PLAIN, **changes))
    return kspace[0, 0], truth


def image(kspace):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (-2, -1)), norm="ortho"), (-2, -1))


def spectrum(images):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho"), (-2, -1))


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def fitted_phase(found, clean, rows):
    """The quadratic phase (y, x) that takes the clean coil images to the found `rows` of k-space, and the misfit."""
    y, x = np.mgrid[-30:30, -32:32] / np.array([60, 64])[:, None, None]
    terms = np.array([y**0, y, x, y * x, y**2, x**2])
    weights = np.zeros(6)
    for _ in range(6):
        model = image(clean) * np.exp(1j * np.tensordot(weights, terms, 1))
        slopes = np.array([spectrum(1j * term * model)[:, rows].ravel() for term in terms])
        left = (found - spectrum(model))[:, rows].ravel()
        weights += np.linalg.solve((slopes.conj() @ slopes.T).real, (slopes.conj() @ left).real)
    return np.tensordot(weights, terms, 1), np.linalg.norm(left) / np.linalg.norm(found[:, rows])


def test_kspace_in_memory_is_white_and_in_the_truths_units():
    clean, truth = scan(coils=4)
    noise = (scan(coils=4, snr=10.0)[0] - clean).reshape(4, -1)
    assert error(np.linalg.norm(image(clean[0]), axis=0), truth.acquired[:, :, 0, 0].T) < 0.02
    assert np.cov(noise) / (2 * 10.0**2) == pytest.approx(np.eye(4), abs=0.06)


def test_each_b0_shot_has_its_own_smooth_phase_of_the_stated_size():
    found, _ = scan(coils=4, b0_phase_rad=0.3)
    fits = [fitted_phase(found[0], scan(coils=4)[0][0], rows) for rows in PLAIN.sampling]
    for phase, misfit in fits:
        assert np.sqrt(np.mean(phase**2)) == pytest.approx(0.3, rel=0.05)
        assert misfit < 0.1 * 0.3  # the fit cannot see the detail that a phase ramp shifts into k-space
    assert np.std([phase for phase, _ in fits], axis=0).mean() > 0.15


def test_the_polarities_differ_by_a_phase_that_varies_along_y():
    found, _ = scan(coils=4, ghost_2d_rad=0.4)
    forward_rows = np.arange(60) // 4 % 2 == 0
    forward, _ = fitted_phase(found[0], scan(coils=4)[0][0], forward_rows)
    backward, misfit = fitted_phase(found[0], scan(coils=4)[0][0], ~forward_rows)
    assert misfit < 0.0035
    assert np.sqrt(np.mean((forward - backward) ** 2)) == pytest.approx(0.4, rel=0.05)
    assert (forward - backward).std(0).mean() > 0.3


@pytest.mark.parametrize(
    ("changes", "echo_of_row"),
    [
        ({}, np.arange(-30, 30) / 4),
        ({"descending": True}, -np.arange(-30, 30) / 4),
        ({"echo_time_shift": False}, np.arange(-30, 30) // 4),
    ],
)
def test_rows_decay_with_their_echo_times(changes, echo_of_row):
    ratio = np.linalg.norm(scan(decay_per_s=40.0, **changes)[0], axis=-1) / np.linalg.norm(scan()[0], axis=-1)
    assert ratio.ravel() == pytest.approx(np.exp(-echo_of_row * 0.8 / 25), rel=2e-3)


@pytest.mark.parametrize("descending", [False, True])
def test_off_resonance_is_the_signal_equation_summed_over_the_truths_field(descending):
    found, truth = scan(off_resonance_hz=200.0, descending=descending)
    clean = scan()[0][0, 0]
    ky = np.arange(-30, 30)
    times_s = (-1 if descending else 1) * ky / 4 * 0.8e-3
    cycles = np.outer(ky, ky / 60)[..., None] + times_s[:, None, None] * truth.field_hz[:, :, 0].T
    hybrid = (image(clean) * np.exp(-2j * np.pi * cycles)).sum(1) / np.sqrt(60)
    expected = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(hybrid, 1), norm="ortho"), 1)
    assert error(found[0, 0, 8:-8], expected[8:-8]) < 0.01  # the outer rows hold detail that `clean` has lost
    assert error(clean[8:-8], expected[8:-8]) > 0.15


def test_the_truth_is_distorted_as_the_scan_is():
    found, truth = scan(off_resonance_hz=200.0, coils=4)
    magnitude = np.linalg.norm(image(found[0]), axis=0)
    assert error(magnitude, truth.acquired[:, :, 0, 0].T) < 0.012
    assert error(magnitude, truth.still[:, :, 0, 0].T) > 0.15


def test_signal_piles_up_by_the_jacobian():
    y = np.arange(-48, 48)[:, None] * 2 / 3
    rows = np.arange(-32, 32)[:, None]
    squeezed = distorted(np.exp(-(y**2) / 72), 3 - 0.25 * y, 64)
    assert abs(squeezed) == pytest.approx(np.exp(-(((rows - 3) / 0.75) ** 2) / 72) / 0.75, abs=1e-3)


def test_the_field_moves_with_the_head():
    step_mm = 3 * PLAIN.affine[:3, 1]
    moved = scan(off_resonance_hz=200.0, head_shift_mm=tuple(step_mm))[1].field_hz
    assert moved[:, 3:] == pytest.approx(scan(off_resonance_hz=200.0)[1].field_hz[:, :-3], abs=0.01)


def test_the_scalp_is_a_closed_shell_clear_of_the_brain():
    found, truth = scan(scalp=0.5, fov_mm=(224.0, 224.0), matrix=(112, 112))
    brain = truth.mask[:, :, 0].T
    outside = abs(image(found[0, 0])) * (ndimage.distance_transform_edt(~brain) > 1.5)
    distances_mm = 2 * ndimage.distance_transform_edt(~brain)[outside > 25]
    assert ndimage.binary_fill_holes(outside > 25)[brain].all()
    assert 5 < distances_mm.min() < np.median(distances_mm) < 13
    assert np.percentile(outside[outside > 25], 60) == pytest.approx(50, rel=0.15)


def test_a_small_field_of_view_folds_the_head_as_skipping_rows_does():
    """The background phase and the coils are fixed in the scanner, so both scans see the same ones."""
    tall, tall_truth = scan(coils=4, scalp=0.5, fov_mm=(210.0, 240.0), matrix=(64, 64))
    small, truth = scan(coils=4, scalp=0.5, fov_mm=(210.0, 120.0), matrix=(64, 32), fold_rows=16)
    assert error(small, np.sqrt(2) * tall[:, :, ::2]) < 1e-3
    assert truth.acquired == pytest.approx(tall_truth.acquired[:, 16:48], abs=0.01)
    assert truth.tissue == pytest.approx(tall_truth.tissue[:, 16:48], abs=1e-4)


SPOILT = {"directions": 5, "shots": 1, "dark_shots": 1, "pulsed_shots": 1, "moved_shots": 1, "spikes": 1}


def spoilt(fault, **changes):
    """The record of a fault in a single-shot scan, and that volume's k-space (ky, kx) with and without it."""
    found, truth = scan(**SPOILT, **changes)
    (record,) = (each for each in truth.spoilt if each.fault == fault)
    return record, found[record.volume, 0], scan(directions=5, shots=1)[0][record.volume, 0]


def test_the_truth_lists_exactly_the_shots_that_changed():
    clean = replace(PLAIN, matrix=(24, 24), slices=2, directions=2, averages=2)
    found, truth = simulate_kspace(replace(clean, dark_shots=2, pulsed_shots=2, moved_shots=2, spikes=2))
    change = abs(found - simulate_kspace(clean)[0]).max((3, 5))
    changed = {(group, average, volume, row % 4) for group, average, volume, row in np.argwhere(change > 0.01)}
    assert changed == {(each.slice, each.average, each.volume, each.shot) for each in truth.spoilt}
    assert len(changed) == 8


def test_a_dark_shot_loses_its_share_everywhere():
    _, found, clean = spoilt("dark")
    assert error(found, 0.3 * clean) < 1e-4


def test_a_pulsed_shot_loses_signal_around_the_recorded_voxel():
    record, found, clean = spoilt("pulsed")
    j, i = np.indices(found.shape)
    distance_mm = np.hypot((i - record.detail["i"]) * 210 / 64, (j - record.detail["j"]) * 210 / 60)
    for region, kept in [(distance_mm < 4, 0.1), (distance_mm > 65, 1.0)]:
        assert abs(image(found))[region].sum() / abs(image(clean))[region].sum() == pytest.approx(kept, abs=0.02)


def test_a_moved_shot_shows_the_head_where_the_record_says():
    record, found, clean = spoilt("moved", moved_mm=4.0, moved_deg=3.0)
    j, i = np.indices(found.shape)
    place_mm = (i - 32) * 210 / 64 + 1j * (j - 30) * 210 / 60
    shift_mm = record.detail["i_mm"] + 1j * record.detail["j_mm"]
    source_mm = (place_mm - shift_mm) * np.exp(-1j * np.radians(record.detail["turn_deg"]))
    source = [source_mm.imag * 60 / 210 + 30, source_mm.real * 64 / 210 + 32]
    expected = ndimage.map_coordinates(abs(image(clean)), source, order=5)
    assert (abs(shift_mm), abs(record.detail["turn_deg"])) == pytest.approx((4, 3))
    assert error(abs(image(found)), expected) < 0.16 * error(abs(image(clean)), expected)


def test_a_spike_is_at_the_recorded_sample():
    record, found, clean = spoilt("spike")
    ky, kx = np.unravel_index(abs(found - clean).argmax(), found.shape)
    sample = 127 - record.detail["sample"] if ky % 2 else record.detail["sample"]
    assert ky == record.detail["ky"]
    assert abs(kx - sample / 2) <= 0.5
    # Cropping the oversampled readout keeps half of a spike's energy, and all of the head's.
    assert np.linalg.norm(found - clean) == pytest.approx(abs(clean).max() / 2, rel=0.1)


@pytest.mark.parametrize("bands", [2, 3])
def test_bands_add_up_with_their_caipi_shifts(bands):
    protocol = replace(PLAIN, slices=2 * bands, slice_mm=8.0, coils=4, shots=1, matrix=(24, 24), off_resonance_hz=50.0)
    apart = image(simulate_kspace(protocol)[0])
    together = image(simulate_kspace(replace(protocol, bands=bands))[0])
    expected = sum(np.roll(apart[2 * band : 2 * band + 2], -24 * band // bands, -2) for band in range(bands))
    assert error(together, expected) < 1e-4
