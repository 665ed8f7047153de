"""The pins, the docs' links and the public interface."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions, requires

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support.runs import ROOT

import msdwi
from msdwi.errors import size_text
from msdwi.files import atomic

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def needed(requirements, extra=""):
    """The requirements that apply here, and all that their installed packages ask for in turn."""
    for requirement in map(Requirement, requirements):
        if requirement.marker is None or requirement.marker.evaluate({"extra": extra}):
            yield requirement
            for wanted in requirement.extras or [""]:
                yield from needed(requires(requirement.name) or [], wanted)


def test_the_pins_satisfy_every_requirement_down_the_tree():
    lines = [line for line in (ROOT / "envs/requirements.txt").read_text().splitlines() if not line.startswith("#")]
    pins = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    extras = [entry for extra in PROJECT["optional-dependencies"].values() for entry in extra]
    for requirement in needed(PROJECT["dependencies"] + extras):
        assert requirement.specifier.contains(pins[canonicalize_name(requirement.name)]), requirement


def test_a_plain_install_brings_every_library_that_the_source_imports():
    installed = {canonicalize_name(requirement.name) for requirement in needed(PROJECT["dependencies"])}
    imported = set()
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    providers = packages_distributions()
    assert "numpy" in imported
    for name in imported - sys.stdlib_module_names - {"msdwi"}:
        assert installed & set(map(canonicalize_name, providers[name])), name


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_released_names_can_be_imported():
    names = {}
    exec("from msdwi import *", names)
    assert {"InputError", "Reconstruction", "__version__", "estimate_maps", "reconstruct"} <= names.keys()


def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(tmp_path):
    def fail_halfway():
        with atomic(tmp_path / "result.txt") as scratch:
            scratch.write_text("half")
            raise OSError(28, "No space left on device")

    (tmp_path / "result.txt").write_text("old")
    with pytest.raises(OSError, match=r"/result\.txt"):
        fail_halfway()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"result.txt": "old"}


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == msdwi.__version__


def test_a_size_keeps_three_figures():
    sizes = {0: "0 bytes", 999: "999 bytes", 4096: "4.1 kB", 999_999: "1 MB", 1_234_567: "1.23 MB", 8e10: "80 GB"}
    assert {count: size_text(count) for count in sizes} == sizes
