"""Declaring a setting once, for the code, the schema, the commented config and the reference page."""

import math
import re
from dataclasses import field, fields, is_dataclass
from difflib import get_close_matches
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from msdwi.errors import InputError

_TYPES = {
    "boolean": "true or false",
    "integer": "a whole number",
    "number": "a number",
    "string": "text",
    "array": "a list",
    "object": "a section of settings",
}
_NUMBER = re.compile(r"[-+]?([0-9]{1,30}(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]{1,2})?")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_DEMANDS = {
    "minimum": "be at least {}",
    "maximum": "be at most {}",
    "exclusiveMinimum": "be above {}",
    "multipleOf": "be a multiple of {}",
    "minItems": "have at least {} entries",
    "maxItems": "have at most {} entries",
}


def setting(default: Any, description: str, **limits: Any) -> Any:
    """One setting of a dataclass. `limits` are JSON Schema keywords, such as `minimum`.

    The annotation gives the type: bool, int, float, str, Literal[...], tuple[X, ...], any of them `| None`,
    or a number or word, as in `int | Literal["auto"] | None`.
    """
    return field(default=default, metadata={"description": description, **limits})


def _schema_of(annotation: Any) -> dict[str, Any]:
    origin = get_origin(annotation)
    parts = get_args(annotation)
    if is_dataclass(annotation):
        return schema(annotation)
    if origin is Literal:
        return {"enum": list(parts)}
    if origin is tuple:
        length = {} if parts[-1] is ... else {"minItems": len(parts), "maxItems": len(parts)}
        return {"type": "array", "items": _schema_of(parts[0]), **length}
    if origin in (Union, UnionType):
        inner, *words = (_schema_of(part) for part in parts if part is not NoneType)
        nothing = [None] * (NoneType in parts)
        if words and "enum" not in words[0]:
            return {"type": [inner["type"], words[0]["type"], "null"]}
        if words:
            return {"anyOf": [inner, {"enum": words[0]["enum"] + nothing}]}
        return inner | ({"enum": inner["enum"] + nothing} if "enum" in inner else {"type": [inner["type"], "null"]})
    return {"type": {bool: "boolean", int: "integer", float: "number", str: "string", list: "array"}[annotation]}


def schema(section: Any) -> dict[str, Any]:
    """The JSON Schema of a settings class, which allows no other keys."""
    properties = {
        entry.name: _schema_of(entry.type)
        | dict(entry.metadata)
        | ({} if is_dataclass(entry.type) else {"default": entry.default})
        for entry in fields(section)
    }
    return {"type": "object", "additionalProperties": False, "properties": properties}


def choices(rules: dict[str, Any]) -> list[Any]:
    """The words that a setting's schema allows."""
    options = [option for part in rules.get("anyOf", [rules]) for option in part.get("enum", [])]
    return [option for option in options if option is not None]


def _as_meant(rules: dict[str, Any], value: Any) -> Any:
    """A value for the schema `rules`, with quoted numbers and booleans unquoted, and choices in their own case.

    It is as JSON would have it: NumPy's numbers are Python's, tuples are lists, and NaN is no number.
    """
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_meant(rules.get("properties", {}).get(key, {}), item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_meant(rules.get("items", {}), item) for item in value]
    if not isinstance(value, str):
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value
    word = value.strip().lower()
    kind = rules.get("anyOf", [rules])[0].get("type")
    kind = kind[0] if isinstance(kind, list) else kind
    if kind in ("integer", "number") and _NUMBER.fullmatch(word):
        return int(word) if word.lstrip("+-").isdecimal() else float(word)
    if kind == "boolean":
        return _BOOLEANS.get(word, value)
    return next((choice for choice in choices(rules) if str(choice).lower() == word), value)


def _typed(annotation: Any, value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if is_dataclass(annotation):
        return restore(annotation, value)
    kind = get_args(annotation)[0] if get_origin(annotation) in (Union, UnionType) else annotation
    if get_origin(kind) is tuple:
        return tuple(_typed(get_args(kind)[0], item) for item in value)
    return kind(value) if kind in (int, float) else value


def restore(section: Any, values: dict[str, Any]) -> Any:
    """Settings from values that have been checked."""
    kinds = {entry.name: entry.type for entry in fields(section)}
    return section(**{name: _typed(kinds[name], value) for name, value in values.items()})


def _explain(error: Any) -> str:
    """A jsonschema error in a user's words."""
    name = ".".join(map(str, error.path))
    demand = error.validator_value
    if error.validator == "additionalProperties":
        known = error.schema["properties"]
        key = next(str(key) for key in error.instance if key not in known)
        close = get_close_matches(key, known, 1)
        hint = f"did you mean {close[0]}?" if close else f"the settings here are {', '.join(known)}"
        return f"{name}.{key} is not a setting; {hint}".removeprefix(".")
    if error.validator == "type":
        wording = f"be {_TYPES[demand if isinstance(demand, str) else demand[0]]}"
    elif error.validator == "enum":
        wording = f"be one of {', '.join(map(str, choices(error.schema)))}"
    elif error.validator == "anyOf":
        wording = f"be {_TYPES[demand[0]['type']]} or {' or '.join(choices(error.schema))}"
    else:
        wording = _DEMANDS.get(error.validator, "follow its description: {1}").format(
            demand, error.schema.get("description")
        )
    return f"{name} is {error.instance!r}, but must {wording}"


def build(section: Any, values: dict[str, Any], source: str | Path) -> Any:
    """Settings from a user's values, checked against the schema.

    Parameters
    ----------
    section
        A dataclass whose entries are declared with `setting`, such as `Config` or one of its sections.
    values
        By name, with a mapping for each inner section. What is left out keeps its default. Numbers and booleans may be
        text, a choice may be in any case, and NumPy's numbers and arrays are taken as Python's.
    source
        The file or argument that the values came from.

    Returns
    -------
    An instance of `section`.

    Raises
    ------
    InputError
        For the first unknown name or bad value. It names `source` and the setting, and says what is allowed.
    """
    from jsonschema import Draft202012Validator

    rules = schema(section)
    values = _as_meant(rules, values)
    for error in Draft202012Validator(rules).iter_errors(values):
        raise InputError(source, _explain(error))
    return restore(section, values)
