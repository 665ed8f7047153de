"""What the user is told: notes about a scan, and progress lines for long steps."""

import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from typing import TypeVar

Item = TypeVar("Item")
INTERVAL_S = 15.0
log = logging.getLogger(__name__)


@dataclass
class Notes:
    """Whole sentences, for the console and the sidecar."""

    assumptions: list[str] = field(default_factory=list)  # what the input did not say, and what was taken instead
    warnings: list[str] = field(default_factory=list)  # what the user should check

    def assume(self, sentence: str) -> None:
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def joined(self, later: "Notes") -> "Notes":
        assumptions = dict.fromkeys([*self.assumptions, *later.assumptions])
        warnings = dict.fromkeys([*self.warnings, *later.warnings])
        return Notes(list(assumptions), list(warnings))

    def show(self, log: logging.Logger) -> None:
        for assumption in self.assumptions:
            log.info("%s", assumption)
        for warning in self.warnings:
            log.warning("%s", warning)

    def sidecar(self) -> dict[str, list[str]]:
        return {"Warnings": self.warnings, "Assumptions": self.assumptions}


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """Yield `items`, logging the share done and the time left every `INTERVAL_S` seconds."""
    start = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if now - shown >= INTERVAL_S and done < total:
            left = timedelta(seconds=round((now - start) * (total - done) / done))
            log.info("%s: %d%% done, %s left", label, 100 * done // total, left)
            shown = now
