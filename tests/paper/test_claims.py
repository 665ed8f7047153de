"""Verdicts on constructed cases, in which the answer is known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from msdwi.files import write_json
from msdwi.io.series import Series
from msdwi.paper.claims import (
    CLAIMS,
    EQUIVALENT,
    HIGHER,
    LOWER,
    Finding,
    follows_folds,
    judge,
    odf_agreement,
    speed_rows,
)
from msdwi.paper.contents import LABELS, MUSES
from msdwi.paper.measures import Jackknife
from msdwi.paper.shown import TRUTH, MethodImages
from msdwi.paper.timing import table_stage
from msdwi.simulate.protocol import SimulatedProtocol

PROTOCOL = SimulatedProtocol(matrix=(32, 32), slices=1, directions=24)


class Scene(dict):
    """Stands for `ShownSlices`: a textured sheet of parallel fibres, with each method's own noise and blur."""

    __hash__ = object.__hash__

    def __init__(self, noise, blur, truth):
        self.truth, self.scan, self.paths = truth, PROTOCOL, SimpleNamespace(tensor=str)
        self.mask = self.tissue = np.ones(PROTOCOL.shape, bool)
        self.gradients, self.weighted = PROTOCOL.gradients, PROTOCOL.bvals > 0
        rng = np.random.default_rng(0)
        along = rng.uniform(0.6e-3, 1.6e-3, (*PROTOCOL.shape, 1))
        clean = 100 * np.exp(-PROTOCOL.bvals * (0.4e-3 + along * self.gradients[:, 0] ** 2))
        noise_image = rng.normal(size=clean.shape)
        for method in (TRUTH, *LABELS):
            data = ndimage.gaussian_filter(clean, (0, blur.get(method, 0), 0, 0))
            data += noise.get(method, method != TRUTH) * noise_image
            series = Series(data, PROTOCOL.affine, PROTOCOL.bvals, self.gradients)
            self[method] = MethodImages(data[..., 1:], series, self.mask)

    def cut(self, _):
        return self[TRUTH].tensor.fa


def verdicts(text, scene):
    return {judge(claim, scene).held for claim in CLAIMS if text in claim.text and "Not the" not in claim.text} - {
        "not tested"
    }


@pytest.mark.parametrize("truth", [True, False])
@pytest.mark.parametrize(
    ("text", "noise", "blur", "expected"),
    [
        ("MUSE is noisier", dict.fromkeys(MUSES, 3), {}, "yes"),
        ("MUSE is noisier", {}, {}, "no"),
        ("MUSE is noisier", dict.fromkeys(MUSES, 0.3), {}, "no"),
        ("degrades less", dict.fromkeys(MUSES, 3), {}, "yes"),
        ("degrades less", dict.fromkeys(MUSES, 0.3), {}, "no"),
        ("CS ", {}, {"svs": 1, "irls": 1}, "yes"),
        ("CS ", {}, {}, "no"),
        ("CS ", {"svs-cs": 1.5, "irls-cs": 1.5}, {"svs": 1, "irls": 1}, "yes"),
        ("CS ", {}, {"svs-cs": 1, "irls-cs": 1}, "no"),
        ("equivalent", {}, {}, "yes"),
        ("equivalent", {"lifted-p1": 3}, {}, "no"),
        ("equivalent", {"svs": 3}, {}, "no"),
    ],
)
def test_a_claim_holds_only_where_it_was_built_in(text, noise, blur, expected, truth):
    assert verdicts(text, Scene(noise, blur, truth)) == {expected}


@pytest.mark.parametrize(
    ("interval", "lower", "equivalent", "higher"),
    [
        ((0.8, 0.9), "yes", "no", "no"),
        ((0.9, 1.0), "undecided", "undecided", "no"),
        ((0.97, 1.04), "no", "yes", "no"),
        ((1.04, 1.2), "no", "undecided", "undecided"),
        ((1.06, 1.2), "no", "no", "yes"),
        ((np.nan, np.nan), "undecided", "undecided", "undecided"),
    ],
)
def test_a_claim_is_decided_only_by_its_whole_interval(interval, lower, equivalent, higher):
    assert [Finding("", each, 1, interval).held for each in (LOWER, EQUIVALENT, HIGHER)] == [lower, equivalent, higher]


def test_what_was_not_measured_neither_holds_nor_fails():
    for first, second in ((np.nan, 1), (1, np.nan), (0, 0)):
        row = Finding.ratio("", HIGHER, Jackknife(first), Jackknife(second)).row("fig4", "", "measured")
        assert row["held"] == "not tested"
        assert row["note"]


def turned(*degrees):
    radians = np.radians(degrees * 3)
    vectors = np.c_[np.cos(radians), np.sin(radians), 0 * radians]
    return SimpleNamespace(v1=vectors, peaks=np.pad(vectors, ((0, 0), (0, 6))))


def test_folds_and_odfs_are_judged_in_their_own_regions():
    where = {"folds": np.tile([False, True], 3), "regions": np.tile([1, 2], 3), "true": turned(0, 0)}
    where |= {"mask": np.ones(6, bool), "blocks": np.arange(6) // 2}
    good = SimpleNamespace(multi_shot=turned(8, 5), resampled=turned(4, 25), **where)
    assert follows_folds(good).value == pytest.approx(0.2)
    assert [(each.value, each.held) for each in odf_agreement(good)] == [(pytest.approx(x), "yes") for x in (4, 5)]
    bad = SimpleNamespace(multi_shot=turned(0, 30), resampled=turned(20, 25), **where)
    assert {each.held for each in (follows_folds(bad), *odf_agreement(bad))} == {"no"}


def test_the_papers_speed_up_is_judged_on_its_own_algorithms_at_both_distances(tmp_path):
    seconds = {"svs-svd": (12, 8), "svs-cs-svd": (40, 30), "svs": (1, 1), "lifted": (4, 2), "lifted-cs": (20, 5)}
    seconds |= {"irls": (0.01, 0.01)}
    methods = {name: {"seconds": near, "looser_seconds": far, "images": 1} for name, (near, far) in seconds.items()}
    write_json(tmp_path / "times.json", {"matrix": 256, "methods": methods | {"irls-cs": {"images": 1}}})
    table_stage([tmp_path / "times.json"], tmp_path / "table1.tsv")
    rows = list(speed_rows(pd.read_csv(tmp_path / "table1.tsv", sep="\t")))
    assert [row["held"] for row in rows] == ["yes", "undecided", "yes", "not tested"]
    assert [(row["value"], row["low"], row["high"]) for row in rows[:3]] == [(3, 3, 4), (2, 2, 6), (400, 200, 400)]
