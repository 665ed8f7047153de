import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import pytest
from support.runs import ROOT

from msdwi import InputError
from msdwi.settings.base import build, setting
from msdwi.settings.config import Config, FitSettings, GradientSettings
from msdwi.study.config import from_workflow, load_config
from msdwi.study.plan import Plan, ScanInput
from msdwi.study.sheet import read_sheet
from msdwi.study.template import config_text, generated_files, start_study


def written(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def test_the_generated_files_are_current():
    for name, text in generated_files().items():
        assert (ROOT / name).read_text(encoding="utf-8") == text, "run `make reference`"


def test_the_template_gives_the_defaults_with_or_without_its_comment_marks(tmp_path):
    opened = re.sub(r"^( *)# ", r"\1", config_text(), flags=re.MULTILINE)
    assert "\n  filter_size: 6\n" in opened
    for text in (config_text(), opened):
        assert load_config([written(tmp_path / "config.yaml", text)]) == Config()


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.name)
def test_the_shipped_configs_load(path):
    assert Plan.from_config(load_config([path])).scans == ["sub-01"]


def test_later_files_win_key_by_key_and_paths_follow_their_file(tmp_path):
    first = written(
        tmp_path / "a/one.yaml", "scans: s.tsv\nfit: {odf: csa, smoothing: 0}\ngradients: {reference: ../r.nii}"
    )
    second = written(tmp_path / "b/two.yaml", "results: out\nfit:\n  smoothing: 1e-2\nconvert:\n")
    config = load_config([first, second], {"keep_kspace": False})
    assert config.fit == FitSettings(odf="csa", smoothing=0.01)
    assert not config.keep_kspace
    found = (config.scans, config.results, config.gradients.reference)
    assert [Path(path).relative_to(tmp_path) for path in found] == [Path("a/s.tsv"), Path("b/out"), Path("r.nii")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("recontsruct: {p: 1}", "recontsruct is not a setting; did you mean reconstruct?"),
        ("fit: {colour: 1}", "fit.colour is not a setting; the settings here are"),
        ("reconstruct: {filter_size: 4.5}", "reconstruct.filter_size is 4.5, but must be a whole number"),
        ("reconstruct: {weight: .nan}", "must be a number"),
        ("reconstruct: fast", "must be a section"),
        ("preprocess: {correction: off}", "must be one of model, affine, none"),
        ("format_version: 2\nnew_key: 1", "has format version 2; upgrade"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"bad.yaml: .*{re.escape(message)}"):
        load_config([written(tmp_path / "bad.yaml", text)])


def test_quotes_and_capitals_change_nothing(tmp_path):
    plain = "keep_kspace: false\nfit: {odf: csa, smoothing: 1e-2, harmonic_order: 4}\ngradients: {frame: ras}"
    typed = """keep_kspace: "False"\nfit: {odf: CSA, smoothing: '1e-2', harmonic_order: "4"}\ngradients: {frame: RAS}"""
    first, second = (load_config([written(tmp_path / "config.yaml", text)]) for text in (plain, typed))
    assert first == second
    assert second.fit == FitSettings(odf="csa", smoothing=0.01, harmonic_order=4)


def test_a_setting_may_be_a_number_or_a_word():
    @dataclass(frozen=True)
    class Section:
        count: int | Literal["auto"] | None = setting("auto", "How many.", minimum=0)

    for given, meant in [(3, 3), ("3", 3), ("AUTO", "auto"), (None, None)]:
        assert build(Section, {"count": given}, "here").count == meant
    for given, demand in [("many", "a whole number or auto"), (2.5, "a whole number or auto"), (-1, "at least 0")]:
        with pytest.raises(InputError, match=demand):
            build(Section, {"count": given}, "here")


def test_each_run_and_companion_is_read_with_its_own_settings(tmp_path):
    heading = "subject,run,input,reversed,single_shot,single_shot_reversed,convert.shots,gradients.drop_volumes\n"
    (tmp_path / "s.csv").write_text(heading + "1,1,a,,,,2,5\n1,2,b,r,s,t,,\n2,1,c,,,,,\n")
    given = {
        "scans": str(tmp_path / "s.csv"),
        "convert": {"shots": 4},
        "acquisition": {"phase_encoding_direction": "j-"},
    }
    plan = Plan.from_config(load_config([], given))
    listed = given | {"scans": [row.cells() for row in read_sheet(tmp_path / "s.csv")]}
    assert Plan.from_config(load_config([], listed)).sources == plan.sources
    assert plan.parts("sub-2") == ["sub-2"]
    names = plan.parts("sub-1") + plan.parts("sub-1_acq-singleshot")
    read = [(*plan.reading(name), plan.acquisition(name), plan.sources[name].input.name) for name in names]
    assert [(file, c.shots, g.drop_volumes, a.phase_encoding_direction) for c, g, a, file in read] == [
        ("a", 2, (5,), "j-"),
        ("b", 4, (), "j-"),
        ("r", 2, (), "j"),
        ("s", None, (), None),
        ("t", None, (), None),
    ]


def test_separate_scans_are_shared_stamped_and_recorded(tmp_path):
    rows = ["subject,run,input,calibration_scan,noise_scan,reversed", "01,1,a.h5,gre.h5,,pa.h5", "01,2,b.h5,,noise.h5,"]
    (tmp_path / "scans.csv").write_text("\n".join([*rows, "01,3,c.h5,later.h5,,", "01,4,d.h5,,,", "02,,e.h5,,,"]))
    (tmp_path / "gre.h5").write_text("first")

    def planned():
        return Plan.from_config(Config(scans=str(tmp_path / "scans.csv")))

    plan = planned()
    names = [*plan.parts("sub-01"), "sub-02"]
    shared = [[path.stem for path in plan.sources[name].separate.values()] for name in names]
    assert shared == [["gre", "noise"]] * 2 + [["later", "noise"]] * 2 + [["gre", "noise"], []]
    assert plan.inputs("sub-01")[tmp_path / "gre.h5"] == "calibration scan"
    before = [plan.stamps(name, data_only=True) for name in names]
    (tmp_path / "gre.h5").write_text("second")
    changed = [planned().stamps(name, data_only=True) != old for name, old in zip(names, before, strict=True)]
    assert changed == [True, True, False, False, True, False]


def test_a_plan_keeps_table_settings_from_the_single_shot_scan(tmp_path):
    plan = Plan(replace(Config(), gradients=GradientSettings(axes="y,x,z")))
    plan.add(
        ScanInput("sub-01_ses-a", tmp_path / "é 'a'.h5", bvec=tmp_path / "t.dvs"), ScanInput("", tmp_path / "ss.nii")
    )
    assert [plan.reading(name)[1].axes for name in plan.sources] == ["y,x,z", "x,y,z"]


def test_init_overwrites_nothing(tmp_path):
    sheet = written(tmp_path / "scans.tsv", "mine")
    with pytest.raises(InputError, match="exists already"):
        start_study(tmp_path)
    assert list(tmp_path.iterdir()) == [sheet]


def test_init_writes_what_a_study_needs(tmp_path):
    start_study(tmp_path)
    text = (tmp_path / "config.yaml").read_text()
    assert [key for key in ("simulate:", "figures:", "one_pass:", "method:") if key in text] == ["method:"]
    assert "reversed" in (tmp_path / "scans.tsv").read_text().splitlines()[-1].split()


def test_a_workflows_config_may_have_keys_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ours = {"scans": [{"subject": "07", "input": "a.h5", "convert.shots": 2}], "results": "out"}
    for given in (ours | {"atlas": "jhu"}, {"msdwi": ours, "results": "theirs"}):
        config, results, with_figures = from_workflow(given)
        plan = Plan.from_config(config)
        assert (results, plan.results, with_figures) == (Path("out"), tmp_path / "out", False)
        assert (plan.sources["sub-07"].input, plan.reading("sub-07")[0].shots) == (tmp_path / "a.h5", 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "names no scans"),
        ({"atlas": "jhu", "simulate": None}, "names no scans"),
        ({"scans": "s.tsv", "recontsruct": {}}, "did you mean reconstruct?"),
        ({"msdwi": {"scans": "s.tsv", "atlas": "jhu"}}, "atlas is not a setting"),
        ({"scans": "s.tsv", "results": "out{1}"}, "has braces"),
        ({"scans": [{"subject": 1, "input": "a.h5"}]}, "labels in quotes"),
        ({"scans": [{"subject": "01", "inptu": "a.h5"}]}, "did you mean 'input'"),
    ],
)
def test_a_workflows_config_never_falls_back_on_the_demo(given, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Plan.from_config(from_workflow(given)[0])
