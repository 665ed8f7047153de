"""A blip-up/down scan of a restless head, from the raw file to the report."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support.runs import MSDWI, call
from support.slices import error

from msdwi.files import read_json
from msdwi.io.layout import ScanPaths, beside
from msdwi.simulate.protocol import PRESETS
from msdwi.simulate.rawfile import write_scan
from msdwi.simulate.truth import Truth

pytestmark = pytest.mark.slow
SMALL = {"matrix": (48, 56), "slices": 2, "directions": 6, "coils": 16, "snr": 80.0, "motion_mm": 0, "motion_deg": 0}


def test_the_field_is_written_and_is_undone_once(tmp_path):
    write_scan(replace(PRESETS["buda"], **SMALL, off_resonance_hz=250.0, restless_mm=1.5), tmp_path / "scan.h5", 0)
    truth = Truth.load(tmp_path / "scan.h5")
    paths = ScanPaths(tmp_path / "out", "sub-01")
    run = MSDWI, "run", "scan.h5", "--subject", "01", "--results", "out", "--cores", 2
    call(*run, cwd=tmp_path)

    field = nib.load(paths.field).get_fdata()
    assert np.std((field - truth.field_hz)[truth.mask]) < 0.3 * np.std(truth.field_hz[truth.mask])
    assert read_json(beside(paths.preproc, ".json"))["Preprocessing"]["SusceptibilityCorrected"]
    found, true = nib.load(paths.preproc).get_fdata()[truth.mask], truth.still[truth.mask]
    assert error(found * np.median(true[:, 0] / found[:, 0]), true) < 0.07
    assert len(pd.read_csv(paths.poses, sep="\t"))
    page = paths.report.read_text()
    assert "as in BUDA" in page
    assert "between the shots of these images" in page

    nib.save(nib.Nifti1Image(truth.field_hz, truth.protocol.affine), tmp_path / "map.nii")
    (tmp_path / "map.json").write_text('{"Units": "Hz"}')
    call(*run, "--fieldmap", "map.nii", "--", "preprocess", cwd=tmp_path)
    assert read_json(beside(paths.field, ".json"))["Method"] == "fieldmap"
    assert "give their own field" in call(*run, "--reversed", "scan.h5", cwd=tmp_path, status=1)
