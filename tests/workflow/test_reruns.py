"""What a change runs again, and what it leaves alone."""

import json
import os
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support.runs import MSDWI, ROOT, SNAKEMAKE, call, stages_run, times

from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import write_scan

pytestmark = pytest.mark.slow

FITS = {"tensor", "qball", "report", "study"}
LATER = FITS | {"preprocess", "check-gradients"}
RECONSTRUCTION = {"reconstruct", "preview", "assemble"}
EVERYTHING = RECONSTRUCTION | {"inspect", "convert", "calibrate"}


class Study:
    def __init__(self, folder):
        self.folder, self.results = folder, folder / "results"

    def configure(self, text=""):
        settings = f"scans: scans.tsv\nresults: results\n{text}\n"
        (self.folder / "config.yaml").write_text(settings)

    def run(self, *extra, command=(MSDWI,), status=0):
        """The stages that ran, by scan."""
        before = times(self.results)
        self.output = call(
            *command, "run", "--config", self.folder / "config.yaml", "--cores", 2, "--", *extra, status=status
        )
        return stages_run(self.results, before)

    def stages(self, *extra, **more):
        return {stage for _, stage in self.run(*extra, **more)}

    def image(self):
        return nib.load(self.results / "sub-01/dwi/sub-01_desc-recon_dwi.nii.gz").get_fdata()


@pytest.fixture(scope="module")
def finished(tmp_path_factory, tiny_scans):
    study = Study(tmp_path_factory.mktemp("reruns") / "study")
    call(MSDWI, "init", study.folder)
    shutil.copy(tiny_scans[0], study.folder / "one.h5")
    with (study.folder / "scans.tsv").open("a") as sheet:
        sheet.write("01\t\tone.h5\n")
    study.configure()
    assert study.stages() == EVERYTHING | LATER
    return study, shutil.copytree(study.folder, study.folder.with_name("saved"))


@pytest.fixture
def study(finished):
    """The finished study, put back as it was."""
    study, saved = finished
    shutil.rmtree(study.folder)
    shutil.copytree(saved, study.folder)
    return study


def test_nothing_changed_runs_nothing_under_either_command(study):
    assert study.run() == set()
    assert "Nothing to be done" in study.output
    before = times(study.results)
    call(SNAKEMAKE, "-s", ROOT / "Snakefile", "-c", 1, "--configfile", "config.yaml", cwd=study.folder)
    assert stages_run(study.results, before) == set()


def test_a_fit_setting_reruns_only_the_fits(study):
    study.configure("fit: {harmonic_order: 2}")
    assert study.stages() == FITS
    assert nib.load(study.results / "sub-01/dwi/sub-01_model-qball_param-odf_dwimap.nii.gz").shape[3] == 6
    provenance = json.loads((study.results / "sub-01/dwi/sub-01_provenance.json").read_text())
    assert provenance["Settings"]["fit"]["harmonic_order"] == 2


def test_a_mask_of_ones_own_reruns_only_the_correction_and_what_follows(study):
    written = study.results / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz"
    automatic = nib.load(written)
    own = automatic.get_fdata()
    own[:15] = 0
    nib.save(nib.Nifti1Image(own, automatic.affine), study.folder / "own.nii")
    (study.folder / "scans.tsv").write_text("subject,age,input,mask\n01,34,one.h5,own.nii\n")
    assert study.stages("preprocess") == {"preprocess", "check-gradients"}
    np.testing.assert_array_equal(nib.load(written).get_fdata(), own)
    inputs = json.loads((study.results / "sub-01/dwi/sub-01_provenance.json").read_text())["Inputs"]
    assert (inputs[-1]["Role"], inputs[-1]["Name"]) == ("mask", "own.nii")

    nib.save(nib.Nifti1Image(own[::-1], automatic.affine), study.folder / "own.nii")
    study.run("--dry-run", "preprocess")
    assert "rule correct:" in study.output
    assert "rule assemble:" not in study.output


def test_a_reconstruction_setting_does_not_convert_again(study):
    before = study.image()
    study.configure("reconstruct: {method: sense}")
    assert study.stages("reconstruct") == RECONSTRUCTION
    assert not np.array_equal(study.image(), before)
    assert "out of date" in study.output


def test_a_gradient_setting_does_not_reconstruct_again(study):
    bvec = study.results / "sub-01/dwi/sub-01_desc-recon_dwi.bvec"
    before = np.loadtxt(bvec)
    shutil.copy(bvec.with_suffix(".bval"), study.folder / "one.bval")
    shutil.copy(bvec, study.folder / "one.bvec")
    study.configure("gradients: {axes: 'x,-y,z'}")
    assert study.stages("reconstruct") == {"inspect", "assemble"}
    np.testing.assert_allclose(np.loadtxt(bvec), before * [[1], [-1], [1]], atol=1e-6)


def test_new_subjects_touch_no_other_and_a_bad_one_stops_no_other(study, tiny_scans):
    (study.folder / "cut.h5").write_bytes(tiny_scans[1].read_bytes()[:100_000])
    with (study.folder / "scans.tsv").open("a") as sheet:
        sheet.write(f"02\t\tcut.h5\n03\t\tabsent.h5\n04\tb\t{tiny_scans[1]}\n")
    before = times(study.results / "sub-01")
    assert "sub-01" not in {scan for scan, _ in study.run(status=1)}
    assert times(study.results / "sub-01") == before
    closing = study.output.rpartition("Failed")[2]
    assert "cut.h5" in closing
    assert "absent.h5: does not exist" in closing
    assert (study.results / "sub-04/ses-b/dwi/sub-04_ses-b_model-qball_param-peaks_dwimap.nii.gz").exists()
    statuses = pd.read_csv(study.results / "qc.tsv", sep="\t", dtype=str).set_index("subject")["status"]
    assert statuses.to_dict() == {"01": "done", "02": "failed", "03": "failed", "04": "done"}


def test_a_submission_holds_neighbouring_slices_of_one_scan(study, tiny_scans):
    with (study.folder / "scans.tsv").open("a") as sheet:
        sheet.writelines(f"{subject}\t\t{tiny_scans[1]}\n" for subject in ("02", "03"))
    study.run("--until", "inspect")
    words = ["--profile", "generic", "--submit", "false", "--", "--dry-run", "--group-components", "slices=3"]
    output = call(MSDWI, "run", "--config", study.folder / "config.yaml", *words)
    groups = [re.findall(r"scan=(\S+), index=(\d+)", text) for text in output.split("Group job ")[1:]]
    assert sorted(map(sorted, groups)) == [
        [(scan, index) for index in block] for scan in ("sub-02", "sub-03") for block in ("012", "3")
    ]


def test_a_replaced_raw_file_is_noticed_even_with_the_old_date(study, tiny_scans):
    before, raw = study.image(), study.folder / "one.h5"
    old = raw.stat()
    shutil.copy(tiny_scans[1], raw)
    os.utime(raw, ns=(old.st_atime_ns, old.st_mtime_ns))
    assert study.stages("reconstruct") == EVERYTHING
    assert not np.array_equal(study.image(), before)


def test_a_new_version_reruns_everything(study):
    newer = "import msdwi; msdwi.__version__ = '99.0'; from msdwi.cli.main import main; main()"
    assert study.stages(command=(MSDWI.with_name("python"), "-c", newer)) == EVERYTHING | LATER


def test_kspace_is_cleaned_by_the_target_or_the_setting_and_not_missed(study):
    kspace = study.results / "work/sub-01/sub-01/kspace"
    assert kspace.exists()
    study.run("clean")
    assert not kspace.exists()
    assert study.run() == set()
    study.configure("keep_kspace: false\nreconstruct: {weight: 2}")
    assert study.stages("reconstruct") == EVERYTHING - {"inspect"}
    assert not kspace.exists()
    assert study.run("reconstruct") == set()


def test_a_second_run_is_checked_first_and_reconstructed_alone(study, tiny_scans):
    """The first run then takes another name, and keeps its slices."""
    shutil.copy(tiny_scans[1], study.folder / "two.h5")
    (study.folder / "scans.tsv").write_text("subject,input,reversed\n01,one.h5,two.h5\n")
    assert study.stages(status=1) == {"inspect", "pairing"}
    assert "the same direction as one.h5" in study.output

    (study.folder / "scans.tsv").write_text("subject,run,input,gradients.drop_volumes\n01,1,one.h5,\n01,2,two.h5,3 4\n")
    ran = study.run()
    assert {stage for scan, stage in ran if scan == "sub-01_run-2"} == EVERYTHING
    assert {stage for scan, stage in ran if scan != "sub-01_run-2"} == LATER | {"pairing", "assemble"}
    names = ("run-1_desc-recon", "run-2_desc-recon", "desc-preproc")
    assert [nib.load(study.results / f"sub-01/dwi/sub-01_{name}_dwi.nii.gz").shape[3] for name in names] == [16, 14, 30]
    assert "The 2 runs were aligned" in (study.results / "sub-01.html").read_text()


def test_results_without_snakemakes_records_are_kept_if_current_and_else_made_again(study):
    shutil.rmtree(study.results / ".snakemake")
    assert study.run() == set()
    study.configure("reconstruct: {method: sense}")
    assert study.stages("reconstruct") == RECONSTRUCTION

    shutil.rmtree(study.results / ".snakemake")
    for path in study.results.rglob("*"):  # as a copy that does not keep the dates may leave them
        os.utime(path, (1e9, 1e9))
    assert study.stages() == LATER


def test_every_file_is_a_rules_and_maps_that_no_longer_apply_are_removed(study):
    study.configure("preprocess: {denoise: true, gibbs: true}")
    study.run()
    dwi = study.results / "sub-01/dwi"
    assert nib.load(dwi / "sub-01_model-mppca_param-noise_dwimap.nii.gz").shape == (40, 48, 4)
    study.run("--summary")
    declared = [line.split("\t")[0] for line in study.output.splitlines() if "\t" in line]
    records = ("logs/", "work/receipts/", "work/config.json", "work/planned", "work/run.lock", "work/jobs.lock")
    assert [name for name in times(study.results) if not name.startswith((*declared, *records))] == []

    (dwi / "sub-01_desc-susceptibility_fieldmap.nii.gz").write_text("an earlier run's")
    (study.folder / "one.bval").write_text("0" + " 1000" * 15)
    (study.folder / "one.bvec").write_text("0 0 0\n" + "1 0 0\n0 1 0\n0 0 1\n" * 5)
    study.configure()
    study.run()
    maps = {path.name for path in dwi.glob("*map.nii.gz")}
    assert maps == {"sub-01_model-adc_param-md_dwimap.nii.gz"}


def test_a_later_runs_own_reversed_scan_is_checked_before_any_conversion(study, tiny_scans):
    write_scan(
        SimulatedProtocol(matrix=(40, 48), slices=4, slice_mm=5.0, shots=2).reversed_twin(), study.folder / "back.h5", 2
    )
    for name in ("two.h5", "three.h5"):
        shutil.copy(tiny_scans[1], study.folder / name)
    rows = "subject,run,input,reversed\n01,1,one.h5,back.h5\n01,2,two.h5,three.h5\n"
    (study.folder / "scans.tsv").write_text(rows)
    assert study.stages(status=1) == {"inspect", "pairing"}
    assert "three.h5" in study.output
    assert "the same direction as two.h5" in study.output
