"""What sorting finds beyond the counters: navigator echoes, averages, unflagged lines, units and times."""

import json
import shutil
import subprocess
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support.raw_files import converted, described, tags, write_array, write_mrd, write_twix
from support.raw_scans import Phantom, error, stored_kspace

from msdwi.convert import prescan
from msdwi.data.acquisition import odd_of
from msdwi.errors import InputError
from msdwi.io.series import Series
from msdwi.pipeline.assemble import acquisition_facts

PHANTOM = Phantom(handedness=-1, voxel_mm=(2, 2, 3))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.raw"


def trains(phantom, rows=lambda rows: rows):
    """Each excitation's lines, in order."""
    for volume, index, shot in np.ndindex(phantom.volumes, phantom.slices, phantom.shots):
        place = {"volume": volume, "slice": phantom.slice_order[index], "shot": shot}
        yield phantom.train(rows(phantom.rows[shot :: phantom.shots]), **place)


@pytest.mark.parametrize(("write", "counter"), [(write_twix, "set"), (write_mrd, "contrast")])
@pytest.mark.parametrize("samples", [48, 16])
def test_a_navigator_echo_among_the_image_lines_is_left_out(path, write, counter, samples):
    lines = []
    for train in trains(PHANTOM):
        place = {"volume": train[0].volume, "slice": train[0].slice}
        echo = PHANTOM.train(range(8, 16), **place)
        lines += train + [replace(line, data=9 * line.data[:, :samples], head={counter: 1}) for line in echo]
    store = converted(write(path, PHANTOM, lines))
    assert error(store, PHANTOM) < 1e-4
    assert f"with {counter} 1 are taken as navigator echoes" in str(store.scan.assumptions)


def test_two_volumes_in_that_counter_are_no_navigator_echo(path):
    phantom = replace(PHANTOM, volumes=2, order="slice shot volume average")
    assert error(converted(write_mrd(path, phantom, counter="set", named=False)), phantom) < 1e-4


@pytest.mark.parametrize("order", ["volume average slice shot", "average volume slice shot"])
def test_averages_may_differ_by_b_value(path, order):
    phantom = replace(PHANTOM, averages=2, order=order)
    write_twix(path, phantom, [line for line in phantom.lines() if line.volume or not line.average])
    store = converted(path)
    assert [(image.volume, image.average) for image in store.scan.acquired.images][:3] == [(0, 0), (1, 0), (1, 1)]
    assert np.allclose(stored_kspace(store, 1, 2)[:, 4:], phantom.kspace(1)[1, 1], atol=0.01)
    assert not described(path).scan.warnings


def test_averages_that_are_lost(path):
    phantom = replace(PHANTOM, averages=2)
    lines = phantom.lines()
    write_twix(path, phantom, [line for line in lines if (line.volume, line.average) != (2, 1)])
    assert "cut short" in described(path).scan.warnings[0]
    for lost in (lambda line: line.average == 0, lambda line: line.average == line.slice == 1):
        with pytest.raises(InputError, match="is missing"):
            described(write_twix(path, phantom, [line for line in lines if not (line.volume == 2 and lost(line))]))


def unflagged(lines):
    return [replace(line, reverse=False) for line in lines]


@pytest.mark.parametrize("options", [{"shots": 1}, {"shots": 4, "ramp": True, "nx": 32}, {"noise": 1.0}])
def test_unflagged_reversed_lines_are_turned(path, options):
    phantom = replace(PHANTOM, coils=8, navigators=False, **options)
    flagged = converted(write_mrd(path, phantom))
    expected = flagged.echoes(0).copy()
    store = converted(write_mrd(path, phantom, unflagged(phantom.lines())))
    assert np.allclose(store.echoes(0), expected, atol=1e-3)
    assert "stored reversed" in store.scan.warnings[-1]
    assert store.scan.phase_encoding_direction == flagged.scan.phase_encoding_direction == "j"


@pytest.mark.parametrize("evidence", ["navigators", "reference"])
def test_lines_of_known_polarity_tell_which_unflagged_ones_run_forward(path, evidence):
    phantom = replace(PHANTOM, coils=8, first_row=2, navigators=evidence == "navigators")
    lines = [] if phantom.navigators else replace(phantom, epi=False).calibration(range(6, 18))
    for line in phantom.lines():
        if line.kind != "image":
            lines.append(line)
        elif line.row != 2:  # so that the first shot begins with a reversed line, and the second does not
            lines += unflagged([line])
    store = converted(write_mrd(path, phantom, lines))
    assert error(store, replace(phantom, first_row=3), volumes=1) < 0.01
    assert not store.scan.warnings


def test_an_unflagged_epi_reference_is_turned_too(path):
    phantom = replace(PHANTOM, coils=8, navigators=False, shots=1, step=2)
    lines = phantom.calibration(range(6, 18)) + phantom.lines()
    expected = converted(write_mrd(path, phantom, lines)).optional("calibration", 0).copy()
    assert np.allclose(converted(write_mrd(path, phantom, unflagged(lines))).optional("calibration", 0), expected)


@pytest.mark.parametrize("segments", [True, False])
def test_unflagged_lines_of_a_measured_and_nearly_symmetric_phantom(shared_data, path, segments):
    shutil.copyfile(shared_data / "converted" / "epi.h5", path)
    expected = converted(path, ghost_correction="data").echoes(0).copy()
    with h5py.File(path, "r+") as file:
        records = file["dataset/data"][:]
        records["head"]["flags"] &= ~np.uint64(1 << 21)
        records["head"]["idx"]["segment"] *= segments
        file["dataset/data"][:] = records
    assert np.allclose(converted(path, ghost_correction="data").echoes(0), expected, atol=1e-4 * abs(expected).max())


def test_an_arrays_stated_polarity_is_not_searched_for(tmp_path, monkeypatch):
    phantom = Phantom(coils=8, navigators=False, slices=1, oversampling=1, first_row=2)
    data = np.zeros((1, 3, 1, 8, 22, 24), complex)
    for line in phantom.lines():
        data[0, line.volume, 0, :, line.row - 2] = line.data[:, :: -1 if line.reverse else 1]
    monkeypatch.delattr(prescan, "polarity_readings")
    cut = replace(phantom, first_row=3)
    store = converted(write_array(tmp_path, cut, data=data[..., 1:, :], polarity=[1, -1, -1, 1]))
    assert [pattern.odd[:2] for pattern in store.scan.acquired.usual] == [(False, True), (True, False)]
    assert error(store, cut, volumes=1) < 0.005
    assert not odd_of(described(write_array(tmp_path, phantom, polarity=[1])).scan.acquired.usual).any()


def with_times(**times):
    return lambda xml: xml.replace("<sequenceParameters>", f"<sequenceParameters>{tags(**times)}")


@pytest.mark.parametrize(
    ("name", "value", "unit"), [("TE", 0.06, "seconds"), ("TR", 4e6, "µs"), ("echo_spacing", 560, "µs")]
)
def test_times_in_other_units_are_named_and_left_out(path, name, value, unit):
    scan = described(write_mrd(path, PHANTOM, edit=with_times(**{name: value}))).scan
    assert f"probably in {unit}" in scan.warnings[0]
    assert scan.echo_time_ms is scan.repetition_time_ms is scan.echo_spacing_ms is None


@pytest.mark.parametrize(("scale", "unit"), [(1e-3, "metres"), (1e3, "µm")])
def test_sizes_in_other_units_are_named(tmp_path, scale, unit):
    path = write_array(tmp_path, replace(PHANTOM, slices=1), affine=None, voxel_mm=[2 * scale] * 3, orientation="LPS")
    assert f"field of view is given as {48 * scale:g} mm" in described(path).scan.warnings[0]
    assert all(f"probably in {unit}" in warning for warning in described(path).scan.warnings)


def test_slice_positions_in_metres(path):
    phantom = replace(PHANTOM, slices=3)
    lines = [
        replace(line, head={"position": phantom.position(line.slice) * [-1e-3, -1e-3, 1e-3]})
        for line in phantom.lines()
    ]
    scan = described(write_mrd(path, phantom, lines)).scan
    assert np.allclose(scan.affine, phantom.affine, atol=1e-3)
    assert "in metres" in scan.warnings[0]


@pytest.mark.parametrize(("write", "up", "down"), [(write_mrd, "j", "j-"), (write_twix, "j-", "j")])
def test_echo_trains_that_run_up_and_down_ky_have_opposite_directions(path, write, up, down):
    rising, falling = list(trains(PHANTOM)), list(trains(PHANTOM, np.flip))
    for direction, order, opposite in [
        (up, rising, None),
        (down, falling, None),
        (down, rising[:4] + falling[4:], [0]),
    ]:
        description = described(write(path, PHANTOM, [line for train in order for line in train]))
        assert description.encoding["PhaseEncodingDirection"] == direction
        assert description.encoding.get("ReversedVolumes") == opposite
        assert ("opposite direction" in str(description.scan.assumptions)) == bool(opposite)


def test_lines_that_were_sorted_give_no_direction(path, tmp_path):
    lines = sorted(replace(PHANTOM, navigators=False).lines(), key=lambda line: (line.volume, line.slice, line.row))
    assert described(write_mrd(path, PHANTOM, lines)).scan.phase_encoding_direction is None
    assert described(write_array(tmp_path, PHANTOM)).scan.phase_encoding_direction is None


def test_an_arrays_sidecar_gives_the_direction_and_times(tmp_path):
    keys = {"phase_encoding_direction": "j-", "total_readout_time_s": 0.023, "slice_timing_s": [0.5, 0]}
    assert described(write_array(tmp_path, PHANTOM, **keys)).scan.encoding_facts() == {
        "PhaseEncodingAxis": "j",
        "PhaseEncodingDirection": "j-",
        "EffectiveEchoSpacing": pytest.approx(0.001),
        "TotalReadoutTime": 0.023,
        "SliceTiming": [0.5, 0],
    }


def timed_twix(path, tr_us):
    phantom = replace(PHANTOM, slices=3, order="volume average shot slice", ramp=True, demodulation=1)
    lines = [replace(line, ticks=1000 + number // 13 * 40) for number, line in enumerate(phantom.lines())]
    return converted(write_twix(path, phantom, lines, changes={"alTR[0]": tr_us}))


def test_slice_times_come_from_the_time_stamps_if_they_fit_in_a_tr(path):
    assert timed_twix(path, 300_000).scan.slice_timing_s == (0.1, 0.0, 0.2)  # the middle slice is excited first
    assert timed_twix(path, 150_000).scan.slice_timing_s is None


@pytest.mark.skipif(not shutil.which("mrinfo"), reason="MRtrix is absent")
def test_mrtrix_exports_our_phase_encoding_for_eddy(path, tmp_path):
    store = timed_twix(path, 300_000)
    series = Series(
        np.ones((*store.scan.shape, 3), np.float32), np.diag([-2.0, 2, 3, 1]), PHANTOM.bvals, PHANTOM.gradients
    )
    series.save(tmp_path / "dwi.nii.gz", acquisition_facts(store))
    command = "mrconvert dwi.nii.gz dwi.mif -json_import dwi.json -export_pe_eddy config.txt index.txt"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    assert np.allclose(np.loadtxt(tmp_path / "config.txt"), [0, -1, 0, 0.4e-3 / 2 * 23], atol=5e-4)
    assert json.loads((tmp_path / "dwi.json").read_text())["TotalReadoutTime"] == pytest.approx(0.4e-3 / 2 * 23)
