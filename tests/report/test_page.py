"""The page as Chromium shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest
from support import reported

from msdwi.io.layout import ScanPaths
from msdwi.models.comparison import compare_stage
from msdwi.report.stages import report_stage
from msdwi.settings.config import FitSettings

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
PROBE = """<!DOCTYPE html><meta charset="utf-8"><pre id="found"></pre><script>
function look(frame) {
  const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
  document.getElementById("found").textContent = JSON.stringify({
    text: Object.fromEntries(all("[id], h1").map(e => [e.id || e.localName, e.innerText])),
    everything: page.body.textContent,
    tops: Object.fromEntries(all("[id]").map(e => [e.id, e.getBoundingClientRect().top])),
    images: all("img").map(e => [e.parentNode.id, e.naturalWidth, e.alt]),
    addresses: all("[src], [href]").map(e => (e.src || e.href).slice(0, 5)),
    requests: frame.contentWindow.performance.getEntriesByType("resource").length,
    active: all("script, link, iframe, [onerror]").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
}
</script><iframe src="page.html" width="700" height="800" onload="look(this)"></iframe>"""


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """What the browser found in a report that was copied away from its results."""
    chromium = shutil.which("chromium")
    if not chromium:
        pytest.skip("chromium is not on PATH")
    results, alone = tmp_path_factory.mktemp("results"), tmp_path_factory.mktemp("alone")
    series = reported.ball()
    paths = ScanPaths(results, "sub-<i>'0\"1")
    reported.finish(paths, series, raw=True, correction="model", simulated=True, warnings=[reported.AWKWARD])
    reported.finish(paths.single_shot, reported.ball((31, 31, 9), read_sign=-1), warnings=["The other is odd."])
    reported.list_dropout(paths, 5, 2)
    compare_stage(paths, FitSettings(), 1)
    report_stage(paths, True, threads=3)
    shutil.copy(paths.report, alone / "page.html")
    (alone / "probe.html").write_text(PROBE)
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [chromium, *FLAGS.split(), *as_root, f"--user-data-dir={alone / 'profile'}"]
    done = subprocess.run([*command, (alone / "probe.html").as_uri()], capture_output=True, check=True, timeout=180)
    return json.loads(html.unescape(re.search('<pre id="found">(.*?)</pre>', done.stdout.decode(), re.S)[1]))


@pytest.mark.slow
def test_every_picture_loads_with_no_other_file(seen):
    names = [
        "fit",
        "worst_volume",
        "overview",
        "shots",
        "coils",
        "residuals",
        "worst",
        "poses",
        "motion",
        "mask",
        "anisotropy",
        "fibres",
        "comparison",
    ]
    assert [name for name, width, description in seen["images"] if width > 500 and description] == names
    assert set(seen["addresses"]) == {"data:"}
    assert seen["requests"] == 0


def test_the_comparison_has_its_numbers_and_the_other_scans_warnings(seen):
    assert "Single-shot scan, input. The other is odd." in seen["text"]["warnings"]
    cells = seen["text"]["statistics"].splitlines()[1].split("\t")
    assert cells[:2] == ["FA", "uniform"]
    assert [float(cell) for cell in cells[3:6]] == pytest.approx([0.8, 0.8, 0], abs=0.03)


def test_names_stay_text(seen):
    assert seen["text"]["h1"].startswith("sub-<i>'0\"1")
    assert reported.AWKWARD in seen["text"]["warnings"]
    assert reported.AWKWARD in seen["text"]["inputs"]
    assert seen["active"] == 0


def test_warnings_come_first_and_the_page_fits_a_narrow_window(seen):
    assert min(seen["tops"], key=seen["tops"].get) == "warnings"
    assert seen["text"]["warnings"].startswith("Results may be wrong")
    assert seen["overflow"] == 0


def test_the_page_states_what_was_acquired_assumed_and_found(seen):
    assert "Simulated data" in seen["text"]["h1"]
    for fact in ("33 × 31 × 5", "71.5 ms", "1 at b=0, 30 at b=1000", "The frame was assumed.", "Volume 5, slice 2"):
        assert fact in seen["everything"]
    assert "Residual / noise\n0.90\nUnconverged images\n1" in seen["text"]["numbers"]
    assert "msdwi 9.8.7" in seen["text"]["methods"]
