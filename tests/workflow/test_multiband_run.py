"""A simulated multiband file, from the command to the reconstructed series."""

import json

import nibabel as nib
import numpy as np
import pytest
from support.runs import MSDWI, call

from msdwi.simulate.protocol import SimulatedProtocol
from msdwi.simulate.rawfile import write_scan

pytestmark = pytest.mark.slow


def test_each_slice_group_is_one_job_and_its_slices_come_apart(tmp_path):
    protocol = SimulatedProtocol(matrix=(48, 48), bands=2, slices=4, slice_mm=18.0, shots=2, coils=16, directions=2)
    truth = write_scan(protocol, tmp_path / "scan.h5", 0)
    (tmp_path / "shift.yaml").write_text("convert: {caipi_shift: 2}")
    options = "--subject 01 --results results --cores 1 --config shift.yaml -- reconstruct"
    call(MSDWI, "run", "scan.h5", *options.split(), cwd=tmp_path)

    results = tmp_path / "results"
    assert len(list(results.rglob("*reconstruct-*.log"))) == 2
    image = nib.load(results / "sub-01/dwi/sub-01_desc-recon_dwi.nii.gz")
    assert np.allclose(image.affine, truth.series.affine, atol=1e-3)
    found = image.get_fdata()[truth.mask]
    expected = truth.acquired[truth.mask]
    found *= np.vdot(found, expected) / np.vdot(found, found)
    assert np.linalg.norm(found - expected) < 0.08 * np.linalg.norm(expected)

    sidecar = json.loads((results / "sub-01/dwi/sub-01_desc-recon_dwi.json").read_text())
    assert (sidecar["MultibandAccelerationFactor"], sidecar["CaipiShift"]) == (2, 2)
    assert not any("caipi_shift" in sentence for sentence in sidecar["Assumptions"])
