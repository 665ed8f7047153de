"""The scan sheet: one row for each scan of a study, or for each run of a scan.

A row may have settings for itself, in columns such as `convert.shots`.
"""

import difflib
import json
import logging
import os
import re
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import jsonschema

from msdwi.errors import InputError
from msdwi.settings.base import build, schema
from msdwi.settings.config import Config
from msdwi.study.sheet_cells import column_name, read_cells

SECTIONS = ("convert", "gradients", "acquisition")  # those that describe a scan's files
COLUMN_PATTERN = rf"^({'|'.join(SECTIONS)})\."
COLUMNS = [f"{section}.{entry.name}" for section in SECTIONS for entry in fields(getattr(Config, section))]
_ALL_SECTIONS = [entry.name for entry in fields(Config) if is_dataclass(entry.type)]
RowSettings = dict[str, dict[str, Any]]  # by section and name

MAX_LABEL = 64
_PREFIXES = {"subject": "sub-", "session": "ses-", "run": "run-"}
_LABEL = f"[A-Za-z0-9]{{1,{MAX_LABEL}}}"
_AS_TEXT = "'=\""  # spreadsheet users type '01 or ="01" to keep the zero
_FILES = {
    "input": "The raw data, or a NIfTI series that skips reconstruction. Paths are relative to the sheet's folder.",
    "bval": "The b-values, if they are neither beside the input under its name, nor in its header, nor in `bvec`.",
    "bvec": "The directions, in any supported format: FSL, MRtrix, GE tensor.dat or Siemens .dvs.",
    "calibration_scan": "Raw data of a separate gradient-echo or EPI scan, for the coil maps.",
    "noise_scan": "Raw data of a separate noise scan, to whiten the coils.",
    "reversed": "A scan with the opposite phase encoding, raw or NIfTI. Each run may have its own.",
    "fieldmap": "In place of `reversed`: a measured field map in Hz, as NIfTI.",
    "mask": "Your own brain mask, as NIfTI, in place of the automatic one.",
    "single_shot": "A single-shot scan of the same head, raw or NIfTI. Naming one turns the comparison on.",
    "single_shot_bval": "As `bval`, for the single-shot scan.",
    "single_shot_bvec": "As `bvec`, for the single-shot scan.",
    "single_shot_reversed": "As `reversed`, for the single-shot scan.",
    "single_shot_calibration_scan": "As `calibration_scan`, for the single-shot scan.",
}
_OF_WHOLE_SCAN = list(_FILES)[list(_FILES).index("fieldmap") :]  # and not of one run
SCHEMA: dict[str, Any] = {
    "$schema": "https://json-schema.org/draft/2020-12/schema",
    "description": "One row of the scan sheet, without its empty cells.",
    "type": "object",
    "properties": {
        "subject": {
            "type": "string",
            "pattern": f"^(sub-)?{_LABEL}$",
            "description": "The subject's label, in letters and digits, with or without `sub-`; 01 stays 01.",
        },
        "session": {
            "type": "string",
            "pattern": f"^(ses-)?{_LABEL}$",
            "description": "The session's label, with or without `ses-`, for a subject with several scans.",
        },
        "run": {
            "type": "string",
            "pattern": "^(run-)?[0-9]{1,9}$",
            "description": "The run's number. Rows that differ only in it are corrected and fitted together.",
        },
        **{column: {"type": "string", "description": meaning} for column, meaning in _FILES.items()},
        "notes": {"type": "string", "description": "Your own remarks, which msdwi ignores."},
    },
    "required": ["subject", "input"],
    "dependentRequired": {column: ["single_shot"] for column in _FILES if column.startswith("single_shot_")},
    "patternProperties": {COLUMN_PATTERN: {"type": "string", "description": "A setting for this row alone."}},
    "additionalProperties": {"description": "A column of your own, which msdwi ignores."},
}
_VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)
_SYNONYMS = {
    "participant": "subject",
    "sub": "subject",
    "ses": "session",
    "file": "input",
    "path": "input",
    "reverse": "reversed",
    "rpe": "reversed",
    "fmap": "fieldmap",
}
_FILLER = re.compile("^(brain|dwi|fsl)_?|_?(file|path|filename|id|label)$")  # as in brain_mask and bval_file
_OTHER_WORDS = (
    "task",
    "mass",
    "mark",
    "lesion",
    "eval",
    "reviewed",
    "received",
    "revised",
    "reserved",
    "field",
)  # close to our columns' names, but no misspellings
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScanRow:
    subject: str
    session: str | None
    input: Path
    bval: Path | None = None
    bvec: Path | None = None
    single_shot: Path | None = None
    single_shot_bval: Path | None = None
    single_shot_bvec: Path | None = None
    mask: Path | None = None
    run: str | None = None
    reversed: Path | None = None
    fieldmap: Path | None = None
    single_shot_reversed: Path | None = None
    settings: RowSettings = field(default_factory=dict)
    calibration_scan: Path | None = None
    noise_scan: Path | None = None
    single_shot_calibration_scan: Path | None = None

    @property
    def name(self) -> str:
        """The scan's, which its runs share."""
        return f"sub-{self.subject}" + (f"_ses-{self.session}" if self.session else "")

    def cells(self) -> dict[str, str]:
        """For a config that lists its rows."""
        cells = {column: str(value) for column, value in vars(self).items() if value and column != "settings"}
        for section, values in self.settings.items():
            cells |= {f"{section}.{name}": v if isinstance(v, str) else json.dumps(v) for name, v in values.items()}
        return cells


def _is_setting(column: str) -> bool:
    section, dot, _ = column.partition(".")
    return bool(dot) and section in _ALL_SECTIONS


def _check_setting_column(path: Path, column: str) -> None:
    """Refuse a setting that does not exist or cannot differ by row, even if its cells are empty."""
    section, _, name = column.partition(".")
    if section not in SECTIONS:
        allowed = ", ".join(SECTIONS)
        raise InputError(path, f"has the column {column!r}, but only settings of {allowed} can differ by row")
    if column not in COLUMNS:
        build(Config, {section: {name: None}}, path)  # its message names the likely one


def _value(folder: Path, column: str, cell: str) -> Any:
    """As a config file would give it. Numbers and booleans may stay text."""
    section, _, name = column.partition(".")
    if cell.lower() == "null":
        return None
    if "items" in schema(Config)["properties"][section]["properties"][name]:
        return re.findall(r"[^\s,;\[\]]+", cell)
    if column == "gradients.reference":
        return os.path.normpath(folder / os.path.expanduser(cell))  # noqa: PTH111 - Path's can raise
    return cell


def _read_row_settings(path: Path, line: int, record: dict[str, str]) -> RowSettings:
    """The checked values of a row's filled cells, which `record` has by column."""
    given: RowSettings = {}
    for column in filter(_is_setting, record):
        section, _, name = column.partition(".")
        given.setdefault(section, {})[name] = _value(path.absolute().parent, column, record[column])
    if not given:
        return given
    try:
        checked = asdict(build(Config, given, path))
    except InputError as error:
        raise InputError(path, f"line {line}: {error.cause}") from None
    return {section: {name: checked[section][name] for name in values} for section, values in given.items()}


def label(text: str, kind: str) -> str:
    """A "subject", "session" or "run" label without its prefix."""
    bare = text.strip().removeprefix(_PREFIXES[kind])
    if kind == "run" and not re.fullmatch("[0-9]{1,9}", bare):
        raise InputError(kind, f"{text!r} must be a whole number, as BIDS requires")
    if not re.fullmatch(_LABEL, bare):
        raise InputError(kind, f"{text!r} must be 1 to {MAX_LABEL} letters (A to Z) and digits, as BIDS requires")
    return bare


def _meant_column(column: str, present: list[str]) -> str | None:
    """The column of ours that an unknown name misspells, or stands for in a sheet that lacks it."""
    known = list(SCHEMA["properties"])
    alike = [name for name in known if abs(len(name) - len(column)) <= 2]
    if column not in _OTHER_WORDS and (close := difflib.get_close_matches(column, alike, 1, cutoff=0.75)):
        return close[0]
    if close := difflib.get_close_matches(column, COLUMNS, 1, cutoff=0.85):
        return close[0]
    bare = _FILLER.sub("", column) or column
    meant = _SYNONYMS.get(bare, bare.removesuffix("s"))
    return meant if meant in known and meant not in present else None


def _check_columns(path: Path, headings: list[str]) -> list[str]:
    columns = list(map(column_name, headings))
    for heading, column in zip(headings, columns, strict=True):
        if _is_setting(column):
            _check_setting_column(path, column)
        elif column not in SCHEMA["properties"]:
            if meant := _meant_column(column, columns):
                advice = f"did you mean {meant!r}? If it is a column of your own, give it a less similar name"
                raise InputError(path, f"unknown column {heading!r}; {advice}")
            continue
        if columns.count(column) > 1:
            raise InputError(path, f"has the column {column!r} twice")
    for column in SCHEMA["required"]:
        if column not in columns:
            raise InputError(path, f"lacks the column {column!r}")
    if own := [column for column in columns if column not in SCHEMA["properties"] and not _is_setting(column)]:
        log.info("%s has columns that msdwi does not use: %s", path.name, ", ".join(own))
    return columns


def _scan_row(path: Path, line: int, cells: dict[str, str]) -> ScanRow:
    record = {column: cell for column, cell in cells.items() if cell and cell.lower() != "n/a"}
    try:
        labels = {kind: label(record[kind].strip(_AS_TEXT), kind) for kind in _PREFIXES if kind in record}
    except InputError as error:
        raise InputError(path, f"line {line}: {error.source} {error.cause}") from None
    for problem in _VALIDATOR.iter_errors(record | labels):
        needed = problem.validator_value if problem.validator == "required" else ["single_shot"]
        empty = next(column for column in needed if column not in record)
        raise InputError(path, f"line {line}: the {empty} cell is empty, but this row needs it")
    folder = path.absolute().parent
    files = {column: folder / os.path.expanduser(record[column]) for column in _FILES if column in record}  # noqa: PTH111
    settings = _read_row_settings(path, line, record)
    return ScanRow(labels["subject"], labels.get("session"), run=labels.get("run"), settings=settings, **files)


def _check_runs(path: Path, rows: dict[int, ScanRow]) -> None:
    """The rows of one scan, by line."""
    for (line, row), (later_line, later) in combinations(rows.items(), 2):
        lines = f"lines {line} and {later_line}"
        if row.name != later.name or row.run is None or later.run is None or int(row.run) == int(later.run):
            raise InputError(
                path, f"{lines} are both {later.name}; give each scan its own session, or each run its number"
            )
        for column in _OF_WHOLE_SCAN:
            if len({getattr(row, column), getattr(later, column)} - {None}) > 1:
                raise InputError(
                    path, f"{lines} differ in {column}, but the runs of {row.name} share one; give it once"
                )
    if any(row.reversed for row in rows.values()) and any(row.fieldmap for row in rows.values()):
        raise InputError(path, f"line {min(rows)}: reversed and fieldmap each give the field; name only one")


def read_sheet(path: Path) -> list[ScanRow]:
    """The sheet's rows, with absolute paths. Whether those exist is left to each scan's own jobs."""
    cells = read_cells(path, SCHEMA)
    lines = cells.iloc[1:].itertuples(name=None)
    for line, cell in cells.iloc[:, (cells.iloc[0].map(column_name) == "").to_numpy()].stack().items():
        if cell:
            raise InputError(path, f"line {line[0]} has a cell under no heading; quote a path that holds the separator")
    columns = _check_columns(path, list(cells.iloc[0]))
    records = {line: dict(zip(columns, values, strict=True)) for line, *values in lines}
    for line, record in records.items():
        if broken := [column for column in _FILES if "\n" in record.get(column, "")]:
            raise InputError(
                path, f"line {line} has a line break in its {broken[0]} cell, or a quote that is not closed"
            )
    return _checked_rows(path, records)


def listed_rows(rows: list[Any]) -> list[ScanRow]:
    """The same from a config that lists them, each as a mapping from columns to cells."""
    path = Path("scans")
    records = {}
    for line, row in enumerate(rows, 1):
        if not isinstance(row, dict) or not all(isinstance(row.get(key) or "", str) for key in ("subject", "session")):
            raise InputError(path, f"line {line} must be a mapping of columns, with its labels in quotes, as in '01'")
        cells = ("" if cell is None else str(cell) for cell in row.values())
        records[line] = dict(zip(_check_columns(path, list(map(str, row))), cells, strict=True))
    return _checked_rows(path, records)


def _checked_rows(path: Path, records: dict[int, dict[str, str]]) -> list[ScanRow]:
    scans: dict[str, dict[int, ScanRow]] = {}
    for line, record in records.items():
        row = _scan_row(path, line, record)
        scans.setdefault(row.name.lower(), {})[line] = row  # some file systems ignore case
    if not scans:
        raise InputError(path, "lists no scans")
    for rows in scans.values():
        _check_runs(path, rows)
    return [row for rows in scans.values() for row in rows.values()]
