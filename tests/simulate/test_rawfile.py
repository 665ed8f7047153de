"""The raw file, read with the ismrmrd library and reconstructed with plain NumPy."""

import json
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest
from scipy import ndimage

from msdwi.errors import InputError
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import write_scan
from msdwi.simulate.truth import Truth, truth_file

SMALL = SimulatedProtocol(matrix=(64, 60), slices=3, directions=2, coils=8, slice_mm=3.0)
CLEAN = replace(SMALL, snr=1e5, partial_fourier=1.0, ghost=0.0)
FLIP = np.array([-1, -1, 1])


def centred_inverse(kspace, axes):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


class RawFile:
    def __init__(self, protocol, folder, seed=0):
        self.path = folder / "scan.h5"
        self.truth = write_scan(protocol, self.path, seed)
        with ismrmrd.File(self.path, "r") as file:
            self.header, lines = file["dataset"].header, file["dataset"].acquisitions[:]
        self.noise = np.hstack([a.data for a in lines if a.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)])
        lines = [a for a in lines if not a.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
        self.reference = [a for a in lines if a.is_flag_set(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)]
        lines = [a for a in lines if not a.is_flag_set(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)]
        self.navigators = [a for a in lines if a.is_flag_set(ismrmrd.ACQ_IS_PHASECORR_DATA)]
        self.lines = [a for a in lines if not a.is_flag_set(ismrmrd.ACQ_IS_PHASECORR_DATA)]

    @staticmethod
    def profile(line):
        return centred_inverse(line.data[:, ::-1] if line.is_flag_set(ismrmrd.ACQ_IS_REVERSE) else line.data, (1,))

    def image(self, volume, turn, odd_even=0.0):
        """Root sum of squares (read, phase) of whitened coils, in units of the noise; and the slice's first line."""
        encoding = self.header.encoding[0]
        nx, ny = encoding.reconSpace.matrixSize.x, encoding.reconSpace.matrixSize.y
        chosen = [a for a in self.lines if (a.idx.repetition, a.idx.slice, a.idx.average) == (volume, turn, 0)]
        hybrid = np.zeros((len(self.noise), 2 * nx, ny), complex)
        for line in chosen:
            row = line.idx.kspace_encode_step_1 - encoding.encodingLimits.kspace_encoding_step_1.center + ny // 2
            turned = np.exp(1j * odd_even * line.is_flag_set(ismrmrd.ACQ_IS_REVERSE))
            hybrid[..., row] = self.profile(line) * turned
        coils = centred_inverse(hybrid, (2,))[:, nx - nx // 2 :][:, :nx]
        whitener = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(self.noise))))
        return np.linalg.norm(np.tensordot(whitener, coils, 1), axis=0), chosen[0]

    def error(self, volume, turn=0, index=0, **options):
        expected = self.truth.acquired[:, :, index, volume] / self.truth.noise_std
        return np.linalg.norm(self.image(volume, turn, **options)[0] - expected) / np.linalg.norm(expected)


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return RawFile(replace(SMALL, averages=2, off_resonance_hz=50.0, pulsed_shots=1), tmp_path_factory.mktemp("raw"))


@pytest.mark.parametrize("matrix", [(64, 60), (63, 57)])
@pytest.mark.parametrize(("coils", "limit"), [(1, 0.012), (8, 0.02)])
def test_plain_reconstruction_gives_the_truth_in_its_units(tmp_path, matrix, coils, limit):
    """What is left is ringing: the data are shaded and oversampled before k-space is cut, the truth is not."""
    raw = RawFile(replace(CLEAN, matrix=matrix, coils=coils, shot_phase=0.0, motion_mm=2.0), tmp_path)
    for turn, index in enumerate([0, 2, 1]):
        assert raw.error(0, turn, index) < limit
        assert raw.error(2, turn, index) < limit


@pytest.mark.parametrize("right_handed", [False, True])
def test_the_cyst_lies_in_the_left_frontal_lobe(tmp_path, right_handed):
    protocol = replace(CLEAN, right_handed=right_handed, centre_mm=(6, -11, 19), tilt_deg=(10, 7, -20), directions=0)
    raw = RawFile(replace(protocol, slices=9, coils=1), tmp_path)
    fov = raw.header.encoding[0].reconSpace.fieldOfView_mm
    world, values = [], []
    for turn in range(9):
        image, line = raw.image(0, turn)
        steps = np.array([line.read_dir[:], line.phase_dir[:]]) * [[fov.x / 64], [fov.y / 60]]
        world.append((line.position[:] + (np.indices(image.shape).reshape(2, -1).T - [32, 30]) @ steps) * FLIP)
        values.append(image.ravel() * raw.truth.noise_std)
    world, fluid = np.concatenate(world), (np.concatenate(values) - 130).clip(0)
    left, right = (np.linalg.norm((world - [x, 22, 21]) / [1, 1, 1.5], axis=1) < 7 for x in (-27, 27))
    assert np.average(world[left], 0, fluid[left]) == pytest.approx([-27, 22, 21], abs=0.7)
    assert fluid[right].sum() < 0.05 * fluid[left].sum()
    assert (np.linalg.det([line.read_dir[:], line.phase_dir[:], line.slice_dir[:]]) > 0) == right_handed


def test_shot_phases_spoil_only_the_weighted_volumes(tmp_path):
    raw = RawFile(CLEAN, tmp_path)
    assert raw.error(0) < 0.015
    assert raw.error(1) > 0.4


def test_the_navigators_measure_the_ghost(tmp_path):
    raw = RawFile(replace(CLEAN, ghost=1.0), tmp_path)
    backward, forward, _ = (raw.profile(line) for line in raw.navigators[:3])
    assert raw.error(0) > 0.1
    assert raw.error(0, odd_even=np.angle((forward * backward.conj()).sum(0))) < 0.015


def test_header_and_counters_describe_the_protocol(raw):
    table = raw.header.sequenceParameters.diffusion
    lps = [(row.gradientDirection.rl, row.gradientDirection.ap, row.gradientDirection.fh) for row in table]
    assert lps * FLIP == pytest.approx(SMALL.gradients)
    assert [row.bvalue for row in table] == [0, 1000, 1000]
    labels = [(a.idx.repetition, a.idx.average, a.idx.slice, a.idx.kspace_encode_step_1) for a in raw.lines]
    assert len(labels) == len(set(labels)) == 3 * 2 * 3 * 38
    assert {label[3] for label in labels} == set(range(22, 60))
    assert len(raw.navigators) == 3 * 4 * 3 * 2 * 3


def test_each_average_has_its_own_shot_phases(raw):
    def likeness(volume):
        first, second = (
            np.array([a.data for a in raw.lines if (a.idx.repetition, a.idx.average) == (volume, n)]) for n in (0, 1)
        )
        return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)

    assert likeness(0) > 0.95
    assert likeness(1) < 0.15


def test_noise_is_correlated_and_the_noise_scan_measures_it(raw):
    correlation = abs(np.corrcoef(raw.noise)) - np.eye(8)
    assert 0.1 < correlation.max() < 0.6
    assert raw.noise.std() == pytest.approx(raw.truth.noise_std, rel=0.02)
    beyond_the_head = np.hstack([raw.profile(line)[:, :20] for line in raw.lines])
    assert beyond_the_head.std(1) == pytest.approx(raw.noise.std(1), rel=0.04)


def test_coils_shade_the_centre(raw):
    depth = ndimage.distance_transform_edt(raw.truth.mask[:, :, 1])
    shading = raw.truth.shading[:, :, 1]
    assert shading[(depth > 0) & (depth < 3)].mean() > 1.3 * shading[depth > 15].mean()


def test_the_seed_decides_everything(raw, tmp_path):
    same, other = (RawFile(raw.truth.protocol, tmp_path / str(seed), seed) for seed in (0, 1))
    assert all(np.array_equal(a.data, b.data) for a, b in zip(raw.lines, same.lines, strict=True))
    assert not np.allclose(raw.lines[-1].data, other.lines[-1].data)
    assert not np.allclose(raw.truth.mappings, other.truth.mappings)


def test_truth_loads_again_and_has_no_gradient_files(raw):
    loaded = Truth.load(raw.path)
    for name, value in vars(raw.truth).items():
        assert np.array_equal(getattr(loaded, name), value), name
    assert {path.suffix for path in raw.path.parent.rglob("*.*")} == {".h5", ".json", ".nii"}


def test_a_truth_of_the_first_format_still_loads(tmp_path):
    truth = write_scan(replace(SMALL, matrix=(16, 16), directions=0), tmp_path / "scan.h5")
    truth_file(tmp_path / "scan.h5", "_field_hz.nii").unlink()
    protocol = {"matrix": [16, 16], "slices": 3, "directions": 0, "coils": 8, "slice_mm": 3.0}
    moves = {"rigid": [np.eye(4).tolist()], "mappings": [np.eye(4).tolist()]}
    stored = {"FormatVersion": 1, "protocol": protocol, "seed": 0, "noise_std": 1.0} | moves
    truth_file(tmp_path / "scan.h5").write_text(json.dumps(stored))
    loaded = Truth.load(tmp_path / "scan.h5")
    assert (loaded.protocol, loaded.spoilt, loaded.field_hz.any()) == (truth.protocol, (), False)


def test_the_reversed_scan_runs_down_ky_and_is_displaced_the_other_way_by_the_headers_timing(tmp_path):
    protocol = replace(CLEAN, slices=1, directions=0, coils=1, off_resonance_hz=200.0)
    rows = np.arange(60)
    for sign, each in [(1, protocol), (-1, protocol.reversed_twin())]:
        raw = RawFile(each, tmp_path / str(sign))
        steps = np.diff([a.idx.kspace_encode_step_1 for a in raw.lines[:15]])
        assert steps.tolist() == [4 * sign] * 14
        readout_s = raw.header.sequenceParameters.echo_spacing[0] / 1000 * 15
        still = raw.truth.still[:, :, 0, 0]
        expected = sign * readout_s * np.average(raw.truth.field_hz[:, :, 0], weights=still)
        found = np.average(rows, weights=raw.image(0, 0)[0].sum(0)) - np.average(rows, weights=still.sum(0))
        assert abs(expected) > 0.1
        assert found == pytest.approx(expected, abs=0.02)


def test_a_reversed_scan_leaves_out_its_own_first_lines(tmp_path):
    raw = RawFile(replace(SMALL, slices=1).reversed_twin(), tmp_path)
    limits = raw.header.encoding[0].encodingLimits.kspace_encoding_step_1
    assert sorted(a.idx.kspace_encode_step_1 for a in raw.lines) == list(range(38))
    assert (limits.minimum, limits.center, limits.maximum) == (0, 30, 37)


def test_sense_unfolds_a_multiband_file_from_its_header_and_its_reference(tmp_path):
    raw = RawFile(replace(CLEAN, matrix=(32, 32), bands=2, slices=6, slice_mm=8.0, shots=2, directions=0), tmp_path)
    multiband = raw.header.encoding[0].parallelImaging.multiband
    (gap_mm,) = multiband.spacing[0].dZ
    assert (multiband.multiband_factor, gap_mm) == (2, 24)
    whitener = np.linalg.inv(np.linalg.cholesky(np.cov(raw.noise))) * raw.truth.noise_std

    def coil_images(lines, height_mm):
        hybrid = np.zeros((8, 64, 32), complex)
        for a in lines:
            if abs(np.dot(a.position[:], a.slice_dir[:]) - height_mm) < 0.1:
                hybrid[..., a.idx.kspace_encode_step_1] = whitener @ raw.profile(a)
        return centred_inverse(hybrid, (2,))[:, 16:48]

    second = raw.lines[16]  # the second group in time, which starts at slice 2
    height_mm = np.dot(second.position[:], second.slice_dir[:])
    maps = [coil_images(raw.reference, height_mm + band * gap_mm) for band in (0, 1)]
    maps = [each / np.linalg.norm(each, axis=0) for each in maps]
    # Each shot takes every second row, so row n is echo n // 2.
    blips = np.exp(2j * np.pi * multiband.deltaKz * gap_mm * (np.arange(32) // 2))
    inverse = centred_inverse(np.eye(32), (0,))
    shift = inverse @ np.diag(blips) @ inverse.conj().T
    collapsed = coil_images(raw.lines, height_mm)
    unfolded = []
    for x in range(32):
        matrix = np.vstack([np.hstack([np.diag(low[x]), shift * high[x]]) for low, high in zip(*maps, strict=True)])
        unfolded.append(np.linalg.lstsq(matrix, collapsed[:, x].ravel())[0].reshape(2, 32).T)
    expected = raw.truth.acquired[:, :, [2, 5], 0]
    assert np.linalg.norm(abs(np.array(unfolded)) - expected) < 0.03 * np.linalg.norm(expected)


def test_a_newer_truth_is_refused(tmp_path):
    path = truth_file(tmp_path / "scan.h5")
    path.parent.mkdir()
    path.write_text(json.dumps({"FormatVersion": 99}))
    with pytest.raises(InputError, match="version 99"):
        Truth.load(tmp_path / "scan.h5")
