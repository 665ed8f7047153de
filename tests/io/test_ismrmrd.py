"""ISMRMRD as converters write it."""

import shutil
import subprocess
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.raw_files import converted, described, write_mrd
from support.raw_scans import Line, Phantom, complex_noise, error, stored_kspace, stored_lines

from msdwi.convert.converter import convert
from msdwi.errors import InputError
from msdwi.io.raw.mrd import records as mrd_records
from msdwi.io.raw.mrd.reader import MrdFile
from msdwi.numerics.fourier import to_image
from msdwi.pipeline import describe
from msdwi.settings.config import ConvertSettings


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


@pytest.mark.parametrize("demodulation", [0, 1, -1])
@pytest.mark.parametrize("nx", [32, 33])
def test_ramp_samples_are_regridded_whatever_the_receiver_did_off_centre(path, nx, demodulation):
    phantom = Phantom(nx=nx, ramp=True, demodulation=demodulation)
    assert error(converted(write_mrd(path, phantom, hidden_oversampling=True)), phantom) < 0.0016


def test_ramp_samples_need_regridding(path):
    phantom = Phantom(nx=32, ramp=True)
    write_mrd(path, phantom, edit=lambda xml: xml.replace("rampUpTime", "other"))
    assert error(converted(path), phantom) > 0.2


def test_ramp_positions_from_a_stored_trajectory(path):
    phantom = Phantom(nx=32, ramp=True, ghost=(0, 0))
    kx = -np.angle(phantom.encoders[0][17]) / (2 * np.pi)  # the phase of the column at x = 1
    lines = [replace(line, head={"traj": kx, "trajectory_dimensions": 1}) for line in phantom.lines()]
    write_mrd(path, phantom, lines, edit=lambda xml: xml.replace("rampUpTime", "other"))
    assert error(converted(path), phantom) < 0.0043


@pytest.mark.parametrize(("pre", "post"), [(3, 3), (5, 2), (0, 4)])
def test_discarded_samples_are_ignored(path, pre, post):
    phantom = Phantom()
    lines = phantom.lines()
    for line in lines:
        line.data = np.pad(line.data, [(0, 0), (pre, post)], constant_values=np.nan)
        line.head = {"discard_pre": pre, "discard_post": post, "center_sample": pre + phantom.nx}
    assert error(converted(write_mrd(path, phantom, lines)), phantom) < 1e-4
    assert described(path).scan.shape == (24, 24, 2)


def test_a_partial_echo_keeps_its_centre_and_is_warned_of(path):
    phantom = Phantom(oversampling=1, ghost=(0, 0))
    lines = phantom.lines()
    for line in lines:
        line.data, line.head = line.data[:, :-5] if line.reverse else line.data[:, 5:], {"center_sample": 7}
    store = converted(write_mrd(path, phantom, lines), ghost_correction="none")
    assert np.allclose(stored_lines(store, 0), phantom.kspace(0) * (np.arange(24) >= 5), atol=1e-2)
    assert "79% of kx" in store.scan.warnings[0]


def test_dummy_and_feedback_lines_are_ignored(path):
    phantom = Phantom()
    lines = phantom.lines()
    for place in range(len(lines), -1, -7):
        lines.insert(place, Line(np.full((1, 5), np.nan), ("dummy", "feedback")[place % 2], row=9))
    store = converted(write_mrd(path, phantom, lines))
    assert error(store, phantom) < 1e-4
    assert np.array_equal(store.scan.sampling, phantom.sampling)


def test_the_third_navigators_average_counter_does_not_make_an_average(path):
    phantom = Phantom()
    lines = phantom.lines()
    for line in [line for line in lines if line.kind == "navigator"][2::3]:
        line.average = 1
    assert error(converted(write_mrd(path, phantom, lines)), phantom) < 1e-4


@pytest.mark.parametrize("counter", ["average", "segment"])
def test_volumes_in_a_counter_that_must_be_named(path, counter):
    phantom = Phantom()
    assert error(converted(write_mrd(path, phantom, counter=counter)), phantom) < 1e-4
    write_mrd(path, phantom, counter=counter, named=False)
    assert error(converted(path, volume_counter=counter), phantom) < 1e-4


def test_repetitions_of_volumes_in_another_counter_are_averages(path):
    phantom = Phantom(averages=2)
    lines = [replace(line, average=0, head={"repetition": line.average}) for line in phantom.lines()]
    store = converted(write_mrd(path, phantom, lines, counter="set"))
    assert error(store, phantom) < 1e-4
    assert "'repetition' are taken as averages" in store.scan.assumptions[0]


@pytest.mark.parametrize(("shots", "segment"), [(3, "shot"), (2, "shot"), (4, "polarity"), (1, "polarity")])
def test_shots_of_a_file_sorted_by_line(path, shots, segment):
    phantom = Phantom(shots=shots, navigators=False)
    lines = sorted(phantom.lines(), key=lambda line: (line.volume, line.slice, line.row))
    assert np.array_equal(described(write_mrd(path, phantom, lines, segment=segment)).scan.sampling, phantom.sampling)


@pytest.mark.parametrize("direction", ["down", "alternating"])
def test_shots_in_other_orders(path, direction):
    phantom = Phantom(shots=4, navigators=False, slices=1)
    lines = []
    for volume in range(3):
        for shot in np.roll([0, 2, 1, 3], volume):
            rows = phantom.rows[shot::4]
            lines += phantom.train(rows[::-1] if direction == "down" or shot % 2 else rows, volume=volume, shot=shot)
    assert np.array_equal(described(write_mrd(path, phantom, lines)).scan.sampling, phantom.sampling)


def test_flipped_sorted_lines_need_the_shot_setting(path):
    """As ge_to_ismrmrd writes them: nothing marks shots or polarity."""
    phantom = Phantom(shots=2, navigators=False)
    lines = sorted(phantom.lines(), key=lambda line: (line.volume, line.slice, line.row))
    lines = [replace(line, data=line.data[:, :: -1 if line.reverse else 1], reverse=False) for line in lines]
    assert "convert.shots" in described(write_mrd(path, phantom, lines)).scan.warnings[0]
    store = converted(path, shots=2)
    assert np.array_equal(store.scan.sampling, phantom.sampling)
    assert error(store, phantom) < 2.9e-4
    assert not store.scan.warnings


def test_a_shot_setting_that_contradicts_the_file_wins_with_a_warning(path):
    scan = described(write_mrd(path, Phantom(shots=2)), shots=4).scan
    assert np.array_equal(scan.sampling, Phantom(shots=4).sampling)
    assert "the file shows 2" in scan.warnings[0]


def test_a_wrong_centre_line_is_noticed_and_can_be_set(path):
    phantom = Phantom(ny=48, first_row=16)
    lines = [replace(line, row=line.row - 16) for line in phantom.lines()]
    write_mrd(path, phantom, lines, edit=lambda xml: xml.replace("<center>24", "<center>16"))
    assert "peaks at line 8" in converted(path).scan.warnings[0]
    assert np.array_equal(converted(path, centre_line=8).scan.sampling, phantom.sampling)


def test_siemens_readouts_state_the_centre_line(path):
    phantom = Phantom(ny=48, first_row=16)
    lines = [replace(line, row=line.row - 16, head={"user": [0, 0, 0, 0, 0, 8, 0, 0]}) for line in phantom.lines()]
    scan = described(write_mrd(path, phantom, lines, edit=lambda xml: xml.replace(">none<", ">SIEMENS<"))).scan
    assert np.array_equal(scan.sampling, phantom.sampling)
    assert "180 degrees" in scan.warnings[0]


def as_siemens(xml):
    return xml.replace(">none<", ">SIEMENS<")


def as_siemens_to_ismrmrd(path, phantom, lines=None):
    """It states the gradients' directions, against which the image runs."""
    read, phase, _ = -phantom.axes.T * [-1, -1, 1]
    lines = [replace(line, head={"read_dir": read, "phase_dir": phase}) for line in lines or phantom.lines()]
    return write_mrd(path, phantom, lines, edit=as_siemens)


@pytest.mark.parametrize("flips", [False, True])
def test_the_siemens_converters_files_lie_right_with_or_without_both_flips(path, flips):
    phantom = Phantom(handedness=-1, nx=32, ramp=True, demodulation=1)
    store = converted(as_siemens_to_ismrmrd(path, phantom), flip_read=flips, flip_phase=flips)
    assert np.allclose(store.scan.affine, phantom.affine, atol=1e-3)
    assert error(store, phantom) < 0.0016
    assert not store.scan.warnings


def test_a_gradient_echo_reference_is_not_regridded(path):
    phantom = Phantom(handedness=-1, ramp=True, demodulation=1, step=2, shots=1)
    reference = replace(phantom, ramp=False, epi=False).calibration(range(6, 18))
    stored = converted(as_siemens_to_ismrmrd(path, phantom, reference + phantom.lines())).optional("calibration", 0)
    assert np.allclose(stored[:, 6:18], replace(phantom, first_row=0, step=1).kspace(0)[0, 0, :, 6:18], atol=0.02)


def test_the_real_converters_files_equal_the_twix_files(shared_data, tmp_path):
    def read(name):
        return convert(shared_data / name, tmp_path / name.replace("/", "-"), ConvertSettings())

    twix = read("twix/epi.dat")
    for store in map(read, ["converted/epi.h5", "converted/epi_stream.mrd"]):
        assert np.allclose(store.scan.affine, twix.scan.affine, atol=1e-3)
        assert np.linalg.norm(store.echoes(0) - twix.echoes(0)) < 1e-3 * np.linalg.norm(twix.echoes(0))
    ours, theirs = (read(f"converted/gre_reference.{suffix}").optional("calibration", 0) for suffix in ("h5", "dat"))
    assert np.linalg.norm(ours - theirs) < 1e-3 * np.linalg.norm(theirs)


def regrouped(path, groups, **options):
    """A file with each (phantom, lines) of `groups` under its name."""
    with h5py.File(path, "w", **options) as file:
        for name, (phantom, lines) in groups.items():
            with h5py.File(write_mrd(path.with_name("one"), phantom, lines)) as one:
                one.copy("dataset", file, name)
        file["circle"] = h5py.SoftLink("/")
        file["nowhere"] = h5py.SoftLink("/absent")
    return path


@pytest.mark.parametrize(("noise", "scan"), [("dataset_9", "dataset_10"), ("noise", "a/b/c"), ("dataset", "dwi")])
def test_the_scan_is_found_among_groups_and_takes_its_noise_from_another(path, noise, scan):
    phantom, rng = Phantom(), np.random.default_rng(0)
    lines = [Line(3 * complex_noise((4, 48), rng), "noise") for _ in range(200)]
    store = converted(regrouped(path, {noise: (phantom, lines), scan: (phantom, None)}))
    assert error(store, phantom) < 0.013
    assert store.noise_std == pytest.approx(3, rel=0.05)


def test_the_last_of_several_scans_is_read_unless_another_is_chosen(path):
    first, last = Phantom(nx=16), Phantom()
    regrouped(path, {"dataset_9": (first, None), "dataset_10": (last, None)})
    store = converted(path)
    assert error(store, last) < 1e-4
    assert "2 (/dataset_10) of 2" in store.scan.assumptions[0]
    assert error(converted(path, twix_measurement=1), first) < 1e-4
    with pytest.raises(InputError, match="has 2 measurements"):
        converted(path, twix_measurement=3)


@pytest.mark.parametrize("size", [512, 8192])
def test_a_user_block(path, size):
    phantom = Phantom()
    assert error(converted(regrouped(path, {"dataset": (phantom, None)}, userblock_size=size)), phantom) < 1e-4


def test_reduced_phase_resolution_is_zero_filled_to_the_recon_matrix(path):
    phantom = Phantom(first_row=3, last_row=20)
    lines = [replace(line, row=line.row - 3) for line in phantom.lines()]
    write_mrd(
        path, phantom, lines, edit=lambda xml: xml.replace("<y>24", "<y>18", 1).replace("<center>12", "<center>9")
    )
    store = converted(path)
    assert np.array_equal(store.scan.sampling, phantom.sampling)
    assert np.allclose(store.scan.affine, phantom.affine, atol=1e-3)


def test_oversampling_that_the_header_shows_in_the_matrix_alone(path):
    phantom = Phantom()
    store = converted(write_mrd(path, phantom, edit=lambda xml: xml.replace("<x>96.0</x>", "<x>48.0</x>")))
    assert error(store, phantom) < 1e-4
    assert "oversampling" in store.scan.assumptions[0]


def test_an_interpolated_recon_matrix_is_not_followed(path):
    phantom = Phantom()
    write_mrd(path, phantom, edit=lambda xml: xml.replace("<x>24</x><y>24</y>", "<x>48</x><y>48</y>"))
    assert error(converted(path), phantom) < 1e-4


def test_flips_mirror_world_space_about_the_slice_position(path):
    phantom = Phantom()
    affine = described(write_mrd(path, phantom), flip_read=True).scan.affine
    assert np.allclose(affine @ [12 + 5, 3, 1, 1], phantom.affine @ [12 - 5, 3, 1, 1], atol=1e-3)
    affine = described(path, flip_phase=True).scan.affine
    assert np.allclose(affine @ [3, 12 + 5, 1, 1], phantom.affine @ [3, 12 - 5, 1, 1], atol=1e-3)


def test_slices_are_told_apart_by_position_if_their_counter_is_unset(path):
    phantom = Phantom(slices=3)
    lines = [replace(line, head={"slice": 0}) for line in phantom.lines()]
    assert error(converted(write_mrd(path, phantom, lines)), phantom) < 1e-4


@pytest.mark.parametrize("storage", [{}, {"chunks": (1,)}, {"chunks": (7,), "maxshape": (None,)}])
@pytest.mark.parametrize(("coils", "nx"), [(1, 8), (5, 25), (32, 160)])
def test_reading_the_heap_directly_equals_h5py(path, monkeypatch, storage, coils, nx):
    write_mrd(path, Phantom(coils=coils, nx=nx, volumes=1), storage=storage)
    with h5py.File(path) as file:
        expected = file["dataset/data"][:]
    monkeypatch.delattr(mrd_records.Records, "read")  # no falling back
    source = MrdFile(path, None, salvage=False)
    readouts, numbers = source.index(), np.random.default_rng(0).permutation(len(expected))
    samples = source.samples(readouts, numbers)
    source.close()
    assert np.array_equal(readouts["line"], expected["head"]["idx"]["kspace_encode_step_1"])
    assert np.array_equal(samples.view(np.float32).reshape(len(numbers), -1), np.stack(expected["data"][numbers]))


def test_a_chunk_index_that_is_not_understood_is_left_to_h5py(path, monkeypatch):
    monkeypatch.setattr(mrd_records.HeapRecords, "_extents", lambda self, count: [])
    phantom = Phantom()
    assert error(converted(write_mrd(path, phantom)), phantom) < 1e-4


def test_the_newest_hdf5_layout_and_records_that_were_never_written(path):
    phantom = Phantom()
    with h5py.File(write_mrd(path.with_name("old"), phantom)) as old, h5py.File(path, "w", libver="latest") as file:
        file["scan/xml"] = old["dataset/xml"][0]
        data = file.create_dataset("scan/data", data=old["dataset/data"][:], maxshape=(None,), chunks=(5,))
        data.resize(len(data) + 20, 0)
    assert error(converted(path), phantom) < 1e-4


def test_samples_that_are_not_where_they_were_expected_are_read_again(path, monkeypatch):
    locate, phantom = mrd_records.HeapRecords.locate, Phantom()

    def shifted(*given):
        places = locate(*given)
        return replace(places, starts=places.starts - 8, stops=places.stops - 8)

    monkeypatch.setattr(mrd_records.HeapRecords, "locate", shifted)
    assert error(converted(write_mrd(path, phantom)), phantom) < 1e-4


def test_a_heap_that_is_not_understood_is_left_to_h5py(path, monkeypatch):
    monkeypatch.setattr(mrd_records.HeapRecords, "_walk", lambda self, address: {})
    phantom = Phantom()
    assert error(converted(write_mrd(path, phantom)), phantom) < 1e-4


@pytest.mark.parametrize(
    ("order", "whole"), [("volume average slice shot", False), ("average volume slice shot", True)]
)
def test_a_long_scan_is_described_from_its_start_only_where_that_is_safe(path, monkeypatch, order, whole):
    limits, index = [], MrdFile.index
    monkeypatch.setattr(describe, "HEAD_READOUTS", 400)
    monkeypatch.setattr(MrdFile, "index", lambda self, limit=None: limits.append(limit) or index(self, limit))
    scan = described(write_mrd(path, Phantom(volumes=10, averages=2, order=order))).scan
    assert (scan.volumes, scan.averages) == (10, 2)
    assert (None in limits) == whole


@pytest.mark.skipif(not shutil.which("ismrmrd_generate_cartesian_shepp_logan"), reason="ismrmrd-tools is absent")
@pytest.mark.parametrize("options", [[], ["-C", "-k"], ["-a", "2", "-w", "16"]])
def test_a_file_from_ismrmrd_tools(path, options):
    command = ["ismrmrd_generate_cartesian_shepp_logan", "-m", "48", "-c", "4", "-n", "0.0001", "-o", path, *options]
    subprocess.run(command, check=True, capture_output=True)
    store = converted(path)
    with h5py.File(path) as file:
        stored = file["dataset/coil_images"][0]
    truth = (stored["real"] + 1j * stored["imag"])[..., 24:72].reshape(4, -1)
    images = to_image(stored_kspace(store, 0)).reshape(4, -1)
    whitening = images @ np.linalg.pinv(truth) if "-C" in options else np.eye(4)
    assert np.linalg.norm(images - whitening @ truth) < 0.001 * np.linalg.norm(truth)
    assert np.linalg.norm(images) == pytest.approx(np.linalg.norm(truth), rel=0.1)
    assert "no orientation" in store.scan.warnings[0]
    assert store.noise_std == (pytest.approx(1.41e-4, rel=0.15) if "-C" in options else None)
