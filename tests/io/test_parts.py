"""What a run or a reversed scan need not have."""

import nibabel as nib
import numpy as np
import pytest

from msdwi.errors import InputError
from msdwi.pipeline.describe import describe
from msdwi.settings.config import ConvertSettings, GradientSettings


@pytest.mark.parametrize(
    ("part", "bvals", "bvecs", "kept"),
    [("run", "1000 1000 1000", "1 0 0\n0 1 0\n0 0 1", [0, 1, 2]), ("reversed", "0 1000 0", None, [0, 2])],
)
def test_a_part_may_lack_what_a_whole_scan_needs(tmp_path, part, bvals, bvecs, kept):
    nib.save(nib.Nifti1Image(np.ones((4, 4, 4, 3), np.float32), np.eye(4)), tmp_path / "scan.nii")
    (tmp_path / "scan.bval").write_text(bvals)
    if bvecs:
        (tmp_path / "scan.bvec").write_text(bvecs)
    arguments = tmp_path / "scan.nii", ConvertSettings(), GradientSettings(), None, None
    assert describe(*arguments, part=part).kept.tolist() == kept
    with pytest.raises(InputError, match=r"no b=0 volume|directions are missing"):
        describe(*arguments)
