import json
import re
import shlex

import pytest
from support.runs import MSDWI, call

from msdwi.cli.stage import STAGES, run_stage

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run absent.h5 --subject 01", "absent.h5: does not exist"),
        ("run notes.txt --subject 01", "notes.txt: is not ISMRMRD"),
        ("run scan.h5", "--subject: is needed"),
        ("run scan.h5 --subject a_b", "letters"),
        ("run", "msdwi init"),
        ("run scan.h5 --subject 01 --config notes.txt", "notes.txt"),
        ("run scan.h5 --subject 01 --account lab", "need --profile slurm"),
        ("run scan.h5 --subject 01 --results notes.txt", "notes.txt"),
        ("run scan.h5 --subject 01 --results out -- --bogus", "options: unrecognized arguments: --bogus"),
        ("run scan.h5 --subject 01 -- --config scans=s.tsv", "both name the scans"),
        ("run scan.h5 --subject 01 -- --config keep_kpsace=no", "did you mean keep_kspace?"),
        ("run scan.h5 --subject 01 -- --configfile absent.yaml", "absent.yaml"),
        ("run scan.h5 --subject 01 -- --directory elsewhere", "are set by msdwi"),
        ("run scan.h5 --subject 01 --cores 2 -- -c 3", "--cores: is 2, but 3 after --"),
        ("inspect scan.h5 --bval absent.bval", "absent.bval"),
    ],
)
def test_bad_commands_get_one_line(words, message, tiny_scans, tmp_path):
    (tmp_path / "notes.txt").write_text("some notes")
    (tmp_path / "scan.h5").symlink_to(tiny_scans[0])
    output = call(MSDWI, *words.split(), cwd=tmp_path, status=1)
    assert output.startswith("msdwi: error: ")
    assert message in output
    assert output.count("\n") == 1
    assert not (tmp_path / "results").exists()


def test_three_directions_give_images_a_diffusivity_and_a_report(tiny_scans, tmp_path):
    (tmp_path / "few.bval").write_text("0" + " 1000" * 15)
    (tmp_path / "few.bvec").write_text("0 0 0\n" + "1 0 0\n0 1 0\n0 0 1\n" * 5)
    words = (MSDWI, "run", tiny_scans[0], "--subject", "01", "--bval", "few.bval", "--bvec", "few.bvec")
    progress, _, closing = call(*words, cwd=tmp_path).partition("\nWarnings:\n")
    assert "The tensor fit is skipped" in closing.partition("\nOutputs:\n")[0]
    *lines, last = progress.splitlines()
    assert 1 <= len(lines) <= 12
    assert all(re.match(r"0:\d\d:\d\d  .* \| (sub-01|study): \w", line) for line in lines), lines
    assert last.startswith("Finished in ")
    results = tmp_path / "results"
    assert [path.name for path in results.rglob("*dwimap.nii.gz")] == ["sub-01_model-adc_param-md_dwimap.nii.gz"]
    assert (results / "sub-01.html").exists()

    inputs = json.loads((results / "sub-01/dwi/sub-01_provenance.json").read_text())["Inputs"]
    assert [entry["Name"] for entry in inputs] == ["scan.h5", "few.bval", "few.bvec"]
    assert inputs[1]["Fingerprint"] == "sha256:" + call("sha256sum", tmp_path / "few.bval").split()[0]

    made = results / "work/sub-01/sub-01/slices/2.npz"
    first_line = (results / "logs/sub-01/sub-01/reconstruct-2.log").read_text().splitlines()[0]
    made.unlink()
    call(MSDWI, *shlex.split(first_line.partition(": msdwi ")[2]), cwd=results)  # a job can be repeated by hand
    assert made.exists()


def test_a_missing_mask_is_refused_before_conversion_and_only_once(tiny_scans, tmp_path):
    output = call(MSDWI, "run", tiny_scans[0], "--subject", "01", "--mask", "absent.nii", cwd=tmp_path, status=1)
    assert "absent.nii: does not exist" in output.rpartition("Failed")[2]
    assert not list(tmp_path.rglob("kspace"))
    assert "CalledProcessError" not in output
    assert "Building DAG" not in output
    assert output.rpartition("Failed")[2].count("\n") == 2  # the heading and one cause


def test_the_measured_twix_phantom_reconstructs(shared_data, tmp_path):
    import nibabel as nib

    call(MSDWI, "run", shared_data / "twix/epi.dat", "--subject", "01", "--", "reconstruct", cwd=tmp_path)
    image = nib.load(tmp_path / "results/sub-01/dwi/sub-01_desc-recon_dwi.nii.gz").get_fdata()
    assert image.shape == (80, 80, 1, 1)
    phantom = image > 0.35 * image.max()
    assert image[~phantom].mean() < 0.09 * image[phantom].mean()


@pytest.mark.parametrize("name", STAGES)
def test_every_stage_has_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        run_stage(name, ["--help"])
    assert f"usage: msdwi stage {name}" in capsys.readouterr().out


def test_snakemakes_options_add_to_ours(tiny_scans, tmp_path):
    (tmp_path / "more.yaml").write_text("reconstruct: {method: muse}\n")
    words = [MSDWI, "run", tiny_scans[0], "--subject", "07", "--profile", "slurm", "--account", "a", "--partition", "p"]
    words += ["--", "reconstruct", "--dry-run", "--default-resources", "qos=x", "--configfile", "more.yaml"]
    output = call(*words, "--config", "keep_kspace=false", "--config", "fit={odf: csa}", cwd=tmp_path)
    resources = set(re.search(r"rule assemble:.*?resources: (.*?)\n", output, re.DOTALL)[1].split(", "))
    assert {"slurm_account=a", "slurm_partition=p", "qos=x"} <= resources
    assert "sub-07" in output
    assert "simulate" not in output
    config = json.loads((tmp_path / "results/work/config.json").read_text())
    assert (config["reconstruct"]["method"], config["keep_kspace"], config["fit"]["odf"]) == ("muse", False, "csa")
    assert "figures" not in config
