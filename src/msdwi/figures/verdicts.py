"""A claim's row in claims.tsv, and the rule by which it holds."""

import math
from dataclasses import dataclass

MARGIN = 1.05  # two values differ if one is this many times the other, and are equivalent otherwise


@dataclass(frozen=True)
class Criterion:
    """The value must lie between the bounds."""

    least: float = -math.inf
    most: float = math.inf

    def __str__(self) -> str:
        if math.isinf(self.least):
            return f"at most {self.most:.3g}"
        return f"at least {self.least:.3g}" if math.isinf(self.most) else f"{self.least:.3g} to {self.most:.3g}"


HIGHER, LOWER, EQUIVALENT = Criterion(least=MARGIN), Criterion(most=1 / MARGIN), Criterion(1 / MARGIN, MARGIN)


@dataclass(frozen=True)
class Finding:
    """`first` over `second`, or `first` alone. NaN stands for what could not be measured, and `note` says why."""

    measure: str
    criterion: Criterion
    first: float = math.nan
    second: float | None = None
    note: str = "too few voxels, directions or unacquired lines"

    @property
    def value(self) -> float:
        if self.second is None:
            return self.first
        return self.first / self.second if self.second else self.first * math.inf

    @property
    def held(self) -> str:
        if math.isnan(self.value):
            return "not tested"
        return "yes" if self.criterion.least <= self.value <= self.criterion.most else "no"

    def row(self, item: str, claim: str, data: str) -> dict[str, object]:
        return {
            "item": item,
            "claim": claim,
            "measure": self.measure,
            "value": self.value,
            "criterion": str(self.criterion),
            "held": self.held,
            "numerator": math.nan if self.second is None else self.first,
            "denominator": math.nan if self.second is None else self.second,
            "data": data,
            "note": self.note if math.isnan(self.value) else "",
        }
