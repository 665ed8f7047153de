"""The demo by bare Snakemake, and the workflow from an installed wheel."""

import json
import os
import re
import shutil
import site
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support.runs import ROOT, SNAKEMAKE, call
from support.slices import error

from msdwi.simulate.truth import Truth

pytestmark = pytest.mark.slow

EXPLAINED_LINTS = ("Specify a conda environment", "No log directive defined")


def test_bare_snakemake_runs_the_demo_and_reports_on_it(tmp_path):
    (tmp_path / "small.yaml").write_text("simulate: {slices: 3, directions: 15}\n")
    words = (SNAKEMAKE, "--snakefile", ROOT / "Snakefile", "--configfile", "small.yaml")
    output, results = call(*words, "--cores", 2, cwd=tmp_path), tmp_path / "results"
    for name in ("sub-01_overview.png", "sub-01.html", "qc.tsv"):
        assert f"{results / name}\n" in output.rpartition("Outputs:")[2]

    truth, prefix = Truth.load(results / "simulated/scan.h5"), f"{results}/sub-01/dwi/sub-01_"
    recon = nib.load(f"{prefix}desc-recon_dwi.nii.gz")
    np.testing.assert_allclose(recon.affine, truth.protocol.affine, atol=1e-3)
    assert error(recon.get_fdata()[..., 1:], truth.acquired[..., 1:], truth.mask) < 0.08
    single_fibre = (np.linalg.norm(truth.fibres[..., 0, :], axis=-1) > 0.9) & (truth.tissue[..., 1] > 0.9)
    found, known = (
        nib.load(f"{prefix}model-tensor_param-v1_dwimap.nii.gz").get_fdata()[single_fibre],
        truth.fibres[single_fibre, 0],
    )
    assert np.median(abs((found * known).sum(1)) / np.linalg.norm(known, axis=1)) > np.cos(np.radians(8))
    field_hz = nib.load(f"{prefix}desc-susceptibility_fieldmap.nii.gz").get_fdata()
    assert np.std((field_hz - truth.field_hz)[truth.mask]) < 0.3 * np.std(truth.field_hz[truth.mask])
    assert set(pd.read_csv(f"{prefix}desc-comparison_stats.tsv", sep="\t").region) == {"uniform", "border"}
    assert json.loads(Path(f"{prefix}provenance.json").read_text())["Simulated"]
    assert json.loads((results / "dataset_description.json").read_text())["DatasetType"] == "derivative"

    call(*words, "--report", tmp_path / "snakemake.html", cwd=tmp_path)
    assert "sub-01_overview.png" in (tmp_path / "snakemake.html").read_text()


def test_a_mistyped_key_stops_snakemake(tmp_path):
    (tmp_path / "typo.yaml").write_text("reconstruct: {wieght: 2}\n")
    output = call(SNAKEMAKE, "-s", ROOT / "Snakefile", "-c", 1, "--configfile", "typo.yaml", cwd=tmp_path, status=1)
    assert "typo.yaml: reconstruct.wieght is not a setting; did you mean weight?" in output


def test_the_linter_finds_only_what_the_contributors_page_explains(tmp_path):
    output = call(SNAKEMAKE, "--snakefile", ROOT / "Snakefile", "--lint", cwd=tmp_path, status=1)
    assert {
        lint for lint in re.findall(r"^    \* (.*)", output, re.MULTILINE) if not lint.startswith(EXPLAINED_LINTS)
    } == set()


def without_bytecode(folder):
    return {path for path in folder.rglob("*") if path.suffix != ".pyc" and path.name != "__pycache__"}


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_install_carries_the_workflow(route, tiny_scans, tmp_path):
    if route == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("this is not a git checkout")
        package = f"git+{ROOT.as_uri()}"
    else:
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    # A new environment that borrows this one's libraries, but not its editable msdwi.
    call(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    (libraries,) = (tmp_path / "env").glob("lib/python*/site-packages")
    (libraries / "borrowed.pth").write_text(site.getsitepackages()[0])
    python = tmp_path / "env/bin/python"
    call(
        python, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed", package
    )
    assert call(python, "-c", "import msdwi; print(msdwi.__file__)", cwd=tmp_path).startswith(str(libraries))

    before = without_bytecode(libraries)
    shutil.copy(tiny_scans[0], tmp_path)
    extra = [] if route == "wheel" else ["--profile", "server", "--", "reconstruct"]
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    call(python.with_name("msdwi"), "run", "scan.h5", "--subject", "01", "--cores", 2, *extra, cwd=tmp_path, env=clean)
    assert (tmp_path / "results/sub-01/dwi/sub-01_desc-recon_dwi.nii.gz").exists()
    assert (tmp_path / "results/sub-01.html").exists() == (route == "wheel")
    assert without_bytecode(libraries) == before  # it could be read-only
