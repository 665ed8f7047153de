"""The target from a raw file to figures, and its stages on what that run stored."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from matplotlib.text import Text
from support.runs import MSDWI, ROOT, SNAKEMAKE, call

from msdwi.errors import InputError
from msdwi.io.series import Series
from msdwi.paper import scores
from msdwi.paper.claims import claims_stage
from msdwi.paper.contents import FIGURES
from msdwi.paper.drawing import draw, draw_stage
from msdwi.paper.resolution import Resolutions, direction_difference
from msdwi.paper.selection import Selection, select_stage
from msdwi.paper.shown import TRUTH, ShownSlices, StoredPart, solve_stage
from msdwi.paper.timing import ROWS
from msdwi.settings.config import FitSettings, ReconstructSettings

pytestmark = pytest.mark.slow
FIT, TABLE = FitSettings(), Path("figures/table1.tsv")


def read(path):
    return pd.read_csv(path, sep="\t")


def words(plate):
    return " ".join(" ".join(text.get_text().split()) for text in plate.figure.findobj(Text))


def measured(role, field="3t"):
    """The same scan as a scanner would give it: with no truth and no single-shot scan."""
    return replace(role, field=field, source="elsewhere/scan.h5", compared=False)


@pytest.mark.parametrize("figure", FIGURES)
def test_each_figure_is_written_twice_and_is_not_blank(role, figure):
    picture = imread(f"figures/{figure}.png")[..., :3]
    assert picture.shape[1] >= 1400
    assert ((picture > 0.1) & (picture < 0.9)).mean() > 0.05
    assert Path(f"figures/{figure}.pdf").read_bytes().startswith(b"%PDF")


def test_table_times_every_method(role):
    table = read(TABLE).set_index("setting")
    assert set(table.index) == set(ROWS) > {"svs", "svs-cs", "lifted", "lifted-cs", "irls", "irls-cs", "muse"}
    assert (table.seconds > 0).all()
    assert (table.distance <= 0.01).all()
    assert table.iterations["svs-svd"] == table.iterations["svs"]
    assert table.image_error.between(0.01, 0.3).all()
    assert table.paper_seconds.isna().all()  # the paper timed no 24 × 24 image


def test_every_item_has_a_tested_claim(role):
    claims = read("figures/claims.tsv")
    assert set(claims[claims.held != "not tested"].item) == {*FIGURES, "table1"} - {"fig1", "fig2"}
    ratios = claims.dropna(subset=["value", "denominator"])
    np.testing.assert_allclose(ratios.value, ratios.numerator / ratios.denominator, rtol=2e-3)
    bounded = claims.dropna(subset=["low", "high"])
    assert ((bounded.low <= bounded.value) & (bounded.value <= bounded.high)).all()
    assert set(bounded.item) >= {"fig3", "fig4", "fig5", "fig6", "fig7", "figS1", "table1"}


def test_conjugate_symmetry_is_sharper_and_noisier(role):
    quality = read("figures/quality.tsv").query("scan == '7t'").set_index(["measure", "method"]).value
    assert 0.9 < quality["image blur", "IRLS + CS"] < 1.2 < quality["image blur", "IRLS"]
    assert quality["image noise", "IRLS + CS"] > quality["image noise", "Weighted CS"]


def test_slow_methods_ran_only_on_the_slice_shown(role):
    assert {path.name.split("_")[1] for path in role.paths.work("figures").glob("svs*")} == {"1"}


def test_the_figures_images_are_the_workflows_and_near_the_truth(role):
    shown = ShownSlices(role, FIT)
    np.testing.assert_array_equal(shown["irls-cs-weighted"].acquired, Series.load(role.paths.recon).data[:, :, [1], 1:])
    images, truth = shown["irls-cs"].acquired[shown.mask], shown[TRUTH].acquired[shown.mask]
    assert images.sum() / truth.sum() == pytest.approx(1, abs=0.03)
    assert scores.image_error(shown, "irls-cs").value < 0.12
    assert scores.angular_error(shown, "irls-cs").value < 6.7


def test_both_scans_directions_are_near_the_truths(role):
    scans = Resolutions(ShownSlices(replace(role, field="7t"), FIT))
    for fibres, limit in ((scans.multi_shot, 8.3), (scans.resampled, 12.4)):
        assert np.nanmedian(direction_difference(fibres, scans.true)[scans.true.fa > 0.45]) < limit


def test_a_repeat_gives_the_same_numbers_and_pictures(role, tmp_path):
    selection = Selection.load(role)
    volumes, stored = selection.parts("svs")[1], StoredPart.load(selection.files(role, "svs", 1)[1])
    solve_stage(role.paths, 1, volumes[1:3], ReconstructSettings("svs"), tmp_path / "again.npz")
    np.testing.assert_array_equal(StoredPart.load(tmp_path / "again.npz").magnitude, stored.magnitude[1:3])
    claims_stage(role, replace(role, field="7t"), FIT, TABLE, tmp_path / "claims.tsv")
    assert (tmp_path / "claims.tsv").read_bytes() == Path("figures/claims.tsv").read_bytes()
    before = [Path(f"figures/fig4.{kind}").read_bytes() for kind in ("png", "pdf")]
    draw_stage("fig4", replace(role, zooms=((10, 25, 8),)), FIT)
    assert before == [Path(f"figures/fig4.{kind}").read_bytes() for kind in ("png", "pdf")]


@pytest.mark.parametrize("figure", FIGURES)
def test_only_a_simulated_scan_is_marked_and_has_a_truth(role, figure):
    field = FIGURES[figure][0]
    simulated = words(draw(figure, ShownSlices(replace(role, field=field), FIT)))
    real = words(draw(figure, ShownSlices(measured(role, field), FIT)))
    assert "SIMULATED" in simulated
    assert ("truth" in simulated.lower()) == (figure not in ("fig1", "fig2"))
    assert "simulated" not in real.lower()
    assert "truth" not in real.lower()
    assert ("no single-shot scan" in real) == (figure in ("fig8", "fig9"))


def test_methods_share_a_window(role):
    plate = draw("fig4", ShownSlices(role, FIT))
    greys = [ax.images[0] for ax in plate.figure.axes if ax.images and ax.images[0].get_cmap().name == "gray"]
    assert len(greys) == 5
    assert len({image.get_clim() for image in greys}) == 1


def test_claims_without_a_truth_use_other_measures_or_say_why_not(role, tmp_path):
    claims_stage(measured(role), measured(role, "7t"), FIT, TABLE, tmp_path / "claims.tsv")
    claims = read(tmp_path / "claims.tsv").query("item != 'table1'")
    assert not read(tmp_path / "quality.tsv").measure.str.contains("error|blur|noise").any()
    untested = claims[claims.held == "not tested"]
    assert set(claims.data) == {"given"}
    assert list(untested.item) == ["fig3", "fig5", "fig8", "fig9", "fig9"]
    assert untested.note.str.startswith("needs").all()
    assert not claims.drop(untested.index).measure.str.contains("error").any()


def test_a_slice_or_box_outside_the_scan_is_refused(role):
    with pytest.raises(InputError, match="has slices 0 to 1"):
        select_stage(role, [2], FIT)
    with pytest.raises(InputError, match="32 x 40 voxels"):
        draw("fig6", ShownSlices(replace(role, zooms=((32, 5, 8),)), FIT))


def test_images_in_place_of_a_raw_scan_are_refused_with_the_reason(role, tmp_path):
    images = Path(role.source).with_name("twin.nii.gz")
    said = call(MSDWI, "run", images, "--subject", "02", "--results", tmp_path, "--", "figures", status=1)
    assert "the figures need a raw scan" in said


def test_a_scan_in_both_roles_can_have_its_7t_slice_chosen_first(role, tmp_path):
    """Asking for Figure 7 alone forces the order that a whole run meets by chance."""
    words = [MSDWI, "run", role.source, "--subject", "01", "--results", tmp_path, "--", "figures/fig7.png"]
    call(*words)
    np.testing.assert_array_equal(imread(tmp_path / "figures/fig7.png"), imread("figures/fig7.png"))
    assert "Nothing to be done" in call(*words)


def test_with_no_sheet_the_target_simulates_its_own_scans(tmp_path):
    plan = call(SNAKEMAKE, "figures", "--dry-run", "--cores", 6, "--config", f"results={tmp_path}", cwd=ROOT)
    for scan in ("fig3t", "fig7t", "timed192", "timed256"):
        assert f"simulated/sub-{scan}/scan.h5" in plan
    assert "simulated/scan.h5" not in plan
    assert plan.split("rule figure_time:")[1].split("resources:")[0].count("threads: 3") == 1
