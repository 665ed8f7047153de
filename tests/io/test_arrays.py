"""Arrays and their sidecar. Their layouts are covered in test_layouts.py."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.raw_files import converted, described, save_arrays, write_array, write_sidecar
from support.raw_scans import Phantom, complex_noise, error, stored_kspace, stored_lines

from msdwi.errors import InputError
from msdwi.io.raw.arrays import axes as array_axes
from msdwi.io.raw.arrays import stored
from msdwi.io.raw.readers import companions
from msdwi.numerics.fourier import to_image
from msdwi.pipeline.describe import describe
from msdwi.settings.config import ConvertSettings, GradientSettings

PHANTOM = Phantom()


def kspace(phantom):
    return np.array([phantom.kspace(index) for index in range(phantom.slices)])


def test_the_documented_ge_example(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "raw-data.md").read_text(encoding="utf-8")
    (tmp_path / "scan.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1])
    phantom = Phantom(nx=256, ny=256, first_row=104, shots=4, slices=1, volumes=3, coils=2)
    array = phantom.kspace(0)[:, 0].T * (-1) ** np.arange(152)[:, None, None]
    assert array.shape == (256, 152, 2, 3)
    path = save_arrays(tmp_path / "scan.mat", "mat73", kspace=array)
    (tmp_path / "tensor.dat").write_text("# directions\n2\n1 0 0\n0 1 0\n")
    description = describe(path, ConvertSettings(), GradientSettings(b_max=700), None, tmp_path / "tensor.dat")
    assert np.array_equal(description.scan.sampling, phantom.sampling)
    assert np.allclose(description.scan.affine[:3, :3], np.diag([-0.82, -0.82, 4]))
    assert description.bvals.tolist() == [0, 700, 700]
    assert error(converted(path), phantom) < 1e-4


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is absent")
@pytest.mark.parametrize("axes", [["kx", "ky", "coil"], ["kx", "ky", "none", "coil"]])
def test_files_from_bart(tmp_path, axes):
    for command in ("phantom -x 32 -s 4 -k scan", "phantom -x 32 -S 4 maps", "fft -u -i 3 scan image"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True)
    path, maps = tmp_path / "scan.cfl", {"file": "maps.cfl", "axes": "x y coil"}
    write_sidecar(path, axes=axes, matrix=[32, 32], shots=1, voxel_mm=[1, 1, 1], maps=maps)
    store = converted(path.with_suffix(".hdr"))
    theirs = np.fromfile(tmp_path / "image.cfl", np.complex64).reshape(4, 32, 32)
    assert np.linalg.norm(to_image(stored_lines(store, 0)[0, 0]) - theirs) < 1e-4 * np.linalg.norm(theirs)
    combined = abs((store.optional("maps", 0).conj() * theirs).sum(0))
    assert np.linalg.norm(combined) > 0.98 * np.linalg.norm(theirs)
    assert "no orientation" in store.scan.warnings[0]
    assert {file.name for file in companions(path)} == {"scan.hdr", "scan.json", "maps.cfl", "maps.hdr"}


@pytest.mark.parametrize("filled", [True, False])
@pytest.mark.parametrize("shot_axis", [True, False])
def test_given_maps_follow_the_virtual_coils_and_allow_acceleration(tmp_path, filled, shot_axis):
    phantom = Phantom(coils=12, step=2, slices=1)
    with pytest.raises(InputError, match="nothing to calibrate"):
        described(write_array(tmp_path, phantom, filled=filled, shot_axis=shot_axis))
    save_arrays(tmp_path / "maps.mat", "mat5", smaps=3 * phantom.maps.T)
    maps = {"file": "maps.mat", "axes": ["x", "y", "coil", "slice"]}
    store = converted(write_array(tmp_path, phantom, filled=filled, shot_axis=shot_axis, maps=maps), virtual_coils=8)
    assert np.array_equal(store.scan.sampling, phantom.sampling)
    expected = to_image(stored_kspace(store, 0))
    image = store.optional("maps", 0) * phantom.image(0, 0)
    folded = to_image(np.conj(to_image(image.conj())) * phantom.sampling.any(0)[:, None])
    assert np.linalg.norm(folded - expected) < 1e-4 * np.linalg.norm(expected)


def test_calibration_and_noise_in_the_same_file(tmp_path):
    phantom = Phantom(step=2)
    reference = kspace(replace(phantom, step=1))[:, 0, 0, :, 3:13, 4:20]
    path = write_array(
        tmp_path,
        phantom,
        "npz",
        variable="kspace",
        calibration={"variable": "acs", "axes": ["slice", "coil", "ky", "kx"]},
        noise={"variable": "noise", "axes": ["sample", "coil"]},
    )
    with np.load(path) as archive:
        array = archive["kspace"]
    save_arrays(
        path, "npz", kspace=array, acs=reference, noise=3 * complex_noise((50_000, 4), np.random.default_rng(0))
    )
    store = converted(path)
    assert store.noise_std == pytest.approx(3, rel=0.02)
    difference = store.optional("calibration", 1) - np.pad(reference[1], [(0, 0), (7, 7), (4, 4)])
    assert np.linalg.norm(difference) < 0.0065 * np.linalg.norm(reference[1])


@pytest.mark.parametrize("layout", ["listed", "filled"])
def test_skipped_shots(tmp_path, layout):
    phantom, kept = Phantom(shots=4, slices=1), np.arange(20) % 4 != 2
    save_arrays(tmp_path / "maps.npy", "npy", maps=phantom.maps)
    keys = {"maps": {"file": "maps.npy", "axes": ["coil", "y", "x"]}}
    if layout == "filled":
        path = write_array(tmp_path, phantom, data=kspace(phantom) * kept[:, None], filled=True, **keys)
    else:
        keys |= {"rows": phantom.rows[kept].tolist(), "shots": 3, "centre_line": None, "acceleration": None}
        path = write_array(tmp_path, phantom, **keys)
        np.save(path, np.load(path)[..., kept, :])
    assert np.array_equal(described(path).scan.sampling, phantom.sampling[[0, 1, 3]])


def test_readout_oversampling_and_a_ghost_are_removed(tmp_path):
    phantom = Phantom(coils=8, navigators=False, slices=1)
    data = np.zeros((1, 3, 1, 8, 20, 48), complex)
    for line in phantom.lines():
        data[0, line.volume, 0, :, line.row - 4] = line.data[:, :: -1 if line.reverse else 1]
    assert error(converted(write_array(tmp_path, phantom, data=data)), phantom) < 1.8e-4


def test_ramp_times_in_the_sidecar(tmp_path):
    phantom = Phantom(nx=32, coils=8, navigators=False, slices=1, ramp=True)
    data = np.zeros((1, 3, 1, 8, 20, 64), complex)
    for line in phantom.lines():
        data[0, line.volume, 0, :, line.row - 4] = line.data[:, :: -1 if line.reverse else 1]
    assert error(converted(write_array(tmp_path, phantom, data=data)), phantom) > 0.2
    path = write_array(tmp_path, phantom, data=data, ramp_up_us=100, flat_top_us=200, dwell_us=360 / 64)
    assert error(converted(path), phantom) < 0.0016


def test_orientation_letters_and_quoted_numbers(tmp_path):
    path = write_array(tmp_path, PHANTOM, affine=None, voxel_mm=["1", "2.0", 3], shots="2", orientation="pil")
    assert np.allclose(described(path).scan.affine[:3, :3], [[0, 0, -3], [-1, 0, 0], [0, -2, 0]])


def test_interleaved_images_are_read_in_blocks(tmp_path, monkeypatch):
    phantom = Phantom(volumes=5, slices=3)
    path = write_array(tmp_path, phantom, order=("kx", "ky", "shot", "coil", "average", "slice", "volume"))
    monkeypatch.setattr(array_axes, "BLOCK_BYTES", 2 * 8 * 24 * 20 * 4)
    monkeypatch.setattr(stored, "WINDOW_BYTES", 10_000)
    assert error(converted(path), phantom) < 1e-4
    monkeypatch.setattr(array_axes, "MAX_PASSES", 8)
    with pytest.raises(InputError, match="read 9 times"):
        described(path)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"shot": 2}, "shot is not a setting; did you mean shots"),
        ({"shots": None}, "needs `shots`"),
        ({"shots": 2.5}, "shots is 2.5, but must be a whole number"),
        ({"shots": 15}, "too many"),
        ({"matrix": None}, "needs `matrix`"),
        ({"matrix": [48, 24]}, "fewer than `matrix`"),
        ({"matrix": [24, 16]}, "20 lines along ky"),
        ({"centre_line": None}, "needs `centre_line`"),
        ({"centre_line": 2}, "does not place"),
        ({"affine": None}, "needs `voxel_mm` or `affine`"),
        ({"voxel_mm": [1, 1, 1]}, "both `affine` and `voxel_mm`"),
        ({"orientation": "LRS"}, "Three letters"),
        ({"axes": ["kx", "ky", "coils"]}, "unknown axis 'coils'"),
        ({"axes": ["kx", "ky", "coil"]}, r"shape \(2, 3, 1, 4, 1, 20, 24\)"),
        ({"axes": ["kx", "kx", "ky"]}, "no axis twice"),
        ({"ramp_up_us": 100}, "needs `ramp_up_us`, `flat_top_us` and `dwell_us`"),
        ({"slice_timing_s": [0, 1, 2]}, "3 times for 2 slices"),
        ({"format_version": 2}, "newer msdwi"),
        ({"maps": {"file": "absent.npy", "axes": ["x", "y"]}}, "absent.npy: does not exist"),
        ({"maps": {"file": "scan.npy", "axes": ["slice", "coil", "x", "y"]}}, "do not fit"),
        ({"negated": True, "alternate_lines_negated": None}, "needs `alternate_lines_negated`"),
    ],
)
def test_bad_sidecars(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        described(write_array(tmp_path, PHANTOM, **keys))


def test_a_wrong_statement_about_negated_lines_is_warned_of(tmp_path):
    assert "split" in described(write_array(tmp_path, PHANTOM, alternate_lines_negated=True)).scan.warnings[0]


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        (np.s_[0, 2, 0, :, 7], 0, "missing line 7 in slice 0, volume 2"),
        (np.s_[..., 7, :], 0, "lines are missing"),
        (np.s_[1, 1, 0, 2, 3, 4], np.nan, "non-finite"),
        (np.s_[:], 0, "only zeros"),
        (np.s_[:, 1], 0, "volume 1"),
    ],
)
def test_bad_samples(tmp_path, place, value, cause):
    data = kspace(PHANTOM)
    data[place] = value
    with pytest.raises(InputError, match=cause):
        described(write_array(tmp_path, PHANTOM, data=data))


def test_an_array_that_was_never_filled_to_its_end_can_be_salvaged(tmp_path):
    phantom = Phantom(volumes=6)
    data = kspace(phantom)
    data[:, 4:] = 0
    path = write_array(tmp_path, phantom, data=data)
    with pytest.raises(InputError, match=r"convert\.salvage"):
        described(path)
    assert described(path, salvage=True).scan.volumes == 4


def test_bad_files(tmp_path):
    path = write_array(tmp_path, PHANTOM, "npz")
    save_arrays(path, "npz", a=np.ones((3, 3)), b=np.ones((3, 3)), count=np.array(3))
    with pytest.raises(InputError, match=r"needs `variable`.*: a, b$"):
        described(path)
    save_arrays(path, "npz", a=np.ones((3, 3)))
    with pytest.raises(InputError, match="complex numbers"):
        described(path)
    path.with_suffix(".json").unlink()
    with pytest.raises(InputError, match=r"write scan\.yaml beside it"):
        described(path)
