import numpy as np
from support.reported import ball

from msdwi.io.layout import ScanPaths
from msdwi.io.series import Series, load_image
from msdwi.preprocess.stage import preprocess_stage
from msdwi.settings.config import PreprocessSettings


def test_the_dwiref_is_the_mean_of_the_b0_samples_that_exist(tmp_path):
    one = ball()
    order = np.r_[:31, 0]
    series = Series(one.data[..., order], one.affine, one.bvals[order], one.gradients[order])
    series.data[..., -1] *= 1.1
    series.data[16, 15, 2, -1] = np.nan
    paths = ScanPaths(tmp_path, "sub-01")
    series.save(paths.recon, {"SourceFormat": "nifti"})
    preprocess_stage(paths, PreprocessSettings(correction="none"), 1)
    corrected = Series.load(paths.preproc)
    reference, affine = load_image(paths.dwiref)
    np.testing.assert_allclose(reference, np.nanmean(corrected.data[..., [0, -1]], -1), rtol=1e-6)
    np.testing.assert_array_equal(affine, corrected.affine)
