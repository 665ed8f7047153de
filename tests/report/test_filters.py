"""The filters from the stage to the report: their noise maps, pictures and sentences."""

from dataclasses import replace

import numpy as np
import pytest
from support import reported
from support.heads import volumes

from msdwi.io.layout import ScanPaths
from msdwi.io.series import Series, load_image
from msdwi.preprocess.stage import preprocess_stage
from msdwi.report import corrections
from msdwi.report.methods import methods_text
from msdwi.report.results import Results
from msdwi.settings.config import PreprocessSettings

BOTH = PreprocessSettings("none", denoise=True, gibbs=True)
NOISE = 0.5  # the ball's


def paragraph(results):
    return methods_text(results.recon, results.preproc, {}, {}, results.provenance, False)[0]


def test_the_report_shows_the_noise_that_went_and_forgets_it_afterwards(tmp_path):
    ball = reported.ball((33, 31, 3))
    inside = ball.data[..., 0] > 50
    ball.data[~inside] = np.nan
    ball.data[16, 15, 1, 4] = np.nan
    paths = reported.finish(ScanPaths(tmp_path, "sub-01"), ball)
    preprocess_stage(paths, BOTH, 2)
    noise = load_image(paths.noise_of(paths.name))[0]
    assert np.percentile(noise[inside], [5, 95]) == pytest.approx(NOISE, rel=0.1)
    assert not noise[~inside].any()
    assert np.isnan(Series.load(paths.preproc).data[inside]).sum() == 1

    results = Results(paths, False)
    assert "The series was denoised by MP-PCA" in paragraph(results)
    before, after, removed, shown = (ax.images[0].get_array() for ax in corrections.denoising(results).axes)
    np.testing.assert_allclose(removed.filled(0), before - after)
    assert 0.8 * NOISE < removed[shown > 0].std() < 1.1 * NOISE
    assert abs(corrections.unringing(results).axes[2].images[0].get_array()).max() > 0

    preprocess_stage(paths, PreprocessSettings("none"), 1)
    results = Results(paths, False)
    assert (corrections.denoising(results), corrections.unringing(results)) == (None, None)
    assert not any(paths.filtered.iterdir())


def test_each_run_has_its_own_noise_and_a_short_one_is_named(tmp_path):
    ball = reported.ball((33, 31, 3))
    paths = reported.finish(ScanPaths(tmp_path, "sub-01"), ball)
    runs = [replace(paths, name=f"sub-01_run-{number}") for number in (1, 2, 3)]
    for run, series in zip(runs, (ball, replace(ball, data=3 * ball.data), volumes(ball, slice(7))), strict=True):
        series.save(run.recon, {"SourceFormat": "nifti"})
    preprocess_stage(paths, BOTH, 1, runs=[run.name for run in runs])
    levels = [np.median(load_image(paths.noise_of(run.name))[0][ball.data[..., 0] > 50]) for run in runs[:2]]
    assert levels == pytest.approx([NOISE, 3 * NOISE], rel=0.05)
    assert not paths.noise_of(runs[2].name).exists()

    results = Results(paths, False)
    assert any("sub-01_run-3 was not denoised" in sentence for _, sentence in results.notes("Warnings"))
    assert "Each run with enough volumes (2 of 3) was denoised" in paragraph(results)
    assert (len(corrections.denoising(results).axes), len(corrections.unringing(results).axes)) == (8, 9)
