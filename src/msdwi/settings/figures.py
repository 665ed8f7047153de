"""The `figures` section."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FigureSettings:
    pass
