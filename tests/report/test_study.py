"""The study's table and page."""

import re

import numpy as np
import pandas as pd
import pytest

from msdwi.report.table import write_study, write_table

AWKWARD = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Of twelve scans, 03 is noisy, 04 unusually clean, 05 has a warning, 06 failed and 12 has left the sheet."""
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    names = [f"sub-{number:02}" for number in range(1, 13)]
    for number, name in enumerate(names, 1):
        row = {"subject": name[4:], "session": None, "format_version": 1, "warnings": 1}
        if number < 12:  # which is from an earlier release
            row |= {"snr_b0": {3: 12, 4: 70}.get(number, rng.normal(30, 2)), "serious_warnings": int(number == 5)}
            row |= {"first_warning": AWKWARD if number == 5 else None, f"cnr_b{2000 if number < 3 else 700}": 2}
        write_table(folder / f"qc/{name}.tsv", pd.DataFrame([row]))
        (folder / f"{name}.html").touch()
    statuses = dict.fromkeys(names[:-1], "done") | {"sub-06": "failed", "sub-13_ses-a": "unfinished"}
    write_study(sorted(folder.glob("qc/*.tsv")), statuses, folder / "qc.tsv")
    table = pd.read_csv(folder / "qc.tsv", sep="\t", dtype=str, keep_default_na=False).set_index("subject")
    return table, (folder / "qc.html").read_text()


def test_every_scan_has_a_row_and_a_failed_one_no_old_figures(study):
    table, _ = study
    assert table["status"][table["status"] != "done"].to_dict() == {
        "06": "failed",
        "12": "not_in_sheet",
        "13": "unfinished",
    }
    assert table.loc[["03", "06", "13"], "snr_b0"].tolist() == ["12", "n/a", "n/a"]
    assert table.loc["13", "session"] == "a"
    assert list(table.columns[-2:]) == ["cnr_b700", "cnr_b2000"]


def test_the_page_puts_first_what_needs_a_look(study):
    _, page = study
    order = re.findall('<tr id="sub-(..)', page)
    assert (order[:5], order[-1]) == (["06", "13", "05", "03", "01"], "12")
    assert re.findall('class="out"><title>(.*?)<', page) == ["sub-03: 12"]
    assert ('href="sub-05.html"' in page, 'href="sub-06.html"' in page) == (True, False)
    assert "<script" not in page
    assert "&lt;script&gt;" in page
