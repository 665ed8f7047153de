"""Noise, coils, ghosts and calibration data."""

import json
import os
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support.raw_files import converted, described, write_array, write_mrd, write_twix
from support.raw_scans import Line, Phantom, complex_noise, error, stored_kspace, stored_lines

from msdwi.calibration.phases import Ghost
from msdwi.calibration.readings import find_ghost
from msdwi.convert import converter
from msdwi.convert.store import Store, kspace_bytes
from msdwi.data.acquisition import Pattern, ky_of, odd_of
from msdwi.errors import InputError
from msdwi.io.layout import ScanPaths
from msdwi.numerics.fourier import to_image, to_kspace
from msdwi.pipeline.describe import describe
from msdwi.settings.config import ConvertSettings, GradientSettings
from msdwi.study.stages import convert_stage


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def noise_only(phantom, mixing, dwell_ratio=1.0):
    """A noise scan and then the phantom's lines, holding correlated noise and no signal."""
    rng, lines = np.random.default_rng(0), phantom.lines()
    for line in lines:
        line.data = mixing @ complex_noise(line.data.shape, rng)
    scan = [mixing @ complex_noise(lines[0].data.shape, rng) / np.sqrt(dwell_ratio) for _ in range(300)]
    return [Line(data, "noise", head={"sample_time_us": 5 * dwell_ratio}) for data in scan] + lines


MIXING = np.diag([1, 3, 0.5, 2]) @ (np.eye(4) + 0.4j * np.eye(4, k=1) + 0.3 * np.eye(4, k=-2))


@pytest.mark.parametrize(
    ("options", "dwell_ratio", "coils"), [({}, 1, 0), ({}, 6, 3), ({"ramp": True}, 0.5, 0), ({"oversampling": 1}, 1, 0)]
)
def test_stored_noise_is_white_at_the_stated_level(path, options, dwell_ratio, coils):
    phantom = Phantom(volumes=8, **options)
    store = converted(write_mrd(path, phantom, noise_only(phantom, MIXING, dwell_ratio)), virtual_coils=coils)
    samples = np.moveaxis(stored_lines(store, 1), 2, 0).reshape(store.coils, -1)
    assert np.allclose(np.cov(samples) / store.noise_std**2, np.eye(coils or 4), atol=0.07)
    assert store.noise_std == pytest.approx(np.linalg.norm(MIXING) / 2, rel=0.2)


def test_the_receivers_roll_off_does_not_lower_the_noise_level(path):
    phantom = Phantom()
    lines = noise_only(phantom, np.eye(4))
    for line in lines:
        line.data = np.fft.ifft(np.fft.fft(line.data) * (abs(np.fft.fftfreq(48)) < 0.35))
    assert converted(write_mrd(path, phantom, lines)).noise_std == pytest.approx(1, rel=0.02)


def test_a_dead_channel_is_left_out(path):
    phantom = Phantom()
    store = converted(write_mrd(path, phantom, noise_only(phantom, np.diag([1, 0, 1, 1]))))
    assert store.coils == 3
    assert stored_lines(store, 0).std() == pytest.approx(1, rel=0.05)
    assert "dead" in store.scan.warnings[0]


def test_compression_keeps_the_signal_and_warns_when_it_does_not(path):
    phantom = Phantom(coils=32)
    store = converted(write_mrd(path, phantom))
    truth, kept = (np.moveaxis(k, 2, 0).reshape(k.shape[2], -1) for k in (phantom.kspace(1), stored_lines(store, 1)))
    assert store.coils == len(kept) == 16
    assert np.linalg.norm(truth - truth @ np.linalg.pinv(kept) @ kept) < 1e-2 * np.linalg.norm(truth)
    assert np.linalg.norm(kept) == pytest.approx(np.linalg.norm(truth), rel=1e-4)
    assert not store.scan.warnings
    assert "raise convert.virtual_coils" in converted(path, virtual_coils=2).scan.warnings[0]
    assert error(converted(path, virtual_coils=None), phantom) < 1e-4


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_results_follow_the_datas_scale(path, scale):
    phantom = Phantom(coils=8)
    reference = np.array(stored_lines(converted(write_mrd(path, phantom), virtual_coils=4), 0))
    write_mrd(path, phantom, [replace(line, data=line.data * scale) for line in phantom.lines()])
    scaled = stored_lines(converted(path, virtual_coils=4), 0) / scale
    assert np.linalg.norm(scaled - reference) < 1e-3 * np.linalg.norm(reference)


@pytest.mark.parametrize("navigators", [True, False])
def test_an_empty_slice_gives_zeros(path, navigators):
    phantom = Phantom(coils=8, navigators=navigators)
    write_mrd(path, phantom, [replace(line, data=line.data * (line.slice == 0)) for line in phantom.lines()])
    assert not stored_lines(converted(path, virtual_coils=4), 1).any()


@pytest.mark.parametrize("ghost", [(3.0, 0.2), (-1.0, -3.5)])
def test_navigators_correct_large_ghosts(path, ghost):
    phantom = Phantom(ghost=ghost)
    assert error(converted(write_mrd(path, phantom)), phantom) < 1e-4
    assert error(converted(path, ghost_correction="none"), phantom) > 0.3


def test_navigators_follow_drift_and_ignore_off_resonance(path):
    phantom = Phantom()
    lines = [line for v in range(3) for line in Phantom(ghost=(0.3 * v, 0.2 * v)).lines() if line.volume == v]
    for echo, line in enumerate(line for line in lines if line.kind == "navigator"):
        line.data = line.data * np.exp(0.4j * (echo % 3))
    assert error(converted(write_mrd(path, phantom, lines)), phantom) < 1e-4


def test_the_data_correct_navigators_that_miss_part_of_the_ghost(path):
    phantom = Phantom(coils=8)
    pairs = zip(phantom.lines(), replace(phantom, ghost=(0.62, 0.35)).lines(), strict=True)
    write_mrd(path, phantom, [other if line.kind == "navigator" else line for line, other in pairs])
    assert error(converted(path), phantom) < 0.003
    assert error(converted(path, ghost_correction="navigators"), phantom) > 0.03


def test_navigators_lost_in_noise_give_way_to_the_b0s(path):
    phantom, rng = Phantom(b0=1), np.random.default_rng(0)
    lines = phantom.lines()
    for line in lines:
        if line.kind == "navigator" and line.volume != 1:
            line.data = complex_noise(line.data.shape, rng)
    assert error(converted(write_mrd(path, phantom, lines)), phantom) < 1e-4


@pytest.mark.parametrize(("shots", "ghost"), [(1, (0.8, 1.2)), (1, (2.6, -0.5)), (2, (-2.0, 0.4)), (4, (0.5, -2.0))])
def test_ghosts_are_corrected_without_navigators(path, shots, ghost):
    phantom = Phantom(nx=32, ny=40, coils=8, shots=shots, ghost=ghost, navigators=False, b0=2)
    store = converted(write_mrd(path, phantom))
    assert error(store, phantom) < 0.003
    assert "from the data alone" in store.scan.assumptions[0]


@pytest.mark.parametrize(("shots", "step"), [(1, 1), (4, 1), (1, 3), (2, 2)])
def test_the_ghost_fit_on_measured_coil_data(shared_data, shots, step):
    patterns = tuple(Pattern.alternating(np.arange(24, 96, step)[shot::shots]) for shot in range(shots))
    lines = np.load(shared_data / "coils" / "brain_16ch.npy")[:, ky_of(patterns)].swapaxes(0, 1)
    assert find_ghost(lines, [patterns], 96).ghost == Ghost()
    columns = to_image(lines, axes=(-1,))
    columns[odd_of(patterns)] *= np.exp(-1j * (0.9 + 0.08 * (np.arange(96) - 48)))
    ghost = find_ghost(to_kspace(columns, axes=(-1,)), [patterns], 96).ghost
    assert abs(ghost.offset_rad + 0.9) < 0.01
    assert abs(ghost.slope_rad / 96 + 0.08) * 48 < 0.01


def full_b0(phantom):
    """The b=0 k-space (coil, ky, kx) of slice 1 on the whole grid."""
    return replace(phantom, first_row=0, step=1).kspace(1)[phantom.b0, 0]


@pytest.mark.parametrize("write", [write_mrd, write_twix])
@pytest.mark.parametrize("epi", [True, False])
def test_a_separate_calibration_scan(path, write, epi):
    phantom = Phantom(step=2, handedness=-1, voxel_mm=(2, 2, 3))
    reference = replace(phantom, epi=epi, ghost=(-0.7, 0.1)).calibration(range(6, 18))
    store = converted(write(path, phantom, reference + phantom.lines()))
    expected = full_b0(phantom) * (abs(np.arange(24) - 11.5) < 6)[:, None]
    assert np.allclose(store.optional("calibration", 1), expected, atol=0.02)
    assert np.array_equal(store.scan.sampling, phantom.sampling)
    assert error(store, phantom) < 1e-4


def test_a_short_calibration_scan_in_its_own_encoding_space(path):
    phantom = Phantom(step=2, ramp=True)
    reference = replace(phantom, epi=False, ramp=False).calibration(range(6, 18))
    reference = [
        replace(line, data=line.data[:, 8:40], row=line.row - 6, head={"encoding_space_ref": 1}) for line in reference
    ]

    def add_encoding(xml):
        own = xml[xml.index("<encoding>") : xml.index("<trajectory>")].replace("<center>12", "<center>6")
        return xml.replace("</encoding>", "</encoding>" + own.replace("<x>48<", "<x>32<") + "</encoding>")

    stored = converted(write_mrd(path, phantom, reference + phantom.lines(), edit=add_encoding)).optional(
        "calibration", 1
    )
    expected = full_b0(phantom)[:, 6:18, 6:18]
    assert np.linalg.norm(stored[:, 6:18, 6:18] - expected) < 0.01 * np.linalg.norm(expected)


def test_calibration_lines_that_are_image_lines_too(path):
    phantom = Phantom(step=2, shots=1, epi=False, volumes=1)
    lines = replace(phantom, step=1).lines()
    for line in lines:
        line.kind = ("both", "calibration")[line.row % 2] if 6 <= line.row < 18 else ("image", "dummy")[line.row % 2]
    store = converted(write_mrd(path, phantom, lines))
    assert np.allclose(store.optional("calibration", 1)[:, 6:18], full_b0(phantom)[:, 6:18], atol=0.02)
    assert error(store, phantom) < 1e-4


def skipping_shots(phantom):
    return [line for line in phantom.lines() if line.volume == 1 or line.shot in (0, 1, 3)]


@pytest.mark.parametrize("kind", ["ismrmrd", "array"])
def test_a_b0_with_all_shots_calibrates_volumes_that_skip_some(path, kind):
    phantom = Phantom(shots=4, b0=1, volumes=4)
    if kind == "array":
        data = np.array([phantom.kspace(index) for index in range(2)])
        data[:, [0, 2, 3], ..., 2::4, :] = 0
        path = write_array(path.parent, phantom, data=data, filled=True)
    else:
        write_mrd(path, phantom, skipping_shots(phantom))
    store = converted(path)
    assert np.array_equal(described(path).scan.sampling, phantom.sampling[[0, 1, 3]])
    assert np.allclose(stored_kspace(store, 1, 1)[:, 4:], full_b0(phantom)[:, 4:], atol=0.02)
    expected = phantom.kspace(1)[2, 0] * (np.arange(20) % 4 != 2)[:, None]
    assert np.allclose(stored_kspace(store, 1, 2)[:, 4:], expected, atol=0.02)


def test_a_full_centre_in_a_weighted_volume_alone_is_refused(path):
    phantom = Phantom(shots=4, b0=0, volumes=4)
    with pytest.raises(InputError, match="nothing to calibrate"):
        described(write_mrd(path, phantom, skipping_shots(phantom)))


def test_each_volume_keeps_its_own_lines_and_shots(path):
    """A b=0 volume with every line in four shots, then two shots on lines that shift from volume to volume."""
    kinds = [Phantom(volumes=4, shots=4), *(Phantom(volumes=4, step=2, first_row=4 + v % 2) for v in range(1, 4))]
    lines = [line for volume, kind in enumerate(kinds) for line in kind.lines() if line.volume == volume]
    store = converted(write_mrd(path, kinds[0], lines))
    for volume, (kind, image) in enumerate(zip(kinds, store.scan.acquired.images, strict=True)):
        assert [list(pattern.ky) for pattern in image.patterns] == [list(np.flatnonzero(s)) for s in kind.sampling]
        assert np.allclose(stored_kspace(store, 1, volume)[:, kind.rows], kind.kspace(1)[volume, 0], atol=0.02)


@pytest.mark.parametrize(("shots", "step", "expected"), [(4, 1, 16), (6, 1, 20), (3, 2, 20)])
def test_more_virtual_coils_are_kept_for_more_undersampling(path, shots, step, expected):
    phantom = Phantom(coils=20, shots=shots, step=step, ny=40, slices=1, volumes=1)
    assert converted(write_mrd(path, phantom, phantom.calibration(range(14, 26)) + phantom.lines())).coils == expected


def inspect(paths, source):
    describe(source, ConvertSettings(), GradientSettings(), None, None, most_untabled=99).save(paths.description)


def test_a_file_that_is_replaced_after_its_inspection_is_refused(path):
    paths = ScanPaths(path.parent / "results", "sub-01")
    phantom = Phantom()
    inspect(paths, write_mrd(path, phantom))
    size = path.stat().st_size
    write_mrd(path, phantom, [replace(line, data=2 * line.data) for line in phantom.lines()])
    assert path.stat().st_size == size
    with pytest.raises(InputError, match=r"scan\.h5: was changed after its inspection"):
        convert_stage(paths, path, ConvertSettings())
    assert not paths.kspace.exists()


@pytest.mark.parametrize("write", [write_mrd, write_twix])
def test_a_file_that_is_cut_short_during_conversion_is_named_as_truncated(path, write, monkeypatch):
    paths = ScanPaths(path.parent / "results", "sub-01")
    inspect(paths, write(path, Phantom()))
    monkeypatch.setattr(converter, "require_room", lambda *_: os.truncate(path, path.stat().st_size // 2))
    with pytest.raises(InputError, match=r"scan\.h5: is truncated"):
        convert_stage(paths, path, ConvertSettings())
    assert not paths.kspace.exists()


def test_the_stage_writes_a_store_of_the_foreseen_size(path):
    paths = ScanPaths(path.parent / "results", "sub-01")
    inspect(paths, write_mrd(path, Phantom(volumes=20)))
    convert_stage(paths, path, ConvertSettings())
    store = Store.open(paths.kspace)
    assert json.loads(paths.conversion.read_text()) == json.loads((paths.kspace / "manifest.json").read_text())
    assert "Doe" not in paths.conversion.read_text()
    size = sum(file.stat().st_size for file in paths.kspace.iterdir())
    assert 0.9 < size / kspace_bytes(store.scan, ConvertSettings()) <= 1


def test_a_full_disk_is_refused_and_leaves_nothing(path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match=r"has 1 kB free but the converted k-space needs [\d.]+ kB"):
        converted(write_mrd(path, Phantom()))
    assert list(path.parent.iterdir()) == [path]
