"""Declaring a setting once, for the code, the schema, the commented config and the reference page."""

from dataclasses import field
from typing import Any


def setting(default: Any, description: str, **limits: Any) -> Any:
    """A dataclass field. `limits` are JSON Schema keywords, such as `minimum`.

    The annotation gives the type: bool, int, float, str, Literal[...], tuple[X, ...], or any of them `| None`.
    """
    return field(default=default, metadata={"description": description, **limits})
