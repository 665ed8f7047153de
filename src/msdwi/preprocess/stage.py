"""The `preprocess` stage: from the reconstructed series to the corrected one, its mask and its tables."""

from msdwi.files import read_json, write_text
from msdwi.layout import ScanPaths, beside
from msdwi.preprocess.correction import correct
from msdwi.preprocess.motion import motion_table
from msdwi.series import FORMAT_VERSION, Series, save_image
from msdwi.settings.preprocess import PreprocessSettings


def preprocess_stage(paths: ScanPaths, settings: PreprocessSettings, threads: int) -> None:
    """Correct motion and eddy currents, mask the brain and list the slices that lost signal."""
    series, sidecar = Series.load(paths.recon), read_json(beside(paths.recon, ".json"), FORMAT_VERSION)
    axis = "ijk".index(sidecar.get("PhaseEncodingAxis") or settings.phase_encode_axis or "j")
    result = correct(series, settings.correction, axis, threads)
    for path, table in (
        (paths.motion, motion_table(series, result.transforms, axis)),
        (paths.dropouts, result.dropouts.table()),
    ):
        write_text(path, table.to_csv(sep="\t", index=False, float_format="%.6g"))
    save_image(paths.mask, result.mask, series.affine)
    own = {"Preprocessing": {"Correction": settings.correction}, "Warnings": [], "Assumptions": []}
    result.series.save(paths.preproc, sidecar | own, mrtrix_table=True)
