import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from support import fibres

from msdwi.errors import InputError
from msdwi.files import read_json
from msdwi.io.layout import QBALL_MAPS, TENSOR_MAPS, ScanPaths, beside
from msdwi.io.series import Series, load_image, save_image
from msdwi.models.outputs import load_map
from msdwi.models.stages import qball_stage, tensor_stage
from msdwi.settings.config import FitSettings

SHAPE = (6, 5, 4)
FIBRES = fibres.random_directions(np.random.default_rng(1), 2, *SHAPE)
both_handednesses = pytest.mark.parametrize("handedness", [1, -1])
needs_mrtrix = pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="MRtrix3 is not installed")


def fitted(folder, series, mask=None, **options):
    paths = ScanPaths(folder, "sub-01")
    series.save(paths.preproc, {}, mrtrix_table=True)
    save_image(paths.mask, np.ones(series.data.shape[:3], bool) if mask is None else mask, series.affine)
    tensor_stage(paths, FitSettings(**options))
    qball_stage(paths, FitSettings(**options))
    return paths


def phantom(handedness, bundles=1, shells=((1000, 30),), noise=0.0):
    return fibres.series_of(FIBRES[:bundles], fibres.oblique(handedness), fibres.scheme(*shells), noise)


def mrtrix(command, *arguments, like):
    """The last argument's image, with its axes in the order of `like`."""
    subprocess.run([command, "-quiet", "-force", "-nthreads", "0", *arguments], check=True)
    output = beside(arguments[-1], "-ordered.nii")
    subprocess.run(["mrconvert", "-quiet", "-force", arguments[-1], "-strides", like, output], check=True)
    data, affine = load_image(output)
    np.testing.assert_allclose(affine, load_image(like)[1], atol=1e-3)
    return data


@both_handednesses
def test_fsl_files_are_in_the_frame_of_the_bvec_and_load_back_to_world(tmp_path, handedness):
    series = phantom(handedness)
    world, fsl = fitted(tmp_path / "a", series), fitted(tmp_path / "b", series, convention="fsl")
    assert fibres.angle(load_image(world.tensor("v1"))[0], FIBRES[0]).max() < 0.01
    assert fibres.angle(load_image(world.qball("peaks"))[0][..., :3], FIBRES[0]).max() < 0.95

    x, y, z = np.loadtxt(beside(fsl.preproc, ".bvec"))
    quadratic = load_image(fsl.tensor("diffusivity"))[0] @ [x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z]
    np.testing.assert_allclose(500 * np.exp(-series.bvals * quadratic), series.data, rtol=1e-4)
    v1 = load_image(fsl.tensor("v1"))[0]
    np.testing.assert_allclose(500 * fibres.signal(v1, series.bvals, np.c_[x, y, z]), series.data, rtol=1e-4)
    assert fibres.angle(load_image(fsl.qball("peaks"))[0][..., :3], v1).max() < 0.95

    for model, params in {"tensor": TENSOR_MAPS, "qball": QBALL_MAPS}.items():
        for param in params:
            expected = load_image(getattr(world, model)(param))[0]
            np.testing.assert_allclose(load_map(getattr(fsl, model)(param))[0], expected, atol=1e-5 * expected.max())


def test_sidecars_say_what_was_fitted(tmp_path):
    paths = fitted(tmp_path, phantom(1, shells=[(1000, 12), (2500, 30)]), convention="fsl", odf="csa")
    tensor, odf = (read_json(beside(path, ".json")) for path in (paths.tensor("diffusivity"), paths.qball("odf")))
    assert (tensor["Shell"], tensor["Units"], tensor["Warnings"]) == (1000, "mm^2/s", [])
    assert tensor["OrientationEncoding"]["TensorElements"] == ["xx", "xy", "xz", "yy", "yz", "zz"]
    assert (odf["Model"], odf["Shell"], odf["HarmonicOrder"], odf["Directions"]) == ("csa", 2500, 6, 30)
    assert (tensor["OrientationEncoding"]["Reference"], odf["OrientationEncoding"]["Reference"]) == ("bvec", "xyz")
    assert "used b=2500" in odf["Assumptions"][0]
    assert load_image(paths.qball("odf"))[0].shape == (*SHAPE, 28)
    peaks = read_json(beside(paths.qball("peaks"), ".json"))
    assert (peaks["Model"], peaks["PeaksFrom"], peaks["SharpenedOrder"]) == ("qball", "fod", 8)
    assert peaks["FibreResponse"]["Axial"] == pytest.approx(fibres.AXIAL)
    assert load_image(paths.qball("fod"))[0].shape == (*SHAPE, 45)


def test_a_scan_with_no_fibres_says_that_its_response_is_assumed(tmp_path):
    series = phantom(1)
    series.data[..., 1:] = np.random.default_rng(0).normal(200, 5, series.data[..., 1:].shape)
    paths = fitted(tmp_path, series)
    assert "No voxels look like a single fibre" in read_json(beside(paths.qball("fod"), ".json"))["Warnings"][0]
    assert not load_image(paths.qball("peaks"))[0].any()


def test_doubtful_fits_warn(tmp_path, caplog):
    series = phantom(1, shells=[(1000, 12)])
    fitted(tmp_path, series, np.zeros(SHAPE, bool))
    series.data[0] = np.nan
    paths = fitted(tmp_path, replace(series, bvals=series.bvals / 10))
    for phrase in ("mask is empty", "20 voxels in the mask", "median diffusivity is 0.0077", "no crossings"):
        assert phrase in caplog.text
    assert len(read_json(beside(paths.tensor("fa"), ".json"))["Warnings"]) == 2
    with pytest.raises(InputError, match="not on the grid"):
        fitted(tmp_path, series, np.ones((2, 2, 2), bool))


@needs_mrtrix
@both_handednesses
@pytest.mark.parametrize("table", ["fsl", "mrtrix"])
def test_mrtrix_finds_the_same_tensor(tmp_path, handedness, table):
    paths = fitted(tmp_path, phantom(handedness))
    bvec, bval, b = (beside(paths.preproc, suffix) for suffix in (".bvec", ".bval", ".b"))
    gradients = ["-fslgrad", bvec, bval] if table == "fsl" else ["-grad", b]
    tensor = mrtrix("dwi2tensor", paths.preproc, *gradients, tmp_path / "dt.mif", like=paths.preproc)
    np.testing.assert_allclose(load_image(paths.tensor("diffusivity"))[0], tensor, atol=1e-7)
    v1 = mrtrix("tensor2metric", paths.tensor("diffusivity"), "-vector", tmp_path / "v1.mif", like=paths.preproc)
    assert fibres.angle(load_image(paths.tensor("v1"))[0], v1).max() < 0.01


def compare_peaks(paths, folder, where):
    """For each of our peaks, the angle to the nearest of MRtrix's, and the ratio of the strongest peaks' heights."""
    harmonics = paths.qball(read_json(beside(paths.qball("peaks"), ".json"))["PeaksFrom"])
    theirs = mrtrix("sh2peaks", harmonics, "-mask", paths.mask, folder / "peaks.mif", like=paths.preproc)
    ours, theirs = (np.nan_to_num(p[where]).reshape(-1, 3, 3) for p in (load_image(paths.qball("peaks"))[0], theirs))
    angles = fibres.angle(ours[:, :, None], theirs[:, None]).min(-1)[ours.any(-1)]
    return angles, np.linalg.norm(ours[:, 0], axis=1) / np.linalg.norm(theirs[:, 0], axis=1)


@needs_mrtrix
@both_handednesses
@pytest.mark.parametrize(("odf", "peaks_from"), [("qball", "fod"), ("qball", "odf"), ("csa", "odf")])
def test_mrtrix_reads_the_harmonics_to_the_same_peaks(tmp_path, handedness, odf, peaks_from):
    paths = fitted(tmp_path, phantom(handedness, 2, [(3000, 60)], noise=0.02), odf=odf, peaks_from=peaks_from)
    angles, ratios = compare_peaks(paths, tmp_path, np.ones(SHAPE, bool))
    assert len(angles) > 1.3 * np.prod(SHAPE)
    assert angles.max() < 0.02
    assert np.mean(abs(ratios - 1) < 1e-4) > 0.98  # of two summits on one level ridge, the mesh may show only the lower
    assert ratios.min() > 0.995


@pytest.mark.slow
@needs_mrtrix
@pytest.mark.parametrize("name", ["b1k_b2k", "sagittal"])
def test_mrtrix_agrees_on_a_measured_brain(tmp_path, shared_data, name):
    series = Series.load(shared_data / f"dwi/{name}.nii.gz")
    keep, middle = series.bvals != 1000, series.data.shape[2] // 2
    series = Series(
        series.data[:, :, middle - 1 : middle + 1, keep], series.affine, series.bvals[keep], series.gradients[keep]
    )
    weighted = series.data[..., series.bvals > 50].mean(-1)
    paths = fitted(tmp_path, series, mask := weighted > 0.5 * np.percentile(weighted, 99))
    table = ["-fslgrad", beside(paths.preproc, ".bvec"), beside(paths.preproc, ".bval")]
    mrtrix("dwi2tensor", paths.preproc, *table, "-mask", paths.mask, tmp_path / "dt.mif", like=paths.preproc)
    v1 = mrtrix("tensor2metric", tmp_path / "dt.mif", "-vector", tmp_path / "v1.mif", like=paths.preproc)
    white = mask & (load_image(paths.tensor("fa"))[0] > 0.4)
    directions = fibres.angle(load_image(paths.tensor("v1"))[0], v1)[white]
    angles = compare_peaks(paths, tmp_path, white)[0]
    assert np.median(directions) < 0.085
    assert np.percentile(angles, 99) < 0.014
