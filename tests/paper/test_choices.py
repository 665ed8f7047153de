"""Which scans, slices and boxes are shown."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.runs import ROOT

from msdwi.errors import InputError
from msdwi.io.series import save_image
from msdwi.paper.contents import Contents
from msdwi.paper.selection import Selection, spread_slices
from msdwi.paper.simulation import EFFECTS, protocol
from msdwi.paper.zooms import strongest
from msdwi.settings.base import build
from msdwi.settings.config import Config, FigureSettings
from msdwi.simulate.protocol import PRESETS
from msdwi.study.config import load_config
from msdwi.study.plan import Plan, ScanInput


@pytest.fixture
def study(tmp_path):
    save_image(tmp_path / "images.nii.gz", np.ones((4, 4, 4)), np.eye(4))

    def cast(names=("sub-nifti", "sub-a", "sub-b"), **settings):
        plan = Plan(Config(figures=FigureSettings(**settings)))
        for name in names:
            path = tmp_path / ("images.nii.gz" if name == "sub-nifti" else f"{name}.h5")
            plan.add(ScanInput(name, path), ScanInput("", Path("twin.nii.gz")) if name == "sub-b" else None)
        return Contents(plan)

    return cast


def roles(cast):
    return [cast.role(field).scan for field in ("3t", "7t")]


def test_a_users_scans_are_drawn_and_never_replaced_by_simulations(study):
    assert roles(study()) == ["sub-a", "sub-b"]
    assert roles(study(["sub-a"])) == ["sub-a", "sub-a"]
    assert roles(study(["sub-a", "sub-c"], scan_3t="sub-c")) == ["sub-c", "sub-c"]
    assert roles(study(scan_3t="sub-b", scan_7t="sub-a")) == ["sub-b", "sub-a"]
    assert set(study().stand_ins) == {"sub-timed192", "sub-timed256"}


def test_a_subject_with_a_stand_ins_name_keeps_its_file(study):
    cast = study(["sub-timed192"])
    assert not cast.plan.sources["sub-timed192"].simulated
    assert cast.plan.sources[cast.timed[192]].simulated


def test_scans_that_cannot_play_are_refused(study):
    with pytest.raises(InputError, match="need a raw scan"):
        roles(study(["sub-nifti"]))
    with pytest.raises(InputError, match="the raw scans are sub-a, sub-b"):
        roles(study(scan_7t="sub-nifti"))
    with pytest.raises(InputError, match="no scan sheet"):
        roles(Contents(Plan.from_config(Config(figures=FigureSettings(scan_3t="sub-a")))))


@pytest.mark.parametrize(
    "values", [{"slices_3t": [2, 2]}, {"slices_3t": [-1]}, {"zooms_7t": [1, 2, 3]}, {"shape_3t": [4, 64, 3]}]
)
def test_bad_settings_are_refused(values):
    with pytest.raises(InputError, match=next(iter(values))):
        build(FigureSettings, values, "config")


def test_the_full_config_simulates_the_papers_protocols():
    cast = Contents(Plan.from_config(load_config([ROOT / "config/figures-full.yaml"])))
    for field in ("3t", "7t"):
        full = protocol(cast.stand_ins[cast.role(field).scan])
        assert full.scalp == PRESETS["demo"].scalp > 0
        assert replace(full, **dict.fromkeys(EFFECTS[field], 0)) == PRESETS[field]


def test_a_reduced_scan_keeps_square_pixels_and_the_snr_of_both_averages():
    stand_in = Contents(Plan.from_config(Config())).stand_ins["sub-fig3t"]
    reduced = protocol(replace(stand_in, averages=1))
    assert reduced.voxel_mm[0] == pytest.approx(reduced.voxel_mm[1])
    assert reduced.snr == pytest.approx(np.sqrt(2) * PRESETS["3t"].snr)


def test_slices_are_spread_over_the_bulk_of_the_brain():
    mask = np.zeros((10, 10, 20), bool)
    mask[:2, :, :], mask[:, :, 5:14] = True, True
    assert spread_slices(mask, 3) == [9, 6, 12]
    assert spread_slices(mask[:, :, 9:10], 3) == [0]


def test_the_jobs_of_a_method_cover_each_volume_once():
    selection = Selection([0], [0, 2, 3, 5, 7, 8, 9])
    assert selection.parts("svs-cs") == [[0, 2, 3, 5, 7], [8, 9]]
    assert selection.parts("muse") == [selection.volumes]


def test_boxes_find_the_interest_keep_apart_and_stay_inside():
    interest = np.zeros((40, 50))
    interest[10:15, 30:35], interest[38:, :2] = 1, 2
    first = strongest(interest, 5, [])
    assert first == (12, 32, 5)
    assert strongest(interest, 5, [first]) == (37, 2, 5)
