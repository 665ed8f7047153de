"""The study's page: each measure across the scans, and the scans with those that need a look first."""

import base64
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd

from msdwi.io.layout import ScanPaths

MAX_SCORE = 3.5  # robust standard deviations from the median (Iglewicz and Hoaglin's rule)
MIN_SCANS = 5
MIN_SPREAD = 0.05  # of the median, so that a uniform study has no outliers


class StudyMeasure(NamedTuple):
    label: str
    form: str
    worse: int  # 1 if higher is worse, -1 if lower is, and 0 if both are
    least_spread: float = 0.0  # differences of this size never matter


MEASURES = {
    "snr_b0": StudyMeasure("SNR at b=0", "{:.0f}", -1),
    "neighbour_correlation": StudyMeasure("Neighbour correlation", "{:.2f}", -1),
    "fit_residual": StudyMeasure("Fit residual", "{:.1%}", 1),
    "slice_residual_max": StudyMeasure("Worst slice / noise", "{:.1f}", 1, 0.2),
    "impossible_tensors_max": StudyMeasure("Impossible tensors", "{:.0%}", 1, 0.02),
    "dropout_slices": StudyMeasure("Dropout slices", "{:.0f}", 1, 1),
    "misfit_slices": StudyMeasure("Other faulty slices", "{:.0f}", 1, 1),
    "fd_mean_mm": StudyMeasure("Motion, mm", "{:.2f}", 1, 0.1),
    "drift": StudyMeasure("Drift", "{:+.1%}", 0, 0.01),
    "shot_mismatch_max": StudyMeasure("Shot mismatch", "{:.0%}", 1, 0.01),
    "encoding_mismatch": StudyMeasure("Encoding mismatch", "{:.0%}", 1, 0.01),
    "mask_ml": StudyMeasure("Mask, ml", "{:.0f}", 0),
    "fa_median": StudyMeasure("Median FA", "{:.2f}", 0),
    "md_median": StudyMeasure("Median MD, mm²/s", "{:.5f}", 0),
}


def outliers(values: pd.Series, measure: StudyMeasure) -> pd.Series:
    """Which scans lie far from the others, on the side that is worse."""
    departures = values - values.median()
    spread = max(1.4826 * departures.abs().median(), MIN_SPREAD * abs(values.median()), measure.least_spread, 1e-12)
    scores = (departures * measure.worse if measure.worse else departures.abs()) / spread
    return (scores > MAX_SCORE) & (values.count() >= MIN_SCANS)


def _strip(values: pd.Series, marked: pd.Series, measure: StudyMeasure) -> dict[str, Any]:
    """A dot for each scan, placed in percent by its value, and from top to bottom by its name."""
    heights = pd.Series(np.linspace(12, 88, len(values)), values.index)
    low, high = values.min(), values.max()
    places = 2 + 96 * ((values - low) / (high - low)).fillna(0.5)
    dots = [
        (name, round(places[name], 1), round(heights[name]), measure.form.format(values[name]), marked[name])
        for name in sorted(values.dropna().index, key=marked.__getitem__)
    ]
    ends = [measure.form.format(value) for value in (low, values.median(), high)]
    return {"label": measure.label, "dots": dots, "ends": ends}


def study_page(study: pd.DataFrame, results: Path) -> str:
    """`study` is the table as text, indexed by the scans' names. The page is to lie in `results`."""
    shells = {
        column: StudyMeasure(f"CNR at b={column[5:]}", "{:.1f}", -1, 0.1) for column in study.filter(like="cnr_b")
    }
    measures = dict([*MEASURES.items()][:1]) | shells | MEASURES
    numbers = study.reindex(columns=[*measures, "warnings", "serious_warnings"]).apply(pd.to_numeric, errors="coerce")
    warnings = numbers["serious_warnings"].fillna(numbers["warnings"]).fillna(0)  # earlier releases did not grade them
    current = numbers[study["status"] == "done"]
    measures = {column: measure for column, measure in measures.items() if current[column].count()}
    marked = pd.DataFrame({column: outliers(current[column], own) for column, own in measures.items()}, current.index)
    marked = marked.reindex(study.index, fill_value=False)

    def scan(name: str) -> dict[str, Any]:
        paths = ScanPaths(results, name)
        status = study.loc[name, "status"]
        finished = status in ("done", "not_in_sheet")
        picture = paths.thumbnail.read_bytes() if finished and paths.thumbnail.exists() else b""
        cells = (
            (measure.form, numbers.loc[name, column], marked.loc[name, column]) for column, measure in measures.items()
        )
        return {
            "name": name,
            "status": status,
            "report": paths.report.name if finished and paths.report.exists() else None,
            "picture": base64.b64encode(picture).decode(),
            "warnings": int(warnings[name]),
            "first_warning": study.loc[name].get("first_warning", "n/a"),
            "outliers": int(marked.loc[name].sum()),
            "cells": [("" if pd.isna(value) else form.format(value), mark) for form, value, mark in cells],
        }

    def urgency(own: dict[str, Any]) -> tuple:
        return own["status"] == "not_in_sheet", own["status"] == "done", not own["warnings"], -own["outliers"]

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(files("msdwi.report").joinpath("study.html").read_text(encoding="utf-8"))
    return template.render(
        scans=sorted(map(scan, study.index), key=urgency),
        strips=[_strip(current[column], marked[column], measure) for column, measure in measures.items()],
        limit=MAX_SCORE,
        fewest=MIN_SCANS,
    )
