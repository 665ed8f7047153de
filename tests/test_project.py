"""The pins, the docs' links and the public interface."""

import re
import tomllib
from importlib.metadata import requires

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support.runs import ROOT

import msdwi
from msdwi.files import atomic

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_the_pins_satisfy_pyproject_and_leave_nothing_unpinned():
    lines = [line for line in (ROOT / "envs/requirements.txt").read_text().splitlines() if not line.startswith("#")]
    pins = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    wanted = PROJECT["dependencies"] + [entry for extra in PROJECT["optional-dependencies"].values() for entry in extra]
    for requirement in map(Requirement, wanted):
        assert requirement.specifier.contains(pins[canonicalize_name(requirement.name)]), requirement
        for further in map(Requirement, requires(requirement.name) or []):
            assert further.marker is not None or canonicalize_name(further.name) in pins


def test_the_conda_environment_uses_the_same_pins_and_a_python_that_has_their_wheels():
    dependencies = yaml.safe_load((ROOT / "envs/environment.yaml").read_text())["dependencies"]
    python = f"python{PROJECT['requires-python']},<3.14"
    assert dependencies == [python, "pip", {"pip": ["--requirement requirements.txt"]}]


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_public_names():
    assert msdwi.__all__ == ["InputError", "Reconstruction", "__version__", "estimate_maps", "reconstruct"]
    assert all(hasattr(msdwi, name) for name in msdwi.__all__)


def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(tmp_path):
    def fail_halfway():
        with atomic(tmp_path / "result.txt") as scratch:
            scratch.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "result.txt").write_text("old")
    with pytest.raises(OSError, match=r"/result\.txt"):
        fail_halfway()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"result.txt": "old"}
