"""What the user is told: notes about a scan, and progress lines for long steps."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import compress
from typing import Any, TypeVar

Item = TypeVar("Item")
INTERVAL_S = 15.0
log = logging.getLogger(__name__)


@dataclass
class Notes:
    """Whole sentences, for the console and the sidecar."""

    assumptions: list[str] = field(default_factory=list)  # what the input did not say, and what was taken instead
    warnings: list[str] = field(default_factory=list)  # what the user should check
    harmless: list[str] = field(default_factory=list)  # those of the warnings that put no result in doubt

    def assume(self, sentence: str) -> None:
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def warn(self, sentence: str, *, harmless: bool = False) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)
            if harmless:
                self.harmless.append(sentence)

    def joined(self, later: "Notes") -> "Notes":
        assumptions = dict.fromkeys([*self.assumptions, *later.assumptions])
        warnings = dict.fromkeys([*self.warnings, *later.warnings])
        return Notes(list(assumptions), list(warnings), [*self.harmless, *later.harmless])

    def without(self, known: "Notes") -> "Notes":
        assumptions = [sentence for sentence in self.assumptions if sentence not in known.assumptions]
        return Notes(assumptions, [sentence for sentence in self.warnings if sentence not in known.warnings])

    def show(self) -> None:
        for assumption in self.assumptions:
            _tell(assumption)
        for warning in self.warnings:
            log.warning("%s", warning)

    def sidecar(self) -> dict[str, list[str]]:
        harmless = {"HarmlessWarnings": self.harmless} if self.harmless else {}
        return {"Warnings": self.warnings, "Assumptions": self.assumptions} | harmless

    @classmethod
    def of_sidecar(cls, sidecar: dict[str, Any]) -> "Notes":
        return cls(sidecar["Assumptions"], sidecar["Warnings"], sidecar.get("HarmlessWarnings", []))


def _tell(line: str) -> None:
    """Python shows warnings by itself where no logging is set up, as in a notebook. This does so for the rest."""
    if log.hasHandlers():
        log.info("%s", line)
    else:
        print(line, file=sys.stderr)


def named_slices(slices: Sequence[int], flagged: Iterable[bool], noun: str = "slice") -> str:
    """Those of the `slices` that are `flagged`, in words."""
    named = [str(index) for index in compress(slices, flagged)]
    return f"{noun}{'s' * (len(named) > 1)} " + ", ".join(named[:12]) + " and others" * (len(named) > 12)


def track(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    """Yield `items`, telling the share done and the time left every `INTERVAL_S` seconds."""
    start = shown = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if now - shown >= INTERVAL_S and done < total:
            left = timedelta(seconds=round((now - start) * (total - done) / done))
            _tell(f"{label}: {100 * done // total}% done, {left} left")
            shown = now
