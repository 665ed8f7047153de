"""Reading config files, one over another."""

import os
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from msdwi.errors import InputError
from msdwi.io.text import read_mapping
from msdwi.settings.base import build
from msdwi.settings.config import FORMAT_VERSION, Config

_PATHS = {"scans", "results", "reference", "input", "bval", "bvec"}  # in any section; so are names that end in these


def _is_path(key: str) -> bool:
    return key.rpartition("_")[2] in _PATHS or key.endswith("single_shot")


def _anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With paths made absolute, and without sections that have only a heading."""
    sections = {entry.name for entry in fields(Config) if is_dataclass(entry.type)}
    anchored: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            anchored[key] = _anchored(value, folder)
        elif isinstance(value, str) and _is_path(key):
            anchored[key] = os.path.normpath(folder / os.path.expanduser(value))  # noqa: PTH111 - Path's can raise
        elif value is not None or key not in sections:
            anchored[key] = value
    return anchored


def _merged(under: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    both = {key for key in over if isinstance(over[key], dict) and isinstance(under.get(key), dict)}
    return under | over | {key: _merged(under[key], over[key]) for key in both}


def load_config(files: Iterable[Path], overrides: dict[str, Any] | None = None) -> Config:
    """Later files win, and `overrides` last. A path is relative to the file that gives it."""
    layers: list[tuple[str | Path, Path, dict[str, Any]]] = [
        (file, file.absolute().parent, read_mapping(file)) for file in files
    ]
    values: dict[str, Any] = {}
    for source, folder, layer in [*layers, ("--config", Path.cwd(), overrides or {})]:
        version = layer.get("format_version")
        if str(version).isdecimal() and int(str(version)) > FORMAT_VERSION:
            raise InputError(source, f"has format version {version}; upgrade msdwi, which reads {FORMAT_VERSION}")
        layer = _anchored(layer, folder)
        build(Config, layer, source)
        values = _merged(values, layer)
    config: Config = build(Config, values, "config")
    return config
