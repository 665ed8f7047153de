"""Reading config files, one over another, and the `config` that the rules are given."""

import os
import re
from collections.abc import Iterable
from dataclasses import asdict, fields, is_dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from msdwi.errors import InputError
from msdwi.io.text import read_mapping
from msdwi.settings.base import build
from msdwi.settings.config import FORMAT_VERSION, Config

# In any section or row; so are names that end in these.
_PATHS = {"scans", "results", "reference", "input", "bval", "bvec", "reversed", "fieldmap", "mask", "scan"}
_KEYS = [entry.name for entry in fields(Config)]


def _anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With paths made absolute, and without sections that have only a heading."""
    sections = {entry.name for entry in fields(Config) if is_dataclass(entry.type)}
    anchored: dict[str, Any] = {}
    for key, value in values.items():
        is_path = re.split("[_.]", str(key))[-1] in _PATHS or str(key).endswith("single_shot")
        if isinstance(value, dict):
            anchored[key] = _anchored(value, folder)
        elif isinstance(value, list) and key == "scans":
            anchored[key] = [_anchored(row, folder) if isinstance(row, dict) else row for row in value]
        elif isinstance(value, str | Path) and is_path and value not in ("", "null", "n/a"):
            path = os.path.expanduser(value)  # noqa: PTH111 - Path's can raise
            anchored[key] = path if path.startswith(os.sep) else os.path.normpath(folder / path)
        elif value is not None or key not in sections:
            anchored[key] = value
    return anchored


def _merged(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    both = {key for key in over if isinstance(over[key], dict) and isinstance(under.get(key), dict)}
    return under | over | {key: _merged(under[key], over[key]) for key in both}


def load_config(files: Iterable[Path], overrides: dict[str, Any] | None = None, origin: str = "--config") -> Config:
    """Later files win, and `overrides`, from `origin`, last. A path is relative to the file that gives it."""
    layers: list[tuple[str | Path, Path, dict[str, Any]]] = [
        (file, file.absolute().parent, read_mapping(file)) for file in files
    ]
    values: dict[str, Any] = {}
    for source, folder, layer in [*layers, (origin, Path.cwd(), overrides or {})]:
        version = layer.get("format_version")
        if str(version).isdecimal() and int(str(version)) > FORMAT_VERSION:
            raise InputError(source, f"has format version {version}; upgrade msdwi, which reads {FORMAT_VERSION}")
        layer = _anchored(layer, folder)
        build(Config, layer, source)
        values = _merged(values, layer)
    config: Config = build(Config, values, "config")
    return config


def alone_config(files: list[Path], overrides: dict[str, Any]) -> dict[str, Any]:
    """The whole `config` of the top-level Snakefile. It has every section, so it asks for the demo and the figures."""
    default = Path("config/config.yaml")
    config = load_config([default] * default.exists() + files, overrides)
    return asdict(config) | {"results": config.results or str(Path("results").absolute())}


def from_workflow(given: dict[str, Any]) -> tuple[Config, Path, bool]:
    """The settings in a workflow's `config`, its results folder as it was given, and whether it asks for the figures.

    They are in its section `msdwi`, or else beside the user's own keys. A near miss of one of ours is refused.
    """
    ours = {key: value for key, value in given.items() if get_close_matches(str(key), _KEYS, 1, cutoff=0.85)}
    ours = given.get("msdwi") or ours
    if not isinstance(ours, dict):
        raise InputError("config", "msdwi must be a section of settings")
    config = load_config([], ours, "config")
    if config.scans is None and not ours.get("simulate"):
        raise InputError("config", "names no scans; set `scans`, or ask for the demo with `simulate: {preset: demo}`")
    results = Path(os.path.expanduser(ours.get("results") or "results"))  # noqa: PTH111
    if re.search("[{}]", str(results)):
        raise InputError(results, "has braces, which Snakemake would take for a wildcard; choose another `results`")
    return config, results, bool(ours.get("figures"))
