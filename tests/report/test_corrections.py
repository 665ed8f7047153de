"""What the report shows of the field and of replaced slices."""

from dataclasses import replace

import numpy as np
from support import reported

from msdwi.files import read_json, write_json
from msdwi.io.layout import ScanPaths, beside
from msdwi.preprocess.distortion.field import field_stage
from msdwi.preprocess.stage import preprocess_stage
from msdwi.report import corrections
from msdwi.report.methods import methods_text
from msdwi.report.quality import quality_row
from msdwi.report.results import Results
from msdwi.settings.config import PreprocessSettings


def paragraph(results):
    return methods_text(results.recon, results.preproc, {}, {}, results.provenance, {}, results.field)[0]


def test_the_report_follows_what_was_corrected(tmp_path):
    """A constant field moves the ball by a voxel either way."""
    ball = reported.ball((33, 31, 3))
    ball.data[:, :, 1, 7] *= 0.2
    paths = reported.finish(ScanPaths(tmp_path, "sub-01"), replace(ball, data=np.roll(ball.data, 1, axis=1)))
    plain = Results(paths, False)
    assert "Susceptibility distortion was not corrected." in paragraph(plain)
    assert (corrections.distortion(plain), corrections.replaced_slices(plain)) == (None, None)

    write_json(beside(paths.recon, ".json"), read_json(beside(paths.recon, ".json")) | {"PhaseEncodingDirection": "j"})
    backward = replace(ball, data=np.roll(ball.data, -1, axis=1))
    backward.save(paths.reversed.recon, {"PhaseEncodingDirection": "j-", "Warnings": ["It is odd."]})
    field_stage(paths, paths.name, paths.reversed.name, None, 1)
    preprocess_stage(paths, PreprocessSettings(), 1, unwarp=True)
    results = Results(paths, False)
    assert ("Reversed scan", "It is odd.") in results.notes("Warnings")
    assert "opposite phase encodings" in paragraph(results)
    assert "One faulty slice was replaced" in paragraph(results)
    row = quality_row(results)
    assert (row["distortion_correction"], row["replaced_slices"], round(row["displacement_p99_voxels"], 1)) == (
        "reversed",
        1,
        1,
    )
    panels = [ax.images[0].get_array() for ax in corrections.distortion(results).axes[:4]]
    assert np.abs(panels[2] - panels[3]).sum() < 0.004 * np.abs(panels[0] - panels[1]).sum()
    acquired, replaced = (ax.images[0].get_array().sum() for ax in corrections.replaced_slices(results).axes)
    assert 0.17 < acquired / replaced < 0.23
