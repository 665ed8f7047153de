"""The cells of a sheet, as spreadsheets and editors save them."""

import csv
import io
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msdwi.errors import InputError
from msdwi.io.text import COMMENT_MARK, read_text

if TYPE_CHECKING:
    import pandas as pd

_COMMENT = re.compile(f'[" ]*{COMMENT_MARK}')
_DATA_FILE = re.compile(r"\S+\.(h5|mrd|dat|mat|np[yz]|cfl|nii|gz)", re.I)
MAX_NOTE_LINES = 100


def column_name(cell: str) -> str:
    """A heading as the schema spells it."""
    return re.sub(r"[\s-]+", "_", cell.strip().lower())


def _find_header(path: Path, lines: list[str], schema: dict[str, Any]) -> tuple[int, str]:
    """The index of the line that names the columns, below any title, and the separator that it uses."""
    candidates = []
    for index, line in enumerate(lines[:100]):
        for separator in ("\t", ",", ";", "|", " "):
            names = [column_name(cell.strip(" \"'")) for cell in line.split(separator) if cell.strip()]
            known = sum(name in schema["properties"] for name in names)
            if known and len(names) > 1 and not _COMMENT.match(line):
                complete = set(schema["required"]) <= set(names)
                rank = (complete, complete and separator != " ", known**2 / len(names))
                candidates.append((rank, index, separator))
    if not candidates:
        raise InputError(path, "has no header line; it needs the columns subject and input, parted by tabs or commas")
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _read_row(path: Path, lines: list[str], start: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row that begins at index `start`, and its number of lines: a quoted cell may span several."""
    padded_quotes = re.compile(f'(^|[{separator}]) *("(?:[^"]|"")*"(?!")) *')
    for count in range(1, min(MAX_NOTE_LINES, len(lines) - start) + 1):
        text = "\n".join(lines[start : start + count])
        text = text.replace("\t", " ").strip() if separator == " " else padded_quotes.sub(r"\1\2", text)
        with suppress(csv.Error):
            return next(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)), count
    cause = "has a quote that is not closed, or a cell that is too long"
    raise InputError(path, f'line {start + 1} {cause}; inside a quoted cell, write a quote as ""')


def _names_a_scan(line: str, separator: str) -> bool:
    """Whether the part of a line that is still inside a quote has a cell that is just a data file's name."""
    cells = line.partition('"')[0].split(separator)
    return len(cells) > 1 and separator != " " and any(_DATA_FILE.fullmatch(cell.strip()) for cell in cells)


def read_cells(path: Path, schema: dict[str, Any]) -> "pd.DataFrame":
    """Trimmed text cells from the header down, indexed by line number, without comments and empty rows.

    The header is the line that names most of the `schema`'s columns.
    """
    import pandas as pd  # a run on one file reads no sheet

    lines = read_text(path).split("\n")
    start, separator = _find_header(path, lines, schema)
    rows = {}
    while start < len(lines):
        count = 1
        if not (_COMMENT.match(lines[start]) or re.fullmatch(r"[-=|+:\s]*", lines[start])):
            rows[start + 1], count = _read_row(path, lines, start, separator)
        for swallowed in lines[start + 1 : start + count]:
            if _names_a_scan(swallowed, separator):
                raise InputError(path, f"line {start + 1} has a quote that is not closed before the next scan's row")
        start += count
    cells = (
        pd.DataFrame([dict(enumerate(row)) for row in rows.values()], list(rows), dtype=object)
        .fillna("")
        .map(str.strip)
    )
    return cells.loc[(cells != "").any(axis=1), (cells != "").any(axis=0)]
