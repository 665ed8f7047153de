"""Snakefiles of users' own."""

import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from support.runs import ROOT, SNAKEMAKE, call, stages_run, times

import msdwi

pytestmark = pytest.mark.slow


def test_the_manuals_example_runs_as_written(tiny_scans, tmp_path):
    page = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"`([\w.]+)`:\n\n```\w*\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(text)
    shutil.copy(tiny_scans[0], tmp_path / "scan.h5")
    output = call(SNAKEMAKE, "--cores", 2, cwd=tmp_path)
    assert str(tmp_path / "out/sub-07.html") in output.rpartition("Outputs:")[2]
    fa = nib.load(tmp_path / "out/sub-07/dwi/sub-07_model-tensor_param-fa_dwimap.nii.gz").get_fdata()
    white = nib.load(tmp_path / "white/sub-07.nii.gz").get_fdata()
    np.testing.assert_array_equal(white, fa > 0.3)
    assert white.any()
    assert {path.name for path in tmp_path.iterdir() if path.is_dir()} == {".snakemake", "out", "white"}

    before = times(tmp_path / "out")
    assert "Nothing to be done" in call(SNAKEMAKE, "--cores", 2, cwd=tmp_path)
    assert stages_run(tmp_path / "out", before) == set()


@pytest.mark.parametrize("snakefile", [msdwi.SNAKEFILE, ROOT / "Snakefile"], ids=["packaged", "top-level"])
def test_an_include_takes_the_users_config_and_has_the_demo_only_if_asked(snakefile, tiny_scans, tmp_path):
    def plan(config, status=0):
        (tmp_path / "Snakefile").write_text(f"config.update({config!r})\ninclude: {str(snakefile)!r}\n")
        return call(SNAKEMAKE, "--dry-run", "reconstruct", cwd=tmp_path, status=status)

    own = plan({"atlas": "jhu", "results": "out", "scans": [{"subject": "07", "input": str(tiny_scans[0])}]})
    assert "out/sub-07/dwi/sub-07_desc-recon_dwi.nii.gz" in own
    assert "simulate" not in own
    assert "names no scans" in plan({"atlas": "jhu"}, status=1)
    assert "results/simulated/scan.h5" in plan({"simulate": {"preset": "demo"}})
