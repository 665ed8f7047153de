"""The files of the quality-control table, and the stage that joins the scans' rows into a table and a page."""

from pathlib import Path

import pandas as pd

from msdwi.errors import InputError
from msdwi.files import write_text
from msdwi.report.study import study_page

FORMAT_VERSION = 1
MISSING = "n/a"


def labels_of(name: str) -> dict[str, str | None]:
    labels = dict(part.split("-", 1) for part in name.split("_"))
    return {"subject": labels["sub"], "session": labels.get("ses")}


def write_table(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table.to_csv(sep="\t", index=False, na_rep=MISSING, float_format="%.4g", lineterminator="\n"))


def read_row(path: Path) -> pd.DataFrame:
    """A scan's table with every cell as text, so that subject 01 stays 01 and subject NA stays NA."""
    try:
        table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
        (version,) = table["format_version"].astype(int)
    except (KeyError, ValueError):
        raise InputError(path, "is not a scan's quality-control table; delete it and run again") from None
    if version > FORMAT_VERSION:
        raise InputError(path, f"has format version {version}; upgrade msdwi, which reads {FORMAT_VERSION}")
    return table


def write_study(tables: list[Path], statuses: dict[str, str], output: Path) -> None:
    """Write the study's table, and its page beside it.

    `statuses` are by the scans' names. A scan that has a table and no status is not in the sheet. One that is not done
    gets an empty row, since any figures that it has are an earlier run's.
    """
    rows: dict[str, dict] = {}
    for table in tables:
        status = statuses.get(table.stem, "not_in_sheet")
        if status in ("done", "not_in_sheet"):
            rows[table.stem] = read_row(table).iloc[0].to_dict() | {"status": status}
    for name in (name for name in statuses if name not in rows):
        rows[name] = labels_of(name) | {"format_version": str(FORMAT_VERSION), "status": statuses[name]}
    widest_first = sorted(rows.values(), key=len, reverse=True)
    columns = list(dict.fromkeys(column for row in widest_first for column in row))
    shells = sorted((column for column in columns if column.startswith("cnr_b")), key=lambda column: int(column[5:]))
    study = pd.DataFrame.from_dict(rows, orient="index").sort_index().fillna(MISSING)
    study = study[[column for column in columns if column not in shells] + shells]
    write_table(output, study)
    write_text(output.with_suffix(".html"), study_page(study, output.parent))


def study_stage(tables: list[Path], output: Path, scans: list[str] | None = None) -> None:
    """Join the scans' quality-control rows. `scans` are those of the sheet, by default all."""
    write_study(tables, dict.fromkeys(scans or [table.stem for table in tables], "done"), output)
