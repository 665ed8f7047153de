"""The public calls, from a raw file. Whole runs give the same images: see tests/workflow."""

import copy
import json
import logging
import pickle
import re
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.linalg import lsqr
from support.raw_files import write_sidecar
from support.slices import dft, error, random_complex

import msdwi
from msdwi.data import notes
from msdwi.io.layout import ScanPaths, beside
from msdwi.settings.config import Config
from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import write_scan
from msdwi.study import stages

SINGLE_BAND = SimulatedProtocol(
    matrix=(32, 32), slices=4, slice_mm=12.0, shots=2, coils=8, directions=3, averages=2, ghost_2d_rad=0.2, spikes=2
)
MULTIBAND = SimulatedProtocol(matrix=(32, 32), bands=2, slices=4, slice_mm=18.0, shots=2, coils=16, directions=3)
TIMES = (0.0, 0.2, 0.1, 0.3)


@pytest.fixture(scope="module", params=[SINGLE_BAND, MULTIBAND], ids=["single-band", "multiband"])
def case(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("library") / "scan.h5"
    truth = write_scan(request.param, path, 0)
    written = set(path.parent.iterdir())
    with msdwi.open_scan(path, slice_timing_s=TIMES) as scan:
        calibration = msdwi.calibrate(scan)
        yield scan, calibration, msdwi.reconstruct_scan(scan, calibration), truth
    assert set(path.parent.iterdir()) == written


@pytest.mark.slow
def test_the_images_are_the_heads(case):
    scan, _, whole, truth = case
    found, expected = whole.data[truth.mask], truth.acquired[truth.mask]
    assert error(found * np.vdot(found, expected) / np.vdot(found, found), expected) < 0.085
    assert whole.data.shape == scan.shape
    np.testing.assert_allclose(whole.affine, truth.series.affine, atol=1e-3)


def test_the_stages_write_the_same_files(case, tmp_path):
    scan, _, whole, _ = case
    config, paths = Config(), ScanPaths(tmp_path, "sub-01")
    stated = replace(config.acquisition, slice_timing_s=TIMES)
    stages.inspect_stage(paths, scan.path, None, None, config.convert, config.gradients, config.fit, acquisition=stated)
    stages.convert_stage(paths, scan.path, config.convert)
    stages.calibrate_stage(paths, [0])
    for group in range(len(whole.sidecar["GhostCorrection"]["OffsetRad"])):
        stages.reconstruct_stage(paths, group, config.reconstruct)
    stages.assemble_stage(paths, config.reconstruct)
    whole.save(str(tmp_path / "dwi.nii.gz"))
    for suffix in (".nii.gz", ".bval", ".bvec", ".json"):
        assert beside(tmp_path / "dwi.nii.gz", suffix).read_bytes() == beside(paths.recon, suffix).read_bytes()
    assert len(whole.corrupted_shots) == len(paths.shot_table.read_text().splitlines()) - 1

    from_run = msdwi.reconstruct_scan(scan, msdwi.Calibration.load(paths.calibration), slices=[2])
    np.testing.assert_array_equal(from_run.data, whole.data[:, :, 2:3])


def test_a_calibration_survives_copies_and_serves_any_part(case, tmp_path):
    scan, calibration, whole, _ = case
    calibration.save(tmp_path / "calibration")
    copies = copy.deepcopy(calibration), pickle.loads(pickle.dumps(calibration))
    for other in (*copies, msdwi.Calibration.load(tmp_path / "calibration"), None):
        part = msdwi.reconstruct_scan(scan, other, slices=[3, 1], volumes=np.array([2, 0]))
        assert error(part.data, whole.data[:, :, [3, 1]][..., [2, 0]]) < 1e-4


def test_a_part_keeps_its_place_its_table_and_its_numbers(case, tmp_path):
    scan, calibration, whole, _ = case
    part = msdwi.reconstruct_scan(scan, calibration, slices=[3, 1], volumes=[2], threads=2)
    part.save(tmp_path / "part.nii")
    saved = nib.load(tmp_path / "part.nii")
    np.testing.assert_allclose(saved.affine @ [5, 6, 1, 1], whole.affine @ [5, 6, 1, 1], atol=1e-3)
    np.testing.assert_allclose(saved.affine @ [5, 6, 0, 1], whole.affine @ [5, 6, 3, 1], atol=1e-3)
    np.testing.assert_array_equal(part.gradients, whole.gradients[[2]])
    assert part.residuals[["slice", "volume"]].tolist() == [(3, 2), (1, 2)]
    assert json.loads((tmp_path / "part.json").read_text())["SliceTiming"] == [0.3, 0.2]
    with pytest.raises(msdwi.InputError, match="unevenly spaced"):
        msdwi.reconstruct_scan(scan, calibration, slices=[0, 1, 3], volumes=[0]).save(tmp_path / "uneven.nii")


def test_the_forward_model_has_its_adjoint_and_explains_the_data(case):
    scan, calibration, _, _ = case
    model, data = msdwi.forward_model(scan, calibration, slice=1, volume=2)
    rng = np.random.default_rng(0)
    x, y = random_complex(rng, model.shape[1]), random_complex(rng, model.shape[0])
    assert np.vdot(y, model @ x) == pytest.approx(np.vdot(model.H @ y, x), rel=1e-4)

    left = model @ lsqr(model, data, iter_lim=40)[0] - data
    assert np.sqrt(np.mean(abs(left) ** 2)) < 1.3 * model.noise
    shots = scan.kspace(slice=1, volume=2)
    assert np.linalg.norm(shots) == pytest.approx(np.linalg.norm(data), rel=1e-5)
    np.testing.assert_array_equal(shots.any((1, 3)), scan.sampling)


@pytest.mark.slow
def test_another_scans_calibration_is_refused(case, tmp_path):
    scan, calibration, _, _ = case
    write_scan(replace(SINGLE_BAND, coils=len(calibration.maps())), tmp_path / "other.h5", 1)
    for other in (msdwi.open_scan(tmp_path / "other.h5"), msdwi.open_scan(scan.path, virtual_coils=6)):
        with other, pytest.raises(msdwi.InputError, match="another scan, or with other settings"):
            msdwi.reconstruct_scan(other, calibration)
    with pytest.raises(msdwi.InputError, match="does not have slice"):
        msdwi.reconstruct_scan(scan, msdwi.calibrate(scan, [0]))


@pytest.mark.parametrize("cut", [0, 100, -100])
def test_a_damaged_calibration_is_refused(case, tmp_path, cut):
    case[1].save(tmp_path / "c.npz")
    (tmp_path / "c.npz").write_bytes((tmp_path / "c.npz").read_bytes()[:cut])
    with pytest.raises(msdwi.InputError, match=r"c\.npz: is not a calibration"):
        msdwi.Calibration.load(tmp_path / "c.npz")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda scan: msdwi.reconstruct_scan(scan, slices=[4]), "slices: must be among the whole numbers from 0 to 3"),
        (lambda scan: msdwi.reconstruct_scan(scan, volumes=[]), "volumes: must be among"),
        (lambda scan: msdwi.reconstruct_scan(scan, volumes=[1, 1]), "volumes: must all differ"),
        (lambda scan: msdwi.reconstruct_scan(scan, filtersize=4), "did you mean filter_size"),
        (lambda scan: msdwi.forward_model(scan, slice=0.5), "slice: must be among"),
        (lambda scan: msdwi.open_scan(scan.path, drop_volume=[1]), "did you mean drop_volumes"),
        (lambda scan: msdwi.open_scan("absent.h5"), "absent.h5: does not exist"),
    ],
)
def test_bad_arguments_are_named(case, call, message):
    with pytest.raises(msdwi.InputError, match=message):
        call(case[0])


def test_volumes_are_numbered_as_in_the_output(case):
    scan, calibration, whole, _ = case
    with msdwi.open_scan(scan.path, drop_volumes=[1]) as fewer:
        assert error(msdwi.reconstruct_scan(fewer, calibration, [0], [1]).data, whole.data[:, :, :1, 2:3]) < 1e-4
        np.testing.assert_array_equal(fewer.kspace(0, 1), scan.kspace(0, 2))
    with pytest.raises(msdwi.InputError, match="has been closed"):
        fewer.kspace()


def test_warnings_and_progress_show_with_no_logging_set_up(case, monkeypatch, capsys):
    scan, calibration, whole, _ = case
    monkeypatch.setattr(notes, "INTERVAL_S", 0)
    monkeypatch.setattr(logging.getLogger("msdwi"), "propagate", False)
    monkeypatch.setattr(logging.getLogger("msdwi"), "handlers", [])
    msdwi.reconstruct_scan(scan, calibration)
    shown = capsys.readouterr().err
    assert "Reconstructing: 50% done" in shown
    assert any("Spikes" in warning for warning in whole.warnings) == bool(len(whole.corrupted_shots))
    assert all(warning in shown for warning in set(whole.warnings) - set(scan.warnings))


def test_the_tutorial_runs_as_written(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/python.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    names["plt"].close("all")
    errors = {title: error(picture, names["disc"], names["disc"] > 0) for title, picture in names["pictures"].items()}
    assert errors["all shots, merged"] > 0.2
    assert errors["IRLS MUSSELS"] < 0.014
    assert errors["MUSE"] < 0.017
    assert errors["least squares"] < 0.033
    assert names["series"].warnings == []
    assert error(names["result"].magnitude[1], names["pictures"]["IRLS MUSSELS"]) < 0.01


def test_a_measured_four_shot_phantom_has_no_ghosts(shared_data, tmp_path):
    np.save(tmp_path / "ge.npy", np.load(shared_data / "ge/four_shot.npy"))
    write_sidecar(tmp_path / "ge.npy", axes=["coil", "ky", "kx"], matrix=[64, 64], shots=4, voxel_mm=[3, 3, 3])
    image = msdwi.reconstruct_scan(msdwi.open_scan(tmp_path / "ge.npy")).data[:, :, 0, 0].T
    cartesian = np.linalg.norm(dft(64).conj() @ np.load(shared_data / "ge/cartesian.npy") @ dft(64).conj(), axis=0)
    phantom = cartesian > 0.3 * cartesian.max()
    image *= cartesian[phantom].mean() / image[phantom].mean()
    assert error(image, cartesian, ndimage.binary_erosion(phantom, iterations=3)) < 0.03
