from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.heads import STILL, simulated, volumes

from msdwi.errors import InputError
from msdwi.files import read_json
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import Series, load_image, save_image
from msdwi.preprocess.stage import preprocess_stage
from msdwi.settings.config import PreprocessSettings


def run(folder, series, sidecar, mask=None, **settings):
    paths = ScanPaths(folder, "sub-01")
    series.save(paths.recon, sidecar)
    preprocess_stage(paths, PreprocessSettings(**settings), 1, mask)
    return paths, read_json(beside(paths.preproc, ".json"))


@pytest.fixture
def slab():
    series, _ = simulated(bvalue=1000.0, **STILL)
    return replace(series, data=series.data[:, :, 6:8].copy())


def test_the_files_hold_the_true_motion(tmp_path):
    series, truth = simulated(bvalue=1000.0)
    paths, sidecar = run(tmp_path, series, {"PhaseEncodingAxis": "j", "NumberShots": 4, "Warnings": ["Earlier."]})
    assert (sidecar["NumberShots"], sidecar["Warnings"]) == (4, sidecar["HarmlessWarnings"])
    assert sidecar["Assumptions"] == ["With fewer than 3 b=0 volumes, they were searched for lost signal only."]
    np.testing.assert_allclose(np.loadtxt(beside(paths.preproc, ".b"))[:, :3], truth.effective_gradients, atol=0.01)
    motion = pd.read_csv(paths.motion, sep="\t")
    centre = series.affine @ np.r_[(np.array(truth.mask.shape) - 1) / 2, 1]
    shifts = (truth.rigid @ centre - centre)[:, :3]
    np.testing.assert_allclose(motion[["trans_x", "trans_z"]], shifts[:, [0, 2]], atol=0.3)
    np.testing.assert_allclose(motion["rot_z"], truth.rotations[:, 1, 0], atol=0.005)
    assert paths.dropouts.read_text() == "volume\tslice\tsignal_ratio\tscore\n"
    assert load_image(paths.mask)[0][truth.mask].mean() > 0.95


def test_none_changes_nothing_but_still_lists_dropouts(tmp_path, slab):
    slab.data[:, :, 1, 4] *= 0.3
    paths, sidecar = run(tmp_path, slab, {}, correction="none")
    np.testing.assert_array_equal(Series.load(paths.preproc).data, slab.data)
    assert not pd.read_csv(paths.motion, sep="\t").any(axis=None)
    assert pd.read_csv(paths.dropouts, sep="\t")[["volume", "slice"]].to_numpy().tolist() == [[4, 1]]
    assert "1 of 34 slices" in sidecar["Warnings"][0]


@pytest.mark.parametrize(
    ("recorded", "chosen", "used", "assumed", "warned"),
    [(None, None, "j", True, False), (None, "i", "i", False, False), ("j", "i", "j", False, True)],
)
def test_the_phase_axis_is_never_guessed_in_silence(tmp_path, slab, recorded, chosen, used, assumed, warned):
    sidecar = run(tmp_path, slab, {"PhaseEncodingAxis": recorded} if recorded else {}, phase_encode_axis=chosen)[1]
    assert sidecar["Preprocessing"]["PhaseEncodingAxis"] == used
    assert any("anterior-posterior" in sentence for sentence in sidecar["Assumptions"]) == assumed
    assert any("in plane only" in sentence for sentence in sidecar["Assumptions"])
    assert bool(sidecar["Warnings"]) == warned


def test_a_series_without_b0_is_refused(tmp_path, slab):
    with pytest.raises(InputError, match="no b=0"):
        run(tmp_path, volumes(slab, slice(1, None)), {})


@pytest.mark.parametrize(("chosen", "setting", "replaced"), [(17, True, True), (17, False, False), (6, True, False)])
def test_a_dropout_is_replaced_if_that_is_wanted_and_possible(tmp_path, slab, chosen, setting, replaced):
    sound = slab.data[:, :, 1, 4].sum()
    slab.data[:, :, 1, 4] *= 0.3
    paths, sidecar = run(tmp_path, volumes(slab, slice(chosen)), {}, replace_dropouts=setting)
    assert Series.load(paths.preproc).data[:, :, 1, 4].sum() / sound == pytest.approx(1 if replaced else 0.3, rel=0.06)
    assert pd.read_csv(paths.dropouts, sep="\t")[["volume", "slice"]].to_numpy().tolist() == [[4, 1]]
    assert sidecar["Preprocessing"]["ReplacedSlices"] == [[4, 1]] * replaced
    assert ("were replaced by" in sidecar["Warnings"][0]) == replaced


@pytest.mark.parametrize("sidecar", [{}, {"MultibandAccelerationFactor": 2}, {"SliceTiming": [0, 0.1, 0, 0.1]}])
def test_slices_that_were_excited_together_are_flagged_together(tmp_path, sidecar):
    series, _ = simulated(bvalue=1000.0, **STILL)
    data = series.data[:, :, 5:9].copy()
    data[:, :, [1, 3], 4] *= [0.5, 0.9]
    paths = run(tmp_path, replace(series, data=data), sidecar, correction="none")[0]
    assert pd.read_csv(paths.dropouts, sep="\t")["slice"].tolist() == ([1, 3] if sidecar else [1])


def test_a_missing_sample_follows_the_head_and_stays_missing(tmp_path, slab):
    slab.data[..., 5] = np.roll(slab.data[..., 5], 2, axis=0)
    slab.data[32, 40, 0, 5] = np.nan
    slab.data[0, 0, 0, 3] = np.inf  # outside the brain
    paths, sidecar = run(tmp_path, slab, {})
    assert np.argwhere(~np.isfinite(Series.load(paths.preproc).data)).tolist() == [[30, 40, 0, 5]]
    assert any("lack a sample" in sentence for sentence in sidecar["Warnings"])


def test_volumes_outside_shells_are_said_not_to_be_searched(tmp_path, slab):
    sidecar = run(tmp_path, replace(slab, bvals=np.r_[0, np.geomspace(100, 3000, 16)]), {}, correction="none")[1]
    assert "16 weighted volumes were not searched for faults" in sidecar["Warnings"][0]


def test_the_acquisitions_timing_and_direction_are_passed_on(tmp_path, slab):
    given = {"PhaseEncodingDirection": "i-", "TotalReadoutTime": 0.03, "SliceTiming": [0, 0.1]}
    sidecar = run(tmp_path, volumes(slab, slice(2)), given)[1]
    assert given.items() <= sidecar.items()
    assert sidecar["Preprocessing"]["PhaseEncodingAxis"] == "i"


def test_a_users_mask_is_placed_by_its_world_coordinates(tmp_path, slab):
    wanted = np.zeros(slab.data.shape[:3], bool)
    wanted[20:40, 25:50, 1] = True
    stored = wanted.repeat(2, axis=0)[::-1].transpose(2, 0, 1)  # finer, mirrored, and in another order
    to_voxel = np.array([[0, -0.5, 0, 69.25], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    save_image(tmp_path / "own.nii.gz", 255.0 * stored, slab.affine @ to_voxel)
    paths, sidecar = run(tmp_path, volumes(slab, slice(3)), {}, tmp_path / "own.nii.gz")
    np.testing.assert_array_equal(load_image(paths.mask)[0], wanted)
    assert not sidecar["Warnings"]
    save_image(tmp_path / "own.nii.gz", ~wanted, slab.affine)
    assert "given mask" in run(tmp_path, volumes(slab, slice(1)), {}, tmp_path / "own.nii.gz")[1]["Warnings"][0]


@pytest.mark.parametrize("cause", ["one volume", "only zeros", "looks like an image", "no voxel within"])
def test_what_is_no_mask_of_the_scan_is_refused(tmp_path, slab, cause):
    image = 1000 * slab.data[..., 0]
    content = {"one volume": slab.data, "only zeros": 0 * image, "looks like an image": image}.get(cause, image > 0)
    affine = slab.affine.copy()
    affine[2, 3] += 50 * (cause == "no voxel within")
    save_image(tmp_path / "own.nii", content, affine)
    with pytest.raises(InputError, match=f"own.nii: .*{cause}"):
        run(tmp_path, slab, {}, tmp_path / "own.nii")


@pytest.mark.slow
def test_denoising_brings_a_slab_nearer_the_truth(tmp_path):
    series, truth = simulated(bvalue=2000.0, **STILL)
    part = np.s_[:, :, 6:8]
    paths, sidecar = run(tmp_path, replace(series, data=series.data[part]), {}, correction="none", denoise=True)
    before, after = (
        np.std((data - truth.still[part])[truth.mask[part]])
        for data in (series.data[part], Series.load(paths.preproc).data)
    )
    assert sidecar["Preprocessing"]["Denoising"]
    assert after < 0.85 * before


def test_too_few_volumes_are_not_denoised(tmp_path, slab):
    sidecar = run(tmp_path, volumes(slab, slice(4)), {}, correction="none", denoise=True)[1]
    assert not sidecar["Preprocessing"]["Denoising"]
    assert "not denoised" in sidecar["Warnings"][0]


@pytest.mark.parametrize(("partial_fourier", "left"), [(1.0, 0.4), (0.625, 1.0)])
def test_gibbs_removal_flattens_a_box_and_minds_partial_fourier(tmp_path, partial_fourier, left):
    frequencies = np.fft.fftfreq(48)
    spectrum = np.outer(*2 * [24.6 * np.sinc(24.6 * frequencies)]) * (frequencies >= 0.5 - partial_fourier)
    box = np.abs(np.fft.fftshift(np.fft.ifft2(spectrum))).astype(np.float32)[..., None, None]
    series = Series(box, np.diag([4.0, 4, 4, 1]), np.zeros(1), np.zeros((1, 3)))
    paths, sidecar = run(tmp_path, series, {"PartialFourier": partial_fourier}, gibbs=True)
    before, after = (data[14:35, 14:35].std() for data in (box, Series.load(paths.preproc).data))
    assert after < left * before
    assert any("partial Fourier" in sentence for sentence in sidecar["Warnings"]) == (partial_fourier < 1)


def test_gibbs_removal_knows_that_the_reconstruction_restored_partial_fourier(tmp_path, slab):
    sidecar = {"PartialFourier": 0.625, "Reconstruction": {"method": "irls-cs"}}
    assert run(tmp_path, volumes(slab, slice(1)), sidecar, gibbs=True)[1]["Warnings"] == []
