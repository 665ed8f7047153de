"""The kernel cache, on a small package of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import msdwi
from msdwi.numerics.jit import kernel_sources

KERNEL = """
from msdwi.numerics.jit import kernel
from package.factor import factor
@kernel
def scaled(x):
    return factor() * x
"""
FACTOR = "from msdwi.numerics.jit import kernel\n@kernel\ndef factor():\n    return {}\n"
USE = "from package.kernels import scaled; print(scaled(7), sum(scaled.stats.cache_misses.values()))"


@pytest.fixture
def run(tmp_path):
    """Start jobs together; gives each one's result and whether it compiled."""
    (tmp_path / "package").mkdir()
    (tmp_path / "temporary").mkdir()
    (tmp_path / "package/kernels.py").write_text(KERNEL)
    (tmp_path / "package/factor.py").write_text(FACTOR.format(2))

    def start(count=1, cache="cache", prelude=""):
        places = {"NUMBA_CACHE_DIR": str(tmp_path / cache), "TMPDIR": str(tmp_path / "temporary")}
        words, environment = [sys.executable, "-B", "-c", prelude + USE], os.environ | places
        jobs = [
            subprocess.Popen(words, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True)
            for _ in range(count)
        ]
        return sorted(job.communicate()[0].strip() for job in jobs)

    return start


@pytest.mark.slow
def test_of_many_jobs_starting_at_once_one_compiles_and_the_install_is_untouched(run, tmp_path):
    assert run(12) == ["14 0"] * 11 + ["14 1"]
    assert sorted(path.name for path in (tmp_path / "package").iterdir()) == ["factor.py", "kernels.py"]


@pytest.mark.slow
def test_a_change_in_a_called_kernel_is_noticed(run, tmp_path):
    run()
    (tmp_path / "package/factor.py").write_text(FACTOR.format(3))
    assert run() == ["21 1"]


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "checksums"])
@pytest.mark.parametrize("is_cut", [True, False], ids=["cut short", "partly zeroed"])
def test_a_damaged_cache_repairs_itself(run, tmp_path, pattern, is_cut):
    run()
    for path in (tmp_path / "cache").rglob(pattern):
        whole = path.read_bytes()
        start = len(whole) // 20
        path.write_bytes(whole[:start] if is_cut else whole[:start] + bytes(4096) + whole[start + 4096 :])
    assert run() + run() == ["14 1", "14 0"]


def test_an_unusable_cache_folder_falls_back_on_the_temporary_one(run):
    assert run(cache="package/factor.py/below") + run(cache="package/factor.py/below") == ["14 1", "14 0"]


@pytest.mark.parametrize(
    "change",
    [
        "import sys; sys.modules['msdwi.numerics.internals'] = None",
        "import msdwi.numerics.internals as i; i.rtsys = object()",
    ],
    ids=["an import fails", "a method is gone"],
)
def test_plain_numba_compiles_and_caches_if_its_internals_change(run, tmp_path, change):
    prelude = f"{change}; "
    assert run(prelude=prelude) + run(prelude=prelude) == ["14 1", "14 0"]
    assert any((tmp_path / "cache").rglob("lock")) == ("rtsys" in change)
    assert not (tmp_path / "package/__pycache__").exists()


def test_the_cache_key_follows_imports_of_every_form_to_any_depth(tmp_path):
    sources = {
        "solver/kernels": "from msdwi.numerics.jit import kernel\nfrom msdwi.numerics import (\n    first,\n)\n",
        "solver/plain": "import msdwi.unused\n",
        "numerics/first": "from msdwi.second import TWO\n",
        "second": "import msdwi.third\n",
        "third": "from msdwi.numerics import first\n",
        "unused": "",
    }
    for name, text in sources.items():
        path = tmp_path / f"msdwi/{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    found = kernel_sources(tmp_path / "msdwi/solver", tmp_path)
    assert {path.stem for path in found} == {"kernels", "first", "second", "third"}
    solver = kernel_sources(Path(msdwi.__file__).parent / "recon/kernels")
    assert {"jit", "lanes", "algebra"} <= {path.stem for path in solver}
