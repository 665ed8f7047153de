"""The formats of gradient tables, recognised by content, however an editor, a script or a spreadsheet wrote them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from msdwi.data.shells import B0_THRESHOLD
from msdwi.errors import InputError
from msdwi.io.text import COMMENT_MARK, read_text

Format = Literal["FSL", "MRtrix", "b-first", "GE tensor.dat", "Siemens .dvs"]
MAX_LENGTH = 1e30  # squares of anything below this are finite

_NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|nan)", re.I)
_COMMENT = re.compile(f"({COMMENT_MARK}|%|//).*")
_PUNCTUATION = str.maketrans(dict.fromkeys("\u2212\u2013", "-") | dict.fromkeys("[]()\"'", ""))
_GROUPED = re.compile(r"[1-9][0-9]?([.,])[0-9]{3}")
_DVS_BLOCK = re.compile(r"\[\s*directions\s*=\s*([0-9]{1,9})\s*\]", re.I)
_DVS_VECTOR = re.compile(r"vector\s*\[\s*([0-9]{1,9})\s*\]\s*=\s*\((.*)\)", re.I)
_DVS_OPTIONS = {"coordinatesystem": ("xyz", "prs"), "normalisation": ("none", "unity", "maximum")}
_COLUMN_NAME = re.compile(r"(?:g|bvecs?|dir)?_?([xyz])|(b)(?:[-_]?val(?:ue)?s?)?")


@dataclass(frozen=True, eq=False)
class Table:
    """One list of directions, as the file has it."""

    format: Format
    vectors: np.ndarray  # (entry, 3), of any length
    bvals: np.ndarray | None = None
    system: str | None = None  # a .dvs block's CoordinateSystem

    @property
    def is_vendor_block(self) -> bool:
        """The vectors' lengths give the b-values, and the scan's first b=0 volumes are not listed."""
        return self.format in ("GE tensor.dat", "Siemens .dvs")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]  # as written
    values: list[float]


def _content_lines(text: str) -> list[tuple[int, str]]:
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


def _parse_row(path: Path, number: int, line: str, decimal_commas: bool | None = None) -> Row:
    if decimal_commas is None:
        decimal_commas = _commas_are_decimal([line])
    if re.search(r'"\s*,\s*"|"\s*,\s*[-0-9]|[0-9]\s*,\s*"', line):  # CSV, which quotes a cell with a decimal comma
        line = re.sub(r'"[^"]*"|,', lambda part: ";" if part[0] == "," else part[0], line)
        decimal_commas = True
    if re.search(r"\(\s*[0-9]+([.,][0-9]+)?\s*\)", line):
        raise InputError(path, f"line {number} has a number in brackets; write a negative number with a minus sign")
    marks = ";|" if decimal_commas else ",;|"
    pieces = re.split(f"[{marks}]", line.translate(_PUNCTUATION).strip(f"{marks} \t\xa0"))
    if not all(piece.strip() for piece in pieces):
        raise InputError(path, f"line {number} has an empty cell")
    cells = [cell for piece in pieces for cell in piece.split()]
    for cell in cells:
        if not _is_number(cell) or abs(float(cell.replace(",", "."))) > MAX_LENGTH:
            raise InputError(path, f"line {number}: {cell[:30]!r} is not a number that a gradient table can hold")
    return Row(number, cells, [float(cell.replace(",", ".")) for cell in cells])


def _parse_rows(path: Path, text: str) -> tuple[list[str], list[Row]]:
    """The words of the last line above the numbers, which may name the columns, and the rows."""
    lines = _content_lines(text)
    start = next((index for index, (_, line) in enumerate(lines) if not _is_heading(line)), None)
    if start is None:
        raise InputError(path, "holds no numbers, so it is not a gradient table")
    names = re.findall(r"[^\s,;|]+", lines[start - 1][1].translate(_PUNCTUATION).lower()) if start else []
    decimal_commas = _commas_are_decimal([line for _, line in lines[start:]])
    return names, [_parse_row(path, number, line, decimal_commas) for number, line in lines[start:]]


def _as_matrix(path: Path, rows: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the cells as written."""
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            sizes = f"line {row.line} has {len(row.cells)} numbers, but line {rows[0].line} has {len(rows[0].cells)}"
            raise InputError(path, f"{sizes}; every row must be as long")
    return np.array([row.values for row in rows]), np.array([row.cells for row in rows], object)


def _refuse_grouped_thousands(path: Path, cells: list[str]) -> None:
    """A b-value of 1,000 or 1.000 could be a thousand or one, unless a larger one shows what the mark means."""
    decimal_marks = {mark for cell in cells for mark in ",." if re.match(rf"[0-9]{{3,}}[{mark}]", cell)}
    for cell in cells:
        if (match := _GROUPED.fullmatch(cell)) and match[1] not in decimal_marks:
            raise InputError(path, f"the b-value {cell} is ambiguous; write it in s/mm² with no thousands separator")


def read_bvals(path: Path) -> np.ndarray:
    """One row, one column, or one row that an editor wrapped."""
    rows = _parse_rows(path, read_text(path))[1]
    _refuse_grouped_thousands(path, [cell for row in rows for cell in row.cells])
    bvals = np.array([value for row in rows for value in row.values])
    if len(rows) > 1 and len(rows[0].cells) > 1 and (bvals < 0).any():
        raise InputError(path, "holds directions, not b-values; give it as the bvec file")
    return bvals


def read_tables(path: Path, volumes: int) -> list[Table]:
    """The file's one table, or a vendor file's blocks. `volumes` settles which way a very small table lies."""
    text = read_text(path)
    lines = _content_lines(text)
    if any(_DVS_BLOCK.search(line) or _DVS_VECTOR.match(line) for _, line in lines):
        return _siemens_blocks(path, lines)
    names, rows = _parse_rows(path, text)
    if len(rows[0].cells) == 1 and any(len(row.cells) == 3 for row in rows):
        return _ge_blocks(path, rows)
    return [_plain_table(path, names, rows, volumes)]


def _lies_in_rows(values: np.ndarray, volumes: int) -> bool:
    """Whether each component is a row, as in FSL's files, rather than a column."""
    height, width = values.shape
    if height not in (3, 4) or width not in (3, 4):
        return height in (3, 4)
    if height != width and volumes in (height, width):
        return width == volumes

    def misfit(vectors: np.ndarray) -> int:
        lengths = np.linalg.norm(np.nan_to_num(vectors[:, :3]), axis=1)
        return int(((lengths > 0) & (abs(lengths - 1) > 0.01)).sum())

    return misfit(values.T) < misfit(values) if misfit(values.T) != misfit(values) else height == 3


def _plain_table(path: Path, names: list[str], rows: list[Row], volumes: int) -> Table:
    values, cells = _as_matrix(path, rows)
    matches = [_COLUMN_NAME.fullmatch(name) for name in names]
    order = "".join(match[1] or match[2] for match in matches if match)
    named = len(order) == len(names) == values.shape[1] and "".join(sorted(order)) in ("xyz", "bxyz")
    if not named:
        if _lies_in_rows(values, volumes):
            values = values.T
            cells = cells.T
        if values.shape[1] not in (3, 4):
            shape = f"has {len(rows)} rows of {len(rows[0].cells)} numbers"
            hint = "; if these are b-values, give it as the bval file" if 1 in values.shape else ""
            raise InputError(path, f"{shape}, but directions need 3 rows or columns (x y z) or 4 (x y z b){hint}")
        largest = abs(np.nan_to_num(values)).max(0)
        order = "xyz" if len(largest) == 3 else "bxyz" if largest[0] > B0_THRESHOLD >= largest[3] else "xyzb"
    vectors = values[:, [order.index(axis) for axis in "xyz"]]
    if "b" not in order:
        return Table("FSL", vectors)
    _refuse_grouped_thousands(path, list(cells[:, order.index("b")]))
    return Table("b-first" if order[0] == "b" and not named else "MRtrix", vectors, values[:, order.index("b")])


def _block_vectors(path: Path, line: int, size: float, rows: list[Row]) -> np.ndarray:
    if len(rows) != size or not rows:
        raise InputError(path, f"line {line} announces {size:g} directions, but {len(rows)} follow")
    for row in rows:
        if len(row.values) != 3 or np.isnan(row.values).any():
            raise InputError(path, f"line {row.line} must hold three numbers")
    return np.array([row.values for row in rows])


def _ge_blocks(path: Path, rows: list[Row]) -> list[Table]:
    starts = [index for index, row in enumerate(rows) if len(row.cells) == 1]
    return [
        Table("GE tensor.dat", _block_vectors(path, rows[start].line, rows[start].values[0], rows[start + 1 : end]))
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=True)
    ]


def _siemens_blocks(path: Path, lines: list[tuple[int, str]]) -> list[Table]:
    starts = [(index, int(match[1])) for index, (_, line) in enumerate(lines) if (match := _DVS_BLOCK.search(line))]
    if not starts or any(_DVS_VECTOR.match(line) for _, line in lines[: starts[0][0]]):
        raise InputError(path, "has vectors with no `[directions=N]` line above them")
    ends = [index for index, _ in starts[1:]] + [len(lines)]
    return [_siemens_block(path, size, lines[start:end]) for (start, size), end in zip(starts, ends, strict=True)]


def _siemens_block(path: Path, size: int, lines: list[tuple[int, str]]) -> Table:
    options: dict[str, str] = {}
    rows: dict[int, Row] = {}
    for number, line in lines[1:]:
        key, _, value = (
            part.strip(" \t\xa0\"';") for part in line.lower().replace("ization", "isation").partition("=")
        )
        if match := _DVS_VECTOR.fullmatch(line.rstrip(" ;")):
            if int(match[1]) in rows or int(match[1]) >= size:
                raise InputError(path, f"line {number}: vectors must be numbered 0 to {size - 1}, each once")
            rows[int(match[1])] = _parse_row(path, number, re.sub(r",\s+", " ", match[2]))
        elif key in _DVS_OPTIONS:
            if value not in _DVS_OPTIONS[key] or options.setdefault(key, value) != value:
                raise InputError(
                    path, f"line {number}: {key} must be one of {', '.join(_DVS_OPTIONS[key])}, given once"
                )
        elif key != "comment":
            raise InputError(path, f"line {number} is neither `Vector[n] = (x, y, z)` nor a setting of a .dvs file")
    vectors = _block_vectors(path, lines[0][0], size, [rows[index] for index in sorted(rows)])
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    scale = lengths if options.get("normalisation") == "unity" else lengths.max()
    return Table("Siemens .dvs", vectors / np.where(scale > 0, scale, 1), system=options.get("coordinatesystem"))
