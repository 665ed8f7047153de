import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from support import fibres
from support.reported import RAW_SIDECAR
from support.runs import MSDWI, call

from msdwi.errors import InputError
from msdwi.files import read_json, write_json
from msdwi.io.bids import inherited
from msdwi.io.layout import ScanPaths, beside
from msdwi.io.series import Series
from msdwi.study.export import export_stage, require_ours

SCAN = "sub-01_ses-a"
FORWARD = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.02, "RepetitionTime": 4.0}
BACKWARD = FORWARD | {"PhaseEncodingDirection": "j-"}
RAW = RAW_SIDECAR | {"InPlaneAcceleration": 2.0}  # three shots and two averages
PARTS = {  # the results' name: its sidecar, and its name in the export
    "run-1": (RAW | FORWARD, "dwi/{}_acq-main_run-1_dwi"),
    "run-2": (RAW | FORWARD, "dwi/{}_acq-main_run-2_dwi"),
    "acq-reversed": (RAW | BACKWARD, "fmap/{}_acq-main_dir-reversed_epi"),
    "acq-singleshot": ({"SourceFormat": "nifti"} | FORWARD, "dwi/{}_acq-singleshot_dwi"),
    "acq-singleshotreversed": ({"SourceFormat": "nifti"} | BACKWARD, "fmap/{}_acq-singleshot_dir-reversed_epi"),
}


def series(directions):
    field = fibres.random_directions(np.random.default_rng(directions), 12, 12, 4)
    return fibres.series_of([field], fibres.oblique(1), fibres.scheme((1000, directions)))


def export(results, without=None):
    """Each part's image in the export. The parts have 6, 7, ... directions."""
    for number, (part, (sidecar, _)) in enumerate(PARTS.items()):
        kept = {key: value for key, value in sidecar.items() if key != without}
        series(6 + number).save(ScanPaths(results, f"{SCAN}_{part}").recon, kept)
    export_stage(ScanPaths(results, SCAN), [f"{SCAN}_{part}" for part in PARTS])
    return {part: results / f"bids/sub-01/ses-a/{name.format(SCAN)}.nii.gz" for part, (_, name) in PARTS.items()}


def test_each_series_keeps_its_voxels_and_table_and_inherits_nothing(tmp_path):
    images = export(tmp_path)
    assert set(tmp_path.glob("bids/**/*.nii.gz")) == set(images.values())
    for number, image in enumerate(images.values()):
        expected = series(6 + number)
        np.testing.assert_array_equal(nib.load(image).dataobj, expected.data)
        np.testing.assert_allclose(nib.load(image).affine, expected.affine, atol=1e-5)
        np.testing.assert_allclose(Series.load(image).gradients, expected.gradients, atol=1e-6)
        for suffix in (".json", ".bval", ".bvec"):
            assert inherited(image, suffix) == [beside(image, suffix)]


def test_times_have_bids_meanings(tmp_path):
    images = export(tmp_path)
    raw, nifti = (read_json(beside(images[part], ".json")) for part in ("run-1", "acq-singleshot"))
    assert (raw["RepetitionTime"], raw["RepetitionTimeExcitation"], raw["ParallelReductionFactorInPlane"]) == (24, 4, 2)
    assert nifti["RepetitionTime"] == 4
    assert [nib.load(images[part]).header.get_zooms()[3] for part in ("run-1", "acq-singleshot")] == [24, 4]
    assert nib.load(export(tmp_path, "RepetitionTime")["run-1"]).header.get_xyzt_units() == ("mm", "unknown")


def test_each_reversed_scan_is_linked_to_its_own_series(tmp_path):
    images = export(tmp_path)
    sidecars = {part: read_json(beside(image, ".json")) for part, image in images.items()}
    for backward, served in {"acq-reversed": ["run-1", "run-2"], "acq-singleshotreversed": ["acq-singleshot"]}.items():
        fmap = sidecars[backward]
        assert [tmp_path / "bids/sub-01" / name for name in fmap["IntendedFor"]] == [images[part] for part in served]
        assert [part for part in PARTS if sidecars[part].get("B0FieldSource") == fmap["B0FieldIdentifier"]] == served


@pytest.mark.parametrize("key", ["PhaseEncodingDirection", "TotalReadoutTime"])
def test_a_pair_that_bids_cannot_describe_is_refused(tmp_path, key):
    with pytest.raises(InputError, match=f"has no {key}.*acquisition"):
        export(tmp_path, without=key)
    assert not (tmp_path / "bids").exists()


def test_another_dataset_is_not_written_over(tmp_path):
    write_json(tmp_path / "bids/dataset_description.json", {"Name": "The lab's own"})
    with pytest.raises(InputError, match="msdwi did not write"):
        require_ours(tmp_path)


@pytest.mark.slow
def test_the_target_follows_the_sheet_and_spares_the_users_files(tmp_path):
    for number, (name, sidecar) in enumerate({"one": FORWARD, "two": FORWARD, "back": BACKWARD}.items()):
        series(6 + number).save(tmp_path / f"{name}.nii.gz", sidecar)
    (tmp_path / "config.yaml").write_text("{scans: scans.csv, results: out}")
    dataset = tmp_path / "out/bids"

    def run(*rows, status=0):
        (tmp_path / "scans.csv").write_text("\n".join(["subject,session,run,input,reversed", *rows]))
        return call(MSDWI, "run", "--config", "config.yaml", "--cores", 1, "--", "bids", cwd=tmp_path, status=status)

    run("01,a,1,one.nii.gz,back.nii.gz", "01,a,2,two.nii.gz,")
    assert len(list(dataset.glob("sub-01/ses-a/*/*.nii.gz"))) == 3
    if validator := shutil.which("bids-validator-deno"):
        said = subprocess.run([validator, dataset, "--format", "json"], capture_output=True, check=False).stdout
        assert [issue for issue in json.loads(said)["issues"]["issues"] if issue["severity"] == "error"] == []
    own = dataset / "sub-01/ses-a/fmap/sub-01_ses-a_phasediff.json"
    own.write_text("{}")
    assert "the export would delete it" in run("01,a,1,one.nii.gz,", status=1)
    own.unlink()
    run("01,a,1,one.nii.gz,")
    assert [path.name for path in dataset.rglob("*.nii.gz")] == ["sub-01_ses-a_acq-main_dwi.nii.gz"]


def test_a_run_with_its_own_reversed_scan_is_linked_to_that_alone(tmp_path):
    parts = {"run-1": FORWARD, "run-2": FORWARD, "acq-reversed": BACKWARD, "run-2_acq-reversed": BACKWARD}
    for part, sidecar in parts.items():
        series(6).save(ScanPaths(tmp_path, f"{SCAN}_{part}").recon, RAW | sidecar)
    export_stage(ScanPaths(tmp_path, SCAN), [f"{SCAN}_{part}" for part in parts])
    intended = [read_json(path)["IntendedFor"] for path in sorted(tmp_path.glob("bids/**/fmap/*.json"))]
    assert intended == [[f"ses-a/dwi/{SCAN}_acq-main_run-{run}_dwi.nii.gz"] for run in (1, 2)]
