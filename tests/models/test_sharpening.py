"""The sharpened ODF and its peaks. With -s, the slow tests print the rates of docs/models.md."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from dipy.data import small_sphere
from dipy.reconst.csdeconv import odf_deconv, odf_sh_to_sharp
from dipy.reconst.shm import convert_sh_descoteaux_tournier
from scipy import ndimage
from support import fibres

from msdwi.io.series import Series, load_image, save_image
from msdwi.models import sharpening
from msdwi.models.peaks import find_peaks, harmonic_basis
from msdwi.models.qball import UNIT_INTEGRAL, fit_qball
from msdwi.models.tensor import fit_tensor
from msdwi.settings.config import FitSettings
from msdwi.simulate.images import simulate_series
from msdwi.simulate.protocol import PRESETS

SHAPE = (20, 10, 4)
MASK = np.ones(SHAPE, bool)
FIRST, OTHER = fibres.random_directions(np.random.default_rng(3), 2, *SHAPE)
ACROSS = np.cross(FIRST, OTHER) / np.linalg.norm(np.cross(FIRST, OTHER), axis=-1, keepdims=True)
CROSSED = np.indices(SHAPE)[0] < 10
SECOND = np.where(CROSSED[..., None], np.cos(np.radians(75)) * FIRST + np.sin(np.radians(75)) * ACROSS, FIRST)


def crossings(shell=(1000, 60), noise=0.04):
    """Half of the voxels have one fibre, and half have two at 75°."""
    return fibres.series_of([FIRST, SECOND], np.eye(4), fibres.scheme(shell), noise)


def vectors(peaks):
    return peaks.reshape(*peaks.shape[:-1], 3, 3)


def counts(peaks):
    return vectors(peaks).any(-1).sum(-1)


def right(peaks):
    nearest = [fibres.angle(vectors(peaks), bundle[..., None, :]).min(-1) for bundle in (FIRST, SECOND)]
    return (counts(peaks) == 1 + CROSSED) & (np.maximum(*nearest) < 20)


@pytest.mark.parametrize(
    ("shell", "most_missed"), [((1000, 60), 0.008), ((1000, 30), 0.03), ((1000, 20), 0.08), ((3000, 60), 0.003)]
)
def test_crossings_are_found_and_single_fibres_stay_single(shell, most_missed):
    found = right(fit_qball(crossings(shell), MASK, FitSettings()).peaks)
    assert 1 - found[CROSSED].mean() <= most_missed
    assert found[~CROSSED].mean() > 0.99


@pytest.mark.parametrize("odf", ["qball", "csa"])
def test_the_setting_changes_the_peaks_alone(odf):
    sharp, plain = (fit_qball(crossings(), MASK, FitSettings(odf=odf, peaks_from=name)) for name in ("fod", "odf"))
    np.testing.assert_array_equal(sharp.odf, plain.odf)
    np.testing.assert_array_equal(sharp.fod, fit_qball(crossings(), MASK, FitSettings()).fod)
    np.testing.assert_allclose(abs(plain.peaks[MASK]), abs(find_peaks(plain.odf[MASK], 0.5, 25)), atol=1e-3)


def test_the_response_is_the_fibres_whatever_else_the_mask_holds():
    series = crossings()
    series.data[:5] = np.random.default_rng(0).rayleigh(20, series.data[:5].shape)  # outside the head
    response = fit_qball(series, MASK, FitSettings()).response
    assert response.voxels
    assert (response.axial, response.radial) == pytest.approx(
        (fibres.AXIAL, fibres.RADIAL), rel=0.12
    )  # chosen for noise too


def test_a_voxel_like_the_response_integrates_to_one():
    fod = fit_qball(crossings(noise=0), MASK, FitSettings()).fod
    np.testing.assert_allclose(fod[..., 0], UNIT_INTEGRAL, rtol=0.01)


@pytest.mark.parametrize(("diffusivity", "noise", "most"), [(0.8e-3, 0.04, 0.05), (0.8e-3, 0.1, 0.15), (3e-3, 0.04, 0)])
def test_isotropic_voxels_have_few_peaks(diffusivity, noise, most):
    series = crossings()
    real, imaginary = np.random.default_rng(1).normal(0, noise, (2, *series.data[:10].shape))
    series.data[:10] = 500 * np.hypot(np.exp(-series.bvals * diffusivity) + real, imaginary)
    share = fit_qball(series, MASK, FitSettings()).peaks[:10].any(-1).mean()
    print(diffusivity, noise, share)
    assert share <= most


@pytest.mark.parametrize("directions", [6, 12])
def test_an_odf_of_order_two_keeps_its_one_peak(directions):
    peaks = fit_qball(crossings((1000, directions)), MASK, FitSettings()).peaks
    assert counts(peaks).max() == 1
    assert right(peaks)[~CROSSED].mean() > 0.99


def test_the_deconvolution_equals_dipys_on_the_same_cost():
    odfs = fit_qball(crossings(), MASK, FitSettings()).odf[5:15, :, 0].reshape(-1, 45).astype(float)
    kernel = np.diag(np.repeat([12, 1, 0.1, 0.01, 0.001], [1, 5, 9, 13, 17]))
    with_ridge = np.vstack([kernel, sharpening.RIDGE * np.eye(45)])
    weight = sharpening.NEGATIVE_WEIGHT * np.sqrt(4 * np.pi / len(sharpening.SPHERE))
    basis = harmonic_basis(sharpening.SPHERE, 8)
    theirs = np.array([odf_deconv(np.pad(odf, (0, 45)), with_ridge, basis, lambda_=weight, tau=0)[0] for odf in odfs])
    error = np.linalg.norm(sharpening.deconvolve(odfs, kernel, 8) - theirs) / np.linalg.norm(theirs)
    print("against odf_deconv", error)
    assert error < 0.0095


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
def test_the_peaks_agree_with_those_of_dipys_sharpening():
    maps = fit_qball(crossings((2000, 60)), MASK, FitSettings(harmonic_order=6))
    odfs = convert_sh_descoteaux_tournier(maps.odf[5:15, :, 0].reshape(-1, 28).astype(float))
    sharp = odf_sh_to_sharp(odfs, small_sphere, ratio=fibres.RADIAL / fibres.AXIAL, sh_order_max=6)
    theirs = find_peaks(convert_sh_descoteaux_tournier(sharp), 0.5, 25)
    ours = maps.peaks[5:15, :, 0].reshape(-1, 9)
    angles = fibres.angle(vectors(ours)[:, :, None], vectors(theirs)[:, None]).min(-1)[vectors(ours).any(-1)]
    print("against odf_sh_to_sharp", np.mean(counts(ours) == counts(theirs)), np.median(angles))
    assert np.mean(counts(ours) == counts(theirs)) > 0.97
    assert np.median(angles) < 5
    true = FIRST[5:15, :, 0].reshape(-1, 1, 3)
    errors = [fibres.angle(vectors(peaks), true).min(-1).mean() for peaks in (ours, theirs)]
    print("from the truth, ours and DIPY's", errors)
    assert errors[0] < errors[1]


def error_rates(peaks, truth):
    """Shares of voxels: of the crossings that are missed, and of each tissue that has a peak 20° from every fibre."""
    grey, white, fluid = (truth.tissue[truth.mask] > [0.8, 0.9, 0.9]).T
    true = truth.fibres[truth.mask]
    peaks = vectors(peaks[truth.mask])
    near = (fibres.angle(peaks[:, :, None], true[:, None]) < 20) & peaks.any(-1)[..., None] & true.any(-1)[:, None]
    crossed = white & (np.linalg.norm(true[:, 1], axis=-1) > 0.3) & (fibres.angle(true[:, 0], true[:, 1]) > 45)
    false = (peaks.any(-1) & ~near.any(2)).any(1)
    missed = 1 - near.any(1)[crossed, :2].all(1).mean()
    return np.array([missed, false[white].mean(), false[grey].mean(), peaks[fluid].any((1, 2)).mean()])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "seed", "limits"),
    [({}, 5, [0.43, 0.047, 0.048, 0.001]), ({"snr": 10, "directions": 30}, 6, [0.84, 0.2, 0.25, 0.001])],
)
def test_error_rates_against_the_simulators_truth(changes, seed, limits):
    still = {"motion_mm": 0, "motion_deg": 0, "eddy_mm": 0}
    protocol = replace(PRESETS["7t"], slices=4, centre_mm=(1.0, -17.0, 32.0), coils=8, **still, **changes)
    series, truth = simulate_series(protocol, seed)
    rates = {
        name: error_rates(fit_qball(series, truth.mask, FitSettings(peaks_from=name)).peaks, truth)
        for name in ("fod", "odf")
    }
    print("missed crossings; false peaks in white matter, grey matter and fluid:", rates)
    assert (rates["fod"] <= limits).all()


def mrtrix_csd_peaks(folder, series, mask, single):
    """Those above 0.1 and half of the tallest, with the response of the voxels `single`."""
    series.save(folder / "dwi.nii", {}, mrtrix_table=True)
    save_image(folder / "mask.nii", mask, series.affine)
    save_image(folder / "single.nii", single, series.affine)
    for command in (
        "dwiextract dwi.nii -grad dwi.b -no_bzero shell.mif",
        "dwi2tensor dwi.nii -grad dwi.b -mask mask.nii tensor.mif",
        "tensor2metric tensor.mif -vector v1.mif -modulate none",
        "amp2response shell.mif single.nii v1.mif response.txt",
        "dwi2fod csd shell.mif response.txt fod.mif -mask mask.nii",
        "sh2peaks fod.mif peaks.mif -mask mask.nii",
        "mrconvert peaks.mif -strides dwi.nii peaks.nii",
    ):
        subprocess.run([*command.split(), "-quiet", "-nthreads", "0"], cwd=folder, check=True)
    peaks = vectors(np.nan_to_num(load_image(folder / "peaks.nii")[0]))
    heights = np.linalg.norm(peaks, axis=-1, keepdims=True)
    return (peaks * (heights > 0.1) * (heights >= 0.5 * heights.max(-2, keepdims=True))).reshape(*mask.shape, 9)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("dwi2fod"), reason="MRtrix3 is not installed")
def test_a_measured_brain_beside_mrtrixs_csd(tmp_path, shared_data):
    series = Series.load(shared_data / "dwi/b1k_b2k.nii.gz")
    weighted = series.data[..., series.bvals == 1000].mean(-1)
    head = ndimage.binary_opening(weighted > 0.3 * np.percentile(weighted, 99), iterations=2, axes=(0, 1))
    mask = ndimage.binary_fill_holes(head, axes=(0, 1))
    tensor = fit_tensor(series, mask)
    white = mask & (tensor.fa > 0.25) & (tensor.md < 1e-3)
    grey = mask & (tensor.fa < 0.15) & (tensor.md < 1.2e-3)
    fluid = tensor.md > 2e-3
    kept = series.bvals != 1000
    series = Series(series.data[..., kept], series.affine, series.bvals[kept], series.gradients[kept])
    found = {name: fit_qball(series, mask, FitSettings(peaks_from=name)).peaks for name in ("fod", "odf")}
    found["csd"] = mrtrix_csd_peaks(tmp_path, series, mask, white & (tensor.fa > 0.7) & (tensor.md > 5e-4))
    shares = {
        name: [
            np.mean(counts(peaks)[where] > least) for where, least in ((white, 1), (white, 2), (grey, 0), (fluid, 0))
        ]
        for name, peaks in found.items()
    }
    ours, theirs = vectors(found["fod"][white]), vectors(found["csd"][white])
    angles = fibres.angle(ours[:, :, None], theirs[:, None]).min(-1)[ours.any(-1)]
    print("two or more, and three, peaks in white matter; any in grey matter and fluid:", shares)
    print("to CSD's nearest peak:", np.median(angles), np.mean(angles < 20))
    assert shares["fod"][0] > 0.25
    assert max(shares["fod"][2:]) < 0.012
    assert np.median(angles) < 4.6
    assert np.mean(angles > 20) < 0.067
