from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation
from support.heads import STILL, angles_deg, simulated

from msdwi.errors import InputError
from msdwi.files import read_json
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import Series, load_image, save_image
from msdwi.models.alignment import Alignment, Anatomy, align
from msdwi.models.comparison import Fit, compare_stage, differences, find_regions, summarise
from msdwi.models.outputs import load_map
from msdwi.models.peaks import find_peaks
from msdwi.models.stages import qball_stage, tensor_stage
from msdwi.models.tensor import fit_tensor
from msdwi.preprocess.mask import brain_mask
from msdwi.preprocess.motion.transforms import Grid
from msdwi.settings.config import FitSettings
from msdwi.simulate.motion import HEAD_CENTRE_MM
from msdwi.simulate.protocol import rigid

TURN_DEG, SHIFT_MM = (6.0, -4.0, 12.0), (4.0, -3.0, 2.0)
TO_MULTI = np.linalg.inv(rigid(TURN_DEG, SHIFT_MM, HEAD_CENTRE_MM))


@pytest.fixture(scope="module")
def multi():
    return simulated(matrix=(128, 128), slices=6, slice_mm=1.7, snr=60.0, **STILL)[0]


@pytest.fixture(scope="module")
def single():
    """Coarser, in another pose, with the other handedness, and with no shading."""
    pose = {"head_turn_deg": TURN_DEG, "head_shift_mm": SHIFT_MM, "right_handed": True}
    return simulated(1, slices=16, coils=1, snr=60.0, **pose, **STILL)[0]


def anatomy(series):
    return Anatomy.of(series, brain_mask(series))


def distance_mm(found, true, scan):
    return np.linalg.norm(apply_affine(found, scan.brain_mm) - apply_affine(true, scan.brain_mm), axis=1).mean()


def run(folder, multi, single, settings):
    paths = ScanPaths(folder, "sub-01")
    for scan, series in ((paths, multi), (paths.single_shot, single)):
        series.save(scan.preproc, {})
        save_image(scan.mask, brain_mask(series), series.affine)
        tensor_stage(scan, settings)
        qball_stage(scan, settings)
    compare_stage(paths, settings, 2)
    return paths, read_json(beside(paths.comparison, ".json"))


@pytest.mark.slow
@pytest.mark.parametrize("slices", [1, 2, 6])
def test_a_slab_is_found_in_a_thicker_scan_either_way_round(multi, single, slices):
    slab, whole = anatomy(replace(multi, data=multi.data[:, :, :slices])), anatomy(single)
    found = align(slab, whole).transform
    error = distance_mm(np.linalg.inv(found), np.linalg.inv(TO_MULTI), slab)
    print(f"\n{slices} slices: aligned to within {error:.2f} mm")
    assert error < 0.26
    np.testing.assert_allclose(align(whole, slab).transform @ found, np.eye(4), atol=1e-9)


def test_scans_from_different_sessions_need_no_common_origin(multi, single):
    elsewhere, slab = rigid((0, 0, 0), (30, -45, 120)), anatomy(multi)
    found = align(slab, anatomy(replace(single, affine=elsewhere @ single.affine))).transform
    assert distance_mm(np.linalg.inv(found), elsewhere @ np.linalg.inv(TO_MULTI), slab) < 0.1


def test_two_thin_slabs_are_aligned_in_plane(multi):
    slab = replace(multi, data=multi.data[:, :, :2])
    shifted = replace(slab, data=np.roll(slab.data, (3, -2), (0, 1)))
    found = align(anatomy(slab), anatomy(shifted)).transform
    np.testing.assert_allclose(found @ multi.affine @ [63, 58, 1, 1], multi.affine @ [60, 60, 1, 1], atol=0.1)


def test_turned_harmonics_have_turned_peaks():
    odf = np.random.default_rng(0).normal(size=(20, 45)) + 20 * np.eye(45)[0]
    turn = Alignment(rigid((40, -70, 25), (1, 2, 3)), 1.0)
    peaks = find_peaks(turn.turn_harmonics(odf), 0.5, 25)
    expected = find_peaks(odf, 0.5, 25)[:, :3] @ turn.transform[:3, :3].T
    assert angles_deg(peaks[:, :3], expected).max() < 1e-3


def test_the_stage_turns_everything_that_has_a_direction(tmp_path, multi, single):
    paths, sidecar = run(tmp_path, multi, single, FitSettings(convention="fsl", peaks_from="odf"))
    assert sidecar["Warnings"] == []
    assert sidecar["Definitions"]["peaks"].startswith("Q-ball ODFs")
    assert sidecar["RotationDegrees"] == pytest.approx(14.2, abs=0.3)
    uniform = load_image(paths.comparison_map("regions"))[0] == 1
    v1, peaks, odf = (load_map(paths.aligned_map(name))[0][uniform] for name in ("v1", "peaks", "odf"))
    own = load_map(paths.tensor("v1"))[0][uniform]
    turn_left = Rotation.align_vectors(own, v1 * np.sign((v1 * own).sum(axis=1, keepdims=True)))[0]
    assert np.degrees(turn_left.magnitude()) < 0.2
    assert np.median(angles_deg(peaks[:, :3], v1)) < 1.1
    assert np.median(angles_deg(peaks[:, :3], find_peaks(odf, 0.5, 25)[:, :3])) < 1e-3

    aligned, mask = Series.load(paths.aligned), brain_mask(single)
    np.testing.assert_array_equal(aligned.data, single.data)
    voxels = np.rint(apply_affine(np.linalg.inv(aligned.affine) @ multi.affine, np.argwhere(uniform))).astype(int)
    assert np.median(angles_deg(fit_tensor(aligned, mask).v1[tuple(voxels.T)], v1)) < 1e-3

    table = pd.read_csv(paths.comparison, sep="\t").set_index(["measure", "region"])
    assert table.loc[("angle", "uniform"), "absolute_difference"] == pytest.approx(np.median(angles_deg(v1, own)), 1e-3)
    assert abs(table.loc[("fa", "uniform"), "difference"]) < 0.03


def test_a_scan_of_something_else_at_another_b_value_is_warned_of(tmp_path, multi, single):
    other = replace(single, data=single.data[:, ::-1], bvals=2 * single.bvals)
    warnings = " ".join(run(tmp_path, multi, other, FitSettings())[1]["Warnings"])
    assert "matches poorly" in warnings
    assert "b=1000 (multi-shot) and b=2000" in warnings


def test_an_empty_scan_is_refused(tmp_path, multi, single):
    with pytest.raises(InputError, match=r"singleshot.*empty"):
        run(tmp_path, multi, replace(single, data=0 * single.data), FitSettings())


def test_the_regions_follow_the_tissue_and_not_the_disagreement():
    """A band of white matter 20 mm wide. The scans differ only in its middle, the opposite of the paper's claim."""
    shape = (40, 12, 6)
    fa = np.where(np.abs(np.arange(40) - 19.5) < 10, 0.45, 0.05)[:, None, None] * np.ones(shape)
    v1 = np.broadcast_to([0.0, 1, 0], (*shape, 3))
    one = Fit(fa, np.full(shape, 7e-4), v1, np.concatenate([v1, 0 * v1, 0 * v1], axis=-1))
    other = Fit(fa.copy(), one.md, v1.copy(), one.peaks.copy())
    other.fa[14:26], other.v1[14:26], other.peaks[14:26, ..., 3] = 0.35, [0.5, -np.sqrt(0.75), 0], 1
    regions = find_regions(one, other, Grid(np.array(shape), np.ones(3)), 2.0)
    assert regions[:, 0, 0].tolist() == [0] * 10 + [2] * 2 + [1] * 16 + [2] * 2 + [0] * 10
    table = summarise(one, other, differences(one, other) | {"regions": regions}).set_index(["region", "measure"])
    assert table.loc["uniform", "absolute_difference"].tolist() == pytest.approx([0.075, 0, 30, 0.75])
    assert table.loc["uniform", "difference"][["fa", "peakcount"]].tolist() == pytest.approx([0.075, -0.75])
    assert not table.loc["border", "absolute_difference"].any()
