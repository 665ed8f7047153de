"""Each use of Snakemake's internals, and its fallback. `announce_jobs` is tested by whole runs."""

from pathlib import Path

import pytest
from snakemake.api import SnakemakeApi
from snakemake.settings.types import ConfigSettings, GroupSettings, ResourceSettings

from msdwi.study import snakemake_internals as internals


@pytest.fixture
def workflow(tmp_path):
    (tmp_path / "Snakefile").write_text("rule all:\n    input: []\n")
    (tmp_path / "one.yaml").write_text("results: out\n")
    given = ConfigSettings(config={"keep_kspace": False}, configfiles=[tmp_path / "one.yaml"])
    with SnakemakeApi() as api:
        opened = api.workflow(ResourceSettings(cores=3), given, snakefile=tmp_path / "Snakefile", workdir=tmp_path)
        yield opened._workflow


def test_config_files_and_values_come_apart(workflow, tmp_path):
    assert internals.given_config(workflow, {}) == ([Path(tmp_path / "one.yaml")], {"keep_kspace": False})


def test_slices_are_grouped_by_scan_under_one_setting(workflow):
    workflow.group_settings = GroupSettings(group_components={"slices": 2})
    names = [internals.slice_group(workflow, scan, index) for scan in "ab" for index in range(3)]
    assert [names.index(name) for name in names] == [0, 0, 2, 3, 3, 5]
    assert {workflow.parent_groupids[name] for name in names} == {"slices"}


def test_without_them_the_config_and_the_slices_are_plain():
    assert internals.given_config(object(), {"results": "out"}) == ([], {"results": "out"})
    assert internals.slice_group(object(), "a", 0) is None
