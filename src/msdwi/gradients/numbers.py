"""Rows of numbers, however an editor, a script or a spreadsheet wrote them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msdwi.errors import InputError
from msdwi.text import COMMENT_MARK

_NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|nan)", re.I)
_COMMENT = re.compile(f"({COMMENT_MARK}|%|//).*")
_PUNCTUATION = str.maketrans(dict.fromkeys("\u2212\u2013", "-") | dict.fromkeys("[]()\"'", ""))
_GROUPED = re.compile(r"[1-9][0-9]?([.,])[0-9]{3}")
MAX_LENGTH = 1e30  # squares of anything below this are finite


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]  # as written
    values: list[float]


def content_lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines without their comments; those that hold only separators are dropped."""
    lines = enumerate((_COMMENT.sub("", line).strip() for line in text.split("\n")), 1)
    return [(number, line) for number, line in lines if re.search(r"""[^\s,;|"'\[\]]""", line)]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def _is_heading(line: str) -> bool:
    words = re.findall(r"[^\s,;|]+", line.translate(_PUNCTUATION))
    return not words or (not _is_number(words[0]) and 2 * sum(map(_is_number, words)) <= len(words))


def _commas_are_decimal(lines: list[str]) -> bool:
    """True where something else parts the cells, or where each of several lines is one number."""
    cells = [re.findall(r"[^\s;|]+", line.translate(_PUNCTUATION)) for line in lines]
    return all(_is_number(cell) and "," not in (cell[0], cell[-1]) for row in cells for cell in row) and (
        sum(map(len, cells)) > 1
    )


def parse_row(path: Path, number: int, line: str, decimal_commas: bool | None = None) -> Row:
    if decimal_commas is None:
        decimal_commas = _commas_are_decimal([line])
    if re.search(r'"\s*,\s*"|"\s*,\s*[-0-9]|[0-9]\s*,\s*"', line):  # CSV, which quotes a cell with a decimal comma
        line = re.sub(r'"[^"]*"|,', lambda part: ";" if part[0] == "," else part[0], line)
        decimal_commas = True
    if re.search(r"\(\s*[0-9]+([.,][0-9]+)?\s*\)", line):
        raise InputError(path, f"line {number} has a number in brackets; write a negative number with a minus sign")
    marks = ";|" if decimal_commas else ",;|"
    fields = re.split(f"[{marks}]", line.translate(_PUNCTUATION).strip(f"{marks} \t\xa0"))
    if not all(field.strip() for field in fields):
        raise InputError(path, f"line {number} has an empty cell")
    cells = [cell for field in fields for cell in field.split()]
    for cell in cells:
        if not _is_number(cell) or abs(float(cell.replace(",", "."))) > MAX_LENGTH:
            raise InputError(path, f"line {number}: {cell[:30]!r} is not a number that a gradient table can hold")
    return Row(number, cells, [float(cell.replace(",", ".")) for cell in cells])


def parse_rows(path: Path, text: str) -> tuple[list[str], list[Row]]:
    """The words of the last line above the numbers, which may name the columns, and the rows."""
    lines = content_lines(text)
    start = next((index for index, (_, line) in enumerate(lines) if not _is_heading(line)), None)
    if start is None:
        raise InputError(path, "holds no numbers, so it is not a gradient table")
    names = re.findall(r"[^\s,;|]+", lines[start - 1][1].translate(_PUNCTUATION).lower()) if start else []
    decimal_commas = _commas_are_decimal([line for _, line in lines[start:]])
    return names, [parse_row(path, number, line, decimal_commas) for number, line in lines[start:]]


def as_matrix(path: Path, rows: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the cells as written."""
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            sizes = f"line {row.line} has {len(row.cells)} numbers, but line {rows[0].line} has {len(rows[0].cells)}"
            raise InputError(path, f"{sizes}; every row must be as long")
    return np.array([row.values for row in rows]), np.array([row.cells for row in rows], object)


def refuse_grouped_thousands(path: Path, cells: list[str]) -> None:
    """A b-value of 1,000 or 1.000 could be a thousand or one, unless a larger one shows what the mark means."""
    decimal_marks = {mark for cell in cells for mark in ",." if re.match(rf"[0-9]{{3,}}[{mark}]", cell)}
    for cell in cells:
        if (match := _GROUPED.fullmatch(cell)) and match[1] not in decimal_marks:
            raise InputError(path, f"the b-value {cell} is ambiguous; write it in s/mm² with no thousands separator")
