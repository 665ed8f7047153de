"""The commented config, the empty scan sheet and the settings' reference, all written from the settings' classes."""

import json
import shlex
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from msdwi.errors import InputError
from msdwi.files import write_text
from msdwi.settings.base import choices, schema
from msdwi.settings.config import FORMAT_VERSION, Config
from msdwi.study import sheet

SHEET = """\
# One row for each scan, with tabs or commas between the cells. Paths are relative to this file.
# Only subject and input are needed. Others are run, calibration_scan, noise_scan, fieldmap and mask. For example:
# 01\tpre\traw/meas_01.dat\traw/dwi.bval\traw/dwi.bvec\traw/singleshot_01.nii.gz\traw/meas_01_pa.dat
subject\tsession\tinput\tbval\tbvec\tsingle_shot\treversed
"""


def _meaning(rules: dict[str, Any]) -> str:
    words = ", ".join(map(str, choices(rules)))
    return rules["description"] + (f" One of: {words}." if "enum" in rules else "")


def _yaml(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _commented(rules: dict[str, Any], given: dict[str, Any], indent: str = "") -> Iterator[str]:
    for name, entry in rules["properties"].items():
        if name == "one_pass" or (name in ("simulate", "figures") and "scans" in given):
            continue
        if not indent:
            yield ""
        yield from textwrap.wrap(_meaning(entry), 110, initial_indent=f"{indent}## ", subsequent_indent=f"{indent}## ")
        if "properties" in entry:
            yield f"{indent}{name}:"
            yield from _commented(entry, {}, indent + "  ")
        elif name in given:
            yield f"{indent}{name}: {_yaml(given[name])}"
        else:
            yield f"{indent}# {name}: {_yaml(entry['default'])}"


def config_text(**given: Any) -> str:
    """A config with every setting shown at its default, commented out, but for those `given`. A study needs fewer."""
    heading = "## msdwi settings. To change one, remove the `# ` before it. Paths are relative to this file."
    return "\n".join([heading, *_commented(schema(Config), {"format_version": FORMAT_VERSION} | given), ""])


def start_study(folder: Path) -> str:
    config = folder / "config.yaml"
    scans = folder / "scans.tsv"
    for path in (config, scans):
        if path.exists():
            raise InputError(path, "exists already; nothing was written")
    write_text(config, config_text(scans=scans.name, results="results"))
    write_text(scans, SHEET)
    return f"List your scans in {scans}, then run:\n  msdwi run --config {shlex.quote(str(config))}"


def _tables(rules: dict[str, Any], title: str) -> Iterator[str]:
    yield from ("", title, "", "| setting | default | meaning |", "|---|---|---|")
    sections = {name: entry for name, entry in rules["properties"].items() if "properties" in entry}
    for name, entry in rules["properties"].items():
        if name not in sections:
            yield f"| `{name}` | `{_yaml(entry['default'])}` | {_meaning(entry)} |"
    for name, entry in sections.items():
        yield from _tables(entry, f"### `{name}`\n\n{entry['description']}")


def _reference_text() -> str:
    columns = (f"| `{name}` | {entry['description']} |" for name, entry in sheet.SCHEMA["properties"].items())
    introduction = """\
# Settings

`snakemake` reads `config/config.yaml`, then each `--configfile`, then `--config key=value`; later ones win.
`msdwi run` reads its own `--config` in place of the first. A path is relative to the file that names it. A mistyped key
is refused; quotes around a number and the case of a choice do not matter.
`3t.yaml` and `7t.yaml` here simulate the paper's two protocols at full size.

This page, `config.yaml` and `workflow/schemas/` are written from `src/msdwi/settings/` by `make reference`.

## Scan sheet

One row for each scan, as in `scans.tsv`. Only `subject` and `input` are needed. Columns of your own, such as `age`,
are ignored, but a near miss of a name below is refused. A quoted note may have line breaks. The `gradients` and
`acquisition` settings, and those of `convert` that describe a file's layout, apply to `input`, not to `single_shot`.
`reversed` takes its scan's `convert` settings and readout time, and the opposite of its direction.

A column named after a setting of `convert`, `gradients` or `acquisition`, such as `convert.shots` or `gradients.axes`,
sets it for one row. An empty cell keeps the config's value, `null` unsets it, and a list is written as `3 17`.
The runs of a scan share the columns from `fieldmap` on, so fill each in one of their rows. A run that names no
`calibration_scan` or `noise_scan` takes the nearest above it, or else the first, and `reversed` takes the first run's.

| column | meaning |
|---|---|"""
    return "\n".join([introduction, *columns, *_tables(schema(Config), "## Config"), ""])


def generated_files() -> dict[str, str]:
    """By path in the checkout."""
    dialect = {"$schema": sheet.SCHEMA["$schema"]}
    return {
        "config/config.yaml": config_text(),
        "config/scans.tsv": SHEET,
        "config/README.md": _reference_text(),
        "workflow/schemas/config.schema.json": json.dumps(dialect | schema(Config), indent=2, ensure_ascii=False)
        + "\n",
        "workflow/schemas/scans.schema.json": json.dumps(sheet.SCHEMA, indent=2, ensure_ascii=False) + "\n",
    }


if __name__ == "__main__":
    for relative, text in generated_files().items():
        write_text(Path(relative), text)
