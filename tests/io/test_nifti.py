"""A NIfTI series as input, and what inspection prints."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from support.raw_files import described, write_mrd, write_table
from support.raw_scans import Phantom

from msdwi.errors import InputError
from msdwi.io.layout import ScanPaths
from msdwi.io.raw.nifti import import_stage
from msdwi.io.series import Series
from msdwi.pipeline.describe import describe
from msdwi.report.summary import summary
from msdwi.settings.config import ConvertSettings, GradientSettings

PHANTOM = Phantom()
DATA = np.random.default_rng(0).uniform(1, 100, (9, 8, 7, 3)).astype(np.float32)


def saved(folder, image, name="scan.nii.gz"):
    write_table(folder / "scan", PHANTOM)
    nib.save(image, folder / name)
    return folder / name


def imported(path, stated=(), **options):
    paths = ScanPaths(path.parent / "results", "sub-01")
    description = describe(path, ConvertSettings(), GradientSettings(**options), None, None)
    replace(description, stated=dict(stated)).save(paths.description)
    import_stage(paths, path)
    return Series.load(paths.recon), json.loads(paths.dwi("desc-recon_dwi.json").read_text())


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["scan.nii", "scan.nii.gz"])
def test_scaled_integers_under_any_name(tmp_path, kind, name):
    path = saved(tmp_path, kind(DATA, PHANTOM.affine, dtype=np.int16), name).rename(tmp_path / "scan.dat")
    series, _ = imported(path)
    assert np.allclose(series.data, DATA, atol=0.01)
    assert np.allclose(series.affine, PHANTOM.affine, atol=1e-4)
    assert np.allclose(series.gradients, PHANTOM.gradients, atol=1e-5)


def test_missing_samples_stay_missing_and_private_details_are_left_behind(tmp_path):
    data = DATA.copy()
    data[1, 2, 3] = np.nan, np.inf, 5
    data[0, 0, 0] = np.nan
    given = {"PatientName": "Doe^Jane", "PhaseEncodingDirection": "i-", "PartialFourier": 0.75}
    (tmp_path / "scan.json").write_text(json.dumps(given))
    series, sidecar = imported(saved(tmp_path, nib.Nifti1Image(data, PHANTOM.affine)))
    np.testing.assert_array_equal(series.data[1, 2, 3], [np.nan, np.nan, 5])
    assert not series.data[0, 0, 0].any()
    assert (sidecar["PhaseEncodingAxis"], sidecar["PartialFourier"]) == ("i", 0.75)
    assert sidecar["Warnings"][0].startswith("2 values")
    assert "Doe" not in str(sidecar)


@pytest.mark.parametrize(
    ("kind", "name", "opened"),
    [
        (nib.Nifti1Image, "scan.nii.bz2", "scan.nii.bz2"),
        (nib.Nifti1Pair, "scan.img", "scan.img"),
        (nib.Nifti1Pair, "scan.img.gz", "scan.hdr.gz"),
        (nib.Nifti2Pair, "scan.img", "scan.hdr"),
    ],
)
@pytest.mark.parametrize("order", "<>")
def test_other_forms_of_a_complex_series(tmp_path, kind, name, opened, order):
    header = kind.header_class(endianness=order)
    saved(tmp_path, kind(DATA * np.exp(2j), PHANTOM.affine, header, dtype=np.complex64), name)
    series, sidecar = imported(tmp_path / opened, drop_volumes=(1,))
    np.testing.assert_allclose(series.data, DATA[..., [0, 2]], rtol=1e-6)
    np.testing.assert_allclose(series.gradients, PHANTOM.gradients[[0, 2]], atol=1e-5)
    assert "magnitude" in sidecar["Assumptions"][0]


def test_half_a_pair_names_the_other(tmp_path):
    saved(tmp_path, nib.Nifti1Pair(DATA, PHANTOM.affine), "scan.img").unlink()
    with pytest.raises(InputError, match=r"scan\.img: does not exist"):
        described(tmp_path / "scan.hdr")


def test_tables_and_sidecars_are_inherited_from_the_nearest_that_applies(tmp_path):
    root = tmp_path / "bids"
    folder = root / "sub-01/ses-a/dwi"
    folder.mkdir(parents=True)
    Series(DATA, PHANTOM.affine, PHANTOM.bvals, PHANTOM.gradients).save(root / "dwi.nii", {})
    files = {
        "../dwi.json": {"EchoTime": 0.1},  # outside the dataset
        "dwi.json": {"PhaseEncodingDirection": "j", "EffectiveEchoSpacing": 5e-4},
        "sub-01/sub-01_dir-AP_dwi.json": {"PhaseEncodingDirection": "j-"},
        "sub-01/ses-a/dwi/sub-01_ses-a_dir-PA_dwi.json": {"PhaseEncodingDirection": "i"},
        "sub-01/ses-a/dwi/sub-01_ses-a_dwi.json": {"SliceTiming": [0, 4, 1, 5, 2, 6, 3]},
    }
    for name, content in files.items():
        (root / name).write_text(json.dumps(content))
    (folder / "sub-01_ses-a_dwi.bval").write_text("0 700 700")
    (folder / "sub-01_ses-a_dir-PA_dwi.bval").write_text("0 900 900")
    nib.save(nib.Nifti1Image(DATA, PHANTOM.affine), path := folder / "sub-01_ses-a_dir-AP_part-mag_dwi.nii")
    series, sidecar = imported(path)
    assert series.bvals.tolist() == [0, 700, 700]
    np.testing.assert_allclose(series.gradients, PHANTOM.gradients, atol=1e-5)
    assert sidecar["PhaseEncodingDirection"] == "j-"
    assert sidecar["TotalReadoutTime"] == pytest.approx(7 * 5e-4)
    assert sidecar["SliceTiming"] == [0, 4, 1, 5, 2, 6, 3]
    assert "EchoTime" not in sidecar


@pytest.mark.parametrize(("given", "kept"), [(7, 7), ("7.0", 7), (2, None), ("yes", None)])
def test_a_multiband_factor_is_kept_if_it_divides_the_slices(tmp_path, given, kept):
    (tmp_path / "scan.json").write_text(json.dumps({"MultibandAccelerationFactor": given}))
    _, sidecar = imported(saved(tmp_path, nib.Nifti1Image(DATA, PHANTOM.affine)))
    assert sidecar.get("MultibandAccelerationFactor") == kept
    assert len(sidecar["Warnings"]) == (kept is None)


def test_the_config_gives_only_what_the_sidecar_lacks(tmp_path):
    (tmp_path / "scan.json").write_text('{"PhaseEncodingDirection": "j", "TotalReadoutTime": 48, "SliceTiming": [0]}')
    stated = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
    _, sidecar = imported(saved(tmp_path, nib.Nifti1Image(DATA, PHANTOM.affine)), stated)
    assert (sidecar["PhaseEncodingDirection"], sidecar["TotalReadoutTime"]) == ("j", 0.05)
    assert "SliceTiming" not in sidecar
    for warning, words in zip(sidecar["Warnings"], ["in milliseconds", "the 7 slices", "differs"], strict=True):
        assert words in warning


def test_the_config_may_overrule_a_sidecar_whose_other_keys_are_faulty(tmp_path):
    (tmp_path / "scan.json").write_text('{"PhaseEncodingDirection": "j", "SAR": NaN, "Coil": "a", "Coil": "b"}')
    stated = {"PhaseEncodingDirection": "i-", "overrule": True}
    _, sidecar = imported(saved(tmp_path, nib.Nifti1Image(DATA, PHANTOM.affine)), stated)
    assert (sidecar["PhaseEncodingDirection"], sidecar["PhaseEncodingAxis"], sidecar["Warnings"]) == ("i-", "i", [])


@pytest.mark.parametrize(("size", "unit"), [(0.002, "in metres"), (2000, "in micrometres")])
def test_impossible_voxel_sizes_name_the_likely_unit(tmp_path, size, unit):
    image = nib.Nifti1Image(DATA, np.diag([size, size, size, 1]))
    assert unit in described(saved(tmp_path, image)).scan.warnings[0]


def test_an_affine_in_metres_becomes_millimetres(tmp_path):
    image = nib.Nifti1Image(DATA, np.diag([0.002, 0.002, 0.003, 1]))
    image.header.set_xyzt_units("meter")
    assert np.allclose(described(saved(tmp_path, image)).scan.affine, np.diag([2, 2, 3, 1]))


def mirrored_qform():
    image = nib.Nifti1Image(DATA, np.eye(4))
    image.set_qform(np.diag([-1, 1, 1, 1]), 1)
    return image


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (nib.Nifti1Image(DATA, None), "no orientation"),
        (mirrored_qform(), "disagree on left and right"),
        (nib.Nifti1Image(DATA[..., 0, 0], np.eye(4)), "has the shape"),
        (nib.Nifti1Image(np.stack([DATA, DATA], -1), np.eye(4)), "has the shape"),
        (nib.Nifti1Image(np.zeros((4, 4, 4), [(band, "u1") for band in "RGB"]), np.eye(4)), "colour"),
    ],
)
def test_unusable_images(tmp_path, image, cause):
    with pytest.raises(InputError, match=cause):
        described(saved(tmp_path, image))


@pytest.mark.parametrize("name", ["scan.nii", "scan.nii.gz"])
def test_truncated_images(tmp_path, name):
    path = saved(tmp_path, nib.Nifti1Image(DATA, np.eye(4)), name)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        described(path)


def test_the_summary_of_a_series(tmp_path):
    text = summary(described(saved(tmp_path, nib.Nifti1Image(DATA, np.diag([-2, 2, 3, 1])))), ConvertSettings())
    assert "axial; i to left, j to anterior, k to superior" in text
    assert "Shots" not in text


def test_the_summary_of_raw_data(tmp_path):
    phantom = Phantom(ny=32, first_row=0, last_row=23, shots=3, coils=20, averages=2)
    text = summary(described(write_mrd(tmp_path / "scan.h5", phantom, named=False)), ConvertSettings())
    facts = {line[:13].strip(): line[13:] for line in text.splitlines()}
    assert facts["Matrix"] == "24 x 32, voxels of 2 x 2.5 x 3 mm"
    assert [facts[name] for name in ("Slices", "Volumes", "Averages", "Shots")] == ["2", "3", "2", "3"]
    assert facts["Coils"] == "20, compressed to 16"
    assert facts["Sampling"] == "24 of 32 lines (rows 0 to 23), partial Fourier 0.75 with high ky left out"
    assert facts["Shells"] == "1 at b=0, 2 at b=1000"
    assert "numbered by the counter 'repetition'" in text.partition("Assumed")[2]
    assert "Doe" not in text
