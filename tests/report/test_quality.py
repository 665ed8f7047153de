import numpy as np
import pandas as pd
import pytest
from support import reported

from msdwi.errors import InputError
from msdwi.io.layout import ScanPaths
from msdwi.report.quality import quality_row
from msdwi.report.results import Results
from msdwi.report.table import study_stage, write_table


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, tables = tmp_path_factory.mktemp("study"), []
    for name, raw in [("sub-01_ses-02", True), ("sub-NA", False), ("sub-1e3", False)]:
        series = reported.ball((33, 31, 25))
        paths = reported.finish(ScanPaths(folder, name), series, raw=raw, warnings=["One.", "Two."])
        if raw:
            reported.list_dropout(paths, 5, 12)
        write_table(paths.qc, pd.DataFrame([quality_row(Results(paths, False))]))
        tables.append(paths.qc)
    study_stage(tables, folder / "qc.tsv")
    header, *rows = (line.split("\t") for line in (folder / "qc.tsv").read_text().splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_warnings_are_counted(study):
    """Two were planted. The marker's fibres run across its column, which the gradient check may well object to."""
    for row in study:
        assert int(row["warnings"]) == int(row["serious_warnings"]) == 2 + (row["gradient_check"] == "suspect")


def test_labels_stay_text(study):
    assert [(row["subject"], row["session"]) for row in study] == [("01", "02"), ("1e3", "n/a"), ("NA", "n/a")]


def test_numbers_are_those_of_the_phantom(study):
    raw, nifti, _ = study
    assert float(nifti["fa_median"]) == pytest.approx(1.4 / np.sqrt(1.7**2 + 2 * 0.3**2), abs=0.01)
    assert float(nifti["md_median"]) == pytest.approx(2.3e-3 / 3, rel=0.02)
    assert float(nifti["mask_ml"]) == pytest.approx(4 / 3 * np.pi * 5.6**3, rel=0.15)
    assert (raw["residual_median"], raw["residual_max"], raw["unconverged_images"]) == ("0.9", "3", "1")
    assert (raw["shot_mismatch_max"], raw["map_ghost_max"], raw["spoilt_shots"]) == ("0.4", "0.01", "1")
    assert (raw["dropout_slices"], nifti["dropout_slices"]) == ("1", "0")


def test_what_was_not_measured_is_missing_and_not_zero(study):
    assert {study[1][column] for column in ("method", "residual_max", "unconverged_images", "fd_mean_mm")} == {"n/a"}


@pytest.mark.parametrize(
    ("content", "cause"), [("", "is not"), ("a\n1\n", "is not"), ("format_version\n99\n", "upgrade")]
)
def test_a_foreign_or_newer_table_is_refused(tmp_path, content, cause):
    (tmp_path / "one.tsv").write_text(content)
    with pytest.raises(InputError, match=cause):
        study_stage([tmp_path / "one.tsv"], tmp_path / "all.tsv")
    assert not (tmp_path / "all.tsv").exists()
